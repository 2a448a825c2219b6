"""Whether a fleet helps on plants that others published, on a measured dryer, and with each weighting rule.

The model was developed on seeds below 6,000. These figures are for the seeds from FIRST_SEED on.
"""

import sys
import warnings

import numpy as np
from linear_trials import FITS, bands_held
from measuring import table
from public_records import read
from scipy.signal import dlsim
from support import shared

import fedctrl as fc

FIRST_SEED = 6_000
RULES = "auto", "uniform", "exponential", "noise-aware"


def reference(name):
    sys.path.append(str(shared("reference")))
    return __import__(name)


def step_responses(model, steps):
    """inputs × steps × outputs."""
    system, inputs = model.to_statespace(), len(model.inputs)
    matrices = system.A, system.B, system.C, system.D, 1.0
    return np.array([dlsim(matrices, np.tile(step, (steps, 1)))[1] for step in np.eye(inputs)])


def published_errors(name, own, seed, kind="prbs"):
    """The RMS error of the scaled step responses: alone, all pooled as one unit, and federated."""
    case = reference("literature").CASES[name]
    (u, y), *others = case.logs(kind, seed)
    target, peers = fc.Dataset(u[: 10 + own], y[: 10 + own], case.dt), [fc.Dataset(*log, case.dt) for log in others]
    steps = round(3 * case.slow / case.dt)
    true = np.array([case.plant().respond(np.tile(step, (steps, 1))) for step in np.eye(case.n_u)])

    def error(predictor):
        scaled = (step_responses(predictor.model, steps) - true) * case.u_scale[:, None, None] / case.y_scale
        return np.sqrt(np.mean(scaled**2))

    alone, pooled = (fc.HankelPredictor(data, "auto", "auto") for data in (target, [target, *peers]))
    return error(alone), error(pooled), error(fc.FederatedPredictor(target, peers, "auto", "auto"))


def published(seeds=range(FIRST_SEED, FIRST_SEED + 8)):
    rows = []
    for name in reference("literature").CASES:
        for own in 100, 300:
            errors = [published_errors(name, own, seed) for seed in seeds]
            alone, pooled, federated = np.exp(np.mean(np.log(errors), axis=0))
            rows.append([f"{name}, {own}", alone, pooled, federated, federated / min(alone, pooled)])
    rows.append(["geometric mean", *np.exp(np.mean(np.log([row[1:] for row in rows]), axis=0))])
    table(
        "Error of the step responses", ["plant, own samples", "alone", "pooled", "federated", "over the better"], rows
    )


def dryer_errors(targets=slice(None)):
    """batches × (pooled, federated): the prediction error on all but the first 40 rows."""
    batches = [
        fc.Dataset(rows["JacketTemperature"].values, rows["DryerTemp"].values)
        for _, rows in read("dryer.csv").groupby("batch_id")
    ]
    errors = []
    for number in range(len(batches))[targets]:
        own, test, peers = batches[number][:40], batches[number][34:], batches[:number] + batches[number + 1 :]
        both = fc.HankelPredictor([own, *peers], 6, 12), fc.FederatedPredictor(own, peers, 6, 12)
        errors.append([fc.validate(predictor, test).rmse for predictor in both])
    return np.reshape(errors, (-1, 2))


def dryer():
    errors = dryer_errors()
    rows = [["root mean square", *np.sqrt(np.mean(errors**2, axis=0))], ["median", *np.median(errors, axis=0)]]
    table("The dryer's batches", ["", "pooled", "federated", "ratio"], [[*row, row[2] / row[1]] for row in rows])


class KnowsItsKind(fc.Weighting):
    def weights(self, fleet):
        return np.arange(len(fleet)) <= 12


def rule_errors(seed):
    """The error of the step responses: alone, and by the default and a rule that knows; then by each plain rule."""
    case = reference("population").draw(seed)
    if case.logged == "flat":
        return None
    target, *peers = (fc.Dataset(*record) for record in case.records)
    plant = case.plant.A, case.plant.B, case.plant.C, np.zeros((len(case.plant.C), case.plant.B.shape[1])), 1.0
    true = np.array([dlsim(plant, np.tile(step, (60, 1)))[1] for step in np.eye(len(target.inputs))])
    predictors = [fc.HankelPredictor(target, "auto", "auto")]
    predictors += [fc.FederatedPredictor(target, peers, "auto", "auto", rule) for rule in ("auto", KnowsItsKind())]
    predictors += [fc.FederatedPredictor(target, peers[:12], "auto", "auto", rule) for rule in RULES[1:]]
    return [np.sqrt(np.mean((step_responses(each.model, 60) - true) ** 2) / np.mean(true**2)) for each in predictors]


def rules(seeds=range(FIRST_SEED + 1, FIRST_SEED + 113, 2)):
    errors = np.array([found for found in map(rule_errors, seeds) if found])
    names = "the default", "a rule that knows the like units", *(f"{rule}, among like units" for rule in RULES[1:])
    ratios = errors[:, 1:] / errors[:, :1]
    rows = [[name, np.exp(np.log(ratio).mean()), ratio.max()] for name, ratio in zip(names, ratios.T, strict=True)]
    table(f"{len(errors)} random plants: error over that alone", ["rule", "geometric mean", "worst"], rows)


def bands(seeds=range(FIRST_SEED, FIRST_SEED + 60)):
    held = {
        name: [bands_held([name] * len(seeds), seeds, loop)[:, 0].mean() for loop in (False, True)] for name in FITS
    }
    rows = [[name, *shares] for name, shares in held.items()]
    table("Share of the 90 % bands that hold the true gain", ["fit", "open loop", "under feedback"], rows)


def three_peers(seeds=range(FIRST_SEED, FIRST_SEED + 40)):
    """Their gains and lags differ by 15 %."""
    ratios, literature = [], reference("literature")

    def step_test(rng, plant, samples, hold):
        u = fc.prbs(samples, hold=hold, rng=rng)
        return fc.Dataset(u, plant.respond(u) + 0.02 * rng.standard_normal(u.shape))

    for rng in map(np.random.default_rng, seeds):
        lags = (literature.lag(rng.normal(1, 0.15), (25 * rng.normal(1, 0.15), 6), 2) for _ in range(4))
        plant, *others = (literature.Plant([[lag]], 1.0, 1) for lag in lags)
        own, test = step_test(rng, plant, 150, 7), step_test(rng, plant, 600, 15)
        peers = [step_test(rng, other, 400, 15) for other in others]
        both = fc.FederatedPredictor(own, peers, 16, 20), fc.HankelPredictor(own, 16, 20)
        ratios.append(np.divide(*(np.linalg.norm(fc.validate(each, test).error) for each in both)))
    table("Three peers: prediction error over that alone", ["median", "worst"], [[np.median(ratios), max(ratios)]])


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        published()
        rules()
        bands()
        three_peers()
        dryer()
