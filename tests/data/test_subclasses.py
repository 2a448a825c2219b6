"""Every way to make a record runs a subclass's __init__."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedctrl as fc

FRAME = pd.DataFrame({"time": [0, 2, 4, 6, 20, 22, 24], "a": np.arange(7.0), "w": 5.0, "c": np.arange(7.0) ** 2})

pytestmark = pytest.mark.filterwarnings("ignore:.*Split into 2 runs")


class Tagged(fc.Dataset):
    def __init__(self, *args, site="north", **kwargs):
        super().__init__(*args, **kwargs)
        self.site = site


class Kelvin(fc.Dataset):
    """Its __init__ changes the samples."""

    def __init__(self, u, y, **kwargs):
        super().__init__(u, np.asarray(y) + 273.15, **kwargs)
        self.peak = self.y.max()


@pytest.fixture(params=["read", "from_frame", "join"])
def make(request, tmp_path):
    FRAME.to_csv(path := tmp_path / "rig.csv", index=False)
    columns = {"inputs": "a", "outputs": "c", "disturbances": "w", "name": "rig"}
    if request.param == "join":
        return lambda cls: cls.join(fc.Dataset.from_frame(FRAME, **columns).runs)
    return lambda cls: getattr(cls, request.param)(path if request.param == "read" else FRAME, **columns)


@pytest.mark.parametrize("cls, shift", [(Tagged, 0), (Kelvin, 273.15)])
def test_init_runs_and_the_record_keeps_its_runs_and_names(make, cls, shift):
    data = make(cls)
    assert type(data) is cls
    assert data.site == "north" if cls is Tagged else data.peak == 36 + shift
    assert (data.name, data.dt, data.signals.names, [len(run) for run in data.runs]) == (
        "rig",
        2,
        ("a", "w", "c"),
        [4, 3],
    )
    assert_allclose(np.c_[data.u, data.d, data.y], FRAME[["a", "w", "c"]] + [0, 0, shift])


def test_joining_instances_keeps_their_arguments_and_converts_nothing_twice():
    assert Tagged.join([Tagged([1, 2], [3, 4], site="south")] * 2).site == "south"
    assert_allclose(Kelvin.join([Kelvin([1, 2], [3, 4]), fc.Dataset([1], [5])]).y[:, 0], [276.15, 277.15, 278.15])


def test_an_init_that_refuses_the_record_is_heard(make):
    class Long(fc.Dataset):
        def __init__(self, u, y, **kwargs):
            if len(u) < 100:
                raise ValueError("too short")
            super().__init__(u, y, **kwargs)

    with pytest.raises(ValueError, match="too short"):
        make(Long)


def test_a_subclass_with_other_arguments_says_how_it_is_made(make):
    class Sited(fc.Dataset):
        def __init__(self, record, site):
            super().__init__(record.u, record.y, record.dt, d=record.d)
            self.site = site

    class Northern(Sited):
        @classmethod
        def from_record(cls, record):
            return cls(record, "north")

    with pytest.raises(fc.ArgumentError, match=r"Sited cannot be called as Dataset is .* from_record"):
        make(Sited)
    data = make(Northern)
    assert (data.site, [len(run) for run in data.runs]) == ("north", [4, 3])
