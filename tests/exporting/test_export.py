"""What fc.export writes, and what it refuses. None of this but the last test needs a compiler."""

import csv
import inspect
import re

import numpy as np
import pytest
from commands import Page, lag
from random_loops import InPython, close_loop, difference, draw, limits_of
from targets import self_test_in_c

import fedctrl as fc
from fedctrl.control import design_of
from fedctrl.exporting._c import CWriter
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._program import MODULES
from fedctrl.exporting._rehearsal import Emulation

AWKWARD_NAMES = "=1+1 */ <script>x</script> ??/\n#error \\", 'Température "°C" /* %s'
RESERVED_ON_A_PLC = "Step", "PID", "end_if", "end", "status", "Method", "PROPERTY", "interface", "real_to_int", "Timer"


def test_it_writes_code_vectors_a_self_test_and_a_page(lag_controller, tmp_path):
    ctrl = lag_controller(u_bounds=(-1, 1))
    exported = fc.export(ctrl, tmp_path / "new" / "folder", name="oven")
    names = ["oven.h", "oven.c", "oven_test.c", "oven_c_vectors.csv", "oven_c.html"]
    assert [path.name for path in exported.files] == names
    assert exported.verdict == fc.review(ctrl).verdict and exported.loss is None

    page = Page(exported.files[-1])
    for fact in (f"verdict: {exported.verdict}", "oven_step", "u_max", f"{exported.ram_bytes:,} bytes", "time is 0.5"):
        assert fact in page.text
    assert not page.links


def test_the_vectors_are_the_python_controllers_answers(lag_controller, tmp_path):
    ctrl = lag_controller(u_bounds=(-50, 50), du_bounds=(-0.2, 0.2))
    fc.export(ctrl, tmp_path)
    rows = list(csv.DictReader((tmp_path / "controller_c_vectors.csv").read_text().splitlines()[1:]))
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        for row in rows:
            value = {name: np.nan if float(cell) == 1e20 else float(cell) for name, cell in row.items()}
            u = ctrl.step(value["y_0"], value["y_ref_0"], value["u_applied_0"])
            assert u == pytest.approx(value["u_0"], abs=1e-9)
    assert len(rows) == 120 and len({row["status"] for row in rows}) > 1


def test_a_running_controller_is_left_as_it_is_and_exported_afresh(lag_controller, tmp_path):
    ctrl, twin = lag_controller(u_bounds=(-1, 1)), lag_controller(u_bounds=(-1, 1))
    before = [path.read_text() for path in fc.export(ctrl, tmp_path).files]
    for each in (ctrl, twin):
        each.step(0.3, 0.5)
    assert [path.read_text() for path in fc.export(ctrl, tmp_path).files] == before
    assert ctrl.step(0.35) == twin.step(0.35)
    assert ctrl.u_bounds[1].max() == 1


class Emulated(InPython):
    """The portable step in the place of compiled code."""

    def __init__(self, case):
        law = PortableLaw(case.ctrl.predictor, design_of(case.ctrl), np.float64, case.preview)
        self.emulation, self.price, self.u_ref = Emulation(law), None, None

    def set_upper_bounds(self, kind, upper):
        setting = getattr(self.emulation.state, f"{kind}_max")
        setting[:] = upper.ravel()[: len(setting)]

    def set_out_of_service(self, inputs, outputs):
        self.emulation.state.u_out_of_service[:], self.emulation.state.y_out_of_service[:] = inputs, outputs

    def step(self, y, y_ref, u_applied, d, manual):
        if self.u_ref is not None:
            self.emulation.state.u_ref[:] = np.resize(self.u_ref, len(self.emulation.state.u_ref))
        return self.emulation.step(y, y_ref, u_applied, d=d, price=self.price, manual=manual), self.emulation.status


@pytest.mark.parametrize("seed", [1, 2, 6, 17, 25, 26, 27, 36, 15, 100, 105, 126, 155])
def test_the_portable_step_is_the_step_of_python(seed):
    """If this fails, the two have drifted apart: make the same change in fedctrl/exporting/_portable."""
    case = draw(seed)
    python, portable = (close_loop(case, way, limits_of(case.ctrl)) for way in (InPython(case.ctrl), Emulated(case)))
    assert difference(case, portable, python) < 1e-6
    is_solved = python.status != "failed"  # another solver need not fail at the same step
    assert list(portable.status[is_solved]) == list(python.status[is_solved])


def test_no_local_variable_of_the_portable_step_hides_one_of_the_state(lag_controller):
    """In the exported code they would be one variable."""
    ctrl = lag_controller()
    state = vars(Emulation(PortableLaw(ctrl.predictor, design_of(ctrl), np.float64, ())).state)
    procedures = [function for module in MODULES for _, function in inspect.getmembers(module, inspect.isfunction)]
    assert len(procedures) > 40
    assert not {name for procedure in procedures for name in procedure.__code__.co_varnames} & set(state)


def test_a_limit_that_was_open_at_export_can_be_closed(lag_controller, run_lag):
    ctrl = lag_controller(y_bounds=(-np.inf, np.inf), offset_free=True)
    emulation = Emulation(PortableLaw(ctrl.predictor, design_of(ctrl), np.float64, ()))
    emulation.state.y_max[:] = 0.5
    assert run_lag(emulation, 1.0)[1][-1] == pytest.approx(0.5, abs=0.01)


# --- Refusals


class Dithering(fc.DeePCController):
    def adjust_plan(self, plan):
        return plan


class Sparse(fc.Term):
    def add_to(self, problem):
        problem.penalize_magnitude(problem.g, 0.5)


