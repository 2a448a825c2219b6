"""Does the plant answer its inputs as the model says? The test of its gain and dead time, and of a valve that sticks.

Let b be what the inputs add to the model's prediction, and e the prediction's error. If they now act k times as
strongly and δ samples later, then

    v_t = e_t + b_t − k · b_(t−δ)

is noise and load alone. Their spectrum is not known, so v is predicted from its own past, by least squares. What is
left of −2 log(likelihood) over n samples is the misfit

    n · log(variance of v that its past does not explain).

A plain regression of e on b would be misled by feedback: when a load moves the input and the output stays put, it finds
no gain. The misfit is not, because feedback only filters v's past, which the prediction knows already. Evidence, the
difference of two misfits, thus comes from moves that the errors did not cause, such as a set point's.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.sensors import stretches
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, runs_of
from fedctrl.health._record import LARGEST, LONGEST_LAG, Errors, LoopRecord, step_responses
from fedctrl.prediction import Model

TOLERATED_DELAY = 2
"""Samples. A fit is never exact, and a robust loop bears this much."""
LEAD_IN = 10
"""Samples before a span, which serve only to predict its first."""

_MEMORIES = (0.6, 0.9)  # of the running means that predict v, beside its last two values
_PRICE_OF_A_LOAD = 5.0  # in samples: of two loads that predict themselves equally well, the smaller is the likelier
_PRICE_AT_A_HIGH_GAIN = 22.0  # feedback makes a load mimic a low gain only, and a loop that swings predicts itself
_MODEL_ERROR, _LEAST_NOISE = 0.15, 0.4  # no model is right to better than these shares of b and of the fit's noise
_MOST_VOTERS = 4  # outputs

_GAINS = np.r_[-1.0, -0.5, 0.0, 2.0 ** (np.arange(-24, 17) / 8)]
_LOWEST_GAIN, _HIGHEST_GAIN = 0.7, 1.45  # that are tolerated
_EVIDENCE = 16.0
_DISCOUNT_AT_REST = 0.4
_FEWEST, _SPANS = 80, (120, 260)  # samples: a large change shows early in a short span, and a small one in a long span


def misfits(errors: Array, terms: Array, noise: Array, gains: Array, paths: Array) -> Array:
    """gains × delays: the misfit, less the model's own, if these `paths` have changed.

    `errors` is (`LEAD_IN` + n) × outputs, and `terms` is that × inputs × delays. `noise` is the outputs' variance by
    the fit, and `paths` marks outputs × inputs. One of the `gains` is 1.
    """
    n, b = len(errors) - LEAD_IN, np.einsum("toid,oi->odt", terms, paths)
    filters, of_white_noise = _filters(n)
    floor = _LEAST_NOISE**2 * noise + _MODEL_ERROR**2 * terms[..., 0].sum(axis=2).var(axis=0)

    # A load moves several outputs together, and must not count once for each. So they share one vote, by their moves.
    votes = b[:, 0].var(axis=1) / noise + 1e-12
    voters = [i for i in np.argsort(-votes)[:_MOST_VOTERS] if votes[i] > 0.01 * votes.max()]
    errors, b = errors[:, voters], b[voters]
    floor = floor[voters] + 1e-10 * (errors.var(axis=0) + b.var(axis=2).max(axis=1))  # for the rounding of wild values

    def with_its_past(series: Array) -> Array:
        return ((series - series[..., :1]) @ filters).reshape(*series.shape[:2], -1, n)

    # The moments of v = a − k b and its past are a quadratic in k. Each is outputs × delays × (past, v) × (past, v).
    a_rows, b_rows = with_its_past(errors.T[:, None] + b[:, :1]), with_its_past(b)
    aa, ab, bb = (x @ y.swapaxes(2, 3) for x, y in ((a_rows, a_rows), (a_rows, b_rows), (b_rows, b_rows)))
    k = gains[:, None, None, None, None]
    moments = aa + floor[:, None, None, None] * of_white_noise - k * (ab + ab.swapaxes(2, 3)) + k**2 * bb
    whole, unexplained = moments[..., -1, -1], np.linalg.cholesky(moments)[..., -1, -1] ** 2
    prices = np.where(gains > 1, _PRICE_AT_A_HIGH_GAIN, _PRICE_OF_A_LOAD)[:, None, None]
    whole, unexplained = (np.log(variance / variance[gains == 1, :, :1]) for variance in (whole, unexplained))
    misfit = n * unexplained + prices * whole
    return np.average(misfit, axis=1, weights=votes[voters])


@lru_cache(maxsize=64)
def _filters(n: int) -> tuple[Array, Array]:
    """The map from a series to the rows (its past, itself) over its last n samples, and their moments in noise."""
    age = np.arange(LEAD_IN, LEAD_IN + n)[:, None] - np.arange(LEAD_IN + n)
    filters = np.array([age == 1, age == 2, *((age > 0) * memory ** np.abs(age) for memory in _MEMORIES), age == 0])
    filters /= filters.sum(axis=2, keepdims=True)
    filters -= filters.mean(axis=1, keepdims=True)  # a constant load
    return filters.reshape(-1, LEAD_IN + n).T, np.einsum("itk,jtk->ij", filters, filters)


def delayed(terms: Array, longest: int) -> Array:
    """`terms` with a further, last axis for the delays. Before the record's start they are NaN."""
    unknown_past = np.full((longest, *terms.shape[1:]), np.nan)
    return sliding_window_view(np.concatenate([unknown_past, terms]), longest + 1, axis=0)[..., ::-1]


