"""Settings from data alone: a sample time, a history and a horizon from the step response, and λ_g by trials."""

from collections.abc import Iterable
from heapq import nlargest
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, collected_warnings
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import html_card
from fedctrl.control import DeePCController, Ridge, design_of, solve_law
from fedctrl.data import Dataset, as_dataset, longest_run, runs_of, suggested_dt, windows
from fedctrl.federation import FederatedPredictor, Peers, units_of
from fedctrl.identification import step_responses
from fedctrl.prediction import (
    Model,
    Predictor,
    dead_times,
    hankel_matrix,
    horizon_for,
    longest_dead_time,
    one_step_map,
    rise_of,
    scaled_coefficients,
)

_SAMPLES, _PEERS = 20_000, 8  # more would not change the advice
_TRIALS = 12
_DECADES = np.arange(-8, 1.1, 0.25)  # of λ_g, about the value at which ‖g‖² costs as much as the outputs do


class Suggestion(NamedTuple):
    """Settings that go together: `t_ini` and `horizon` count samples of `dt`."""

    dt: float
    """The record's own sample time, or a multiple of it to resample to."""
    t_ini: int
    """What ``t_ini="auto"`` chooses."""
    horizon: int
    """It covers the dead time and the rise."""
    rise_time: float
    """Until the slowest output has made 63 % of its step response; inf where it does not settle within the record."""

    def _repr_html_(self) -> str:
        return html_card("Suggestion", facts=self._asdict())


@one_blas_thread()
def suggest(data: Dataset | Iterable[Dataset], peers: Peers = (), *, keep_dt: bool = False) -> Suggestion:
    """Settings for a unit: a sample time that follows its quickest loop, and a horizon that covers its slowest.

    A short record is helped by the Datasets among `peers`. With `keep_dt`, the sample time stays as it is.
    """
    others = nlargest(_PEERS, (peer for peer in units_of(peers) if isinstance(peer, Dataset)), len)
    records = [as_dataset(data), *others]
    if not keep_dt and (dt := suggested_dt(records[0], others)) > records[0].dt:
        with collected_warnings():
            records = [record.resample(dt) for record in records if longest_run(record) * record.dt > 10 * dt]
    recent = [record[-_SAMPLES:] for record in records]
    with collected_warnings():
        predictor = FederatedPredictor(recent[0], recent[1:], "auto", 1, fusion="pool")
    rise = _rise(predictor, min(max(map(len, recent)), 4_000))
    wait = longest_dead_time(dead_times(runs_of(recent[0]), predictor.signals, 100))
    horizon = horizon_for(rise, wait, len(records[0]))
    return Suggestion(predictor.dt, predictor.t_ini, horizon, rise * predictor.dt)


def _rise(predictor: Predictor, steps: int) -> float:
    """In samples, for the slowest output, each driven by the input that moves it most."""
    signals, theta = predictor.signals, scaled_coefficients(predictor.model_at())
    return rise_of(step_responses(theta, signals.width, predictor.t_ini, steps)[: signals.n_u])


@one_blas_thread()
def tune_ridge(predictor: Predictor, Q: ArrayLike = 1.0, R: ArrayLike = 0.01, lambda_y: float | None = None) -> Ridge:
    """The :class:`Ridge` whose λ_g does best in closed loop, with the predictor standing in for the plant.

    The trials start from windows of the record, and steer to outputs that it visits. Bounds are left out.
    """
    ctrl = DeePCController(predictor, Q, R, Ridge(1.0, lambda_y))
    model, hankel, data = predictor.model_at(), hankel_matrix(predictor), predictor.record
    assert hankel is not None and data is not None  # or the controller would have refused the regulariser
    n_y = model.signals.n_y

    starts = np.vstack([windows(run, predictor.t_ini)[:: 1 + len(data) // 1000] for run in runs_of(data)])
    starts = starts[np.linspace(0, len(starts) - 1, _TRIALS).astype(int)].reshape(_TRIALS, predictor.t_ini, -1)
    # Half of them return to the operating point.
    references = np.where(np.arange(_TRIALS)[:, None] % 2, starts[::-1, -1], model.operating_point)[:, -n_y:]
    unit = np.trace(design_of(ctrl).weight("Q") * model.scale[-n_y:] ** 2) * hankel.windows

    candidates = [Ridge((unit or 1.0) * 10**decade, lambda_y) for decade in _DECADES]
    costs = np.empty(len(candidates))
    with collected_warnings(), np.errstate(over="ignore", invalid="ignore"):
        for i, ridge in enumerate(candidates):
            ctrl.regularizer = ridge
            costs[i] = _cost(ctrl, model, starts, references)
    if not np.isfinite(costs).any():
        raise DataError("No λ_g keeps the predicted loop stable. Lengthen the horizon, or use regularizer=None.")
    # The stand-in shares the record's noise, which flatters a small λ_g: of those all but as good, take the largest.
    return candidates[np.flatnonzero(costs <= 1.01 * np.nanmin(costs))[-1]]


def _cost(ctrl: DeePCController, model: Model, starts: Array, y_ref: Array) -> float:
    """The cost of all trials. Without limits the law is linear, so they can run side by side."""
    law, design, signals = solve_law(ctrl), design_of(ctrl), model.signals
    Q, R, n_u = design.weight("Q"), design.weight("R"), signals.n_u
    slopes, constant = one_step_map(model)
    past, d = starts.reshape(len(starts), -1), starts[:, -1, n_u : signals.n_drivers]

    held = np.column_stack([np.ones(len(d)), d, y_ref])
    u_ref = held @ law.default_u_ref.T
    feedback = law.state_gain[:n_u, : past.shape[1]]
    feedforward = held @ law.held_reference_gain()[:n_u].T + law.state_gain[:n_u, -1]

    total = 0.0
    for _ in range(max(4 * design.horizon, 40)):
        u = law.input_centre + law.input_scale * (past @ feedback.T + feedforward)
        y = np.hstack([past, u, d]) @ slopes.T + constant
        past = np.hstack([past[:, signals.width :], u, d, y])
        total += np.sum((y - y_ref) @ Q * (y - y_ref)) + np.sum((u - u_ref) @ R * (u - u_ref))
    return total
