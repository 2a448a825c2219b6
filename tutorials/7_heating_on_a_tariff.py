"""
Heating a room on a changing tariff
===================================

The cost is money, and the temperature need only stay in a band. The controller heats the walls while power is cheap.
"""

# %%
# The simulated room has air and walls, and loses heat to the outdoors, whose temperature is measured. Time is in
# hours, heat in kW, and a sample is half an hour.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

A = [[-1.1, 1.0], [0.125, -0.1325]]
B = [[1.0, 0.1], [0.0, 0.0075]]
room = control.ss(A, B, [[1, 0]], 0, inputs=["heater", "outdoors"], outputs="room")
plant = fc.System(room, dt=0.5, disturbances=["outdoors"])
START, NOISE = [20.5, 19.6], 0.05


def weather(days, rng):
    hours = np.arange(48 * days) / 2
    fronts = np.interp(hours, 12 * np.arange(2 * days + 1), rng.normal(0, 2, 2 * days + 1))
    return 5 - 4 * np.cos(2 * np.pi * (hours - 4) / 24) + fronts + rng.normal(0, 0.2, len(hours))


rng = np.random.default_rng(0)
heating = 2.5 + fc.prbs(48 * 14, amplitude=1.2, hold=4, rng=rng)
log = plant.experiment(heating, x0=START, d=weather(14, rng), noise_std=NOISE, rng=rng)
predictor = fc.HankelPredictor(log, t_ini=6, horizon=32)

# %%
# Power costs 0.10 per kWh at night, 0.40 in the morning and evening peaks, and 0.22 between them.
outdoors = weather(7, rng)
hour = np.arange(len(outdoors)) / 2 % 24
is_peak = ((hour >= 7) & (hour < 10)) | ((hour >= 17) & (hour < 21))
tariff = np.select([is_peak, (hour < 6) | (hour >= 22)], [0.40, 0.10], 0.22)
price = tariff * plant.dt  # of one kW for one sample

# %%
# ``Q=0`` gives the room no set point. The band of 20 to 23 °C is for comfort, and ``risk`` keeps a margin from it
# that follows the noise. The limit of 26 °C is for safety: its priority makes it outrank the band, whatever the band
# is later set to. ``blocks`` holds the later inputs of the plan, which makes the problem half as large.
ctrl = fc.DeePCController(
    predictor,
    Q=0.0,
    R=0.0,
    R_delta=0.002,
    u_bounds=(0, 6),
    y_bounds=(20, 23),
    risk=0.05,
    terms=[fc.OutputLimit(upper=26, priority=1)],
    blocks=[1] * 6 + [2] * 7 + [4] * 3,
    offset_free=True,
)
run = fc.simulate(plant, ctrl, 21.0, x0=START, u0=2.5, d=outdoors, price=price, preview=True, noise_std=NOISE, rng=1)


# %%
# On the plant, that is ``ctrl.step(y, d=forecast, price=prices)`` with the next 32 samples of each.
#
# The rival is a PI loop with the lowest set point at which it keeps the same band as well.
class PI:
    def __init__(self):
        self.integral = 2.5

    def step(self, y, y_ref, d):
        error = y_ref - y
        self.integral = np.clip(self.integral + 0.6 * error, 0, 6)
        return np.clip(self.integral + 1.2 * error, 0, 6)


def share_outside(run):
    return np.mean((run.y < 20) | (run.y > 23))


for set_point in np.arange(20, 21, 0.02):
    thermostat = fc.simulate(plant, PI(), set_point, x0=START, d=outdoors, noise_std=NOISE, rng=1)
    if share_outside(thermostat) <= 0.05:
        break

bill, pi_bill = price @ run.u[:, 0], price @ thermostat.u[:, 0]
print(f"PI at {set_point:.2f} °C: a week costs {pi_bill:.2f}, outside the band {share_outside(thermostat):.1%} of it")
print(f"fedctrl: {bill:.2f}, which is {1 - bill / pi_bill:.0%} less, outside the band {share_outside(run):.1%} of it")

# %%
figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8.5, 6), layout="constrained")
top.axhspan(20, 23, color="0.93")
for label, loop in (("PI", thermostat), ("fedctrl", run)):
    top.plot(loop.time, loop.y, label=label)
    middle.step(loop.time, loop.u, where="post")
bottom.step(run.time, tariff, "k", where="post")
top.set(ylabel="room, °C", xlim=(48, 120))
top.legend(ncols=2)
middle.set(ylabel="heater, kW")
bottom.set(ylabel="tariff", xlabel="time, h")
plt.show()
