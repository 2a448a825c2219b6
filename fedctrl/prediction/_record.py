"""A record made ready for a fit, and what it shows about itself: an operating point, feedback, excitation and noise.

The functions take a stack of *step factors*, one per unit. Their columns are [1, t_ini past samples, this sample].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, norms, significant, triangular, unexplained
from fedctrl.base.signals import Signals
from fedctrl.data import columns, factor, repair, window_count, window_mean
from fedctrl.identification import Form, Gains, KnownGains, Layout, Plausible, checked_gains, identify
from fedctrl.prediction._direct_term import has_direct_term
from fedctrl.sampling import Samples, inputs_under_feedback

_FALSE_ALARM = 1e-5
_FALSE_ALARM_IF_INTEGRATING = 0.01
_SLOWEST_POLE = 0.995  # of an output that does not count as integrating
_CLIFF = 1e-3
_ROUNDING = 1e-10  # of a sum of squares: the least that a Gram matrix resolves
_LAW_LAGS = 6  # the most that a logged control law is taken to have
_OWN_SHARE = 0.1  # of an input's unforeseen moves, below which it has none of its own
_EXACT_LAW = 1e-3  # the same, where the outputs are not mostly noise
_NOISE_SHARE = 0.01  # of an output's variance
_FEWEST_SPARE = 8  # samples beyond the regressors


class Assumptions(NamedTuple):
    """What the user states of the plant. None leaves it to the data."""

    affine: bool | None = None
    feedthrough: bool | None = None
    gains: Gains | None = None

    @classmethod
    def checked(cls, signals: Signals, affine: Any, feedthrough: Any, gains: KnownGains | None) -> Assumptions:
        switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        return cls(*switches, checked_gains(gains, signals))

    def layout(self, signals: Signals, t_ini: int, affine: bool, feedthrough: bool) -> Layout:
        absent = frozenset() if self.gains is None else self.gains.absent
        return Layout(signals.n_drivers, signals.n_y, t_ini, affine, feedthrough, absent)


NONE_STATED = Assumptions()


class Examined:
    """One unit's runs, repaired, as a fit with this t_ini sees them. Each finding is made when first asked for."""

    def __init__(
        self,
        runs: Sequence[Array],
        signals: Signals,
        t_ini: int,
        stated: Assumptions = NONE_STATED,
        weights: Sequence[Array] | None = None,
    ) -> None:
        """`weights` are those of the samples, if some are partly forgotten."""
        self.signals, self.t_ini, self.stated, self.weights = signals, t_ini, stated, weights
        self.logged = list(runs)
        self.repair = repair(runs, signals)
        self.runs = self.repair.runs
        self.step = factor(self.runs, t_ini + 1)
        self._searched: dict[tuple[Layout, bytes], list[Plausible]] = {}

    @cached_property
    def has_direct_term(self) -> bool:
        return has_direct_term(self._step_for_a_law, self.signals)

    @cached_property
    def idle_inputs(self) -> Array:
        """For each input, whether it only answered the outputs' noise, and so shows nothing of the plant."""
        idle = inputs_without_excitation(self._step_for_a_law[None], self.signals)[0]
        return idle & (not (idle.any() and self.has_direct_term))

    @property
    def has_delayed_feedback(self) -> bool:
        """Whether some input answers the outputs of earlier samples."""
        samples = Samples.of_runs(self.runs, self.signals.n_u, self.signals.n_drivers)
        return bool(inputs_under_feedback(samples, feedthrough=True).any())

    def scale(self, at_least: Array | float = 0.0) -> Array:
        """Each signal's standard deviation. That of a constant one is taken to be its size."""
        spread = np.maximum(spreads(self.step[None], self.signals.width)[0], at_least)
        return np.where(spread > 0, spread, np.where(self._mean != 0, np.abs(self._mean), 1.0))

    def form(self, affine: bool | None, feedthrough: bool | None, scale: Array | None = None) -> Form:
        """The coordinates and terms of its fit. None leaves a choice to the data."""
        if affine is None:
            affine = bool(shows_operating_point(self._scaled(self.step)[None], self.signals)[0])
        if feedthrough is None:
            feedthrough = self.has_direct_term
        return Form(self._mean * affine, self.scale() if scale is None else scale, affine, feedthrough)

    def layout(self, form: Form) -> Layout:
        return self.stated.layout(self.signals, self.t_ini, form.affine, form.feedthrough)

    def own_runs(self, form: Form) -> list[Array]:
        """The runs about this form's centre, but in their own scale, so that no fleet changes the own equations."""
        return replace(form, scale=self.scale()).scaled_runs(self.runs)

    def own_equations(self, form: Form) -> list[Plausible]:
        """Those of `own_runs`. They are sought once for all forms that differ in scale alone."""
        layout, centre = self.layout(form), form.centre.tobytes()
        if (layout, centre) not in self._searched:
            self._searched[layout, centre] = identify(layout, self.own_runs(form), self.weights)
        return self._searched[layout, centre]

    @cached_property
    def _mean(self) -> Array:
        return window_mean(self.step)[-self.signals.width :]

    @cached_property
    def _step_for_a_law(self) -> Array:
        """However short the window is, a PID law on a late measurement takes a few lags to show."""
        has_room = self.t_ini < _LAW_LAGS and max(map(len, self.runs)) > 2 * _LAW_LAGS * self.signals.width
        return self._scaled(factor(self.runs, _LAW_LAGS + 1) if has_room else self.step)

    def _scaled(self, step: Array) -> Array:
        return Form(np.zeros(self.signals.width), self.scale(), False, False).scaled(step)


