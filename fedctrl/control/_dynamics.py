"""What a controller takes from its predictor: its model, that model's steady states, and the estimator of its state.

It asks once, and only through the predictor's public contract. *Scaled* signals are (w − centre) / scale.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Literal, TypeVar

import numpy as np
from scipy.linalg import block_diag

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.linalg import RANK_TOLERANCE, invert, square_root
from fedctrl.base.signals import Signals
from fedctrl.prediction import (
    HankelMatrix,
    Model,
    Predictor,
    extent_of,
    hankel_matrix,
    horizon_map,
    one_step_map,
    regressor_values,
    scaled_coefficients,
)


def continued(schedule: Array, steps: int) -> Array:
    """The first `steps` rows, with the last one repeated as needed."""
    return schedule[np.minimum(np.arange(steps), len(schedule) - 1)]


def refitted(values: Any, old: int, new: int, direction: int = 1) -> Any:
    """An array of `old` rows, cut or continued to `new`: at its end if `direction` is 1, at its start if −1."""
    if np.ndim(values) != 2 or len(values) != old:
        return values
    return continued(np.asarray(values)[::direction], new)[::direction]


class Dynamics:
    """A predictor as the controller uses it."""

    def __init__(self, predictor: Predictor, feedforward: Array | Literal["supported"] | None = None) -> None:
        self.predictor, self._feedforward = predictor, feedforward
        self.signals, self.t_ini, self.horizon = predictor.signals, predictor.t_ini, predictor.horizon
        n_u, n_drivers = self.signals.n_u, self.signals.n_drivers
        self.inputs, self.disturbances, self.outputs = slice(n_u), slice(n_u, n_drivers), slice(n_drivers, None)
        """Where each role lies in a sample."""
        self.is_linear = predictor.is_linear
        self.centre, self.scale, self.knows_scale = extent_of(predictor)
        self.affine = predictor.affine if self.is_linear else True
        self.step_function = None if self.is_linear else predictor.step_function
        self.hankel = hankel_matrix(predictor) if self.is_linear else None
        self.horizon_map = None
        """Where a linear predictor's predictions are not the roll-out of its model."""
        if self.is_linear:
            whole = predictor.model_at()
            self.centre, self.scale = whole.operating_point, whole.scale
            self.horizon_map = horizon_map(predictor, whole) if self.hankel is None else None
        self.is_arx = self.is_linear and self.horizon_map is None

    @cached_property
    def model(self) -> Model:
        """The predictor's, with the share of each disturbance's effect that the controller acts on."""
        model = self.predictor.model_at()
        shares = feedforward_shares(model, self._feedforward if self.is_arx else None)
        if (shares == 1).all():
            return model
        per_signal = np.ones(self.signals.width)
        per_signal[self.disturbances] = shares
        factors = np.append(1.0, regressor_values(per_signal, model.order, self.signals.n_y))
        coefficients, uncertainty = model.coefficients * factors, model.uncertainty * factors[:, None]
        return Model(model.signals, coefficients, model.operating_point, model.scale, model.noise, uncertainty)

    @cached_property
    def coefficients(self) -> Array:
        """The model's, for scaled signals."""
        return scaled_coefficients(self.model)

    def direct_term(self, coefficients: Array) -> Array:
        """outputs × inputs: the coefficients of the same sample's inputs."""
        return coefficients[:, -self.signals.n_drivers :][:, self.inputs]

    @cached_property
    def feedthrough(self) -> bool:
        """Whether an input acts on the outputs of the same sample."""
        try:
            return bool(self.direct_term(self.model.coefficients).any())
        except ArgumentError:  # a nonlinear model need not hold at its operating point, which may be a default
            return False

    def required_hankel(self) -> HankelMatrix:
        """The Hankel matrix, or why a regulariser cannot be used with this predictor."""
        if self.hankel is None:
            raise ArgumentError(
                "A regularizer needs data: it plans with a Hankel matrix, and would not see the model in "
                f"{type(self.predictor).__name__}.predict. Leave it out."
            )
        return self.hankel

    @cached_property
    def hankel_inverse(self) -> Array:
        """The pseudo-inverse of the square factor. Its column of ones counts only around an operating point."""
        return np.linalg.pinv(self.required_hankel().factor[:, 0 if self.affine else 1 :], RANK_TOLERANCE)

    def next_outputs(self, samples: Array) -> Array:
        """The outputs of the last of t_ini + 1 samples, without a load. One sample stands for a plant at rest there."""
        if not (self.is_arx or self.step_function):
            return self.predictor.predict_windows(continued(samples, self.t_ini + self.horizon)[None])[0, 0]
        regressor = continued(samples, self.t_ini + 1).ravel()[: -self.signals.n_y]
        if self.step_function:
            return self.step_function(regressor[None]).outputs[0]
        slopes, constant = one_step_map(self.model)
        return slopes @ regressor + constant


