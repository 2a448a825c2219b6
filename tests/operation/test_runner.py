"""The runner's rules, on a scripted plant whose clock does not wait."""

import csv
import errno
import io
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from plc import GAIN, MOVES, POLE, tank_controller

import fedctrl as fc
from fedctrl.base.findings import Finding
from fedctrl.operation._run import SampleClock
from fedctrl.operation._runner import admissible

HANDSHAKE = '[handshake]\nauto = "auto"\nheartbeat = "beat"\n'


class Rig:
    """A tank with a load, which lives on between runs. `script` may change its tags before each reading."""

    is_simulation = True

    def __init__(self, folder):
        self.folder, self.log = folder, folder / "plant-log.csv"
        self.tags = {"level": 20.0, "valve": 40.0, "position": 40.0, "target": 20.0, "auto": 1.0, "beat": 0.0}
        self.tags |= {"scan": 0.0, "healthy": 0.0}
        self.level, self.load, self.now = 20.0, 0.0, 0
        self.script, self.writes, self.rows, self.events = lambda t: None, [], [], []

    def advance(self):
        if self.tags["auto"] != 0 and np.isfinite(self.tags["valve"]):
            self.tags["position"] = self.tags["valve"]
        self.level = POLE * self.level + (1 - POLE) * GAIN * (self.tags["position"] + self.load)
        self.tags["level"] = self.level
        self.now += 1

    def written(self, name):
        """By sample."""
        return {t: value for t, tag, value in self.writes if tag == name}

    def run(self, samples, tables=HANDSHAKE, ctrl=None, write=True, **options):
        path = self.folder / "plant.toml"
        path.write_text(f'[connection]\nkind = "rig"\n[set_points]\nlevel = "target"\n{tables}')
        callbacks = {"on_sample": self.rows.append, "on_event": self.events.append}
        ctrl = ctrl or tank_controller(1.0)
        return fc.run_plant(path, controller=ctrl, write=write, samples=samples, **callbacks | options)

    @fc.plugins.hookimpl
    def fedctrl_connections(self):
        rig = self

        class Wires(fc.Connection):
            speed, is_simulation = np.inf, rig.is_simulation

            def identity(self, tag):
                return f"{rig.folder} {tag.address}"

            def open(self):
                self.addresses = {tag.key: tag.address for tag in self.site.tags}

            def read(self, time):
                rig.advance()
                readings = rig.tags | (rig.script(rig.now) or {})
                return {key: readings[address] for key, address in self.addresses.items()}

            def write(self, values):
                for key, value in values.items():
                    rig.tags[self.addresses[key]] = value
                    rig.writes.append((rig.now, self.addresses[key], value))

            def close(self):
                pass

        return {"rig": Wires}


@pytest.fixture
def rig(tmp_path, monkeypatch):
    rig = Rig(tmp_path)
    monkeypatch.setattr(time, "time", lambda: 1.7e9 + rig.now)
    fc.plugins.register(rig)
    yield rig
    fc.plugins.unregister(rig)


def between(first, last, **readings):
    return lambda t: readings if first <= t <= last else None


# --- Leave to write


@pytest.mark.parametrize("bounds", [None, (0, None), (-np.inf, 100)])
def test_it_does_not_write_without_input_bounds_even_if_forced(rig, bounds):
    with pytest.raises(fc.ArgumentError, match="bound on every input"):
        rig.run(3, ctrl=tank_controller(1.0, u_bounds=bounds), force=True)
    assert rig.now == 0
    assert rig.run(3, ctrl=tank_controller(1.0, u_bounds=bounds), write=False).samples == 3
    assert rig.writes == []


def test_a_stop_verdict_needs_force(rig):
    class Doubtful(fc.HankelPredictor):
        doubts = (Finding("excitation", "The log says nothing of the plant.", grave=True),)

    ctrl = tank_controller(1.0)
    ctrl.predictor = Doubtful(ctrl.predictor.data, 2, 8)
    with pytest.raises(fc.ArgumentError, match=r'"stop".*says nothing of the plant'):
        rig.run(3, ctrl=ctrl)
    assert rig.writes == []
    assert rig.run(3, ctrl=ctrl, force=True).written == 3


