"""Predictions of a record that was taken under feedback, which the logged inputs cannot give away.

Under feedback, later inputs hold the controller's answers to later noise and loads. Given those inputs, a model that
has learnt the controller scores well, and the true plant scores badly. So the controller is estimated too:

    u_t = law · (past samples, y_t) + the input's own moves, such as those that follow a new set point

Only the own moves are taken from the log. The rest of the input answers the predicted outputs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import standardised
from fedctrl.base.signals import Signals
from fedctrl.data import windows
from fedctrl.prediction import Predictor, is_scheduled
from fedctrl.sampling import Samples, inputs_under_feedback

_LAGS = 4
_SAMPLES = 20_000  # of each run


def logged_law(runs: Sequence[Array], predictor: Predictor) -> Array | None:
    """(lags + 1) × signals × inputs: how each input follows from a window that ends with its own sample.

    None if no input is shown to follow the outputs.
    """
    signals, lags = predictor.signals, min(predictor.t_ini, _LAGS)
    runs = [run[-_SAMPLES:] for run in runs]
    rows = np.vstack([windows(run, lags + 1) for run in runs])
    fed_back = inputs_under_feedback(Samples.of_runs(runs, signals.n_u, signals.n_drivers), predictor.feedthrough)
    if not fed_back.any():
        return None
    rows = rows - rows.mean(axis=0)
    size = np.linalg.norm(rows, axis=0) + 1e-300
    step, signal = np.divmod(np.arange(rows.shape[1]), signals.width)
    inputs_now, is_output = (step == lags) & (signal < signals.n_u), signal >= signals.n_drivers
    causes = ~inputs_now & ~(is_output & (step == lags) & predictor.feedthrough)
    slopes = np.linalg.lstsq((rows / size)[:, causes], rows[:, inputs_now], rcond=1e-9)[0] / size[causes, None]
    law = np.zeros((rows.shape[1], signals.n_u))
    law[causes] = slopes * fed_back
    return law.reshape(lags + 1, signals.width, signals.n_u)


def own_moves(run: Array, signals: Signals) -> Array:
    """samples × inputs: the part of each input that neither the past nor the outputs explain."""
    moves = np.zeros((len(run), signals.n_u))
    if len(run) < 3 * (_LAGS + 1) * signals.width or is_scheduled([run], signals):
        moves[1:] = np.diff(run[:, : signals.n_u], axis=0)
        return moves
    rows = windows(standardised(run), _LAGS + 1)
    inputs_now = _LAGS * signals.width + np.arange(signals.n_u)
    causes = np.c_[np.ones(len(rows)), np.delete(rows, inputs_now, axis=1)]
    moves[_LAGS:] = rows[:, inputs_now] - causes @ np.linalg.lstsq(causes, rows[:, inputs_now], rcond=1e-9)[0]
    return moves


def predicted_in_loop(predictor: Predictor, logged: Array, law: Array) -> Array:
    """As `Predictor.predict_windows`, but with inputs that answer the predicted outputs in place of the logged ones."""
    signals, t_ini = predictor.signals, predictor.t_ini
    simulated = logged.copy()

    def let_the_input_answer(t: int) -> None:
        recent = slice(t + 1 - len(law), t + 1)
        answer = np.tensordot(simulated[:, recent] - logged[:, recent], law, 2)
        simulated[:, t, : signals.n_u] = logged[:, t, : signals.n_u] + answer

    with np.errstate(all="ignore"):
        for t in range(t_ini, t_ini + predictor.horizon):
            let_the_input_answer(t)  # to the past, which is all that it follows if there is a direct term
            outputs = predictor.predict_windows(simulated)[:, t - t_ini]
            simulated[:, t, signals.n_drivers :] = np.nan_to_num(outputs, nan=np.inf).clip(-1e100, 1e100)
            let_the_input_answer(t)
    return simulated[:, t_ini:, signals.n_drivers :]
