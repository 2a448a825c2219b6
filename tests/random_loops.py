"""Random controllers that use every option, and closed loops full of faults in which to compare their exports."""

import copy
import warnings
from dataclasses import dataclass
from itertools import compress

import numpy as np

import fedctrl as fc
from fedctrl.control import Kalman

STEPS = 150


class LimitOnTheSum(fc.Term):
    """A user's own term: a soft limit on the inputs' mean over the horizon, and a cost on the first output's moves."""

    def __init__(self, highest, weight):
        self.highest, self.weight = highest, weight

    def add_to(self, problem):
        problem.limit(problem.u[:, 0].sum() / len(problem.u), upper=self.highest, soft=True)
        problem.penalize(problem.dy[:, :1], self.weight)


@dataclass
class Case:
    """A simulated plant in units of its own, and a controller fitted to its log."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    centre: list
    scale: list
    """Each has an array for the inputs, the disturbances and the outputs."""
    noise: float
    seed: int
    ctrl: fc.DeePCController = None
    preview: tuple = ()

    def in_units(self, role, values):
        return self.centre[role] + self.scale[role] * values


def draw(seed, stiff=False):
    """A `stiff` case is hard on single precision: a slow plant, a long horizon, cheap inputs and ranked limits."""
    rng = np.random.default_rng([seed, 1])
    n_u, n_d, n_y, n_x = rng.integers(1, 4), rng.integers(0, 3), rng.integers(1, 3), rng.integers(1, 4)
    A = np.diag(rng.uniform(*((0.8, 0.98) if stiff else (0.3, 0.95)), n_x + n_y - 1))
    A += np.diag(rng.uniform(-0.2, 0.2, len(A) - 1), 1)
    B, C = rng.normal(size=(len(A), n_u + n_d)), rng.normal(size=(n_y, len(A)))
    B[:, n_u:] *= 0.3
    C /= np.abs(C @ np.linalg.solve(np.eye(len(A)) - A, B[:, :n_u])).sum(axis=1, keepdims=True)
    D = rng.normal(size=(n_y, n_u)) * 0.2 * (rng.random() < 0.15)
    has_offsets = rng.random() < 0.8
    scale = [10 ** rng.uniform(-2, 3, size) for size in (n_u, n_d, n_y)]
    centre = [has_offsets * size * rng.uniform(-20, 20, len(size)) for size in scale]
    case = Case(A, B, C, D, centre, scale, 10 ** rng.uniform(-2.7, -1.7), seed)

    drivers, x, y = rng.uniform(-1, 1, (200, n_u + n_d)).repeat(2, axis=0), np.zeros(len(A)), []
    for sample in drivers:
        y.append(C @ x + D @ sample[:n_u] + case.noise * rng.normal(size=n_y))
        x = A @ x + B @ sample
    u, d, y = (case.in_units(role, v) for role, v in enumerate((drivers[:, :n_u], drivers[:, n_u:], np.array(y))))
    data = fc.Dataset(u=u, y=y, d=d if n_d else None, dt=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        t_ini, horizon = int(rng.integers(2, 6)), int(rng.integers(4, 16)) + 15 * stiff
        predictor = fc.HankelPredictor(data, t_ini, horizon, affine=bool(has_offsets))
        given = _arguments(case, horizon, rng)
        if stiff:
            given["R"] = given["R"] / 100
            given["terms"].append(fc.OutputLimit(case.in_units(2, -0.8), case.in_units(2, 0.8), priority=2))
        case.ctrl = fc.DeePCController(predictor, **given)
    case.preview = tuple(signal for signal in ("y_ref", "u_ref", "d") if rng.random() < 0.3)
    return case


def _arguments(case, horizon, rng):
    u_scale, _, y_scale = case.scale
    n_u, n_y = len(u_scale), len(y_scale)

    def sometimes(share):
        return rng.random() < share

    def band(role, width):
        return case.in_units(role, -width), case.in_units(role, width)

    given = {"Q": rng.uniform(0.3, 3, n_y) / y_scale**2, "R": 10 ** rng.uniform(-3, -1) / u_scale**2}
    given["u_bounds"] = band(0, 1.0 if sometimes(0.9) else 30.0)
    if sometimes(0.15):
        given["u_bounds"] = band(0, np.linspace(1.0, 0.7, horizon)[:, None])
    if sometimes(0.7):
        given["R_delta"] = 10 ** rng.uniform(-2, 0) / u_scale**2
    if sometimes(0.2):
        given["Q_delta"] = 10 ** rng.uniform(-1, 1) / y_scale**2
    if sometimes(0.6):
        move = rng.uniform(0.05, 0.6) * u_scale
        given["du_bounds"] = -move, move
    if sometimes(0.7):
        lower, upper = band(2, rng.uniform(0.3, 0.7))
        given["y_bounds"] = None if sometimes(0.2) else lower, upper
        given["soft_outputs"] = [True, True, True, False, float(30 / y_scale.mean())][rng.integers(5)]
        given["risk"] = 0.05 if sometimes(0.3) else None
    if sometimes(0.2):
        F = rng.normal(size=(2, n_u)) / u_scale
        given["u_polytope"] = F, F @ case.centre[0] + 0.9
    if sometimes(0.15):
        F = rng.normal(size=(1, n_y)) / y_scale
        given["y_polytope"] = F, F @ case.centre[2] + 0.5

    given["terms"] = [fc.OutputLimit(*band(2, 0.75), priority=int(rng.integers(1, 3)))] if sometimes(0.2) else []
    if sometimes(0.15):
        given["terms"].append(LimitOnTheSum(case.in_units(0, 0.5)[0], y_scale[0] ** -2))
    if sometimes(0.3):
        given["price"] = rng.uniform(0.05, 0.5) / u_scale
        if "y_bounds" in given and sometimes(0.4):  # purely economic
            given |= {"Q": 0.0, "R": 0.0}
    if sometimes(0.4):
        given["blocks"] = int(rng.integers(2, horizon))
    if np.any(given["Q"]):
        ends = [{}, {}, {"terminal_cost": "infinite"}, {"terminal_cost": 5 * given["Q"]}, {"terminal_equality": True}]
        given |= ends[rng.choice(5, p=[0.3, 0.3, 0.2, 0.1, 0.1])]
    given["offset_free"] = [False, True, True, 0.3][rng.integers(4)]
    given["estimator"] = Kalman(10 ** rng.uniform(-2, 0)) if sometimes(0.3) else None
    given["regularizer"] = [None, False, fc.Ridge(1.0), fc.Projected(100.0), fc.Subspace()][
        rng.choice(5, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    ]
    if sometimes(0.3) and "y_bounds" in given:
        # Range control: some outputs have a range alone.
        given["Q"] = given["Q"] * (rng.random(n_y) < 0.5)
        given |= {"Q_range": (given["Q"] == 0) / y_scale**2, "R": 0.01 / u_scale**2, "offset_free": True}
        given["price"] = rng.uniform(-0.5, 0.5, n_u) / u_scale if sometimes(0.8) else None
    given["max_missing"] = int(rng.integers(0, 6))
    given["max_jump"] = 2 * y_scale if sometimes(0.3) else None
    return given


class InPython:
    """Gives a copy of a controller of ours the settings of an exported one."""

    def __init__(self, ctrl):
        self.ctrl, self.price, self.u_ref = copy.deepcopy(ctrl), None, None
        self.ctrl.reset()

    def set_upper_bounds(self, kind, upper):
        lower, _ = getattr(self.ctrl, f"{kind}_bounds")
        setattr(self.ctrl, f"{kind}_bounds", (lower, upper))

    def set_out_of_service(self, inputs, outputs):
        signals = self.ctrl.predictor.signals
        self.ctrl.out_of_service = list(compress(signals.inputs + signals.outputs, [*inputs, *outputs]))

    def step(self, y, y_ref, u_applied, d, manual):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.FedctrlWarning)
            u = self.ctrl.step(y, y_ref, u_applied, u_ref=self.u_ref, d=d, price=self.price, manual=manual)
        return u, self.ctrl.status


class InC:
    def __init__(self, compiled):
        self.compiled, self.price, self.u_ref = compiled, None, None

    def set_upper_bounds(self, kind, upper):
        setting = self.compiled.settings[f"{kind}_max"]
        setting[:] = upper.ravel()[: len(setting)]

    def set_out_of_service(self, inputs, outputs):
        self.compiled.settings["u_out_of_service"][:], self.compiled.settings["y_out_of_service"][:] = inputs, outputs

    def step(self, y, y_ref, u_applied, d, manual):
        self.compiled.settings["manual"][...] = manual
        if self.price is not None:
            self.compiled.settings["price"][:] = self.price
        if self.u_ref is not None:
            self.compiled.settings["u_ref"][:] = np.resize(self.u_ref, len(self.compiled.settings["u_ref"]))
        return self.compiled.step(y, y_ref, u_applied, d=d), self.compiled.status


@dataclass
class Trace:
    u: np.ndarray
    status: np.ndarray
    excess: float
    """The most by which an input left its bounds, or a move the bounds on its rate while those could be kept."""
    acted: np.ndarray


def close_loop(case, player, limits, dtype=float, lead=None):
    """The player's own loop with the plant. The references, noise and faults depend only on the case.

    `limits` has the controller's original u_bounds, du_bounds and y_bounds. With a `lead`, the plant gets the inputs of
    that earlier trace, and the player is in manual: its errors then cannot add up.
    """
    rng = np.random.default_rng([case.seed, 2])
    (n_u, n_d, n_y), horizon = map(len, case.scale), case.ctrl.predictor.horizon

    def levels(role, size, hold):
        values = rng.uniform(-size, size, (STEPS, len(case.scale[role]))).repeat(hold, axis=0)
        return case.in_units(role, values)

    def ahead(sequence, t, signal):
        return sequence[t : t + horizon].copy() if signal in case.preview else sequence[t].copy()

    y_ref, d, u_ref = levels(2, 0.9, 18), levels(1, 1.0, 23), levels(0, 0.5, 40)
    load = rng.normal(size=(STEPS, n_u)).repeat(37, axis=0) * 0.2
    tariff = 1 + 0.8 * np.sin(np.arange(STEPS + horizon) / 4)[:, None]
    gap, manual, frozen, spike, offset = rng.permutation(5) * 25 + 12
    gives_u_ref, starts_bumpless, starts_blind, reads_back, tells_manual = rng.random(5) < [0.25, 0.5, 0.15, 0.6, 0.5]
    valve_offset, dead_band = reads_back * case.scale[0] * rng.uniform(-0.04, 0.04, (2, n_u)).clip(min=0)

    limits, excess = dict(limits), 0.0
    x, acting = np.zeros(len(case.A)), case.in_units(0, np.zeros(n_u))
    last, was_manual, records = None, starts_bumpless, []
    for t in range(STEPS):
        scaled_y = case.C @ x + case.D @ ((acting - case.centre[0]) / case.scale[0])
        y = case.in_units(2, scaled_y + case.noise * rng.normal(size=n_y) + 3.0 * (offset <= t < offset + 6))
        y[rng.random(n_y) < 0.04] = np.nan
        if gap <= t < gap + 7 or (starts_blind and t < 2):
            y[0] = np.nan
        if frozen <= t < frozen + 4:
            y[-1] = case.in_units(2, -1e5)[-1]  # a fault code
        if t == spike:
            y[0] = [np.inf, case.in_units(2, 200.0)[0], 1e30][case.seed % 3]
        forecast = ahead(d, t, "d")
        forecast[rng.random(forecast.shape) < 0.03] = np.nan

        if t == 80:
            for kind, role in (("u", 0), ("du", 0), ("y", 2)):
                if limits[kind] is not None:
                    lower, upper = limits[kind]
                    upper = 0.7 * upper if kind == "du" else upper - 0.2 * case.scale[role]
                    limits[kind] = lower, upper.astype(dtype).astype(float)
                    player.set_upper_bounds(kind, limits[kind][1])
        if t % 12 == 0:
            player.set_out_of_service(*(rng.random(size) < 0.15 * (t > 0) for size in (n_u, n_y)))
        if case.ctrl.price is not None:
            player.price = case.ctrl.price * tariff[t : t + horizon]
        if gives_u_ref:
            player.u_ref = ahead(u_ref, t, "u_ref")

        told = acting.astype(dtype).astype(float) if was_manual or ((lead or reads_back) and t) else None
        keeps_references = rng.random() < 0.1
        in_manual = bool(lead or (tells_manual and was_manual))
        references = None if keeps_references else ahead(y_ref, t, "y_ref")
        u, status = player.step(y, references, told, forecast if n_d else None, in_manual)
        excess = max(excess, _excess(u, last, told, limits))

        last, was_manual = u, manual <= t < manual + 5
        position = np.where(np.abs(u + valve_offset - acting) >= dead_band, u + valve_offset, acting)
        acting = lead.acted[t] if lead else case.in_units(0, np.full(n_u, 0.3)) if was_manual else position
        records.append((u, status, acting))
        scaled_d = (d[t] - case.centre[1]) / case.scale[1]
        x = case.A @ x + case.B @ np.append(
            np.clip((acting - case.centre[0]) / case.scale[0], -50, 50) + load[t], scaled_d
        )
    u, status, acted = map(np.array, zip(*records, strict=True))
    return Trace(u, status, excess, acted)


def limits_of(ctrl):
    return {kind: getattr(ctrl, f"{kind}_bounds") for kind in ("u", "du", "y")}


def _excess(u, last, read_back, limits):
    """A move counts from the last command or from the read-back."""
    lowest, highest = (side[0] for side in limits["u"])
    excess = np.maximum(lowest - u, u - highest)
    if limits["du"] is not None and last is not None:
        least, greatest = (side[0] for side in limits["du"])
        before = np.array([last, last if read_back is None else read_back])
        was_within = (lowest <= before) & (before <= highest)
        too_fast = np.where(was_within, np.maximum(least - (u - before), (u - before) - greatest), 0.0)
        excess = np.maximum(excess, too_fast.min(axis=0))
    return float(np.max(np.where(np.isfinite(u), excess, np.inf)))


def difference(case, trace, python):
    """The greatest difference of the inputs, as a share of their range: that of the usual bounds, ±1 of the scale."""
    return float(np.max(np.abs(trace.u - python.u) / (2 * case.scale[0])))
