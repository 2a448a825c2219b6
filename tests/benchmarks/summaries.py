"""What a saved summary gives away, and what hiding that costs a fleet's predictor. All records are simulated."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parent.parent))
import nonlinear_plants
from measuring import table
from plants import fleet_records, prediction_error
from summary_files import picked_out, picked_out_of_two_versions, record

import fedctrl as fc

SEEDS = range(1000, 1100)


def ends(folder):
    rows = []
    for n, t_ini, horizon, samples in ((1, 4, 10, 66), (1, 4, 10, 300), (2, 6, 12, 130), (2, 6, 12, 500)):
        exact, saved, versions = [], [], []
        for rng in map(np.random.default_rng, SEEDS):
            data = record(rng, samples, n)
            data.summarize(t_ini, horizon, keep_tail=True).save(folder / "exact")
            exact.append(picked_out(rng, folder / "exact", data, t_ini, horizon, among_its_own=False))
            fc.RangeSummary(data, t_ini, horizon).save(folder / "saved")
            saved.append(np.ravel([picked_out(rng, folder / "saved", data, t_ini, horizon, own) for own in (0, 1)]))
            versions.append(picked_out_of_two_versions(rng, folder, data, 1, t_ini, horizon))
        shares = [100 * np.mean(found, axis=0).max() for found in (exact, saved, versions)]
        rows.append([f"{2 * n} signals, {t_ini} + {horizon}", samples, *shares])
    header = ["window", "samples", "keep_tail=True", "default", "two versions"]
    table("An end is picked out of 100 candidates, by the best of all ways tried, %", header, rows)


def cost(folder, seeds=SEEDS[:20]):
    def reopened(summary):
        summary.save(folder / "peer")
        return fc.load(folder / "peer")

    def linear(seed, through, spread):
        plant, own, peers = fleet_records(np.random.default_rng(seed), spread=spread)
        predictor = fc.FederatedPredictor(own, [through(peer.summarize(4, 10)) for peer in peers], 4, 10)
        return prediction_error(predictor, plant, np.random.default_rng(seed), noise=0.005)

    def scheduled(seed, through, plant):
        logged = nonlinear_plants.record
        lows = np.linspace(0.0, 0.6, 6)
        peers = [logged(plant, low, low + 0.4, seed=10 * seed + i) for i, low in enumerate(lows)]
        shared = [through(fc.RangeSummary(peer, 3, 12)) for peer in peers]
        predictor = fc.ScheduledPredictor(logged(plant, 0.1, 0.3, 120, seed), shared, 3, 12)
        return np.mean(fc.validate(predictor, logged(plant, 0.05, 0.95, 600, seed + 1)).rmse)

    cases = {
        "12 identical peers": (linear, 0.0),
        "12 peers that differ by 3 %": (linear, 0.03),
        "6 valves, as range summaries": (scheduled, nonlinear_plants.valve),
        "6 tanks, as range summaries": (scheduled, nonlinear_plants.tank),
    }
    rows = []
    for name, (error, setting) in cases.items():
        logs = np.log([error(seed, reopened, setting) / error(seed, lambda same: same, setting) for seed in seeds])
        rows.append([name, np.exp(logs.mean()), logs.std(ddof=1) / np.sqrt(len(logs))])
    table("Prediction error with saved summaries, over that with exact ones", ["fleet", "geometric mean", "±"], rows)


def run(parts=(ends, cost)):
    warnings.simplefilter("ignore", fc.FedctrlWarning)
    with tempfile.TemporaryDirectory() as folder:
        for part in parts:
            part(Path(folder))


if __name__ == "__main__":
    run()
