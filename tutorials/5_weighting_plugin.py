"""
Your own weighting rule
=======================

Write a rule, give it a name, and compare it with the built-in ones.
"""

# %%
# A rule sees a :class:`~fedctrl.Fleet`. This one trusts the units that lie about as near to the target as the nearest
# quarter of the fleet.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc


class Nearest(fc.Weighting):
    def weights(self, fleet):
        return fleet.distances <= 1.5 * np.quantile(fleet.distances, 0.25)


fc.testing.check_weighting(Nearest)


# %%
# A hook gives it a name. In a package, an :doc:`entry point </how-to/plugins>` registers the hook for you.
class Plugin:
    @fc.plugins.hookimpl
    def fedctrl_weightings(self):
        return {"nearest": Nearest}


fc.plugins.register(Plugin())
print(fc.plugins.weightings())

# %%
# To compare rules, say how to draw a fleet: a target, its peers, and more of the target's samples to judge by.
plant = fc.System(control.tf(1, [4, 1.6, 1]), dt=0.5)
stranger = fc.System(control.tf(2, [1, 1.6, 1]), dt=0.5)


def fleet(rng):
    units = plant.fleet(16, spread=0.03, rng=rng) + stranger.fleet(5, rng=rng)
    own, *peers = (unit.experiment(fc.white_noise(200, rng=rng), noise_std=0.03, rng=rng) for unit in units)
    return own[:35], peers, own[35:]


result = fc.compare(["uniform", "exponential", "noise-aware", "validated", "nearest"], fleet, runs=30, n_jobs=1)
print(result)
result.plot()
plt.show()

# %%
# The score is the prediction error as a share of that of holding the last value. To score the closed loop, return a
# function of the predictor in place of ``own[35:]``.
