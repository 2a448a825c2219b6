"""Who causes what within one sample: the input the output (a direct term), or the output the input (feedback).

Both tie u_t to y_t, and a regression cannot tell which way. A fit that takes a controller for a direct term predicts
its log perfectly, and has learnt the inverse of the controller in place of the plant. So the tie counts as a direct
term only where something else speaks for it. Where nothing does, the user can say ``feedthrough=True``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, norms, significant, standardised, triangular, unexplained
from fedctrl.base.signals import Signals
from fedctrl.data import columns, factor, window_count, windows
from fedctrl.identification import step_responses
from fedctrl.prediction._structure import input_memory

_FALSE_ALARM = 1e-5
_SAMPLES = 20_000  # of a record: more would not change a verdict
_LAGS = 4
_EXACT = 1e-6  # of a sum of squares
_TIGHT = 0.85  # the share of the outputs' unforeseen moves that a tight tie explains
_ONE_WAY = 4.0  # how many times stronger the inputs' influence on later outputs must be than the reverse
# A step response, over its first jump. That of a plant grows, and that of a controller's inverse falls back.
_GROWTH, _LASTING = 1.3, 0.6


def has_direct_term(runs: Sequence[Array], signals: Signals, t_ini: int) -> bool:
    """Whether the drivers of this record act on the outputs of the same sample."""
    runs = _prepared(runs)
    scheduled = is_scheduled(runs, signals)
    lags = _LAGS if max(map(len, runs)) > 5 * _LAGS * signals.width else min(t_ini, _LAGS)
    step = factor(runs, lags + 1)
    if factor_shows_direct_term(step, signals, scheduled):
        return _SameSample(step, signals).is_exact or _holds_for_large_moves(runs, signals, lags)

    if t_ini <= lags:
        return False
    # Noiseless data of a plant of high order take a longer history to fit exactly.
    step = factor(runs, min(t_ini, 8 * _LAGS) + 1)
    return _SameSample(step, signals).is_exact and factor_shows_direct_term(step, signals, scheduled)


def factor_shows_direct_term(step: Array, signals: Signals, scheduled: bool = False) -> bool:
    """The same from a step factor. `scheduled` says that the inputs stand still or ramp between their moves."""
    tie = _SameSample(step, signals)
    if not tie.is_significant:
        return False
    fed_back, patterned = (found.any() for found in input_memory(step[None], signals))
    if scheduled:  # only an on-off controller feeds back like that, and what sets it off is a small move of the output
        return not fed_back or tie.share > _TIGHT or tie.acts_like_the_gain
    if tie.share > 0.5 and tie.is_a_control_law:
        return False
    if tie.is_exact:
        return True

    drivers, outputs = range(signals.n_drivers), range(signals.n_drivers, signals.width)
    forward = _influence(step, signals, drivers, outputs)
    backward = _influence(step, signals, outputs, range(signals.n_u))
    growth = tie.growth
    runs_one_way = forward.is_significant and forward.strength > _ONE_WAY * backward.strength and growth > _LASTING
    if tie.share > _TIGHT:
        # Were it feedback, the inputs would have few moves of their own, and so little influence on later outputs.
        responds_like_a_plant = growth > (2 * _GROWTH if backward.is_significant else _GROWTH)
        return responds_like_a_plant or runs_one_way
    # Negative feedback ties u_t to y_t against the sign of the plant's gain.
    has_the_plants_sign = forward.is_significant and tie.acts_like_the_gain and growth > _GROWTH
    # A controller answers all of the output, and not just what the past left open. Then the tie shows without the past.
    moments, inputs_now = gram(step[1:, -signals.width :]), np.arange(signals.n_u)
    plain_share = 1 - unexplained(moments, np.array(outputs), inputs_now) / (moments.diagonal()[inputs_now] + 1e-300)
    return has_the_plants_sign or (runs_one_way and not patterned and plain_share.max() < tie.share)


def shortened(step: Array, signals: Signals) -> Array:
    """A step factor with no more lags than the verdicts here need."""
    kept = min(step.shape[-1] - 1, (_LAGS + 1) * signals.width)
    return triangular(step[:, np.r_[0, -kept:0]])


def is_scheduled(runs: Sequence[Array], signals: Signals) -> bool:
    """Whether each input stands still or ramps between its moves. One that follows a noisy output never does.

    A controller that saturates stands still too, but its moves come one after another.
    """
    moves = np.vstack([np.diff(run[:, : signals.n_u], axis=0) for run in runs])
    if len(moves) < 2:
        return False
    tolerance = 1e-3 * np.abs(moves).max(axis=0)
    this, following = moves[:-1], moves[1:]
    is_moving = np.abs(this) > tolerance
    stops_or_ramps = (np.abs(following) <= tolerance) | (np.abs(following - this) <= 1e-3 * np.abs(this))
    return bool(((is_moving & stops_or_ramps).sum(axis=0) >= 0.6 * is_moving.sum(axis=0)).all())


class _Influence(NamedTuple):
    strength: float
    """The logarithm of the factor by which the variance of the error falls, for the signal where it falls most."""
    is_significant: bool


def _influence(step: Array, signals: Signals, causes: range, effects: range) -> _Influence:
    """How much the past of some signals helps to predict others, beyond the past of the rest (Granger causality)."""
    lags = (step.shape[-1] - 1) // signals.width - 1
    moments = gram(step[1:, 1:])
    past, now = np.arange(lags * signals.width), columns([lags], effects, signals.width)
    rest = np.setdiff1d(past, columns(range(lags), causes, signals.width))
    rounding = 1e-10 * moments[now, now] + 1e-300
    without, with_causes = unexplained(moments, rest, now) + rounding, unexplained(moments, past, now) + rounding
    freedom = float(window_count(step)) - len(past) - 1
    helps = significant(without - with_causes, len(past) - len(rest), with_causes, freedom, 0.01)
    return _Influence(float(np.log(without / with_causes).max()), bool(helps.any()))


class _SameSample:
    """The regression of this sample's outputs on the past, with this sample's drivers and without."""

    def __init__(self, step: Array, signals: Signals) -> None:
        self._signals, self._rows = signals, step[1:, 1:]
        size = len(self._rows)
        self._outputs = np.arange(size - signals.n_y, size)
        self._without, unforeseen = _regression(self._rows, np.arange(size - signals.width), self._outputs)
        self._with, left = _regression(self._rows, np.arange(size - signals.n_y), self._outputs)
        rounding = 1e-18 * norms(step[:, -signals.n_y :]) ** 2 + 1e-300
        before, self._left = norms(unforeseen) ** 2 + rounding, norms(left) ** 2 + rounding
        self._freedom = float(window_count(step)) - (1 + size - signals.n_y)
        self._tied = significant(before - self._left, signals.n_drivers, self._left, self._freedom, _FALSE_ALARM)
        self._shares = np.where(self._tied, 1 - self._left / before, 0.0)

        self.is_significant = bool(self._tied.any())
        self.share = float(self._shares.max())
        """Of what the past leaves open, how much this sample's drivers explain."""
        self.is_exact = self.share > 1 - _EXACT

    @property
    def acts_like_the_gain(self) -> bool:
        """Whether the direct terms have the sign of the step response that is found without them."""
        direct, response = self._with[-self._signals.n_drivers :], self._step_response(self._without)
        outputs = np.flatnonzero(self._tied)
        strongest = np.abs(direct[:, outputs]).argmax(axis=0), outputs  # each tied output's strongest direct term
        return bool((response[strongest] / direct[strongest] > 0).all())

    @property
    def growth(self) -> float:
        """Read as a plant, how many times its first jump the step response comes to, both soon and in the end."""
        direct = self._with[-self._signals.n_drivers :]
        later = min(np.linalg.norm(self._step_response(self._with)), np.linalg.norm(self._steady_gain(self._with)))
        return float(later / np.linalg.norm(direct))

    @property
    def is_a_control_law(self) -> bool:
        """Read as a plant, a law with integral action has no steady gain, and a proportional one no dynamics."""
        signals, tied = self._signals, self._shares > 0.5
        direct, gain = self._with[-signals.n_drivers :], self._steady_gain(self._with)
        integral = norms(gain[: signals.n_u]) < 0.2 * norms(direct[: signals.n_u])

        drivers_now = self._outputs[0] - signals.n_drivers + np.arange(signals.n_drivers)
        static_left = norms(_regression(self._rows, drivers_now, self._outputs)[1]) ** 2
        static = static_left < 1e-3 * norms(self._rows[:, self._outputs]) ** 2
        no_better_with_lags = static_left < 2 * self._left + 1e-12 * norms(self._rows[:, self._outputs]) ** 2
        proportional = static & no_better_with_lags
        return bool((integral | proportional)[tied].any())

    def _step_response(self, coefficients: Array) -> Array:
        """drivers × outputs, a while after the step."""
        signals, lags = self._signals, len(self._without) // self._signals.width
        theta = np.zeros((signals.n_y, 1 + len(self._with)))
        theta[:, 1 : 1 + len(coefficients)] = coefficients.T
        return step_responses(theta, signals.width, lags, 30)[:, -1]

    def _steady_gain(self, coefficients: Array) -> Array:
        """drivers × outputs."""
        signals = self._signals
        padded = np.vstack([coefficients, np.zeros((-len(coefficients) % signals.width, signals.n_y))])
        sums = padded.reshape(-1, signals.width, signals.n_y).sum(axis=0)
        return sums[: signals.n_drivers] @ np.linalg.pinv(np.eye(signals.n_y) - sums[signals.n_drivers :])