def spreads(steps: Array, width: int) -> Array:
    """Each signal's standard deviation, units × signals. A constant signal gives exactly 0."""
    count = np.sqrt(np.maximum(window_count(steps), 1))[:, None]
    std = (norms(steps[:, 1:, 1:]) / count).reshape(len(steps), -1, width).max(axis=1)
    return np.where(std > 1e-12 * np.abs(window_mean(steps)[:, -width:]), std, 0.0)


def shows_operating_point(steps: Array, signals: Signals) -> Array:
    """Whether the origin lies far outside the data, or a constant clearly improves the one-step fit.

    Less evidence is asked of an output that integrates. A missed constant makes its predictions drift, and hardly
    shows in one step, where the output's level takes its place.
    """
    G, count, size = gram(steps), window_count(steps), steps.shape[-1]
    others, outputs, freedom = np.arange(1, size), np.arange(size - signals.n_y, size), count - size
    # The squared Mahalanobis distance from the origin to the windows. Slow signals make it large by chance.
    distance = count / np.maximum(unexplained(G, others, np.array([0]))[:, 0], 1e-12) - 1
    far = (freedom >= 3) & (distance > (5 * count / np.maximum(freedom, 1)) ** 2)
    far |= (np.abs(window_mean(steps)[:, -signals.width :]) > 3 * spreads(steps, signals.width)).any(axis=1)
    without = unexplained(G, others[: -signals.n_y], outputs)
    with_constant = np.sum(steps[:, outputs[0] :, outputs] ** 2, axis=1) + _ROUNDING * G[:, outputs, outputs]
    plain, likely = (
        significant(without - with_constant, 1, with_constant, freedom[:, None], level)
        for level in (_FALSE_ALARM, _FALSE_ALARM_IF_INTEGRATING)
    )
    shown = far | plain.any(axis=1)
    for unit in np.flatnonzero(~shown & likely.any(axis=1)):
        shown[unit] = (likely[unit] & _integrates(steps[unit], signals)).any()
    return shown


def _integrates(step: Array, signals: Signals) -> Array:
    """For each output, whether the least-squares coefficients of its own past give it a pole that never dies away."""
    coefficients = np.linalg.lstsq(step[:, : -signals.width], step[:, -signals.n_y :], rcond=None)[0]
    newest_first = coefficients[1:].reshape(-1, signals.width, signals.n_y)[::-1]
    own_pasts = newest_first[:, signals.n_drivers :].diagonal(axis1=1, axis2=2).T
    return np.array([np.abs(np.roots(np.append(1, -own))).max(initial=0) > _SLOWEST_POLE for own in own_pasts])


