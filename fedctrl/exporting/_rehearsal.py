"""Closed loops with the predictor as the plant: to record test vectors, and to find what a table of laws loses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import collected_warnings
from fedctrl.control import continued, controller_of
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import LARGEST, LOST, STATUSES, UNLIMITED
from fedctrl.exporting._portable.memory import PortableState
from fedctrl.exporting._portable.stepping import control

RECORDS = {
    "y": ("outputs", "The measurements, by step. 1e20 stands for a lost one."),
    "y_ref": ("outputs", "The references."),
    "d": ("disturbances", "The measured disturbances."),
    "price": ("inputs", "The prices."),
    "u_applied": ("inputs", "The inputs that acted before each step. 1e20 stands for none."),
    "u": ("inputs", "The inputs that each step must give."),
}
"""What the test vectors hold: of which signals, and with what comment."""

_STEPS = 120
_HOLD = 20  # steps between changes of the references
_DROPPED, _FAULT_CODE, _ONE_LOST, _LIMITS_CHANGE, _GAP = 12, 27, 53, 70, 92  # when each happens
_INPUT_OUT, _MANUAL, _OUTPUT_OUT = range(32, 38), range(45, 50), range(76, 84)
_LONGEST_GAP = 15
_ALLOWED_ERROR = {np.float64: 1e-6, np.float32: 1e-3}  # of each input's range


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


class _Rehearsal:
    """A player in a loop with the predictor, from rest at a sample. `y_ref` and `d` are steps × signals."""

    def __init__(self, law: PortableLaw, emulated: bool, start: Array, y_ref: Array, d: Array) -> None:
        self.law, self.y_ref, self.d = law, y_ref, d
        self.player: Any = Emulation(law) if emulated else controller_of(law.predictor, law.given)
        self.samples = np.tile(start, (law.t_ini + 1, 1))
        self.u = start[: law.n_u]
        """The input that acts on the plant."""
        reach = 30 * law.predictor.model_at().scale  # a loop may be unstable
        self.lowest, self.highest = (start - reach)[law.n_drivers :], (start + reach)[law.n_drivers :]

    def measurements(self, steps: int) -> Iterator[tuple[int, Array]]:
        """The number of each sample, and its outputs before its input acts."""
        for t in range(steps):
            self.samples[:-1] = self.samples[1:]
            yield t, self._outputs(t)
            self._outputs(t)

    def _outputs(self, t: int) -> Array:
        law = self.law
        self.samples[-1, : law.n_drivers] = np.append(self.u, self.d[t])
        y = law.predictor.predict_windows(continued(self.samples, law.t_ini + law.horizon)[None])[0, 0]
        self.samples[-1, law.n_drivers :] = y = np.clip(y, self.lowest, self.highest)
        return y

    def step(self, t: int, y: Array, u_applied: Array, price: Array | None = None) -> Array:
        """The player's answer."""
        law = self.law
        y, u_applied = (np.where(np.abs(values) < LARGEST, values, np.nan) for values in (y, u_applied))
        d = _ahead(self.d, t, law.d_steps) if law.n_d else None
        with collected_warnings():
            return self.player.step(y, _ahead(self.y_ref, t, law.y_ref_steps), u_applied, d=d, price=price)


def _ahead(sequence: Array, t: int, steps: int) -> Array:
    """The values for that many steps from t on; for one step, as one sample."""
    return sequence[t] if steps == 1 else continued(sequence[t : t + steps], steps)


# --- The test vectors


class Change(NamedTuple):
    """Before this step, one entry of a setting gets a new value."""

    step: int
    setting: str
    place: int
    value: float | bool

    @property
    def variable(self) -> str:
        return f"{self.setting}[{self.place}]"

    def apply_to(self, player: Any) -> None:
        if isinstance(player, Emulation):
            getattr(player.state, self.setting)[self.place] = self.value
        elif self.setting.endswith("out_of_service"):
            names = player.predictor.signals.inputs if self.setting[0] == "u" else player.predictor.signals.outputs
            player.out_of_service = [names[self.place]] if self.value else []
        else:
            argument = self.setting.replace("max", "bounds")
            lower, upper = map(np.array, getattr(player, argument))
            is_held = (lower == lower[0]).all() and (upper == upper[0]).all()
            upper[slice(None) if is_held else 0, self.place] = self.value
            setattr(player, argument, (lower, upper))


class Vectors(NamedTuple):
    """A recorded run."""

    recorded: dict[str, Array]
    """Each is steps × signals. Previews and prices run on as far as they are read."""
    status: Array
    allowed_error: Array
    """Of each input."""
    changes: list[Change]