def test_a_real_plant_needs_a_heartbeat_or_the_word_that_it_has_none(rig):
    rig.is_simulation = False
    with pytest.raises(fc.ArgumentError, match=r"needs a heartbeat tag.*heartbeat = false"):
        rig.run(1, "", force=True)
    assert rig.now == 0
    assert rig.run(1, "", write=False).samples == 1
    assert rig.run(1, "[handshake]\nheartbeat = false").written == 1


def test_text_is_not_taken_for_leave_to_write(rig):
    with pytest.raises(fc.ArgumentError, match="True or False"):
        rig.run(1, write="no")


def test_rounding_to_what_a_tag_holds_keeps_the_bounds():
    rng = np.random.default_rng(0)
    for _ in range(500):
        lowest, highest, move = rng.uniform(-9, -1), rng.uniform(1, 9), rng.uniform(0.1, 3)
        present, wanted = rng.integers(np.ceil(lowest), np.floor(highest) + 1), rng.uniform(-12, 12)
        allowed = [n for n in range(-9, 10) if lowest <= n <= highest and abs(n - present) <= move]
        found = admissible(wanted, present, (lowest, highest), (-move, move), lambda x: (np.floor(x), np.ceil(x)))
        assert found == min(allowed, key=lambda n: abs(n - wanted))
    assert np.isnan(admissible(0.5, 0.0, (0.2, 0.8), (-1, 1), lambda x: (0.0, 1.0)))


def test_a_wild_read_back_moves_the_command_no_faster_than_its_rate_bound(rig):
    rig.script = between(5, 6, position=12.0)
    rig.run(12, HANDSHAKE + '[applied]\nvalve = "position"')
    assert np.abs(np.diff(list(rig.written("valve").values()))).max() == pytest.approx(MOVES[1])


# --- Bad readings


@pytest.mark.parametrize(
    ("readings", "tables", "silent"),
    [
        ({"level": np.nan}, "", range(13, 21)),  # the controller bridges three samples
        ({"level": 3.4e38}, "", range(13, 21)),
        ({"level": -9999.0}, "[valid]\nlevel = [0, 100]", range(13, 21)),
        ({"position": np.nan}, '[applied]\nvalve = "position"', range(13, 21)),
        ({"auto": np.nan}, "", range(10, 21)),
        ({"target": np.nan}, "", []),  # the last set point stands
        ({"target": 500.0}, "[valid]\nlevel = [0, 100]", []),
    ],
)
def test_the_heartbeat_and_the_writes_stop_just_while_it_cannot_control(rig, readings, tables, silent):
    rig.script = between(10, 20, **readings)
    rig.run(30, HANDSHAKE + tables)
    assert list(rig.written("beat")) == list(rig.written("valve")) == [t for t in range(1, 31) if t not in silent]
    assert list(rig.written("valve").values()) == pytest.approx([40.0] * (30 - len(silent)), abs=0.2)


def test_it_does_not_go_on_without_a_disturbance(rig):
    data = tank_controller(1.0).predictor.data
    data = fc.Dataset(
        data.u, data.y, d=fc.prbs(400, rng=1), inputs=["valve"], outputs=["level"], disturbances=["inflow"]
    )
    rig.tags["inflow"], rig.script = 0.0, between(10, 20, inflow=np.nan)
    arguments = {"R": 0, "R_delta": 0.2, "u_bounds": (10, 90), "offset_free": True, "max_missing": 3}
    rig.run(25, ctrl=fc.DeePCController(fc.HankelPredictor(data, 2, 8), **arguments))
    assert list(rig.written("beat")) == list(rig.written("valve")) == [*range(1, 13), *range(21, 26)]


@pytest.mark.parametrize("auto", [2.0, -1.0, 0.5])
def test_only_1_is_auto(rig, auto):
    rig.script = between(1, 5, auto=auto)
    rig.run(7)
    assert (list(rig.written("valve")), len(rig.written("beat"))) == ([6, 7], 7)


