"""The exported C: against Python in closed loop, with its settings changed, and on a Cortex-M4."""

import re
import runpy
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from random_loops import InC, InPython, close_loop, difference, draw, limits_of
from support import shared
from targets import SANITIZED, STRICT, CompiledController, gcc, on_cortex_m4, run, self_test_in_c

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")

PRECISIONS = {"double": (np.float64, 1e-6), "float": (np.float32, 1e-3)}
SEEDS = 5, 12, 35


@pytest.fixture(autouse=True)
def _needs_a_compiler():
    gcc()


@cache
def in_python(seed):
    case = draw(seed)
    return case, close_loop(case, InPython(case.ctrl), limits_of(case.ctrl))


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("seed", SEEDS)
def test_it_gives_pythons_inputs_in_a_loop_full_of_faults(seed, precision, tmp_path):
    (case, python), (dtype, allowed) = in_python(seed), PRECISIONS[precision]
    fc.export(case.ctrl, tmp_path, precision=precision, preview=case.preview, force=True)
    with CompiledController(tmp_path, "controller", *SANITIZED) as compiled:
        trace = close_loop(case, InC(compiled), limits_of(case.ctrl), dtype)
    assert difference(case, trace, python) < allowed
    assert trace.excess <= 0
    assert np.mean(trace.status == python.status) >= (1 if precision == "double" else 0.97)
    assert "no measurement" in trace.status
    assert self_test_in_c(tmp_path, "controller", *SANITIZED).startswith("Passed")


@pytest.fixture(scope="module")
def oven(lag_controller, tmp_path_factory):
    """The folder of an export in float."""
    folder = tmp_path_factory.mktemp("oven")
    ctrl = lag_controller(u_bounds=(-1, 1), du_bounds=(-0.2, 0.2), y_bounds=(-1.5, 1.5), offset_free=True, price=1e-6)
    fc.export(ctrl, folder, name="oven", precision="float")
    return folder


@pytest.fixture
def compiled(oven):
    with CompiledController(oven, "oven", *SANITIZED) as controller:
        yield controller


def test_limits_may_be_narrowed_at_run_time_but_not_widened(compiled, run_lag):
    compiled.settings["y_max"][:] = 1.0
    assert run_lag(compiled, 1.9)[1][-1] == pytest.approx(1.0, abs=0.01)
    compiled.settings["y_max"][:] = compiled.settings["u_max"][:] = np.inf
    u, y, statuses = run_lag(compiled, 1.9)
    assert u.max() == 1 and y[-1] == pytest.approx(1.5, abs=0.01) and "bad setting" not in statuses
    compiled.settings["u_max"][:] = 0.25
    u, y, _ = run_lag(compiled, 1.9, 90)
    assert u.max() == 0.25 and y[-1] == pytest.approx(0.5, abs=0.01)
    compiled.settings["du_min"][:] = -1 / 64
    u, _, _ = run_lag(compiled, -1.0)
    assert np.diff(u).min() == pytest.approx(-1 / 64) and np.diff(u).min() >= -1 / 64


def test_an_input_may_be_locked_or_kept_from_falling(compiled, run_lag):
    u_before = run_lag(compiled, 1.0)[0][-1]
    compiled.settings["du_min"][:] = 0.0
    u, _, statuses = run_lag(compiled, 0.0)
    assert u == pytest.approx(u_before, abs=1e-5) and set(statuses) == {"optimal"}
    compiled.settings["du_min"][:] = -0.2
    compiled.settings["u_min"][:] = compiled.settings["u_max"][:] = 0.625
    u, _, statuses = run_lag(compiled, 0.0)
    assert set(u) == {0.625} and set(statuses) == {"optimal"}


@pytest.mark.parametrize(
    ("setting", "value"),
    [("u_min", 2.0), ("u_max", -2.0), ("u_max", np.nan), ("y_min", np.inf), ("price", np.nan), ("price", 1e6)],
)
def test_an_impossible_setting_is_reported_and_the_last_good_one_stays(compiled, run_lag, setting, value):
    good = compiled.settings[setting].copy()
    compiled.settings[setting].flat[0] = value
    u, y, statuses = run_lag(compiled, 1.9)
    assert set(statuses) == {"bad setting"}
    assert u.max() <= 1 and y[-1] == pytest.approx(1.5, abs=0.01)
    compiled.settings[setting][:] = good
    assert run_lag(compiled, 1.0, 1)[2] != "bad setting"


