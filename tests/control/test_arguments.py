"""Reading and assigning a controller's arguments, and the methods that subclasses override."""

import inspect
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, close_loop

import fedctrl as fc

VALUES = {
    "Q": 5.0,
    "R": [0.5, 0.1],
    "R_delta": 2.0,
    "Q_delta": 3.0,
    "terminal_cost": 40.0,
    "terminal_equality": 4,
    "offset_free": 0.3,
    "soft_outputs": 0.01,
    "blocks": 2,
    "price": 0.05,
    "terms": [fc.OutputLimit(upper=0.2)],
    "regularizer": fc.Ridge(1.0),
    "max_missing": 0,
    "max_jump": 0.01,
}


@pytest.fixture(scope="module")
def predictor():
    return fc.HankelPredictor(MIXER.record(200, np.random.default_rng(0), 0.005), 4, 10)


def test_every_argument_can_be_read_and_assigned_back(predictor):
    ctrl = fc.DeePCController(predictor, u_bounds=(-1, 1), y_polytope=([[1, 1]], 0.8), **VALUES)
    before = close_loop(MIXER, ctrl, 0.1, 1)[0]
    for name in inspect.signature(fc.DeePCController).parameters:
        setattr(ctrl, name, getattr(ctrl, name))
    ctrl.reset()
    assert_allclose(close_loop(MIXER, ctrl, 0.1, 1)[0], before)
    assert (ctrl.Q, ctrl.R.tolist(), ctrl.offset_free, ctrl.backend) == (5.0, [0.5, 0.1], 0.3, "daqp")


@pytest.mark.filterwarnings("ignore:The controller has no new plan")
@pytest.mark.parametrize("name", VALUES)
def test_an_assigned_argument_acts_as_one_given_at_first(predictor, name):
    def inputs(ctrl):
        return [ctrl.step(y, 0.5) for y in ([0, 0], [0.3, 0.1], [np.nan, 0.2], [0.3, 0.3], [2.0, 0.3])]

    common = {"y_bounds": (None, 0.45)}
    assigned = fc.DeePCController(predictor, **common)
    assigned.reset()
    setattr(assigned, name, VALUES[name])
    found = inputs(assigned)
    assert_allclose(found, inputs(fc.DeePCController(predictor, **common, **{name: VALUES[name]})), atol=1e-8)
    assert not np.allclose(found, inputs(fc.DeePCController(predictor, **common)), atol=1e-4)


@pytest.mark.parametrize("name", ["Q", "R", "R_delta", "Q_delta", "terminal_cost", "offset_free", "blocks"])
def test_an_assignment_under_load_causes_no_bump(predictor, name):
    ctrl = fc.DeePCController(predictor, offset_free=True)
    u, y = close_loop(MIXER, ctrl, 1.0, 300, load=lambda t: 0.5)
    setattr(ctrl, name, VALUES[name])
    assert_allclose(ctrl.step(y[-1]), u[-1], atol=1e-6)


def test_a_refused_assignment_changes_nothing(predictor):
    ctrl, twin = fc.DeePCController(predictor, offset_free=True), fc.DeePCController(predictor, offset_free=True)
    for name, value in {"Q": -1, "blocks": [3], "backend": "none", "predictor": 4, "R": None}.items():
        with pytest.raises(fc.FedctrlError):
            setattr(ctrl, name, value)
        assert_allclose(ctrl.step([0.1, 0.2], 1.0), twin.step([0.1, 0.2], 1.0))


