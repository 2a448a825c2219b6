"""The model of a unit and its fleet: plain functions on arrays of scaled samples.

_regression            the data as columns, and the noise that they are whitened for
_equation              the fit of one output's equation with given terms, under a Gaussian prior
_low_order, _long_arx  the two kinds of terms
_search, _stability    which equations a unit's own record leaves plausible
_population            the distribution that a fleet's units are drawn from
_belief                what a record makes of that distribution, or of its own past, beside its own equations
_gains                 what the engineer knows
_onestep               the ARX predictor that results, and its roll-out
"""

from fedctrl.identification._belief import (
    Belief,
    Departures,
    Verdict,
    folded,
    hedge_with,
    lead_over,
    mixed,
    own_moments,
    reliance_on,
    rescaled,
    verdict_on,
)
from fedctrl.identification._equation import (
    LONGEST_RATIO_STEP,
    NEGLIGIBLE,
    RATIO_DEVIATIONS,
    USUAL_RATIOS,
    Equation,
    Plausible,
    Terms,
    fit_equation,
    inverse_root,
    noise_with,
    regression_rows,
)
from fedctrl.identification._gains import (
    Gains,
    KnownGains,
    checked_gains,
    given_gains,
    paths_that_respond,
    steady_state,
)
from fedctrl.identification._long_arx import Solved, bayesian_regression, long_arx_equation
from fedctrl.identification._low_order import low_order_equations
from fedctrl.identification._onestep import (
    Alternative,
    Form,
    OneStep,
    error_response,
    forecast,
    one_step_of,
    plain_coefficients,
    roll_out,
    step_responses,
)
from fedctrl.identification._population import Population, Variation, population_of, variation_of, with_common_offset
from fedctrl.identification._regression import (
    LOAD_POLE,
    Layout,
    Noise,
    Regression,
    SampleRegression,
    WindowRegression,
    is_thin,
    most_exciting,
    moves_of,
)
from fedctrl.identification._search import identify, loosened, on_equal_terms, plausible, typical_equations
from fedctrl.identification._stability import steadied
