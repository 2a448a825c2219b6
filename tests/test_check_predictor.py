"""check_predictor on the classic subspace predictor, which is not causal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, hankel

import fedctrl as fc


class LeastSquares(fc.Predictor):
    def __init__(self, data, t_ini, horizon):
        super().__init__(data=data, t_ini=t_ini, horizon=horizon)
        (Up, Uf), (Yp, Yf) = (np.split(hankel(w, t_ini + horizon), [2 * t_ini]) for w in (data.u, data.y))
        self.gain = Yf @ np.linalg.pinv(np.vstack([Up, Yp, Uf]))

    def predict(self, u_ini, y_ini, u_future):
        return (self.gain @ np.concatenate([u_ini, y_ini, u_future], axis=None)).reshape(-1, 2)


def test_a_predictor_that_is_not_causal_is_accepted_on_request_and_plans_as_subspace_does():
    data = MIXER.record(120, np.random.default_rng(0), 0.05)
    predictor = LeastSquares(data, 3, 5)
    with pytest.raises(fc.PluginError, match="causal=False"):
        fc.testing.check_predictor(predictor)
    fc.testing.check_predictor(predictor, causal=False)

    own = fc.DeePCController(predictor)
    textbook = fc.DeePCController(fc.HankelPredictor(data, 3, 5, affine=False), regularizer=fc.Subspace())
    plans = [ctrl.solve(data.u[:3], data.y[:3], [1.0, 0.5], u_ref=0.0) for ctrl in (own, textbook)]
    assert_allclose(plans[0].u, plans[1].u, atol=1e-6)
