"""
Know before you switch on
=========================

From a log that says nothing, to a controller with a verdict, a settling time and a limit that holds.
"""

# %%
# A simulated tank is heated by steam, and runs under a PI controller. Times are in minutes, and the signals are
# deviations from the usual operating point.
import warnings

import control
import matplotlib.pyplot as plt
import numpy as np

import fedctrl as fc

DT, NOISE = 0.25, 0.05
lags = control.c2d(control.tf([0.8], np.polymul([5, 1], [1, 1])), DT)
dead_time = control.tf([1], [1, 0, 0, 0], DT)
tank = fc.System(control.tf(lags * dead_time, inputs="steam", outputs="temperature"))


class PI:
    def __init__(self):
        self.integral = 0.0

    def step(self, y, y_ref):
        self.integral += 0.08 * (y_ref - y)
        return self.integral + 1.8 * (y_ref - y)


# %%
# The historian holds an hour at one set point. The valve only answered the sensor's noise, so this log shows the PI
# controller and not the tank. The fit warns of it, and the review says "stop".
quiet_hour = fc.simulate(tank, PI(), 0.0, 240, noise_std=NOISE, rng=0).to_dataset()
with warnings.catch_warnings():
    warnings.simplefilter("ignore", fc.FedctrlWarning)
    print(fc.review(fc.tune(fc.HankelPredictor(quiet_hour, "auto", "auto"))).headline())

# %%
# Production allows 3 °C either way. ``experiment.to_csv("test.csv")`` would write this table for the operator.
experiment = fc.next_experiment(quiet_hour, max_deviation=3.0)
print(experiment)

test = fc.simulate(tank, PI(), experiment.signal, noise_std=NOISE, rng=1)
print(f"The temperature moved by at most {np.abs(test.y).max():.1f} °C.")

# %%
# With the test's log, ``tune`` finds the controller of least error that keeps its margins on the plants that the data
# allow. Each figure of the review is a range over those plants. The review has also read the PI controller from the
# log, and sets the responses to a set point and to a load beside that one's.
predictor = fc.HankelPredictor([quiet_hour, test.to_dataset()], "auto", "auto")
quickest = fc.tune(predictor, u_bounds=(-30, 30))
review = fc.review(quickest)
print(review)
review.plot()
plt.show()

# %%
# The tank need not be that quick. Given a specification, ``tune`` returns the gentlest controller that meets it,
# which spares the valve. Where none does, it warns, and says what can be had.
gentle = fc.tune(predictor, settling_time=15, overshoot=2, u_bounds=(-30, 30))

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
set_point = np.repeat([0.0, 2.0], [8, 232])
cold_feed = np.repeat([0.0, -2.0], [120, 120])  # an unmeasured load, after half an hour
for label, ctrl in (("the PI", PI()), ("quickest", quickest), ("15 minutes, 2 %", gentle)):
    run = fc.simulate(tank, ctrl, set_point, load=cold_feed, noise_std=NOISE, rng=2)
    top.plot(run.time, run.y, label=label)
    bottom.step(run.time, run.u, where="post")
top.set(ylabel="temperature (°C)")
top.legend()
bottom.set(ylabel="steam (%)", xlabel="minutes")
plt.show()

# %%
# The product spoils 1.5 °C above the usual temperature. An output that is held right at its limit is past it much of
# the time. With ``risk``, the controller keeps a margin that follows the noise and the model's uncertainty.
for risk in (None, 0.05):
    ctrl = fc.tune(predictor, u_bounds=(-30, 30), y_bounds=(None, 1.5), risk=risk)
    held = fc.simulate(tank, ctrl, 2.0, 1000, noise_std=NOISE, rng=3).y[100:]
    print(f"risk={risk}: {held.mean():.2f} °C on average, and past the limit {np.mean(held > 1.5):.0%} of the time")
