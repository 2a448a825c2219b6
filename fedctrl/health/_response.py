"""Has the plant's gain or dead time changed, or does a valve stick? Likelihood-ratio tests, sound in closed loop.

Let b be what the inputs add to the model's prediction, and e the prediction's error. If they now act k times as
strongly and δ samples later, then

    v_t = e_t + b_t − k · b_(t−δ)

is noise alone. Its spectrum is not known, since it holds the loads, so it is fitted freely, as one power for each band
of frequencies. What is left of −2 log(likelihood) is the misfit

    Σ over the bands: (frequencies in the band) · log(power of v in the band).

A plain regression of e on b would be misled by feedback: when a load moves the input and the output stays put, it finds
no gain. The misfit is not, because feedback only filters the noise, and by Jensen's formula no causal filter with a
leading 1 lowers the mean of a log spectrum. Evidence thus comes only from set points or other moves from outside.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, runs_of
from fedctrl.health._record import Errors
from fedctrl.prediction import Model

_POSITIVE_GAINS = 2.0 ** (np.arange(-24, 17) / 8)
_GAINS = np.r_[-1.0, -0.5, 0.0, _POSITIVE_GAINS]
_DELAYS = np.arange(17)

# A fit is never exact, and a robust loop bears this much. Only what lies clearly outside is a finding.
_TOLERATED_GAINS = (0.7, 1.45)
_TOLERATED_DELAY = 2
_EVIDENCE = 20.0  # by how much the best tolerated plant's misfit must exceed the best of all
_DISCOUNT_AT_REST = 0.4

_SPANS = (120, 260)  # samples: a large change shows early in a short span, and a small one only in a long span
_FEWEST = 80  # samples
_NARROWEST_BAND = 6  # frequencies; from there each band is half as wide as all those below it
_FINEST_NOISE = 1e-3  # of an output's scale, so that rounding errors are no evidence


class ResponseChange(NamedTuple):
    """How the plant responds, against the model."""

    inputs: tuple[int, ...]
    """The inputs whose effect was varied: all of them, or one."""
    gain: float
    delay: int
    evidence: float
    """The likelihood ratio, as 2 log, of this plant against the best one within the tolerances."""
    is_tested: bool
    """Whether the inputs moved enough to tell half the gain from the model's."""

    @property
    def has_changed(self) -> bool:
        return self.evidence > _EVIDENCE


def estimate_response(errors: Errors, y_ref: Array, model: Model) -> ResponseChange:
    """The gain and the extra dead time that explain the errors best, of all the inputs together or of one alone."""
    delayed = _delayed(errors.input_terms)
    usable = np.isfinite(errors.values).all(axis=1) & np.isfinite(delayed).all(axis=(1, 2, 3))
    output_scale = model.scale[model.signals.n_drivers :]
    values, terms = errors.values[usable] / output_scale, delayed[usable] / output_scale[:, None, None]
    if len(values) < _FEWEST:
        return ResponseChange((), 1.0, 0, 0.0, is_tested=False)

    spans = sorted({min(span, len(values)) for span in _SPANS})
    responses = [_best_response(values[-span:], terms[-span:]) for span in spans]
    strongest = max(responses, key=lambda response: response.evidence)
    is_tested = any(response.is_tested for response in responses)

    # At a fixed set point, a few sudden loads may be all that moved. They are no steady noise, and mimic some evidence.
    set_points_stood_still = (y_ref[-spans[-1] :] == y_ref[-1]).all()
    discount = _DISCOUNT_AT_REST if set_points_stood_still else 1.0
    return strongest._replace(evidence=discount * strongest.evidence, is_tested=is_tested)


def _best_response(errors: Array, terms: Array) -> ResponseChange:
    """From errors of time × outputs, and input terms of time × outputs × inputs × delays."""
    n_u = terms.shape[2]
    groups = [tuple(range(n_u))] + [(j,) for j in range(n_u) if n_u > 1]
    error_spectra, term_spectra = _cosine_transform(errors), _cosine_transform(terms)
    starts = _band_starts(*error_spectra.shape)
    error_spectra, term_spectra = _decorrelated(error_spectra, term_spectra, starts)
    misfit = np.array([_misfit(error_spectra, term_spectra[:, :, group].sum(axis=2), starts) for group in groups])

    is_tolerated_gain = (_TOLERATED_GAINS[0] <= _GAINS) & (_TOLERATED_GAINS[1] >= _GAINS)
    best_tolerated = misfit[:, is_tolerated_gain, : _TOLERATED_DELAY + 1].min()
    group, gain, delay = np.unravel_index(misfit.argmin(), misfit.shape)
    is_tested = misfit[0, _GAINS == 0.5].min() - misfit.min() > _EVIDENCE
    return ResponseChange(
        groups[group], float(_GAINS[gain]), int(delay), best_tolerated - misfit.min(), bool(is_tested)
    )


def explained(errors: Errors, response: ResponseChange) -> Errors:
    """The errors that the model would make if it had this gain and dead time."""
    terms = errors.input_terms[:, :, response.inputs].sum(axis=2)
    delayed = _delayed(terms)[..., response.delay]
    return errors._replace(values=errors.values + terms - response.gain * delayed)


