"""The median and the worst step of a loop in which input, rate and soft output limits are all busy.

    python tests/benchmarks/step_time.py [--do-mpc PYTHON] [--seeds 3]

PYTHON is an interpreter that has do-mpc. Each contender runs in a process of its own, closes the loop, and then
replays it: a step's time is the least over the replays.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import ROOT, shared

sys.path.insert(0, str(shared("reference")))
import worst_step as scenario

FIRST_SEED = 1000
C_FLAGS = ["-O2"]

TIMING_MAIN = """
#include <stdio.h>
#include <time.h>
%(includes)s
static %(real)s given[%(steps)d][%(width)d];
static double least[%(steps)d];
int main(void)
{
    if (fread(given, sizeof given, 1, stdin) != 1) return 1;
    for (int replay = 0; replay < %(replays)d; replay++) {
        %(start)s
        for (int t = 0; t < %(steps)d; t++) {
            struct timespec before, after;
            clock_gettime(CLOCK_MONOTONIC, &before);
            %(step)s
            clock_gettime(CLOCK_MONOTONIC, &after);
            double seconds = (after.tv_sec - before.tv_sec) + 1e-9 * (after.tv_nsec - before.tv_nsec);
            if (replay == 0 || seconds < least[t]) least[t] = seconds;
        }
    }
    return fwrite(least, sizeof least, 1, stdout) != 1;
}
"""


def times_in_c(folder, sources, given, *, include=(), real="double", **code):
    """Seconds per step of C code that is handed one row of `given` at each step."""
    main = Path(folder, "timing.c")
    main.write_text(TIMING_MAIN % dict(code, real=real, steps=len(given), width=given.shape[1]))
    program = Path(folder, "timing")
    subprocess.run(
        ["gcc", *C_FLAGS, *(f"-I{path}" for path in include), main, *sources, "-o", program, "-lm"], check=True
    )
    data = given.astype(np.float32 if real == "float" else float).tobytes()
    return np.frombuffer(subprocess.run([program], input=data, stdout=subprocess.PIPE, check=True).stdout)


def loop_cost(measured, y_ref, u):
    """The controller's own cost over the loop, which shows that all contenders do the same job."""
    design, moves = scenario.DESIGN, np.diff(u, axis=0, prepend=0)
    tracking = design["Q"] * np.sum((measured - y_ref) ** 2)
    return tracking + design["R"] * np.sum(u**2) + design["R_delta"] * np.sum(moves**2)


# --- fedctrl


def controller(seed, blocks, **options):
    import fedctrl as fc

    u, y = scenario.record(seed)
    predictor = fc.HankelPredictor(fc.Dataset(u=u, y=y, dt=1.0), **scenario.WINDOW)
    return fc.DeePCController(predictor, **scenario.DESIGN | options, **({"blocks": scenario.BLOCKS} if blocks else {}))


def python(seed, blocks=False, **options):
    ctrl = controller(seed, blocks, **options)
    measured, y_ref, u = scenario.trace(ctrl.step, seed)

    def fresh_step():
        ctrl.reset()
        return ctrl.step

    return scenario.step_times(fresh_step, measured, y_ref, replays=15), loop_cost(measured, y_ref, u)


def python_within_limits(seed):
    """The same controller on references so small that no limit is active."""
    from population import run

    ctrl, rng = controller(seed, False), np.random.default_rng(seed)
    y_ref = np.repeat(rng.uniform(-0.02, 0.02, (12, 2)), 50, axis=0)
    u, _, measured = run(scenario.PLANT, ctrl.step, y_ref, rng)

    def fresh_step():
        ctrl.reset()
        return ctrl.step

    return scenario.step_times(fresh_step, measured, y_ref, replays=15), loop_cost(measured, y_ref, u)


