"""
Constraints and disturbances on a nonlinear plant
=================================================

Two pumps fill four tanks. A measured inflow and an unmeasured fault disturb them.
"""

# %%
# Each pump feeds a lower tank, and the upper tank above the other one. Levels are in cm, and the pumps' inputs in
# volts.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc


def flows(t, h, w, params):
    out, (v1, v2, inflow) = 0.1 * np.sqrt(np.maximum(h, 0)), w
    return [0.08 * v1 + out[2] + inflow, 0.07 * v2 + out[3], 0.04 * v2, 0.035 * v1] - out


model = control.nlsys(
    flows, lambda t, h, w, params: h[:2], states=4, inputs=["v1", "v2", "inflow"], outputs=["h1", "h2"]
)
plant = fc.System(model, dt=10.0, disturbances=["inflow"])
rest = np.array([0.36, 0.315, 0.12, 0.105]) ** 2 / 0.01  # the levels at 3 V

# %%
# Record it around that operating point, which the predictor finds by itself.
u, inflow = 3 + fc.prbs(400, 2, 0.4, hold=3, rng=0), fc.prbs(400, 1, 0.03, hold=7, rng=1)
data = plant.experiment(u, x0=rest, noise_std=0.02, rng=0, d=inflow)
predictor = fc.HankelPredictor(data, t_ini=6, horizon=20)
print(predictor, predictor.affine)

# %%
# The pumps have a range, a rate limit and a shared supply of 7 V. The first level may not pass 15 cm.
ctrl = fc.DeePCController(
    predictor,
    Q=1.0,
    R=0.01,
    R_delta=0.5,
    u_bounds=(0, 5),
    du_bounds=(-0.3, 0.3),
    u_polytope=([[1, 1]], 7.0),
    y_bounds=(None, [15.0, None]),
    offset_free=True,
)

# %%
# The set point steps at 200 s, and asks for too much at 1,800 s. The inflow opens at 700 s; with ``preview`` the
# controller acts before both. At 1,200 s the second pump loses 0.5 V, and nobody tells the controller.
time = 10.0 * np.arange(240)[:, None]
y_ref = np.select([time < 200, time < 1800], [rest[:2], [14.0, 9.5]], [17.0, 9.5])
run = fc.simulate(
    plant,
    ctrl,
    y_ref,
    x0=rest,
    u0=3.0,
    d=0.04 * (time >= 700),
    load=[0, -0.5] * (time >= 1200),
    noise_std=0.02,
    rng=1,
    preview=True,
)
run.plot()
print(f"Highest level: {run.y[:, 0].max():.2f} cm. Most from the supply: {run.u.sum(axis=1).max():.2f} V.")

# %%
# A missing measurement is bridged by the prediction, and limits can change between steps.
ctrl.reset(run.u[-6:], run.y[-6:], d_ini=run.d[-6:])
ctrl.u_bounds = (0, [5, 3.4])
print(ctrl.step([np.nan, 9.5], y_ref=[14.0, 9.5], d=0.04), ctrl.status)
plt.show()
