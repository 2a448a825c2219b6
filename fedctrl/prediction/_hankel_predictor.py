"""The predictor of one unit from its own record."""

from collections.abc import Iterable
from typing import Literal

from fedctrl.base import checks as check
from fedctrl.base.parallel import one_blas_thread
from fedctrl.data import Dataset, as_dataset
from fedctrl.prediction._fit import fit_alone
from fedctrl.prediction._fitted import FittedPredictor
from fedctrl.prediction._pilot import resolve_window


class HankelPredictor(FittedPredictor):
    """Predicts a unit's outputs from its own record. It is immutable.

    It holds two things. :meth:`predict` and :attr:`model` are an ARX model, which is fitted to the record, and which a
    controller plans with by default. :attr:`hankel` is the record's Hankel matrix, which a controller plans with only
    if it is given a ``regularizer``.

    Parameters
    ----------
    data : Dataset, or a list of runs of one unit
    t_ini : int or "auto"
        Samples of history that fix the state: at least the plant's lag, and more where the outputs are noisy.
    horizon : int or "auto"
        Samples to predict. "auto" covers the dead time and the rise.
    affine : bool or "auto"
        Whether the plant works around an operating point other than zero. "auto" looks at the data.
    feedthrough : bool or "auto"
        Whether an input acts on the outputs of the same sample. "auto" looks at the data.
    """

    @one_blas_thread()
    def __init__(
        self,
        data: Dataset | Iterable[Dataset],
        t_ini: int | Literal["auto"] = 6,
        horizon: int | Literal["auto"] = 12,
        affine: bool | Literal["auto"] = "auto",
        *,
        feedthrough: bool | Literal["auto"] = "auto",
    ) -> None:
        data = as_dataset(data)
        switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        super().__init__(fit_alone(data, *resolve_window(t_ini, horizon, [data]), *switches))
