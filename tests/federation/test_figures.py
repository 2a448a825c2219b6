"""The control quality that the manual states, on the reference scenarios and on fleets of our own.

Most use a few of the seeds; the benchmark `quality` uses all.
"""

from functools import partial

import numpy as np
import pytest
from boards import boards, error_ratios, errors
from scenarios import FAULTS, paper_rmse, tank_gaps

import fedctrl as fc

FEDERATED = partial(fc.FederatedPredictor, t_ini=3, horizon=3)


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_the_papers_fleet(monkeypatch):
    assert paper_rmse(FEDERATED, seeds=range(30)) <= 0.03

    # Ridge plans with the Hankel matrix alone, so these 300 fits can do without their slowest part.
    monkeypatch.setattr("fedctrl.identification._search.low_order_equations", lambda data, output: [])
    standard = paper_rmse(lambda target, peers: fc.HankelPredictor(target, 3, 3, affine=False), fc.Ridge(1.0))
    paper = paper_rmse(partial(FEDERATED, weighting="exponential", fusion="average", affine=False), fc.Ridge(0.139))
    assert (standard, paper) == pytest.approx((0.258, 0.107), abs=1e-3)


@pytest.mark.parametrize("weighting", ["noise-aware", "auto"])
def test_noisy_peers_do_no_harm(weighting):
    assert paper_rmse(partial(FEDERATED, weighting=weighting), seeds=range(15), snr_db=[20] + [30, 30, 0] * 18) <= 0.03


@pytest.mark.parametrize("case", ["alike", "short record", "some strangers"])
def test_a_fleet_of_tanks_helps(case):
    assert np.median(tank_gaps(case, seeds=range(7))[:, 1]) <= 1.5


@pytest.mark.parametrize(
    "case, fault", [("only strangers", None), ("long record", None), *(("alike", f) for f in FAULTS)]
)
def test_a_fleet_of_tanks_does_no_harm(case, fault):
    alone, federated = np.percentile(tank_gaps(case, FAULTS.get(fault), range(3 if fault else 5)), [50, 90], axis=0).T
    assert (federated <= 1.1 * alone).all()


def hotter_and_coarser(logs):
    return [
        fc.Dataset(log.u, np.round((log.y + 0.2 * i * (log.y - 20) + 3 * i) / 0.3) * 0.3, 6)
        for i, log in enumerate(logs)
    ]


@pytest.mark.parametrize("owners", [list, hotter_and_coarser])
def test_measured_boards_beat_holding_the_last_value(owners):
    ratios = error_ratios(owners(boards()))
    assert ratios.max() < 1
    assert np.median(ratios) <= 0.5


def test_a_thin_measured_record_alone_warns_and_is_steadied():
    log = boards()[1]
    with pytest.warns(fc.FedctrlWarning, match="too thin"):
        predictor = fc.HankelPredictor(log[:30], 4, 10)
    error, hold = errors(predictor, log[26:])
    assert error < 1.2 * hold


def test_from_a_measured_log_to_heater_inputs():
    log = boards()[-1]
    predictor = fc.HankelPredictor(log[:900], 6, 20)
    error, hold = errors(predictor, log[900:])
    assert error < 0.5 * hold

    ctrl, goal = fc.DeePCController(predictor, R=1e-3, u_bounds=(0, 100)), log.y[-1] + [4, 2]
    u, y = list(log.u[-6:]), list(log.y[-6:])
    for _ in range(100):
        plan = ctrl.solve(u[-6:], y[-6:], goal)
        u, y = [*u, plan.u[0]], [*y, plan.y[0]]
    assert 0 <= np.min(u) < np.max(u) <= 100
    assert y[-1] == pytest.approx(goal, abs=0.3)
