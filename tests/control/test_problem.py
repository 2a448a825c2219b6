"""Every cost term and constraint, against the same problem written independently in cvxpy."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, hankel, random_plant

import fedctrl as fc

BACKENDS = ["daqp", "proxqp", "clarabel", "osqp", "piqp"]
T_INI, HORIZON = 3, 6
Q, R = np.array([[2.0, 0.5], [0.5, 1.0]]), np.diag([0.05, 0.1])


def optimum(u, y, constraints, cost, u_last, y_ref, u_ref=0.0, **options):
    """The optimal (u, y, cost), where `constraints` tie the variables u and y together."""
    du = u - cp.vstack([u_last[None], u[:-1]])
    y_ref, u_ref = np.broadcast_to(y_ref, y.shape), np.broadcast_to(u_ref, u.shape)

    def weighted(signal, weight):
        return cp.sum_squares(signal @ np.linalg.cholesky(weight))

    cost = cost + weighted(y - y_ref, Q) + weighted(u - u_ref, R)
    if "R_delta" in options:
        cost += weighted(du, options["R_delta"] * np.eye(2))
    if "terminal_cost" in options:
        cost += weighted(y[-1:] - y_ref[-1:], np.diag(options["terminal_cost"]))
    if last := int(options.get("terminal_equality", 0)):
        constraints = [*constraints, y[-last:] == y_ref[-last:]]
    price = options.get("soft_outputs", False)
    for name, signal in {"u": u, "du": du, "y": y}.items():
        excesses = []
        lower, upper = options.get(f"{name}_bounds", (None, None))
        excesses += [] if lower is None else [np.broadcast_to(lower, signal.shape) - signal]
        excesses += [] if upper is None else [signal - np.broadcast_to(upper, signal.shape)]
        if polytope := options.get(f"{name}_polytope"):
            excesses.append(signal @ np.transpose(polytope[0]) - np.tile(polytope[1], (HORIZON, 1)))
        if name == "y" and not isinstance(price, bool):
            for excess in excesses:
                slack = cp.Variable(excess.shape)
                constraints = [*constraints, slack >= 0, slack >= excess]
                cost += price * (cp.sum(slack) + weighted(slack, np.diag(1 / (200 * options["sigma"]))))
        else:
            constraints = constraints + [excess <= 0 for excess in excesses]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.PIQP, eps_abs=1e-10, eps_rel=1e-11, eps_duality_gap_abs=1e-11, eps_duality_gap_rel=1e-12)
    assert problem.status == "optimal"
    return u.value, y.value, problem.value


def mpc(plant, x0, u_last, y_ref, **options):
    u, x = cp.Variable((HORIZON, 2)), cp.Variable((HORIZON + 1, len(x0)))
    dynamics = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    return optimum(u, x[:-1] @ plant.C.T + u @ plant.D.T, dynamics, 0.0, u_last, y_ref, **options)


NOISELESS_BOUNDS = {"free": {}, "bounded": {"u_bounds": (-0.15, 0.2)}}


@cache
def noiseless(seed, case):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, n_x=2 + seed % 3, feedthrough=seed % 2, radius=[0.8, 1.02][seed == 4])
    predictor = fc.HankelPredictor(plant.record(90, rng), T_INI, HORIZON)
    u_ini, y_ini, x = plant.history(T_INI, rng)
    return plant, predictor, (u_ini, y_ini, x), mpc(plant, x, u_ini[-1], [1.0, -0.5], **NOISELESS_BOUNDS[case])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("regularizer", [None, fc.Ridge(0), fc.Projected(5.0), fc.Subspace()], ids=str)
@pytest.mark.parametrize("case", NOISELESS_BOUNDS)
def test_noiseless_deepc_is_model_predictive_control(seed, regularizer, case):
    plant, predictor, (u_ini, y_ini, x), (u, y, cost) = noiseless(seed, case)
    bounds = NOISELESS_BOUNDS[case]
    for ctrl in (
        fc.DeePCController(predictor, Q, R, regularizer, **bounds),
        fc.OracleController(plant.system, T_INI, HORIZON, Q, R, **bounds),
    ):
        plan = ctrl.solve(u_ini, y_ini, [1.0, -0.5])
        assert_allclose(plan.u, u, atol=1e-6)
        assert_allclose(plan.y, y, atol=1e-6)
        assert plan.cost == pytest.approx(cost, rel=1e-6)
        # The newest measurement adds nothing to exact data.
        ctrl.reset(u_ini, y_ini)
        assert_allclose(ctrl.step(plant.C @ x + plant.D @ u_ini[-1], [1.0, -0.5]), u[0], atol=1e-6)


RAMP = np.linspace(0.2, 1.2, HORIZON)[:, None] * [1.0, 0.8]
CASES = {
    "input bounds": {"u_bounds": ([-1.0, -0.2], [1.0, 0.6])},
    "a schedule of bounds": {"u_bounds": (None, RAMP)},
    "rate bounds": {"du_bounds": (-0.3, [0.2, 0.4])},
    "a cost on moves": {"R_delta": 0.7},
    "hard output bounds": {"y_bounds": (None, [0.3, 0.25]), "soft_outputs": False},
    "soft output bounds that can be kept": {"y_bounds": (-1.0, [0.3, 0.25])},
    "an input polytope": {"u_polytope": ([[1.0, 1.0], [-1.0, 2.0]], [1.0, 0.5])},
    "an output polytope": {"y_polytope": ([[1.0, 1.0]], [0.5]), "soft_outputs": False},
    "a soft output polytope": {"y_polytope": ([[1.0, 1.0]], [0.5])},
    "a terminal cost": {"terminal_cost": [30.0, 5.0]},
    "a terminal equality": {"terminal_equality": True},
    "a longer terminal equality": {"terminal_equality": 2, "u_bounds": (-2.5, 2.5)},
    "everything": {
        "u_bounds": (-1.5, 1.5),
        "du_bounds": (-0.8, 0.8),
        "y_bounds": (None, 0.35),
        "u_polytope": ([[1.0, 1.0]], [2.0]),
        "y_polytope": ([[1.0, 1.0]], [0.6]),
        "R_delta": 0.05,
        "terminal_cost": [3.0, 3.0],
    },
}


@pytest.fixture(scope="module")
def exact():
    rng = np.random.default_rng(1)
    return fc.HankelPredictor(MIXER.record(120, rng), T_INI, HORIZON), *MIXER.history(T_INI, rng, 0.1)


@pytest.fixture(scope="module", params=CASES)
def optima(request, exact):
    """A case's options; and two pairs of references, each with its optimum. The second is warm-started."""
    options, (_, u_ini, _, x) = CASES[request.param], exact
    references = ([0.5, 0.4], 0.0), (0.5 * RAMP, [0.1, -0.1])
    return options, [(*pair, mpc(MIXER, x, u_ini[-1], pair[0], u_ref=pair[1], **options)) for pair in references]


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_term_agrees_with_cvxpy(exact, optima, backend):
    (predictor, u_ini, y_ini, _), (options, solved) = exact, optima
    ctrl, plain = fc.DeePCController(predictor, Q, R, backend=backend, **options), fc.DeePCController(predictor, Q, R)
    for y_ref, u_ref, (u, y, cost) in solved:
        plan = ctrl.solve(u_ini, y_ini, y_ref, u_ref)
        assert np.abs(u - plain.solve(u_ini, y_ini, y_ref, u_ref).u).max() > 0.01, "the term must matter"
        assert_allclose(plan.u, u, atol=1e-6 if backend == "daqp" else 1e-4)
        assert_allclose(plan.y, y, atol=1e-4)
        assert plan.cost == pytest.approx(cost, rel=1e-5)
        assert plan.status == "optimal"


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_priced_violation_agrees_with_cvxpy(exact, backend):
    predictor, u_ini, y_ini, x = exact
    options = {"y_bounds": (0.2, 0.3), "u_bounds": (-0.6, 0.6), "soft_outputs": 0.8}
    plan = fc.DeePCController(predictor, Q, R, backend=backend, **options).solve(u_ini, y_ini, [0.9, -0.3])
    u, _, cost = mpc(MIXER, x, u_ini[-1], [0.9, -0.3], sigma=predictor.data.y.std(axis=0), **options)
    assert plan.status == "relaxed"
    assert_allclose(plan.u, u, atol=2e-3)
    assert plan.cost == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_unreachable_soft_bound_is_approached_as_fast_as_the_inputs_allow(exact, backend):
    predictor, u_ini, y_ini, _ = exact
    plan = fc.DeePCController(predictor, Q, R, backend=backend, u_bounds=(-1, 1), y_bounds=(5, 6)).solve(u_ini, y_ini)
    assert plan.status == "relaxed"
    assert_allclose(plan.u[:-1], 1.0, atol=1e-4)