@pytest.mark.parametrize("typed, meant", [("u_bound", "u_bounds"), ("q", "Q"), ("Rdelta", "R_delta")])
def test_a_near_miss_warns(predictor, typed, meant):
    ctrl = fc.DeePCController(predictor)
    with pytest.warns(fc.FedctrlWarning, match=f"Did you mean '{meant}'"):
        setattr(ctrl, typed, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ctrl.costs = []


def test_an_argument_assigned_before_the_set_up_is_refused(predictor):
    class Early(fc.DeePCController):
        def __init__(self, predictor, Q):
            self.Q = Q
            super().__init__(predictor, 2 * self.Q)

    with pytest.raises(fc.ArgumentError, match=r"Pass Q to DeePCController.__init__"):
        Early(predictor, 3.0)


def test_what_solve_assigns_is_kept_and_used(predictor):
    other = fc.HankelPredictor(MIXER.with_gain(1.2).record(200, np.random.default_rng(1), 0.005), 3, 12)
    changes = {3: ("u_bounds", (-0.4, 0.4)), 5: ("u_bounds", (-0.3, 0.3)), 7: ("predictor", other), 9: ("Q", 0.1)}

    class Changing(fc.DeePCController):
        time = 0

        def solve(self, u_ini, y_ini, y_ref=0.0, u_ref=None):
            if self.time in changes:
                setattr(self, *changes[self.time])
            self.time += 1
            return super().solve(u_ini, y_ini, y_ref, u_ref)

    def change_outside(t, y):
        if t in changes:
            setattr(outside, *changes[t])
        return y

    inside, outside = Changing(predictor), fc.DeePCController(predictor)
    expected = close_loop(MIXER, outside, 0.3, 14, measure=change_outside)[0]
    assert_allclose(close_loop(MIXER, inside, 0.3, 14)[0], expected, atol=1e-9)
    assert inside.predictor is other
    assert inside.solve(np.zeros((3, 2)), np.zeros((3, 2)), 5.0).u.max() == 0.3


def test_a_subclass_changes_the_plan_and_watches_the_step(predictor):
    seen = []

    class Stepped(fc.DeePCController):
        def adjust_plan(self, plan):
            plan.u = np.ceil(plan.u * 4) / 4
            return plan

        def on_step(self, y, u):
            seen.append((*u, self.status))

    ctrl = Stepped(predictor, u_bounds=(-0.9, 0.9), max_missing=0)
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        u = close_loop(MIXER, ctrl, 0.4, 20, measure=lambda t, y: y * np.nan if t == 10 else y)[0]
    assert {0.9} < set(u.ravel()) <= {0.9, *np.arange(-3, 4) / 4}, "the bounds win"
    assert seen == [(*row, "no measurement" if t == 10 else "optimal") for t, row in enumerate(u)]
    with pytest.warns(fc.FedctrlWarning, match="leaves out Stepped.adjust_plan"):
        ctrl.to_statespace()


def test_nan_from_a_subclass_is_no_plan(predictor):
    class Broken(fc.DeePCController):
        def adjust_plan(self, plan):
            plan.u[0] = np.nan
            return plan

    with pytest.warns(fc.FedctrlWarning, match="failed"):
        assert_allclose(Broken(predictor).step([0, 0], 1.0, u_applied=[0.2, 0.3]), [0.2, 0.3])


def test_a_regularizers_subclass_is_not_saved_without_a_word(predictor, tmp_path):
    class Mine(fc.Ridge):
        pass

    with pytest.warns(fc.FedctrlWarning, match="Mine will open as a plain Ridge"):
        fc.DeePCController(predictor, regularizer=Mine(0.1)).save(tmp_path / "file")


@pytest.mark.parametrize("method", ["advance", "experiment", "matrices"])
def test_simulate_honours_a_systems_overrides(predictor, method):
    overrides = {
        "advance": lambda self, t, x, u: fc.System.advance(self, t, x, 0.5 * u),
        "experiment": lambda self, u, **options: fc.System.experiment(self, 0.5 * u, **options),
        "matrices": property(lambda self: (MIXER.A, 0.5 * MIXER.B, MIXER.C, MIXER.D)),
    }
    worn = type("Worn", (fc.System,), {method: overrides[method]})((MIXER.A, MIXER.B, MIXER.C, MIXER.D))
    ctrl = fc.DeePCController(predictor)
    run = fc.simulate(worn, ctrl, 1.0, 15)
    assert_allclose(run.y, fc.simulate(MIXER.with_gain(0.5).system, ctrl, 1.0, 15).y, atol=1e-9)
    assert_allclose(worn.experiment(run.u).y, run.y, atol=1e-9)


def test_a_step_follows_a_plan_that_comes_from_another_process(predictor):
    class Remote(fc.DeePCController):
        def adjust_plan(self, plan):
            return pickle.loads(pickle.dumps(plan))

    loops = [close_loop(MIXER, kind(predictor, offset_free=True), 0.3, 5)[0] for kind in (Remote, fc.DeePCController)]
    assert_allclose(*loops)
