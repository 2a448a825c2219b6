"""The odd ones out, among plants that are known exactly."""

from itertools import accumulate

import numpy as np
import pytest
from commands import lag
from matplotlib.figure import Figure

import fedctrl as fc
from fedctrl.base.signals import Signals
from fedctrl.prediction import ModelPredictor

SIGNALS = Signals(("u1", "u2"), (), ("y1", "y2"), 2.0)
GAINS = np.array([[1.0, 0.3], [0.1, 2.0]])
ORDER = 8


def plant(gains=GAINS, time_constant=10.0, delay=0, noise=(0.01, 0.01), doubt=0.0):
    """Two lags. `doubt` is the standard deviation of the first gain."""
    pole = np.exp(-1 / time_constant)
    by_lag = np.zeros((2, ORDER, 4))
    by_lag[:, -1, 2:] = pole * np.eye(2)
    by_lag[:, -1 - delay, :2] = (1 - pole) * np.asarray(gains)
    coefficients = np.hstack([np.zeros((2, 1)), by_lag.reshape(2, -1), np.zeros((2, 2))])
    uncertainty = np.zeros((*coefficients.shape, 1))
    uncertainty[0, 1 + 4 * (ORDER - 1)] = (1 - pole) * doubt
    model = fc.Model(SIGNALS, coefficients, np.zeros(4), np.ones(4), np.diag(noise) ** 2, uncertainty)
    return ModelPredictor(model, 12)


def fleet(size=9, spread=0.03, gains=GAINS, prefix="usual"):
    factors = 1 + spread * np.random.default_rng(0).standard_normal((size, 2))
    return {f"{prefix} {n}": plant(gain * gains, 10 * time) for n, (gain, time) in enumerate(factors)}


@pytest.mark.parametrize(
    "odd, words",
    [
        (plant(GAINS[:, ::-1]), "u1 and u2 seem to be swapped."),
        (plant(GAINS[::-1]), "y1 and y2 seem to be swapped."),
        (plant(GAINS * [1, 0.5]), "u2 → y2: the gain is 0.5 times the usual."),
        (plant(GAINS * [-1, 1]), "u1 → y1: the sign is reversed."),
        (plant(GAINS * [0, 1]), "u1 → y1: there is hardly any response."),
        (plant(time_constant=20), "u2 → y2: it rises in 2 times the usual time."),
        (plant(delay=6), "u2 → y2: it starts after a time of 14, against 2."),
        (plant(noise=(0.01, 0.05)), "y2 has 5 times the usual noise."),
        (plant(time_constant=-10), "Its model runs away, or answers a hundred times too strongly."),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_odd_is_said(odd, words):
    found = fc.map_fleet(fleet(spread=0.003) | {"odd": odd})
    assert list(found.odd) == ["odd"] and found.odd["odd"][0] == words


def test_the_distance_is_the_relative_difference_in_the_step_responses():
    found = fc.map_fleet(fleet(spread=0) | {"strong": plant(1.5 * GAINS), "weak": plant(0.8 * GAINS)})
    assert found.distances[-3:] == pytest.approx([0, 0.5, 0.2])
    assert found.positions[-2:] == pytest.approx(np.array([[0.5, 0], [-0.2, 0]]), abs=1e-9)


def test_a_wide_spread_is_not_odd_but_a_second_kind_is():
    assert len(fc.map_fleet(fleet(size=100, spread=0.15)).odd) <= 3
    found = fc.map_fleet(fleet(11) | fleet(9, gains=2 * GAINS, prefix="large") | {"swapped": plant(GAINS[::-1])})
    assert found.groups.tolist() == [0] * 11 + [1] * 9 + [2]


def test_one_path_is_judged_by_the_fleets_scatter_on_that_path():
    """The strong path scatters widely, which hides the weak one in the distance over all paths."""
    factors = np.exp(np.random.default_rng(1).normal(0, [[0.05, 0.05], [0.05, 0.25]], (24, 2, 2)))
    units = {f"usual {n}": plant(factor * GAINS) for n, factor in enumerate(factors)}
    found = fc.map_fleet(units | {"fouled": plant(GAINS * [[0.5, 1], [1, 1]])})
    assert found.distances[-1] < found.radius
    assert found.odd["fouled"][0].startswith("u1 → y1: the gain is 0.5") and len(found.odd) <= 2


def test_a_difference_within_the_units_own_uncertainty_is_not_odd():
    gains = GAINS * [[1.6, 1], [1, 1]]
    assert list(fc.map_fleet(fleet() | {"sure": plant(gains), "unsure": plant(gains, doubt=1.0)}).odd) == ["sure"]


def test_a_log_that_shows_nothing_is_odd_but_not_on_the_map():
    inputs = {name: fc.prbs(200, hold=4, rng=seed).ravel() for seed, name in enumerate(["a", "b", "c", "deaf"])}
    with pytest.warns(fc.FedctrlWarning, match="deaf"):
        fitted = fc.fit_fleet({name: fc.Dataset(u, lag(u * (name != "deaf"))) for name, u in inputs.items()}, 3, 8)
    found = fc.map_fleet(fitted)
    assert found.names == ("a", "b", "c") and list(found.odd) == ["deaf"]
    assert found.headline() == "3 of 4 units are alike. One is odd." and found.to_frame().odd["deaf"]
    assert found.odd["deaf"][-1] in [doubt.message for doubt in fitted["deaf"].doubts]
    del fitted["c"]
    with pytest.raises(fc.DataError, match="needs 3 units"):
        fc.map_fleet(fitted)


def test_a_sticking_valve_is_named_from_the_log():
    def unit(seed, band):
        u = np.random.default_rng(seed).normal(0, 0.3, 600).cumsum()
        position = np.fromiter(
            accumulate(u, lambda stem, command: np.clip(stem, command - band, command + band)), float
        )
        return fc.Dataset(u, lag(position, seed=seed), inputs=["valve"])

    units = {f"sound {seed}": unit(seed, 0.0) for seed in range(3)} | {"worn": unit(3, 0.5)}
    odd = fc.map_fleet(fc.fit_fleet(units, 3, 8)).odd
    assert list(odd) == ["worn"] and odd["worn"][0].startswith("valve sticks")


def test_the_picture_names_the_odd_units_as_text():
    figure = Figure(layout="constrained")
    fc.map_fleet(fleet(size=25) | {r"$\bad$": plant(-GAINS)}).draw(figure)
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.axes[0].texts if "%" not in text.get_text()] == [r"\$\bad\$"]
