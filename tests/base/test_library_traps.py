"""The traps of SciPy's LSODA, pluggy, joblib and proxsuite."""

import importlib.metadata
import math
import sys
from types import SimpleNamespace

import control
import joblib
import numpy as np
import pytest

import fedctrl as fc
from fedctrl.base import registry
from fedctrl.base.parallel import spread


def advanced(rate, u, samples):
    plant = fc.System(control.nlsys(lambda t, x, u, _: rate(x, u), None, inputs=1, outputs=1, states=1), dt=1.0)
    x = np.ones(1)
    for t in range(samples):
        x = plant.advance(t, x, np.array([u]))
    return x


@pytest.mark.parametrize(
    "rate, u, when",
    [
        (lambda x, u: u - np.sqrt(x), -1.0, 2 * (1 - math.log(2))),
        (lambda x, u: x**2 + u, 1.0, math.pi / 4),
        (lambda x, u: u - np.sign(x), 0.1, 1 / 0.9),
    ],
    ids=["leaves its domain", "blows up", "chatters"],
)
def test_an_integration_stops_with_an_error_where_the_solution_ends(rate, u, when):
    with pytest.raises(fc.DataError, match=f"past t={when:.4f}"[:-1]):
        advanced(rate, u, 3)


def test_a_stiff_plant_is_integrated():
    assert advanced(lambda x, u: 1e7 * (u - x), 0.25, 2) == pytest.approx(0.25)
    assert advanced(lambda x, u: u - x, 0.0, 2) == pytest.approx(math.exp(-2))


@pytest.mark.parametrize("order", [{"trylast": True}, {"tryfirst": True}], ids=str)
def test_a_plugin_cannot_jump_the_queue_for_a_name(order):
    class First:
        @fc.plugins.hookimpl
        def fedctrl_weightings(self):
            return {"ours": fc.Uniform}

    class Second:
        @fc.plugins.hookimpl(**order)
        def fedctrl_weightings(self):
            return {"ours": fc.NoiseAware, "validated": fc.Uniform}

    plugins = First(), Second()
    try:
        for plugin in plugins:
            fc.plugins.register(plugin)
        with pytest.warns(fc.FedctrlWarning, match="already taken"):
            offered = fc.plugins.weightings()
        assert (offered["ours"], offered["validated"]) == ("First", "built in")
    finally:
        for plugin in plugins:
            fc.plugins.unregister(plugin)


def test_a_plugin_that_exits_is_left_out(monkeypatch):
    class Quitter:
        @fc.plugins.hookimpl
        def fedctrl_weightings(self):
            sys.exit("no licence")

    quitter = Quitter()
    entries = [SimpleNamespace(name="on-import", load=sys.exit), SimpleNamespace(name="in-hook", load=lambda: quitter)]
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: entries)
    registry._load_entry_points.cache_clear()
    registry.offers.cache_clear()
    try:
        with pytest.warns(fc.FedctrlWarning) as caught:
            assert "validated" in fc.plugins.weightings()
        assert [str(each.message).split("'")[1] for each in caught] == ["on-import", "in-hook"]
    finally:
        fc.plugins.unregister(quitter)
        registry._load_entry_points.cache_clear()


def test_a_misspelt_hook_is_answered_with_all_the_hooks():
    class Misspelt:
        @fc.plugins.hookimpl
        def fedctrl_connection(self):
            return {}

    with pytest.raises(fc.PluginError, match="fedctrl_weightings, fedctrl_backends, fedctrl_connections"):
        fc.plugins.register(Misspelt())


@pytest.mark.parametrize("prefer", ["processes", "threads"])
@pytest.mark.parametrize("config", [{"backend": "multiprocessing"}, {"require": "sharedmem"}], ids=str)
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_work_is_spread_under_any_joblib_configuration(config, prefer):
    with joblib.parallel_config(n_jobs=2, **config):
        assert list(spread(abs, range(0, -40, -1), prefer=prefer)) == list(range(40))


def test_workers_read_relative_paths_in_the_callers_directory(tmp_path, monkeypatch):
    names = ["a.csv", "b.csv"]
    for level in (1, 2):
        (folder := tmp_path / str(level)).mkdir()
        for name in names:
            (folder / name).write_text("u,y\n" + "".join(f"{k % 3},{level}.{k}\n" for k in range(9)))
        monkeypatch.chdir(folder)
        records = fc.read_fleet(names, inputs="u", outputs="y", dt=1.0, n_jobs=2)
        assert [(record.name, record.y[0, 0]) for record in records] == [("a", level), ("b", level)]


def test_proxqp_through_qpsolvers_keeps_the_contract():
    pytest.importorskip("proxsuite")
    fc.testing.check_backend(fc.QPSolvers("proxqp"))


def test_a_misspelt_solver_option_is_named():
    pytest.importorskip("proxsuite")
    solve = fc.QPSolvers("proxqp", epsilon=1).setup(fc.QP(np.eye(1), np.ones(1), np.zeros((0, 1))))
    with pytest.raises(fc.SolverError, match="epsilon"):
        solve(np.zeros(1), np.ones(1))


def test_without_proxsuite_a_saved_controller_opens_but_no_other_solver_slips_in(monkeypatch, request):
    monkeypatch.setitem(sys.modules, "proxsuite", None)
    with pytest.raises(fc.PluginError, match="needs the package proxsuite"):
        fc.ProxQP()
    ctrl = fc.load(request.path.parent.parent / "saved" / "format-1" / "ridge-controller.fedctrl")
    with pytest.raises(fc.PluginError, match="saved back end is not here"):
        ctrl.step([0.0, 0.0])
    ctrl.backend = "daqp"
    ctrl.step([0.0, 0.0])
    assert ctrl.status == "optimal"