def test_a_command_that_is_out_of_date_is_not_sent(rig, monkeypatch):
    monkeypatch.setattr(SampleClock, "is_late", lambda clock: clock.number == 2)
    rig.run(5)
    assert list(rig.written("valve")) == list(rig.written("beat")) == [1, 2, 4, 5]
    assert "Cannot control: the reading is out of date." in rig.events


def test_the_readings_of_a_halted_plc_are_stale(rig):
    rig.script = lambda t: {"scan": float(10 if 10 <= t <= 20 else t)}
    rig.run(25, HANDSHAKE + 'alive = "scan"')
    assert list(rig.written("beat")) == [*range(2, 13), *range(21, 26)]


def test_nothing_is_written_before_the_set_point_is_known(rig):
    rig.script = between(1, 4, target=np.nan)
    rig.run(6)
    assert list(rig.written("valve")) == [5, 6]
    assert "Cannot control: a set point is not known." in rig.events


def test_without_a_plan_the_fallback_is_written_but_no_heartbeat(rig):
    rig.run(3, ctrl=tank_controller(1.0, y_bounds=(44, None), soft_outputs=False))
    assert list(rig.written("valve").values()) == pytest.approx([44, 48, 52])
    assert rig.written("beat") == {}


def test_the_heartbeat_changes_its_lowest_bit_at_every_sample_and_fits_a_byte(rig):
    rig.run(210)
    beats = np.array(list(rig.written("beat").values()))
    assert (np.diff(beats) % 2 == 1).all() and beats.max() < 128


def test_a_finding_is_told_once_and_clears_the_healthy_tag(rig):
    rig.tags["target"] = 60.0
    outcome = rig.run(180, HANDSHAKE + 'healthy = "healthy"')
    assert [finding.topic for finding in outcome.health.findings] == ["input at a limit"]
    assert sum("was at its upper limit" in event for event in rig.events) == 1
    assert (rig.written("healthy")[100], rig.written("healthy")[180]) == (1, 0)
    assert fc.monitor(tank_controller(1.0), rig.log).findings == outcome.health.findings


# --- Without a bump


def test_leaving_manual_starts_from_the_applied_input_and_not_from_an_old_command(rig):
    rig.tags |= {"auto": 0.0, "position": 70.0, "target": 70 * GAIN}
    rig.script = between(60, 60, auto=1.0)
    rig.run(60, HANDSHAKE + '[applied]\nvalve = "position"')
    assert rig.written("valve") == pytest.approx({60: 70.0}, abs=0.2)


def test_it_does_not_take_over_while_the_applied_input_is_stale(rig):
    rig.script = lambda t: {"auto": float(t >= 10), "position": np.nan if t in (10, 11) else rig.tags["position"]}
    rig.run(13, HANDSHAKE + '[applied]\nvalve = "position"')
    assert list(rig.written("valve")) == [12, 13]


@pytest.mark.parametrize("auto", [lambda t: np.nan if t == 9 else float(t > 9), lambda t: 1.0], ids=["fault", "start"])
def test_an_old_command_is_not_where_a_move_counts_from(rig, auto):
    rig.tags |= {"valve": 85.0, "auto": 0.0}
    rig.script = lambda t: {"auto": auto(t)}
    rig.run(10, HANDSHAKE + '[applied]\nvalve = "position"')
    assert next(iter(rig.written("valve").values())) == pytest.approx(40, abs=0.5)


def test_a_restart_in_the_middle_of_a_move_goes_on_as_if_there_had_been_none(rig):
    def commands(*lengths, keep_log=True):
        rig.log.unlink(missing_ok=True)
        rig.__init__(rig.folder)
        rig.load, rig.script = -8.0, between(140, 999, target=30.0)
        for samples in lengths:
            if not keep_log:
                rig.log.unlink(missing_ok=True)
            rig.run(samples)
        return rig.written("valve")

    unbroken = commands(160)
    assert commands(145, 15, keep_log=False) != pytest.approx(unbroken, abs=0.5)
    assert commands(145, 15) == pytest.approx(unbroken, abs=1e-3)
    assert len(fc.Dataset.read(rig.log, "valve", "level").runs) == 1


