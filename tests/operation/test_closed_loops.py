"""Closed loops against real OPC UA and Modbus servers, with the faults of a real site. No test asserts a time."""

import csv
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from plc import BOUNDS, GAIN, MOVES, START, tank_controller, wait_until

import fedctrl as fc

DT = 0.04


@pytest.fixture
def plant_file(plc, tmp_path):
    tank_controller(DT).save(tmp_path / "tank.fedctrl")
    return plc.plant_file(tmp_path)


@contextmanager
def running(plant_file, **options):
    run, stop = SimpleNamespace(rows=[], events=[]), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        callbacks = {"on_sample": run.rows.append, "on_event": run.events.append}
        future = pool.submit(fc.run_plant, plant_file, stop=stop, **callbacks, **options)

        def wait_for(count, **cells):
            """Until `count` further rows have these cells."""
            start = len(run.rows)

            def has_them():
                assert not future.done(), future.result()
                return sum(cells.items() <= row.items() for row in run.rows[start:]) >= count

            wait_until(has_them, f"{count} rows with {cells}")

        run.wait_for = wait_for
        try:
            yield run
        finally:
            stop.set()
        run.outcome = future.result()


def steer_to(plc, level):
    plc.values["target"] = level
    wait_until(lambda: abs(plc.values["level"] - level) < 0.1, f"the level {level}")


def start_a_ramp(plc, level):
    """So that the fault strikes while the valve moves as fast as it may."""
    writes = len(plc.written("valve"))
    plc.values["target"] = level
    wait_until(lambda: len(plc.written("valve")) > writes + 2)


def logged(plant_file):
    with open(plant_file.parent / "plant-log.csv", newline="") as file:
        return list(csv.DictReader(file))


def assert_writes_are_bounded_and_logged(plc, plant_file):
    valve = np.array(plc.written("valve"))
    moves = np.diff(valve, prepend=START["valve"])
    assert BOUNDS[0] <= valve.min() and valve.max() <= BOUNDS[1]
    assert 0.9 * MOVES[1] < np.abs(moves).max() <= MOVES[1] + 1e-9

    commands = [float(row["valve_command"]) for row in logged(plant_file) if row["fedctrl_mode"] == "control"]
    in_order = iter(commands)
    assert all(any(abs(command - value) < 1e-9 for command in in_order) for value in valve)


def test_nothing_is_written_without_write(plc, plant_file):
    plc.values["target"] = 30.0
    with running(plant_file) as run:
        run.wait_for(3, fedctrl_mode="watch")
        with plc.killed():
            run.wait_for(1, fedctrl_mode="fault")
        run.wait_for(3, fedctrl_mode="watch")

    assert plc.writes == []
    assert run.outcome.written == 0
    assert run.rows[-1]["valve_command"] == pytest.approx(START["valve"] + MOVES[1])


@pytest.mark.parametrize("fault", ["killed", "stalled"])
def test_control_resumes_after_the_server_fails(plc, plant_file, fault):
    with running(plant_file, write=True) as run:
        start_a_ramp(plc, 35.0)
        with getattr(plc, fault)():
            run.wait_for(2, fedctrl_mode="fault")
        steer_to(plc, 35.0)

    assert_writes_are_bounded_and_logged(plc, plant_file)
    assert [row["time"] for row in logged(plant_file)] == [row["time"] for row in run.rows]
    assert run.outcome.outages >= 1
    assert run.outcome.overruns > 0 or fault == "killed"
    assert any(event.startswith("No connection") for event in run.events)


def test_a_bad_status_is_bridged_and_then_stops_the_heartbeat(plc, plant_file):
    with running(plant_file, write=True) as run:
        start_a_ramp(plc, 60.0)  # out of reach, so that the valve meets its bound
        plc.bad.add("level")
        run.wait_for(1, fedctrl_status="no measurement")
        writes_until_then = len(plc.writes)
        run.wait_for(4, fedctrl_status="no measurement")
        assert len(plc.writes) == writes_until_then
        plc.bad.clear()
        wait_until(lambda: plc.values["valve"] == BOUNDS[1])

    assert_writes_are_bounded_and_logged(plc, plant_file)
    assert "outputs.level is bad or stale." in run.events
    assert run.outcome.missing >= 5


def test_it_follows_the_operator_in_manual_and_takes_over_without_a_bump(plc, plant_file):
    plc.values.update(auto=0.0, valve=60.0, target=60.0 * GAIN)
    with running(plant_file, write=True) as run:
        wait_until(lambda: len(plc.written("beat")) > 30)
        assert plc.written("valve") == []
        plc.values["auto"] = 1.0
        run.wait_for(5, fedctrl_mode="control")

    assert plc.written("valve") == pytest.approx([60.0] * len(plc.written("valve")), abs=0.5)


def test_a_refused_write_stops_the_heartbeat(plc, plant_file):
    with running(plant_file, write=True) as run:
        run.wait_for(2, fedctrl_mode="control")
        plc.bad.add("valve")
        run.wait_for(2)
        beats = len(plc.written("beat"))
        run.wait_for(4)
        assert len(plc.written("beat")) == beats
        plc.bad.clear()
        wait_until(lambda: len(plc.written("beat")) > beats)


def test_a_copied_plant_file_may_watch_but_not_write(plc, plant_file, tmp_path):
    (tmp_path / "copy").mkdir()
    copy = tmp_path / "copy" / "other.toml"
    copy.write_text(plant_file.read_text().replace("tank.", "../tank.").replace("127.0.0.1", "localhost"))
    with running(plant_file, write=True) as run:
        run.wait_for(1)
        with pytest.raises(fc.FileError, match=r"Another run is writing to the tag of inputs\.valve"):
            fc.run_plant(copy, write=True, samples=1)
        assert fc.run_plant(copy, samples=1).samples == 1
    assert fc.run_plant(copy, write=True, samples=1).samples == 1


@contextmanager
def fedctrl_run(plant_file):
    """The command in a process of its own, which dies without a chance to clean up."""
    words = [sys.executable, "-m", "fedctrl", "run", str(plant_file), "--write"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_killed_run_loses_no_sample_and_the_next_one_resumes(plc, plant_file):
    log = plant_file.parent / "plant-log.csv"
    with fedctrl_run(plant_file):
        start_a_ramp(plc, 35.0)
        with pytest.raises(fc.FileError, match="Another run"):
            fc.run_plant(plant_file, samples=1)
    at_the_crash = log.read_bytes()

    with running(plant_file, write=True):
        steer_to(plc, 35.0)

    assert log.read_bytes().startswith(at_the_crash)
    assert all(None not in row and None not in row.values() for row in logged(plant_file))
    assert_writes_are_bounded_and_logged(plc, plant_file)
