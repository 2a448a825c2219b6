"""The predictor of a nonlinear unit, from its own record and its fleet's; and its account of what it found."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings, warn
from fedctrl.base.findings import Finding
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.signals import Signals, described
from fedctrl.data import Dataset, as_dataset, oversampling, runs_as
from fedctrl.federation import FederatedPredictor, Peers, Weighting, assemble, federated, pooling_of, resolve, units_of
from fedctrl.identification import KnownGains, step_responses
from fedctrl.prediction import (
    Assumptions,
    Linearization,
    Model,
    RolledOut,
    behaviour_document,
    extent_of,
    keeps_to_its_model,
    require_updatable,
    validate,
)
from fedctrl.saving import Document, register
from fedctrl.scheduling._schedule import FittedSchedule
from fedctrl.scheduling._search import logs_of, moved, search
from fedctrl.scheduling._units import range_of

_SOME_SAY = 0.1  # of all weight
_GRACE = 0.1  # of the range that was seen: this far beyond it, a prediction is not yet called an extrapolation
_SAME = 0.05  # a relative change in the error below which it counts as none
_UNITS_DRAWN = 40
_RISEN = 1 - np.exp(-1)  # the share of a step response that marks the time constant


class ScheduledPredictor(RolledOut):
    """An ARX predictor whose coefficients vary smoothly with the operating point. It is immutable.

    It learns from peers that ran where the target has not been, and leaves out those of another kind. If the records
    show no change worth having, :attr:`on` is empty and it is the :class:`FederatedPredictor` :attr:`linear`.
    See :doc:`/how-to/nonlinear`.

    Parameters
    ----------
    target : Dataset, or a list of runs of one unit
        The unit to be controlled.
    peers : iterable of Dataset, RangeSummary or Summary
        The other units, if there are any.
    t_ini, horizon, weighting, feedthrough, gains
        As for :class:`FederatedPredictor`. Stated gains hold at every operating point.
    on : "auto", a signal's name, or a list of names
        The inputs, disturbances or outputs that set the operating point. ``"auto"`` chooses up to four.
    """

    @one_blas_thread()
    def __init__(
        self,
        target: Dataset | Iterable[Dataset],
        peers: Peers = (),
        t_ini: int | Literal["auto"] = 6,
        horizon: int | Literal["auto"] = 12,
        on: str | Sequence[str] = "auto",
        *,
        weighting: str | Weighting = "auto",
        feedthrough: bool | Literal["auto"] = "auto",
        gains: KnownGains | None = None,
    ) -> None:
        target, rule = as_dataset(target), resolve(weighting)
        columns = _columns(on, target.signals)
        stated = Assumptions.checked(target.signals, "auto", feedthrough, gains)
        others = list(units_of(peers))
        with collected_warnings() as warnings:
            if advice := oversampling(target):
                warn(advice)
            fleet = assemble(target, others, t_ini, horizon, "auto", stated, rule[0])
            linear = federated(fleet, *rule)
            if fleet.fusion != "pool":
                fleet = assemble(target, others, fleet.t_ini, fleet.horizon, "pool", stated)
            logs = logs_of(fleet, others, rule)

        coverage = np.array([log.extent for log in logs])
        _require_movement(columns or (), coverage, target.signals)
        self._set(linear, search(logs, linear, columns), coverage)
        if self._schedule is not None:  # what the linear fit warned of need not hold for this one
            repaired = pooling_of(fleet).record.repair
            warnings = [repaired.report(self.signals)] if len(repaired.outliers) else []
            warnings += [doubt.message for doubt in self.doubts]
        for message in warnings:
            warn(message)

    def _set(self, linear: FederatedPredictor, schedule: FittedSchedule | None, coverage: Array) -> None:
        centre, scale = extent_of(linear)[:2] if schedule is None else (schedule.centre, schedule.scale)
        super().__init__(
            t_ini=linear.t_ini, horizon=linear.horizon, data=linear.record, operating_point=centre, scale=scale
        )
        self._linear, self._schedule, self._coverage = linear, schedule, check.frozen(coverage)
        self._mean_of_past = np.tile(np.eye(self.signals.width), self.t_ini) / self.t_ini
        self._warning_limits = []
        for name, (low, high) in self.ranges.items():
            grace = _GRACE * (high - low)
            self._warning_limits.append((self.signals.names.index(name), low - grace, high + grace))

    # --- What the fit found

    @property
    def on(self) -> tuple[str, ...]:
        """The names of the scheduling signals, the one that matters most first. Empty if the plant is linear."""
        return tuple(self.ranges)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """For each scheduling signal, the least and the greatest value that the target or a like peer saw."""
        if self._schedule is None:
            return {}
        low, high = self._schedule.seen.tolist()
        return {self.signals.names[i]: (low[i], high[i]) for i in self._schedule.basis.on}

    @property
    def linear(self) -> FederatedPredictor:
        """The linear predictor from the same records."""
        return self._linear

    @property
    def units(self) -> tuple[str, ...]:
        """The units' names, the target first."""
        return self._linear.units

    @property
    def weights(self) -> Array:
        """Each unit's weight by the rule times its likeness, as in :attr:`units`. They sum to 1; a stranger has 0."""
        return self._linear.weights if self._schedule is None else check.frozen(self._schedule.weights.view())

    def explain(self, held_out: Dataset | Iterable[Dataset] | None = None) -> ScheduleReport:
        """How gain and time constant change with the operating point, and which units cover which range.

        With `held_out`, further samples of the target, it also gives its error on them beside that of :attr:`linear`.
        """
        models = [self.model_at(point) for point in self.operating_points]
        gains = np.array([model.dcgain()[:, : self.signals.n_u] for model in models])
        dynamics = self.operating_points, gains, np.array([_time_constants(model) for model in models])
        record = None if held_out is None else as_dataset(held_out)
        errors = (None if record is None else validate(predictor, record).rmse for predictor in (self, self._linear))
        return ScheduleReport(self, self.on, *dynamics, self.units, self.weights, self._coverage, *errors)

    def __repr__(self) -> str:
        kind = f"scheduled on {', '.join(self.on)}" if self.on else "linear"
        peers = f"{np.count_nonzero(self.weights[1:])} of {len(self.weights) - 1} peers"
        return described(self, f"t_ini={self.t_ini}, horizon={self.horizon}, {kind}, {peers}")

    # --- The contract of a predictor

    def roll_out(self, windows: Array) -> Array:
        """:meta private:"""
        return (self._schedule or self._linear).roll_out(windows)

    def roll_out_given(self, window: Array) -> Array:
        """:meta private:"""
        window[self.t_ini :, self.signals.n_drivers :] = outputs = self.roll_out(window[None])[0]
        for extreme in range_of(window):
            self._warn_outside(extreme)
        return outputs

    @property
    def is_linear(self) -> bool:
        return self._schedule is None if keeps_to_its_model(self) else super().is_linear

    def linearize(self, window: Array, load: Array | None = None) -> Linearization:
        if self._schedule is not None and keeps_to_its_model(self):
            return self._schedule.linearize(window, load)
        return super().linearize(window, load)

    @property
    def step_function(self) -> Callable[[Array], Linearization] | None:
        return self._step if self._schedule is not None and keeps_to_its_model(self) else None

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        if not keeps_to_its_model(self):
            return super().model_at(sample)
        if self._schedule is None:
            return self._linear.model_at(sample)
        point = self._schedule.centre if sample is None else check.per_signal(sample, "sample", self.signals.width)
        self._warn_outside(check.finite(point, "sample"))
        return self._schedule.model_at(point, self.name)

    @property
    def operating_points(self) -> Array:
        return self._linear.operating_points if self._schedule is None else self._schedule.operating_points.copy()

    @property
    def affine(self) -> bool:
        return self._schedule is not None or self._linear.affine

    @property
    def feedthrough(self) -> bool:
        return self._linear.feedthrough if keeps_to_its_model(self) else super().feedthrough

    @property
    def doubts(self) -> tuple[Finding, ...]:
        if self._schedule is None:
            return self._linear.doubts
        # Peers that the linear fit had no use for can make up for a thin record, but not for a flat one.
        settled = {"no response", "peers on trust"}
        if self.weights[1:].sum() > _SOME_SAY:
            settled |= {"thin record", "unlike its peers"}
        of_linear = [doubt for doubt in self._linear.doubts if doubt.topic not in settled]
        is_flat = any(doubt.topic in ("flat target", "flat log") for doubt in of_linear)
        return (*of_linear, *(doubt for doubt in self._schedule.doubts(is_flat) if doubt not in of_linear))

    @one_blas_thread()
    def update(
        self, data: Dataset | Iterable[Dataset], *, forgetting: float = 1.0, continues: bool = False
    ) -> ScheduledPredictor:
        """A new predictor that has also learnt from `data`, as :meth:`Predictor.update` describes.

        The scheduling signals stay as they are, and the range can grow by a fifth at either end. What is forgotten
        falls back to the first fit, so a long stay at one operating point does not erase the others.
        """
        require_updatable(self, "ScheduledPredictor")
        # The linear one checks the arguments, and warns of the samples that neither fit may learn from.
        data, schedule, coverage = as_dataset(data), self._schedule, self._coverage
        linear = self._linear.update(data, forgetting=forgetting, continues=continues)
        if schedule is not None:
            schedule = schedule.with_runs(runs_as(data, self.signals, "The new record"), forgetting, continues)
            coverage = np.concatenate([schedule.own_reach[None], coverage[1:]])
            for name in schedule.outgrown:
                warn(
                    f"The new samples take {name} further from the first fit's range than an update can follow. "
                    "Fit a new ScheduledPredictor to all the records."
                )
        new = copy.copy(self)
        new._set(linear, schedule, coverage)
        return new

    # --- Behind it

    def _step(self, histories: Array) -> Linearization:
        """A controller's first history is what was measured, so this warns when its plant stays outside the range."""
        assert self._schedule is not None
        self._warn_outside(self._mean_of_past.dot(histories[0, : self._mean_of_past.shape[1]]))
        return self._schedule.step(histories)

    def _warn_outside(self, sample: Array) -> None:
        for column, least, greatest in self._warning_limits:
            if not least <= sample[column] <= greatest:
                # The text does not vary with the sample, so that Python shows it once.
                name = self.signals.names[column]
                low, high = self.ranges[name]
                warn(
                    f"{name} is outside the range that any like unit saw, {low:.4g} to {high:.4g}, so the predictor "
                    "extrapolates. Stay within that range, or fit again with a record from beyond it."
                )


