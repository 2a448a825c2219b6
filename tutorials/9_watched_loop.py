"""
From a folder of logs to a watched loop
=======================================

Fit, tune and review a controller for one oven, run it on a plant, and notice when that plant changes. The logs and the
plant are simulated. On a real one, read :doc:`/how-to/operating` first: this is no safety system.
"""

# %%
# A controller from the logs
# --------------------------
# On the command line, ``fedctrl fit`` does this step.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import fedctrl as fc

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
paths = fc.write_demo_logs(folder / "logs")
target, *peers = fc.read_fleet(paths, inputs=["Q1", "Q2"], outputs=["T1", "T2"])

predictor = fc.FederatedPredictor(target, peers, "auto", "auto")
ctrl = fc.tune(predictor, u_bounds=(0, 100), du_bounds=(-15, 15))
print(fc.review(ctrl).headline())
ctrl.save(folder / "oven.fedctrl")

# %%
# Watch first
# -----------
# The plant file names the controller, the connection and the set points. For a real oven, only the connection and its
# tags would differ. Without ``write=True`` the run just logs what it would do.
plant_file = folder / "plant.toml"


def describe_plant(log, T1, T2, delay=0):
    plant_file.write_text(f"""
        controller = "oven.fedctrl"
        log = "{log}"

        [connection]
        kind = "simulated"
        speed = inf
        delay = {delay}

        [set_points]
        T1 = {T1}
        T2 = {T2}
    """)


describe_plant("watched.csv", T1=58, T2=52)
watched = fc.run_plant(plant_file, samples=5, on_event=print)
print(pd.read_csv(watched.log)[["T1", "T1_ref", "Q1", "Q1_command", "Q1_target", "fedctrl_mode"]])

# %%
# Close the loop
# --------------
# This is ``fedctrl run plant.toml --write``.
describe_plant("healthy.csv", T1=58, T2=52)
healthy = fc.run_plant(plant_file, write=True, samples=200, on_event=print)
print(healthy)
healthy.health.plot()

# %%
# The oven changes
# ----------------
# Now its heat arrives four samples late. Every step is still "optimal", but the loop begins to swing. The run
# notices, puts the heaters back, and hands the loop to the plant.
describe_plant("changed.csv", T1=58, T2=52, delay=4)
changed = fc.run_plant(plant_file, write=True, samples=200, on_event=print)

# %%
# ``fedctrl monitor oven.fedctrl changed.csv`` finds the same in the log, and tells a scheduler by its exit status.
health = fc.monitor(ctrl, changed.log)
print(health)
health.plot()

# %%
# The loop stays with the PLC until someone has found the cause. If the oven has changed for good, log a test, and
# fit it anew: :func:`~fedctrl.next_experiment` proposes one.
scratch.cleanup()
plt.show()
