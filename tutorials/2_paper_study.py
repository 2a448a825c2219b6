"""
The paper's study
=================

"Toward Federated DeePC" (Vankan, Formentin and Breschi) averages the outputs of units that ran the same experiment.
"""

# %%
# One fleet by hand: 21 slightly different plants, one input, and noise at 20 dB.
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

rng = np.random.default_rng(0)
plant = fc.System(([[0.7326, -0.0891], [0.1722, 0.9909]], [[0.0609], [0.0064]], [[0, 1]], 0))
rotation = np.array([[0, 1], [-1, 0]])
units = [plant, *(plant.perturbed(A=shift * rotation) for shift in np.linspace(-0.01, 0.01, 20))]

u = fc.white_noise(50, rng=rng)
target, *peers = (unit.experiment(u, x0=[1, 1], snr_db=20, rng=rng) for unit in units)
fleet = fc.FederatedPredictor(target, peers, 3, 3, weighting=fc.ExponentialHankel(beta=0.1), fusion="average")

plt.figure(figsize=(8, 3), layout="constrained")
plt.plot(target.y, ".", label="the target's record")
plt.plot(fleet.data.y, label="the fused record")
plt.plot(plant.experiment(u, x0=[1, 1]).y, "k--", label="without noise")
plt.legend()

# %%
# Averaging trades noise for bias. The :doc:`theory </concepts/theory>` says whether the trade pays in the worst
# direction. The differences between the peers cancel, which the exact condition sees and the sufficient one does not.
found = fc.analysis.advantage(units, fleet.weights, u, x0=[1, 1], noise_std=0.05)
print(found, found.exact, found.sufficient)

# %%
# The :doc:`whole study </reference/study>` sweeps λ_g and the fleet's size. The paper has 150 runs; 40 show the
# picture.
study = fc.paper_study(runs=40, n_jobs=1)
print(study)

# %%
study.plot()
plt.show()