def record_vectors(law: PortableLaw) -> Vectors:
    """A run with changes of the references, lost and impossible readings, manual operation and changes of settings.

    The answers are those of the Python controller. For a table of laws, they are those of the portable step.
    """
    model, rng = law.predictor.model_at(), np.random.default_rng(0)
    u_scale, d_scale, y_scale = np.split(model.scale, [law.n_u, law.n_drivers])

    def as_exported(values: Array) -> Array:
        return values.astype(law.dtype).astype(float)

    def levels(centre: Array, size: Array, hold: int, preview: int) -> Array:
        length = _STEPS + preview - 1
        shares = rng.uniform(-1, 1, (length // hold + 1, len(centre))).repeat(hold, axis=0)
        return as_exported(centre + size * shares[:length])

    y_ref = levels(law.y_centre, 2 * y_scale, _HOLD, law.y_ref_steps)
    d = levels(law.centre[law.n_u : law.n_drivers], d_scale, _HOLD + 7, law.d_steps)
    typical_price = np.full(law.n_u, law.design.price_size)
    price = levels(0.6 * typical_price, 0.4 * typical_price, 9, law.horizon)[:, : law.n_u * law.has_prices]
    noise = rng.standard_normal((_STEPS, law.n_y)) * np.maximum(np.sqrt(model.noise.diagonal()), 1e-3 * y_scale)

    # Where there is a law for the loss of the last output, that one is lost alone.
    is_spare = LOST in law.case_service[:, -1] and not law.default_out.any()
    faulty, gap = slice(-1 if is_spare else 0, None), min(law.max_missing + 2, _LONGEST_GAP) + 1
    is_lost = np.zeros((_STEPS, law.n_y), bool)
    is_lost[_DROPPED, faulty] = is_lost[_ONE_LOST : _ONE_LOST + gap, faulty] = is_lost[_GAP : _GAP + gap] = True

    loop = _Rehearsal(law, law.has_operating_points, law.centre.astype(float), y_ref, d)
    changes, records = _changes(law, is_spare), []
    for t, y in loop.measurements(_STEPS):
        y = np.where(is_lost[t], UNLIMITED, y + noise[t])
        if t == _FAULT_CODE:
            y[faulty] = (law.y_centre - 1e4 * y_scale)[faulty]
        for change in changes:
            if change.step == t:
                change.apply_to(loop.player)

        # Most steps are told the recorded input. Otherwise a replay, which has no feedback, could drift away.
        y, told = as_exported(y), as_exported(loop.u if t % 10 != 5 else np.full(law.n_u, UNLIMITED))
        u = loop.step(t, y, told, _ahead(price, t, law.horizon) if law.has_prices else None)
        if loop.player.status in ("failed", "iteration limit") and t:
            break  # another solver need not fail at the same step
        records.append((y, told, u, STATUSES.index(loop.player.status)))
        if t not in _MANUAL:
            loop.u = u

    y, told, u, status = map(np.array, zip(*records, strict=True))
    recorded = {"y": y, "y_ref": y_ref, "d": d, "price": price, "u_applied": told, "u": u}
    # Where an input's bounds are closed to a point, its range is that of what it did or usually does.
    width = (law.default_max - law.default_min)[: law.n_u]
    allowed_error = _ALLOWED_ERROR[law.dtype] * np.where(width > 0, width, np.maximum(np.ptp(u, axis=0), u_scale))
    return Vectors({name: run for name, run in recorded.items() if run.size}, status, allowed_error, changes)


def _changes(law: PortableLaw, has_spare_output: bool) -> list[Change]:
    """An input and an output out of service for a while, and the first upper bounds lowered by a fifth."""
    spells = [(_INPUT_OUT, "u_out_of_service", 0)] if law.n_u > 1 and not law.default_out.any() else []
    spells += [(_OUTPUT_OUT, "y_out_of_service", law.n_y - 1)] if has_spare_output else []
    changes = [Change(steps.start, setting, place, True) for steps, setting, place in spells]
    changes += [Change(steps.stop, setting, place, False) for steps, setting, place in spells]

    for setting, start, count in (("u_max", 0, law.n_u_bounds), ("y_max", law.at_y_bounds, law.n_y_bounds)):
        if count and (band := law.default_max[start] - law.default_min[start]) < LARGEST:
            changes.append(Change(_LIMITS_CHANGE, setting, 0, float(law.dtype(law.default_max[start] - band / 5))))
    return sorted(changes, key=lambda change: change.step)


# --- A table of laws


def loss_of_table(law: PortableLaw) -> str:
    """What it costs to switch between fixed laws, where Python linearises anew along each plan."""
    y_scale = law.predictor.model_at().scale[law.n_drivers :]
    points = np.array(law.predictor.operating_points)

    # The references lie half-way between neighbouring points, where the table is at its worst.
    points = points[np.argsort(points[:, law.n_drivers])]
    targets = np.random.default_rng(0).permutation((points[:-1] + points[1:]) / 2)[:8]
    _, d, y_ref = np.split(targets.repeat(min(3 * law.horizon, 60), axis=0), [law.n_u, law.n_drivers], axis=1)

    full, table = outputs = np.zeros((2, *y_ref.shape))
    for is_table, trace in zip((False, True), outputs, strict=True):
        loop = _Rehearsal(law, is_table, points[len(points) // 2], y_ref, d)
        for t, y in loop.measurements(len(trace)):
            trace[t], loop.u = y, loop.step(t, y, loop.u)

    full_error, table_error = np.linalg.norm((outputs - y_ref) / y_scale, axis=(1, 2))
    ratio = table_error / full_error if full_error else 1.0
    gaps = np.abs(full - table).max(axis=0)
    worst = int(np.argmax(gaps / y_scale))
    return (
        f"The predictor is nonlinear, so the export switches between {law.n_points} linear laws, where Python "
        "linearises anew along each plan. In a simulated tour of set points between the laws' operating points, with "
        f"the predictor as the plant, its RMS tracking error is {ratio:.2f} times Python's, and "
        f"{law.design.signals.outputs[worst]} differs from Python's by up to {gaps[worst]:.3g}."
    )
