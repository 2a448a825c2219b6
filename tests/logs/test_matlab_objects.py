"""What MATLAB files hold besides plain vectors."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from fedctrl import Dataset, FileError


@pytest.fixture
def saved(oven):
    def save(**variables):
        savemat(path := oven.folder / "log.mat", variables, do_compression=True)
        return path

    return save


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cells[0, i] = item
    return cells


def structs(*records):
    array = np.empty((1, len(records)), [(field, object) for field in records[0]])
    for i, record in enumerate(records):
        array[0, i] = tuple(record.values())
    return array


def iddata(**fields):
    return MatlabObject(structs(fields), "iddata")


def test_two_sample_times(oven, saved):
    oven.check(oven.read(saved(valve=oven.u, temp=oven.y, Ts=0.1, dt=0.1)), 0.1)
    path = saved(valve=oven.u, temp=oven.y, Ts=0.1, dt=0.2)
    with pytest.raises(FileError, match=r"0.1 s as 'Ts' and 0.2 s as 'dt'.*dt="):
        oven.read(path)
    oven.check(oven.read(path, dt=0.2), 0.2)


def test_other_names_for_the_sample_time(oven, saved):
    oven.check(oven.read(saved(valve=oven.u, temp=oven.y, Fs=50)), 0.02)
    oven.read(saved(valve=oven.u, temp=oven.y, h=0.1), "1 s apart, but it says 'h = 0.1'")


@pytest.mark.parametrize("signals", [("valve", "temp"), ("u", "y"), ("z.InputData", "z.OutputData"), (0, 1)])
def test_an_iddata_object(oven, saved, signals):
    names = {"InputName": cell("valve"), "OutputName": cell("temp"), "TimeUnit": "minutes"}
    z = iddata(InputData=cell(oven.u[:, None]), OutputData=cell(oven.y[:, None]), Ts=cell(0.5), **names)
    oven.check(oven.read(saved(z=z), signals=signals), 30)


def test_the_experiments_of_an_iddata_object_are_runs(oven, saved):
    u, y = (cell(values[:50, None], values[51:, None]) for values in (oven.u, oven.y))
    path = saved(z=iddata(InputData=u, OutputData=y, Ts=cell(10.0, 10.0)))
    oven.check(oven.read(path, "Split into 2", ("u", "y")), without=[50])


def test_frequency_data_is_refused(oven, saved):
    with pytest.raises(FileError, match="only MATLAB can open"):
        oven.read(saved(z=iddata(InputData=oven.u, OutputData=oven.y, Domain="Frequency")), signals=("u", "y"))


def test_struct_arrays_with_mixed_fields(oven, saved):
    channels = structs({"name": "valve", "data": oven.u, "gain": 1}, {"name": "temp", "data": oven.y, "gain": "high"})
    oven.check(oven.read(saved(s=channels, Ts=10), signals=("s(1).data", "s(2).data")))
    samples = [
        {"t": 10 * k, "valve": oven.u[k], "temp": oven.y[k], "note": ["x", np.ones(3)][k % 2]} for k in range(120)
    ]
    oven.check(oven.read(saved(s=structs(*samples))))


@pytest.mark.parametrize("in_a_struct", [False, True])
def test_too_many_values_are_refused_before_they_are_loaded(oven, saved, monkeypatch, in_a_struct):
    for module in ("_table", "_arrays"):
        monkeypatch.setattr(f"fedctrl.logs.{module}.MAX_VALUES", 100_000)
    monkeypatch.setattr("scipy.io.loadmat", lambda *_, **__: pytest.fail("The file was loaded."))
    signals = {"valve": np.zeros(60_000), "temp": np.zeros(60_000)}
    with pytest.raises(FileError, match="more than the limit of 100,000 values"):
        oven.read(saved(log=signals) if in_a_struct else saved(**signals))


def test_a_huge_variable_that_is_not_asked_for_is_left_alone(oven, saved, monkeypatch):
    for module in ("_table", "_arrays"):
        monkeypatch.setattr(f"fedctrl.logs.{module}.MAX_VALUES", 100_000)
    oven.check(oven.read(saved(video=np.zeros(200_000), valve=oven.u, temp=oven.y, Ts=10)))


@pytest.mark.parametrize("kind", [np.uint8, np.int16, float])
def test_a_struct_past_the_limit_is_refused_before_it_is_unpacked(saved, monkeypatch, kind):
    path = saved(log={"u": np.ones(2_000_000, kind), "y": np.ones(2_000_000, kind)})
    for module in "_arrays", "_table":
        monkeypatch.setattr(f"fedctrl.logs.{module}.MAX_VALUES", 3_000_000)
    monkeypatch.setattr("scipy.io.loadmat", lambda *arguments, **options: pytest.fail("It was unpacked."))
    with pytest.raises(FileError, match="more than the limit"):
        Dataset.read(path, inputs=["log.u"], outputs=["log.y"])
