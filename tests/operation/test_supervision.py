"""When `run` hands back, lets one loop go, or obeys the operator's handles. The plants are simulated ovens."""

import copy
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from rigs import Rig
from scipy.signal import lfilter

import fedctrl as fc

NOISE, ONSET = 0.1, 30
ONE = np.array([[0.94, 0.06], [0.0, 0.75]]), np.array([[0.0], [0.25]]), np.array([[1.0, 0.0]])
TWO = np.diag([0.88, 0.85]), np.array([[0.12, 0.02], [0.02, 0.15]]), np.eye(2)
IN_USE = '[in_use]\nQ1 = "uses Q1"\nQ2 = "uses Q2"\n'


@cache
def tuned(loops):
    """Each oven rests at T = 60 with Q = 40."""
    matrices, names = (ONE, [""]) if loops == 1 else (TWO, ["1", "2"])
    rng = np.random.default_rng(loops)
    u = 10 * rng.choice([-1.0, 1.0], (40, loops)).repeat(15, axis=0)
    y = fc.System((*matrices, 0.0)).experiment(u, noise_std=NOISE, rng=rng).y
    log = fc.Dataset(40 + u, 60 + y, inputs=[f"Q{n}" for n in names], outputs=[f"T{n}" for n in names])
    return fc.tune(fc.HankelPredictor(log, 8, 25), u_bounds=(0, 100))


@pytest.fixture(scope="module", autouse=True)
def one_review_for_all_runs():
    """The rig forces its leave to write, so the verdict plays no part here."""
    with mock.patch("fedctrl.operation._run.review", return_value=fc.review(tuned(1))):
        yield


def controller(loops=1, **arguments):
    ctrl = copy.copy(tuned(loops))
    for name, value in arguments.items():
        setattr(ctrl, name, value)
    return ctrl


def oven(loops=1, reading=lambda k, y: y, **behaviour):
    rng = np.random.default_rng(0)

    def sensor(k, y):
        return reading(k, y + NOISE * rng.standard_normal(loops))

    return Rig(*(ONE if loops == 1 else TWO), rest=(40.0, 60.0), **{"sensor": sensor} | behaviour)


def dead(value, until=np.inf):
    """The last sensor reads this from ONSET on."""
    return lambda k, y: np.r_[y[:-1], value] if ONSET <= k < until else y


def handed_back(run):
    return [event for event in run.events if event.startswith("Handed back")]


# --- Faults


@pytest.mark.parametrize("value", [0.0, -999.0, 59.5, np.nan])
def test_on_a_dead_sensor_it_undoes_its_moves_says_why_and_stays_out(value):
    rig = oven(reading=dead(value, until=70))
    run = rig.run(controller(), 90)
    assert not run.obeyed[50:].any()
    assert run.u[-1] == pytest.approx(run.u[ONSET - 3 : ONSET + 1].mean(), abs=3)
    assert np.abs(run.y - 60).max() < 2
    assert len(handed_back(run)) == 1 and "T " in rig.outcome.handed_back


def test_a_sensor_that_jumps_far_and_lives_on_is_dead_too():
    run = oven(reading=lambda k, y: y - 55 * (k >= ONSET)).run(controller(), 60)
    assert "jumped" in handed_back(run)[0] and np.abs(run.y - 60).max() < 2


def test_a_coarse_sensor_that_freezes_while_the_heater_is_at_its_bound_is_noticed():
    rig = oven(set_point=lambda k: 60 + 55 * (k > 5), sensor=lambda k, y: np.minimum(y.round(), 80.0))
    run = rig.run(controller(), 60)
    assert "stood at exactly 80" in handed_back(run)[0]


