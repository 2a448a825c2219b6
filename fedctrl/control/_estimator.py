"""How a measurement corrects the loop's state, x = [t_ini past samples, this sample, load]."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.signals import Signals
from fedctrl.control._dynamics import output_shifts, riccati, scaled_noise, state_scale, state_space, steady_balance
from fedctrl.prediction import Model

_OUTPUT_LOAD = 0.1  # a load on the outputs, beside one on the inputs: it covers what no input reaches
_LEAST_NOISE = 1e-14  # on every equation, so that the filter corrects every mode
_PULSES = 1, 2, 4, 8, 16, 32, 64  # lengths in samples: what the inputs may have done before a window
_PULSE_SIZES = np.array([0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0])  # in typical sizes
_ODDS_OF_REST = 50.0
_UPSET = 8.0  # standard deviations of the one-step error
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
    load : float, or one per input
        How far the load on the inputs wanders in one sample, over the sensor's noise, with each signal taken in its
        typical size. Near 1 the filter follows the measurements closely; near 0.001 it trusts the model.
    """

    load: float | tuple[float, ...] = 0.1

    def __post_init__(self) -> None:
        loads = tuple(check.positive(load, "Kalman's load") for load in np.ravel(np.array(self.load, object)))
        object.__setattr__(self, "load", loads if np.ndim(self.load) else loads[0])

    def gain(self, model: Model, offset_free: bool) -> Array:
        signals = model.signals
        A, _, C = state_space(model, offset_free)

        # In a steady state, a load on the inputs or the outputs adds this much to each one-step prediction.
        balance, wander = steady_balance(model), check.per_signal(self.load, "Kalman's load", signals.n_u)
        on_inputs, on_outputs = balance[:, : signals.n_u], balance[:, signals.n_drivers :]
        loads = np.hstack([wander * on_inputs, _OUTPUT_LOAD * wander.min() * on_outputs])

        # A change of the load shows in this sample's outputs, and it stays.
        entry = C.T.copy()
        entry[-signals.n_y :] = offset_free * np.eye(signals.n_y)
        process = entry @ (loads @ loads.T + _LEAST_NOISE * np.eye(signals.n_y)) @ entry.T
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


def upset_size(model: Model) -> Array:
    """For each output, an error of the prediction that noise cannot explain, in the user's units."""
    return _UPSET * np.sqrt(model.noise.diagonal() + (_QUIETEST * model.scale[-model.signals.n_y :]) ** 2)


def default_gain(signals: Signals, t_ini: int, load_gain: float) -> Array:
    """The K that puts the measurement into the window as it is, and a share of the error into the load."""
    window = (t_ini + 1) * signals.width
    gain = np.zeros((window + signals.n_y, signals.n_y))
    gain[window - signals.n_y : window] = np.eye(signals.n_y)
    gain[window:] = load_gain * np.eye(signals.n_y)
    return gain


def unexplained_state(model: Model, misfit: Array) -> Array:
    """The likeliest change of x, given that the last t_ini outputs lie `misfit` above what was predicted from rest.

    Two things explain it: the plant was at rest at another level, or it was still answering earlier inputs. How large
    those inputs were is chosen by their evidence, so that the noise on a plant at rest is not taken for a trend.
    """
    A, B, C = state_space(model, offset_free=True)
    pulses, state = [], np.zeros_like(B)
    for length in range(1, _PULSES[-1] + 1):
        state = A @ state + B
        if length in _PULSES:
            pulses.append(state)
    states, effects = np.hstack(pulses), []
    for _ in misfit:
        states = A @ states
        effects.append(C @ states)
    effect, misfit = np.array(effects), misfit / model.scale[-model.signals.n_y :]

    # The levels are free, so the pulses need only explain how the outputs vary about their means.
    noise = np.sqrt(scaled_noise(model).diagonal() + _LEAST_NOISE)
    regressors = ((effect - effect.mean(axis=0)) / noise[:, None]).reshape(misfit.size, -1)
    patterns, strengths, directions = np.linalg.svd(regressors, full_matrices=False)
    seen = patterns.T @ ((misfit - misfit.mean(axis=0)) / noise).ravel()
    variances = 1 + np.outer(_PULSE_SIZES, strengths) ** 2
    log_evidence = -0.5 * np.sum(seen**2 / variances + np.log(variances), axis=1)
    log_evidence[0] += np.log(_ODDS_OF_REST)
    best = log_evidence.argmax()
    sizes = directions.T @ (_PULSE_SIZES[best] ** 2 * strengths / variances[best] * seen)

    levels = (misfit - effect @ sizes).mean(axis=0)
    return state_scale(model) * (states @ sizes + output_shifts(model) @ levels)
