"""Where a log is split, and what the user is told."""

import numpy as np
import pytest

from fedctrl import FedctrlWarning, FileError

ROW = "{t},{u},{y}"


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "inf", "Bad Input", "ovf"])
def test_a_lost_reading(log, cell):
    with pytest.warns(FedctrlWarning, match=r"Split into 2 runs, because of blank .* line 11"):
        log.check(log.read(log.write(at={9: "9,1," + cell})), runs=(9, 30), without=[9])


def test_a_blank_in_another_column_does_not_count(log):
    log.check(log.read(log.write("Time,Z,Q,Y\n", "{i},1,{u},{y}", at={9: "{i},,{u},{y}"})))


@pytest.mark.parametrize(
    ("jump", "cause"), [(1, "a gap in time"), (500, "a gap in time"), (-10, "a clock that restarts")]
)
def test_breaks_in_the_clock(log, jump, cause):
    with pytest.warns(FedctrlWarning, match=f"{cause}.* at line 12"):
        log.check(log.read(log.write(row=ROW, times=[i + jump * (i > 9) for i in range(40)])), runs=(10, 30))


@pytest.mark.parametrize("row", [",", "#3,21.5", "Sensor lost"])
def test_without_a_clock_any_interruption_splits(log, row):
    with pytest.warns(FedctrlWarning, match="line 11"):
        log.check(log.read(log.write("Q,Y\n", "{u},{y}", at={9: row})), runs=(9, 30), without=[9])


def test_newest_row_first(log):
    path = log.write(row=ROW, times=range(40, 0, -1))
    log.u, log.y = log.u[::-1], log.y[::-1]
    with pytest.warns(FedctrlWarning, match="reversed"):
        log.check(log.read(path))


def test_a_coarse_clock(log):
    with pytest.warns(FedctrlWarning, match="share a time"):
        log.check(log.read(log.write(row="10:00:{t:02},{u},{y}", times=np.arange(40) // 4)), dt=0.25)


def test_a_clock_that_stands_still(log):
    with pytest.raises(FileError, match="never advances"):
        log.read(log.write(row="5,{u},{y}"))


def test_slight_jitter_leaves_the_rows_alone(log):
    times = 3 * np.arange(40) + np.random.default_rng(0).uniform(0, 0.1, 40)
    log.check(log.read(log.write(row=ROW, times=times)), dt=3)


def test_no_mean_spans_a_gap(log):
    with pytest.warns(FedctrlWarning, match="2 runs"):
        data = log.read(log.write(row=ROW, times=[i + 50 * (i > 9) for i in range(40)]), dt=4)
    np.testing.assert_allclose(data.runs[0].u[:, 0], log.u[:8].reshape(-1, 4).mean(axis=1))
    np.testing.assert_allclose(data.runs[1].u[:, 0], log.u[10:38].reshape(-1, 4).mean(axis=1))
    np.testing.assert_array_equal(data.y[:, 0], log.y[np.r_[0:8:4, 10:38:4]])


def test_a_gap_well_below_dt_is_bridged(log):
    with pytest.warns(FedctrlWarning, match=r"held over gaps .* line 7"):
        data = log.read(log.write(row=ROW, times=[i + 2 * (i > 4) for i in range(40)]), dt=10)
    assert data.u[0, 0] == pytest.approx((log.u[:8].sum() + 2 * log.u[4]) / 10)


@pytest.mark.parametrize("fast", [20, 28])
def test_a_change_of_rate(log, fast):
    path = log.write(row=ROW, times=np.r_[:fast, fast + 2 * np.arange(40 - fast)])
    with pytest.raises(FileError, match=r"rate changes.* Pass dt=2"):
        log.read(path)
    expected = np.r_[log.u[:fast].reshape(-1, 2).mean(axis=1), log.u[fast:-1]]
    np.testing.assert_allclose(log.read(path, dt=2).u[: len(expected), 0], expected)


def test_single_rows_do_not_pass_for_a_longer_dt(log):
    with pytest.raises(FileError, match=r"no unbroken stretch .* blank"):
        log.read(log.write(at=dict.fromkeys(range(0, 40, 2), "{i},{u},")), dt=4)