def groups_of_paths(signals: Signals) -> list[Array]:
    """What may have changed, each as outputs × inputs: all paths, or those from one input."""
    every = np.ones((signals.n_y, signals.n_u))
    return [every, *(every * one for one in np.eye(signals.n_u) if signals.n_u > 1)]


class ResponseChange(NamedTuple):
    """How the plant responds on some paths, against the model."""

    evidence: float
    """For this plant, against the best one within the tolerances."""
    paths: Array
    gain: float = 1.0
    delay: int = 0
    is_tested: bool = False
    """Whether the inputs moved enough to tell half the gain from the model's."""

    @property
    def has_changed(self) -> bool:
        return self.evidence > _EVIDENCE

    def names(self, signals: Signals) -> tuple[str, str]:
        """Of the paths' inputs, and of their outputs."""
        outputs, inputs = map(np.unique, np.nonzero(self.paths))
        return ", ".join(signals.inputs[j] for j in inputs), ", ".join(signals.outputs[i] for i in outputs)


def estimate_response(errors: Errors, y_ref: Array, model: Model) -> ResponseChange:
    """The gain and the extra dead time that explain the errors best, of all the inputs together or of one alone."""
    terms, groups = delayed(errors.input_terms, LONGEST_LAG), groups_of_paths(model.signals)
    usable = np.flatnonzero(np.isfinite(errors.values).all(axis=1) & np.isfinite(terms).all(axis=(1, 2, 3)))
    if len(usable) < _FEWEST:
        return ResponseChange(0.0, groups[0])

    # At a fixed set point, a few sudden loads may be all that moved. They are no steady noise, and mimic some evidence.
    discount = _DISCOUNT_AT_REST if (y_ref[-_SPANS[-1] :] == y_ref[-1]).all() else 1.0
    is_tolerated = (_GAINS >= _LOWEST_GAIN) & (_GAINS <= _HIGHEST_GAIN)
    strongest, is_tested = ResponseChange(0.0, groups[0]), False
    for span in {min(span, len(usable)) for span in _SPANS}:
        rows = usable[-span:]
        misfit = np.array([misfits(errors.values[rows], terms[rows], errors.noise, _GAINS, paths) for paths in groups])
        evidence = discount * (misfit[:, is_tolerated, : TOLERATED_DELAY + 1].min() - misfit.min())
        is_tested |= bool(misfit[0, _GAINS == 0.5].min() - misfit.min() > _EVIDENCE)
        if evidence > strongest.evidence:
            group, gain, delay = np.unravel_index(misfit.argmin(), misfit.shape)
            strongest = ResponseChange(evidence, groups[group], float(_GAINS[gain]), int(delay))
    return strongest._replace(is_tested=is_tested)


