"""How limits on the outputs allow for noise and for the model's error.

Within a dead time the inputs have no say over an output, and in an inverse response they have the wrong one. A plan
that must undo noise there throws the inputs from end to end. So a soft limit is enforced only from a *coincidence
point* on, where the inputs have taken hold. There it is put on the output that follows if the first input is held,
which keeps the plan from putting its move off for ever.

The margin for `risk` starts from what the model says of its noise and its error. A plant's loads may be worse than
those of its log, so the loop also keeps a *debt* for each output: the samples that it has spent past a limit, less
the share `risk` of all. The margin grows with the debt. While the debt stays bounded, the share is kept.
"""

from statistics import NormalDist

import numpy as np
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.control._dynamics import scaled_gain, scaled_noise, state_space
from fedctrl.prediction import Model, scaled_coefficients, scaled_uncertainty

_EXACT = 1e-12  # a scaled variance of noise that is rounding error
_LEAD = 2.0  # the response so far, over the most that one later step adds to it
_CLEAR = 3.0  # the response so far, over the noise of its prediction and over its own standard error
_RINGING = 0.98  # the magnitude of a zero
_SURE_NOISE = 0.6  # of the sensors' noise by the model, which may take some of the plant's own for it
_STAY = 300  # samples near a limit, over which the error of the approach to it is spread

FREE_DEBT, MOST_DEBT, CAUTION_PER_DEBT = 3.0, 100.0, 0.1
"""Samples past a limit that widen no margin yet, and that widen it most; and by what share each one between does."""


def coincidence_steps(model: Model, gain: Array, matrix: Array, horizon: int) -> Array:
    """For each row of `matrix`, the first step of the horizon at which its soft limit is enforced; 0 for all."""
    if scaled_noise(model).max() <= _EXACT:
        return np.zeros(len(matrix), int)
    limited = [_Limited(model, gain, row, horizon) for row in matrix]
    return np.array([0 if each.can_be_held_at_once() else each.coincidence_step() for each in limited])


def margins(model: Model, gain: Array, matrix: Array, horizon: int, risk: float) -> tuple[Array, Array]:
    """For each row of `matrix`, in the user's units: by how much to keep away from each side of the limit; and by how
    much the sensors' noise alone surely puts the measurement off, for that share of the time.
    """
    if not model.noise.any() and not model.uncertainty.size:
        warn("risk keeps no margin, since the predictor states no noise. Let model_at give one, or tighten the limit.")
    limited = [_Limited(model, gain, row, horizon) for row in matrix]
    deviations = np.array([(each.deviation(), each.size * np.sqrt(each.sensor_variance())) for each in limited])
    margin, blur = NormalDist().inv_cdf(1 - risk) * deviations.T
    return margin, _SURE_NOISE * blur


