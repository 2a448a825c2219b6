import pickle

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fedctrl as fc

U, Y = np.arange(40.0).reshape(20, 2), np.arange(20.0)


def test_it_owns_its_arrays_and_never_changes():
    u = U.copy()
    data = fc.Dataset(u, Y)
    u[0] = 99
    assert (data.u[0, 0], data.y.shape) == (0, (20, 1))
    for copy in (data, pickle.loads(pickle.dumps(data))):
        with pytest.raises(ValueError, match="read-only"):
            copy.u[0] = 1
        with pytest.raises(AttributeError):
            copy.dt = 2


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((U, np.where(Y == 3, np.nan, Y)), {}, r"y\[3\] is NaN"),
        ((U.T, Y[None]), {}, r"transposed.*u\.T"),
        ((U, Y[1:]), {}, "20 samples and y has 19"),
        ((U[:0], Y[:0]), {}, "empty"),
        ((U[..., None], Y), {}, "time × signals"),
        ((U, ["a"] * 20), {}, "real numbers"),
        ((U, Y), {"dt": 0}, "dt must be"),
        ((U, Y), {"inputs": ["a"]}, "1 names, but u has 2"),
        ((U, Y), {"inputs": ["a", "b"], "outputs": ["a"]}, "Two signals are named 'a'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, options, message):
    with pytest.raises(fc.ArgumentError, match=message):
        fc.Dataset(*arguments, **options)


def test_a_slice_keeps_the_breaks_between_runs():
    data = fc.Dataset.join([fc.Dataset(U[:8], Y[:8]), fc.Dataset(U[8:], Y[8:])])
    assert [len(run) for run in data[5:-2].runs] == [3, 10]
    assert_array_equal(data[5:-2].y[:, 0], Y[5:-2])


def test_runs_are_matched_by_name():
    first = fc.Dataset(U, Y, inputs=["a", "b"])
    assert_array_equal(fc.Dataset.join([first, fc.Dataset(U[:, ::-1], Y, inputs=["b", "a"])]).u, np.vstack([U, U]))


def test_a_response_of_python_control_becomes_time_by_signals():
    model = control.ss([[0.5]], [[1, 2]], [[1]], 0, 0.1, inputs=["a", "b"], outputs=["y"])
    response = control.forced_response(model, 0.1 * np.arange(20), U.T)
    data = fc.Dataset.from_response(response)
    assert (data.inputs, data.dt) == (("a", "b"), pytest.approx(0.1))
    assert_allclose(np.c_[data.u, data.y], np.c_[U, np.ravel(response.outputs)])


def test_a_subclass_survives_slicing_and_reading(tmp_path):
    class Logged(fc.Dataset):
        pass

    data = Logged(U, Y, inputs=["a", "b"], outputs=["c"])
    data.to_frame().to_csv(tmp_path / "log.csv")
    assert type(data[2:]) is type(Logged.read(tmp_path / "log.csv", ["a", "b"], "c")) is Logged


def test_a_sample_keeps_its_time_through_slices_joins_and_resampling():
    time = pd.date_range("2025-07-07 06:00", periods=50, freq="10s").delete(range(20, 30))
    with pytest.warns(fc.FedctrlWarning, match="a gap in time"):
        data = fc.Dataset.from_frame(pd.DataFrame({"u": np.arange(40) % 3, "y": np.arange(40)}, time), "u", "y")
    np.testing.assert_array_equal(data.time, time)
    np.testing.assert_array_equal(fc.Dataset.join([data[5:25], data[30:]]).time, time[np.r_[5:25, 30:40]])
    np.testing.assert_array_equal(data.resample(20).time, time[::2])
    assert (data.when(20), fc.Dataset([1, 2], [3, 4], dt=5).when(-1)) == ("2025-07-07 06:05:00", "t = 5")


def test_it_shows_itself_with_names_as_text_and_gaps_as_gaps():
    data = fc.Dataset.join([fc.Dataset([1, 2, 3], [4, 5, 6], name="<b>", inputs=["$a"], outputs=["<i>"])] * 2)
    assert "&lt;b&gt;" in data._repr_html_() and "<i>" not in data._repr_html_()
    outputs, inputs = data.plot().axes
    np.testing.assert_array_equal(outputs.lines[0].get_ydata(), [4, 5, 6, np.nan, 4, 5, 6])
    np.testing.assert_array_equal(inputs.lines[0].get_xdata(), [0, 1, 2, 2, 3, 4, 5])
