"""The gain matrix in numbers, to hold against what one knows of the plant."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.results import Frame, Result, frame, html_card
from fedctrl.prediction import Predictor, checked_predictor

_DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class SteadyGains(Result):
    """What :func:`steady_gains` found. Arrays are outputs × (inputs, disturbances), in the signals' own units."""

    gain: Array
    """That of the fitted model."""
    low: Array
    high: Array
    """Nine in ten of the plants that the data cannot rule out have a gain between `low` and this."""
    outputs: tuple[str, ...]
    drivers: tuple[str, ...]
    """The inputs and the disturbances."""
    units: dict[str, str]
    """Of the signals for which the log states one."""

    def headline(self) -> str:
        return "The steady change of each output for a step of 1, with its 90 % band."

    def matrix(self) -> Frame:
        """The gains as text, with a row for each output and a column for each input and disturbance."""

        def label(name: str) -> str:
            return f"{name} ({self.units[name]})" if name in self.units else name

        cells = np.vectorize("{:.3g} ({:.3g} to {:.3g})".format)(self.gain, self.low, self.high)
        return frame(cells, list(map(label, self.outputs)), [f"per {label(name)}" for name in self.drivers])

    def table(self) -> str:
        return str(self.matrix().to_string())

    def _repr_html_(self) -> str:
        return html_card(type(self).__name__, self.headline(), table=self.matrix())

    def to_frame(self) -> Frame:
        """A row per path, with its gain, its band and its unit."""
        paths = list(product(self.outputs, self.drivers))
        units = ["/".join(self.units.get(name, name) for name in path) for path in paths]
        table = frame(paths, columns=["output", "input"]).set_index(["output", "input"])
        return table.assign(gain=self.gain.ravel(), low=self.low.ravel(), high=self.high.ravel(), unit=units)

    def draw(self, figure: figures.Figure) -> None:
        drivers = list(map(figures.literal, self.drivers))
        for row, panel in enumerate(figures.panels(figure, len(self.outputs), height=1.6)):
            panel.axvline(0, color=figures.BASELINE)
            panel.hlines(drivers, self.low[row], self.high[row], color=figures.FEDERATED)
            panel.plot(self.gain[row], drivers, "o", color=figures.FEDERATED)
            panel.set(ylabel=figures.literal(self.outputs[row]))


def steady_gains(predictor: Predictor) -> SteadyGains:
    """The predictor's gain matrix, with a band for each gain. A band that holds 0 leaves the path's sign open.

    A scheduled predictor's gains are those at its own operating point. An integrator has none: its band is huge.
    """
    model = checked_predictor(predictor, "steady_gains").model_at()
    drawn = [plant.dcgain() for plant in model.draw(_DRAWS, rng=0)]
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0, method="nearest")
    units = dict(predictor.record.units) if predictor.record is not None else {}
    return SteadyGains(model.dcgain(), low, high, model.outputs, model.inputs + model.disturbances, units)