def _columns(on: str | Sequence[str], signals: Signals) -> tuple[int, ...] | None:
    """The columns of the signals named in `on`; None for "auto"."""
    if isinstance(on, str) and on == "auto":
        return None
    names = list(on) if isinstance(on, Iterable) and not isinstance(on, str) else [on]
    for name in names:
        if not isinstance(name, str) or name not in signals.names:
            raise ArgumentError(f'There is no signal {name!r} to schedule on. Choose from {signals.names}, or "auto".')
    return tuple(dict.fromkeys(map(signals.names.index, names)))


def _require_movement(columns: tuple[int, ...], coverage: Array, signals: Signals) -> None:
    moves = moved(range_of(coverage.reshape(-1, signals.width)))
    for column in columns:
        if not moves[column]:
            raise DataError(
                f"{signals.names[column]} has one value in all the records, so they cannot show what changes with it. "
                "Schedule on another signal, or add a record at another value."
            )


def _document(predictor: ScheduledPredictor) -> Document:
    if not keeps_to_its_model(predictor):
        return behaviour_document(predictor)
    schedule = None if predictor._schedule is None else predictor._schedule.document()
    return {"linear": predictor.linear, "coverage": predictor._coverage, "schedule": schedule}


def _from_document(document: Document) -> ScheduledPredictor:
    linear, coverage, saved = document["linear"], document["coverage"], document["schedule"]
    if len(coverage) != len(linear.units):
        raise ValueError("its ranges do not fit its units")
    predictor = ScheduledPredictor.__new__(ScheduledPredictor)
    predictor._set(linear, None if saved is None else FittedSchedule.from_document(saved, linear), coverage)
    return predictor


