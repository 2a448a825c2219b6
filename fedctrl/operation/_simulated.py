"""A simulated plant that needs no set-up: it behaves as the controller's own predictor says."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.operation._connection import Connection, Site
from fedctrl.prediction import Model, polynomials


class Simulated(Connection):
    """Starts at rest near the predictor's operating point. A tag's address is its signal's name.

    `gain` multiplies the inputs' effect, `delay` adds samples of dead time, and `noise` multiplies the model's own.
    """

    def __init__(
        self, site: Site, speed: float = 1.0, gain: float = 1.0, delay: int = 0, noise: float = 1.0, seed: int = 0
    ) -> None:
        super().__init__(site)
        self.speed = check.positive(speed, "speed", infinite=True)
        self._gain = check.positive(gain, "gain", zero=True)
        self._random = check.generator(check.count(seed, "seed", 0))

        predictor = site.predictor
        model = predictor.model_at()
        self._signals = predictor.signals
        self._noise = check.positive(noise, "noise", zero=True) ** 2 * model.noise
        self._rest = _rest_near_operating_point(model)
        self._window = np.tile(self._rest, (predictor.t_ini + predictor.horizon, 1))
        self._samples_taken = 0
        self._inputs_in_transit = deque([self._rest[: self._signals.n_u]] * check.count(delay, "delay", 0, 10_000))

        self._values: dict[str, float] = dict(zip(self._signals.names, self._rest.tolist(), strict=True))
        self._addresses = {tag.key: tag.address for tag in site.tags}
        for tag in site.tags:
            if tag.is_flag and isinstance(tag.address, str):
                self._values.setdefault(tag.address, 1.0)
            elif tag.address not in self._signals.names:
                raise ArgumentError(
                    f"The simulated plant has no tag {tag.address!r}, for {tag.key}. "
                    f"Its tags are {list(self._signals.names)}; give set points as numbers."
                )

    @property
    def is_simulation(self) -> bool:
        return True

    def open(self) -> None:
        """There is nothing to connect to."""

    def close(self) -> None:
        """There is nothing to disconnect from."""

    def read(self, time: float) -> dict[str, float]:
        while self._samples_taken < round(time / self._signals.dt):
            self._advance()
        readings = {key: self._values[address] for key, address in self._addresses.items()}
        if "handshake.alive" in readings:
            readings["handshake.alive"] = float(self._samples_taken)
        return readings

    def write(self, values: Mapping[str, float]) -> None:
        for key, value in values.items():
            self._values[self._addresses[key]] = value

    def _advance(self) -> None:
        """Let the present inputs act for one sample time."""
        signals, predictor = self._signals, self.site.predictor
        inputs, outputs = slice(signals.n_u), slice(signals.n_drivers, None)
        now = predictor.t_ini  # the row of the window that holds the present sample

        self._inputs_in_transit.append(np.array([self._values[name] for name in signals.inputs]))
        deviation = self._inputs_in_transit.popleft() - self._rest[inputs]
        self._window[now:, inputs] = self._rest[inputs] + self._gain * deviation
        self._window[:-1] = self._window[1:]

        predicted = predictor.predict_windows(self._window[None])[0, 0]
        measured = predicted + self._random.multivariate_normal(np.zeros(signals.n_y), self._noise)
        self._window[now, outputs] = measured
        self._values.update(zip(signals.outputs, measured.tolist(), strict=True))
        self._samples_taken += 1


def _rest_near_operating_point(model: Model) -> Array:
    """The steady state (inputs, disturbances, outputs) that lies nearest to the model's operating point."""
    a, b = polynomials(model)
    drift_per_signal = np.hstack([b.sum(axis=0), a.sum(axis=0) - np.eye(model.signals.n_y)])
    drift_at_operating_point = model.coefficients[:, 0]
    scaled_shift = np.linalg.lstsq(drift_per_signal * model.scale, -drift_at_operating_point, rcond=None)[0]
    return model.operating_point + model.scale * scaled_shift
