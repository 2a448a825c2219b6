"""The conformance check of a predictor."""

import copy

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import PluginError
from fedctrl.control import DeePCController
from fedctrl.data import runs_as, windows
from fedctrl.prediction import Predictor, by_predict, checked_predictor, extent_of
from fedctrl.testing._trials import expect, trial

_CASES = 3


def check_predictor(predictor: Predictor, *, causal: bool = True) -> None:
    """Try a predictor near its operating point, or on windows of its record.

    Its `predict` must be finite, repeatable and causal, and its outputs must follow small changes of the inputs
    smoothly. Methods that it overrides for speed must agree with `predict`. A controller must plan with it.

    `causal=False` accepts outputs that depend on later inputs, as those of the classic subspace predictor do.
    """
    if not isinstance(predictor, Predictor):
        raise PluginError(f"check_predictor needs an instance of a fedctrl.Predictor subclass, not {predictor!r}.")
    subject = f"The predictor {type(predictor).__name__}"
    with trial(subject, "call Predictor.__init__"):
        checked_predictor(predictor, "The check")
    signals, t_ini, horizon = predictor.signals, predictor.t_ini, predictor.horizon
    scale, cases = extent_of(predictor).scale, _typical_windows(predictor)
    input_scale, output_scale = scale[: signals.n_u], scale[signals.n_drivers :]

    def predicted(stack: Array, by: Predictor = predictor) -> Array:
        return by_predict(by, stack) / output_scale

    with trial(subject, f"return finite outputs of shape ({horizon}, {signals.n_y}) from predict"):
        first = predicted(cases)
        if not np.isfinite(first).all():
            raise AssertionError("they hold NaN or infinity. Give it an operating_point, or data, where it holds.")
    rounding = 1e-6 * (1 + np.abs(first).max())

    with trial(subject, "predict the same again, in any order, and as a copy"):
        expect(predicted(cases[::-1]), first[::-1], rounding)
        expect(predicted(cases, copy.deepcopy(predictor)), first, rounding)

    with trial(subject, "leave the arrays that it is given unchanged"):
        u, d, y = np.split(cases[0].copy(), [signals.n_u, signals.n_drivers], axis=1)
        disturbances = {"d_ini": d[:t_ini], "d_future": d[t_ini:]} if signals.n_d else {}
        predictor.predict(u[:t_ini], y[:t_ini], u[t_ini:], **disturbances)
        expect(np.hstack([u, d, y]) / scale, cases[0] / scale, 0.0)

    with trial(subject, "be causal, with no output that depends on a later input, or be checked with causal=False"):
        for step in sorted({1, horizon // 2, horizon - 1} & set(range(1, horizon))) if causal else ():
            changed = cases.copy()
            changed[:, t_ini + step :, : signals.n_u] += 0.1 * input_scale
            expect(predicted(changed)[:, :step], first[:, :step], rounding)

    with trial(subject, "give in predict_windows what predict gives"):
        expect(predictor.predict_windows(cases.copy()) / output_scale, first, rounding)

    with trial(subject, "follow small changes of the inputs smoothly, since a controller plans along its slopes"):
        change = np.zeros(cases.shape[1:])
        change[t_ini - 1 :, : signals.n_u] = 0.01 * input_scale
        responses = predicted(cases + change) - first
        if not responses.any():
            raise AssertionError("its outputs did not move. Use a smooth model in place of trees or tables.")
        slopes = np.array([predictor.linearize(window).jacobian for window in cases])
        expect(slopes @ change.ravel() / output_scale, responses, 0.2 * np.abs(responses).max())

    with trial(subject, "let a controller plan with it"):
        past = np.split(cases[0, :t_ini], [signals.n_u, signals.n_drivers], axis=1)
        ctrl = DeePCController(predictor, Q=output_scale**-2, R=0.0, R_delta=input_scale**-2, regularizer=False)
        ctrl.reset(past[0], past[2], d_ini=past[1] if signals.n_d else None)
        ctrl.step(past[2][-1], y_ref=past[2][-1], d=past[1][-1] if signals.n_d else None)
        if ctrl.status != "optimal":
            raise AssertionError(f"its first step had the status {ctrl.status!r}")


def _typical_windows(predictor: Predictor) -> Array:
    """cases × (t_ini + horizon) × signals: from its record if that is long enough, or else near its operating point."""
    signals, steps = predictor.signals, predictor.t_ini + predictor.horizon
    if predictor.record is not None:
        logged = windows(max(runs_as(predictor.record, signals, "Its record"), key=len), steps)
        if len(logged):
            return logged[np.linspace(0, len(logged) - 1, _CASES).astype(int)].reshape(_CASES, steps, -1)
    centre, scale, _ = extent_of(predictor)
    return centre + scale * np.random.default_rng(0).uniform(0.2, 0.5, (_CASES, steps, signals.width))
