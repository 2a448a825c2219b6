import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, hankel, random_plant

import fedctrl as fc


@pytest.mark.parametrize("samples, states", [(1, 3), (2, 1), (300, 3), (700, 40), (5, 300)])
def test_an_experiment_follows_the_state_equations(samples, states):
    rng = np.random.default_rng(samples)
    plant = random_plant(rng, states, 2, 3, feedthrough=True)
    u, x0 = rng.standard_normal((samples, 2)), rng.standard_normal(states)
    data = fc.System(control.ss(plant.A, plant.B, plant.C, plant.D, 0.5)).experiment(u, x0)
    assert_allclose(data.y, plant.respond(u, x0)[0], atol=1e-9)
    assert data.dt == 0.5


def test_a_continuous_mimo_transfer_function_is_sampled_exactly():
    model = control.tf([[[1], [2, 0]], [[3], [0]]], [[[1, 1], [1, 2]], [[1, 0], [1]]])
    t = 0.1 * np.arange(30)
    y = fc.System(model, dt=0.1).experiment(np.ones((30, 2))).y
    assert_allclose(y, np.c_[1 - np.exp(-t) + 2 * np.exp(-2 * t), 3 * t], atol=1e-10)


def test_sampling_does_not_depend_on_python_controls_default_time_base(monkeypatch):
    lag = control.tf(1, [1, 1])
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    assert_allclose(fc.System(lag, 0.1).matrices[0], np.exp(-0.1))


def test_a_static_gain_has_no_states():
    assert_allclose(fc.System(control.tf(2, 1), dt=1).experiment([1.0, 3.0]).y, [[2], [6]])


@pytest.mark.parametrize(
    "model, dt, message",
    [
        (control.tf(1, [1, 1]), None, "needs a sample time"),
        (control.ss(0.5, 1, 1, 0, dt=None), 1.0, "continuous or discrete"),
        (control.ss(0.5, 1, 1, 0, dt=0.1), 0.2, "Leave dt out"),
        (control.tf([1, 0, 0], [1, 1]), 0.1, "proper"),
        ("plant", 1.0, "python-control model"),
    ],
)
def test_an_unclear_model_is_refused(model, dt, message):
    with pytest.raises(fc.ArgumentError, match=message):
        fc.System(model, dt)


def test_the_noise_has_the_power_that_snr_db_says():
    u = fc.white_noise(20_000, 2, rng=0)
    clean, noisy = MIXER.system.experiment(u).y, MIXER.system.experiment(u, snr_db=20, rng=1).y
    assert_allclose(np.mean((noisy - clean) ** 2, 0) / np.mean(clean**2, 0), 0.01, rtol=0.04)
    assert_array_equal(noisy, MIXER.system.experiment(u, snr_db=20, rng=1).y)


def test_a_fleet_keeps_its_integrators_and_its_stability():
    plant = fc.System(control.tf(1, np.poly([0, -0.01 + 1j, -0.01 - 1j])), dt=0.3)
    poles = np.array([np.sort(np.abs(np.linalg.eigvals(unit.matrices[0]))) for unit in plant.fleet(200, 0.2, rng=0)])
    assert_allclose(poles[:, -1], 1.0)
    assert np.std(np.log(-np.log(poles[:, 0]))) == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("make", [fc.white_noise, fc.prbs, fc.multisine])
def test_each_excitation_is_persistently_exciting_on_all_its_signals(make):
    u = make(200, 3, [1, 2, 3], rng=0)
    assert np.linalg.matrix_rank(hankel(u, 20)) == 60
    assert_allclose(u.std(0) if make is fc.white_noise else np.abs(u).max(0), [1, 2, 3], rtol=0.15)


def test_a_prbs_has_the_autocorrelation_of_a_maximum_length_sequence():
    u = fc.prbs(127, rng=3)[:, 0]
    assert {u @ np.roll(u, lag) for lag in range(1, 127)} == {-1}


def test_a_multisine_stays_in_its_band():
    assert np.flatnonzero(np.abs(np.fft.rfft(fc.multisine(100, band=(0.2, 0.4), rng=0)[:, 0])) > 1e-9).tolist() == [
        *range(10, 21)
    ]


@pytest.mark.parametrize("make", [fc.white_noise, fc.prbs, fc.multisine])
def test_numpys_whole_numbers_serve_as_sizes(make):
    assert_allclose(make(np.int64(100), np.int64(2), rng=0), make(100, 2, rng=0))
