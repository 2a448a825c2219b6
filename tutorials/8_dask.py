"""
Large fleets on Dask
====================

The same calls run on one core or on a cluster. This needs the ``dask`` extra.
"""

# %%
# A cluster on this machine stands in for yours. Its workers are threads, so that this script needs no ``__main__``
# guard; for real work, use processes, or the address of your scheduler.
import logging

import control
import joblib
import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client

import fedctrl as fc

logging.getLogger("distributed").setLevel(logging.ERROR)
client = Client(processes=False, n_workers=2, protocol="tcp://", host="127.0.0.1", dashboard_address=None)

# %%
# Peers can come from a generator, so that their records are never all in memory. Every fifth unit is a stranger.
plant = fc.System(control.tf(1, [4, 1.6, 1]), dt=0.5)
stranger = fc.System(control.tf(-1, [1, 1.6, 1]), dt=0.5)


def records(count, rng):
    for i in range(count):
        (unit,) = (stranger if i % 5 == 4 else plant).fleet(1, rng=rng)
        yield unit.experiment(fc.white_noise(200, rng=rng), noise_std=0.03, rng=rng)


rng = np.random.default_rng(0)
target = plant.experiment(fc.white_noise(40, rng=rng), noise_std=0.03, rng=rng)
with joblib.parallel_config(backend="dask"):
    fleet = fc.FederatedPredictor(target, records(2000, rng))
print(fleet)
print("Strangers used:", np.count_nonzero(fleet.weights[5::5]))


# %%
# Monte Carlo runs spread in the same way, and a rule that you define here goes to the workers with them.
class BetterHalf(fc.Weighting):
    def weights(self, fleet):
        return fleet.distances <= np.median(fleet.distances)


def draw(rng):
    own, *peers = records(50, rng)
    return own[:40], peers, own[40:]


with joblib.parallel_config(backend="dask"):
    result = fc.compare(["uniform", "validated", BetterHalf()], draw, runs=20)
client.close()

print(result)
result.plot()
plt.show()