def test_out_of_iterations_it_says_so_and_falls_back(compiled, run_lag):
    run_lag(compiled, 0.0, 5)
    compiled.settings["max_iterations"][...] = 1
    u, _, statuses = run_lag(compiled, 1.9, 3)
    assert set(statuses) == {"iteration limit"} and compiled.results["iterations"] == 1
    assert u == pytest.approx(0, abs=0.01)
    compiled.settings["max_iterations"][...] = 100
    assert run_lag(compiled, 1.9, 1)[0] == pytest.approx(0.2, abs=0.01)


def test_it_starts_from_the_input_that_it_is_told(compiled):
    assert compiled.step(1.2, 1.2, 0.7) == pytest.approx(0.7, abs=0.05)


def test_no_argument_takes_the_input_out_of_its_bounds_and_the_loop_recovers(compiled, run_lag):
    rng = np.random.default_rng(0)
    values = [np.nan, np.inf, -np.inf, 1e38, -1e20, 9e14, -1e9, 1e4, 30.0, 1e-40, 0.0, 1.0]
    for y, y_ref, u_applied in rng.choice(values, (400, 3)).repeat(rng.integers(1, 6, 400), axis=0):
        assert abs(compiled.step(y, y_ref, u_applied)) <= 1
    _, y, statuses = run_lag(compiled, 1.0, 400)
    assert y[-1] == pytest.approx(1.0, abs=0.01) and statuses[-1] == "optimal"


def test_the_self_test_notices_a_wrong_table(oven, tmp_path):
    for name in ("oven.h", "oven_test.c"):
        (tmp_path / name).write_text((oven / name).read_text())
    source = (oven / "oven.c").read_text()
    damaged = re.sub(r"(OPTIMUM_GAIN\[\d+\]\[\d+\] = [\s{]+)", r"\g<1>0.05f + ", source)
    assert damaged != source
    (tmp_path / "oven.c").write_text(damaged)
    assert self_test_in_c(tmp_path, "oven").startswith("FAILED")


def test_a_qp_of_one_variable_draws_no_warning_from_an_optimizing_compiler(lag_controller, tmp_path):
    fc.export(lag_controller(blocks=1), tmp_path, force=True)
    assert not run(gcc(), *STRICT, "-O2", "-c", "controller.c", folder=tmp_path)


def test_it_needs_nothing_but_math_h_and_refuses_fast_math(oven):
    run(gcc(), *STRICT, "-O2", "-ffreestanding", "-fno-stack-protector", "-c", "oven.c", folder=oven)
    assert set(re.findall(r"U (\w+)", run("nm", "oven.o", folder=oven))) <= {"sqrtf", "fabsf"}
    done = subprocess.run([gcc(), "-ffast-math", "-fsyntax-only", "oven.c"], cwd=oven, capture_output=True, text=True)
    assert done.returncode and "without -ffast-math" in done.stderr


def test_the_busy_loop_fits_a_cortex_m4_and_passes_its_self_test_there(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(shared("reference")), *sys.path])
    scenario = runpy.run_path(shared("reference/worst_step.py"))
    predictor = fc.HankelPredictor(fc.Dataset(*scenario["record"](0)), **scenario["WINDOW"])
    ctrl = fc.DeePCController(predictor, **scenario["DESIGN"], blocks=scenario["BLOCKS"])
    exported = fc.export(ctrl, tmp_path, precision="float")
    wrong_steps, flash, ram = on_cortex_m4(tmp_path, "controller")
    assert wrong_steps == 0
    assert exported.flash_bytes / 2 < flash < min(64_000, exported.flash_bytes + 12_000)
    assert exported.ram_bytes < ram < min(32_000, exported.ram_bytes + 1000)
