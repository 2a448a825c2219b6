"""Which units of a fleet are alike, which are the odd ones out, and what is odd about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.signals import Signals
from fedctrl.fleets._comparison import Responses
from fedctrl.health import sticking_valves
from fedctrl.prediction import Model, Predictor, checked_predictor

_FEWEST_UNITS = 3
_NOISY = 3.0  # times the typical noise
_SILENT = 1e-4  # of an output's typical size: less noise than this is none

_ODD_COLOURS = figures.ALONE, "#7b3294", "#1a7f37", "#c1121f", "#8c6d31", "#e7298a"
_MOST_NAMED = 20
_MOST_CURVES = 100  # of the like units, and again of the odd ones
_MOST_SIGNALS = 4  # of the outputs, and of the drivers
_RINGS = 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0  # distances. A unit that lies further out is drawn on the last.


@dataclass(frozen=True, eq=False, repr=False)
class FleetMap(Result):
    """What :func:`map_fleet` found. Arrays have a row per unit, in the order of :attr:`names`."""

    names: tuple[str, ...]
    distances: Array
    """How far each unit's step responses lie from the typical ones, as a share of their size."""
    radius: float
    """The distance within which units count as alike."""
    groups: Array
    """0 for the main group. Other units that are like each other share a number."""
    odd: dict[str, tuple[str, ...]]
    """The odd ones out, the oddest first, and what is odd about each. One whose log shows no plant is here alone."""
    positions: Array
    """units × 2: the places on the map."""
    _signals: Signals
    _responses: Array
    """units × time × outputs × drivers, to steps of 1 in the user's units."""

    @property
    def typical(self) -> str:
        """The name of the unit that lies nearest to the centre."""
        return self.names[self.distances.argmin()]

    def headline(self) -> str:
        alike = len(set(self.names) - self.odd.keys())
        if not self.odd:
            return f"All {alike} units are alike."
        odd = "One is" if len(self.odd) == 1 else f"{len(self.odd)} are"
        return f"{alike} of {alike + len(self.odd)} units are alike. {odd} odd."

    def __str__(self) -> str:
        return "\n".join([self.headline(), *(f"- {name}: {' '.join(traits)}" for name, traits in self.odd.items())])

    def to_frame(self) -> Frame:
        """A row per unit: its distance from the typical unit, its group, and what is odd about it."""
        table = frame({"distance": self.distances, "group": self.groups}, self.names, by="unit")
        table = table.reindex(list(dict.fromkeys([*self.names, *self.odd])))
        return table.assign(odd=[" ".join(self.odd.get(name, ())) for name in table.index])

    def draw(self, figure: figures.Figure) -> None:
        n_y = self._signals.n_y
        top, bottom = figure.subfigures(2, height_ratios=(2.4, n_y))
        self.draw_map(top)
        self.draw_responses(bottom)
        figure.set_size_inches(8.5, 5.4 + 2 * n_y)

    def draw_map(self, figure: figures.Figure) -> None:
        """Draw the units around the typical one. The distance is on a scale that is linear at first, and then a log."""
        from matplotlib.patches import Circle

        def compressed(distance: Any) -> Any:
            return np.arcsinh(3 * np.minimum(distance, _RINGS[-1]) / self.radius)

        [panel] = figures.panels(figure, 1, height=4.4)
        places = self.positions * (compressed(self.distances) / np.maximum(self.distances, 1e-300))[:, None]
        reach = 1.1 * compressed(max(self.distances.max(), self.radius))

        panel.add_patch(Circle((0, 0), compressed(self.radius), color=figures.FEDERATED, alpha=0.1, linewidth=0))
        for ring in _RINGS:
            if 0.12 * reach < (size := compressed(ring)) < reach:
                panel.add_patch(Circle((0, 0), size, fill=False, color=figures.BASELINE, linewidth=0.6, linestyle=":"))
                panel.text(0, -size, f"{100 * ring:g} %", color="#666666", fontsize="x-small", ha="center", va="top")
        colours = [self._colour(unit) for unit in range(len(places))]
        panel.scatter(*places.T, 36 if len(places) < 100 else 12, colours, alpha=0.85, linewidths=0, zorder=3)
        self._draw_names(panel, places, reach)
        panel.set(xlim=(-1.9 * reach, 1.9 * reach), ylim=(-reach, reach), aspect="equal")
        panel.set_axis_off()

    def _draw_names(self, panel: Any, places: Array, reach: float) -> None:
        """The names stand in a column on each side, in the order of their units' heights, with a line to each."""
        named = range(len(places)) if len(places) <= _MOST_NAMED else self._oddest(_MOST_NAMED)
        for side in (-1, 1):
            here = [unit for unit in named if (places[unit, 0] < 0) == (side < 0)]
            heights = np.linspace(-reach, reach, len(here) + 2)[1:-1]
            for unit, height in zip(sorted(here, key=lambda unit: places[unit, 1]), heights, strict=True):
                panel.annotate(
                    figures.literal(self.names[unit], 20),
                    places[unit],
                    (side * 1.08 * reach, height),
                    color=self._colour(unit),
                    fontsize="small",
                    fontweight="bold" if self.names[unit] in self.odd else "normal",
                    ha="left" if side > 0 else "right",
                    va="center",
                    arrowprops={"arrowstyle": "-", "color": "#cccccc", "linewidth": 0.6, "relpos": (side < 0, 0.5)},
                )

    def draw_responses(self, figure: figures.Figure) -> None:
        """Draw the units' step responses, with a panel for each output and each input or disturbance."""
        signals = self._signals
        rows, columns = min(signals.n_y, _MOST_SIGNALS), min(signals.n_drivers, _MOST_SIGNALS)
        panels = figures.panels(figure, rows, columns, height=2.8 if rows == 1 else 2.0, sharex=True)
        time = signals.dt * np.arange(self._responses.shape[1])
        alike = np.flatnonzero(self.groups == 0)
        alike = alike[:: 1 + len(alike) // _MOST_CURVES]
        odd = [unit for unit in self._oddest(_MOST_CURVES) if self.groups[unit]]

        for panel, (output, driver) in zip(panels, np.ndindex(rows, columns), strict=True):
            path = self._responses[:, :, output, driver]
            opacity = 0.5 if len(alike) < 30 else 0.15
            panel.plot(time, path[alike].T, color=figures.FEDERATED, linewidth=0.9, alpha=opacity)
            for unit in odd:
                panel.plot(time, path[unit], color=self._colour(unit), linewidth=1.4 if len(odd) < 10 else 0.7)
            title = f"{figures.literal(signals.names[driver], 16)} → {figures.literal(signals.outputs[output], 16)}"
            panel.set_title(title, fontsize="medium")
            if farthest := 10 * np.abs(path[alike]).max():  # one wild unit must not flatten all the others
                panel.set_ylim(np.clip(panel.get_ylim(), -farthest, farthest))
        for panel in panels[-columns:]:
            panel.set_xlabel("time")

    def _oddest(self, count: int) -> list[int]:
        return [self.names.index(name) for name in self.odd if name in self.names][:count]

    def _colour(self, unit: int) -> str:
        group = self.groups[unit]
        return _ODD_COLOURS[(group - 1) % len(_ODD_COLOURS)] if group else figures.FEDERATED


@one_blas_thread()
def map_fleet(predictors: Mapping[str, Predictor]) -> FleetMap:
    """Compare the units of a fleet by their step responses. `predictors` is what :func:`fit_fleet` returns.

    A unit is odd if its responses, all together or on one path, lie outside the fleet's scatter by more than its own
    uncertainty explains; if it is three times as noisy as the rest; or if its log shows a sticking valve, or no
    plant. See :doc:`/how-to/fleets`.
    """
    named = named_predictors(predictors, "map_fleet")
    known = _with_a_known_plant(named)
    names, models = tuple(known), _models_at_one_point(list(known.values()))
    fleet = Responses(models, max(predictor.horizon for predictor in known.values()))
    differences = {unit: found for unit in fleet.suspects() if (found := fleet.differences(models[unit]))}
    noisy = _noisy_outputs(models, fleet.scale)

    odd = {
        name: (*fleet.differences(predictor.model_at()), *_grave_doubts(predictor))
        for name, predictor in named.items()
        if name not in known
    }
    for unit in np.argsort(-fleet.distances):
        # A sticking valve distorts the whole linear model, so it stands in for the differences.
        if traits := (*(_sticking(known[names[unit]]) or differences.get(unit, [])), *noisy[unit]):
            odd[names[unit]] = traits
    groups = fleet.groups(np.array(list(differences), int))
    return FleetMap(names, fleet.distances, fleet.radius, groups, odd, fleet.positions(), fleet.signals, fleet.shown())


def named_predictors(predictors: Mapping[str, Predictor], function: str) -> dict[str, Predictor]:
    """The argument of that `function`, checked."""
    if not isinstance(predictors, Mapping) or not predictors:
        given = "an empty dict" if isinstance(predictors, Mapping) else f"a {type(predictors).__name__}"
        raise ArgumentError(f"{function} needs {{name: predictor}}, as from fit_fleet, not {given}.")
    return {str(name): checked_predictor(predictor, function) for name, predictor in predictors.items()}


def shows_nothing(predictor: Predictor) -> bool:
    """Whether the data do not show the plant. Margins and simulations of such a model would only mislead."""
    return bool(_grave_doubts(predictor))


def _grave_doubts(predictor: Predictor) -> tuple[str, ...]:
    return tuple(doubt.message for doubt in predictor.doubts if doubt.grave)


def _with_a_known_plant(named: dict[str, Predictor]) -> dict[str, Predictor]:
    known = {name: predictor for name, predictor in named.items() if not shows_nothing(predictor)}
    if len(known) < _FEWEST_UNITS:
        raise DataError(f"A map needs {_FEWEST_UNITS} units whose logs show their plants, and there are {len(known)}.")

    signals = next(iter(known.values())).signals
    for name, predictor in named.items():
        if signals.order_in(predictor.signals, name) is not None:
            raise DataError(f"{name} has its signals in another order than the rest. Fit the units with fit_fleet.")
    return known


def _models_at_one_point(predictors: Sequence[Predictor]) -> list[Model]:
    """Nonlinear units must not seem to differ merely because they ran at different operating points."""
    models = [predictor.model_at() for predictor in predictors]
    middle = np.median([model.operating_point for model in models], axis=0)
    return [
        model if predictor.is_linear else predictor.model_at(middle)
        for predictor, model in zip(predictors, models, strict=True)
    ]


def _sticking(predictor: Predictor) -> list[str]:
    """No linear model shows that, so it is looked for in the log."""
    return [] if predictor.record is None else [finding.message for finding in sticking_valves(predictor.record)]


def _noisy_outputs(models: Sequence[Model], scale: Array) -> list[list[str]]:
    """For each unit, the outputs whose error one step ahead is far above that of the typical unit."""
    outputs = models[0].outputs
    noise = np.sqrt([model.noise.diagonal() for model in models]) / scale[-len(outputs) :]
    ratios = noise / np.maximum(np.median(noise, axis=0), _SILENT)
    sentences: list[list[str]] = [[] for _ in models]
    for unit, output in np.argwhere(ratios > _NOISY):
        times = f"{ratios[unit, output]:.0f}" if ratios[unit, output] < 1000 else "over 1000"
        sentences[unit].append(f"{outputs[output]} has {times} times the usual noise.")
    return sentences