class State:
    """The vector [t_ini past samples, this sample, load, 1], in the user's units, with named views of its parts."""

    def __init__(self, dynamics: Dynamics) -> None:
        width, roles = dynamics.signals.width, (dynamics.inputs, dynamics.disturbances, dynamics.outputs)
        size = (dynamics.t_ini + 1) * width
        self.vector = np.append(np.zeros(size + dynamics.signals.n_y), 1.0)
        self.samples, self.load = self.vector[:size].reshape(-1, width), self.vector[size:-1]
        # To shift the window, copy the newer samples over the older. Memory views do that far quicker than arrays.
        self.older, self.newer = self.vector.data[: size - width], self.vector.data[width:size]
        self.u_past, self.d_past, self.y_past = (self.samples[:-1, role] for role in roles)
        self.u, self.d, self.y = (self.samples[-1, role] for role in roles)


def roll_out(slopes: Array, window: Array, start: int, offset: Array | float = 0.0) -> None:
    """Fill in the outputs of `window`, … × samples × signals × cases, from the sample `start` on, by an ARX model."""
    *stack, samples, width, cases = window.shape
    n_y, order = slopes.shape[-2], slopes.shape[-1] // width
    for t in range(start, samples):
        regressors = window[..., t - order : t + 1, :, :].reshape(*stack, -1, cases)[..., :-n_y, :]
        window[..., t, -n_y:, :] = offset + slopes @ regressors


def step_responses(model: Model, coefficients: Array, drivers: slice, samples: int) -> Array:
    """… × samples × outputs × `drivers`: the answers to unit steps, under these coefficients for the model."""
    steps, n_y = np.eye(model.signals.width)[:, drivers], model.signals.n_y
    window = np.zeros((*coefficients.shape[:-2], model.order + samples, *steps.shape))
    window[..., model.order :, :, :] = steps
    roll_out(coefficients[..., 1:], window, model.order)
    return window[..., model.order :, -n_y:, :]


_REMEMBERED = 16
_Result = TypeVar("_Result")