def exported(seed, blocks=False, precision="double"):
    import fedctrl as fc

    ctrl = controller(seed, blocks)
    with tempfile.TemporaryDirectory() as folder:
        fc.export(ctrl, folder, name="loop", precision=precision, force=True)
        measured, y_ref, u = scenario.trace(ctrl.step, seed)
        times = times_in_c(
            folder,
            [Path(folder, "loop.c")],
            np.hstack([measured, y_ref]),
            real=precision,
            replays=50,
            includes='#include "loop.h"\nstatic loop_state state;\nstatic loop_real u[2];',
            start="loop_init(&state);",
            step="loop_step(&state, given[t], given[t] + 2, NULL, NULL, u);",
        )
    return times, loop_cost(measured, y_ref, u)


# --- Rivals. They are given the true plant and its true state, so they have no estimate to keep.

PRICE, CURVATURE = 1e4, 1e2  # of a soft limit's violation


def osqp_in_c(seed):
    """OSQP's generated C, at its default tolerances, on the sparse problem. Only the update and the solve are timed."""
    import osqp
    from scipy import sparse

    A, B, C, design = scenario.PLANT.A, scenario.PLANT.B, scenario.PLANT.C, scenario.DESIGN
    N, (n_x, n_u), n_y = scenario.WINDOW["horizon"], B.shape, len(C)
    steps, earlier = sparse.eye(N), sparse.eye(N, k=-1)

    # The variables are the states 1..N, the inputs 0..N-1, and one slack per output and step.
    outputs, moves, slacks = sparse.kron(steps, C), sparse.kron(steps - earlier, np.eye(n_u)), sparse.eye(N * n_y)
    effort = design["R"] * sparse.eye(N * n_u) + design["R_delta"] * moves.T @ moves
    P = sparse.block_diag([design["Q"] * outputs.T @ outputs, effort, CURVATURE * slacks])
    rows = sparse.bmat(
        [
            [sparse.eye(N * n_x) - sparse.kron(earlier, A), -sparse.kron(steps, B), None],
            [None, sparse.eye(N * n_u), None],
            [None, moves, None],
            [outputs, None, -slacks],
            [outputs, None, slacks],
            [None, None, slacks],
        ]
    )

    def vectors(x, last_u, y_ref):
        start, first_move = np.r_[A @ x, np.zeros((N - 1) * n_x)], np.r_[last_u, np.zeros((N - 1) * n_u)]
        inputs, each = np.ones(N * n_u), np.ones(N * n_y)
        (u_min, u_max), (du_min, du_max), (y_min, y_max) = (design[f"{kind}_bounds"] for kind in ("u", "du", "y"))
        q = np.r_[-design["Q"] * outputs.T @ np.tile(y_ref, N), -design["R_delta"] * first_move, PRICE * each]
        lower = np.r_[start, u_min * inputs, first_move + du_min, -1e30 * each, y_min * each, 0 * each]
        upper = np.r_[start, u_max * inputs, first_move + du_max, y_max * each, 1e30 * each, 1e30 * each]
        return q, lower, upper

    x, u, given = np.zeros(n_x), np.zeros(n_u), []
    solver = osqp.OSQP()
    q, lower, upper = vectors(x, u, np.zeros(n_y))
    solver.setup(sparse.csc_matrix(P), q, sparse.csc_matrix(rows), lower, upper, verbose=False)

    def step(y, y_ref):
        q, lower, upper = vectors(x, u, y_ref)
        given.append(np.r_[q, lower, upper])
        solver.update(q=q, l=lower, u=upper)
        u[:] = solver.solve(raise_error=False).x[N * n_x :][:n_u]
        x[:] = A @ x + B @ u
        return u

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        solver.codegen(name, extension_name=None, force_rewrite=True)
        trace = scenario.trace(step, seed)
        times = times_in_c(
            folder,
            [folder / "workspace.c", *folder.glob("src/*.c")],
            np.array(given),
            include=[folder, folder / "inc/public", folder / "inc/private"],
            replays=3,
            includes='#include "osqp.h"\n#include "workspace.h"',
            start="osqp_cold_start(&solver);",
            step=f"osqp_update_data_vec(&solver, given[t], given[t] + {len(q)}, given[t] + {len(q) + len(lower)});"
            "osqp_solve(&solver);",
        )
    return times, loop_cost(*trace)


