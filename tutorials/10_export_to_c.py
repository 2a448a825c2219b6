"""
Exporting a controller to C
===========================

Most plants cannot run Python. ``fc.export`` writes the whole of ``step`` as C99, or as Structured Text for a PLC.
"""

# %%
# First a controller, from the log of a simulated oven with two heaters. Six blocks make its problem small enough for a
# microcontroller. Give every kind of limit that the target will need, as wide as you will allow: the target can narrow
# the bounds, but not widen them, nor add a new kind.
import shutil
import subprocess
import tempfile
from pathlib import Path

import fedctrl as fc

workspace = tempfile.TemporaryDirectory()
folder = Path(workspace.name)

log = fc.Dataset.read(fc.write_demo_logs(folder / "logs")[1], inputs=["Q1", "Q2"], outputs=["T1", "T2"])
predictor = fc.HankelPredictor(log, t_ini=6, horizon=20)
ctrl = fc.tune(predictor, u_bounds=(0, 100), du_bounds=(-20, 20), y_bounds=(None, 70), blocks=6)

# %%
# The export reviews the controller first, and refuses one whose verdict is "stop".
exported = fc.export(ctrl, folder, to="c", name="oven", precision="float")
print("verdict:", exported.verdict)
print("files:", ", ".join(path.name for path in exported.files))
print(f"tables: {exported.flash_bytes:,} bytes, state: {exported.ram_bytes:,} bytes")

# %%
# The header names each signal, and lists the settings that may change between steps.
header = (folder / "oven.h").read_text()
print(header[header.index("/* The place of each signal") : header.index("/* The results")])

# %%
# On the target, that is all the code that you write:
#
# .. code-block:: c
#
#     static oven_state state;
#     oven_real y[OVEN_N_Y], y_ref[OVEN_N_Y] = {50, 40}, u[OVEN_N_U];
#
#     oven_init(&state);
#     state.y_max[OVEN_Y_T1] = 65;
#     for (;;) {
#         wait_for_the_next_sample();
#         read_sensors(y);
#         int status = oven_step(&state, y, y_ref, NULL, NULL, u);
#         write_heaters(u);
#         report(status, state.y_lost);
#     }
#
# The self-test replays a run that was recorded from the Python controller, with lost readings, signals out of service
# and a change of limits. Run it on the target before you close the loop. Here it runs if this machine has a compiler.
if compiler := shutil.which("cc"):
    subprocess.run([compiler, "-std=c99", "oven.c", "oven_test.c", "-lm", "-o", "oven_test"], cwd=folder, check=True)
    print(subprocess.run([folder / "oven_test"], capture_output=True, text=True, check=True).stdout)
else:
    print("There is no C compiler here, so the self-test was not run.")

# %%
# For a PLC, the same controller is one function block, with a pin for each signal.
# ``oven.xml`` holds it as PLCopen XML.
fc.export(ctrl, folder, to="st", name="oven", precision="float")
block = (folder / "oven.st").read_text()
print(block[block.index("FUNCTION_BLOCK") : block.index("VAR  (*")])

workspace.cleanup()
