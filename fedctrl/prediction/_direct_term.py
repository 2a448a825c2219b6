"""Who causes what within one sample: the input the output (a direct term), or the output the input (feedback).

Both tie u_t to y_t, and a fit of y given u cannot tell which way. One that takes a controller for a direct term
predicts its log perfectly, and has learnt the inverse of the controller in place of the plant.

The two readings differ in what they say of the input. Under a direct term it is a test signal, which follows from its
own past. Under feedback it is a law on the outputs. Either description is simple only if it is the true one, so their
evidence is compared. Where the log cannot tell, there is no direct term, and the user can say ``feedthrough=True``.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, significant
from fedctrl.base.signals import Signals
from fedctrl.data import window_count
from fedctrl.identification import step_responses

_FALSE_ALARM = 1e-5
_LAGS, _LAGS_IF_EXACT = 4, 32
_PLAIN = 12.0  # log odds for a test signal. To invent a direct term is far worse than to miss one.
_CHATTER = -0.2  # the coefficient of an input on its last value
_MOST_SAMPLES = 400  # that count as evidence: no long record is quite linear
_ROUNDING = 1e-10  # of a signal's variance
_EXACT = 1e-6  # the share of an output's unforeseen moves that an exact tie leaves
# A step response over its first jump. That of a controller's inverse falls back: to 0 under integral action, and less
# far if the logged input is noisy.
_LASTING, _LASTING_IF_EXACT = 0.9, 0.2
_MOST_PATHS = 0.75  # the share of them that must last


def has_direct_term(step: Array, signals: Signals) -> bool:
    """Whether the drivers act on the outputs of the same sample, from a record's step factor."""
    t_ini = (len(step) - 1) // signals.width - 1
    lags = int(np.clip((window_count(step) - 4) // (2 * signals.width + 1), 1, min(t_ini, _LAGS)))
    if _SameSample(step, signals, lags).is_the_plants():
        return True
    # Noiseless data of a plant of high order take a longer history to fit exactly.
    longer = _SameSample(step, signals, min(t_ini, _LAGS_IF_EXACT))
    return longer.is_exact() and longer.is_the_plants()


class _SameSample:
    """Regressions among a sample and those before it. The columns hold the newest sample first, each signal scaled."""

    def __init__(self, step: Array, signals: Signals, lags: int) -> None:
        self._signals, self._lags, self._count = signals, lags, float(window_count(step))
        newest_first = step[1:, 1:].reshape(len(step) - 1, -1, signals.width)[:, : -lags - 2 : -1]
        size = np.linalg.norm(newest_first, axis=0).max(axis=0)
        rows = (newest_first / np.where(size > 0, size, 1.0)).reshape(len(newest_first), -1)
        self._moments = gram(rows) + _ROUNDING * np.eye(rows.shape[1])
        self._drivers, self._outputs = list(range(signals.n_drivers)), list(range(signals.n_drivers, signals.width))
        self._past = self._past_of(range(signals.width))

    def is_the_plants(self) -> bool:
        """Whether there is a tie that lasts as a plant's response does, and that no controller accounts for."""
        tied = np.flatnonzero(self._helps(self._outputs, self._drivers, self._past)).tolist()
        if not tied:
            return False
        is_a_test = sum(map(self._odds_of_a_test_signal, tied)) > _PLAIN and not any(map(self._chatters, tied))
        return self._lasts(tied, by_paths=not self._is_white_test()) and (is_a_test or self._has_the_gains_sign())

    def _is_white_test(self) -> bool:
        """Whether no driver follows from the past, and yet outputs follow from the drivers' past. No loop does that."""
        return bool(self._responds().any() and not self._helps(self._past, self._drivers, []).any())

    def _responds(self) -> Array:
        """For each output, whether the drivers' past helps to predict it."""
        return self._helps(self._past_of(self._drivers), self._outputs, self._past_of(self._outputs))

    def is_exact(self) -> bool:
        """Whether this sample's drivers leave nothing open of an output that the past does not settle."""
        left = self._squares(self._outputs, self._past + self._drivers)
        return self._count > left.shape[1] + 3 and bool((left[:, -1] < _EXACT * left[:, len(self._past)]).any())

    def _lasts(self, tied: list[int], by_paths: bool) -> bool:
        """As a whole, or on each tied driver's strongest path, lest one loop's plant vouch for another's controller."""
        responses = np.abs(self._response(with_direct_term=True))
        of_paths = responses[:, tied, responses[0, tied].argmax(axis=1)]
        at_once, soon, steady = of_paths if by_paths else np.linalg.norm(responses, axis=(1, 2))
        later, least = (steady, _LASTING_IF_EXACT) if self.is_exact() else (np.minimum(soon, steady), _LASTING)
        return bool(np.mean(later > least * at_once) >= _MOST_PATHS)

    def _odds_of_a_test_signal(self, driver: int) -> float:
        """The log odds that the driver follows from the drivers' past alone, and not from the outputs."""
        samples = min(self._count, _MOST_SAMPLES)

        def loss(squares: Array, best: float) -> Array:
            """For a model with each number of terms: its misfit beside the full one, and the price of its terms."""
            return 0.5 * samples * np.log(squares / best) + 0.5 * np.arange(len(squares)) * np.log1p(samples / squares)

        def as_a_law(outputs: list[int]) -> float:
            """The loss of the best law on these outputs, less the price of a direct term on each of them."""
            in_full = self._squares([driver], self._past + outputs)[0]
            in_short, best = self._squares([driver], outputs + self._past_of([driver, *outputs]))[0], in_full[-1]
            price_of_the_tie = loss(np.full(1 + len(outputs), best), best)[-1]
            return float(min(loss(in_short, best).min(), loss(in_full, best)[-1]) - price_of_the_tie)

        from_the_past = self._squares([driver], self._past)[0, -1]
        histories = self._past_of([driver]), self._past_of(self._drivers)
        as_a_test = min(loss(self._squares([driver], terms)[0], from_the_past).min() for terms in histories)
        # A controller answers all outputs, or else the one that it is paired with.
        paired = min(self._outputs, key=lambda output: self._squares([driver], [*self._past, output])[0, -1])
        return float(min(as_a_law(self._outputs), as_a_law([paired])) - as_a_test)

    def _chatters(self, driver: int) -> bool:
        """Derivative action on noise takes each move back at once. Its inverse is a lag, and would pass for a plant."""
        own_past = self._past_of([driver])
        on_the_last = np.linalg.solve(self._moments[own_past][:, own_past], self._moments[own_past, driver])[0]
        return bool(on_the_last < _CHATTER)

    def _has_the_gains_sign(self) -> bool:
        """Negative feedback ties u_t to y_t against the sign of the plant's later response, if the log shows that."""
        direct, later = self._response(with_direct_term=True)[0], self._response(with_direct_term=False)[1]
        tied = np.flatnonzero(self._helps(self._drivers, self._outputs, self._past))
        strongest = np.abs(direct[:, tied]).argmax(axis=0), tied  # each tied output's strongest direct term
        return bool(self._responds()[tied].any() and (later[strongest] * direct[strongest] > 0).all())

    def _response(self, with_direct_term: bool) -> tuple[Array, Array, Array]:
        """Read as a plant, the response to a step, drivers × outputs: at once, after a while, and in the end."""
        signals, terms = self._signals, self._drivers * with_direct_term + self._past
        coefficients = np.zeros((len(self._moments), signals.n_y))
        coefficients[terms] = np.linalg.solve(self._moments[terms][:, terms], self._moments[terms][:, self._outputs])
        by_lag = coefficients.reshape(-1, signals.width, signals.n_y)
        oldest_first = by_lag[::-1].reshape(-1, signals.n_y)[: -signals.n_y]
        theta = np.c_[np.zeros(signals.n_y), oldest_first.T]
        sums = by_lag.sum(axis=0)
        steady = sums[self._drivers] @ np.linalg.pinv(np.eye(signals.n_y) - sums[self._outputs])
        return by_lag[0, self._drivers], step_responses(theta, signals.width, self._lags, 30)[:, -1], steady

    def _helps(self, terms: list[int], signals: list[int], beside: list[int]) -> Array:
        """For each signal, whether these terms predict it significantly better than those `beside` them do alone."""
        squares = self._squares(signals, beside + terms)
        explained, left = squares[:, len(beside)] - squares[:, -1], squares[:, -1] + 100 * _ROUNDING
        return significant(explained, len(terms), left, self._count - squares.shape[1], _FALSE_ALARM)

    def _squares(self, signals: list[int], terms: list[int]) -> Array:
        """What is left of each signal's sum of squares with none of the terms, the first, the first two, and so on."""
        order = np.array(terms + signals)
        rows = lapack.dpotrf(self._moments[order[:, None], order], lower=1)[0][len(terms) :]
        return np.cumsum(rows[:, ::-1] ** 2, axis=1)[:, ::-1][:, : len(terms) + 1]

    def _past_of(self, signals: Iterable[int]) -> list[int]:
        return [lag * self._signals.width + signal for lag in range(1, self._lags + 1) for signal in signals]
