"""The controller that users hold. It checks their arguments, and joins a planner to a loop's memory."""

from __future__ import annotations

import copy
import difflib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, SolverError, warn
from fedctrl.base.results import html_card
from fedctrl.control import _backends, _frozen_step
from fedctrl.control._arguments import FLOAT, continued
from fedctrl.control._backends import Backend
from fedctrl.control._design import LIMITS, Design
from fedctrl.control._dynamics import Dynamics, Estimator
from fedctrl.control._guards import (
    check_update,
    checked_plan,
    checked_sample,
    kept_references,
    refitted,
    step_forecast,
    without_a_measurement,
    without_a_solution,
)
from fedctrl.control._instruments import LARGEST, is_finite
from fedctrl.control._law import Law
from fedctrl.control._loop import Loop, Memory, State, as_record
from fedctrl.control._plan import Plan
from fedctrl.control._planner import LinearPlanner, Planner, SteeredPlanner
from fedctrl.control._problem import Term
from fedctrl.control._setup import Setup
from fedctrl.data import System
from fedctrl.health import Health, diagnose
from fedctrl.prediction import ModelPredictor, Predictor, checked_forecast, checked_past, checked_predictor, exact_model
from fedctrl.saving import Saveable

Pair: TypeAlias = tuple[Any, Any]

_PRICE_RANGE = 30.0  # a price this many times those that the problem was scaled for needs a new set-up


