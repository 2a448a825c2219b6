import copy
import json
import os
import shutil
import zipfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import nonlinear_plants
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, close_loop, fleet_records

import fedctrl as fc
from fedctrl.data import step_factor, window_factor

SAVED = Path(__file__).parent.parent / "saved"
FORMAT_1 = SAVED / "format-1"
WINDOW = np.linspace(-1, 1, 8).reshape(4, 2), np.linspace(0.1, 0.3, 8).reshape(4, 2), np.ones((10, 2))
MEASURED = np.linspace(0.0, 0.9, 10).reshape(5, 2)


class Budget(fc.Term):
    def add_to(self, problem):
        problem.limit(problem.u.sum(), upper=6.0)
        problem.penalize(problem.du[1:] - problem.du[:-1], 0.5)


@cache
def saveables():
    _, own, peers = fleet_records(np.random.default_rng(0), peers=4)
    own = fc.Dataset.join([own[:35], own[36:]]).rename({"u[0]": "<b>Q₁</b>", "u[1]": "Q2"})
    federated = fc.FederatedPredictor(own, peers, 4, 10)
    ctrl = fc.DeePCController(
        federated, u_bounds=(-1, 1), du_bounds=(-0.4, 0.4), y_bounds=(None, 0.7), offset_free=True
    )
    close_loop(MIXER, ctrl, 0.6, 6, load=lambda t: 0.1)
    hankel = fc.HankelPredictor(peers[0], 4, 10, gains={("u[0]", "y[0]"): (0, None)}).update(
        peers[1][:30], forgetting=0.99
    )
    every_option = fc.DeePCController(
        federated,
        u_bounds=(-1, 1),
        y_bounds=(None, 0.7),
        offset_free=True,
        Q_delta=0.5,
        risk=0.05,
        terms=[fc.OutputLimit(upper=0.9, priority=1), Budget()],
        blocks=4,
        price=0.01,
        estimator=fc.Kalman(0.1),
        terminal_cost="infinite",
    )
    close_loop(MIXER, every_option, 0.6, 6, load=lambda t: 0.1)
    ranged = fc.DeePCController(
        federated,
        0.0,
        0.0,
        u_bounds=(-1, 1),
        y_bounds=(0.2, 0.7),
        R_delta=0.1,
        price=[0.01, 0.02],
        Q_range=1.0,
        estimator=fc.Kalman(0.1),
    )
    close_loop(MIXER, ranged, 0.6, 6, load=lambda t: 0.1)
    scheduled = fc.DeePCController(nonlinear_plants.scheduled(nonlinear_plants.valve), R=0, R_delta=1, u_bounds=(0, 1))
    nonlinear_plants.closed_loop(nonlinear_plants.valve, scheduled, [3.0] * 4)
    return {
        "dataset": own,
        "summary": peers[0].summarize(4, 10, keep_tail=True),
        "hankel-predictor": hankel,
        "federated-predictor": federated,
        "controller": ctrl,
        "oracle-predictor": fc.OracleController(MIXER.system, 4, 10).predictor,
        "ridge-controller": fc.DeePCController(hankel, [1, 2], 0.1, fc.Ridge(0.1, 100.0), fc.ProxQP(300), (-1, 1)),
        "controller-with-every-option": every_option,
        "range-controller": ranged,
        "scheduled-controller": scheduled,
        "range-summary": as_shared(fc.RangeSummary(peers[0], 4, 10)),
    }


def as_shared(summary):
    """The first saving blurs a summary."""
    with TemporaryDirectory() as folder:
        summary.save(Path(folder, "summary"))
        return fc.load(Path(folder, "summary"))


SUMMARIES = {
    "format-1/summary": [23.4875413, 31.74110064, 208.0],
    "format-2/summary": [23.4875413, 31.74110064, 208.0],
    "format-2/range-summary": [23.05368754, 31.22674353, 200.0],
}
"""Their `behaviour` in the release that wrote format 2. Their expected.json holds a fit, whose method is another."""


