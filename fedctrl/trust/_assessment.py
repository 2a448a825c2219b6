"""All that is measured of one law at one operating point, and of the controllers that it must beat."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.control import Design, design_after_losing
from fedctrl.prediction import Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._corners import judged_points
from fedctrl.trust._laws import PID, PredictiveLaw, linear_laws
from fedctrl.trust._loops import BAND, Loops, margins
from fedctrl.trust._plants import OperatingPoint, Plants

_UNSTABLE = {"gain_margin": 1.0, "phase_margin": 0.0, "delay_margin": 0.0}
"""The figures of an unstable loop. All others are infinite."""

_SLIGHT = 0.25  # of a disturbance's usual effect: on a plant that it hardly moves, a slight harm is none
_LOSS_PLANTS = 20
_RIVAL_PLANTS = 8
_DETUNINGS = 2.0 ** np.arange(1, -7, -0.7)


class Range(NamedTuple):
    """A figure over the plants that the data allow: its 5th, 50th and 95th percentile."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, values: Array) -> Range:
        """From one value per plant, the model's own first."""
        drawn = criteria.drawn(values)
        return cls(*(criteria.quantile(drawn, share) for share in (criteria.LOW, 0.5, criteria.HIGH)))


@dataclass(frozen=True, eq=False)
class Assessment:
    """Each array has one entry per plant. The model itself comes first."""

    point: OperatingPoint
    law: PredictiveLaw
    stable: Array
    figures: dict[str, Array]
    """By the name of the review's field, in the user's units; and what only the findings need."""

    @property
    def p_stable(self) -> float:
        return float(criteria.drawn(self.stable).mean())

    def range_of(self, figure: str) -> Range:
        return Range.of(self.figures[figure])

    @property
    def danger(self) -> tuple[float, float]:
        """Orders operating points from the safest to the worst."""
        return -min(self.p_stable, criteria.SURELY_STABLE), self.range_of("peak_sensitivity").high

    @property
    def own_loop(self) -> Loops:
        """Around the model alone."""
        return Loops(self.point.plants[:1], self.law)

    @property
    def surprise(self) -> float:
        """The factor by which the error after a step of the set point exceeds the model's own on one plant in five."""
        errors = self.figures["set_point_error"]
        return criteria.quantile(criteria.drawn(errors), criteria.MOST) / errors[0] if 0 < errors[0] < np.inf else 1.0

    @property
    def feedforward_harm(self) -> Array:
        """Per disturbance, the error that acting on it leaves, over that of ignoring it, on one plant in five."""
        told, untold = (criteria.drawn(self.figures[name][self.stable]) for name in ("told", "untold"))
        usual = np.sqrt(np.mean(untold**2, axis=0))
        harm = told / np.maximum(untold, _SLIGHT * usual + 1e-9)
        return np.array([criteria.quantile(each, criteria.MOST) for each in harm.T])


def assess(point: OperatingPoint, law: PredictiveLaw) -> Assessment:
    factors = law.at(point.plants.grid.frequencies)
    found = [_figures(Loops(some, law, factors), point) for some in point.plants.batches()]
    figures = {name: joined([batch[name] for batch in found]) for name in found[0]}
    stable = figures.pop("stable") & law.stabilises(point.plants[:1])
    for name, values in figures.items():
        values[~stable] = _UNSTABLE.get(name, np.inf)
    return Assessment(point, law, stable, figures)


def joined(batches: list[Array]) -> Array:
    """One value per plant, from those of `Plants.batches`."""
    return np.concatenate([batches[0][:1], *(values[1:] for values in batches)])


def _figures(loops: Loops, point: OperatingPoint) -> dict[str, Array]:
    dt, tracked = point.model.dt, loops.law.tracked
    gain, phase, delay = margins(loops)
    figures = {
        "stable": loops.stable,
        "peak_sensitivity": loops.peak_sensitivity,
        "gain_margin": gain,
        "phase_margin": phase,
        "delay_margin": delay * dt,
        "input_noise": loops.noise_in(loops.noise_to_inputs, point.sensor_noise).max(axis=1),
    }
    if not len(tracked):
        return figures
    set_points, loads = loops.after_set_points(tracked), loops.after_loads(tracked)
    told, untold = loops.after_disturbances(tracked)
    is_rejected = np.abs(loads.outputs[:, -1]).max(axis=(1, 2)) <= BAND * loads.peak
    return figures | {
        "settling_time": set_points.settling_time * dt,
        "overshoot": set_points.overshoot,
        "set_point_error": set_points.error * dt,
        "load_error": np.where(is_rejected, loads.error * dt, np.inf),
        "load_peak": loads.peak,
        "final": set_points.final.copy(),
        "told": told.areas.sum(axis=1),
        "untold": untold.areas.sum(axis=1),
    }


# --- With signals out of service


