"""A sample time, a history and a horizon, from the step response that the records show."""

from collections.abc import Iterable
from heapq import nlargest
from typing import NamedTuple

from fedctrl.base.errors import collected_warnings
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import html_card
from fedctrl.data import Dataset, as_dataset, longest_run, runs_of, suggested_dt
from fedctrl.federation import FederatedPredictor, Peers, units_of
from fedctrl.identification import step_responses
from fedctrl.prediction import Predictor, dead_times, horizon_for, longest_dead_time, rise_of, scaled_coefficients

_SAMPLES, _PEERS = 20_000, 8  # more would not change the advice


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
