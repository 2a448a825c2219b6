"""Closed loops with the predictor as the plant: to record test vectors, and to find what a table of laws loses."""

from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import collected_warnings
from fedctrl.control import DeePCController, continued
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import LARGEST, LOST, STATUSES, SWITCHED_OFF, UNLIMITED
from fedctrl.exporting._portable.memory import PortableState
from fedctrl.exporting._portable.stepping import control
from fedctrl.prediction import Predictor

RECORDS = {
    "y": ("outputs", "The measurements, by step. 1e20 stands for a lost one."),
    "y_ref": ("outputs", "The references."),
    "d": ("disturbances", "The measured disturbances."),
    "price": ("inputs", "The prices."),
    "u_applied": ("inputs", "The inputs that acted before each step. 1e20 stands for none."),
    "u": ("inputs", "The inputs that each step must give."),
}
"""What the test vectors hold: of which signals, and with what comment."""


class Emulation:
    """The portable step run in Python: slowly, but as it is exported."""

    def __init__(self, law: PortableLaw) -> None:
        self.law, self.state = law, PortableState(law)

    def step(
        self, y: Any, y_ref: Any, u_applied: Any = None, *, d: Any = None, price: Any = None, manual: bool = False
    ) -> Array:
        state = self.state
        state.manual = manual
        for target, value in ((state.y, y), (state.y_ref, y_ref), (state.u_applied, u_applied), (state.d, d)):
            target[:] = UNLIMITED if value is None else np.ravel(value)
        if price is not None:
            state.price[:] = price
        with np.errstate(all="ignore"):
            control(state, self.law)
        return state.u.astype(float)

    @property
    def status(self) -> str:
        return STATUSES[self.state.status]


_STEPS = 120
_HOLD = 20  # steps between changes of the references
_DROPPED, _FAULT_CODE, _ONE_LOST, _LIMITS_CHANGE, _GAP = 12, 27, 53, 70, 92  # when each happens
_INPUT_OUT, _MANUAL, _OUTPUT_OUT = range(32, 38), range(45, 50), range(76, 84)
_LONGEST_GAP = 15
_ALLOWED_ERROR = {np.float64: 1e-6, np.float32: 1e-3}  # of each input's range


class PredictorAsPlant:
    """The predictor, run one sample at a time from rest."""

    def __init__(self, predictor: Predictor, sample: Array, scale: Array) -> None:
        self.predictor, self.scale = predictor, scale
        self.samples = np.tile(sample, (predictor.t_ini + 1, 1))
        self.n_u, self.n_drivers = predictor.signals.n_u, predictor.signals.n_drivers
        self.lowest, self.highest = (sample[self.n_drivers :] + side * scale[self.n_drivers :] for side in (-30, 30))

    def measure(self, d: Array) -> Array:
        """Go on to the next sample, and return its outputs before its input acts."""
        self.samples[:-1] = self.samples[1:]
        self.samples[-1, self.n_u : self.n_drivers] = d
        return self.apply(self.samples[-1, : self.n_u])

    def apply(self, u: Array) -> Array:
        self.samples[-1, : self.n_u] = u
        window = continued(self.samples, self.predictor.t_ini + self.predictor.horizon)
        y = self.predictor.predict_windows(window[None])[0, 0]
        self.samples[-1, self.n_drivers :] = y = np.clip(y, self.lowest, self.highest)  # a loop may be unstable
        return y


class Change(NamedTuple):
    """Before this step, one entry of a setting gets a new value."""

    step: int
    setting: str
    place: int
    value: float | bool

    @property
    def variable(self) -> str:
        return f"{self.setting}[{self.place}]"


class Vectors(NamedTuple):
    """A recorded run."""

    recorded: dict[str, Array]
    """Each is steps × signals. Previews and prices run on as far as they are read."""
    status: Array
    allowed_error: Array
    """Of each input."""
    changes: list[Change]