def do_mpc(seed):
    """do-mpc with its default solver, IPOPT. The last input is a state, so that the moves can be limited."""
    import casadi
    import do_mpc

    A, B, C, design = scenario.PLANT.A, scenario.PLANT.B, scenario.PLANT.C, scenario.DESIGN
    (n_x, n_u), n_y = B.shape, len(C)
    model = do_mpc.model.Model("discrete")
    x, last_u = model.set_variable("_x", "x", (n_x, 1)), model.set_variable("_x", "last_u", (n_u, 1))
    move, reference = model.set_variable("_u", "move", (n_u, 1)), model.set_variable("_tvp", "reference", (n_y, 1))
    model.set_rhs("x", A @ x + B @ (last_u + move))
    model.set_rhs("last_u", last_u + move)
    model.setup()

    def fresh_step():
        mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=scenario.WINDOW["horizon"], t_step=1.0, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        y, last_u, move = C @ model.x["x"], model.x["last_u"], model.u["move"]
        state_cost = design["Q"] * casadi.sumsqr(y - reference) + design["R"] * casadi.sumsqr(last_u)
        mpc.set_objective(mterm=state_cost, lterm=state_cost + design["R_delta"] * casadi.sumsqr(move))
        mpc.set_rterm(move=0.0)
        mpc.bounds["lower", "_x", "last_u"], mpc.bounds["upper", "_x", "last_u"] = design["u_bounds"]
        mpc.bounds["lower", "_u", "move"], mpc.bounds["upper", "_u", "move"] = design["du_bounds"]
        for name, sign, bound in (("upper", 1, design["y_bounds"][1]), ("lower", -1, design["y_bounds"][0])):
            mpc.set_nl_cons(name, sign * y, ub=sign * bound, soft_constraint=True, penalty_term_cons=PRICE)
        references = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda time: references)
        mpc.setup()
        mpc.set_initial_guess()
        state = np.zeros(n_x + n_u)

        def step(y, y_ref):
            references["_tvp", :, "reference"] = casadi.DM(y_ref)
            state[n_x:] += mpc.make_step(state.copy()).ravel()
            state[:n_x] = A @ state[:n_x] + B @ state[n_x:]
            return state[n_x:]

        return step

    measured, y_ref, u = scenario.trace(fresh_step(), seed)
    return scenario.step_times(fresh_step, measured, y_ref, replays=2), loop_cost(measured, y_ref, u)


# --- The table

CONTENDERS = {
    "Python": python,
    "Python, 8 blocks": lambda seed: python(seed, blocks=True),
    "Python, with a steady-state optimum": lambda seed: python(seed, Q_range=0.0),
    "C, double": exported,
    "C, float": lambda seed: exported(seed, precision="float"),
    "C, double, 8 blocks": lambda seed: exported(seed, blocks=True),
    "C, float, 8 blocks": lambda seed: exported(seed, blocks=True, precision="float"),
    "OSQP's generated C": osqp_in_c,
    "do-mpc": do_mpc,
    "Python, no limit active": python_within_limits,
}


def measure(name, seeds):
    """The median step, the worst step and the mean cost over the seeds' loops."""
    times, costs = zip(*(CONTENDERS[name](FIRST_SEED + seed) for seed in range(seeds)), strict=True)
    return np.median(times), np.max(times), np.mean(costs)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--do-mpc", metavar="PYTHON")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--skip", nargs="*", default=[], metavar="WORD", help="leave out the rows that have this word")
    parser.add_argument("--contender", help=argparse.SUPPRESS)
    settings = parser.parse_args()
    if settings.contender:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(settings.contender, settings.seeds)))
        return

    print("| | Median step, µs | Worst step, µs | Cost of the loop |")
    print("|---|---|---|---|")
    for name in CONTENDERS:
        interpreter = settings.do_mpc if name == "do-mpc" else sys.executable
        if interpreter is None or any(word in name for word in settings.skip):
            continue
        command = [interpreter, __file__, "--contender", name, "--seeds", str(settings.seeds)]
        environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        median, worst, cost = json.loads(output.splitlines()[-1])
        print(f"| {name} | {1e6 * median:,.1f} | {1e6 * worst:,.0f} | {cost:.4g} |", flush=True)


if __name__ == "__main__":
    main()
