"""
A first controller
==================

Record an experiment on a simulated plant, and control the plant from that record alone. Then hand the controller
to python-control.
"""

# %%
# The plant is a lightly damped mass on a spring. It only serves to make data, and to try the controller on.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

plant = fc.System(control.tf(1, [1, 0.3, 1], inputs="force", outputs="position"), dt=0.25)
data = plant.experiment(fc.prbs(400, hold=3, rng=0), noise_std=0.02, rng=0)
fc.check(data).plot()

# %%
# A predictor needs two lengths: ``t_ini`` past samples that fix the plant's state, and the ``horizon`` to look ahead.
# Always try it on samples that it has not seen. It must beat holding the last value by far.
predictor = fc.HankelPredictor(data[:300], t_ini=8, horizon=15)
validation = fc.validate(predictor, data[300:])
print(validation.rmse, validation.hold_rmse)
validation.plot()

# %%
# The controller weighs the tracking error (``Q``) against the input's moves (``R_delta``), within bounds. ``solve``
# gives the whole plan from a window; here, from rest.
ctrl = fc.DeePCController(predictor, Q=1.0, R=0.0, R_delta=0.05, u_bounds=(-2, 2))
plan = ctrl.solve(u_ini=np.zeros(8), y_ini=np.zeros(8), y_ref=1.0)
print(plan.u.ravel().round(2))

# %%
# In a loop, ``ctrl.step(y, y_ref)`` applies the first input of a new plan at each sample. ``simulate`` does that for
# you.
y_ref = np.repeat([1.0, -0.5, 0.0], 40)
run = fc.simulate(plant, ctrl, y_ref, noise_std=0.02, rng=1)
run.plot()

# %%
# How much is lost by not knowing the plant? An oracle solves the same problem on the true model.
oracle = fc.OracleController(plant, t_ini=8, horizon=15, Q=1.0, R=0.0, R_delta=0.05, u_bounds=(-2, 2))
ideal = fc.simulate(plant, oracle, y_ref)
print(f"RMS difference from the oracle: {np.sqrt(np.mean((run.y - ideal.y) ** 2)):.3f}")

# %%
# In python-control
# -----------------
# As a block, the controller keeps the signals' names, so ``interconnect`` finds the wiring.
blocks = [plant.to_iosystem(), ctrl.to_iosystem()]
loop = control.interconnect(blocks, inputs="position_ref", outputs=["position", "force"])
response = control.input_output_response(loop, run.time, y_ref)
print(f"The same loop, without noise, ends its first step at {response.outputs[0, 39]:.3f}")

# %%
# Where no limit is active, the law is linear. It includes the minus sign of the feedback.
open_loop = -ctrl.to_statespace()[:, :1] * plant.to_iosystem()
frequencies = np.geomspace(0.05, 12.5, 300)
gain, phase, *_ = control.stability_margins(control.frd(open_loop, frequencies))
print(f"Gain margin {gain:.1f}, phase margin {phase:.0f}°")

plt.figure()
control.bode_plot(open_loop, frequencies, title="Open loop")
plt.show()
