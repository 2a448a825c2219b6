"""The identification of a plant from scaled samples: plain functions on arrays."""

from fedctrl.identification._equation import (
    USUAL_RATIOS,
    Equation,
    Innovations,
    Plausible,
    Terms,
    fit_equation,
    inverse_root,
    noise_with,
)
from fedctrl.identification._long_arx import least_squares_equations, long_arx_equation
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
from fedctrl.identification._regression import (
    Layout,
    Regression,
    SampleRegression,
    WindowRegression,
    is_thin,
    most_exciting,
    moves_of,
)
from fedctrl.identification._search import identify, loosened, on_equal_terms, plausible
from fedctrl.identification._window_form import one_step_of
from fedctrl.identification._with_prior import LEAST_SAMPLES, best_rival, free_fit, posterior, with_constant

__all__ = [
    "LEAST_SAMPLES",
    "LOAD_POLE",
    "USUAL_RATIOS",
    "Alternative",
    "Equation",
    "Form",
    "Innovations",
    "Layout",
    "Noise",
    "OneStep",
    "Plausible",
    "Regression",
    "SampleRegression",
    "Terms",
    "WindowRegression",
    "best_rival",
    "error_response",
    "fit_equation",
    "forecast",
    "free_fit",
    "identify",
    "inverse_root",
    "is_thin",
    "least_squares_equations",
    "long_arx_equation",
    "loosened",
    "low_order_equations",
    "most_exciting",
    "moves_of",
    "noise_with",
    "on_equal_terms",
    "one_step_of",
    "plausible",
    "posterior",
    "roll_out",
    "step_responses",
    "with_constant",
]
