"""
Controlling a tank where only its peers have been
=================================================

A conical tank is quick when it is low and slow when it is full. A new one has only run near the bottom.
Its fleet has seen the rest.
"""

# %%
# The simulated tanks are python-control ``nlsys`` models. A pump with a lag fills each, and it drains as the root of
# its level. Time is in minutes, and the level in metres.
import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

rng = np.random.default_rng(0)
NOISE = 0.002


def tank(name, outlet):
    def rates(time, state, inputs, parameters):
        level, inflow = max(state[0], 0.0), state[1]
        area = 1.5 + 14 * level**2
        return [(inflow - outlet * np.sqrt(level)) / area, (inputs[0] - inflow) / 2]

    model = control.nlsys(rates, lambda time, state, *_: state[:1], states=2, inputs="pump", outputs="level")
    return fc.System(model, dt=1.0, name=name)


def log(name, outlet, low, high, samples):
    """Random steps of the pump between `low` and `high`, from rest."""
    pump = np.repeat(rng.uniform(low, high, samples), rng.integers(3, 15, samples))[:samples]
    rest = [(pump[0] / outlet) ** 2, pump[0]]
    return tank(name, outlet).experiment(pump, x0=rest, noise_std=NOISE, rng=rng)


# %%
# Eight tanks differ by a few per cent, and each ran in its own part of the range. A ninth has a much wider outlet.
target = log("new", 1.0, 0.2, 0.4, 120)
lows = np.linspace(0.15, 0.6, 8)
peers = [log(f"tank {i + 1}", rng.normal(1, 0.03), low, low + 0.4, 250) for i, low in enumerate(lows)]
peers.append(log("wide outlet", 1.5, 0.5, 0.9, 250))

predictor = fc.ScheduledPredictor(target, peers, t_ini=6, horizon=20)
report = predictor.explain()
print(report)
report.plot()

# %%
# It found that the level sets the dynamics, and left the odd tank out. Here is its gain beside the true one, 2 · pump.
for pump in (0.3, 0.6, 0.9):
    gain = predictor.model_at([pump, pump**2]).dcgain().item()
    print(f"At a level of {pump**2:.2f} m the gain is {gain:.2f}; the true one is {2 * pump:.2f}.")

# %%
# ``tune`` and ``review`` cover the whole range, and the review names the weakest point.
ctrl = fc.tune(predictor, u_bounds=(0, 1))
print(fc.review(ctrl))

# %%
# Now the new tank goes where it has never been. For comparison, a linear predictor gets the same logs and weights.
design = {"R": 0.0, "R_delta": 0.06, "u_bounds": (0, 1), "offset_free": True}
set_points = np.repeat([0.09, 0.3, 0.7, 0.62, 0.2], [10, 40, 60, 40, 50])

figure, (level, pump) = plt.subplots(2, sharex=True)
level.plot(set_points, "k--", lw=1, label="set point")
for label, model in (("linear", predictor.linear), ("scheduled", predictor)):
    ctrl = fc.DeePCController(model, **design)
    run = fc.simulate(tank("new", 1.0), ctrl, set_points, x0=[0.09, 0.3], u0=0.3, noise_std=NOISE, rng=1)
    level.plot(run.y, label=label)
    pump.step(range(len(run.u)), run.u, where="post")
level.set(ylabel="level (m)")
level.legend()
pump.set(xlabel="time (min)", ylabel="pump")
plt.show()