class _Limited:
    """One limited output, or combination of outputs, as the running controller predicts it. Signals are scaled."""

    def __init__(self, model: Model, gain: Array, row: Array, horizon: int) -> None:
        n_y = model.signals.n_y
        output_scale = model.scale[-n_y:]
        self.model, self.horizon, self.noise = model, horizon, scaled_noise(model)
        self.size = float(np.linalg.norm(row * output_scale))
        self.row = row * output_scale / self.size
        self.A, self.B, self.C = state_space(model, offset_free=bool(gain[-n_y:].any()))
        self.K = scaled_gain(model, gain)

        # ahead[k] · x is the prediction k steps on, with the inputs at zero.
        ahead = [self.row @ self.C]
        for _ in range(3 * horizon + 2 * model.order):
            ahead.append(ahead[-1] @ self.A)
        self.ahead = np.array(ahead)
        self.response_to_error = self.ahead @ self.C.T

        # Of all steps of the inputs, the one that moves it most in the long run.
        steps = np.cumsum(self.ahead @ self.B, axis=0)
        self.direction = steps.mean(axis=0) / (np.linalg.norm(steps.mean(axis=0)) or 1.0)
        self.step_response = np.append(0.0, steps @ self.direction)

    def can_be_held_at_once(self) -> bool:
        """Whether a controller that plans from raw measurements may undo each violation by the very next sample.

        It may if the inputs surely act by then, and if they come to rest afterwards: the plant has no dead time, and no
        zero near or outside the unit circle. Whoever asks for a filter wants no such haste.
        """
        first_effect = self.step_response[1]
        doubt = np.linalg.norm(self._carried_on(self._equation_errors(self._trajectory(2))[1:]))
        is_raw = np.allclose(self.C @ self.K, np.eye(len(self.C)))
        if not is_raw or first_effect <= _CLEAR * doubt:
            return False
        window = slice(len(self.A) - len(self.C))
        held = self.A - np.outer(self.B @ self.direction, self.ahead[1]) / first_effect
        return bool(np.abs(np.linalg.eigvals(held[window, window])).max() < _RINGING)

    def coincidence_step(self) -> int:
        """The first step by which the response to the inputs is well under way, and clear of noise and doubt."""
        horizon = self.horizon
        response = self.step_response[:horizon]
        later_rise = np.maximum.accumulate(np.abs(np.diff(self.step_response))[::-1])[::-1][:horizon]
        correction = self.ahead[:horizon] @ self.K
        noise = np.sqrt(np.einsum("ki,ij,kj->k", correction, self.noise, correction))

        errors = self._equation_errors(self._trajectory(horizon))
        standard_error = [np.linalg.norm(self._carried_on(errors[1 : k + 1])) for k in range(horizon)]
        needed = np.maximum.reduce([_LEAD * later_rise, _CLEAR * noise, _CLEAR * np.array(standard_error)])
        has_hold = response > needed
        return int(has_hold.argmax() if has_hold.any() else (response / (needed + 1e-300)).argmax())

    def deviation(self) -> float:
        """The standard deviation, in the user's units, of the true value about its prediction at that step."""
        step = max(self.coincidence_step(), 1)
        kept = np.eye(len(self.A)) - self.K @ self.C
        used = self.A.any(axis=0) | self.A.any(axis=1)
        if np.abs(np.linalg.eigvals((kept @ self.A)[np.ix_(used, used)])).max() >= 1:
            raise DataError("risk needs an estimator that is stable on the model. Use estimator=fc.Kalman().")
        return self.size * float(np.sqrt(self._variance_from_noise(step, kept) + self._variance_from_model(step, kept)))

    def _variance_from_noise(self, step: int, kept: Array) -> float:
        entry = kept @ self.C.T
        of_estimate = solve_discrete_lyapunov(kept @ self.A, entry @ self.noise @ entry.T)
        coming = self.response_to_error[:step]
        measured = self.ahead[step] @ of_estimate @ self.ahead[step] + np.sum(coming @ self.noise * coming)
        return max(float(measured) - self.sensor_variance(), 0.0)

    def sensor_variance(self) -> float:
        """The floor of the noise's spectrum. That white part is taken to be the sensor's."""
        signals, order = self.model.signals, self.model.order
        past = scaled_coefficients(self.model)[:, 1 : 1 + order * signals.width].reshape(signals.n_y, order, -1)
        delays = np.exp(-1j * np.outer(np.linspace(0.1, np.pi, 64), np.arange(order, 0, -1)))
        denominator = np.eye(signals.n_y) - np.einsum("fk,ikj->fij", delays, past[..., signals.n_drivers :])
        response = self.row @ np.linalg.pinv(denominator)
        return float(np.einsum("fi,ij,fj->f", response, self.noise, response.conj()).real.min())

    def _variance_from_model(self, step: int, kept: Array) -> float:
        """The mean square error of the prediction, while the output moves by its typical size and stays there."""
        trajectory = self._trajectory(_STAY + step)
        trajectory /= np.abs(trajectory @ self.ahead[0]).max() or 1.0

        # What a one-step error adds to that prediction's error, by its age: first those that are still to come when
        # the prediction is made, and then those that the estimate has taken in.
        by_age, of_estimate = list(self.response_to_error[:step]), self.ahead[step]
        for _ in range(_STAY):
            by_age.append(of_estimate @ kept @ self.C.T)
            of_estimate = of_estimate @ kept @ self.A

        uncertainty, total = scaled_uncertainty(self.model)[:, 1:], 0.0
        for weights, directions in zip(np.transpose(by_age), uncertainty, strict=True):
            summed = toeplitz(weights, np.zeros(len(weights)))[step:] @ trajectory[:, : len(directions)]
            total += np.sum((summed @ directions) ** 2)
        return total / _STAY

    def _trajectory(self, samples: int) -> Array:
        """The state after the step of the inputs, samples × states."""
        states, push = np.zeros((samples, len(self.A))), self.B @ self.direction
        for t in range(1, samples):
            states[t] = self.A @ states[t - 1] + push
        return states

    def _equation_errors(self, states: Array) -> Array:
        """samples × outputs × directions: what each direction of the uncertainty adds to the one-step predictions."""
        uncertainty = scaled_uncertainty(self.model)[:, 1:]
        per_output = states[:, : uncertainty.shape[1]] @ uncertainty
        return np.einsum("itr,ij->tijr", per_output, np.eye(len(uncertainty))).reshape(
            len(states), len(uncertainty), -1
        )

    def _carried_on(self, errors: Array) -> Array:
        """What these one-step errors, oldest first, add up to in the last one's sample."""
        return np.einsum("ki,kir->r", self.response_to_error[: len(errors)][::-1], errors)
