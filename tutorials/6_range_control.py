"""
Range control: the cheapest safe point
======================================

A simulated dryer is held against its limits at the least cost, and goes on when a sensor fails.
"""

# %%
# Steam and a fan both dry the product. Steam also heats it, and the fan cools it. Time is in minutes, the inputs are in
# per cent, and the model is in deviations from half of each.
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

GAINS = np.array([[-0.10, -0.03], [0.50, -0.20]])  # to moisture in per cent, and temperature in °C
POLES, NOISE = np.exp(-1 / np.array([12.0, 6.0])), np.array([0.03, 0.15])
USUAL = np.array([8.0, 70.0])


def run_dryer(policy, minutes, wetter=lambda t: 0.0):
    """`policy(t, reading, last input)` gives the next input. `wetter` is the feed's further moisture."""
    rng, y, u, rows = np.random.default_rng(minutes), USUAL, np.full(2, 50.0), []
    for t in range(minutes):
        reading = y + NOISE * rng.standard_normal(2)
        u = policy(t, reading, u)
        rows.append([*u, *reading, *y])
        y = POLES * y + (1 - POLES) * (USUAL + GAINS @ (u - 50) + [wetter(t), 0])
    return np.split(np.array(rows), 3, axis=1)


test = 50 + fc.prbs(400, 2, amplitude=10, hold=10, rng=0)
u, readings, _ = run_dryer(lambda t, reading, last: test[t], 400)
log = fc.Dataset(u, readings, inputs=["steam", "fan"], outputs=["moisture", "temperature"])
predictor = fc.HankelPredictor(log, t_ini=6, horizon=20)

# %%
# Neither output has a set point. The product may keep 9 % of moisture, and must stay between 60 and 75 °C. Steam costs
# five times as much as the fan.
PRICE = np.array([0.05, 0.01])
LOWER, UPPER = [None, 60], [9, 75]
ctrl = fc.tune(predictor, Q=0, price=PRICE, u_bounds=(0, 100), y_bounds=(LOWER, UPPER), risk=0.02)
print(fc.review(ctrl))


# %%
# The feed gets wetter at 150 minutes. From 300 to 380 the thermometer has no reading.
def policy(t, reading, last):
    if 300 <= t < 380:
        reading[1] = np.nan
    u = ctrl.step(reading, u_applied=last)
    if t in (140, 350):
        print(f"{t} min: heading for {ctrl.plan.target.u.round()}, against {ctrl.plan.active}; held: {ctrl.held}")
    if t == 151:
        print(ctrl.plan.explain())
    return u


u, _, y = run_dryer(policy, 450, wetter=lambda t: 0.4 * (t >= 150))
outside = (y[:, 0] > 9) | (y[:, 1] < 60) | (y[:, 1] > 75)
print(f"Cost: {np.mean(u @ PRICE):.2f} a minute, against {50 * PRICE.sum():.2f} as logged.")
print(f"Outside a range, while both sensors worked: {np.delete(outside, np.s_[300:380]).mean():.1%} of the time.")

# %%
# The controller trades steam for air until the product is as cool as it may be. Without the thermometer it holds the
# fan, which served only that limit, and keeps the moisture with the steam alone. Nothing guards the temperature then.
figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8.5, 6), layout="constrained")
for panel, values, limit, label in ((top, y[:, 0], 9, "moisture, %"), (middle, y[:, 1], 60, "temperature, °C")):
    panel.plot(values)
    panel.axhline(limit, color="k", linestyle="--")
    panel.set(ylabel=label)
middle.axvspan(300, 380, color="0.93")
bottom.plot(u, label=log.inputs)
bottom.set(ylabel="input, %", xlabel="time, min")
bottom.legend(ncols=2)
plt.show()