@pytest.mark.parametrize(
    ("gain", "reason"), [(-1.0, "wrong direction"), (4.0, "times as strongly"), (0.0, "no effect")]
)
def test_on_another_plant_it_hands_back_within_40_samples(gain, reason, tmp_path):
    run = oven(gain=lambda k: gain, set_point=lambda k: 62).run(controller(), 60, folder=tmp_path)
    assert not run.obeyed[40:].any() and reason in handed_back(run)[0]
    assert run.u[-1] == pytest.approx(40)
    assert fc.monitor(controller(), tmp_path / "plant-log.csv").findings[-1][:2] == ("handed back", "")


def test_a_reversed_gain_that_saturates_the_input_in_one_move_does_not_pass_for_a_load():
    rig = oven(gain=lambda k: 1 - 2 * (k >= ONSET), set_point=lambda k: 60 + 80 * (k >= ONSET))
    run = rig.run(controller(), 65)
    assert run.u[ONSET + 1] == pytest.approx(100) and "wrong direction" in handed_back(run)[0]
    assert run.u[-1] == pytest.approx(40, abs=1) and run.y.min() > 60 - 60 / 5


def test_it_hands_back_where_more_dead_time_makes_the_loop_swing():
    pipe = [40.0] * 7

    def late(k):
        pipe.append(rig.u[0])
        return pipe[-8] - pipe[-1]

    rig = oven(load=late, set_point=lambda k: 62)
    run = rig.run(controller(), 170)
    assert "swings" in handed_back(run)[0] and not run.obeyed[-10:].any()
    assert run.u[-1] == pytest.approx(42, abs=0.1 * np.ptp(run.u))  # the middle of the swing


def test_the_way_back_keeps_the_rate_bounds_and_the_heartbeat_until_it_is_done():
    rig = oven(reading=dead(58.5))
    run = rig.run(controller(du_bounds=(-0.5, 0.5)), 70)
    assert np.abs(np.diff(run.u[:, 0])).max() <= 0.5 + 1e-9
    assert run.u.max() > run.u[ONSET] + 2 and run.u[-1] == pytest.approx(run.u[ONSET], abs=0.6)


@pytest.mark.parametrize(("mended", "switched"), [(50, 70), (70, 50)])
def test_it_takes_both_a_mended_sensor_and_a_switch_to_manual_and_back(mended, switched):
    rig = oven(reading=dead(59.5, until=mended), auto=lambda k: k != switched)
    obeyed = rig.run(controller(), 85).obeyed
    assert not obeyed[45:71].any() and obeyed[73:].all()
    assert rig.outcome.handed_back is None


def test_a_restart_does_not_bring_it_back(tmp_path):
    rig = oven(reading=dead(0.0, until=45), auto=lambda k: k != 60)
    rig.run(controller(), 50, folder=tmp_path)
    obeyed = rig.run(controller(), 20, folder=tmp_path).obeyed
    assert not obeyed[45:61].any() and obeyed[63:].all()


# --- What is no fault


