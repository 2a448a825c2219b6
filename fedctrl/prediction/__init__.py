"""From one unit's records to a predictor. Nothing here knows of costs or solvers."""

from fedctrl.prediction._dead_time import dead_time_advice, dead_times, horizon_covering, longest_dead_time
from fedctrl.prediction._direct_term import factor_shows_direct_term, has_direct_term, is_scheduled, shortened
from fedctrl.prediction._doubts import (
    contradiction,
    flat_log,
    lack_of_excitation,
    samples_for_deepc,
    samples_needed,
    shortcoming,
)
from fedctrl.prediction._examined import Examined
from fedctrl.prediction._fit import Fit, Learner, fit_alone, reported
from fedctrl.prediction._fitted import FittedPredictor, HankelPredictor, gains_of, hankel_matrix
from fedctrl.prediction._hankel import Behaviour, HankelMatrix
from fedctrl.prediction._held_out import Stretch, Validation, draw_validations, scored, validate
from fedctrl.prediction._memory import Remembered
from fedctrl.prediction._model import (
    Model,
    from_scaled,
    observer_form,
    one_step_map,
    polynomials,
    regressor_values,
    scaled_coefficients,
    scaled_uncertainty,
)
from fedctrl.prediction._model_predictor import ModelPredictor, exact_model, horizon_map, model_forecast
from fedctrl.prediction._predictor import (
    Extent,
    Predictor,
    arguments_in_window,
    by_predict,
    checked_forecast,
    checked_past,
    checked_predictor,
    checked_window,
    extent_of,
    predicts_like,
    split_window,
)
from fedctrl.prediction._probing import Linearization
from fedctrl.prediction._saved import behaviour_document, fit_document, fit_from_document
from fedctrl.prediction._structure import (
    excitation_order,
    input_memory,
    inputs_without_excitation,
    noise_levels,
    shows_operating_point,
    spreads,
)
from fedctrl.prediction._update import stuck_readings
from fedctrl.prediction._window_choice import best_t_ini, horizon_for, resolve_t_ini, resolve_window, rise_of
