"""Which units of a fleet are alike, which are the odd ones out, and what is odd about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Result
from fedctrl.base.signals import Signals
from fedctrl.fleets import _drawings
from fedctrl.fleets._comparison import (
    distances,
    group_numbers,
    main_group,
    oddities,
    path_distances,
    path_radius,
    positions,
    settling_steps,
    step_responses,
)
from fedctrl.health import sticking_valves
from fedctrl.prediction import Model, Predictor, checked_predictor

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_UNITS = 3
_LONGEST_LOOK = 12  # horizons, within which the responses may settle
_LOOK_AT_A_RAMP = 2  # horizons, if they do not
_DRAWS = 20
_SURE = 2.0  # times the uncertainty of a unit's responses: how far it must lie from the typical unit to count as odd
_NOISY = 3.0  # times the typical noise
_SILENT = 1e-4  # of an output's typical size: less noise than this is none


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

    def to_frame(self) -> pd.DataFrame:
        """A row per unit: its distance from the typical unit, its group, and what is odd about it."""
        import pandas as pd

        frame = pd.DataFrame({"distance": self.distances, "group": self.groups}, pd.Index(self.names, name="unit"))
        frame = frame.reindex(list(dict.fromkeys([*self.names, *self.odd])))
        return frame.assign(odd=[" ".join(self.odd.get(name, ())) for name in frame.index])

    def draw(self, figure: Any) -> None:
        n_y = self._signals.n_y
        top, bottom = figure.subfigures(2, height_ratios=(2.4, n_y))
        self.draw_map(top)
        self.draw_responses(bottom)
        figure.set_size_inches(8.5, 5.4 + 2 * n_y)

    def draw_map(self, figure: Any) -> None:
        """Draw the units around the typical one, on a Matplotlib figure."""
        _drawings.plane(figure, self.positions, self.radius, self._marks())

    def draw_responses(self, figure: Any) -> None:
        """Draw the units' step responses."""
        _drawings.responses(figure, self._responses, self._signals, self._marks())

    def _marks(self) -> _drawings.Marks:
        place = {name: unit for unit, name in enumerate(self.names)}
        return _drawings.Marks(self.names, self.groups, [place[name] for name in self.odd if name in place])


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
    signals, horizon = models[0].signals, max(10, *(predictor.horizon for predictor in known.values()))
    scale = np.median([model.scale for model in models], axis=0)

    whole = step_responses(models, scale, _LONGEST_LOOK * horizon)
    settling = settling_steps(main_group(whole).typical)
    if settling is None:
        whole = whole[:, : _LOOK_AT_A_RAMP * horizon]
    responses = whole[:, : max(settling, 5)] if settling else whole  # a long steady state would hide the transient

    main = main_group(responses)
    distance = distances(responses, main.typical, main.typical)
    typical = np.median(whole[distance <= main.radius], axis=0)
    on_paths = path_distances(responses, main.typical, main.typical)
    alike_on_paths = path_radius(on_paths)

    def differences(model: Model) -> list[str]:
        """From the typical unit, if they are more than the fleet's scatter and the model's uncertainty explain."""
        [own], steps = step_responses([model], scale, whole.shape[1]), responses.shape[1]
        drawn = step_responses(model.draw(_DRAWS, rng=0), scale, steps)
        doubt = np.median(distances(drawn, own[:steps], main.typical))
        doubt_on_paths = np.median(path_distances(drawn, own[:steps], main.typical), axis=0)
        is_far = distances(own[:steps], main.typical, main.typical) > max(main.radius, _SURE * doubt)
        limits = np.maximum(alike_on_paths, _SURE * doubt_on_paths)
        odd_paths = path_distances(own[:steps], main.typical, main.typical) > limits
        return oddities(own, typical, odd_paths, main.radius, signals) if is_far or odd_paths.any() else []

    traits = {name: _sticking(predictor) for name, predictor in known.items()}
    is_outside = np.zeros(len(names), bool)
    for unit in np.flatnonzero((distance > main.radius) | (on_paths > alike_on_paths).any(axis=(1, 2))):
        found = differences(models[unit])
        is_outside[unit] = bool(found)
        traits[names[unit]] = traits[names[unit]] or found  # a sticking valve distorts the whole linear model
    for name, noisiness in zip(names, _noisiness(models, scale), strict=True):
        traits[name] += _noisy_outputs(noisiness, signals)

    odd = {
        name: (*differences(predictor.model_at()), *_grave_doubts(predictor))
        for name, predictor in named.items()
        if name not in known
    }
    odd |= {names[unit]: tuple(traits[names[unit]]) for unit in np.argsort(-distance) if traits[names[unit]]}
    shown = whole[:, : 2 * responses.shape[1]] * scale[signals.n_drivers :, None] / scale[: signals.n_drivers]
    groups = group_numbers(responses, is_outside, main)
    return FleetMap(names, distance, main.radius, groups, odd, positions(responses, main.typical), signals, shown)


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


def _noisiness(models: Sequence[Model], scale: Array) -> Array:
    """units × outputs: the error of a prediction one step ahead, over that of the typical unit."""
    noise = np.sqrt([model.noise.diagonal() for model in models]) / scale[models[0].signals.n_drivers :]
    return noise / np.maximum(np.median(noise, axis=0), _SILENT)


def _noisy_outputs(noisiness: Array, signals: Signals) -> list[str]:
    return [
        f"{output} has {f'{times:.0f}' if times < 1000 else 'over 1000'} times the usual noise."
        for output, times in zip(signals.outputs, noisiness, strict=True)
        if times > _NOISY
    ]
