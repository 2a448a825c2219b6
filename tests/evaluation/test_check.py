import re

import control
import numpy as np
import pandas as pd
import pytest
from plants import MIXER, plant, random_plant
from scipy.signal import lfilter

import fedctrl as fc

T = np.arange(400)
STEPS = fc.prbs(400, 2, hold=4, rng=0)


def record(u=STEPS, spoil=None):
    y = np.array(MIXER.record(len(u), np.random.default_rng(0), 0.01, u=u).y)
    if spoil:
        y[spoil[0]] = spoil[1]
    return fc.Dataset(u + 40, y + 20, inputs=["Q1", "Q2"], outputs=["T1", "T2"])


def complaints(data, **options):
    return " | ".join(
        f"{f.level}, {f.topic}: {f.message}" for f in fc.check(data, **options).findings if f.level != "ok"
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_good_record_gets_no_complaint(seed):
    rng = np.random.default_rng(seed)
    u = [fc.white_noise(500, 2, rng=rng), fc.prbs(500, 2, hold=8, rng=rng), fc.multisine(500, 2, rng=rng)][seed % 3]
    data = random_plant(rng).record(500, rng, [0.0, 0.01, 0.3][seed // 3 % 3], u=u)
    assert complaints(fc.Dataset(u, data.y.round(1) if seed % 2 else data.y)) == ""


@pytest.mark.parametrize(
    "data, expected",
    [
        (record(STEPS * [1, 0]), r"problem, excitation: 'Q2' is constant.*fc\.prbs"),
        (
            record(np.c_[np.sin(0.2 * T).round(2), STEPS[:, 1]]),
            r"problem, excitation: 'Q1' is a single sine.*31\.4:.*fc\.prbs",
        ),
        (record(STEPS[:, :1] * [1, -2] + 0.02 * STEPS), "problem, excitation: 'Q1' and 'Q2' are collinear"),
        (record(np.c_[T > 99, STEPS[:, 1]]), "warning, excitation: 'Q1' moves only 1"),
        (record(np.c_[np.sin(0.2 * T) + np.sin(0.9 * T), STEPS[:, 1]]), "problem, excitation: .* order 5"),
        (record(spoil=(np.s_[:, 1], 1.0)), "problem, stuck sensor: 'T2' reads 21 throughout"),
        (
            record(spoil=(np.s_[150:190, 0], 0.1)),
            "warning, stuck sensor: 'T1' stays at 20.1 from t = 150 to t = 189",
        ),
        (record(spoil=(np.s_[[77, 300], 1], [2.0, -9999.0])), r"warning, outliers: 'T2' has 2 .* at t = 77, t = 300\."),
        (record(spoil=(np.s_[:, 0], np.random.default_rng(1).standard_normal(400))), "warning, response: .* on 'T1'"),
        (record()[:12], "problem, length: 12 samples are too few"),
    ],
)
def test_each_fault_is_named(data, expected):
    assert re.search(expected, complaints(data, t_ini=6))
    assert fc.check(data, 6).ok == expected.startswith("warning")


def test_a_dead_time_comes_with_the_horizon_that_would_do():
    delayed = plant(np.eye(20, k=-1) + 0.8 * np.diag(np.eye(20)[-1]), np.eye(20, 1), np.eye(20)[-1])
    data = delayed.record(1500, np.random.default_rng(0), 0.05)
    assert "dead time of 20 samples" in complaints(data)
    advice = fc.suggest(data)
    assert complaints(data, t_ini=advice.t_ini, horizon=advice.horizon) == ""


@pytest.mark.parametrize("dither, expected", [(0.3, "looks like a closed loop"), (0.0, "closed loop with no dither")])
def test_feedback_is_noticed(dither, expected):
    rng, (u, y), x = np.random.default_rng(0), np.zeros((2, 600)), 0.0
    for t in range(600):
        y[t] = x + 0.02 * rng.standard_normal()
        u[t] = -2 * y[t] + dither * rng.standard_normal()
        x = 0.9 * x + 0.1 * u[t] + 0.1 * rng.standard_normal()
    assert expected in complaints(fc.Dataset(u.round(3), y.round(3)))


@pytest.mark.parametrize("samples", [1, 2, 3, 5, 9, 14, 25])
def test_even_a_scrap_of_a_record_is_checked(samples):
    checked = fc.check(MIXER.record(samples, np.random.default_rng(0), 0.01))
    assert checked.to_frame().loc["length", "level"] != "ok"
    assert checked.plot().axes


@pytest.mark.parametrize("dt", [0.1, 1.0, 3.0])
def test_the_suggestion_follows_the_time_constant_whatever_the_loggers_pace(dt):
    u = fc.prbs(round(3000 / dt), hold=round(30 / dt), rng=0)
    advice = fc.suggest(fc.System(control.tf(1, [30, 1]), dt).experiment(u, noise_std=0.01, rng=0))
    assert advice.rise_time == pytest.approx(30, rel=0.25)
    assert 1 <= advice.dt <= 5
    assert 25 <= advice.horizon * advice.dt <= 60


def test_an_integrator_has_no_rise_time():
    advice = fc.suggest(plant(1, 1, 1).record(300, np.random.default_rng(0), 0.05))
    assert (advice.rise_time, advice.dt) == (np.inf, 1)


def test_a_shutdown_is_a_problem_that_is_told_by_its_time():
    rng, running = np.random.default_rng(0), np.arange(2000) % 500 < 300
    u = rng.uniform(20, 80, 200).repeat(10)
    y = lfilter([0, 0.02], [1, -0.9], u * running) + rng.normal(0, 0.02, 2000)
    frame = pd.DataFrame({"u": u, "y": y}, pd.date_range("2025-01-06", periods=2000, freq="min"))
    kept_whole = fc.Dataset.from_frame(frame, "u", "y", where=[])
    assert re.search(r"problem, two regimes: In (39|40|41) % .* from 2025-01-06 0(4:5|5:0)", complaints(kept_whole))
    with pytest.warns(fc.FedctrlWarning, match="4 shutdown"):
        assert fc.check(fc.Dataset.from_frame(frame, "u", "y")).ok


def test_the_sample_time_follows_the_quickest_loop():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(100, 2)).repeat(300, axis=0)
    y = np.column_stack(
        [lfilter([0, 1 / lag], [1, 1 / lag - 1], own) for lag, own in zip((60, 2000), u.T, strict=True)]
    )
    data = fc.Dataset(u, y + rng.normal(0, 0.01, y.shape))
    assert 6 <= data.resample("auto").dt == fc.suggest(data).dt <= 15
    assert re.search(r"warning, sample time: .* heavily oversampled", complaints(data))
    assert "sample time:" not in complaints(data.resample("auto"))