@pytest.mark.parametrize("pause", [2, 50, 5000])
def test_a_restart_under_a_load_makes_no_bump(rig, pause):
    rig.load = -20.0
    rig.run(120)
    for _ in range(pause):
        rig.advance()
    rig.writes.clear()
    rig.run(10)
    assert list(rig.written("valve").values()) == pytest.approx([60.0] * 10, abs=0.05)


# --- The log


def test_the_log_pairs_each_output_with_the_input_that_then_acted(rig):
    """In watch mode another hand moves the valve. A shift by one sample would break the tank's equation."""
    moves = np.random.default_rng(0).uniform(20, 60, 99)

    def operator(t):
        shown = {"valve": rig.tags["valve"]}
        rig.tags["valve"] = moves[t]
        return shown

    rig.script = operator
    rig.run(50, write=False)
    data = fc.Dataset.read(rig.log, "valve", "level")
    assert (len(data), data.dt) == (50, 1.0)
    assert data.y[1:] == pytest.approx(POLE * data.y[:-1] + (1 - POLE) * GAIN * data.u[:-1])


def test_a_log_that_is_cut_anywhere_is_continued_without_a_false_number(rig):
    rig.tags["target"] = 25.0
    rig.run(2)
    whole = rig.log.read_bytes()
    original = list(csv.reader(whole.decode().splitlines()))
    ctrl = tank_controller(1.0)
    for length in range(0, len(whole), 7):
        rig.log.write_bytes(whole[:length])
        rig.run(1, ctrl=ctrl, write=False)
        *old, new = csv.reader(rig.log.read_text().splitlines())
        assert len(new) == len(original[0]) and len(old) >= max(1, whole[:length].count(b"\n"))
        for row, before in zip(old, original, strict=False):
            assert all(cell in (kept, "NaN") for cell, kept in zip(row, before, strict=True))


@pytest.mark.skipif(os.name != "posix", reason="Windows keeps an open file from being deleted")
@pytest.mark.parametrize(
    "loss", [Path.unlink, lambda log: log.rename(log.with_name("old")), lambda log: log.write_text("")]
)
def test_a_log_that_is_deleted_moved_or_emptied_is_noticed_and_begun_anew(rig, loss):
    rig.script = lambda t: loss(rig.log) and None if t == 5 else None
    rig.run(9)
    assert sum("was deleted, moved or emptied" in event for event in rig.events) == 1
    assert len(fc.Dataset.read(rig.log, "valve", "level")) == 6


def test_a_full_disk_ends_the_run_with_the_name_of_the_log_and_no_unlogged_command(rig, monkeypatch):
    class SmallDisk(io.FileIO):
        def write(self, text):
            if (room := 700 - self.seek(0, os.SEEK_END)) <= 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(text[:room])

    def open_on_it(path, mode, **_):
        return SmallDisk(path, mode)

    monkeypatch.setattr("fedctrl.operation._run_log.open", open_on_it, raising=False)
    with pytest.raises(fc.FileError, match=r"plant-log\.csv: No space left"):
        rig.run(50)
    assert 0 < len(rig.written("valve")) == rig.log.read_text().count(",optimal,")


def test_a_log_without_targets_is_continued_and_judged_as_it_is(rig):
    header = "time,level,level_ref,valve_command,fedctrl_mode,fedctrl_status,valve\n"
    rig.log.write_text(header + "2023-11-14T22:13:19.000000+00:00,20.0,20.0,40.0,control,optimal,40.0\n")
    rig.run(40)
    assert {len(row) for row in csv.reader(rig.log.read_text().splitlines())} == {7}
    assert fc.monitor(tank_controller(1.0), rig.log).samples == 41


def test_another_file_is_never_appended_to(rig):
    rig.log.write_text("time,something else\n1,2\n")
    with pytest.raises(fc.FileError, match="not the log of a controller"):
        rig.run(1)
    assert rig.log.read_text() == "time,something else\n1,2\n"


