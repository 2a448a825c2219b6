"""
What noise does to DeePC
========================

With noise in the record, plain DeePC promises what no plant can do. Each regulariser takes some of that back.
"""

# %%
# A promise that is not kept
# --------------------------
# Without noise, the Hankel matrix of this simulated plant has one dimension for each input sample, and two for its
# states. Noise fills all the others, so that some g reaches the set point with no input at all.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

plant = fc.System(control.tf(1, [1, 0.3, 1], inputs="force", outputs="position"), dt=0.5)
T_INI, HORIZON, NOISE = 4, 10, 0.1
u, rest = fc.white_noise(80, rng=0), np.zeros(T_INI)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for noise in (0.0, NOISE):
    predictor = fc.HankelPredictor(plant.experiment(u, noise_std=noise, rng=1), T_INI, HORIZON, affine=False)
    H = predictor.hankel
    left.semilogy(np.linalg.svd(np.vstack([H.Up, H.Yp, H.Uf, H.Yf]), compute_uv=False), ".", label=f"noise {noise}")
left.set(xlabel="index", ylabel="singular value")
left.legend()

for lambda_g in (1e-6, 1.0):
    plan = fc.DeePCController(predictor, regularizer=fc.Ridge(lambda_g)).solve(rest, rest, y_ref=1.0)
    (line,) = right.plot(plan.y, "--", label=f"λ_g = {lambda_g:g}")
    right.plot(plant.experiment(plan.u).y, color=line.get_color())
right.set(xlabel="steps ahead", ylabel="promised (dashed) and delivered")
right.legend()

# %%
# What each regulariser buys
# --------------------------
# One record proves nothing. ``compare_controllers`` draws many, gives each controller the same ones and the same noise
# in the loop, and scores all by the oracle's cost.
#
# - ``Ridge`` charges for all of g. That stops the false promises, but it also shrinks the true trajectories, so
#   too much of it is as bad as too little.
# - ``Projected`` charges only for the part of g that the past and the inputs leave free. More of it does no harm.
# - ``Subspace`` forbids that part, and has nothing to tune.
# - ``Lasso`` picks few windows, at the price of a far larger problem.
# - With no regulariser, fedctrl fits an ARX model, which has fewer numbers to get wrong.
REGULARIZERS = [fc.Ridge(0.001), fc.Ridge(1.0), fc.Ridge(100.0), fc.Projected(1.0), fc.Projected(100.0)]
REGULARIZERS += [fc.Subspace(), fc.Lasso(0.3), None]


def fleet(rng):
    return plant, plant.experiment(fc.white_noise(80, rng=rng), noise_std=NOISE, rng=rng), []


def regularised_by(regularizer):
    def make(plant, target, peers):
        return fc.DeePCController(fc.HankelPredictor(target, T_INI, HORIZON, affine=False), regularizer=regularizer)

    return make


controllers = {str(regularizer or "ARX"): regularised_by(regularizer) for regularizer in REGULARIZERS}
controllers["oracle"] = lambda plant, target, peers: fc.OracleController(plant, T_INI, HORIZON)

y_ref = np.repeat([1.0, -1.0], 15)
result = fc.compare_controllers(controllers, fleet, y_ref, runs=15, noise_std=0.02, n_jobs=1)
print(result)
result.plot()

# %%
# The better controllers lie close together. Pairing tells them apart: here is each one's cost less that of
# ``Subspace()`` on the same record, with 95 % intervals.
print(result.paired("cost", baseline="Subspace()")[["median", "low", "high", "wins"]].round(3))
plt.show()