def behaviour(thing):
    """Numbers that depend on all that it holds."""
    if isinstance(thing, fc.Dataset):
        return np.r_[thing.u.sum(0), thing.y.sum(0), [len(run) for run in thing.runs], thing.dt]
    if isinstance(thing, fc.Summary):
        target = fc.Dataset(np.tile(WINDOW[0], (2, 1)), np.tile(WINDOW[1], (2, 1)))
        peer = thing if isinstance(thing, fc.RangeSummary) else thing.extend(target, continues=True)
        mixed = [R @ np.cos(np.arange(len(R))) for R in (step_factor(peer), window_factor(peer))]
        return np.r_[np.linalg.norm(mixed[0]), np.linalg.norm(mixed[1]), peer.samples]
    if isinstance(thing, fc.Predictor):
        plan = fc.DeePCController(thing, regularizer=fc.Ridge(0.1) if hasattr(thing, "data") else None).solve(
            *WINDOW[:2], 0.5
        )
        return np.r_[thing.predict(*WINDOW)[-1], plan.u[0], getattr(thing, "weights", [])]
    if isinstance(thing.predictor, fc.ScheduledPredictor):
        return np.ravel([thing.step(2.4 + 0.5 * y) for y in MEASURED[:, 0]])
    return np.ravel([thing.step(y) for y in MEASURED])


@pytest.mark.filterwarnings("ignore:.*Budget")
@pytest.mark.parametrize("kind", sorted(path.stem for path in SAVED.glob("format-3/*.fedctrl")))
def test_what_is_saved_opens_whole(kind, tmp_path):
    thing = copy.copy(saveables()[kind])
    thing.save(tmp_path / "file")
    opened = fc.load(tmp_path / "file")
    assert (type(opened), repr(opened)) == (type(thing), repr(thing))
    assert_allclose(behaviour(opened), behaviour(thing), atol=1e-10)
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.fedctrl")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_format_still_open(path):
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    expected = SUMMARIES.get(f"{path.parent.name}/{path.stem}", expected)
    assert_allclose(behaviour(fc.load(path)), expected, atol=1e-6)


def test_there_are_files_of_the_format_that_is_written(tmp_path):
    saveables()["dataset"].save(tmp_path / "file")
    version = json.loads(np.load(tmp_path / "file")["header"].tobytes())["version"]
    assert {path.stem for path in SAVED.glob(f"format-{version}/*.fedctrl")} == set(saveables())


def test_a_fit_of_format_1_gets_no_go():
    review = fc.review(fc.tune(fc.load(FORMAT_1 / "hankel-predictor.fedctrl")))
    assert review.verdict == "caution"
    assert any("earlier release" in reason for reason in review.reasons)


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    whole, path = (FORMAT_1 / "dataset.fedctrl").read_bytes(), tmp_path / "file"
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(fc.FileError, match="truncated"):
            fc.load(path)
    refused = 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_array_equal(fc.load(path).y, fc.load(FORMAT_1 / "dataset.fedctrl").y)
        except fc.FileError:
            refused += 1
    assert refused > len(whole) / 10


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "fedctrl", "version": 99, "content": None}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(fc.FileError, match=r"version 99.*Upgrade"):
        fc.load(tmp_path / "new.npz")


def test_a_pickle_in_a_file_is_never_opened(tmp_path):
    header = json.dumps({"format": "fedctrl", "version": 1, "content": {"$array": "a0"}}).encode()
    np.savez(tmp_path / "f.npz", header=np.frombuffer(header, np.uint8), a0=np.array([{}], object))
    with pytest.raises(fc.FileError, match="pickle"):
        fc.load(tmp_path / "f.npz")
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(FORMAT_1 / "controller.fedctrl").namelist())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = shutil.copy(FORMAT_1 / "dataset.fedctrl", tmp_path / "file")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fc.FileError, match="No space"):
        fc.Dataset([1, 2], [3, 4]).save(path)
    assert (len(fc.load(path)), os.listdir(tmp_path)) == (59, ["file"])
