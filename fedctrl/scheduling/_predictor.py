"""The predictor of a nonlinear unit, from its own record and its fleet's."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings, warn
from fedctrl.base.findings import Finding
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals, described
from fedctrl.data import Dataset, as_dataset, runs_as
from fedctrl.federation import FederatedPredictor, Overlaps, Peers, Unit, Weighting, assemble, resolve, units_of, weigh
from fedctrl.identification import KnownGains
from fedctrl.prediction import (
    Assumptions,
    Linearization,
    Model,
    Predictor,
    behaviour_document,
    by_predict,
    checked_window,
    extent_of,
    predicts_like,
    validate,
)
from fedctrl.saving import Document, register
from fedctrl.scheduling._report import ScheduleReport, time_constants_of
from fedctrl.scheduling._schedule import FittedSchedule
from fedctrl.scheduling._search import moved, search
from fedctrl.scheduling._units import UnitLog, range_of

_SOME_SAY = 0.1  # of all weight
_GRACE = 0.1  # of the range that was seen: this far beyond it, a prediction is not yet called an extrapolation


class ScheduledPredictor(Predictor):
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
        target = as_dataset(target)
        signals, columns = target.signals, _columns(on, target.signals)
        others = list(units_of(peers))
        with one_blas_thread():
            with collected_warnings() as linear_warnings:
                linear = FederatedPredictor(
                    target, others, t_ini, horizon, weighting, feedthrough=feedthrough, gains=gains
                )
                weights = _weights_by(weighting, linear, others)
            with collected_warnings() as own_warnings:
                logs = [UnitLog(n, unit, weights[n], linear) for n, unit in enumerate([target, *others])]
            coverage = np.array([log.extent for log in logs])
            _require_movement(columns or (), coverage, signals)
            schedule = search(logs, linear, columns)
        self._set(linear, schedule, coverage)
        if schedule is not None:
            own_warnings += [doubt.message for doubt in self.doubts]
        for message in linear_warnings if schedule is None else own_warnings:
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
        columns = () if self._schedule is None else self._schedule.basis.on
        return tuple(self.signals.names[column] for column in columns)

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
        dynamics = self.operating_points, gains, np.array([time_constants_of(model) for model in models])
        record = None if held_out is None else as_dataset(held_out)
        errors = (None if record is None else validate(predictor, record).rmse for predictor in (self, self._linear))
        return ScheduleReport(self, self.on, *dynamics, self.units, self.weights, self._coverage, *errors)

    def __repr__(self) -> str:
        kind = f"scheduled on {', '.join(self.on)}" if self.on else "linear"
        peers = f"{np.count_nonzero(self.weights[1:])} of {len(self.weights) - 1} peers"
        return described(self, f"t_ini={self.t_ini}, horizon={self.horizon}, {kind}, {peers}")

    # --- The contract of a predictor

    def predict(
        self,
        u_ini: ArrayLike,
        y_ini: ArrayLike,
        u_future: ArrayLike,
        *,
        d_ini: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Array:
        window = checked_window(self.signals, self.t_ini, self.horizon, u_ini, y_ini, u_future, d_ini, d_future)
        window[self.t_ini :, self.signals.n_drivers :] = outputs = self._rolled_out(window[None])[0]
        self._warn_outside(window.min(axis=0))
        self._warn_outside(window.max(axis=0))
        return outputs

    def predict_windows(self, windows: Array) -> Array:
        return self._rolled_out(windows) if self._predicts_by_fit() else by_predict(self, windows)

    @property
    def is_linear(self) -> bool:
        return self._schedule is None if self._predicts_by_fit() else super().is_linear

    def linearize(self, window: Array, load: Array | None = None) -> Linearization:
        return ((self._predicts_by_fit() and self._schedule) or super()).linearize(window, load)

    @property
    def step_function(self) -> Callable[[Array], Linearization] | None:
        return self._step if self._schedule is not None and self._predicts_by_fit() else None

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        if not self._predicts_by_fit():
            return super().model_at(sample)
        if self._schedule is None:
            return self._linear.model_at(sample)
        point = self._schedule.centre if sample is None else check.per_signal(sample, "sample", self.signals.width)
        self._warn_outside(check.finite(point, "sample"))
        return self._schedule.model_at(point, self.signals, self.name)

    @property
    def operating_points(self) -> Array:
        return self._linear.operating_points if self._schedule is None else self._schedule.operating_points.copy()

    @property
    def affine(self) -> bool:
        return self._schedule is not None or self._linear.affine

    @property
    def feedthrough(self) -> bool:
        return self._linear.feedthrough if self._predicts_by_fit() else super().feedthrough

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
        own = [doubt for doubt in self._schedule.doubts(self.signals) if doubt not in of_linear]
        own = [doubt for doubt in own if not (is_flat and doubt.topic == "peers on trust")]
        return (*of_linear, *own)

    @one_blas_thread()
    def update(
        self, data: Dataset | Iterable[Dataset], *, forgetting: float = 1.0, continues: bool = False
    ) -> ScheduledPredictor:
        """A new predictor that has also learnt from `data`, as :meth:`Predictor.update` describes.

        The scheduling signals stay as they are, and the range can grow by a fifth at either end. What is forgotten
        falls back to the first fit, so a long stay at one operating point does not erase the others.
        """
        if not self._predicts_by_fit():
            raise ArgumentError(
                f"{type(self).__name__}.predict changes what was fitted. New samples already hold that change, so "
                "learning from them would apply it twice. Fit a new ScheduledPredictor to them instead."
            )
        data, new = as_dataset(data), copy.copy(self)
        # This checks the arguments, and warns of the samples that neither fit may learn from.
        linear = self._linear.update(data, forgetting=forgetting, continues=continues)
        if self._schedule is None:
            new._set(linear, None, self._coverage)
            return new

        runs = runs_as(data, self.signals, "The new record")
        schedule = self._schedule.with_runs(runs, self.signals, forgetting, continues)
        new._set(linear, schedule, np.concatenate([schedule.own_reach[None], self._coverage[1:]]))
        for column in schedule.basis.on:
            least, greatest = schedule.own_reach[:, column]
            if least < schedule.seen[0, column] or greatest > schedule.seen[1, column]:
                warn(
                    f"The new samples take {self.signals.names[column]} further from the first fit's range than an "
                    "update can follow. Fit a new ScheduledPredictor to all the records."
                )
        return new

    # --- Behind it

    def _rolled_out(self, windows: Array) -> Array:
        return (self._schedule or self._linear).predict_windows(windows)

    def _step(self, histories: Array) -> Linearization:
        """A controller's first history is what was measured, so this warns when its plant stays outside the range."""
        assert self._schedule is not None
        self._warn_outside(self._mean_of_past.dot(histories[0, : self._mean_of_past.shape[1]]))
        return self._schedule.step(histories)

    def _predicts_by_fit(self) -> bool:
        """A subclass is tried each time, since it may have a `predict` of its own."""
        return type(self) is ScheduledPredictor or predicts_like(self, self._rolled_out)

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


def _weights_by(weighting: str | Weighting, linear: FederatedPredictor, peers: list[Unit]) -> Array:
    """The power of each unit's likelihood: its weight by the rule, over the greatest. The target's is always 1.

    Samples that several records have in common count only once.
    """
    fleet = assemble(
        linear.record, peers, linear.t_ini, linear.horizon, "pool", Assumptions(feedthrough=linear.feedthrough)
    )
    fleet.scheduled = True
    weights = weigh(*resolve(weighting), fleet)[0]
    overlaps = Overlaps()
    for unit in linear.record, *peers:
        overlaps.note(unit)
    return np.append(1.0, weights[1:] / weights.max() * overlaps.unseen(0))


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
    moves = moved(range_of(np.vstack(coverage)))
    for column in columns:
        if not moves[column]:
            raise DataError(
                f"{signals.names[column]} has one value in all the records, so they cannot show what changes with it. "
                "Schedule on another signal, or add a record at another value."
            )


def _document(predictor: ScheduledPredictor) -> Document:
    if not predictor._predicts_by_fit():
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