def _holds_for_large_moves(runs: Sequence[Array], signals: Signals, lags: int) -> bool:
    """A direct term acts on large moves as on small ones. Under feedback, a set point's step moves the input alone."""
    rows = np.vstack([windows(run, lags + 1) for run in runs])
    rows = rows - rows.mean(axis=0)
    now = columns([lags], range(signals.width), signals.width)
    unforeseen = _regression(rows, np.arange(now[0]), now)[1]
    drivers, outputs = np.arange(signals.n_drivers), np.arange(signals.n_drivers, signals.width)
    size = norms(unforeseen[:, drivers] / (norms(unforeseen[:, drivers]) + 1e-300), axis=-1)
    small = unforeseen[size <= np.quantile(size, 0.8)]
    on_all, on_small = (_regression(part, drivers, outputs)[0] for part in (unforeseen, small))
    # Feedback shows most plainly in the small moves, where it is all that there is.
    explained = 1 - np.sum(_regression(small, drivers, outputs)[1] ** 2) / (np.sum(small[:, outputs] ** 2) + 1e-300)
    return bool(explained < 0.1 or np.linalg.norm(on_small) < 1.5 * np.linalg.norm(on_all))


def _regression(rows: Array, regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients (regressors × targets), and the residuals."""
    coefficients = np.linalg.lstsq(rows[:, regressors], rows[:, targets], rcond=1e-9)[0]
    return coefficients, rows[:, targets] - rows[:, regressors] @ coefficients


def _prepared(runs: Sequence[Array]) -> list[Array]:
    """The runs with every signal at unit variance. Of a long record, stretches from all over it."""
    total = sum(map(len, runs))
    if total > _SAMPLES:
        stretches = [run[start : start + 500] for run in runs for start in range(0, len(run), 500)]
        runs = stretches[:: total // _SAMPLES]
    return np.split(standardised(np.vstack(runs)), np.cumsum([len(run) for run in runs])[:-1])
