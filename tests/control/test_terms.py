"""Users' terms, move blocking, prices and priorities, against the same problems written in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, close_loop, plant

import fedctrl as fc

T_INI, HORIZON = 3, 8
BACKENDS = ["daqp", "proxqp", "clarabel"]
U_INI, Y_INI, X0 = MIXER.history(T_INI, np.random.default_rng(1), 0.1)
TARIFF = np.outer([1, 1, 3, 3, 3, 0.5, 0.5, 1], [0.1, 0.2])


def oracle(**options):
    return fc.OracleController(MIXER.system, T_INI, HORIZON, **options)


def optimum(write, Q=1.0, R=0.01):
    """(u, cost), where `write(u, y)` gives a further cost and the constraints."""
    u, x = cp.Variable((HORIZON, 2)), cp.Variable((HORIZON + 1, 3))
    y = x[:-1] @ MIXER.C.T
    cost, constraints = write(u, y)
    cost += cp.sum_squares((y - 0.5) @ np.diag(np.sqrt(np.ones(2) * Q))) + R * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [x[0] == X0, x[1:] == x[:-1] @ MIXER.A.T + u @ MIXER.B.T, *constraints])
    problem.solve(cp.PIQP, eps_abs=1e-10, eps_rel=1e-11, eps_duality_gap_abs=1e-11, eps_duality_gap_rel=1e-12)
    assert problem.status == "optimal"
    return u.value, problem.value


class Everything(fc.Term):
    def add_to(self, problem):
        problem.penalize(problem.u[:, 0] - problem.u[:, 1], 0.3)
        problem.penalize(np.ones((2, HORIZON)) / HORIZON @ problem.y - 0.1, [2.0, 0.5])
        problem.minimize(0.02 * problem.u @ [1.0, -1.0])
        problem.limit(problem.u.sum(axis=0), upper=[3.0, 9.0])
        problem.limit(1 - problem.du[2, 1] / 2, lower=1.2)


def everything(u, y):
    mean = cp.sum(y, axis=0) / HORIZON - 0.1
    cost = 0.3 * cp.sum_squares(u[:, 0] - u[:, 1]) + 4 * mean[0] ** 2 + mean[1] ** 2 + 0.02 * cp.sum(u[:, 0] - u[:, 1])
    return cost, [cp.sum(u, axis=0) <= [3.0, 9.0], u[2, 1] - u[1, 1] <= -0.4]


def moves(signal, last):
    return signal - cp.vstack([last[None], signal[:-1]])


def held(u):
    return [u[2] == u[1], u[4] == u[3], u[5] == u[3], u[6] == u[3], u[7] == u[3]]


CASES = {
    "a user's term": ({"terms": [Everything()]}, everything),
    "output moves": ({"Q_delta": 4.0}, lambda u, y: (4 * cp.sum_squares(moves(y, Y_INI[-1])), [])),
    "blocks": ({"blocks": [1, 2, 5]}, lambda u, y: (0, held(u))),
    "blocks and limits": (
        {"blocks": [1, 2, 5], "u_bounds": (None, np.linspace([1.5, 1], [0.3, 1], HORIZON)), "du_bounds": (-0.7, 0.7)},
        lambda u, y: (0, [*held(u), u <= np.linspace([1.5, 1], [0.3, 1], HORIZON), cp.abs(moves(u, U_INI[-1])) <= 0.7]),
    ),
    "a price": ({"price": TARIFF, "u_bounds": (0, 2)}, lambda u, y: (cp.sum(cp.multiply(TARIFF, u)), [u >= 0, u <= 2])),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_each_agrees_with_cvxpy(case, backend):
    options, write = CASES[case]
    u, cost = optimum(write)
    plan = oracle(backend=backend, **options).solve(U_INI, Y_INI, 0.5)
    assert np.abs(u - oracle().solve(U_INI, Y_INI, 0.5).u).max() > 0.01, "it must matter"
    assert_allclose(plan.u, u, atol=1e-6 if backend == "daqp" else 1e-4)
    assert plan.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_each_is_saved_whole(case, tmp_path):
    ctrl = fc.DeePCController(oracle().predictor, **CASES[case][0])
    ctrl.terms = [*ctrl.terms, fc.OutputLimit(upper=[0.3, None])]
    ctrl.save(tmp_path / "file")
    assert_allclose(*(close_loop(MIXER, c, 0.5, 10)[0] for c in (fc.load(tmp_path / "file"), ctrl)), atol=1e-9)


def test_a_number_of_blocks_gives_growing_lengths():
    for count in range(1, HORIZON + 1):
        u = oracle(blocks=count).solve(U_INI, Y_INI, 0.5).u[:, 0]
        lengths = np.diff(np.flatnonzero(np.r_[True, np.diff(u) != 0, True]))
        assert len(lengths) == count
        assert (np.diff(lengths) >= 0).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("currency", [1e-4, 1.0, 1e6])
def test_an_output_without_a_weight_is_kept_in_its_band_at_the_least_price(backend, currency):
    floor = np.r_[[-1.0] * 4, [0.3] * 4][:, None] * np.ones(2)
    _, least = optimum(lambda u, y: (cp.sum(cp.multiply(TARIFF, u)), [u >= 0, u <= 2, y >= floor]), 0.0, 0.0)
    ctrl = oracle(Q=0.0, R=0.0, u_bounds=(0, 2), y_bounds=(floor, None), backend=backend)
    plan = ctrl.solve(U_INI, Y_INI, price=currency * TARIFF)
    assert np.sum(TARIFF * plan.u) == pytest.approx(least, rel=2e-3)
    assert (plan.y > floor - 1e-5).all()


def test_a_steps_price_is_for_that_step_alone():
    priced, standing, free = oracle(), oracle(price=TARIFF), oracle()
    assert_allclose(priced.step([0, 0], 0.5, price=TARIFF), standing.step([0, 0], 0.5), atol=1e-9)
    priced.reset()
    assert_allclose(priced.step([0, 0], 0.5), free.step([0, 0], 0.5), atol=1e-9)


class Coarse(fc.DAQP):
    """Fails on prices that lie far apart, as daqp does now and then on a slow plant."""

    def setup(self, qp):
        def fail(lower, upper):
            raise fc.SolverError("it cycles")

        prices = qp.price[np.isfinite(qp.price)]
        return fail if prices.max() > 1.001e3 * prices.min() else super().setup(qp)


@pytest.mark.parametrize("backend", ["daqp", "clarabel", Coarse()])
def test_a_safety_limit_outranks_a_comfort_limit(backend):
    # One heater warms the room and, three times as much, its own casing.
    heater = plant(np.eye(2) * 0.7, [[0.3], [0.9]], np.eye(2))

    def outputs(*terms, **options):
        ctrl = fc.OracleController(heater.system, 1, 12, Q=0.0, terms=terms, backend=backend, **options)
        return close_loop(heater, ctrl, 0.0, 25)[1][-1], ctrl.status

    comfort, safety = fc.OutputLimit([1.0, None], priority=0), fc.OutputLimit(upper=[None, 1.5], priority=1)
    assert_allclose(outputs(safety, y_bounds=([1.0, None], None))[0], [0.5, 1.5], atol=1e-4)
    assert outputs(comfort, safety)[1] == "relaxed"
    reverse = fc.OutputLimit([1.0, None], priority=2)
    assert_allclose(outputs(reverse, safety, y_bounds=(None, 0.1))[0], [1.0, 3.0], atol=1e-3)


def term(add_to):
    return [type("Mine", (fc.Term,), {"add_to": lambda self, problem: add_to(problem)})()]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"terms": term(lambda p: p.penalize(p.u * p.u))}, "not affine"),
        ({"terms": term(lambda p: p.penalize(p.u, -1))}, "not positive semidefinite"),
        ({"terms": term(lambda p: p.limit(p.u, 1, 0))}, "crossed"),
        ({"terms": term(lambda p: p.limit(3.0, 0, 1))}, "needs an expression"),
        ({"terms": term(lambda p: p.u[:, 5])}, "Mine failed"),
        ({"terms": [Everything]}, "instances"),
        ({"terms": [fc.OutputLimit(0, 1, priority=3)]}, "priority"),
        ({"blocks": [1, 2]}, "add up to 3"),
        ({"blocks": 9}, "limit of 8"),
        ({"Q": 0.0, "R": 0.0, "price": 1.0}, "no minimum"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_refused_with_its_cause(options, message):
    with pytest.raises(fc.ArgumentError, match=message):
        oracle(**options)


# --- Regularisers of one's own


class Regularizing(fc.Term):
    def __init__(self, add):
        self.add = add

    def add_to(self, problem):
        self.add(problem)


@pytest.fixture(scope="module")
def short_record():
    return fc.HankelPredictor(MIXER.record(60, np.random.default_rng(0), 0.02), 3, 5)


def test_weights_on_g_and_a_slack_give_the_textbook_plan(short_record, tmp_path):
    H, (u_ini, y_ini, _) = short_record.hankel, MIXER.history(3, np.random.default_rng(1))
    weights = np.linspace(0.1, 2.0, H.Up.shape[1])

    def add(problem):
        problem.penalize(problem.g, weights)
        problem.penalize(problem.sigma, 50.0)

    cost = H.Yf.T @ H.Yf + 0.1 * H.Uf.T @ H.Uf + np.diag(weights) + 50 * H.Yp.T @ H.Yp
    kkt = np.block([[cost, H.Up.T], [H.Up, np.zeros((6, 6))]])
    g = np.linalg.solve(kkt, np.r_[H.Yf.sum(axis=0) + 50 * H.Yp.T @ y_ini.ravel(), u_ini.ravel()])[:-6]

    ctrl = fc.DeePCController(short_record, R=0.1, regularizer=Regularizing(add))
    ctrl.save(tmp_path / "file")
    for each in (ctrl, fc.load(tmp_path / "file"), fc.DeePCController(short_record, R=0.1, terms=[Regularizing(add)])):
        plan = each.solve(u_ini, y_ini, 1.0)
        assert_allclose(plan.g, g, atol=1e-7)
        assert_allclose(plan.y.ravel(), H.Yf @ g, atol=1e-7)


@pytest.mark.parametrize(
    "built_in, add",
    [
        (fc.Ridge(0.3), lambda p: p.penalize(np.eye(len(p.g)) @ p.g, 0.3)),
        (fc.Projected(3.0), lambda p: p.penalize(p.g_free[::-1], 3.0)),
        (fc.Subspace(), lambda p: p.limit(p.g_free, 0, 0)),
        (fc.Lasso(0.1), lambda p: p.penalize_magnitude(p.g, np.full(len(p.g), 0.1))),
    ],
    ids=["Ridge", "Projected", "Subspace", "Lasso"],
)
def test_a_term_on_every_column_plans_like_the_built_in_one(short_record, built_in, add, tmp_path):
    fc.DeePCController(short_record, regularizer=Regularizing(add), u_bounds=(-1, 1)).save(tmp_path / "file")
    ours, theirs = fc.load(tmp_path / "file"), fc.DeePCController(short_record, regularizer=built_in, u_bounds=(-1, 1))
    for y in np.random.default_rng(0).normal(0, 0.1, (3, 2)):
        assert_allclose(ours.step(y, 0.3), theirs.step(y, 0.3), atol=1e-4)


def test_a_limit_on_g_is_kept(short_record):
    past = MIXER.history(3, np.random.default_rng(1))[:2]
    free = fc.DeePCController(short_record, regularizer=fc.Ridge(0.01)).solve(*past, 1.0).g
    most = 0.6 * np.abs(free).max()
    capped = Regularizing(lambda problem: problem.limit(problem.g, -most, most))
    plan = fc.DeePCController(short_record, regularizer=fc.Ridge(0.01), terms=[capped]).solve(*past, 1.0)
    assert np.abs(plan.g).max() == pytest.approx(most)


def test_only_a_term_that_tells_the_columns_apart_is_limited_in_size():
    long = fc.HankelPredictor(MIXER.record(1200, np.random.default_rng(0)), 3, 5)
    fc.DeePCController(long, regularizer=Regularizing(lambda problem: problem.penalize(problem.g, 0.1)))
    with pytest.raises(fc.DataError, match="1,193 Hankel columns"):
        fc.DeePCController(long, regularizer=Regularizing(lambda problem: problem.penalize(problem.g[0])))
