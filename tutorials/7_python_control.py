"""
Working with python-control
===========================

Wire the controller into a larger simulation, and read its poles and margins.
"""

# %%
# Data can come from a python-control response.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

motor = control.ss(control.tf(2, [0.5, 1.5, 1])).sample(0.1)
motor = control.ss(motor, inputs="voltage", outputs="speed", name="motor")
time = 0.1 * np.arange(600)
clean = fc.Dataset.from_response(control.forced_response(motor, time, fc.prbs(600, hold=5, rng=0).T))
data = fc.Dataset(clean.u, clean.y + fc.white_noise(600, 1, 0.005, rng=1), clean.dt, None, clean.inputs, clean.outputs)

predictor = fc.HankelPredictor(data, t_ini=6, horizon=20)
ctrl = fc.DeePCController(predictor, Q=1.0, R=0.01, R_delta=0.5, u_bounds=(-1, 1), offset_free=True)

# %%
# As a block, the controller keeps the signals' names, so ``interconnect`` finds the wiring.
loop = control.interconnect([motor, ctrl.to_iosystem("deepc")], inputs="speed_ref", outputs=["speed", "voltage"])
response = control.input_output_response(loop, time[:120], np.repeat([1.5, -0.5], 60))
response.plot(plot_inputs=False, title="Closed loop")

# %%
# Where no limit is active, the law is linear. It includes the minus sign of the feedback.
law = ctrl.to_statespace()
open_loop = -law[:, :1] * motor
gain, phase, *_ = control.stability_margins(control.frd(open_loop, np.geomspace(0.05, 31.4, 400)))
print(f"Gain margin {gain:.1f}, phase margin {phase:.0f}°")
print(f"Largest closed-loop pole: {np.abs(control.feedback(open_loop).poles()).max():.3f}")

plt.figure()
control.bode_plot(open_loop, np.geomspace(0.05, 31, 200), title="Open loop")
plt.show()
