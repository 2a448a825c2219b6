"""Writing: all or nothing, wherever the path leads."""

import io
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from boltons import fileutils

import fedctrl as fc
from fedctrl.base.files import portable_stems, printable, require_writable, write_all
from fedctrl.saving import is_saved

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's pipes, terminals and signals")
DATA = fc.Dataset([1, 2, 3], [4, 5, 6])


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_home_folder_is_expanded(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    DATA.save("~/x")
    assert os.listdir(tmp_path) == ["x"]
    assert len(fc.load("~/x")) == 3


@posix_only
def test_a_named_pipe_is_written_through(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    assert not is_saved(pipe)  # and it does not wait for a writer
    require_writable(pipe)
    with io.FileIO(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        DATA.save(pipe)
        (tmp_path / "copy").write_bytes(reader.read())
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert fc.load(tmp_path / "copy").y.ravel().tolist() == [4, 5, 6]


@posix_only
def test_a_device_is_written_through():
    ours, theirs = os.openpty()
    try:
        write_all({os.ttyname(theirs): b"hello"})
        assert os.read(ours, 5) == b"hello"
        assert Path(os.ttyname(theirs)).is_char_device()
    finally:
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize("name", ["new/", "."])
def test_a_folders_name_makes_no_file(name, tmp_path):
    for write in (DATA.save, require_writable):
        with pytest.raises(fc.FileError, match="names a folder"):
            write(f"{tmp_path}/{name}")
    assert not contents(tmp_path)


@pytest.mark.parametrize("path", ["", "a\0b", None, 3])
def test_what_is_no_path_is_refused(path):
    for use in (DATA.save, fc.load):
        with pytest.raises(fc.FedctrlError, match=r"path"):
            use(path)


def test_a_place_is_tried_beforehand_and_left_as_it_was(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    require_writable(tmp_path / "file")
    require_writable(tmp_path / "new" / "deeper" / "table.csv")
    require_writable(tmp_path / "new", folder=True)
    for path, folder in ((tmp_path / "file" / "table.csv", False), (tmp_path / "file", True)):
        with pytest.raises(fc.FileError, match="Cannot write"):
            require_writable(path, folder=folder)
    assert contents(tmp_path) == {"file": b"old"}


def test_what_is_read_only_is_refused(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    (tmp_path / "file").chmod(0o444)
    if os.access(tmp_path / "file", os.W_OK):
        pytest.skip("an administrator may write anywhere")
    with pytest.raises(fc.FileError, match="read-only"):
        DATA.save(tmp_path / "file")
    if os.name == "posix":
        (tmp_path / "folder").mkdir(0o555)
        with pytest.raises(fc.FileError, match="Permission denied"):
            require_writable(tmp_path / "folder" / "new" / "file")


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_a_rename_that_fails_undoes_the_earlier_ones(has_hard_links, tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"old a")
    (tmp_path / "locked").write_bytes(b"old table")
    before, replace = contents(tmp_path), fileutils.atomic_rename

    def refuse(*_):
        raise PermissionError(13, "The file is in use")

    def unless_locked(old, new, **options):
        return refuse() if Path(new).name == "locked" else replace(old, new, **options)

    monkeypatch.setattr(fileutils, "atomic_rename", unless_locked)
    if not has_hard_links:
        monkeypatch.setattr(os, "link", refuse)
    files = {tmp_path / "a": b"1", tmp_path / "new" / "b": b"2", tmp_path / "locked": b"3"}
    with pytest.raises(fc.FileError, match=r"locked.*in use"):
        write_all(files, make_folder=True)
    assert contents(tmp_path) == before

    monkeypatch.setattr(fileutils, "atomic_rename", replace)
    write_all(files, make_folder=True)
    assert contents(tmp_path) == {"a": b"1", "new": False, os.path.join("new", "b"): b"2", "locked": b"3"}


def test_a_file_that_windows_locks_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    replace, locks = fileutils.atomic_rename, [2]

    def locked_at_first(old, new, **options):
        if locks[0]:
            locks[0] -= 1
            error = PermissionError(13, "The file is in use")
            error.winerror = 32
            raise error
        replace(old, new, **options)

    monkeypatch.setattr(fileutils, "atomic_rename", locked_at_first)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    write_all({tmp_path / "a": b"1"})
    locks[0] = 100
    with pytest.raises(fc.FileError, match="Close any program"):
        write_all({tmp_path / "a": b"2"})
    assert contents(tmp_path) == {"a": b"1"}


def test_a_name_that_windows_keeps_for_a_device_is_refused_there(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    for name in ("aux.c", "NUL.fedctrl", "com1.tar.gz"):
        with pytest.raises(fc.FileError, match="device"):
            write_all({tmp_path / name: b"1"})
    write_all({tmp_path / "auxiliary.c": b"1"})


def test_any_names_become_distinct_file_names_on_every_system():
    stems = {
        "FIC/101:PV": "FIC_101_PV",
        "fic_101_pv": "fic_101_pv-2",
        "../up": "_up",
        "..": "unit",
        "Con": "Con_",
        "aux.1": "aux_.1",
        "-o": "_-o",
        "Kühler.": "Kühler",
        "Ku\u0308hler": "Kühler-2",
        "ü" * 300: "ü" * 50,
    }
    assert portable_stems(stems) == list(stems.values())


def test_one_file_under_two_names_is_refused(tmp_path):
    with pytest.raises(fc.FileError, match="both"):
        write_all({tmp_path / "a": b"1", f"{tmp_path}/./a": b"2"})
    assert not contents(tmp_path)


@posix_only
def test_a_link_and_the_permissions_are_kept(tmp_path):
    (tmp_path / "file").touch(0o600)
    (tmp_path / "link").symlink_to("file")
    write_all({tmp_path / "link": b"new"})
    assert (tmp_path / "link").is_symlink()
    assert ((tmp_path / "file").read_bytes(), stat.S_IMODE((tmp_path / "file").stat().st_mode)) == (b"new", 0o600)


@posix_only
def test_sigterm_leaves_no_draft_and_still_ends_the_program(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    program = """if True:
        import os, signal, sys
        from fedctrl.base.files import write_all
        os.fsync = lambda draft: signal.raise_signal(signal.SIGTERM)
        write_all({sys.argv[1]: b"new"})
    """
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "file"]).returncode == -signal.SIGTERM
    assert contents(tmp_path) == {"file": b"old"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_utf_8(tmp_path):
    name = os.fsdecode(b"caf\xe9")
    assert printable(name) == "caf\\xe9"
    with pytest.raises(fc.FileError, match=r"caf\\xe9"):
        fc.load(tmp_path / name)

    record = fc.System(([[0.5]], [[1]], [[1]], [[0]])).experiment(fc.prbs(60, rng=0), noise_std=0.01, rng=0)
    record.to_frame().to_csv(tmp_path / name)
    unit = fc.Dataset.read(tmp_path / name, "u[0]", "y[0]")
    unit.save(tmp_path / name)
    assert fc.load(tmp_path / name).name == "caf\\xe9"
    fc.explain(unit, [record], 2, 3).to_csv(tmp_path / "table.csv")
    assert "caf\\xe9" in (tmp_path / "table.csv").read_text(encoding="utf-8")
