"""A record made ready for a fit: outliers repaired, coordinates chosen, and what feedback did to it found out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.signals import Signals
from fedctrl.data import factor, repair, window_mean
from fedctrl.identification import Form, Gains, Layout
from fedctrl.prediction._direct_term import has_direct_term
from fedctrl.prediction._structure import LAW_LAGS, inputs_without_excitation, shows_operating_point, spreads


class Examined:
    """One unit's runs, as a fit with this t_ini sees them. Each finding is made when it is first asked for."""

    def __init__(
        self, runs: Sequence[Array], signals: Signals, t_ini: int, step: Array | None = None, gains: Gains | None = None
    ) -> None:
        """`step` is the runs' step factor, if that is at hand."""
        self.signals, self.t_ini, self.gains = signals, t_ini, gains
        self.logged = list(runs)
        self.repair = repair(runs, signals)
        self.runs = self.repair.runs
        self.step = factor(self.runs, t_ini + 1) if step is None or len(self.repair.outliers) else step

    @cached_property
    def has_direct_term(self) -> bool:
        return has_direct_term(self.runs, self.signals, self.t_ini)

    @cached_property
    def idle_inputs(self) -> Array:
        """For each input, whether it only answered the outputs' noise, and so shows nothing of the plant."""
        # However short the window is, a PID law on a late measurement takes a few lags to show.
        has_room = self.t_ini < LAW_LAGS and max(map(len, self.runs)) > 2 * LAW_LAGS * self.signals.width
        step = factor(self.runs, LAW_LAGS + 1) if has_room else self.step
        step = Form(np.zeros(self.signals.width), self.scale(), False, False).scaled(step)
        idle = inputs_without_excitation(step[None], self.signals)[0]
        return idle & (not (idle.any() and self.has_direct_term))

    def scale(self, at_least: Array | float = 0.0) -> Array:
        """Each signal's standard deviation. That of a constant one is taken to be its size."""
        mean = window_mean(self.step)[-self.signals.width :]
        spread = np.maximum(spreads(self.step[None], self.signals.width)[0], at_least)
        return np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1.0))

    def form(self, affine: bool | None, feedthrough: bool | None, scale: Array | None = None) -> Form:
        """The coordinates and terms of its fit. None leaves a choice to the data."""
        scale = self.scale() if scale is None else scale
        mean = window_mean(self.step)[-self.signals.width :]
        if affine is None:
            step = Form(np.zeros_like(mean), scale, False, False).scaled(self.step)
            affine = bool(shows_operating_point(step[None], self.signals)[0])
        return Form(mean * affine, scale, affine, self.has_direct_term if feedthrough is None else feedthrough)

    def layout(self, form: Form) -> Layout:
        absent = frozenset() if self.gains is None else self.gains.absent
        return Layout(self.signals.n_drivers, self.signals.n_y, self.t_ini, form.affine, form.feedthrough, absent)