def changed_response(response: ResponseChange, model: Model) -> list[Finding]:
    if not response.has_changed:
        return []
    names = ", ".join(model.inputs[j] for j in response.inputs)
    if abs(response.gain) < 0.15:
        message = f"The outputs hardly respond to {names} any more. Check the actuator and the sensors."
        return [Finding("no response", message, signal=names)]

    findings = []
    if not _TOLERATED_GAINS[0] <= response.gain <= _TOLERATED_GAINS[1]:
        message = f"The gain from {names} is about {response.gain:.2g} times the model's. Find the cause, or refit."
        findings.append(Finding("gain", message, signal=names, remedy="refit"))
    if response.delay > _TOLERATED_DELAY:
        lateness = f"{'at least' if response.delay == _DELAYS[-1] else 'about'} {response.delay} samples"
        message = f"The plant responds to {names} {lateness} later than the model. Find the cause, or refit."
        findings.append(Finding("dead time", message, signal=names, remedy="refit"))
    return findings


def _misfit(error_spectra: Array, term_spectra: Array, starts: Array) -> Array:
    """gains × delays, from spectra of frequencies × outputs, and of frequencies × outputs × delays."""
    widths = np.diff(starts, append=len(error_spectra))

    def band_means(products: Array) -> Array:
        return np.add.reduceat(products, starts, axis=0) / widths[:, None, None]

    # The power of v = a − k b is a quadratic in k. Each array is bands × outputs × delays.
    a = error_spectra[..., None] + term_spectra[..., :1]
    aa, ab, bb = band_means(a * a), band_means(a * term_spectra), band_means(term_spectra * term_spectra)
    k = _GAINS[:, None, None, None]
    power = np.maximum(aa - 2 * k * ab + k * k * bb, 0.0) + _FINEST_NOISE**2
    return np.einsum("b,gbod->gd", widths, np.log(power))


def _decorrelated(error_spectra: Array, term_spectra: Array, starts: Array) -> tuple[Array, Array]:
    """The spectra with the outputs turned, band by band, so that their errors are uncorrelated.

    A load that moves several outputs together would otherwise count once for each, and look like evidence.
    """
    errors, terms = error_spectra.copy(), term_spectra.copy()
    for start, stop in pairwise([*starts, len(errors)]):
        directions = np.linalg.eigh(errors[start:stop].T @ errors[start:stop])[1]
        errors[start:stop] = errors[start:stop] @ directions
        terms[start:stop] = np.einsum("foid,op->fpid", terms[start:stop], directions)
    return errors, terms


def _band_starts(frequencies: int, outputs: int) -> Array:
    starts, narrowest = [0], max(_NARROWEST_BAND, 3 * outputs)
    while (following := starts[-1] + max(narrowest, starts[-1] // 2)) <= frequencies - narrowest:
        starts.append(following)
    return np.array(starts)


def _cosine_transform(signals: Array) -> Array:
    """The orthonormal DCT-II along time, without the mean. Unlike a Fourier transform, it sees no jump at the ends."""
    count = len(signals)
    mirrored = np.fft.rfft(np.concatenate([signals, signals[::-1]]), axis=0)[1:count]
    half_sample_shift = np.exp(-0.5j * np.pi * np.arange(1, count) / count)
    return (mirrored.T * half_sample_shift).T.real / np.sqrt(2 * count)


def _delayed(terms: Array) -> Array:
    """`terms` with a further, last axis for the delays. Before the record's start they are NaN."""
    unknown_past = np.full((_DELAYS[-1], *terms.shape[1:]), np.nan)
    return sliding_window_view(np.concatenate([unknown_past, terms]), len(_DELAYS), axis=0)[..., ::-1]


# --- A valve that sticks. The commands are passed through a model of it, and an ARX model is fitted with the positions.

_LAGS = 8
_FEWEST_PER_REGRESSOR, _MOST_SAMPLES = 5, 4000
_NARROWEST, _WIDEST = 0.15, 2.0  # of the bands that are tried, in standard deviations of the command
_HARMLESS_BAND, _ABSURD_BAND = 0.015, 0.2  # of an input's range: any valve has the one, and none the other
_SLIP_STEP, _BACKLASH_STEP = 1.007, 1.12  # from band to band; stick-slip soon goes astray unless its band is exact
_SHORTLIST = 6
_LEAST_SHARE = 0.04  # of an output's squared errors
_PEAK, _PEAK_EVIDENCE = 1.5, 50.0  # against a far narrower and a wider band: as a factor on that share, and as 2 log


def sticking_valves(record: Dataset) -> list[Finding]:
    """The inputs that act as if they stuck, or had backlash, where the record holds their commands."""
    return sticking(record.signals, dead_bands(record))


def dead_bands(record: Dataset) -> Array:
    """Per input: the change of its command that it clearly does not follow, or 0."""
    return bands_in(runs_of(record), record.signals, np.zeros(record.signals.n_u))


def sticking(signals: Signals, bands: Array) -> list[Finding]:
    message = (
        "{} sticks: it does not follow a change of its command of less than about {:.2g}. "
        "Have the valve or damper serviced; neither a new fit nor a new tuning cures that."
    )
    stuck = [(name, band) for name, band in zip(signals.inputs, bands, strict=True) if band]
    return [Finding("sticking valve", message.format(name, band), signal=name, remedy="repair") for name, band in stuck]


def bands_in(runs: list[Array], signals: Signals, input_range: Array, dead_time: int = 0) -> Array:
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