def explained(errors: Errors, response: ResponseChange) -> Errors:
    """The errors that the model would make if it had this gain and dead time."""
    b = (errors.input_terms * response.paths).sum(axis=2)
    return errors._replace(values=errors.values + b - response.gain * delayed(b, response.delay)[..., -1])


def changed_response(response: ResponseChange, model: Model) -> Iterator[Finding]:
    names = response.names(model.signals)[0]
    if abs(response.gain) < 0.15:
        message = f"The outputs hardly respond to {names} any more. Check the actuator and the sensors."
        yield Finding("no response", message, signal=names)
        return
    if not _LOWEST_GAIN <= response.gain <= _HIGHEST_GAIN:
        message = f"The gain from {names} is about {response.gain:.2g} times the model's. Find the cause, or refit."
        yield Finding("gain", message, signal=names, remedy="refit")
    if response.delay > TOLERATED_DELAY:
        lateness = f"{'at least' if response.delay == LONGEST_LAG else 'about'} {response.delay} samples"
        message = f"The plant responds to {names} {lateness} later than the model. Find the cause, or refit."
        yield Finding("dead time", message, signal=names, remedy="refit")


# --- A valve that sticks. The commands are passed through a model of it, and an ARX model is fitted with the positions.

_LAGS, _LONGEST_DEAD_TIME = 8, 50  # samples
_FEWEST_PER_REGRESSOR, _MOST_SAMPLES = 5, 4000
_NARROWEST, _WIDEST = 0.15, 2.0  # of the bands that are tried, in standard deviations of the command
_HARMLESS_BAND, _ABSURD_BAND = 0.015, 0.2  # of an input's range: any valve has the one, and none the other
_SLIP_STEP, _BACKLASH_STEP = 1.007, 1.12  # from band to band; stick-slip soon goes astray unless its band is exact
_SHORTLIST = 6
_LEAST_SHARE = 0.04  # of an output's squared errors
_PEAK, _PEAK_EVIDENCE = 1.5, 50.0  # against a far narrower and a wider band: as a factor on that share, and as 2 log
_FINEST_NOISE = 1e-3  # of an output's scale, so that rounding errors are no evidence


def sticking_valves(record: Dataset) -> list[Finding]:
    """The inputs that act as if they stuck, or had backlash, where the record holds their commands."""
    return _sticking(record.signals, dead_bands(record))


def dead_bands(record: Dataset) -> Array:
    """Per input: the change of its command that it clearly does not follow, or 0."""
    return _bands_in(runs_of(record), record.signals, np.zeros(record.signals.n_u))


def sticking_in_loop(record: LoopRecord, model: Model) -> list[Finding]:
    """`sticking_valves` in a loop, whose bounds and model tell which bands and which dead time to expect."""
    commanded = np.hstack([np.where(np.isfinite(record.u_commanded), record.u_commanded, record.u), record.d, record.y])
    runs = [commanded[start:stop] for start, stop in stretches((np.abs(commanded) < LARGEST).all(axis=1))]
    input_range = np.nan_to_num(record.u_bounds[1] - record.u_bounds[0], posinf=0.0)
    responses = np.abs(step_responses(model)[:_LONGEST_DEAD_TIME, :, : model.signals.n_u]).max(axis=1)
    dead_time = int((responses < 0.05 * responses.max(axis=0)).sum(axis=0).max())
    return _sticking(model.signals, _bands_in(runs, model.signals, input_range, dead_time))


def _sticking(signals: Signals, bands: Array) -> list[Finding]:
    message = (
        "{} sticks: it does not follow a change of its command of less than about {:.2g}. "
        "Have the valve or damper serviced; neither a new fit nor a new tuning cures that."
    )
    stuck = [(name, band) for name, band in zip(signals.inputs, bands, strict=True) if band]
    return [Finding("sticking valve", message.format(name, band), signal=name, remedy="repair") for name, band in stuck]