def once_per_model(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Keeps the last few results. Each set-up gets a new model from its predictor, so they are told apart by value."""
    results: dict[Hashable, _Result] = {}

    @wraps(function)
    def remembering(model: Model, *arguments: Hashable) -> _Result:
        key = model.coefficients.tobytes(), model.scale.tobytes(), float(np.abs(model.uncertainty).sum()), *arguments
        result = results.get(key)
        if result is None:
            if len(results) >= _REMEMBERED:
                results.clear()
            result = results[key] = function(model, *arguments)
        return result

    return remembering


# --- Feedforward


_DRAWS = 60
_CLEAR = 2.5  # standard errors, below which a disturbance's effect is not acted on


def feedforward_shares(model: Model, feedforward: Array | Literal["supported"] | None) -> Array:
    """For each measured disturbance, the share of its modelled effect that the controller acts on."""
    if isinstance(feedforward, str) and model.signals.n_d and model.uncertainty.size:
        return _supported_shares(model)
    return feedforward if isinstance(feedforward, np.ndarray) else np.ones(model.signals.n_d)


@once_per_model
def _supported_shares(model: Model) -> Array:
    """An effect that was fitted to noise is many times the true one, if the disturbance hardly moved in the log.

    So each step response is held against its spread over the drawn plants. A clear one is left nearly whole.
    """
    plants = np.concatenate([model.coefficients[None], model.draw_coefficients(_DRAWS, rng=0)])
    steps = step_responses(model, plants, slice(model.signals.n_u, model.signals.n_drivers), 2 * model.order + 10)
    steps = steps / model.scale[-model.signals.n_y :, None]
    effect = np.sum(steps[0] ** 2, axis=(0, 1))
    doubt = np.sum((steps[1:] - steps[0]) ** 2, axis=(1, 2)).mean(axis=0)
    return frozen(1 - np.minimum(_CLEAR**2 * doubt / (effect + 1e-300), 1.0) ** 2)


# --- The loop's state x = [t_ini past samples, this sample, load] as a state-space system, in scaled deviations.


def state_space(model: Model, offset_free: bool) -> tuple[Array, Array, Array]:
    """(A, B, C) from this sample's input to the next measurement. Without `offset_free`, the load stays zero."""
    signals = model.signals
    n_u, n_y, width = signals.n_u, signals.n_y, signals.width
    past = model.order * width
    states = past + width + n_y
    inputs, outputs, load = slice(past, past + n_u), slice(past + width - n_y, past + width), slice(-n_y, None)
    slopes = scaled_coefficients(model)[:, 1:]

    # Rows are expressions of (x, u). The input takes the place of the one that was held, and may act at once.
    now, u = np.eye(states, states + n_u), np.eye(n_u, states + n_u, states)
    now[outputs] += slopes[:, inputs] @ (u - now[inputs])
    now[inputs] = u

    following = np.zeros_like(now)
    following[:past] = now[width : past + width]
    following[inputs] = u
    following[load] = now[load] * offset_free
    following[outputs] = slopes @ following[: past + signals.n_drivers] + following[load]
    return following[:, :states], following[:, states:], np.eye(states)[outputs]


def state_scale(model: Model) -> Array:
    """The typical size of each entry of x."""
    return np.append(np.tile(model.scale, model.order + 1), model.scale[-model.signals.n_y :])


def scaled_gain(model: Model, gain: Array) -> Array:
    """An estimator's K for scaled signals."""
    return gain * model.scale[-model.signals.n_y :] / state_scale(model)[:, None]


def scaled_noise(model: Model) -> Array:
    """The covariance of the one-step error for scaled signals."""
    output_scale = model.scale[-model.signals.n_y :]
    return model.noise / np.outer(output_scale, output_scale)


# --- The steady states of an ARX model.


_INPUT_WEIGHT = 1e-6  # just enough to choose among the inputs that hold the same outputs


def steady_balance(model: Model) -> Array:
    """outputs × signals, scaled: by how much a plant at rest at a sample is predicted to move, per unit of it."""
    signals = model.signals
    by_lag = np.hstack([scaled_coefficients(model)[:, 1:], -np.eye(signals.n_y)])
    return by_lag.reshape(signals.n_y, -1, signals.width).sum(axis=1)


def output_shifts(model: Model) -> Array:
    """x × outputs, scaled: the change of the loop's state that puts one output at another level, and keeps it there."""
    signals = model.signals
    in_sample = np.eye(signals.width)[:, signals.n_drivers :]
    return np.vstack([np.tile(in_sample, (model.order + 1, 1)), -steady_balance(model)[:, signals.n_drivers :]])


def steady_state(model: Model, Q: Array) -> Array:
    """The matrix from [1, a wanted sample, load] to the steady sample nearest to it, all in scaled signals.

    The disturbances are kept. The outputs come as near as they can, weighted by Q, and the inputs then stay as near
    as they can. The load is a constant added to each one-step prediction. No gain is inverted, so integrators will do.
    """
    signals, coefficients = model.signals, scaled_coefficients(model)
    n_u, n_y, width = signals.n_u, signals.n_y, signals.width

    # A sample w is steady if balance · w + offset + load = 0.
    offset = coefficients[:, :1]
    balance = steady_balance(model)
    imbalance = np.hstack([offset, balance, np.eye(n_y)])

    # One change of the inputs and outputs that restores the balance, and the directions that keep it.
    free = np.r_[:n_u, signals.n_drivers : width]
    inverse, _, balanced_directions = invert(balance[:, free], 1.0)
    change = -inverse @ imbalance

    # Along those directions, make the change as small as it can be.
    output_weight = square_root(Q) * model.scale[signals.n_drivers :]
    output_weight = output_weight / (np.abs(output_weight).max() or 1.0)
    weight = block_diag(_INPUT_WEIGHT * np.eye(n_u), output_weight)
    excess = np.linalg.lstsq(weight @ balanced_directions, weight @ change, rcond=None)[0]

    steady = np.eye(width, 1 + width + n_y, 1)
    steady[free] += change - balanced_directions @ excess
    return steady


def steady_input(model: Model, Q: Array) -> Array:
    """The matrix from [1, disturbances, outputs] to the inputs that hold those outputs, in the user's units."""
    n_u, width = model.signals.n_u, model.signals.width
    centre, scale = model.operating_point, model.scale
    scaled = steady_state(model, Q)[:n_u]
    slopes = scale[:n_u, None] * scaled[:, 1 + n_u : 1 + width] / scale[n_u:]
    offset = centre[:n_u] + scale[:n_u] * scaled[:, 0] - slopes @ centre[n_u:]
    return np.column_stack([offset, slopes])


# --- The discrete algebraic Riccati equation, which gives both the cost-to-go and the Kalman gain.


_DOUBLINGS = 50
_TOLERANCE = 1e-12


def riccati(A: Array, reach: Array, Q: Array) -> Array:
    """The X with X = Q + Aᵀ X (I + reach · X)⁻¹ A, where reach = B R⁻¹ Bᵀ.

    Each pass doubles the horizon of the finite problem. Unlike a Schur method, this needs no gap between the
    eigenvalues and the unit circle, and the many zero eigenvalues of a window of samples cost it nothing.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the cost grows without bound, as where no input reaches an unstable mode.
    """
    # X is zero for the states that never lead to a cost. In a filter those are the inputs, which are known.
    costly = Q.any(axis=0)
    while (leading_there := A[costly].any(axis=0) & ~costly).any():
        costly |= leading_there
    if not costly.any():
        return Q
    whole, block = np.zeros_like(Q), np.ix_(costly, costly)
    A, reach, X = A[block], reach[block], Q[block]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_DOUBLINGS):
            solved = np.linalg.solve(np.eye(len(A)) + reach @ X, np.hstack([A, reach]))
            closed_loop, closed_reach = solved[:, : len(A)], solved[:, len(A) :]
            increase = A.T @ X @ closed_loop
            X = X + (increase + increase.T) / 2
            reach = reach + A @ closed_reach @ A.T
            A = A @ closed_loop
            if not np.isfinite(X).all():
                break
            if np.abs(increase).max() <= _TOLERANCE * np.abs(X).max():
                whole[block] = X
                return whole
    raise np.linalg.LinAlgError("The Riccati equation has no finite solution.")