class Watching(fc.DeePCController):
    def on_step(self, y, u):
        raise AssertionError("an export must not call this")


@pytest.mark.parametrize(
    ("controller", "arguments", "reason"),
    [
        ({"kind": Dithering}, {}, "Dithering.adjust_plan is Python code"),
        ({"regularizer": fc.Lasso(1.0)}, {}, "Lasso"),
        ({"regularizer": Sparse()}, {}, "magnitude of g"),
        ({"offset": 1e6}, {"precision": "float"}, 'y lies near 1e\\+06.*precision="double"'),
        *(
            ({"u_bounds": bounds}, {"force": True}, "a lower and an upper bound on every input")
            for bounds in (None, (0, None), (-np.inf, 1))
        ),
        ({}, {"outages": -1}, "outages"),
        ({}, {"to": "rust"}, "'c' or 'st'"),
        ({}, {"precision": "half"}, "'double' or 'float'"),
        ({}, {"preview": ["price"]}, "'y_ref' or"),
        *(({}, {"name": name}, "must start with a letter") for name in ("../up", "2nd", "a__b", "", "x" * 25, 3)),
        *(({}, {"name": name}, "already has a meaning") for name in ("math", "NUL")),
        *(({}, {"name": name, "to": "st"}, "already has a meaning") for name in RESERVED_ON_A_PLC),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_reason(lag_controller, tmp_path, controller, arguments, reason):
    with pytest.raises(fc.ArgumentError, match=reason):
        fc.export(lag_controller(**controller), tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_a_nonlinear_predictor_needs_several_operating_points(tmp_path):
    class Valve(fc.Predictor):
        def predict(self, u_ini, y_ini, u_future, d_ini=None, d_future=None):
            return np.exp(np.vstack([u_ini[-1:], u_future[:-1]]))

    ctrl = fc.DeePCController(
        Valve(t_ini=1, horizon=4, inputs=["u"], outputs=["y"], operating_point=[0, 1]), u_bounds=(-1, 1)
    )
    with pytest.raises(fc.ArgumentError, match=r"Valve is nonlinear.*operating_points"):
        fc.export(ctrl, tmp_path)


def test_a_predictor_is_not_a_controller(lag_controller, tmp_path):
    with pytest.raises(fc.ArgumentError, match=r"fc\.tune"):
        fc.export(lag_controller().predictor, tmp_path)


@pytest.mark.filterwarnings("error::fedctrl.FedctrlWarning")
def test_ranked_limits_in_float_get_a_warning(lag_controller, tmp_path):
    ctrl = lag_controller(u_bounds=(-1, 1), y_bounds=(-1, 1))
    fc.export(ctrl, tmp_path, precision="float")
    ctrl.terms = [fc.OutputLimit(upper=1.5, priority=1)]
    fc.export(ctrl, tmp_path)
    with pytest.warns(fc.FedctrlWarning, match="hard on single precision"):
        fc.export(ctrl, tmp_path, precision="float")


def test_on_step_is_left_out_with_a_warning(lag_controller, tmp_path):
    with pytest.warns(fc.FedctrlWarning, match=r"leaves out Watching\.on_step"):
        fc.export(lag_controller(Watching), tmp_path)


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_a_stop_is_refused_unless_it_is_forced_and_then_the_files_say_so(tmp_path):
    u = fc.prbs(300, hold=5, rng=0).ravel()
    deaf = fc.DeePCController(
        fc.HankelPredictor(fc.Dataset(u, lag(0 * u)), 3, 10), R=1e-6, u_bounds=(-1, 1), offset_free=True
    )
    with pytest.raises(fc.ArgumentError, match=r'"stop".*force=True'):
        fc.export(deaf, tmp_path)
    assert not any(tmp_path.iterdir())
    assert fc.export(deaf, tmp_path, force=True).verdict == "stop"
    assert '"stop"' in (tmp_path / "controller.h").read_text()
    assert "The export was forced" in Page(tmp_path / "controller_c.html").text


def test_a_users_own_file_is_not_replaced(lag_controller, tmp_path):
    (tmp_path / "controller.c").write_text("/* mine */")
    with pytest.raises(fc.ArgumentError, match="in the way"):
        fc.export(lag_controller(), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["/* mine */"]


# --- Names


def test_identifiers_differ_even_where_case_is_ignored():
    names = ["T 1", "t-1", "T_1_2", "温度", "min", "Öl", "x" * 40, "x" * 41]
    found = CWriter.identifiers_for("y", names, ["Y_MIN"])
    assert found[:6] == ["y_T_1", "y_t_1_2", "y_T_1_2_2", "y_3", "y_min_2", "y_Ol"]
    assert len({name.lower() for name in found}) == len(names) and max(map(len, found)) < 32


def test_signal_names_stay_text_in_every_file(lag_controller, tmp_path):
    fc.export(lag_controller(names=AWKWARD_NAMES, u_bounds=(-1, 1)), tmp_path)
    page = Page(tmp_path / "controller_c.html")
    assert "script" not in page.tags and all(name in page.text for name in AWKWARD_NAMES)
    header = (tmp_path / "controller_c_vectors.csv").read_text().splitlines()[1]
    assert re.fullmatch(r"[a-z]\w*(,[a-z]\w*)*", header, re.ASCII)
    assert "#define CONTROLLER_Y_TEMPERATURE_C_S 0" in (tmp_path / "controller.h").read_text("ascii")
    assert self_test_in_c(tmp_path, "controller").startswith("Passed")
