"""
From a site's exports to verdicts
=================================

A site has eight heat exchangers under PI control, and its historian exports a file for each. The files hold nights in
which nothing runs, and far more samples than the loops need. One exchanger is fouled, and one has a sticking valve.
The site is simulated, so at the end we can try a controller on it.
"""

# %%
# The site. A steam valve heats the outlet, with a lag of five minutes and a dead time of one. The inlet's temperature
# is measured, and the demand is not.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fedctrl as fc

UNITS, FOULED, STICKING = 8, 2, 5
STEP, DAY = 10.0, 8640  # seconds, and steps

gain, lag = np.random.default_rng(0).normal([[0.5], [300.0]], [[0.02], [15.0]], (2, UNITS))
gain[FOULED], lag[FOULED] = 0.3, 450.0
dead_band = np.where(np.arange(UNITS) == STICKING, 3.0, 0.0)


def operate(days, seed, ctrl=None):
    """A table for each unit. `ctrl` takes over the first unit from its PI loop, half an hour after each start."""
    rng, steps = np.random.default_rng(seed), days * DAY
    hour = np.arange(steps) % DAY / 360
    is_on = (hour >= 6) & (hour < 20)
    inlet = 35 + lfilter([0.04], [1, -0.999], rng.normal(size=steps))
    demand = lfilter([0.03], [1, -0.998], rng.normal(size=(steps, UNITS)), axis=0)
    set_point = rng.integers(56, 61, (steps // 540, UNITS)).repeat(540, axis=0)
    outlet = rng.normal(0, 0.05, (steps, UNITS))  # the sensor's noise, to which the temperature is added
    steam, stem = np.zeros((2, steps, UNITS))
    temperature, last_error = np.full(UNITS, 20.0), 0.0

    for k in range(steps):
        outlet[k] += temperature
        error = set_point[k] - outlet[k]
        steam[k] = is_on[k] * np.clip(steam[k - 1] + 2.5 * (error - last_error + STEP / 400 * error), 0, 100)
        if ctrl and k % round(ctrl.predictor.dt / STEP) == 0:
            command = ctrl.step(outlet[k, 0], set_point[k, 0], d=inlet[k], u_applied=steam[k - 1, 0])
        if ctrl and is_on[k] and hour[k] >= 6.5:
            steam[k, 0] = command[0]
        stem[k] = np.clip(stem[k - 1], steam[k] - dead_band, steam[k] + dead_band)
        steady = inlet[k] + gain * stem[k - 6] - demand[k] if is_on[k] else 20.0
        temperature, last_error = temperature + STEP / lag * (steady - temperature), error

    time = pd.date_range("2025-03-03", periods=steps, freq="10s", name="Time")
    common = {"Inlet (°C)": inlet, "Pump": np.where(is_on, "ON", "OFF")}
    own = {"Steam (%)": steam, "Outlet (°C)": outlet, "Set point": set_point}
    return [pd.DataFrame({name: own[name][:, unit] for name in own} | common, time) for unit in range(UNITS)]


folder = tempfile.TemporaryDirectory()
for number, table in enumerate(operate(days=2, seed=1), 1):
    table.round(2).to_csv(Path(folder.name) / f"HX{number}.csv")

# %%
# Read the rows in which the pump ran, at a sample time that suits the loop. Each day becomes a run.
columns = {"inputs": ["Steam"], "outputs": ["Outlet"], "disturbances": ["Inlet"]}
units = fc.read_fleet(folder.name, **columns, where={"Pump": "ON"}, dt="auto")
folder.cleanup()
print(units[0])
units[0].plot()

# %%
# Fit each unit with the others as its peers. Hold the gains against what you know: the true ones are about 0.5 °C per
# per cent of steam, and 1 for the inlet.
predictors = fc.fit_fleet(units, t_ini="auto", horizon="auto")
print(fc.steady_gains(predictors["HX1"]))

# %%
# Tune and review a controller for each. The map names the two units that need a technician first.
fleet = fc.tune_fleet(predictors, u_bounds=(0, 100), n_jobs=1)
print(fleet)
fleet.plot()

# %%
# One command does all of that, and writes the controllers and a report:
#
# .. code-block:: sh
#
#    fedctrl fit --all exports/ --inputs Steam --outputs Outlet --disturbances Inlet \
#        --u-bounds 0 100 --dt auto --where Pump=ON
#
# Now a day that the exports do not hold, under the PI loop and under the new controller.
figure, panel = plt.subplots(figsize=(8, 3), layout="constrained")
for label, ctrl in {"PI": None, "predictive": fleet.controllers["HX1"]}.items():
    day = operate(days=1, seed=2, ctrl=ctrl)[0].between_time("06:30", "19:59")
    print(f"{label}: mean error {(day['Outlet (°C)'] - day['Set point']).abs().mean():.3f} °C")
    panel.plot(day["Outlet (°C)"], label=label, linewidth=0.8)
panel.plot(day["Set point"], "k--", linewidth=0.8)
panel.set(ylabel="outlet (°C)")
panel.legend()
plt.show()
