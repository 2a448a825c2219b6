"""An unstable fit that rests on a few samples, such as a cell's collapse at the end of each discharge.

The likelihood takes the noise for Gaussian. A few events that no linear equation can follow then outweigh all other
samples, and the fit may buy a smaller error there with an unstable pole. A plant that is truly unstable is different:
its equation either follows the large moves too, or predicts the ordinary samples better than a stable one does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification._equation import Equation, Innovations
from fedctrl.identification._long_arx import long_arx_equation
from fedctrl.identification._regression import Regression
from fedctrl.identification._stability import grows

_EXPLOSIVE = 0.2  # growth per sample. Slower growth may well be that of a truly unstable plant under a load.
_FEW = 0.02  # of the samples. Under Gaussian noise, the worst so many hold 14 % of the squared errors.
_DISTRUSTS = 3.0 ** np.arange(1, 9)


def stable_stand_in(data: Regression, output: int, equation: Equation) -> Equation | None:
    """A stable equation to use instead, if this one grows only for the sake of a few samples. Else None."""
    if not grows(equation, data.layout, _EXPLOSIVE):
        return None
    ordinary, worst = _squared_errors(data, equation)
    if worst < ordinary:
        return None
    steadied = (long_arx_equation(data, output, distrust) for distrust in _DISTRUSTS)
    stable = next((each for each in steadied if not grows(each, data.layout)), None)
    if stable is None or _squared_errors(data, stable)[0] >= ordinary:
        return None
    return replace(stable, is_stand_in=True)


def _squared_errors(data: Regression, equation: Equation) -> Array:
    """The sums of the squared innovations: of the ordinary samples, and of the few worst."""
    innovations = Innovations(data, equation.terms).at(np.append(equation.coefficients, equation.ratios))
    squares = np.sort(innovations**2)
    ordinary = len(squares) - int(_FEW * len(squares))
    return np.array([squares[:ordinary].sum(), squares[ordinary:].sum()])