class _Argument:
    """An argument of the controller, which can be read, and assigned between steps."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, ctrl: DeePCController | None, owner: type | None = None) -> Any:
        return self if ctrl is None else ctrl._argument(self.name)

    def __set__(self, ctrl: DeePCController, value: Any) -> None:
        if "_setup" not in vars(ctrl):
            raise ArgumentError(f"Pass {self.name} to DeePCController.__init__, or assign it after that call.")
        with ctrl._lock:
            ctrl._assign(self.name, value)


class DeePCController(Saveable):
    """Predictive control from data. Each step minimises, over the horizon,

    Σ ‖y − y_ref‖²_Q + ‖u − u_ref‖²_R + ‖Δu‖²_R_delta + ‖Δy‖²_Q_delta + price · u + the regulariser + your `terms`.

    A weight is a scalar, a vector or a matrix. A bound, a price or a reference is a scalar, one value per signal,
    or horizon × signals; None or ±inf leaves a side open. All are in your own units.

    By default it predicts with the predictor's ARX model, and no Hankel matrix enters the problem. With a `regularizer`
    it plans with the Hankel matrix itself, as textbook DeePC does; the estimator still uses the model.

    Every argument is also an attribute. Assign to it between steps, and the loop goes on from the same window.

    Parameters
    ----------
    predictor : Predictor
    Q, R, R_delta, Q_delta
        Weights on the outputs, the inputs, the input moves and the outputs' changes.
    regularizer : None, False or a Term
        None needs no tuning: it adds the expected cost of the predictor's own error. False adds nothing.
        :class:`Ridge`, :class:`Projected`, :class:`Subspace`, :class:`Lasso`, or a term of your own on ``problem.g``,
        give textbook DeePC.
    backend : str or Backend
        ``"daqp"``, ``"proxqp"``, any installed qpsolvers name, a plugin's name, or an object.
    u_bounds, y_bounds, du_bounds : (lower, upper)
        Bounds on the inputs, the outputs and the moves. The first move counts from the input last applied.
    offset_free : bool or float
        Makes :meth:`step` estimate a constant load, so that no steady error remains. A number in (0, 1] is the
        share of each prediction error that goes into the estimate; True is 0.1.
    u_polytope, y_polytope : (F, f)
        F u ≤ f, or F y ≤ f, at each step.
    soft_outputs : bool or float
        True lets the limits on outputs give way only where they cannot be kept, and False makes them hard.
        A number is the price of a violation, per unit and step.
    risk : float
        The share of the time that a true output may spend past a limit; under `Q_range`, that any may. The plan keeps
        a margin to match, and widens it if the outputs are past their limits more often than that.
    terminal_cost : weight or "infinite"
        A further weight on the last output; or the cost of the optimal regulator from there on.
    terminal_equality : bool or int
        The last output, or this many of the last, must equal the reference.
    terms : list of Term
        Further costs and limits, such as an :class:`OutputLimit` or one of your own.
    blocks : list of int, or int
        The input is held over each block. Give their lengths, which add up to the horizon, or their number.
    price
        The price of the inputs, wherever :meth:`step` or :meth:`solve` is given none.
    estimator : Kalman
        Filters the measurements and estimates the load. By default they enter the window as they are.
    max_missing : int
        For how many steps in a row :meth:`step` bridges a missing measurement with its prediction. After that the
        output is :attr:`lost`.
    max_jump : float, or one per output
        A measurement that jumps by more than this, plus the output's distance from its operating point, counts as
        missing until the next two bear it out. By default it is 50 standard deviations of the records.
    Q_range : weight
        Turns range control on. Each step then finds the cheapest steady state within the limits, ``plan.target``, and
        the plan tracks that, with this weight on the outputs beside `Q`. An output whose `Q` is 0 has no set point.
        Prices and `risk` act on the target alone.
    out_of_service : list of names
        An input in it follows `u_applied`. An output has no cost, no limit and no reading. The other loops go on.
    feedforward : "supported", or a share for each disturbance
        How much of a measured disturbance's modelled effect to act on; by default all. "supported" is as much as the
        data vouch for, and what :func:`tune` gives. It needs a linear ARX model and no regularizer.
    """

    def __init__(
        self,
        predictor: Predictor,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 0.01,
        regularizer: Term | Literal[False] | None = None,
        backend: str | Backend = "daqp",
        u_bounds: Pair | None = None,
        y_bounds: Pair | None = None,
        du_bounds: Pair | None = None,
        R_delta: ArrayLike | None = None,
        offset_free: bool | float = False,
        *,
        u_polytope: Pair | None = None,
        y_polytope: Pair | None = None,
        soft_outputs: bool | float = True,
        terminal_cost: ArrayLike | Literal["infinite"] | None = None,
        terminal_equality: bool | int = False,
        max_missing: int = 10,
        Q_delta: ArrayLike | None = None,
        risk: float | None = None,
        terms: Sequence[Term] = (),
        blocks: int | Sequence[int] | None = None,
        price: ArrayLike | None = None,
        estimator: Estimator | None = None,
        max_jump: ArrayLike | None = None,
        Q_range: ArrayLike | None = None,
        out_of_service: Sequence[str] = (),
        feedforward: ArrayLike | Literal["supported"] | None = None,
    ) -> None:
        predictor = checked_predictor(predictor, "A controller")
        design = Design(predictor.signals, predictor.horizon).changed(
            Q=Q,
            R=R,
            Q_delta=Q_delta,
            R_delta=R_delta,
            terminal_cost=terminal_cost,
            terminal_equality=terminal_equality,
            u_bounds=u_bounds,
            du_bounds=du_bounds,
            y_bounds=y_bounds,
            u_polytope=u_polytope,
            y_polytope=y_polytope,
            soft_outputs=soft_outputs,
            risk=risk,
            terms=terms,
            blocks=blocks,
            price=price,
            regularizer=regularizer,
            offset_free=offset_free,
            estimator=estimator,
            max_missing=max_missing,
            max_jump=max_jump,
            Q_range=Q_range,
            out_of_service=out_of_service,
            feedforward=feedforward,
        )
        self._open(predictor, design, backend, _backends.resolve(backend))
        for doubt in predictor.doubts:
            if doubt.topic == "dead time":
                warn(doubt.message)

    def _open(
        self,
        predictor: Predictor,
        design: Design,
        backend: str | Backend,
        solver: Backend,
        start: Array | None = None,
        memory: Memory | None = None,
    ) -> None:
        """Set a new object up: as new, or as it was saved or copied."""
        self._lock = threading.RLock()  # a solver's workspace does not survive two threads
        self._backend, self._start = backend, start
        self._loop: Loop | None = None
        self._stepping: Dynamics | None = None
        self._is_extended = bool(overridden(self, "solve", "adjust_plan", "on_step"))
        setup = Setup(design.dynamics(predictor), design, solver)
        self._install(setup, running=memory is not None)
        if self._loop is not None and memory is not None:
            self._loop.recall(memory)

    def _install(self, setup: Setup, running: bool) -> None:
        """Build the planner that is in use, and then take `setup`. If that fails, nothing has changed."""
        dynamics = setup.dynamics
        _ = setup.for_step if running else setup.for_solve
        if running:
            loop = Loop(dynamics, setup.design)
            if self._loop is not None:
                loop.take_over(self._loop)
            self._loop = loop
        self._setup, self._window = setup, State(dynamics.signals, dynamics.t_ini)
        self._plain_shapes = None if dynamics.signals.n_d else (self._window.u_past.shape, self._window.y_past.shape)

    # --- One problem

    def solve(
        self,
        u_ini: ArrayLike,
        y_ini: ArrayLike,
        y_ref: ArrayLike = 0.0,
        u_ref: ArrayLike | None = None,
        *,
        d_ini: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
        price: ArrayLike | None = None,
    ) -> Plan:
        """The optimal plan from time t on, given the samples t − t_ini … t − 1. It has no memory.

        `u_ref=None` means 0, or around an operating point the steady input that holds `y_ref`.
        Without `d_future`, the disturbances stay at their last value.

        Raises
        ------
        InfeasibleError, IterationLimitError, SolverError
            Where there is no plan.
        """
        with self._lock:
            if self._stepping is not None:
                return self._adjusted(self._solve_for_step(u_ini, y_ini, y_ref, u_ref, d_ini, d_future, price))
            prices = None if price is None else self._admitted(price)
            window, d = self._window, None
            # Plain arrays of the right shape need one more look, for NaN. All else takes the full check.
            if (
                type(u_ini) is np.ndarray is type(y_ini)
                and u_ini.dtype is FLOAT is y_ini.dtype
                and (u_ini.shape, y_ini.shape) == self._plain_shapes
                and d_ini is None is d_future
            ):
                window.u_past[...] = u_ini
                window.y_past[...] = y_ini
                if not is_finite(window.older):
                    self._take_past(u_ini, y_ini, d_ini, d_future)
            else:
                d = self._take_past(u_ini, y_ini, d_ini, d_future)
            planner = self._setup.for_solve
            planner.aim(y_ref, u_ref, d, prices)
            plan = planner.plan(window.vector)
            return self._adjusted(plan) if self._is_extended else plan

    def _take_past(self, u_ini: Any, y_ini: Any, d_ini: Any, d_future: Any) -> Array | None:
        """Check the past samples into the window, and return the forecast of the disturbances, if there are any."""
        dynamics, window = self._setup.dynamics, self._window
        window.samples[:-1] = checked_past(dynamics.signals, dynamics.t_ini, u_ini, y_ini, d_ini)
        if not is_finite(window.older):
            raise ArgumentError(
                f"u_ini or y_ini holds values past {LARGEST:g}: the loop has diverged. Check its design."
            )
        d = checked_forecast(dynamics.signals, dynamics.horizon, d_future, window.samples[-2])
        return d if d.size else None

    def _admitted(self, price: ArrayLike) -> Array:
        """The prices as horizon × inputs. The first ones, or much larger ones, set the problem up for their size."""
        design = self._setup.design
        prices = check.finite(check.schedule(price, "price", design.horizon, design.signals.n_u), "price")
        size = float(np.abs(prices).max())
        if size > _PRICE_RANGE * design.price_size:
            self._change(design=replace(design, price_size=size))
        return prices

    # --- The running loop

    def step(
        self,
        y: ArrayLike,
        y_ref: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        *,
        u_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        price: ArrayLike | None = None,
        manual: bool = False,
    ) -> Array:
        """Take the measurement at time t, and return the input for t. The controller keeps the window itself.

        Where there is no plan it warns, sets :attr:`status`, and returns the next input of the last plan, within the
        hard limits on the inputs. Without :meth:`reset`, the first step takes the plant to be at rest.

        Parameters
        ----------
        y
            The outputs, measured before the new input acts. NaN marks a missing one.
        y_ref, u_ref
            The references, from time t on. Without `y_ref` the last ones are kept.
        u_applied
            The input that really acted since the last step, such as a valve's read-back. Give it at the first step to
            start without a bump.
        d
            The measured disturbances at time t, or a forecast, horizon × disturbances, that starts with them.
        price
            The price of each input now, or a forecast, horizon × inputs. It adds Σ price · u to this step's cost.
        manual
            True while the inputs that are returned are not applied. `u_applied` mostly shows that by itself, but
            cannot at once tell a valve in manual from one that sticks.
        """
        with self._lock:
            # First all that can be refused, so that a refusal loses nothing.
            prices = None if price is None else self._admitted(price)
            loop = self._loop or self._restart()
            if type(y) is not np.ndarray or y.dtype is not FLOAT or y.shape != loop.y_shape:
                y = checked_sample(y, "y", len(loop.y))
            if u_applied is not None:
                u_applied = checked_sample(u_applied, "u_applied", len(loop.u))
            forecast = None if d is None and self._plain_shapes else step_forecast(loop, d)
            if y_ref is None:
                y_ref, u_ref = kept_references(loop, y, u_ref)
            planner = self._setup.for_step
            references = planner.aim(y_ref, u_ref, forecast, prices)

            loop.is_open, loop.in_manual = False, manual
            if u_applied is not None or manual or loop.held:
                loop.take_applied(u_applied, manual)
            try:
                if not loop.observe(y, references):
                    u = without_a_measurement(loop)
                elif self._is_extended:
                    self._planner_now(loop, learns=True)
                    u = self._follow_own_solve(loop)
                else:
                    if loop.is_supervised or loop.lost:
                        planner = self._planner_now(loop, learns=True)
                    return loop.follow(planner.plan(loop.vector, loop.guess))
            except SolverError as error:
                loop = self._loop or loop
                u = without_a_solution(loop, self._setup.after_losing(loop.lost), error)
            if self._is_extended:
                self.on_step(y.copy(), u.copy())
            return u

    def _planner_now(self, loop: Loop, learns: bool = False) -> Planner:
        """That for the outputs which still have readings, with the loop's margins and its last target."""
        planner = self._setup.for_step
        if loop.lost and loop.references is not None:
            planner = self._setup.after_losing(loop.lost).for_step
            planner.take(loop.references)
        planner.caution, planner.last_target = loop.caution, loop.last_target
        if learns and loop.design.risk:  # for the next step's margins
            loop.count_violations(planner.past_a_limit(loop.reading))
        return planner

    def reset(
        self, u_ini: ArrayLike | None = None, y_ini: ArrayLike | None = None, *, d_ini: ArrayLike | None = None
    ) -> None:
        """Forget the run so far, and start the next from the samples t − t_ini … t − 1, if they are given.

        One sample of each stands for a plant at rest there.
        """
        start, signals, t_ini = None, self._setup.dynamics.signals, self._setup.dynamics.t_ini
        if u_ini is not None or y_ini is not None or d_ini is not None:
            u = None if u_ini is None else check.schedule(u_ini, "u_ini", t_ini, signals.n_u)
            y = None if y_ini is None else check.schedule(y_ini, "y_ini", t_ini, signals.n_y)
            d = None if d_ini is None else check.schedule(d_ini, "d_ini", t_ini, signals.n_d)
            start = checked_past(signals, t_ini, u, y, d)
        with self._lock:
            self._start = start
            self._restart()

    def _restart(self) -> Loop:
        if self._loop is None:
            self._install(self._setup, running=True)
        assert self._loop is not None
        self._loop.restart()
        if self._start is not None:
            self._loop.fill(self._start)
        return self._loop

    @property
    def status(self) -> str:
        """How the last step went.

        ``"optimal"`` or ``"relaxed"`` where it had a plan; ``"infeasible"``, ``"iteration limit"``, ``"failed"`` or
        ``"no measurement"`` where it fell back; ``"not started"`` before the first.
        """
        return self._loop.status if self._loop else "not started"

    @property
    def plan(self) -> Plan | None:
        """The last plan that :meth:`step` found."""
        return self._loop.plan if self._loop else None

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

    @property
    def health(self) -> Health:
        """Whether the loop is still well, judged from its last few hundred steps: ``health.ok``, ``health.findings``.

        :meth:`step` only keeps those samples. The judging is done when you read this.
        """
        with self._lock:
            record = as_record(self._loop.recent if self._loop else (), self._setup.design)
        return diagnose(record, self.predictor)

    # --- For subclasses

    def adjust_plan(self, plan: Plan) -> Plan:
        """Override this to change each plan of :meth:`solve` and :meth:`step`: alter ``plan.u``, and return the plan.

        The step keeps the input and rate bounds whatever you return. ``plan.y`` and ``plan.cost`` follow ``plan.u``.
        """
        return plan

    def on_step(self, y: Array, u: Array) -> None:
        """Override this to watch each step, with or without a plan. It gets the measurement and the input.

        :attr:`status` and :attr:`plan` are up to date, and any argument may be assigned for the next step.
        """

    def _adjusted(self, plan: Plan) -> Plan:
        shape = plan.u.shape
        return checked_plan(self.adjust_plan(plan), shape[1], f"{type(self).__name__}.adjust_plan")

    def _follow_own_solve(self, loop: Loop) -> Array:
        """The step's plan comes from `solve`, which a subclass may have overridden."""
        assert loop.references is not None
        y_ref, u_ref, d, _ = loop.references
        extra: dict[str, Any] = {} if d is None else {"d_ini": loop.d_past.copy(), "d_future": d.copy()}
        if u_ref is not None:
            extra["u_ref"] = u_ref.copy()
        self._stepping = loop.dynamics
        try:
            y_ref = continued(y_ref, loop.dynamics.horizon)
            plan = self.solve(loop.u_past.copy(), loop.y_past.copy(), y_ref=y_ref, **extra)
        finally:
            self._stepping = None
        loop = self._loop or loop  # an assignment in `solve` gives a new one
        plan = checked_plan(plan, len(loop.u), f"{type(self).__name__}.solve")
        plan.u[0] = loop.allowed(plan.u[0])
        return loop.follow(plan)

    def _solve_for_step(
        self, u_ini: Any, y_ini: Any, y_ref: Any, u_ref: Any, d_ini: Any, d_future: Any, price: Any
    ) -> Plan:
        """`solve` within a step: it sees the newest measurement and the load as well."""
        prices = None if price is None else self._admitted(price)
        before, loop = self._stepping, self._loop
        assert before is not None and loop is not None and loop.references is not None
        now = loop.dynamics
        if (now.t_ini, now.horizon) != (before.t_ini, before.horizon):  # another predictor was assigned meanwhile
            u_ini, y_ini, d_ini = (refitted(a, before.t_ini, now.t_ini, -1) for a in (u_ini, y_ini, d_ini))
            y_ref, u_ref, d_future = (refitted(a, before.horizon, now.horizon, 1) for a in (y_ref, u_ref, d_future))
        self._window.vector[:] = loop.vector
        d = self._take_past(u_ini, y_ini, d_ini, d_future)
        planner = self._planner_now(loop)
        planner.aim(y_ref, u_ref, d, loop.references.price if prices is None else prices)
        try:
            return planner.plan(self._window.vector, loop.guess)
        finally:
            self._window.load[:] = 0.0

    # --- The arguments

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
        if name == "predictor":
            self._take_predictor(checked_predictor(value, "A controller"))
        elif name == "backend":
            self._change(backend=_backends.resolve(value))
            self._backend = value
        else:
            design = self._setup.design.changed(**{name: value})
            if name == "out_of_service" and design.out_of_service == self._setup.design.out_of_service:
                return
            if name == "feedforward" or (name == "regularizer" and design.feedforward is not None):
                self._change(design.dynamics(self.predictor), design)
            elif not (name in LIMITS and self._setup.take_limits(design)):
                self._change(design=design)
            elif self._loop:
                self._loop.take_limits(design)

    def _take_predictor(self, new: Predictor) -> None:
        old = self._setup.dynamics
        if old.signals.order_in(new.signals, "The new predictor") is not None:
            raise ArgumentError(f"The new predictor has its signals in another order. Use {list(old.signals.names)}.")
        design = self._setup.design.for_predictor(new.signals, new.horizon)
        record = as_record(self._loop.recent if self._loop else (), self._setup.design)
        check_update(old.predictor, new, self._setup.design, record.samples)
        self._change(design.dynamics(new), design)
        self._start = refitted(self._start, old.t_ini, new.t_ini, -1)

    def _change(
        self, dynamics: Dynamics | None = None, design: Design | None = None, backend: Backend | None = None
    ) -> None:
        old = self._setup
        setup = old.changed(dynamics or old.dynamics, design or old.design, backend or old.backend)
        self._install(setup, running=self._loop is not None)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and not hasattr(type(self), name) and name not in vars(self):
            arguments = {key.lower(): key for key, item in vars(DeePCController).items() if isinstance(item, _Argument)}
            if near := difflib.get_close_matches(name.lower(), arguments, n=1, cutoff=0.8):
                warn(
                    f"A controller has no argument {name!r}, so assigning it changes nothing. "
                    f"Did you mean {arguments[near[0]]!r}?"
                )
        super().__setattr__(name, value)

    # --- Ways out

    def to_iosystem(self, name: str | None = None) -> Any:
        """The controller as a discrete python-control block, from (outputs, references, disturbances) to inputs.

        Signals keep their names, and a reference is named ``T1_ref`` or ``y_ref[0]``, so that
        ``control.interconnect`` wires it up. From the zero state it starts as after the last :meth:`reset`.
        """
        worker = copy.copy(self)
        worker._restart()
        return _frozen_step.block(worker.step, lambda: worker._loop or worker._restart(), name)

    def to_statespace(self, name: str | None = None, *, at: ArrayLike | None = None) -> Any:
        """The law of :meth:`step` where no limit is active: a ``StateSpace`` with the signals of :meth:`to_iosystem`.

        Signals are deviations from a steady state. It includes the minus sign of the feedback:
        the loop's transfer function is ``-K[:, :n_y] * plant``. Under a nonlinear predictor, it is the law near the
        sample `at` (inputs, disturbances, outputs), by default the predictor's operating point. Under `Q_range`, its
        references are the target's outputs.
        """
        if changes := overridden(self, "step", "solve", "adjust_plan"):
            warn(f"The linear law leaves out {type(self).__name__}.{changes[0]}. to_iosystem includes it.")
        dynamics = self._setup.dynamics
        sample = None if at is None else check.per_signal(at, "at", dynamics.signals.width)
        return _frozen_step.linear_system(dynamics.predictor, self._setup.design, name, sample)

    def __repr__(self) -> str:
        regularizer = self._setup.design.regularizer or "no regularizer"
        return f"<{type(self).__name__}: {regularizer}, backend={self._backend!r}, on {self.predictor!r}>"

    def _repr_html_(self) -> str:
        design = self._setup.design
        facts: dict[str, object] = {"status": self.status, "backend": self._backend}
        for name, value in vars(design).items():
            is_default = np.isscalar(value) and value == getattr(Design, name, None)
            if (
                name not in ("signals", "limits", "price_size")
                and value is not None
                and np.size(value)
                and not is_default
            ):
                facts[name] = value[0] if name == "price" else value
        for name, limit in design.limits.items():
            facts |= {f"{name}, lower": limit.lower[0], f"{name}, upper": limit.upper[0]}
        return html_card(type(self).__name__, f"On {self.predictor!r}", {"Q": self.Q, "R": self.R} | facts)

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