@pytest.mark.parametrize(
    "behaviour",
    [
        {"set_point": lambda k: (60, 70, 150, 50)[k // 40], "load": lambda k: 15 * (-1) ** (k // 55)},
        {"load": lambda k: -70.0 * (30 < k < 110)},
        {"output_load": lambda k: 8.0 * (k > 50)},
        {"sensor": lambda k, y: y.round(), "set_point": lambda k: 60.3},
        {"reading": lambda k, y: y - 1000 * (k % 50 == 20)},
        {
            "sensor": lambda k, y: np.maximum(y - 20.5, 0) * 60 / 39.5 * (1 + 0.002 * np.sin(k * k)),
            "set_point": lambda k: 60 * (k < 20),
        },
    ],
    ids=["set points and loads", "load past the bounds", "step at the output", "coarse sensor", "spikes", "shut off"],
)
def test_an_upset_is_no_fault(behaviour):
    run = oven(**behaviour).run(controller(), 160)
    assert run.obeyed[1:].all() and not handed_back(run)


def test_a_load_that_mimics_a_reversed_gain_is_told_from_one_by_taking_the_move_back():
    rig = oven(load=lambda k: -120.0 * (k > ONSET), set_point=lambda k: 60 + 80 * (k >= ONSET))
    run = rig.run(controller(), 75)
    assert sum("Taking the last moves back" in event for event in run.events) == 1
    assert run.obeyed[1:].all() and not handed_back(run)
    assert 0 < np.count_nonzero(run.u[ONSET + 1 :] < 100 - 1e-6) <= 12 and run.u[-1] == pytest.approx(100)


def loaded_as_it_moves(loops, step, load):
    return oven(loops, set_point=lambda k: 60 + step * (k >= ONSET), load=lambda k: load * (k > ONSET))


def test_the_moves_are_taken_back_only_until_the_evidence_has_gone():
    run = loaded_as_it_moves(1, 8, -55.0).run(controller(), 60)
    assert any("Taking the last moves back" in event for event in run.events)
    assert run.y.min() > 55 and run.u[ONSET + 11 :] == pytest.approx(100)


@pytest.mark.parametrize(
    "limits",
    [
        {"y_bounds": (54, 90)},
        {"y_bounds": (54, 90), "soft_outputs": False},
        {"y_polytope": ([[-1.0]], [-54.0])},
    ],
    ids=["soft", "hard", "polytope"],
)
def test_no_move_is_taken_back_on_a_suspicion_where_that_would_break_a_limit(limits):
    run = loaded_as_it_moves(1, 3, -40.0).run(controller(**limits), 60)
    assert run.obeyed[1:].all() and run.y.min() > 54


@pytest.mark.parametrize("limits", [{"y_bounds": (58, 90)}, {"u_polytope": ([[1.0]], [95.0])}], ids=["y", "u"])
def test_a_limit_does_not_keep_a_reversed_gain_in_control(limits):
    rig = oven(gain=lambda k: 1 - 2 * (k >= ONSET), set_point=lambda k: 60 + 2 * (k >= ONSET))
    run = rig.run(controller(**limits), 60)
    assert "wrong direction" in handed_back(run)[0] and run.y.min() > 55


def test_a_suspicion_that_a_limit_kept_from_being_tested_is_tested_before_handing_back():
    run = loaded_as_it_moves(1, 20, -60.0).run(controller(y_bounds=(50, 90)), 70)
    assert run.obeyed[1:].all() and run.y.min() > 50


def test_a_load_on_two_inputs_at_once_does_not_pass_for_a_gain():
    run = loaded_as_it_moves(2, 8, -55.0).run(controller(2), 90)
    assert run.obeyed[1:].all() and run.y.min() > 55


@pytest.mark.parametrize(("load", "set_point"), [(-4.0, 1.0), (4.0, 0.5)])
def test_an_unstable_plant_is_never_let_go_for_a_test(load, set_point):
    rng = np.random.default_rng(0)
    dither, noise = rng.standard_normal(400), 0.01 * rng.standard_normal(400)
    y = lfilter([0, 0.2], [1, -1.2 + 0.2 * 3], dither - 3 * noise) + noise
    predictor = fc.HankelPredictor(fc.Dataset(dither - 3 * y, y, inputs=["Q"], outputs=["T"]), 4, 8)
    rig = Rig(np.array([[1.2]]), np.array([[0.2]]), np.eye(1), sensor=lambda k, y: y + 0.01 * rng.normal())
    rig.load, rig.set_point = lambda k: load * (k > 40), lambda k: set_point * (k >= 40)
    run = rig.run(fc.DeePCController(predictor, R_delta=0.05, u_bounds=(-12, 12), offset_free=True), 90)
    assert run.obeyed[1:].all() and np.abs(run.y).max() < 5


class Reactor(fc.Predictor):
    """Stable at T = 6, and unstable near 0."""

    def predict(self, u_ini, y_ini, u_future):
        T = [y_ini[-1]]
        for Q in [u_ini[-1], *u_future[:-1]]:
            T.append(1.2 * T[-1] + 0.2 * (Q - T[-1] ** 3 / 27))
        return T[1:]


def test_a_nonlinear_plant_is_not_let_go_where_it_is_unstable():
    predictor = Reactor(inputs=["Q"], outputs=["T"], dt=1.0, t_ini=1, horizon=8, operating_point=[2.0, 6.0])
    rng = np.random.default_rng(0)
    rig = Rig(np.array([[1.2]]), np.array([[0.2]]), np.eye(1), sensor=lambda k, y: y + 0.01 * rng.normal())
    rig.load, rig.set_point = lambda k: 4.0 * (k > 40) - rig.x**3 / 27, lambda k: 0.5 * (k >= 40)
    run = rig.run(fc.DeePCController(predictor, R=0.0, R_delta=0.05, u_bounds=(-12, 12), offset_free=True), 60)
    assert run.obeyed[1:].all() and np.abs(run.y).max() < 3


def test_a_plant_that_is_moving_at_the_first_sample_is_no_fault():
    for push in (-30.0, 30.0):
        rig = oven(set_point=lambda k: 65)
        rig.x[1] = push
        assert rig.run(controller(), 40).obeyed[1:].all()


def test_a_tuned_controller_restarts_under_a_load_without_a_kick(tmp_path, monkeypatch):
    rig = oven(load=lambda k: -15.0, sensor=lambda k, y: y + 1e-3 * np.sin(k * k))
    monkeypatch.setattr("time.time", lambda: 1.7e9 + len(rig.rows))
    rig.run(controller(), 150, folder=tmp_path)
    with_its_log, without = rig.run(controller(), 15, folder=tmp_path), rig.run(controller(), 15)
    assert any(event.startswith("Resuming") for event in with_its_log.events)
    assert without.u[150:] == pytest.approx(55, abs=0.5)


# --- Signals in and out of service


def test_a_dead_sensor_drops_its_own_loop_if_the_plc_can_be_told():
    rig = oven(2, dead(59.0), set_point=lambda k: np.array([60 + 5 * (k > 60), 60]))
    run = rig.run(controller(2), 110, IN_USE)
    assert run.obeyed[1:].all() and run.y[-10:, 0].mean() == pytest.approx(65, abs=0.3)
    assert (rig.written("in_use.Q1")[109], rig.written("in_use.Q2")[109], rig.written("in_use.Q2")[20]) == (1, 0, 1)
    assert max(rig.written("inputs.Q2")) < 45 and run.u[-1, 1] == pytest.approx(40, abs=3)


@pytest.mark.parametrize("value", [59.0, np.nan])
def test_no_loop_is_dropped_behind_the_back_of_the_plc(value):
    run = oven(2, dead(value)).run(controller(2), 70)
    assert not run.obeyed[48:].any() and handed_back(run)


def test_it_hands_back_on_a_loss_that_the_rest_would_not_survive(monkeypatch):
    monkeypatch.setattr("fedctrl.operation._runner.survives", lambda ctrl, lost: False)
    assert not oven(2, dead(59.0)).run(controller(2), 60, IN_USE).obeyed[48:].any()

    run = oven(2, tags=lambda k: {"service.Q2": not 20 <= k < 40}).run(controller(2), 50, '[service]\nQ2 = "on"')
    assert "Cannot control: the other loops cannot do without Q2." in run.events
    assert not run.obeyed[24:40].any() and run.obeyed[42:].all()


def test_the_operator_takes_a_loop_out_and_puts_it_back_without_a_bump(tmp_path):
    def tags(k):
        return dict.fromkeys(["service.Q2", "service.T2"], np.nan if k == 45 else not 20 <= k < 80)

    rig = oven(2, lambda k, y: y * [1, not 25 < k < 75], tags=tags, load=lambda k: np.array([-5.0 * (k > 30), 0]))
    run = rig.run(controller(2), 100, '[service]\nQ2 = "Q2 on"\nT2 = "T2 on"', tmp_path)
    assert run.obeyed[1:].all() and not set(rig.written("inputs.Q2")) & set(range(20, 80))
    assert run.y[65:80, 0].mean() == pytest.approx(60, abs=0.2) and np.abs(run.y[80:] - 60).max() < 2
    assert pd.read_csv(tmp_path / "plant-log.csv")["Q2_limit"][[10, 50, 90]].tolist() == [
        "free",
        "out of service",
        "free",
    ]


# --- Live limits and prices


def test_live_limits_are_clamped_and_a_bad_or_crossed_one_changes_nothing(tmp_path):
    limits = [(10, 55), (10, np.nan), (70, 55), (10, 500), (120, 500)]

    def tags(k):
        return dict(zip(["lower_limits.Q", "upper_limits.Q"], limits[k // 10], strict=True))

    rig = oven(set_point=lambda k: 200, tags=tags)
    run = rig.run(controller(), 50, '[lower_limits]\nQ = "low"\n[upper_limits]\nQ = "high"', tmp_path)
    assert list(rig.written("inputs.Q").values())[8::10] == pytest.approx([55, 55, 55, 100, 100])
    assert sum("limits of Q cross" in event for event in run.events) == 2


def test_a_range_is_held_at_its_cheapest_end_and_the_log_says_which_limit_binds(tmp_path):
    def tags(k):
        return {"lower_limits.T": 57.0, "prices.Q": 1.0 if k < 90 else np.nan if k < 100 else -1.0}

    ctrl = fc.tune(tuned(1).predictor, Q=0, price=1.0, u_bounds=(0, 100), y_bounds=(50, 64))
    run = oven(tags=tags).run(ctrl, 200, '[lower_limits]\nT = "low"\n[prices]\nQ = "tariff"', tmp_path, set_points=())
    assert (run.y[80:100].mean(), run.y[180:].mean()) == pytest.approx((57, 64), abs=0.6)

    log = pd.read_csv(tmp_path / "plant-log.csv")
    assert log["T_limit"][[95, 195]].tolist() == ["lower", "upper"]
    assert log[["T_target", "Q_target"]].iloc[80:100].mean().tolist() == pytest.approx([57, 37], abs=1)
    health = fc.monitor(ctrl, tmp_path / "plant-log.csv")
    assert health.time_at_limits == pytest.approx({("T", "lower"): 0.5, ("T", "upper"): 0.5}, abs=0.06)
    assert "T lower" in str(health) and health.ok


# --- What `monitor` judges


def test_monitor_leaves_out_the_nights_in_manual(tmp_path):
    def is_day(k):
        return k % 150 < 90

    rig = oven(auto=is_day, reading=lambda k, y: y if is_day(k + 25) or is_day(k) else 0 * y + 20)
    rig.run(controller(), 330, folder=tmp_path)
    log = tmp_path / "plant-log.csv"
    health = fc.monitor(controller(), log)
    assert (health.findings, health.samples) == ((), 210)
    assert fc.monitor(controller(), log, last=100).samples == 100
    assert fc.monitor(controller(), log, where=["T>59", "Q<99"]).samples == 210
    with pytest.raises(fc.FedctrlError, match="PUMP"):
        fc.monitor(controller(), log, where={"PUMP": "ON"})
    with pytest.raises(fc.DataError, match="0 samples, apart from any in manual"):
        fc.monitor(controller(), log, where={"fedctrl_mode": "manual"})

    table = pd.read_csv(log)[["time", "T", "Q", "fedctrl_mode"]].rename(columns={"fedctrl_mode": "MODE"})
    table.to_csv(export := tmp_path / "export.csv", index=False)
    assert not fc.monitor(controller(), export, where=[]).ok
    assert fc.monitor(controller(), export, where={"MODE": "control"}).ok
