"""A file that is damaged, altered or too large is refused, and the error says where."""

import json
import tracemalloc
import zipfile
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import fedctrl as fc
from fedctrl.saving._files import FORMAT_VERSION
from fedctrl.saving._migrations import MIGRATIONS

FORMAT_1 = Path(__file__).parent.parent / "saved" / "format-1"
KINDS = sorted(path.stem for path in FORMAT_1.glob("*.fedctrl"))


def parts(path):
    """The header and the arrays."""
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def assemble(path, header, arrays, save=np.savez):
    with open(path, "wb") as file:
        save(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


@pytest.fixture(params=[1, FORMAT_VERSION], ids="version {}".format)
def saved(request, tmp_path):
    """The parts of a file of a given kind, in the first format and in the newest."""

    def of_kind(kind):
        path = FORMAT_1 / f"{kind}.fedctrl"
        if request.param > 1:
            fc.load(path).save(path := tmp_path / "newest")
        return parts(path)

    return of_kind


def test_each_older_version_has_its_migrations():
    assert list(MIGRATIONS) == list(range(1, FORMAT_VERSION))


@pytest.mark.parametrize(
    "stated", [b"(4000, 2), }", b"(5000, 1), }", b"(5000, 2 , }", b"(2, 5000), }", b"(-1, 2), }  "]
)
@pytest.mark.parametrize("checksum", ["as it was", "made to match"])
def test_a_damaged_shape_never_loads(stated, checksum, tmp_path):
    path = tmp_path / "file"
    fc.Dataset(np.arange(5000), np.ones(5000)).save(path)
    if checksum == "as it was":
        path.write_bytes(path.read_bytes().replace(b"(5000, 2), }", stated))
    else:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, member in members.items():
                archive.writestr(name, member.replace(b"(5000, 2), }", stated))
    with pytest.raises(fc.FileError, match="damaged"):
        fc.load(path)


@pytest.mark.parametrize("kind", KINDS)
def test_every_array_must_fit_the_others(kind, saved, tmp_path):
    header, arrays = saved(kind)
    for name, array in arrays.items():
        altered = np.pad(array, [(0, 1)] * array.ndim, constant_values=1)
        with pytest.raises(fc.FileError, match=r"damaged.*content\."):
            fc.load(assemble(tmp_path / "file", header, arrays | {name: altered}))


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_is_needed_and_has_a_type(kind, saved, tmp_path):
    header, arrays = saved(kind)
    content = header["content"]
    altered = [content | {"surplus": 1}]
    for name in content.keys() - {"$kind"}:
        altered += [{key: content[key] for key in content if key != name}, content | {name: {"a": "table"}}]
    for each in altered:
        with pytest.raises(fc.FileError, match=r"damaged.*content"):
            fc.load(assemble(tmp_path / "file", header | {"content": each}, arrays))


@pytest.mark.parametrize("edges", [[0, 35], [0, 40, 35, 59], [1, 59], []])
def test_runs_must_cover_the_samples(edges, saved, tmp_path):
    header, arrays = saved("dataset")
    header["content"]["edges"] = edges
    with pytest.raises(fc.FileError, match="edges must"):
        fc.load(assemble(tmp_path / "file", header, arrays))


def test_coefficients_must_be_finite(saved, tmp_path):
    header, arrays = saved("oracle-predictor")
    spoilt = {name: array * np.nan if array.shape == (2, 19) else array for name, array in arrays.items()}
    with pytest.raises(fc.FileError, match="NaN"):
        fc.load(assemble(tmp_path / "file", header, spoilt))


@pytest.mark.parametrize("horizon, reason", [(20_000, "limit of 1,000"), (0, "between 1"), (2.5, "whole number")])
def test_a_header_cannot_ask_for_any_horizon(horizon, reason, saved, tmp_path):
    header, arrays = saved("oracle-predictor")
    header["content"]["horizon"] = horizon
    with pytest.raises(fc.FileError, match=f"content.horizon.*{reason}"):
        fc.load(assemble(tmp_path / "file", header, arrays))


def test_a_small_file_cannot_unpack_to_a_large_one(tmp_path):
    header, arrays = parts(FORMAT_1 / "dataset.fedctrl")
    assert len(fc.load(assemble(tmp_path / "small", header, arrays, np.savez_compressed))) == 59

    header["content"]["edges"] = [0, 2_000_000]
    path = assemble(tmp_path / "file", header, {"a0": np.zeros((2_000_000, 4))}, np.savez_compressed)
    tracemalloc.start()
    with pytest.raises(fc.FileError, match=r"unpack to 64 MB.*numpy.savez"):
        fc.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6

    with np.load(path) as compressed:  # the remedy that the error gives
        np.savez(tmp_path / "plain.npz", **compressed)
    assert len(fc.load(tmp_path / "plain.npz")) == 2_000_000


@pytest.mark.parametrize(
    "file, field",
    [
        ("format-1/hankel-predictor", "latest.model.theta"),
        ("format-1/controller", "memory.samples"),
        ("format-2/dataset", "edges"),
        ("format-2/hankel-predictor", "doubts"),
        ("format-2/scheduled-controller", "predictor.schedule.noise"),
    ],
)
def test_a_migration_takes_no_size_on_trust(file, field, tmp_path):
    path = FORMAT_1.parent / f"{file}.fedctrl"
    fc.load(path)
    header, arrays = parts(path)
    *parents, name = field.split(".")
    reduce(dict.get, parents, header["content"])[name] = {"$array": "vast"}
    path = assemble(tmp_path / "file", header, arrays | {"vast": np.zeros((3_000_000, 3, 0))})
    tracemalloc.start()
    with pytest.raises(fc.FileError, match=f"content.{field}"):
        fc.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6


def test_what_could_not_be_opened_is_not_saved(tmp_path):
    ctrl = fc.load(FORMAT_1 / "controller.fedctrl")
    ctrl.save(tmp_path / "file")
    before = (tmp_path / "file").read_bytes()
    ctrl.backend = fc.DAQP()
    ctrl.backend.max_iterations = print
    with pytest.raises(fc.FileError, match=r"cannot be saved.*max_iterations"):
        ctrl.save(tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == before
