"""What the engineer states of the gains holds for the fit and for every drawn plant, or is contradicted aloud."""

import numpy as np
import pytest
from linear_trials import lag
from scipy.signal import lfilter

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")

TRUE = np.array([[1.0, 0.0, 0.3], [-0.1, 2.0, 0.0]])
STATED = {("b", "x"): (0, 0), ("a", "z"): (None, 0), ("b", "z"): (1.95, 2.1), ("d", "x"): (0, None)}


def unit(rng, samples, noise=0.2):
    drivers = fc.prbs(samples, 3, hold=6, rng=rng)
    y = lag(drivers @ TRUE.T) + noise * rng.standard_normal((samples, 2))
    return fc.Dataset(drivers[:, :2], y, d=drivers[:, 2], inputs=["a", "b"], disturbances=["d"], outputs=["x", "z"])


def contradictions(predictor):
    return [doubt for doubt in predictor.doubts if doubt.topic == "known gain"]


def saved(predictor, path):
    predictor.save(path / "file")
    return fc.load(path / "file")


FITS = {
    "alone": lambda own, rng, path: fc.HankelPredictor(own, 5, 10, gains=STATED),
    "with peers": lambda own, rng, path: fc.FederatedPredictor(
        own, [unit(rng, 200) for _ in range(4)], 5, 10, gains=STATED
    ),
    "saved and updated": lambda own, rng, path: saved(fc.HankelPredictor(own, 5, 10, gains=STATED), path).update(
        unit(rng, 40)
    ),
}


@pytest.mark.parametrize("how", FITS)
def test_they_hold_for_the_fit_and_for_every_drawn_plant(how, tmp_path):
    rng = np.random.default_rng(0)
    predictor = FITS[how](unit(rng, 120), rng, tmp_path)
    gains = np.array([model.dcgain() for model in [predictor.model, *predictor.model.draw(200, rng=0)]])
    assert np.abs(gains[:, 0, 1]).max() < 1e-12 and gains[:, 1, 0].max() <= 0 <= gains[:, 0, 2].min()
    assert 1.95 - 1e-9 <= gains[:, 1, 1].min() < gains[:, 1, 1].max() - 0.05 <= 2.05 + 1e-9
    assert not contradictions(predictor)

    at_rest, step_of_b = np.zeros((5, 2)), np.tile([0.0, 1.0], (10, 1))
    moved, unmoved = (predictor.predict(at_rest, at_rest, u, d_ini=np.zeros(5)) for u in (step_of_b, 0 * step_of_b))
    assert np.abs(moved - unmoved)[:, 0].max() < 1e-12


@pytest.mark.parametrize("stated", [(0, 0), (None, 0), (2, 3)])
def test_a_log_that_contradicts_one_is_a_grave_doubt_that_names_the_path(stated):
    predictor = fc.HankelPredictor(unit(np.random.default_rng(0), 300, 0.05), 5, 10, gains={("a", "x"): stated})
    (doubt,) = contradictions(predictor)
    assert doubt.grave and "from 'a' to 'x'" in doubt.message


def test_an_operator_who_offsets_an_unlogged_load_is_found_out():
    rng = np.random.default_rng(0)
    load = fc.prbs(400, hold=25, rng=rng)
    u = -0.6 * load + 0.02 * rng.standard_normal(load.shape)
    log = fc.Dataset(u, lag(u + load) + 0.02 * rng.standard_normal(load.shape), inputs=["u"], outputs=["y"])
    assert fc.HankelPredictor(log).model.dcgain().item() < 0
    assert contradictions(fc.HankelPredictor(log, gains={("u", "y"): (0, None)}))


def test_an_integrators_sign_is_the_direction_in_which_it_runs():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        u = fc.prbs(300, hold=5, rng=rng)
        y = lfilter([0, 0.1], [1, -1], u, axis=0) + 0.02 * rng.standard_normal(u.shape)
        predictor = fc.HankelPredictor(fc.Dataset(u, y, inputs=["u"], outputs=["y"]), gains={("u", "y"): (0, None)})
        rise = [predictor.predict(np.zeros(6), np.zeros(6), np.full(12, level))[-1, 0] for level in (0.0, 1.0)]
        assert not contradictions(predictor) and rise[1] - rise[0] == pytest.approx(1.1, rel=0.05)


@pytest.mark.parametrize(
    "gains, message",
    [
        ({("q", "x"): (0, 1)}, r"'q'.*\['a', 'b', 'd'\]"),
        ({("a", "b"): (0, 1)}, r"no output.*\['x', 'z'\]"),
        ({("a", "x"): (2, 1)}, "above its high"),
        ({("a", "x"): (np.nan, 1)}, "numbers or None"),
        ({("a", "x"): 1.0}, r"to \(low, high\)"),
        ([("a", "x")], "dictionary"),
        ({(name, "x"): (0, 0) for name in "abd"}, "nothing moves 'x'"),
    ],
)
def test_a_wrong_statement_is_refused(gains, message):
    with pytest.raises(fc.ArgumentError, match=message):
        fc.HankelPredictor(unit(np.random.default_rng(0), 120), gains=gains)