REGULARIZERS = [
    fc.Ridge(0.3),
    fc.Ridge(0.3, 50.0),
    fc.Projected(4.0),
    fc.Projected(4.0, 50.0),
    fc.Subspace(),
    fc.Subspace(50.0),
    fc.Lasso(0.05),
    fc.Lasso(0.05, 50.0),
]


@cache
def textbook(regularizer, affine, is_bounded):
    """A predictor, the limits, the arguments of solve, and the optimal (u, y, g, cost). All back ends share them."""
    options = {"u_bounds": (2.2, 3.8), "y_bounds": (None, 20.3)} if is_bounded else {}
    rng = np.random.default_rng(2)
    u0, y0 = 3.0 * affine, 20.0 * affine
    if options and not affine:
        options = {"u_bounds": (-0.8, 0.8), "y_bounds": (None, 0.3)}
    data = MIXER.record(70, rng, 0.02, u0, y0)
    u_ini, y_ini, _ = MIXER.history(T_INI, rng, 0.1)
    y_ref = y0 + np.array([0.5, 0.4])

    # Where g sums to 1, an offset passes through H. Leaving it out keeps the reference solver accurate.
    U_p, U_f = np.split(hankel(data.u - u0, T_INI + HORIZON), [2 * T_INI])
    Y_p, Y_f = np.split(hankel(data.y - y0, T_INI + HORIZON), [2 * T_INI])
    pinned = np.vstack([U_p, Y_p, U_f, np.ones((int(affine), U_p.shape[1]))])
    g = cp.Variable(pinned.shape[1])
    outside = np.linalg.svd(pinned)[2][len(pinned) :]
    constraints, cost = [U_p @ g == u_ini.ravel()] + [cp.sum(g) == 1] * affine, 0.0
    if regularizer.lambda_y:
        cost += regularizer.lambda_y * cp.sum_squares(Y_p @ g - y_ini.ravel())
    else:
        constraints.append(Y_p @ g == y_ini.ravel())
    if isinstance(regularizer, fc.Subspace):
        constraints.append(outside @ g == 0)
    else:
        size = {fc.Ridge: cp.sum_squares(g), fc.Projected: cp.sum_squares(outside @ g), fc.Lasso: cp.norm1(g)}
        cost += regularizer.lambda_g * size[type(regularizer)]
    u, y = (cp.reshape(H @ g, (HORIZON, 2), order="C") for H in (U_f, Y_f))
    u, y, cost = optimum(u + u0, y + y0, constraints, cost, u_ini[-1] + u0, y_ref, u0, **options)
    predictor = fc.HankelPredictor(data, T_INI, HORIZON, affine)
    return predictor, options, (u_ini + u0, y_ini + y0, y_ref, u0), (u, y, g.value, cost)


