"""The controller to compare with: the same problem, on the plant's true model."""

from typing import Any

from numpy.typing import ArrayLike

from fedctrl.base._errors import ArgumentError
from fedctrl.control._controller import DeePCController
from fedctrl.data._system import System
from fedctrl.prediction._model_predictor import exact_predictor


class OracleController(DeePCController):
    """Model predictive control that knows the linear `plant`, with the interface of :class:`DeePCController`.

    It finds the state from the window by least squares, which is exact without noise. `options` are the
    controller's further arguments, except for a regulariser.
    """

    def __init__(
        self, plant: System, t_ini: int = 6, horizon: int = 12, Q: ArrayLike = 1.0, R: ArrayLike = 0.01, **options: Any
    ) -> None:
        if not isinstance(plant, System):
            raise ArgumentError(f"An oracle needs a System, not a {type(plant).__name__}. Wrap it: fc.System(model).")
        super().__init__(exact_predictor(plant, t_ini, horizon), Q, R, **options)