def _bands_in(runs: list[Array], signals: Signals, input_range: Array, dead_time: int = 0) -> Array:
    """`dead_bands` from unbroken runs of time × (commands, disturbances, outputs)."""
    found = np.zeros(signals.n_u)
    lags = max(_LAGS, dead_time + _LAGS // 2)
    runs = [run for run in runs if len(run) > lags]
    if not runs:
        return found
    samples = np.vstack(runs)[-_MOST_SAMPLES:]
    age = np.concatenate([np.arange(len(run)) for run in runs])[-_MOST_SAMPLES:]
    rows = np.flatnonzero(np.minimum(age, np.arange(len(age))) >= lags)
    past = rows[:, None] - np.arange(1, lags + 1)
    if len(rows) < _FEWEST_PER_REGRESSOR * lags * (signals.width + 1):
        return found

    spread = samples.std(axis=0)
    scaled = (samples - samples.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    regressors = np.column_stack([np.ones(len(rows)), scaled[past].reshape(len(rows), -1)])
    fit = np.linalg.pinv(regressors, 1e-8)
    coefficients = fit @ scaled[rows, signals.n_drivers :]
    errors = scaled[rows, signals.n_drivers :] - regressors @ coefficients
    variance = np.square(errors).sum(axis=0) + len(rows) * _FINEST_NOISE**2

    def share_explained(gap: Array) -> float:
        """Of the errors in the output where it is greatest, by this gap between position and command."""
        news = gap[past] - regressors @ (fit @ gap[past])
        return float((np.square(news @ np.linalg.lstsq(news, errors, rcond=1e-8)[0]).sum(axis=0) / variance).max())

    for j in np.flatnonzero(spread[: signals.n_u]):
        # The errors, traced back through the input's own coefficients, tell cheaply which bands are worth a fit.
        traced = np.zeros((len(samples), signals.n_y))
        for lag, effect in enumerate(coefficients[1 + j :: signals.width] / variance):
            traced[past[:, lag]] += errors * effect

        narrowest = max(_NARROWEST, _HARMLESS_BAND * input_range[j] / spread[j])
        widest = min(_WIDEST, _ABSURD_BAND * (input_range[j] or np.inf) / spread[j])
        peaks = []
        for slips, step in ((True, _SLIP_STEP), (False, _BACKLASH_STEP)):
            bands = np.exp(np.arange(np.log(_NARROWEST / 4), np.log(2 * _WIDEST * step), np.log(step)))
            gaps = _gaps(scaled[:, j], age == 0, bands, slips)
            promise = (traced.T @ gaps).max(axis=0) / np.sqrt(np.square(np.diff(gaps, axis=0)).sum(axis=0) + 1)
            is_tried = (narrowest <= bands) & (bands <= widest)
            shortlist = [k for k in np.argsort(-promise) if is_tried[k]][: _SHORTLIST if slips else None]
            share, best = max(((share_explained(gaps[:, k]), k) for k in shortlist), default=(0.0, 0))
            beside = max(share_explained(gaps[:, np.abs(bands - bands[best] * k).argmin()]) for k in (0.25, 2))
            if share > max(_LEAST_SHARE, _PEAK * beside) and len(rows) * (share - beside) > _PEAK_EVIDENCE:
                peaks.append((share, bands[best] * spread[j]))
        found[j] = max(peaks, default=(0.0, 0.0))[1]
    return found


def _gaps(commands: Array, starts_a_run: Array, bands: Array, slips: bool) -> Array:
    """time × bands: the position less the command, of a valve that slips to its command or is dragged behind it."""
    gaps, gap = np.empty((len(commands), len(bands))), np.zeros(len(bands))
    for t, move in enumerate(np.diff(commands, prepend=commands[0]).tolist()):
        gap -= gap if starts_a_run[t] else move
        if slips:
            gap[np.abs(gap) > bands] = 0.0
        else:
            gap = np.minimum(np.maximum(gap, -bands / 2), bands / 2)
        gaps[t] = gap
    return gaps
