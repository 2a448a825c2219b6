"""The model of a unit and its fleet: plain functions on arrays of scaled samples.

_noise, _regression    the noise of an equation, and the data as columns that can be whitened for it
_equation              the fit of one output's equation with given terms, under a Gaussian prior
_low_order, _long_arx  the two kinds of terms
_search, _stability    which equations a unit's own record leaves plausible
_population            the distribution that a fleet's units are drawn from
_belief                what a record makes of that distribution, or of its own past
_gains, _posterior     what the engineer knows, and all these together
_window_form, _onestep the ARX predictor that results, and its roll-out
"""

from fedctrl.identification._belief import Belief, Departures, Verdict, likeness_at, own_moments, verdict_on
from fedctrl.identification._equation import (
    NEGLIGIBLE,
    TEMPERING,
    USUAL_RATIOS,
    Equation,
    Innovations,
    Plausible,
    Terms,
    fit_equation,
    inverse_root,
    noise_with,
    regression_rows,
)
from fedctrl.identification._gains import Gains, KnownGains, checked_gains, steady_state, within_range
from fedctrl.identification._long_arx import long_arx_equation
from fedctrl.identification._low_order import low_order_equations
from fedctrl.identification._noise import LOAD_POLE, Noise
from fedctrl.identification._onestep import (
    Alternative,
    Form,
    OneStep,
    error_response,
    forecast,
    roll_out,
    step_responses,
)
from fedctrl.identification._population import Population, Variation, population_of, variation_of, with_common_offset
from fedctrl.identification._posterior import folded, given_gains, hedge_with, lead_over, mixed, reliance_on, rescaled
from fedctrl.identification._regression import (
    Layout,
    Regression,
    SampleRegression,
    WindowRegression,
    is_thin,
    most_exciting,
    moves_of,
)
from fedctrl.identification._search import identify, loosened, on_equal_terms, plausible, typical_equations
from fedctrl.identification._stability import steadied
from fedctrl.identification._window_form import one_step_of, plain_coefficients