# --- What other folders may know of a controller


def design_of(ctrl: DeePCController) -> Design:
    """All its arguments but the predictor and the back end."""
    return ctrl._setup.design


def solve_law(ctrl: DeePCController) -> Law:
    """The law of `solve`, under a linear predictor."""
    planner = ctrl._setup.for_solve
    planner = planner.planner if isinstance(planner, SteeredPlanner) else planner
    assert isinstance(planner, LinearPlanner)
    return planner.law


def overridden(ctrl: DeePCController, *methods: str) -> list[str]:
    """Those of these methods that the controller's class overrides. Its frozen law knows nothing of them."""
    return [name for name in methods if getattr(type(ctrl), name) is not getattr(DeePCController, name)]


@contextmanager
def rehearsal(ctrl: DeePCController) -> Iterator[None]:
    """Let the controller run from its last reset, and then return it to its present run."""
    with ctrl._lock:
        present = ctrl._loop or ctrl._restart()
        ctrl._loop = None
        ctrl._restart()
        try:
            yield
        finally:
            ctrl._restart().take_over(present)


# --- The controller to compare with: the same problem, on the plant's true model.


class OracleController(DeePCController):
    """Model predictive control that knows the linear `plant`, with the interface of :class:`DeePCController`.

    It finds the state from the window by least squares, which is exact without noise. `options` are the
    controller's further arguments, except for a regulariser.
    """

    def __init__(
        self, plant: System, t_ini: int = 6, horizon: int = 12, Q: ArrayLike = 1.0, R: ArrayLike = 0.01, **options: Any
    ) -> None:
        if not isinstance(plant, System):
            raise ArgumentError(f"An oracle needs a System, not a {type(plant).__name__}. Wrap it: fc.System(model).")
        super().__init__(
            ModelPredictor(exact_model(plant, t_ini, horizon), horizon, knows_scale=False), Q, R, **options
        )
