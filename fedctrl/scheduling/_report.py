"""Does the plant change with its operating point, by how much, and which units saw it?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.results import Frame, Result, frame
from fedctrl.identification import step_responses
from fedctrl.prediction import Model, Predictor

_SAME = 0.05  # a relative change in the error below which it counts as none
_UNITS_DRAWN = 40
_RISEN = 1 - np.exp(-1)  # the share of a step response that marks the time constant


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleReport(Result):
    """What scheduling does for a unit. Its plot shows gain, time constant and the units' ranges."""

    predictor: Predictor
    """The :class:`ScheduledPredictor` that it is about."""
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
    """Each output's error over the horizon on the held-out record, if there was one."""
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


def time_constants_of(model: Model) -> Array:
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