def record_vectors(ctrl: DeePCController, law: PortableLaw) -> Vectors:
    """A run with changes of the references, lost and impossible readings, manual operation and changes of settings.

    The answers are those of the Python controller. For a table of laws, they are those of the portable step.
    """
    predictor, rng = ctrl.predictor, np.random.default_rng(0)
    model, signals = predictor.model_at(), predictor.signals
    roles = [signals.n_u, signals.n_drivers]
    (u_start, d_centre, y_centre), (u_scale, d_scale, y_scale) = (np.split(a, roles) for a in (law.centre, model.scale))

    def as_exported(values: Array) -> Array:
        return np.asarray(values).astype(law.dtype).astype(float)

    def levels(centre: Array, size: Array, hold: int, length: int) -> Array:
        shares = rng.uniform(-1, 1, (length // hold + 1, len(centre))).repeat(hold, axis=0)
        return as_exported(centre + size * shares[:length])

    y_ref = levels(y_centre, 2 * y_scale, _HOLD, _STEPS + law.y_ref_steps - 1)
    d = levels(d_centre, d_scale, _HOLD + 7, _STEPS + law.d_steps - 1)
    typical_price = np.full(signals.n_u, law.design.price_size)
    price = levels(0.6 * typical_price, 0.4 * typical_price, 9, _STEPS + law.horizon - 1)
    noise = rng.standard_normal((_STEPS, signals.n_y)) * np.maximum(np.sqrt(model.noise.diagonal()), 1e-3 * y_scale)
    changes = _changes(law)
    # Where the table has a law for the loss of the last output, that one is lost alone.
    is_spare = bool((law.case_service[:, -1] == LOST).any()) and not law.default_out.any()
    faulty = slice(-1 if is_spare else 0, None)

    player: Any = Emulation(law) if law.has_operating_points else _fresh_copy(ctrl)
    plant = PredictorAsPlant(predictor, law.centre.astype(float), model.scale)
    applied, records = u_start.astype(float), []
    for t in range(_STEPS):
        y = plant.measure(d[t]) + noise[t]
        for start, signals_lost in ((_ONE_LOST, faulty), (_GAP, slice(None))):
            if start <= t <= start + min(law.max_missing + 2, _LONGEST_GAP):
                y[signals_lost] = UNLIMITED
        if t == _DROPPED:
            y[faulty] = UNLIMITED
        elif t == _FAULT_CODE:
            y[faulty] = (y_centre - 1e4 * y_scale)[faulty]
        for change in changes:
            if change.step == t:
                _apply(change, player)

        # Most steps are told the recorded input. Otherwise a replay, which has no feedback, could drift away.
        y, told = as_exported(y), as_exported(applied if t % 10 != 5 else np.full(signals.n_u, UNLIMITED))
        forecast = _ahead(d, t, law.d_steps) if signals.n_d else None
        prices = _ahead(price, t, law.horizon) if law.has_prices else None
        with collected_warnings():
            u = player.step(_with_nan(y), _ahead(y_ref, t, law.y_ref_steps), _with_nan(told), d=forecast, price=prices)
        if player.status in ("failed", "iteration limit") and t:
            break  # another solver need not fail at the same step
        records.append((y, told, u, STATUSES.index(player.status)))
        if t not in _MANUAL:
            applied = u
        plant.apply(applied)

    y, told, u, status = map(np.array, zip(*records, strict=True))
    allowed_error = _ALLOWED_ERROR[law.dtype] * _input_ranges(law, u, u_scale)
    recorded = {
        "y": y,
        "y_ref": y_ref,
        "d": d,
        "price": price if law.has_prices else price[:0],
        "u_applied": told,
        "u": u,
    }
    return Vectors({name: run for name, run in recorded.items() if run.size}, status, allowed_error, changes)


def _fresh_copy(ctrl: DeePCController) -> DeePCController:
    """A plain controller with the same law: without the run so far, and without a subclass's `on_step`."""
    twin = DeePCController.__new__(DeePCController)
    twin.__setstate__(ctrl.__getstate__())
    twin.backend = "daqp"
    twin.reset()
    return twin


def _ahead(sequence: Array, t: int, steps: int) -> Array:
    """The values for that many steps from t on; for one step, as one sample."""
    return sequence[t] if steps == 1 else continued(sequence[t : t + steps], steps)


def _with_nan(values: Array) -> Array:
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def _changes(law: PortableLaw) -> list[Change]:
    """An input and an output out of service for a while, and the first upper bounds lowered by a fifth."""
    spells = []
    if law.n_u > 1 and not law.default_out.any():
        spells.append((_INPUT_OUT, "u_out_of_service", 0))
    if (law.case_service[:, -1] == SWITCHED_OFF).any() and not law.default_out.any():
        spells.append((_OUTPUT_OUT, "y_out_of_service", law.n_y - 1))
    changes = [Change(steps.start, setting, place, True) for steps, setting, place in spells]
    changes += [Change(steps.stop, setting, place, False) for steps, setting, place in spells]

    for kind, start, count in (("u", 0, law.n_u_bounds), ("y", law.at_y_bounds, law.n_y_bounds)):
        if count and (band := law.default_max[start] - law.default_min[start]) < LARGEST:
            changes.append(
                Change(_LIMITS_CHANGE, f"{kind}_max", 0, float(law.dtype(law.default_max[start] - band / 5)))
            )
    return sorted(changes, key=lambda change: change.step)


def _apply(change: Change, player: Any) -> None:
    _, setting, place, value = change
    if isinstance(player, Emulation):
        getattr(player.state, setting)[place] = value
    elif setting.endswith("out_of_service"):
        signals = player.predictor.signals
        player.out_of_service = [(signals.inputs if setting[0] == "u" else signals.outputs)[place]] if value else []
    else:
        argument = setting.replace("max", "bounds")
        lower, upper = getattr(player, argument)
        is_held = (lower == lower[0]).all() and (upper == upper[0]).all()
        upper = upper.copy()
        upper[slice(None) if is_held else 0, place] = value
        setattr(player, argument, (lower, upper))


def _input_ranges(law: PortableLaw, u: Array, u_scale: Array) -> Array:
    """The width of each input's bounds; where those are closed to a point, of what it did or usually does."""
    width = (law.default_max - law.default_min)[: law.n_u]
    return np.where(width > 0, width, np.maximum(np.ptp(u, axis=0), u_scale))


def loss_of_table(ctrl: DeePCController, law: PortableLaw) -> str:
    """What it costs to switch between fixed laws, where Python linearises anew along each plan."""
    predictor, signals = ctrl.predictor, ctrl.predictor.signals
    scale = predictor.model_at().scale
    points = np.array(predictor.operating_points)

    # The references lie half-way between neighbouring points, where the table is at its worst.
    points = points[np.argsort(points[:, signals.n_drivers])]
    targets = (points[:-1] + points[1:]) / 2
    targets = targets[np.random.default_rng(0).permutation(len(targets))[:8]]
    tour = targets.repeat(min(3 * law.horizon, 60), axis=0)
    _, d, y_ref = np.split(tour, [signals.n_u, signals.n_drivers], axis=1)
    start = points[len(points) // 2]

    outputs = []
    for player in (_fresh_copy(ctrl), Emulation(law)):
        plant, u, trace = PredictorAsPlant(predictor, start, scale), start[: signals.n_u], []
        for t in range(len(tour)):
            trace.append(plant.measure(d[t]))
            forecast = _ahead(d, t, law.d_steps) if signals.n_d else None
            with collected_warnings():
                u = player.step(trace[-1], _ahead(y_ref, t, law.y_ref_steps), u, d=forecast)
            plant.apply(u)
        outputs.append(np.array(trace) / scale[signals.n_drivers :])

    full, table = (np.sqrt(np.mean((y - y_ref / scale[signals.n_drivers :]) ** 2)) for y in outputs)
    ratio = table / full if full else 1.0
    gaps = np.abs(outputs[0] - outputs[1]).max(axis=0)
    worst = int(gaps.argmax())
    widest_gap = gaps[worst] * scale[signals.n_drivers + worst]
    return (
        f"The predictor is nonlinear, so the export switches between {law.n_points} linear laws, where Python "
        "linearises anew along each plan. In a simulated tour of set points between the laws' operating points, with "
        f"the predictor as the plant, its RMS tracking error is {ratio:.2f} times Python's, and "
        f"{signals.outputs[worst]} differs from Python's by up to {widest_gap:.3g}."
    )
