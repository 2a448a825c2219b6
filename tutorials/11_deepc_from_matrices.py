"""
DeePC from its matrices
=======================

Data-enabled predictive control in thirty lines of NumPy, and then the same plan from the library.
"""

# %%
# By hand
# -------
# Every trajectory of a linear plant is a sum of windows of one rich record. Stack those windows as the columns of a
# Hankel matrix, and split its rows into the past and the future. The plant here is a simulated mass on a spring.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

plant = fc.System(control.tf(1, [1, 0.3, 1], inputs="force", outputs="position"), dt=0.5)
data = plant.experiment(fc.white_noise(100, rng=0), noise_std=0.01, rng=1)
T_INI, HORIZON = 4, 12
Q, R, LAMBDA_G = 1.0, 0.01, 0.1


def hankel(signal):
    return np.lib.stride_tricks.sliding_window_view(signal.ravel(), T_INI + HORIZON).T


Up, Uf = np.split(hankel(data.u), [T_INI])
Yp, Yf = np.split(hankel(data.y), [T_INI])


# %%
# A vector g picks a trajectory. Its past must be the one that was measured, and its future should be cheap:
#
# .. math::
#
#    \min_g Q \|Y_f g - r\|^2 + R \|U_f g\|^2 + \lambda_g \|g\|^2,
#    \qquad U_p g = u_\text{ini}, \quad Y_p g = y_\text{ini}
#
# Without bounds, the conditions for the optimum are one linear system.
def deepc(u_ini, y_ini, reference):
    curvature = Q * Yf.T @ Yf + R * Uf.T @ Uf + LAMBDA_G * np.eye(Uf.shape[1])
    past = np.vstack([Up, Yp])
    conditions = np.block([[curvature, past.T], [past, np.zeros((2 * T_INI, 2 * T_INI))]])
    pull = Q * Yf.T @ np.full(HORIZON, reference)
    return np.linalg.solve(conditions, np.concatenate([pull, u_ini, y_ini]))[: Uf.shape[1]]


rest = np.zeros(T_INI)
g = deepc(rest, rest, reference=1.0)
print("The planned inputs:", (Uf @ g).round(2))

# %%
# By the library
# --------------
# A predictor shows the same blocks, and a ``regularizer`` makes the controller plan with them. Without one, it plans
# with an ARX model that is fitted to the record.
predictor = fc.HankelPredictor(data, T_INI, HORIZON, affine=False)
ctrl = fc.DeePCController(predictor, Q, R, regularizer=fc.Ridge(LAMBDA_G))
plan = ctrl.solve(rest, rest, y_ref=1.0)

H = predictor.hankel
print(H)
print("The same blocks:", np.allclose(H.Up, Up) and np.allclose(H.Yf, Yf))
print("The same g:", np.allclose(plan.g, g))
print("Yf g is the planned output:", np.allclose(H.Yf @ plan.g, plan.y.ravel()))

# %%
# Here is g, a weight for each window of the record, and the trajectory that those windows add up to. The plant, given
# the planned inputs, does nearly what was promised.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.stem(plan.g, markerfmt=".", basefmt="k-")
left.set(xlabel="column: the window that starts at this sample", ylabel="g")
right.plot(H.Yf * plan.g, color="0.8", linewidth=0.5)
right.plot(plan.y, label="their sum, the plan")
right.plot(plant.experiment(plan.u).y, "k.", label="the plant")
right.set(xlabel="steps ahead", ylabel="weighted windows")
right.legend(loc="center right")

# %%
# The library adds what is tedious by hand: bounds, a loop that keeps its own window, and a step whose time does not
# grow with the record. :doc:`/concepts/deepc` says how.
ctrl.u_bounds = (-1.5, 1.5)
fc.simulate(plant, ctrl, y_ref=np.repeat([1.0, -0.5], 25), noise_std=0.01, rng=2).plot()
plt.show()
