"""
A predictor and a controller of your own
========================================

Override one method, and the rest of the toolbox uses yours. Each subclass here knows something that the default does
not, and is measured against it.
"""

# %%
# A predictor
# -----------
# The plant is a simulated tank that drains as the root of its level. It was only ever logged near a level of 1.
import control
import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LinearRegression

import fedctrl as fc


def filling(t, level, pump, params):
    return level + 0.2 * (pump - np.sqrt(np.maximum(level, 0)))


model = control.nlsys(filling, states=1, inputs="pump", outputs="level", dt=1.0)
tank = fc.System(model)


def logged(rng):
    return tank.experiment(1 + fc.prbs(200, amplitude=0.2, hold=5, rng=rng), x0=1.0, noise_std=0.002, rng=rng)


# %%
# A predictor needs one method, ``predict``. This one gives a scikit-learn regressor the root of the level as a feature,
# and applies it once per step of the horizon. ``data=`` gives it its signals' names, its sample time and their range.
class Torricelli(fc.Predictor):
    def __init__(self, data, horizon):
        super().__init__(data=data, t_ini=1, horizon=horizon)
        features = np.hstack([data.u[:-1], np.sqrt(data.y[:-1])])
        self.inflow, self.outflow = LinearRegression(fit_intercept=False).fit(features, np.diff(data.y[:, 0])).coef_

    def predict(self, u_ini, y_ini, u_future):
        levels = [y_ini[-1]]
        for pump in [u_ini[-1], *u_future[:-1]]:
            levels.append(levels[-1] + self.inflow * pump + self.outflow * np.sqrt(np.maximum(levels[-1], 0)))
        return levels[1:]


log = logged(0)
fc.testing.check_predictor(Torricelli(log, horizon=6))

# %%
# The controller finds that this predictor is not linear, and linearises it along its plan at each step. With the
# tank nearly empty, far from the log, physics beats the linear fit, although both estimate a load.
DESIGN = {"R": 0.0, "R_delta": 0.1, "u_bounds": (0, 2), "offset_free": True}
controllers = {
    "linear": lambda plant, log, peers: fc.DeePCController(fc.HankelPredictor(log, 3, 6), **DESIGN),
    "Torricelli": lambda plant, log, peers: fc.DeePCController(Torricelli(log, 6), **DESIGN),
}
y_ref = np.repeat([0.2, 0.1, 0.3], 20)
loop = {"noise_std": 0.002, "runs": 8, "n_jobs": 1}
result = fc.compare_controllers(controllers, lambda rng: (tank, logged(rng), []), y_ref, x0=0.09, u0=0.3, **loop)
print(result)

plt.figure(figsize=(8, 3), layout="constrained")
plt.plot(y_ref, "k--", linewidth=1)
for label, loops in result.loops.items():
    plt.plot(loops[0].y, label=label)
plt.gca().set(xlabel="time", ylabel="level")
plt.legend()


# %%
# A plant and a controller
# ------------------------
# Now the pump has only five speeds. A plant's subclass says so.
def nearest_speed(pump):
    return 0.5 * np.round(pump / 0.5)


class FiveSpeeds(fc.System):
    def advance(self, t, x, u):
        return super().advance(t, x, nearest_speed(u))


# %%
# A controller has three methods to override: ``solve`` sees the problem before it is solved, ``adjust_plan`` changes
# the answer, and ``on_step`` watches each step. This one asks only for speeds that exist. It carries what rounding left
# out over to the next sample, so that the pump gives the right flow on average.
class Dithering(fc.DeePCController):
    owed = 0.0

    def adjust_plan(self, plan):
        wanted = plan.u[0] + self.owed
        plan.u[0] = nearest_speed(np.clip(wanted, 0, 2))
        self.owed = wanted - plan.u[0]
        return plan


DESIGN = {"R": 0.1, "u_bounds": (0, 2)}
controllers = {
    "plain": lambda plant, log, peers: fc.DeePCController(fc.HankelPredictor(log, 3, 6), **DESIGN),
    "dithering": lambda plant, log, peers: Dithering(fc.HankelPredictor(log, 3, 6), **DESIGN),
}
y_ref = np.repeat([1.1, 0.85], 40)
stepped = FiveSpeeds(model)
result = fc.compare_controllers(
    controllers, lambda rng: (stepped, logged(rng), []), y_ref, x0=1.0, u0=1.0, R=0.0, **loop
)
print(result)
result.loops["dithering"][0].plot()
plt.show()

# %%
# It pays with a busier pump, which the cost above does not count. ``Dataset`` and the fitted predictors can be
# subclassed in the same way: see :doc:`/how-to/extending`.