def is_survived(predictor: Predictor, design: Design, names: Iterable[str]) -> bool:
    """Whether some loop is left without these inputs and outputs, and is stable on nearly all plants."""
    lost = design.changed(out_of_service=names).out_of_service
    design = design.changed(out_of_service=[*design.out_of_service, *set(lost) & set(predictor.inputs)])
    design = design_after_losing(predictor, design, [name for name in lost if name in predictor.outputs])
    if len(design.held_inputs) == len(predictor.inputs) or not design.tracking().weight("Q").any():
        return False
    try:
        with collected_warnings():
            points = judged_points(predictor, design)
            laws = linear_laws(predictor, design, points)
    except FedctrlError:
        return False
    for point, law in zip(points, laws, strict=True):
        loops = Loops(point.plants[: 1 + _LOSS_PLANTS], law)
        peaks = Range.of(np.where(loops.seems_stable, loops.peak_sensitivity, np.inf))
        if not (law.stabilises(point.plants[:1]) and peaks.high < np.inf and peaks.median <= criteria.BEARABLE):
            return False
    return True


# --- Rivals


class Rival(NamedTuple):
    """Another controller on the same plants."""

    name: str
    law: PID
    set_point_error: float
    load_error: float
    """These two are ours over the rival's: below 1, ours is better."""


def rivals(found: Assessment) -> list[Rival]:
    """The controller under which the log was taken, if it is known; and plain PI loops, if any are robust."""
    point, tracked = found.point, found.law.tracked
    plants, n_d = point.plants[: 1 + _RIVAL_PLANTS], point.model.signals.n_d
    laws = {"plain PI": _plain_pi(point, plants, tracked, np.flatnonzero(found.law.regulator.moves))}
    if point.evidence.controller is not None and found.law.regulator.moves.all() and not point.corner:
        present = PID(point.evidence.controller, n_d)
        laws = {"present": present if present.stabilises(plants[:1]) else None} | laws

    compared = []
    for name, law in laws.items():
        if law is not None:
            ours = np.array([found.figures[figure][: len(plants)] for figure in ("set_point_error", "load_error")])
            theirs = _errors(Loops(plants, law), tracked) * point.model.dt
            ratios = np.median(ours, axis=1) / np.maximum(np.median(theirs, axis=1), 1e-12)
            compared += [Rival(name, law, *ratios.tolist())] if np.isfinite(np.median(theirs)) else []
    return compared


def _errors(loops: Loops, tracked: Array) -> Array:
    """(set points, loads) × plants."""
    errors = np.array([loops.after_set_points(tracked).error, loops.after_loads(tracked).error])
    return np.where(loops.seems_stable, errors, np.inf)


def _plain_pi(point: OperatingPoint, plants: Plants, tracked: Array, free: Array) -> PID | None:
    """One loop per output by a rule of thumb, all detuned alike to the least error within `tune`'s criteria."""
    settings = _by_rule_of_thumb(plants, tracked, free)
    if settings is None:
        return None
    kp, ki = settings

    def robust(law: PID, some: Plants) -> Loops | None:
        loops = Loops(some, law)
        peaks = np.where(loops.seems_stable, loops.peak_sensitivity, np.inf)
        noise = loops.noise_in(loops.noise_to_inputs, point.sensor_noise)[0].max()
        return loops if peaks.max() <= criteria.USUAL_PEAK and noise <= criteria.QUIET_INPUT else None

    # A lag takes less gain at the same reset time. An integrator also needs a longer one, or it swings.
    errors = {}
    for factor, slower in [(each, slower) for each in _DETUNINGS for slower in (1.0, min(each, 1.0) / 2)]:
        law = PID(factor * np.array([kp + slower * ki, -kp]), point.model.signals.n_d)
        if loops := robust(law, plants[:1]):
            errors[float(np.prod(_errors(loops, tracked)))] = law
    laws = (errors[error] for error in sorted(errors))
    return next((law for law in laws if robust(law, plants) and law.stabilises(plants[:1])), None)


def _by_rule_of_thumb(plants: Plants, tracked: Array, free: Array) -> Array | None:
    """(kp, ki) of PI loops, paired by their relative gains and set from each pair's ultimate gain and period."""
    from scipy.optimize import linear_sum_assignment

    response, frequencies = plants[:1].response.to_inputs[0], plants.grid.frequencies
    steady = response[0, tracked][:, free].real
    if len(tracked) > steady.shape[1]:
        return None
    relative_gains = steady * np.linalg.pinv(steady).T
    rows, inputs = linear_sum_assignment(np.abs(np.log(np.maximum(relative_gains, 1e-6))))

    gains = np.zeros((2, *response.shape[:0:-1]))
    for output, paired in zip(tracked[rows], free[inputs], strict=True):
        path = response[:, output, paired]
        # The sign is read well above the steady state, where an integrator's fitted pole may lie on either side of 1.
        slow = path[np.searchsorted(frequencies, 1e-3) :]
        sign = np.sign(slow[0].real - slow[0].imag)
        ultimate = np.argmax(np.append(np.unwrap(np.angle(sign * slow))[:-1] <= -np.pi, True))
        gain, period = np.abs(slow[ultimate]), 2 * np.pi / frequencies[-len(slow) :][ultimate]
        if not gain * np.abs(path[0]) > 0:
            return None
        proportional = 0.16 * sign / gain
        reset_time = period / (1 + 4.5 * gain / np.abs(path[0]))
        gains[:, paired, output] = proportional, proportional / reset_time
    return gains
