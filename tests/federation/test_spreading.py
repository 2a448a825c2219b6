"""The same calls on threads, on processes and on Dask."""

import os
from pathlib import Path

import joblib
import numpy as np
import pytest
from commands import LOCAL_CLUSTER
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER
from threadpoolctl import threadpool_info

import fedctrl as fc


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("dask.distributed", reason="needs the dask extra")
    options = LOCAL_CLUSTER | {"processes": True}
    with distributed.LocalCluster(**options) as workers, distributed.Client(workers) as client:
        yield client


def a_users_fleet_and_rule(marker=None):
    """Defined in a function, as in a notebook: no worker can import them. With `marker`, one worker dies once."""
    model, home = (MIXER.A, MIXER.B, MIXER.C, MIXER.D), os.getpid()

    def make(rng):
        units = fc.System(model).fleet(6, rng=rng)
        own, *peers = (unit.experiment(fc.prbs(90, 2, rng=rng), noise_std=0.01, rng=rng) for unit in units)
        return own[:50], peers, own[50:]

    class Nearest(fc.Weighting):
        def weights(self, fleet):
            assert {
                blas["num_threads"]
                for blas in threadpool_info()
                if blas["user_api"] == "blas" and "scs" not in blas["filepath"]
            } == {1}
            if marker and os.getpid() != home and not Path(marker).exists():
                Path(marker).touch()
                os._exit(1)
            return fleet.distances <= np.median(fleet.distances)

    return make, Nearest


def test_a_rule_registered_at_run_time_works_in_worker_processes():
    make, Nearest = a_users_fleet_and_rule()

    class Plugin:
        @fc.plugins.hookimpl
        def fedctrl_weightings(self):
            return {"nearest": Nearest}

    fc.plugins.register(plugin := Plugin())
    try:
        one, two = (fc.compare(["nearest"], make, 3, 5, runs=4, n_jobs=jobs).scores for jobs in (1, 2))
    finally:
        fc.plugins.unregister(plugin)
    assert_array_equal(one["nearest"], two["nearest"])


def test_reading_and_summarising_on_dask(cluster, tmp_path):
    paths = fc.write_demo_logs(tmp_path)

    def weights():
        own, *peers = fc.read_fleet(paths, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
        return fc.FederatedPredictor(own, [peer[i:] for peer in peers for i in range(30)], 4, 8).weights

    def tasks_run():
        return sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())

    cluster.wait_for_workers(2, timeout=60)  # with one, joblib would work in this process
    before = tasks_run()
    with joblib.parallel_config(backend="dask"):
        found = weights()
    assert tasks_run() >= before + 2
    assert_allclose(found, weights(), rtol=1e-9)


def test_a_large_fleet_from_a_generator_of_summaries():
    rng = np.random.default_rng(0)
    records = [
        MIXER.system.experiment(rng.uniform(-1, 1, (60 + i % 50, 2)), noise_std=0.01, rng=rng) for i in range(400)
    ]
    raw = fc.FederatedPredictor(records[0], records[1:], 3, 5)
    assert_allclose(
        fc.FederatedPredictor(records[0], (r.summarize(3, 5) for r in records[1:]), 3, 5).weights,
        raw.weights,
        rtol=1e-6,
    )


def test_an_unreadable_log_is_named_and_can_be_skipped(tmp_path):
    paths, columns = fc.write_demo_logs(tmp_path), {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"]}
    paths[3].write_text("nothing here")
    with pytest.raises(fc.FileError, match="oven-03"):
        fc.read_fleet(paths, **columns)
    with pytest.warns(fc.FedctrlWarning, match="oven-03"):
        assert len(fc.read_fleet(paths, skip_unreadable=True, n_jobs=2, **columns)) == 11


def test_a_comparison_on_dask_outlives_a_killed_worker(cluster, tmp_path):
    """It comes last, since the cluster may be slow to replace the worker."""
    make, Nearest = a_users_fleet_and_rule(str(tmp_path / "killed"))
    expected = fc.compare({"mine": Nearest()}, make, 3, 5, runs=8, n_jobs=1).scores["mine"]
    with joblib.parallel_config(backend="dask"):
        found = fc.compare({"mine": Nearest()}, make, 3, 5, runs=8).scores["mine"]
    assert (tmp_path / "killed").exists()
    assert_array_equal(found, expected)
