"""The controller that users hold. It checks what each call is given, and joins a planner to a loop's memory."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, InfeasibleError, SolverError, warn
from fedctrl.control._backends import Backend, resolve_backend
from fedctrl.control._design import LIMITS, Design
from fedctrl.control._dynamics import Dynamics, Kalman, continued, refitted
from fedctrl.control._frozen_step import block, linear_system
from fedctrl.control._instruments import LARGEST, is_finite
from fedctrl.control._law import Law
from fedctrl.control._loop import Loop, as_record
from fedctrl.control._plan import Plan
from fedctrl.control._planner import FLOAT, Setup
from fedctrl.control._problem import Term
from fedctrl.control._settings import Adjustable
from fedctrl.data import System
from fedctrl.health import Health, diagnose
from fedctrl.prediction import ModelPredictor, Predictor, checked_forecast, checked_past, checked_predictor, exact_model

Pair: TypeAlias = tuple[Any, Any]

_PRICE_RANGE = 30.0  # a price this many times those that the problem was scaled for needs a new set-up


class DeePCController(Adjustable):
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
        estimator: Kalman | None = None,
        max_jump: ArrayLike | None = None,
        Q_range: ArrayLike | None = None,
        out_of_service: Sequence[str] = (),
        feedforward: ArrayLike | Literal["supported"] | None = None,
    ) -> None:
        arguments = dict.fromkeys(LIMITS) | locals()  # the limits in their own order
        del arguments["self"], arguments["predictor"], arguments["backend"]
        predictor = checked_predictor(predictor, "A controller")
        design = Design(predictor.signals, predictor.horizon).changed(**arguments)
        self._open(predictor, design, backend, resolve_backend(backend))
        for doubt in predictor.doubts:
            if doubt.topic == "dead time":
                warn(doubt.message)

    def _open(self, *parts: Any) -> None:
        self._stepping: Dynamics | None = None  # that with which a step began, while it is in a subclass's `solve`
        self._is_extended = bool(overridden(self, "solve", "adjust_plan", "on_step"))
        super()._open(*parts)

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
            self._install(Setup(self._setup.dynamics, replace(design, price_size=size), self._setup.backend))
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
                y = _checked_sample(y, "y", len(loop.y))
            if u_applied is not None:
                u_applied = _checked_sample(u_applied, "u_applied", len(loop.u))
            forecast = None if d is None and self._plain_shapes else loop.forecast(d)
            if y_ref is None:
                y_ref, u_ref = loop.kept_references(y, u_ref)
            planner = self._setup.for_step
            references = planner.aim(y_ref, u_ref, forecast, prices)

            loop.is_open, loop.in_manual = False, manual
            if u_applied is not None or manual or loop.held:
                loop.take_applied(u_applied, manual)
            try:
                if not loop.observe(y, references):
                    u = loop.fall_back(loop.u, loop.rest[:0], "no measurement", "holds the last input")
                else:
                    if loop.lost:
                        planner = self._setup.after_losing(loop.lost).for_step
                        planner.take(references)
                    caution = loop.caution
                    if loop.design.risk:  # for the next step's margins
                        loop.count_violations(planner.watch.past_a_limit(loop.reading, caution))
                    if not self._is_extended:
                        return loop.follow(planner.plan(loop.vector, loop.guess, caution, loop.last_target))
                    u = loop.follow(self._plan_of_own_solve(loop))
            except SolverError as error:
                u = self._without_a_solution(loop, error)
            if self._is_extended:
                self.on_step(y.copy(), u.copy())
            return u

    def _without_a_solution(self, loop: Loop, error: SolverError) -> Array:
        setup = self._setup.after_losing(loop.lost)
        rest, held = loop.rest[1:].copy(), list(setup.design.held_inputs)
        rest[:, held] = loop.u[held]
        if len(rest):
            return loop.fall_back(rest[0], rest, error.status, "follows the rest of the last plan")
        if isinstance(error, InfeasibleError) and loop.references is not None:
            with suppress(SolverError):  # a held input could keep the plant outside its hard limits for ever
                setup.for_way_back.take(loop.references)
                u = setup.for_way_back.plan(loop.vector, caution=loop.caution).u[0]
                return loop.fall_back(u, rest, error.status, "steers the outputs towards their limits")
        return loop.fall_back(loop.u, rest, error.status, "holds the last input")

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
        self._loop = self._loop or Loop(self._setup.for_step.step)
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
    def health(self) -> Health:
        """Whether the loop is still well, judged from its last few hundred steps: ``health.ok``, ``health.findings``.

        :meth:`step` only keeps those samples. The judging is done when you read this.
        """
        with self._lock:
            record = as_record(self._loop, self._setup.design)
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
        return self._checked_plan(self.adjust_plan(plan), "adjust_plan")

    def _checked_plan(self, plan: Any, method: str) -> Plan:
        source = f"{type(self).__name__}.{method}"
        if not isinstance(plan, Plan):
            raise ArgumentError(f"{source} returned a {type(plan).__name__}. It must return the plan.")
        plan.u = np.array(check.numbers(plan.u, "plan.u"))
        if plan.u.ndim != 2 or plan.u.shape[1] != len(self._window.u) or not len(plan.u):
            raise ArgumentError(f"{source} gave plan.u the shape {plan.u.shape}. It must be horizon × inputs.")
        if not np.isfinite(plan.u).all():
            raise SolverError(f"{source} put NaN or infinity into the plan. Repair it.")
        return plan

    def _plan_of_own_solve(self, loop: Loop) -> Plan:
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
        plan = self._checked_plan(plan, "solve")
        plan.u[0] = loop.allowed(plan.u[0])
        return plan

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
            y_ref, u_ref, d_future = (refitted(a, before.horizon, now.horizon) for a in (y_ref, u_ref, d_future))
        planner = self._setup.after_losing(loop.lost).for_step
        self._window.vector[:] = loop.vector
        try:
            d = self._take_past(u_ini, y_ini, d_ini, d_future)
            planner.aim(y_ref, u_ref, d, loop.references.price if prices is None else prices)
            return planner.plan(self._window.vector, loop.guess, loop.caution, loop.last_target)
        finally:
            self._window.load[:] = 0.0  # a later `solve` knows of none

    # --- Ways out

    def to_iosystem(self, name: str | None = None) -> Any:
        """The controller as a discrete python-control block, from (outputs, references, disturbances) to inputs.

        Signals keep their names, and a reference is named ``T1_ref`` or ``y_ref[0]``, so that
        ``control.interconnect`` wires it up. From the zero state it starts as after the last :meth:`reset`.
        """
        worker = copy.copy(self)
        return block(worker.step, worker._restart(), name)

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
        return linear_system(dynamics.predictor, self._setup.design, name, sample)


def _checked_sample(value: Any, name: str, size: int) -> Array:
    array = check.numbers(value, name)
    if array.size != size or array.ndim > 2:
        raise ArgumentError(f"{name} must be one sample, of {size} values; its shape is {array.shape}.")
    return array.reshape(size)


# --- What other folders may know of a controller


def design_of(ctrl: DeePCController) -> Design:
    """All its arguments but the predictor and the back end."""
    return ctrl._setup.design


def solve_law(ctrl: DeePCController) -> Law:
    """The law of `solve`, under a linear predictor."""
    return ctrl._setup.for_solve.step.law


def controller_of(predictor: Predictor, design: Design, backend: str | Backend = "daqp") -> DeePCController:
    """A plain controller of this design."""
    ctrl = DeePCController.__new__(DeePCController)
    ctrl._open(predictor, design, backend, resolve_backend(backend))
    return ctrl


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
            present.adopt(ctrl._setup.for_step.step)
            ctrl._loop = present


# --- The controller to compare with: the same problem, on the plant's true model.


class OracleController(DeePCController):
    """Model predictive control that knows the linear `plant`, with the interface of :class:`DeePCController`.

    It finds the state from the window by least squares, which is exact without noise. `options` are the
    controller's further arguments, except for a regulariser.
    """

    def __init__(
        self, plant: System, t_ini: int = 6, horizon: int = 12, Q: ArrayLike = 1.0, R: ArrayLike = 0.01, **options: Any
    ) -> None:
        check.instance(plant, System, "An oracle needs a System", "Wrap it: fc.System(model).")
        predictor = ModelPredictor(exact_model(plant, t_ini, horizon), horizon, knows_scale=False)
        super().__init__(predictor, Q, R, **options)
