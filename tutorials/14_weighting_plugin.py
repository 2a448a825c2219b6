"""
A weighting rule as a plugin
============================

The built-in rules judge peers by the data. Yours can use what you know, which counts most where the data are few.
"""

# %%
# A simulated site has pumps of two sizes, and the size is in each one's tag. A new large pump has been logged for a few
# noisy samples, most of its peers are small, and the record cannot tell which kind it is.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

SIZES = {"DN50": fc.System(control.tf(1.0, [4, 3, 1]), dt=0.5), "DN80": fc.System(control.tf(1.8, [4, 3, 1]), dt=0.5)}


def logged(unit, tag, samples, rng):
    data = unit.experiment(fc.white_noise(samples, rng=rng), noise_std=0.1, rng=rng)
    return fc.Dataset(data.u, data.y, data.dt, name=tag)


def fleet(rng):
    tags = [f"P{number}-{'DN80' if number < 6 else 'DN50'}" for number in range(18)]
    plant, *others = (SIZES[tag[-4:]].fleet(1, spread=0.03, rng=rng)[0] for tag in tags)
    peers = [logged(unit, tag, 200, rng) for unit, tag in zip(others, tags[1:], strict=True)]
    return plant, logged(plant, tags[0], 12, rng), peers


# %%
# A rule sees a :class:`~fedctrl.Fleet`, and returns a weight for each unit, the target first. This one keeps the units
# whose tag ends as the target's does.
class SameSize(fc.Weighting):
    def weights(self, fleet):
        sizes = [name.rpartition("-")[2] for name in fleet.names]
        return [size == sizes[0] for size in sizes]


fc.testing.check_weighting(SameSize)


# %%
# A hook gives it a name. In a package, an :doc:`entry point </how-to/plugins>` registers the hook for you, and then
# ``fedctrl fit --weighting same-size`` works too.
class Plugin:
    @fc.plugins.hookimpl
    def fedctrl_weightings(self):
        return {"same-size": SameSize}


fc.plugins.register(Plugin())
print(fc.plugins.weightings())


# %%
# Does it pay in closed loop? Each rule gets the same fleets.
def weighted_by(rule):
    return lambda plant, target, peers: fc.DeePCController(fc.FederatedPredictor(target, peers, 4, 10, rule), R=0.1)


controllers = {rule: weighted_by(rule) for rule in ("auto", "same-size")}
controllers["oracle"] = lambda plant, target, peers: fc.OracleController(plant, 4, 10, R=0.1)
result = fc.compare_controllers(controllers, fleet, np.repeat([1.0, -1.0], 25), runs=20, n_jobs=1)
print(result)
result.plot()
plt.show()

# %%
# To score rules by their predictions, as you must on real logs, use :func:`~fedctrl.compare`.
