"""
A fleet from log files
======================

One oven has ten minutes of data. Eleven others have more, and two of them are faulty. All are simulated.
"""

# %%
# The logs differ in separator and decimal mark. One call reads them all.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import fedctrl as fc

folder = tempfile.TemporaryDirectory()
paths = fc.write_demo_logs(folder.name)
print(*paths[2].read_text(encoding="utf-8").splitlines()[:4], sep="\n")
target, *peers = fc.read_fleet(paths, inputs=["Q1", "Q2"], outputs=["T1", "T2"])

# %%
# Look at the target's record first, and ask for settings.
print(fc.check(target))
advice = fc.suggest(target, peers)
print(advice)

# %%
# Did the fleet help, and who? Oven 5 has its heaters swapped, and oven 9 has a failing one: both lie far from the
# target.
found = fc.explain(target, peers, advice.t_ini, advice.horizon)
print(found)
found.plot()

# %%
# Peers need not hand over their samples. Their :doc:`summaries </how-to/summaries>` give the same model.
summaries = [peer.summarize(advice.t_ini, advice.horizon) for peer in peers]
fleet = fc.FederatedPredictor(target, summaries, advice.t_ini, advice.horizon)
print(fc.steady_gains(fleet))

# %%
# Tune the controller, and save it. On the oven, load it and call ``step`` every ten seconds.
path = Path(folder.name) / "oven-00.fedctrl"
fc.tune(fleet, u_bounds=(0, 100)).save(path)

ctrl = fc.load(path)
ctrl.reset(target.u[-advice.t_ini :], target.y[-advice.t_ini :])
print(ctrl.step(target.y[-1], y_ref=[55.0, 52.0]))

folder.cleanup()
plt.show()
