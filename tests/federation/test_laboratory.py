"""The Hankel matrix in the open, and fusions of one's own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER

import fedctrl as fc
from fedctrl.federation import average

U_INI, Y_INI = MIXER.history(4, np.random.default_rng(1))[:2]


@pytest.fixture(scope="module")
def twins():
    u = np.random.default_rng(0).uniform(-1, 1, (80, 2))
    return [MIXER.record(80, np.random.default_rng(i), 0.02, 3.0, 40.0, u=u) for i in range(4)]


def side_by_side(records, weights):
    return records[:2]


@pytest.mark.parametrize("fusion", ["average", "pool", side_by_side])
def test_the_textbook_problem_in_the_blocks_gives_the_controllers_plan(twins, fusion):
    predictor = fc.FederatedPredictor(twins[0], twins[1:], 4, 5, "uniform", fusion)
    H, u_ini, y_ini = predictor.hankel, U_INI + 3, Y_INI + 40
    equalities = np.vstack([H.Up, H.Yp, H.ones])
    hessian = H.Yf.T @ H.Yf + 0.01 * H.Uf.T @ H.Uf + 0.3 * np.eye(H.width)
    kkt = np.block([[hessian, equalities.T], [equalities, np.zeros((17, 17))]])
    pull = 40.5 * H.Yf.sum(axis=0) + 0.01 * 3 * H.Uf.sum(axis=0)
    g = np.linalg.solve(kkt, np.r_[pull, u_ini.ravel(), y_ini.ravel(), 1.0])[: H.width]

    plan = fc.DeePCController(predictor, regularizer=fc.Ridge(0.3)).solve(u_ini, y_ini, 40.5, 3.0)
    assert H.is_record == (fusion != "pool")
    assert_allclose(plan.u.ravel(), H.Uf @ g, atol=1e-6)
    assert_allclose(plan.y.ravel(), H.Yf @ plan.g, atol=1e-6)


def test_the_blocks_of_a_record_are_its_samples(twins):
    data = fc.Dataset(twins[0].u[:, 0], twins[0].y, d=twins[0].u[:, 1])
    H = fc.HankelPredictor(data, 4, 5).hankel
    assert_array_equal(H.Yp[:, 7], data.y[7:11].ravel())
    assert_array_equal(H.Df[:, 7], data.d[11:16].ravel())


def test_the_papers_average_is_a_fusion_like_any_other(twins, tmp_path):
    def mine(records, weights):
        return average(records, weights)

    named, own = (fc.FederatedPredictor(twins[0], twins[1:], 4, 5, "exponential", f) for f in ("average", mine))
    assert_array_equal(own.hankel.Yf, named.hankel.Yf)
    own.save(tmp_path / "own")
    assert fc.load(tmp_path / "own").fusion == "mine"


@pytest.mark.parametrize(
    "result, message",
    [
        (lambda records: records[0].y, "must return a Dataset.*ndarray"),
        (lambda records: [], "must return a Dataset.*none"),
        (lambda records: fc.Dataset(records[0].u, records[0].y[:, 0]), "must keep the target's signals"),
        (lambda records: records[9], "failed with IndexError"),
    ],
)
def test_a_wrong_result_of_a_fusion_is_an_error_that_names_it(twins, result, message):
    def faulty(records, weights):
        return result(records)

    with pytest.raises(fc.PluginError, match=f"'faulty' {message}"):
        fc.FederatedPredictor(twins[0], twins[1:], 4, 5, fusion=faulty)


def test_a_record_that_only_gives_the_scale_makes_no_operating_point(twins):
    class Hold(fc.Predictor):
        offset = 0.0

        def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
            return 0.5 * y_ini[-1] + np.cumsum(u_future, axis=0) + self.offset

    plain, shifted = Hold(data=twins[0]), Hold(data=twins[0])
    shifted.offset = 1.0
    assert (plain.affine, shifted.affine) == (False, True)
    assert not plain.model.operating_point.any()