@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=str)
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("is_bounded", [False, True], ids=["free", "bounded"])
@pytest.mark.parametrize("backend", ["daqp", "proxqp", "clarabel"])
def test_each_regularizer_is_the_textbook_problem_in_g(regularizer, affine, is_bounded, backend):
    predictor, options, given, (u, y, g, cost) = textbook(regularizer, affine, is_bounded)
    plan = fc.DeePCController(predictor, Q, R, regularizer, backend, **options).solve(*given)
    tolerance = 1e-6 if backend == "daqp" and not isinstance(regularizer, fc.Lasso) else 2e-4
    assert_allclose(plan.u, u, atol=tolerance)
    assert_allclose(plan.y, y, atol=tolerance)
    assert_allclose(plan.g, g, atol=10 * tolerance)
    assert plan.cost == pytest.approx(cost, rel=1e-5)


def test_the_default_adds_the_expected_cost_of_the_prediction_error():
    """Against a Monte Carlo run over the fit's own distribution, narrowed since the cost is of first order."""
    rng = np.random.default_rng(3)
    predictor = fc.HankelPredictor(MIXER.record(400, rng, 0.01), T_INI, HORIZON)
    u_ini, y_ini, _ = MIXER.history(T_INI, rng)
    plan = fc.DeePCController(predictor, Q, R).solve(u_ini, y_ini, 1.0)

    theta, roots = predictor.model.coefficients[:, 1:-2].T, predictor.model.uncertainty[:, 1:-2]
    draws = np.einsum("yzk,nyk->nzy", roots, rng.standard_normal((20_000, 2, roots.shape[-1])))
    thetas = np.concatenate([theta[None], theta + 1e-3 * draws])
    past, y = np.tile(np.hstack([u_ini, y_ini]).ravel(), (len(thetas), 1)), []
    for u_t in plan.u:
        y.append(np.einsum("nz,nzy->ny", past, thetas))
        past = np.hstack([past[:, 4:], np.tile(u_t, (len(past), 1)), y[-1]])
    y = np.array(y)
    assert_allclose(plan.y, y[:, 0], atol=1e-9)
    error = 1e3 * (y[:, 1:] - y[:, :1])
    tracking = np.einsum("ka,ab,kb", plan.y - 1, Q, plan.y - 1) + np.einsum("ka,ab,kb", plan.u, R, plan.u)
    assert plan.cost - tracking == pytest.approx(np.einsum("kna,ab,knb", error, Q, error) / error.shape[1], rel=0.04)