register("ScheduledPredictor", ScheduledPredictor, _document, _from_document)


# --- Does the plant change with its operating point, by how much, and which units saw it?


def suggest_schedule(
    target: Dataset | Iterable[Dataset],
    peers: Peers = (),
    t_ini: int | Literal["auto"] = 6,
    horizon: int | Literal["auto"] = 12,
    *,
    held_out: Dataset | Iterable[Dataset] | None = None,
    gains: KnownGains | None = None,
) -> ScheduleReport:
    """Say whether a :class:`ScheduledPredictor` would do better than a linear one, and on which signals.

    The report's ``predictor`` is the one that was fitted to find out. `held_out` holds further samples of the target.
    """
    with collected_warnings():
        return ScheduledPredictor(target, peers, t_ini, horizon, gains=gains).explain(held_out)


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleReport(Result):
    """What scheduling does for a unit. Its plot shows gain, time constant and the units' ranges."""

    predictor: ScheduledPredictor
    """The one that it is about."""
    on: tuple[str, ...]
    """The scheduling signals; none if a linear predictor does as well."""
    operating_points: Array
    """points × signals: steady states that span the range."""
    gains: Array
    """points × outputs × inputs: the steady-state gain at each."""
    time_constants: Array
    """points × outputs: the time in which each output covers 63 % of its response to a step of the input that moves
    it most, dead time included. It is NaN where the local model does not settle."""
    units: tuple[str, ...]
    """The units' names, the target first."""
    weights: Array
    """Each unit's weight; 0 for a stranger."""
    coverage: Array
    """units × (least, greatest) × signals. For a plain summary, two standard deviations either side of its mean."""
    rmse: Array | None
    """Each output's error on the held-out record, as :func:`validate` gives it; None if there was no such record."""
    linear_rmse: Array | None
    """The same for the linear predictor."""

    @property
    def helps(self) -> bool:
        """Whether the records call for a schedule; and, given a held-out record, whether it cut that error by 5 %."""
        return bool(self.on) and (self.rmse is None or self._error_ratio < 1 - _SAME)

    @property
    def helped(self) -> bool:
        """:attr:`helps`, under the name that :class:`Explanation` has for it."""
        return self.helps

    def to_frame(self) -> Frame:
        """A row per unit: its weight, and its range in each scheduling signal, or else in each output."""
        columns = {"weight": self.weights}
        for name in self.on or self.predictor.outputs:
            least, greatest = self.coverage[..., self.predictor.signals.names.index(name)].T
            columns |= {f"from: {name}": least, f"to: {name}": greatest}
        return frame(columns, self.units, by="unit")

    def headline(self) -> str:
        if not self.on:
            return "Scheduling would not help: the records show no change of the dynamics with the operating point."
        sentences = [f"The dynamics change with {' and '.join(self.on)}.", *self._changes()]
        if len(self.units) > 1:
            like = np.count_nonzero(self.weights[1:])
            sentences.append(f"{like} of {len(self.units) - 1} peers are of the target's kind.")
        column = self.predictor.signals.names.index(self.on[0])
        own, seen = self.coverage[0, :, column], self.coverage[self.weights > 0, :, column]
        if seen.min() < own[0] or seen.max() > own[1]:
            sentences.append(
                f"They widen the range of {self.on[0]} from {own[0]:.3g} … {own[1]:.3g} "
                f"to {seen.min():.3g} … {seen.max():.3g}."
            )
        if self.rmse is not None:
            sentences.append(f"The held-out error is {self._error_ratio:.0%} of the linear predictor's.")
        return " ".join(sentences)

    def draw(self, figure: figures.Figure) -> None:
        name = (self.on or self.predictor.outputs)[0]
        column = self.predictor.signals.names.index(name)
        gain, time_constant, coverage = figures.panels(figure, 3, sharex=True, height_ratios=(1, 1, 1.4))
        self._draw_dynamics(gain, time_constant, self.operating_points[:, column])
        self._draw_coverage(coverage, column)
        coverage.set(xlabel=figures.literal(name))
        for panel in gain, time_constant:
            panel.axvspan(*self.coverage[0, :, column], color=figures.ALONE, alpha=0.1, lw=0)

    @property
    def _error_ratio(self) -> float:
        assert self.rmse is not None and self.linear_rmse is not None
        return float(np.sqrt(np.mean((self.rmse / np.maximum(self.linear_rmse, 1e-300)) ** 2)))

    def _changes(self) -> list[str]:
        """A sentence on the output whose main gain changes most."""
        settles = np.isfinite(self.time_constants).all(axis=1)
        if np.count_nonzero(settles) < 2:
            return []
        signals, gains = self.predictor.signals, self.gains[settles]
        input_spans = np.ptp(self.coverage[self.weights > 0, :, : signals.n_u], axis=(0, 1))
        main_inputs = np.argmax(np.abs(gains).mean(axis=0) * input_spans, axis=1)
        main_gains = gains[:, range(signals.n_y), main_inputs]
        output = int(np.argmax(np.ptp(main_gains, axis=0) / (np.abs(main_gains).max(axis=0) + 1e-300)))
        gain, time = main_gains[:, output], self.time_constants[settles, output]
        return [
            f"The gain of {signals.outputs[output]} on {signals.inputs[main_inputs[output]]} runs from "
            f"{gain.min():.3g} to {gain.max():.3g}, and the time constant from {time.min():.3g} to {time.max():.3g}."
        ]

    def _draw_dynamics(self, gain: Any, time_constant: Any, level: Array) -> None:
        signals = self.predictor.signals
        # With several drivers the points do not lie on one curve, so a line through them would mislead.
        style = "o-" if len(self.on) <= 1 or signals.n_drivers == 1 else "o"
        gains = np.where(np.isfinite(self.time_constants)[..., None], self.gains, np.nan)
        for i, output in enumerate(signals.outputs):
            time_constant.plot(level, self.time_constants[:, i], style, ms=3, label=figures.literal(output, 18))
            for j, name in enumerate(signals.inputs):
                label = f"{figures.literal(name, 18)} → {figures.literal(output, 18)}"
                gain.plot(level, gains[:, i, j], style, ms=3, label=label)
        for panel, label in ((gain, "steady-state gain"), (time_constant, "time constant (63 %)")):
            panel.axhline(0.0, color=figures.MEASURED, lw=0.5)
            panel.set(ylabel=label)
            if signals.n_y * signals.n_u <= 9:
                figures.legend(panel)

    def _draw_coverage(self, panel: Any, column: int) -> None:
        """A bar per unit: the target on top, and then the peers from low to high. Of many, an even choice is drawn."""
        ranges = self.coverage[..., column]
        peers = 1 + np.argsort(ranges[1:].mean(axis=1))
        picks = np.linspace(0, len(peers) - 1, min(len(peers), _UNITS_DRAWN - 1)).round().astype(int)
        shown = np.append(0, peers[picks])
        kinds = np.where(shown == 0, 0, np.where(self.weights[shown] > 0, 1, 2))
        styles = ("target", figures.ALONE), ("peer in use", figures.FEDERATED), ("left out", figures.BASELINE)
        for kind, (label, colour) in enumerate(styles):
            if len(rows := np.flatnonzero(kinds == kind)):
                least, greatest = ranges[shown[rows]].T
                panel.barh(rows, greatest - least, left=least, height=0.7, color=colour, label=label)
        names = [figures.literal(self.units[unit], 18) for unit in shown]
        panel.set_yticks(range(len(shown)), names, fontsize=min(9, 170 / len(shown)))
        panel.invert_yaxis()
        panel.use_sticky_edges = False
        figures.legend(panel)


def _time_constants(model: Model) -> Array:
    """For each output, when its step response first reaches 1 − 1/e of its final value."""
    n_y, n_u = model.signals.n_y, model.signals.n_u
    slowest = np.abs(model.poles()).max()
    if slowest > 1 - 1e-4:
        return np.full(n_y, np.nan)
    length = model.order + 1 + int(5 / (1 - slowest))
    responses = step_responses(model.coefficients, model.signals.width, model.order, length)

    gain, times = model.dcgain(), np.full(n_y, np.nan)
    main_inputs = np.argmax(np.abs(gain[:, :n_u]) * model.scale[:n_u], axis=1)
    for output, main in enumerate(main_inputs):
        if gain[output, main]:
            share = np.append(0.0, responses[main, :, output]) / gain[output, main]
            after = max(int(np.argmax(share >= _RISEN)), 1)
            steps = np.interp(_RISEN, share[after - 1 : after + 1], [after - 2, after - 1])
            times[output] = model.dt * max(steps, 0.0)
    return times