def excitation_order(rows: Array, drivers: Sequence[int] | range, width: int) -> int:
    """The greatest depth at which the drivers' Hankel matrix has full rank, from (a factor of) windows."""
    H = rows[:, columns(range(rows.shape[1] // width), drivers, width)]
    size = norms(H).reshape(-1, len(drivers)).max(axis=0)
    pivots = np.abs(np.diag(triangular(H / np.tile(np.where(size > 0, size, 1.0), H.shape[1] // len(drivers)))))
    # A sine that was rounded on saving has full rank, but its pivots drop off a cliff. An offset makes the first drop.
    before = np.append(np.zeros(2 * len(drivers)), pivots[len(drivers) :])[: len(pivots)]
    weak = np.flatnonzero(pivots < np.maximum(1e-8, _CLIFF * before))
    return int(weak[0] if len(weak) else len(pivots)) // len(drivers)


def noise_levels(steps: Array, signals: Signals) -> Array:
    """Each output's white-noise level, units × outputs, from the smallest singular values of its Hankel matrix.

    With the drivers projected out, only the few directions of the state stand above the noise.
    """
    depth = (steps.shape[-1] - 1) // signals.width
    drivers = 1 + columns(range(depth), range(signals.n_drivers), signals.width)
    freedom = np.maximum(window_count(steps) - len(drivers) - 1, 1)[:, None]
    ratio = np.sqrt(np.minimum(depth / freedom, 0.5))
    levels = []
    for output in range(signals.n_drivers, signals.width):
        own = 1 + columns(range(depth), [output], signals.width)
        rest = np.asarray(np.linalg.qr(steps[:, 1:][..., np.r_[drivers, own]], mode="r"))[:, -depth:, -depth:]
        values = np.linalg.svd(rest, compute_uv=False)
        noise = values <= values[:, -1:] * (1 + ratio) / (1 - ratio)  # the width of the Marchenko-Pastur law
        levels.append(np.sqrt(np.sum(values**2 * noise, axis=1) / noise.sum(axis=1) / freedom[:, 0]))
    return np.transpose(levels)


def inputs_without_excitation(steps: Array, signals: Signals) -> Array:
    """units × inputs: whether the input did nothing but answer the outputs' noise, as in a loop at one set point.

    `steps` are the step factors of units that have no direct term, with all signals of about the same size.
    """
    t_ini = (steps.shape[-1] - 1) // signals.width - 1
    samples = window_count(steps)
    lags = int(np.clip((np.median(samples) - _FEWEST_SPARE) // signals.width - 1, 1, min(t_ini, _LAW_LAGS)))
    moments = gram(steps[:, 1:, -(lags + 1) * signals.width :])
    now = lags * signals.width
    past, outputs_now = np.arange(now), now + np.arange(signals.n_drivers, signals.width)
    noise = unexplained(moments, past, outputs_now)

    # The control law: each input as a function of the past and of this sample's outputs.
    causes, inputs_now = np.append(past, outputs_now), now + np.arange(signals.n_u)
    size = np.einsum("uii->u", moments)[:, None, None] + 1e-300
    normal, cross = moments[:, causes[:, None], causes], moments[:, causes[:, None], inputs_now]
    law = np.linalg.solve(normal + 1e-13 * size * np.eye(len(causes)), cross)
    own_moves = moments[:, inputs_now, inputs_now] - np.sum(law * cross, axis=1)
    output = causes % signals.width - signals.n_drivers
    answers = np.max(law[:, output >= 0] ** 2 * noise[:, output[output >= 0], None], axis=1)

    can_tell = (samples >= len(causes) + _FEWEST_SPARE)[:, None] & (answers > 1e-9 * size[:, 0])
    # A smooth input, such as a sum of slow sines, has few own moves too. But it stirs the outputs well.
    is_mostly_noise = (noise > _NOISE_SHARE * moments[:, outputs_now, outputs_now]).any(axis=1)
    return can_tell & (own_moves < np.where(is_mostly_noise, _OWN_SHARE, _EXACT_LAW)[:, None] * answers)
