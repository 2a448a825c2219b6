"""
Beyond the paper
================

"Toward Federated DeePC" (Vankan, Formentin and Breschi) weighs the units that ran one experiment, averages their
outputs, and regularises g. Here each of those three is replaced in turn by one of your own, and compared fairly.
"""

# %%
# The paper's method
# ------------------
# The fleet is the paper's simulated one, with worse sensors: every third is ten times as noisy, and all have a glitch
# now and then.
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

plant = fc.System(([[0.7326, -0.0891], [0.1722, 0.9909]], [[0.0609], [0.0064]], [[0, 1]], 0))
rotation = np.array([[0, 1], [-1, 0]])
units = [plant, *(plant.perturbed(A=shift * rotation) for shift in np.linspace(-0.02, 0.02, 20))]
START = [1, 1]


def fleet(rng):
    u, records = fc.white_noise(50, rng=rng), []
    for number, unit in enumerate(units):
        y = unit.experiment(u, START, noise_std=0.2 if number % 3 == 2 else 0.02, rng=rng).y
        glitches = rng.normal(0, 1, y.shape) * (rng.random(y.shape) < 0.02)
        records.append(fc.Dataset(u, y + glitches))
    return plant, records[0], records[1:]


PAPER = {"weighting": fc.ExponentialHankel(beta=0.1), "fusion": fc.average, "regularizer": fc.Ridge(0.139)}


def federated_deepc(weighting, fusion, regularizer):
    def make(plant, target, peers):
        predictor = fc.FederatedPredictor(target, peers, 3, 3, weighting, fusion, affine=False)
        return fc.DeePCController(predictor, regularizer=regularizer)

    return make


# %%
# A rule
# ------
# The paper's weights fall slowly with a unit's distance from the target. These fall with the variance of its noise.
class Quiet(fc.Weighting):
    def weights(self, fleet):
        return 1 / fleet.noise[:, 0] ** 2


# %%
# A fusion
# --------
# A glitch moves the mean of the units' outputs, but hardly their median. So clip each output about that, and then
# average.
def clipped_average(records, weights):
    outputs = np.array([record.y for record in records])
    median = np.median(outputs, axis=0)
    spread = np.median(np.abs(outputs - median), axis=0)
    clipped = outputs.clip(median - 2 * spread, median + 2 * spread)
    return fc.Dataset(records[0].u, np.tensordot(weights, clipped, 1))


# %%
# A regulariser
# -------------
# Ridge charges for all of g alike. But the part of g that the past and the inputs leave free can only pick up noise,
# while the rest holds the plant's true response. So charge much for the one, and little for the other.
class TwoPrices(fc.Term):
    def add_to(self, problem):
        problem.penalize(problem.g_free, 10.0)
        problem.penalize(problem.g, 0.001)


# %%
# One change at a time
# --------------------
# All meet the same records. The intervals are of each one's cost less that of the paper's method in the same run.
OWN = {"weighting": Quiet(), "fusion": clipped_average, "regularizer": TwoPrices()}
controllers = {"the paper's": federated_deepc(**PAPER)}
for part, own in OWN.items():
    controllers[f"own {part}"] = federated_deepc(**PAPER | {part: own})
controllers["all together"] = federated_deepc(**PAPER | OWN)
controllers["oracle"] = lambda plant, target, peers: fc.OracleController(plant, 3, 3)

result = fc.compare_controllers(controllers, fleet, y_ref=0.0, runs=30, steps=50, x0=START, n_jobs=1)
print(result)
result.plot()

# %%
# The regulariser buys most. The paper's λ_g was tuned for other sensors, so before you claim a gain, sweep it too.
# Here is each one's distance from the oracle, less that of the paper's method.
print(result.paired("distance")[["median", "low", "high", "wins"]].round(3))

# %%
# The paper's own study
# ---------------------
# :doc:`It </reference/study>` sweeps λ_g and the fleet's size on sound sensors, in 150 runs. A few show the picture.
study = fc.paper_study(runs=12, n_jobs=1)
print(study.headline())
study.plot()
plt.show()
