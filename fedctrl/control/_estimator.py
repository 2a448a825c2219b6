"""How a measurement corrects the loop's state, x = [t_ini past samples, this sample, load]."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.signals import Signals
from fedctrl.control._dynamics import riccati, scaled_noise, state_scale, state_space
from fedctrl.prediction import Model, scaled_coefficients

_OUTPUT_LOAD = 0.1  # a load on the outputs, beside one on the inputs: it covers what no input reaches
_LEAST_NOISE = 1e-14  # on every equation, so that the filter corrects every mode
_QUIETEST = 0.003  # of an output's typical size: no sensor is taken to be better


class Estimator(ABC):
    """Chooses the gain K of the correction x += K (y − predicted)."""

    @abstractmethod
    def gain(self, model: Model, offset_free: bool) -> Array:
        """K, in the user's units. Without `offset_free`, its rows for the load are zero."""


@dataclass(frozen=True)
class Kalman(Estimator):
    """The steady-state Kalman filter for a plant with a noisy sensor and a load that wanders.

    The controller then plans from filtered outputs, and not from the raw ones. The response to a set point does not
    depend on the filter, so this is the place to trade the rejection of loads for margins and a quiet input.

    Parameters
    ----------
    load : float
        How far the load on the inputs wanders in one sample, over the sensor's noise, with each signal taken in its
        typical size. Near 1 the filter follows the measurements closely; near 0.001 it trusts the model.
    """

    load: float = 0.1

    def __post_init__(self) -> None:
        object.__setattr__(self, "load", check.positive(self.load, "Kalman's load"))

    def gain(self, model: Model, offset_free: bool) -> Array:
        signals = model.signals
        A, _, C = state_space(model, offset_free)

        # In a steady state, a load on the inputs or the outputs adds this much to each one-step prediction.
        slopes = np.hstack([scaled_coefficients(model)[:, 1:], -np.eye(signals.n_y)])
        balance = slopes.reshape(signals.n_y, -1, signals.width).sum(axis=1)
        loads = np.hstack([balance[:, : signals.n_u], _OUTPUT_LOAD * balance[:, signals.n_drivers :]])

        # A change of the load shows in this sample's outputs, and it stays.
        entry = C.T.copy()
        entry[-signals.n_y :] = offset_free * np.eye(signals.n_y)
        process = entry @ (self.load**2 * loads @ loads.T + _LEAST_NOISE * np.eye(signals.n_y)) @ entry.T
        sensor = np.diag(_relative_noise(model))
        try:
            covariance = riccati(A.T, C.T @ np.linalg.solve(sensor, C), process)
        except np.linalg.LinAlgError as error:
            raise DataError("This model has no Kalman filter. Log more, or leave the estimator out.") from error

        scaled_gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + sensor)
        return state_scale(model)[:, None] * scaled_gain / model.scale[-signals.n_y :]


def _relative_noise(model: Model) -> Array:
    """Each scaled output's variance of noise, over their geometric mean."""
    variance = scaled_noise(model).diagonal() + _QUIETEST**2
    return variance / np.exp(np.log(variance).mean())


def default_gain(signals: Signals, t_ini: int, load_gain: float) -> Array:
    """The K that puts the measurement into the window as it is, and a share of the error into the load."""
    window = (t_ini + 1) * signals.width
    gain = np.zeros((window + signals.n_y, signals.n_y))
    gain[window - signals.n_y : window] = np.eye(signals.n_y)
    gain[window:] = load_gain * np.eye(signals.n_y)
    return gain
