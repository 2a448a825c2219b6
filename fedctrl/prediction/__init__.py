"""From one unit's records to a predictor. Nothing here knows of costs or solvers."""

from fedctrl.prediction._direct_term import has_direct_term
from fedctrl.prediction._doubts import (
    contradiction,
    flat_log,
    lack_of_excitation,
    samples_for_deepc,
    samples_needed,
    shortcoming,
)
from fedctrl.prediction._fit import Fit, Learner, Remembered, fit_alone, reported
from fedctrl.prediction._fitted import (
    FittedPredictor,
    HankelPredictor,
    fit_document,
    fit_from_document,
    gains_of,
    hankel_matrix,
)
from fedctrl.prediction._hankel import HankelMatrix
from fedctrl.prediction._held_out import Stretch, Validation, draw_validations, scored, validate
from fedctrl.prediction._model import (
    Model,
    observer_form,
    one_step_map,
    polynomials,
    regressor_values,
    scaled_coefficients,
    scaled_uncertainty,
)
from fedctrl.prediction._model_predictor import ModelPredictor, behaviour_document, exact_model, horizon_map
from fedctrl.prediction._predictor import (
    Predictor,
    RolledOut,
    by_predict,
    checked_forecast,
    checked_past,
    checked_predictor,
    extent_of,
    keeps_to_its_model,
    require_updatable,
)
from fedctrl.prediction._probing import Linearization
from fedctrl.prediction._record import (
    NONE_STATED,
    Assumptions,
    Examined,
    excitation_order,
    inputs_without_excitation,
    noise_levels,
    shows_operating_point,
    spreads,
)
from fedctrl.prediction._update import stuck_readings
from fedctrl.prediction._window import (
    best_t_ini,
    dead_time_advice,
    dead_times,
    horizon_for,
    longest_dead_time,
    resolve_window,
    rise_of,
)