@pytest.mark.parametrize("regularizer", [None, fc.Ridge(0.01), fc.Projected(1.0), fc.Lasso(0.01)], ids=str)
@pytest.mark.parametrize("u_unit, y_unit", [([1e-6, 1e6], [1e6, 1e-6]), ([1e6, 1e6], [1e-6, 1e-6])])
@pytest.mark.parametrize("offset", [0.0, 10.0])
def test_units_do_not_change_the_control(regularizer, u_unit, y_unit, offset):
    data = MIXER.record(80, np.random.default_rng(4), 0.01, offset, offset)

    def inputs(a, b):
        ctrl = fc.DeePCController(
            fc.HankelPredictor(fc.Dataset(data.u * a, data.y * b), T_INI, HORIZON),
            Q / np.outer(b, b),
            R / np.outer(a, a),
            regularizer,
            u_bounds=((offset - 1) * a, (offset + 1) * a),
            du_bounds=(-0.5 * a, 0.5 * a),
            y_bounds=(None, (offset + 0.15) * b),
            offset_free=True,
        )
        return [ctrl.step(y * b, (offset + 0.2) * b) / a for y in data.y[:12]]

    assert_allclose(inputs(np.array(u_unit), np.array(y_unit)), inputs(np.ones(2), np.ones(2)), atol=1e-5)


def test_without_u_ref_an_operating_point_gets_the_steady_input():
    predictor = fc.HankelPredictor(MIXER.record(80, np.random.default_rng(5), 0.0, 40.0, 25.0), T_INI, HORIZON)
    steady = np.array([0.7, -0.4])
    y = 25.0 + MIXER.C @ np.linalg.solve(np.eye(3) - MIXER.A, MIXER.B @ steady)
    plan = fc.DeePCController(predictor, R=10.0).solve(np.tile(40 + steady, (T_INI, 1)), np.tile(y, (T_INI, 1)), y)
    assert predictor.affine
    assert_allclose(plan.u - 40, np.tile(steady, (HORIZON, 1)), atol=1e-6)


@pytest.mark.parametrize("regularizer", [None, fc.Subspace()], ids=str)
def test_a_disturbance_forecast_is_planned_for(regularizer):
    rng = np.random.default_rng(6)
    plant = random_plant(rng, n_u=3)
    record = plant.record(150, rng)
    predictor = fc.HankelPredictor(fc.Dataset(record.u[:, :2], record.y, d=record.u[:, 2]), T_INI, HORIZON)
    past, y_ini, x0 = plant.history(T_INI, rng)
    ctrl = fc.DeePCController(predictor, Q, R, regularizer)
    for forecast in (rng.standard_normal((HORIZON, 1)), None):
        d = np.full((HORIZON, 1), past[-1, 2]) if forecast is None else forecast
        u, x = cp.Variable((HORIZON, 2)), cp.Variable((HORIZON + 1, 3))
        dynamics = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + cp.hstack([u, d]) @ plant.B.T]
        expected = optimum(u, x[:-1] @ plant.C.T, dynamics, 0.0, past[-1, :2], 0.3)[0]
        assert_allclose(ctrl.solve(past[:, :2], y_ini, 0.3, d_ini=past[:, 2], d_future=forecast).u, expected, atol=1e-6)
        ctrl.reset(past[:, :2], y_ini, d_ini=past[:, 2:])
        assert_allclose(ctrl.step(plant.C @ x0, 0.3, d=d), expected[0], atol=1e-6)


def test_inputs_that_cost_nothing_and_do_nothing_stay_finite(exact):
    predictor, u_ini, y_ini, _ = exact
    plan = fc.DeePCController(predictor, R=0.0, u_bounds=(-20, 20)).solve(u_ini, y_ini, 0.2)
    assert_allclose(plan.y[1:], 0.2, atol=1e-7)
    assert_allclose(plan.u[-1], 0.0, atol=1e-7)
