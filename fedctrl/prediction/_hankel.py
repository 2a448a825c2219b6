"""DeePC's Hankel matrix, compressed to a square factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.results import html_card
from fedctrl.data import Dataset, blocks, columns, runs_of, window_count, windows
from fedctrl.identification import Form


@dataclass(frozen=True, eq=False, repr=False)
class HankelMatrix:
    """DeePC's Hankel matrix. Get it from :attr:`HankelPredictor.hankel`.

    The blocks :attr:`Up`, :attr:`Yp`, :attr:`Uf`, :attr:`Yf`, :attr:`Dp` and :attr:`Df` are in your units, and have a
    column for each entry of g. Their rows are samples, oldest first, each with all its signals. So ``Yf @ plan.g`` is
    ``plan.y.ravel()``. A predictor with an operating point also asks that ``ones @ g`` be 1.

    The columns are the windows of the record if :attr:`is_record`. A pooled or an updated predictor keeps only
    summaries, so its blocks are those of a square factor F with F Fᵀ = H Hᵀ. That has the same trajectories and the
    same 2-norms, and so gives the same plans, but its columns are no windows.
    """

    factor: Array
    """The square triangular factor of the rows [1, window], with signals as (w − operating point) / scale."""
    is_record: bool
    """Whether the columns are the windows of the predictor's `data`, and no mere factor."""
    data: Dataset
    form: Form
    t_ini: int

    @property
    def Up(self) -> Array:
        """The past inputs, (t_ini · inputs) × columns."""
        return self._block(slice(self.t_ini), self.data.inputs)

    @property
    def Yp(self) -> Array:
        """The past outputs."""
        return self._block(slice(self.t_ini), self.data.outputs)

    @property
    def Dp(self) -> Array:
        """The past disturbances."""
        return self._block(slice(self.t_ini), self.data.disturbances)

    @property
    def Uf(self) -> Array:
        """The future inputs, (horizon · inputs) × columns."""
        return self._block(slice(self.t_ini, None), self.data.inputs)

    @property
    def Yf(self) -> Array:
        """The future outputs."""
        return self._block(slice(self.t_ini, None), self.data.outputs)

    @property
    def Df(self) -> Array:
        """The future disturbances."""
        return self._block(slice(self.t_ini, None), self.data.disturbances)

    @property
    def ones(self) -> Array:
        """The row that weighs the constant 1: all ones for a record, and its counterpart for a factor."""
        return np.ones(self.width) if self.is_record else self.factor[:, 0].copy()

    @property
    def windows(self) -> float:
        """How many windows it stands for."""
        return float(window_count(self.factor))

    @property
    def width(self) -> int:
        """How many columns it has."""
        return int(self.windows) if self.is_record else len(self.factor)

    def __repr__(self) -> str:
        kind = "the windows of the record" if self.is_record else f"a factor that stands for {self.windows:.0f} windows"
        return f"HankelMatrix({self.width} columns: {kind})"

    def _repr_html_(self) -> str:
        shapes = {name: " × ".join(map(str, getattr(self, name).shape)) for name in ("Up", "Yp", "Uf", "Yf")}
        return html_card(repr(self), facts=shapes)

    def columns(self) -> Iterator[Array]:
        """The columns in scaled signals, as blocks of rows [1, window]."""
        if not self.is_record:
            yield self.factor
            return
        for block in blocks(runs_of(self.data), self._depth):
            yield self.form.scaled(np.c_[np.ones(len(block)), block])

    @property
    def _depth(self) -> int:
        return (len(self.factor) - 1) // self.data.signals.width

    def _block(self, steps: slice, names: tuple[str, ...]) -> Array:
        signals = self.data.signals
        wanted = columns(range(self._depth)[steps], [signals.names.index(name) for name in names], signals.width)
        if self.is_record:
            return np.vstack([windows(run, self._depth)[:, wanted] for run in runs_of(self.data)]).T
        return self.form.unscaled(self.factor)[:, 1 + wanted].T
