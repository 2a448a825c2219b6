"""A controller's arguments while it runs: reading and assigning them, and whether a new predictor may take over."""

import copy
import difflib
import threading
from dataclasses import fields
from typing import Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, collected_warnings, warn
from fedctrl.base.results import html_card
from fedctrl.control._backends import Backend, resolve_backend
from fedctrl.control._design import LIMITS, Design
from fedctrl.control._dynamics import State, refitted, step_responses
from fedctrl.control._frozen_step import linear_matrices
from fedctrl.control._loop import Loop, as_record
from fedctrl.control._planner import Setup
from fedctrl.prediction import Model, Predictor, checked_predictor, observer_form, one_step_map
from fedctrl.saving import Saveable


class _Argument:
    """An argument of the controller, which can be read, and assigned between steps."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, ctrl: Any, owner: type | None = None) -> Any:
        return self if ctrl is None else ctrl._argument(self.name)

    def __set__(self, ctrl: "Adjustable", value: Any) -> None:
        if "_setup" not in vars(ctrl):
            raise ArgumentError(f"Pass {self.name} to DeePCController.__init__, or assign it after that call.")
        with ctrl._lock:
            ctrl._assign(self.name, value)


class Adjustable(Saveable):
    """The half of a controller that holds its set-up and its loop, and keeps both in step with its arguments."""

    predictor = _Argument()
    backend = _Argument()
    Q = _Argument()
    R = _Argument()
    Q_delta = _Argument()
    R_delta = _Argument()
    terminal_cost = _Argument()
    terminal_equality = _Argument()
    u_bounds = _Argument()
    du_bounds = _Argument()
    y_bounds = _Argument()
    u_polytope = _Argument()
    y_polytope = _Argument()
    soft_outputs = _Argument()
    risk = _Argument()
    terms = _Argument()
    blocks = _Argument()
    price = _Argument()
    regularizer = _Argument()
    offset_free = _Argument()
    estimator = _Argument()
    max_missing = _Argument()
    max_jump = _Argument()
    Q_range = _Argument()
    out_of_service = _Argument()
    feedforward = _Argument()

    def _open(
        self, predictor: Predictor, design: Design, backend: Any, solver: Backend, start: Any = None, memory: Any = None
    ) -> None:
        """Set a new object up: as new, or as it was saved or copied. `backend` is as the user gave it."""
        self._lock = threading.RLock()  # a solver's workspace does not survive two threads
        self._backend, self._start = backend, start
        setup = Setup(design.dynamics(predictor), design, solver)
        self._loop = None if memory is None else Loop(setup.for_step.step)
        self._install(setup)
        if self._loop:
            self._loop.recall(memory)

    def _install(self, setup: Setup) -> None:
        """Build the planner that is in use, and then take `setup`. If that fails, nothing has changed."""
        planner = setup.for_step if self._loop else setup.for_solve
        if self._loop:
            self._loop.adopt(planner.step)
        window = State(setup.dynamics)
        self._setup, self._window = setup, window
        self._plain_shapes = None if setup.design.signals.n_d else (window.u_past.shape, window.y_past.shape)

    @property
    def lost(self) -> list[str]:
        """The outputs that have had no reading for more than `max_missing` steps, and are out of service until then."""
        return [self.predictor.outputs[i] for i in (self._loop.lost if self._loop else ())]

    @property
    def held(self) -> list[str]:
        """The inputs that :meth:`step` does not move: those out of service, and those that served only lost outputs."""
        with self._lock:
            design = self._setup.after_losing(self._loop.lost if self._loop else ()).design
        return [design.signals.inputs[j] for j in design.held_inputs]

    def _argument(self, name: str) -> Any:
        design = self._setup.design
        if name == "predictor":
            return self._setup.dynamics.predictor
        if name == "backend":
            return self._backend
        if name == "out_of_service":
            return list(design.changed(out_of_service=[*design.out_of_service, *self.lost]).out_of_service)
        if name in LIMITS:
            limit = design.limits.get(name)
            return limit and (limit.matrix if name.endswith("polytope") else limit.lower, limit.upper)
        return copy.copy(design.regularizer) if name == "regularizer" else getattr(design, name)

    def _assign(self, name: str, value: Any) -> None:
        setup = self._setup
        if name == "predictor":
            self._take_predictor(checked_predictor(value, "A controller"))
        elif name == "backend":
            self._install(Setup(setup.dynamics, setup.design, resolve_backend(value)))
            self._backend = value
        else:
            design = setup.design.changed(**{name: value})
            old, new = setup.design.limits.get(name), design.limits.get(name)
            if old and new and np.array_equal(old.matrix, new.matrix):  # only a limit's values differ
                setup.take_limits(design)
                if self._loop:
                    self._loop.adopt(setup.for_step.step)
            elif name in ("feedforward", "regularizer"):
                self._install(Setup(design.dynamics(self.predictor), design, setup.backend))
            elif name != "out_of_service" or design.out_of_service != setup.design.out_of_service:
                self._install(Setup(setup.dynamics, design, setup.backend))

    def _take_predictor(self, new: Predictor) -> None:
        old, design = self._setup.dynamics, self._setup.design
        if old.signals.order_in(new.signals, "The new predictor") is not None:
            raise ArgumentError(f"The new predictor has its signals in another order. Use {list(old.signals.names)}.")
        _check_update(old.predictor, new, design, as_record(self._loop, design).samples)
        design = design.for_predictor(new.signals, new.horizon)
        self._install(Setup(design.dynamics(new), design, self._setup.backend))
        self._start = refitted(self._start, old.t_ini, new.t_ini, -1)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and not hasattr(type(self), name) and name not in vars(self):
            arguments = {key.lower(): key for key, item in vars(Adjustable).items() if isinstance(item, _Argument)}
            if near := difflib.get_close_matches(name.lower(), arguments, n=1, cutoff=0.8):
                warn(
                    f"A controller has no argument {name!r}, so assigning it changes nothing. "
                    f"Did you mean {arguments[near[0]]!r}?"
                )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        regularizer = self._setup.design.regularizer or "no regularizer"
        return f"<{type(self).__name__}: {regularizer}, backend={self._backend!r}, on {self.predictor!r}>"

    def _repr_html_(self) -> str:
        design, status = self._setup.design, self._loop.status if self._loop else "not started"
        facts: dict[str, object] = {"Q": self.Q, "R": self.R, "status": status, "backend": self._backend}
        for field in fields(Design):
            value = getattr(design, field.name)
            is_given = value is not None and np.size(value) and not (np.isscalar(value) and value == field.default)
            if is_given and field.name not in ("signals", "limits", "price_size"):
                facts[field.name] = value[0] if field.name == "price" else value
        for name, limit in design.limits.items():
            facts |= {f"{name}, lower": limit.lower[0], f"{name}, upper": limit.upper[0]}
        return html_card(type(self).__name__, f"On {self.predictor!r}", facts)

    def __getstate__(self) -> dict[str, Any]:
        """Workspaces cannot be copied. The solver goes as an object, since a worker may not know its name."""
        with self._lock:
            setup, memory = self._setup, self._loop and self._loop.memory()
            ours = "_lock", "_setup", "_window", "_plain_shapes", "_loop", "_stepping", "_backend", "_start"
            others = {key: value for key, value in vars(self).items() if key not in ours}
            return others | {"_open": (self.predictor, setup.design, self._backend, setup.backend, self._start, memory)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in state.items() if key != "_open"})
        self._open(*state["_open"])


# --- Whether a loop may take a new predictor over.
#
# A new predictor gives a new law. If that law would do much worse than the present one on the plant as it was known,
# then either the plant has changed or the new predictor is wrong. The loop's own recent samples tell which.


_SAME = 0.1  # a difference between two step responses, over their size
_MUCH_WORSE = 3.0  # a ratio of squared errors after a load
_GAINS = 1.0, 1.5  # of the plant: the second asks for the gain margin that a peak sensitivity of 3 leaves
_SAMPLES = 300
_CLEARLY = 1.5  # a ratio of variances of the one-step error
_LEAST_RECORD = 30  # rows

_REMEDY = "Check the log that it learnt from. If the plant has changed, tune and review a new controller for it."


def _check_update(old: Predictor, new: Predictor, design: Design, recent: Array) -> None:
    """Refuse a harmful predictor that fits worse than the old one, and warn of one that is not shown to fit better.

    `recent` is the loop's last samples, with NaN for what was missing.
    """
    known = recent[np.isfinite(recent).all(axis=1)]
    at = known[-1] if len(known) else None
    try:
        with collected_warnings():
            before, after = old.model_at(at), new.model_at(at)
            if _respond_alike(before, after, old.horizon):
                return
            designs = design, design.for_predictor(new.signals, new.horizon)
            laws = [linear_matrices(*pair, at) for pair in zip((old, new), designs, strict=True)]
    except FedctrlError:  # there is no linear law to judge, or the set-up will say what is wrong
        return
    errors = np.array([[_error_after_loads(before, gain, law) for gain in _GAINS] for law in laws])
    if not (errors[1] > _MUCH_WORSE * errors[0]).any():
        return

    in_the_loop = (_misfit(after, recent) + 1e-300) / (_misfit(before, recent) + 1e-300)
    if in_the_loop.min() < 1 / _CLEARLY and in_the_loop.max() < _CLEARLY:
        return
    harm = "The new predictor would make the loop much worse, or unstable, on the plant as the present one has it"
    is_noisier = before.noise.any() and (after.noise.diagonal() > _CLEARLY * before.noise.diagonal()).any()
    if in_the_loop.max() >= _CLEARLY or is_noisier:
        evidence = "the loop's recent samples" if in_the_loop.max() >= _CLEARLY else "its own log"
        raise ArgumentError(f"{harm}, and it fits {evidence} less well. It was not taken over. {_REMEDY}")
    warn(f"{harm}, and no recent samples show that it is right. {_REMEDY}")


def _respond_alike(before: Model, after: Model, horizon: int) -> bool:
    """Whether their step responses are so near that the loop will hardly notice, as after most updates."""
    inputs = slice(before.signals.n_u)
    responses = [step_responses(model, model.coefficients, inputs, 2 * horizon) for model in (before, after)]
    responses = [each * before.scale[inputs] / before.scale[-each.shape[1] :, None] for each in responses]
    size, difference = (np.linalg.norm(each, axis=0) for each in (responses[0], responses[1] - responses[0]))
    return bool((difference.max(axis=1) <= _SAME * size.max(axis=1)).all())


def _error_after_loads(plant: Model, gain: float, law: tuple[Array, Array, Array, Array]) -> float:
    """The squared, scaled outputs after a step of a load on each input in turn."""
    (A, B, C, D), (law_A, law_B, law_C, law_D) = observer_form(plant), law
    n_u, n_y = plant.signals.n_u, plant.signals.n_y
    loads, total = np.diag(plant.scale[:n_u]), 0.0
    x, memory, acting = np.zeros((len(A), n_u)), np.zeros((len(law_A), n_u)), np.zeros((n_u, n_u))
    for _ in range(_SAMPLES):
        y = C @ x + D[:, :n_u] @ acting
        total += float(np.sum((y / plant.scale[-n_y:, None]) ** 2))
        if total > 1e30:
            return 1e30
        acting = gain * (law_C @ memory + law_D[:, :n_y] @ y) + loads
        x, memory = A @ x + B[:, :n_u] @ acting, law_A @ memory + law_B[:, :n_y] @ y
    return total


def _misfit(model: Model, samples: Array) -> Array:
    """Each output's variance of the one-step error, which leaves a constant load out. NaN with too few samples."""
    n_y = model.signals.n_y
    if len(samples) > model.order:
        windows = np.lib.stride_tricks.sliding_window_view(samples, (model.order + 1, samples.shape[1]))
        rows = windows.reshape(len(windows), -1)
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) >= _LEAST_RECORD:
            return np.var(rows[:, -n_y:] - rows[:, :-n_y] @ one_step_map(model)[0].T, axis=0)
    return np.full(n_y, np.nan)
