"""The exported C in the hands of operators and on imperfect valves. The right values come from the plants' gains."""

import numpy as np
import pytest
from targets import CompiledController, self_test_in_c

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")

GAINS = np.array([[2.0, 0.5], [0.4, 1.0]])


def controller(gains=GAINS, **arguments):
    """Of y⁺ = 0.8 y + 0.2 · gains · u."""
    plant = fc.System((0.8 * np.eye(len(gains)), 0.2 * gains, np.eye(len(gains)), 0.0))
    log = plant.experiment(fc.prbs(400, len(gains), hold=3, rng=0), noise_std=0.002, rng=0)
    given = {"R": 0.0, "R_delta": 0.5, "u_bounds": (-1, 1), "offset_free": True, "max_missing": 2, "blocks": 3}
    return fc.DeePCController(fc.HankelPredictor(log, 1, 8, affine=True), **given | arguments)


class Rig:
    def __init__(self, compiled, gains=GAINS):
        self.compiled, self.gains = compiled, gains
        self.y, self.position, self.load = np.zeros((3, len(gains)))

    def run(self, y_ref, steps=150, valve=lambda command, position: command, sensor=lambda y: y):
        """The valves' positions at each step."""
        positions = []
        for _ in range(steps):
            self.position = valve(self.compiled.step(sensor(self.y), y_ref, self.position), self.position)
            self.y = 0.8 * self.y + 0.2 * (self.gains @ self.position + self.load)
            positions.append(self.position)
        return np.array(positions)


def without_the_last(y):
    return np.append(y[:-1], np.nan)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracking")
    fc.export(controller(du_bounds=(-0.01, 0.01), estimator=fc.Kalman(0.1)), folder, force=True)
    return folder


@pytest.fixture
def rig(folder):
    with CompiledController(folder, "controller") as compiled:
        yield Rig(compiled)


@pytest.mark.parametrize(
    "valve",
    [
        lambda command, position: command + 0.014,
        lambda command, position: command - 0.014,
        lambda command, position: np.where(abs(command - position) > 0.014, command, position),
    ],
)
def test_a_valve_that_is_off_by_more_than_the_rate_limit_does_not_ratchet(rig, valve):
    positions = rig.run([0.5, 0.3], 600, valve)
    assert positions[-200:].mean(axis=0) == pytest.approx(np.linalg.solve(GAINS, [0.5, 0.3]), abs=0.01)


def test_it_starts_without_a_kick_under_a_load(rig):
    rig.position = np.array([0.4, -0.3])
    rig.load = -GAINS @ rig.position
    assert rig.run([0.0, 0.0], 30) == pytest.approx(np.tile([0.4, -0.3], (30, 1)), abs=1e-6)


def test_it_takes_over_without_a_bump_after_an_upset_in_manual(rig):
    rig.compiled.settings["manual"][...] = True
    for rig.load, steps in ((np.array([3.0, -3.0]), 40), (np.zeros(2), 40)):
        rig.run([0.0, 0.0], steps, valve=lambda command, position: position)
    rig.compiled.settings["manual"][...] = False
    assert np.abs(rig.run([0.0, 0.0], 60)).max() < 0.03


def test_an_input_out_of_service_follows_the_operator_and_the_other_does_its_best(rig):
    rig.compiled.settings["u_out_of_service"][:] = [False, True]
    rig.compiled.settings["y_out_of_service"][:] = [False, True]
    rig.run([0.5, 9.0], valve=lambda command, position: np.array([command[0], 0.6]))
    assert rig.compiled.results["u"] == pytest.approx([(0.5 - 0.5 * 0.6) / 2, 0.6], abs=1e-3)
    assert rig.compiled.results["u_held"].tolist() == [0, 1] and not rig.compiled.results["y_lost"].any()


def test_a_lost_output_holds_its_input_and_says_so_while_the_other_loop_goes_on(rig):
    held = rig.run([0.5, 0.3])[-1, 1]
    rig.run([0.5, 0.3], 4, sensor=without_the_last)
    rig.run([1.0, 0.3], sensor=without_the_last)
    assert (rig.y[0], rig.position[1]) == pytest.approx((1.0, held), abs=2e-3)
    assert rig.compiled.results["y_lost"].tolist() == rig.compiled.results["u_held"].tolist() == [0, 1]

    rig.run([1.0, 0.3])
    assert rig.y == pytest.approx([1.0, 0.3], abs=2e-3) and not rig.compiled.results["y_lost"].any()


def test_with_more_outputs_lost_than_it_has_laws_for_it_holds_all_inputs_and_says_so(tmp_path):
    gains = np.eye(4) + 0.1
    exported = fc.export(controller(gains), tmp_path, force=True)
    assert "up to 1 of its 4 outputs" in str(exported)
    assert self_test_in_c(tmp_path, "controller").startswith("Passed")
    with CompiledController(tmp_path, "controller") as compiled:
        rig = Rig(compiled, gains)
        rig.run(np.zeros(4), 5)
        rig.run(np.full(4, 0.5), 5, sensor=without_the_last)
        assert compiled.status == "optimal"
        positions = rig.run(np.ones(4), 10, sensor=lambda y: np.append(y[:2], [np.nan, np.nan]))
        assert compiled.status == "no measurement" and compiled.results["u_held"].all()
        assert not np.ptp(positions[2:], axis=0).any()


def test_range_control_goes_to_the_cheapest_corner_of_the_operators_limits(tmp_path):
    ctrl = controller(Q=0.0, Q_range=1.0, R=0.01, price=[1.0, 1.0], y_bounds=([0.2, 0.2], None))
    fc.export(ctrl, tmp_path, precision="float", force=True)
    with CompiledController(tmp_path, "controller") as compiled:
        rig = Rig(compiled)
        for asked, in_force in (([0.6, 0.4], [0.6, 0.4]), ([-5.0, 0.4], [0.2, 0.4])):
            compiled.settings["y_min"][:] = asked
            corner = np.linalg.solve(GAINS, in_force)
            assert rig.run(None, 300)[-1] == pytest.approx(corner, abs=2e-3)
            assert compiled.results["u_target"] == pytest.approx(corner, abs=2e-3)