def test_paths_may_start_at_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    ctrl = tank_controller(1.0)
    ctrl.save("~/tank.fedctrl")
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "plant.toml").write_text(
        'controller = "~/tank.fedctrl"\nlog = "~/tank.csv"\n'
        '[connection]\nkind = "simulated"\nspeed = inf\n[set_points]\nlevel = 20\n'
    )
    assert fc.run_plant("~/site/plant.toml", samples=40).log == tmp_path / "tank.csv"
    assert fc.monitor(ctrl, "~/tank.csv").samples == 40


def test_a_signal_named_like_a_formula_stays_text(rig):
    data = tank_controller(1.0).predictor.data.rename({"valve": "=1+1"})
    rig.run(40, '[inputs]\n"=1+1" = "valve"', ctrl := fc.DeePCController(fc.HankelPredictor(data, 2, 8)), write=False)
    assert not any(cell.startswith("=") for cell in rig.log.read_text().split("\n")[0].split(","))
    assert fc.monitor(ctrl, rig.log).samples == 40


def test_an_interrupted_run_leaves_a_whole_log(rig):
    def interrupt(row):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rig.run(5, on_sample=interrupt)
    assert float(rig.log.read_text().split(",")[-1]) == rig.written("valve")[1]


# --- The plant file


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[handshake]\natuo = "auto"', "unknown key 'atuo'"),
        ('[output]\nlevel = "level"', "unknown key 'output'"),
        ('[inputs]\nvalve = "level"', "same address"),
        ("[inputs]\nvalve = 3", "a tag's address"),
        ("[valid]\nlevel = [5, 1]", r"\[lowest, highest\]"),
        ('[connection.login]\npassword = "hunter2"', "must not hold a password"),
        ("[handshake]\nauto = false", "a tag's address"),
        ('[service]\npump = "on"', "unknown key 'pump'"),
        ("[handshake", "not a plant file"),
    ],
)
def test_a_mistake_in_the_plant_file_is_named_before_anything_is_touched(rig, tables, message):
    with pytest.raises(fc.FedctrlError, match=message) as refusal:
        rig.run(1, tables)
    assert "hunter2" not in str(refusal.value)
    assert rig.now == 0 and not rig.log.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('controller = "tank.fedctrl"', r"\[connection\] table"),
        ('controller = "tank.fedctrl"\n[connection]\nkind = "rig"', r"nothing for \['level'\]"),
        ('controller = "tank.fedctrl"\n[connection]\nkind = "opc"\n[set_points]\nlevel = 1', "Choose from.*opcua"),
        ('controller = "data.fedctrl"\n[connection]\nkind = "rig"', "not a Dataset"),
        ('[connection]\nkind = "rig"', "names no controller"),
        ("format = 2", "Upgrade"),
    ],
)
def test_an_incomplete_plant_file_says_what_it_lacks(rig, text, message):
    ctrl = tank_controller(1.0)
    ctrl.save(rig.folder / "tank.fedctrl")
    ctrl.predictor.data.save(rig.folder / "data.fedctrl")
    (rig.folder / "plant.toml").write_text(text)
    with pytest.raises(fc.FedctrlError, match=message):
        fc.run_plant(rig.folder / "plant.toml", samples=1)


# --- The sample time


class Clock(threading.Event):
    """A clock that only waiting and working move. Each wait oversleeps."""

    now = 100.0

    def wait(self, seconds):
        self.now += seconds + 0.003


def test_work_and_oversleeping_add_up_to_no_drift():
    clock = Clock()
    schedule = SampleClock(0.5, 1.0, lambda: clock.now)
    for number in range(1, 2000):
        clock.now += 0.2
        assert schedule.wait_for_next(clock) == 0
        assert 0 <= clock.now - (100 + 0.5 * number) < 0.004


def test_after_an_overrun_samples_are_skipped_and_the_old_grid_is_kept():
    clock = Clock()
    schedule = SampleClock(10.0, 10.0, lambda: clock.now)
    clock.now += 1.9
    assert not schedule.is_late()
    clock.now += 1.7
    assert schedule.is_late()
    assert schedule.wait_for_next(clock) == 3
    assert (clock.now, schedule.elapsed) == (pytest.approx(104, abs=0.004), 40)