# --- The estimator: a measurement corrects the state by K (y − predicted). `offset_free=0.1` is one K, Kalman another.


_LEAST_NOISE = 1e-14  # on every equation, so that the filter corrects every mode
_PULSES = 1, 2, 4, 8, 16, 32, 64  # lengths in samples: what the inputs may have done before a window
_PULSE_SIZES = np.array([0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0])  # in typical sizes
_ODDS_OF_REST = 50.0
_UPSET = 8.0  # standard deviations of the one-step error
_QUIETEST = 0.003  # of an output's typical size: no sensor is taken to be better


@dataclass(frozen=True)
class Kalman:
    """The steady-state Kalman filter for a plant with a noisy sensor and a load that wanders.

    The controller then plans from filtered outputs, and not from the raw ones. The response to a set point does not
    depend on the filter, so this is the place to trade the rejection of loads for margins and a quiet input.

    Parameters
    ----------
    load : float, or one per input
        How far the load on the inputs wanders in one sample, over the sensor's noise, with each signal taken in its
        typical size. Near 1 the filter follows the measurements closely; near 0.001 it trusts the model.
    output_share : float
        How far a load on the outputs wanders, as a share of the least `load`. It covers what no input reaches.
        More quickens the weak direction of coupled loops.
    """

    load: float | tuple[float, ...] = 0.1
    output_share: float = 0.1

    def __post_init__(self) -> None:
        loads = tuple(check.positive(load, "Kalman's load") for load in np.ravel(np.array(self.load, object)))
        object.__setattr__(self, "load", loads if np.ndim(self.load) else loads[0])
        object.__setattr__(self, "output_share", check.positive(self.output_share, "Kalman's output_share"))

    def __repr__(self) -> str:
        share = "" if self.output_share == Kalman.output_share else f", output_share={self.output_share!r}"
        return f"{type(self).__name__}(load={self.load!r}{share})"

    def gain(self, model: Model, offset_free: bool) -> Array:
        """K in x += K (y − predicted), in the user's units. Without `offset_free`, its rows for the load are zero."""
        signals = model.signals
        A, _, C = state_space(model, offset_free)

        # In a steady state, a load on the inputs or the outputs adds this much to each one-step prediction.
        balance, wander = steady_balance(model), check.per_signal(self.load, "Kalman's load", signals.n_u)
        on_inputs, on_outputs = balance[:, : signals.n_u], balance[:, signals.n_drivers :]
        loads = np.hstack([wander * on_inputs, self.output_share * wander.min() * on_outputs])

        # A change of the load shows in this sample's outputs, and it stays.
        entry = C.T.copy()
        entry[-signals.n_y :] = offset_free * np.eye(signals.n_y)
        process = entry @ (loads @ loads.T + _LEAST_NOISE * np.eye(signals.n_y)) @ entry.T
        variance = scaled_noise(model).diagonal() + _QUIETEST**2
        sensor = np.diag(variance / np.exp(np.log(variance).mean()))  # each sensor's noise, relative to the others'
        try:
            covariance = riccati(A.T, C.T @ np.linalg.solve(sensor, C), process)
        except np.linalg.LinAlgError as error:
            raise DataError("This model has no Kalman filter. Log more, or leave the estimator out.") from error

        scaled_gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + sensor)
        return state_scale(model)[:, None] * scaled_gain / model.scale[-signals.n_y :]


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
