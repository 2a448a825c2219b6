"""Has the plant's gain or dead time changed? A likelihood-ratio test that is sound in closed loop.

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
