"""The reasons for a verdict, in an engineer's words. Each says what was found, and then what to do."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fedctrl.base.findings import Finding
from fedctrl.control import DeePCController, Design, design_of, feedforward_shares, overridden
from fedctrl.trust import _criteria as criteria
from fedctrl.trust import _trials
from fedctrl.trust._assessment import Assessment, Range, Rival
from fedctrl.trust._corners import Economics
from fedctrl.trust._loops import BAND
from fedctrl.trust._plants import OperatingPoint, is_uncertain
from fedctrl.trust._record import GainRange


class Remedy(NamedTuple):
    kind: str
    """As :class:`Finding` has it."""
    text: str

    def of(self, topic: str, seen: str, grave: bool = False, ok: bool = False, signal: str = "") -> Finding:
        return Finding(topic, f"{seen} {self.text}", grave, ok=ok, signal=signal, remedy=self.kind)


_EXPERIMENT = Remedy(
    "experiment", "Run the test that fc.next_experiment proposes, or add the logs of similar units, and tune again."
)
_TUNE = Remedy("tune", "fc.tune finds a better tuning for these data, if its settings are left at their defaults.")
_SIMULATE = Remedy("simulate", "Try your largest upset in fc.simulate.")

NO_SET_POINT = "The inputs follow no set point, so they act only at the limits. Give Q_range, as fc.tune does."


def not_judged(cause: str) -> Finding:
    message = f"Stability and margins cannot be judged, so try the loop in fc.simulate. {cause}"
    return Finding("not judged", message, remedy="simulate")


def all_is_well(worst: Assessment, where: str) -> Finding:
    plants = len(worst.stable) - 1
    peak = worst.range_of("peak_sensitivity").high
    stable = round(worst.p_stable * plants)
    message = (
        f"The loop is stable on {'all' if stable == plants else f'{stable} of'} {plants} plants drawn from what "
        f"the data allow, and 95 % of them keep a peak sensitivity of at most {peak:.2f}"
        + (f". It is weakest{where}." if where else ".")
    )
    return Finding("robust", message, ok=True)


# --- The log


def about_dead_inputs(point: OperatingPoint, needed: int) -> Iterator[Finding]:
    """Inputs that moved in the log, and moved nothing that it shows. The loop has `needed` outputs to control."""
    plants, signals = point.plants[: 1 + criteria.PLANTS // 5], point.model.signals
    response = plants.response.to_inputs[:, plants.grid.frequencies > criteria.WITHIN_A_LOG]
    effects = np.quantile(np.abs(response).max(axis=(1, 2)), criteria.MOST, axis=0)
    is_shown = (np.abs(response[0]) > criteria.SHOWN * response.std(axis=0)).any(axis=(0, 1))
    is_dead = effects < np.where(is_shown, criteria.FOLLOWS, criteria.SLIGHT)
    is_missed = bool(np.sum(~is_dead) < needed)
    for name in np.array(signals.inputs)[is_dead].tolist():
        if name in point.evidence.moved:
            repair = Remedy("repair", "Check its actuator and its wiring, and then log again.")
            seen = f"{name!r} moved in the log, but no output answered."
            yield repair.of("dead input", seen, grave=is_missed, ok=not is_missed, signal=name)


def about_the_log(point: OperatingPoint) -> Iterator[Finding]:
    dt, raw = point.model.dt, Remedy("raw log", "An export of the raw values would allow a quicker controller.")
    for storage in point.evidence.storage:
        name, span = storage.output, storage.span * dt
        if storage.kind == "held":
            seen = f"{name!r} keeps each value for {span:.3g} on average, as under compression or with a coarse sensor."
            yield Finding("compressed", f"{seen} Its real noise may be larger than the log's.", ok=True, signal=name)
        elif storage.kind != "raw":
            seen = (
                f"{name!r} was {storage.kind} over times of about {span:.3g}, which can hide a dead time of "
                f"{storage.hidden_delay * dt:.3g}. The figures allow for that."
            )
            yield raw.of(storage.kind, seen, ok=True, signal=name)

    yield from point.evidence.sticking
    for gain in _varying_gains(point):
        message = (
            f"In the log, the effect of {gain.input!r} varies {f'with {gain.cause!r}' if gain.cause else 'over time'}, "
            f"from {gain.lowest:.2g} to {gain.highest:.2g} times the model's. The figures allow for that."
        )
        yield Finding("varying gain", message, ok=True, signal=gain.input)


def _varying_gains(point: OperatingPoint) -> list[GainRange]:
    return [gain for gain in point.evidence.gains if gain.highest > criteria.VARYING_GAIN * gain.lowest]


def _to_learn_more(point: OperatingPoint) -> Remedy:
    """What would narrow the drawn plants most."""
    if any(storage.hidden_delay for storage in point.evidence.storage):
        return Remedy("raw log", "Export the outputs as they were measured, without interpolation or smoothing.")
    if not (varying := _varying_gains(point)):
        return _EXPERIMENT
    if (cause := varying[0].cause) is None:
        return Remedy("refit", "The plant's gain changed during the log: fit the recent part alone.")
    advice = f"The plant's gain varies with {cause!r}: use fc.ScheduledPredictor, or log a narrower range."
    return Remedy("schedule", advice)


# --- The linear loop


def about_the_loop(found: Assessment, where: str, tuning_helps: Callable[[], bool]) -> Iterator[Finding]:
    """`where` names the operating point, as " at level = 3"; it is empty for a linear predictor."""
    learn_more = _to_learn_more(found.point)

    def retune() -> Remedy:
        return _TUNE if tuning_helps() else learn_more

    if not found.stable[0]:
        yield retune().of("unstable", f"The loop is unstable{where} even on the predictor's own model.", grave=True)
        return
    if not len(found.law.tracked):
        yield not_judged(NO_SET_POINT)
        return
    if np.abs(found.figures["final"][0]).max() < criteria.FOLLOWS:
        seen = f"The outputs do not follow their set points{where}, even on the predictor's own model."
        yield retune().of("no tracking", seen, grave=True)
        return

    own_peak = found.figures["peak_sensitivity"][0]
    peak = max(found.range_of("peak_sensitivity").high, own_peak)
    if found.p_stable < criteria.SURELY_STABLE:
        seen = f"The loop is unstable{where} on {per_cent(1 - found.p_stable)} of the plants that the data allow."
        yield retune().of("unstable", seen, grave=found.p_stable < criteria.PROBABLY_STABLE)
    elif peak > criteria.ROBUST:
        yield retune().of(
            "fragile",
            f"The loop is fragile{where}: its peak sensitivity may be {peak:.3g}, and above {criteria.ROBUST:g} a "
            "small change in the plant makes it ring.",
        )

    noise = found.range_of("input_noise").median
    if criteria.NOISY_INPUT < noise < np.inf:
        seen = f"Measurement noise alone moves an input by {per_cent(noise)} of its typical size{where}"
        yield retune().of("noisy", f"{seen}, which wears the actuator.")


def about_feedforward(found: Assessment, design: Design, is_linear: bool) -> Iterator[Finding]:
    model = found.point.model
    can_be_limited = is_linear and not design.regularizer
    supported = feedforward_shares(model, "supported")
    used = feedforward_shares(model, design.feedforward if can_be_limited else None)
    log_it = Remedy("log the disturbance", "Log while it moves more, or leave it out of the fit.")
    limit_it = Remedy("feedforward", 'Give feedforward="supported", as fc.tune does.') if can_be_limited else log_it

    for name, harm, share, allowed in zip(model.disturbances, found.feedforward_harm, used, supported, strict=True):
        seen = f"The log leaves the effect of {name!r} open"
        if share > allowed + criteria.UNSUPPORTED:
            yield limit_it.of("feedforward", f"{seen}, and acting on it may be worse than ignoring it.", signal=name)
        elif harm > criteria.HARMFUL:
            seen += f": acting on it may well give {harm:.2g} times the error of ignoring it."
            yield log_it.of("feedforward", seen, signal=name)
        elif allowed < 1 - criteria.UNSUPPORTED:
            seen += f", so the controller acts on {per_cent(share)} of it, and leaves the rest to feedback."
            yield log_it.of("feedforward", seen, ok=True, signal=name)


def about_the_rivals(
    found: Assessment, rivals: Sequence[Rival], where: str, tuning_helps: Callable[[], bool]
) -> Iterator[Finding]:
    """A loop that is safe may still be of no use."""
    if found.point.corner:
        return  # no set point steps, and PI loops would need selectors to follow the limits
    if found.surprise > criteria.PREDICTABLE:
        errors = found.figures["set_point_error"]
        over_the_usual = found.surprise * errors[0] / np.median(errors)
        still_wins = bool(rivals) and all(over_the_usual * rival.set_point_error < 1 for rival in rivals)
        seen = (
            f"The data leave the response open{where}: after a step of the set point, the error may well be "
            f"{found.surprise:.1f} times what the model promises"
        )
        seen += ", though that still beats PI control." if still_wins else "."
        yield _to_learn_more(found.point).of("open response", seen, ok=still_wins)

    for rival in rivals:
        ratios = {"a step of the set point": rival.set_point_error, "a load": rival.load_error}
        ratios = {step: ratio for step, ratio in ratios.items() if ratio < np.inf}  # a steady error is told elsewhere
        if max(ratios.values(), default=0.0) <= criteria.SLOWER:
            continue
        name = "the controller in the log" if rival.name == "present" else "plain PI control on the same model"
        figures = " and ".join(f"{ratio:.2g} times as large after {step}" for step, ratio in ratios.items())
        seen = f"Beside {name}, its error is {figures}."
        if len(ratios) == 2 and np.sqrt(rival.set_point_error * rival.load_error) > criteria.MUCH_SLOWER:
            remedy = _TUNE if tuning_helps() else _to_learn_more(found.point)
            yield remedy.of("slow", f"The loop is slow. {seen}")
        else:
            yield Finding("slower", seen, ok=True)


# --- Range control, and signals out of service


def about_the_economics(found: Economics, corners: int) -> Iterator[Finding]:
    limits = [
        f"{name!r} at its {side} limit {per_cent(share)} of the time" for (name, side), share in found.binding.items()
    ]
    seen = f"these limits will bind: {', '.join(limits)}" if limits else "no limit will bind"
    judged = f" The loop was judged in {corners} corners of the limits." if corners > 1 else ""
    yield Finding("binding", f"Under the loads of the log, {seen}.{judged}", ok=True)

    if found.out_of_reach:
        seen = f"Under the loads of {per_cent(found.out_of_reach)} of the log, the limits cannot all be kept."
        remedy = Remedy("limits", "Widen them, or say by their priorities which is to give way.")
        yield remedy.of("out of reach", seen, ok=found.out_of_reach < 0.5)

    if found.savings is not None:
        low, median, high = saving = Range.of(found.savings)
        message = f"Against the logged operation it saves {median:.3g} per sample ({low:.3g} to {high:.3g})"
        if found.logged_cost > max(abs(low), abs(high)):  # inputs that count from an operating point have no bill
            low, median, high = 100 * np.array(saving) / found.logged_cost
            message += f", which is {median:.0f} % ({low:.0f} to {high:.0f} %) of the logged price × input"
        yield Finding("saving", f"{message}.", ok=True)


def about_losses(critical: Sequence[str]) -> Iterator[Finding]:
    for name in critical:
        message = f"The other loops would not survive the loss of {name!r}, so a run would then hand back all of them."
        yield Finding("critical", message, ok=True, signal=name)


# --- What the margins do not show


def about_the_rest(ctrl: DeePCController, assessments: list[Assessment], worst: Assessment) -> Iterator[Finding]:
    """A model of unknown error, limits that become active, and a steady error."""
    if not all(is_uncertain(found.point.model) for found in assessments):
        fit = "Fit a predictor to a log of the plant, or let model_at return a Model with its uncertainty."
        yield Remedy("refit", fit).of(
            "unknown error",
            "The predictor does not say how wrong it may be, so the figures hold for its own model alone, and the "
            "probability of a stable loop cannot be judged.",
        )

    points = len(ctrl.predictor.operating_points)
    if points == 1 and not ctrl.predictor.is_linear:
        span = Remedy("operating points", "Give it a property operating_points that spans its range.")
        yield span.of("one point", "The predictor is not linear, and was judged at one operating point only.")

    yield from _about_the_input_limits(ctrl, assessments, worst)
    if _trials.has_untried_limits(ctrl):
        yield Remedy("simulate", "State it with problem.limit_outputs, or try it in fc.simulate.").of(
            "not judged",
            "A term limits an expression of the outputs, and the loop cannot be judged while that limit is active.",
        )
    follows = worst.stable[0] and len(worst.law.tracked)
    if follows and _trials.has_output_limits(ctrl):
        yield from _about_the_output_limits(ctrl, worst)

    if overridden(ctrl, "on_step"):
        message = f"The review does not cover what {type(ctrl).__name__}.on_step may assign as it runs."
        yield Finding("hook", message, ok=True)

    if follows and not ctrl.offset_free:
        error = Range.of(np.abs(1 - worst.figures["final"][worst.stable]).max(axis=1)).high
        share = f", and so may a step of the set point ({per_cent(error)} of it)" if error > BAND else ""
        seen = f"A constant load will leave a steady error{share}."
        yield Remedy("offset_free", "Use offset_free=True.").of("steady error", seen, ok=True)

    if points > 1:
        message = (
            f"The loop was judged at {points} operating points, at each as if the plant stayed there, "
            "and in a simulated move across the range."
        )
        yield Finding("range", message, ok=True)
    elif (record := ctrl.predictor.record) is not None:
        extremes = zip(record.outputs, record.y.min(axis=0), record.y.max(axis=0), strict=True)
        covered = ", ".join(f"{name!r} from {lowest:.3g} to {highest:.3g}" for name, lowest, highest in extremes)
        message = f"The unit's log covers {covered}. Outside that range, a nonlinear plant may differ."
        yield Finding("range", message, ok=True)


def _about_the_input_limits(
    ctrl: DeePCController, assessments: list[Assessment], worst: Assessment
) -> Iterator[Finding]:
    points, design = [found.point for found in assessments], design_of(ctrl)
    unstable = [point.growth for point in points if point.runs_away]
    if unstable and _trials.has_input_limits(ctrl.predictor, design):
        yield _SIMULATE.of(
            "runs away",
            f"The plant runs away by itself (it has a pole of magnitude {max(unstable):.4g}), and the margins do not "
            "cover an input that stays at its limit. Keep an interlock.",
        )

    is_stable = all(found.stable[0] for found in assessments)
    spans_a_range = len(ctrl.predictor.operating_points) > 1
    if is_stable and (spans_a_range or _trials.limits_may_upset(ctrl.predictor, points, design)):
        overshoot = _trials.extra_overshoot(ctrl.predictor, _trials.arguments_of(ctrl), worst.point)
        trial = "In a simulated step of a set point across the range of the log"
        remedy = Remedy("slow down", "Lengthen the horizon, raise R_delta or widen the limits on the inputs.")
        if overshoot > criteria.RUNAWAY_STEP:
            yield remedy.of("large step", f"{trial}, the loop ran away.", grave=True)
        elif overshoot > criteria.WILD_STEP:
            yield remedy.of("large step", f"{trial}, the overshoot grew by {per_cent(overshoot)} of the step.")


def _about_the_output_limits(ctrl: DeePCController, worst: Assessment) -> Iterator[Finding]:
    if ctrl.soft_outputs is not True:
        remedy = Remedy("soft_outputs", "Use soft_outputs=True, with risk= for a margin.")
    else:
        advice = "Lengthen the horizon, so that it covers the dead time and the start of the response."
        remedy = Remedy("horizon", advice)
    for trial in _trials.trials_at_the_limits(ctrl, worst.own_loop):
        if trial.input_swing > criteria.NOISY_INPUT:
            yield remedy.of("at a limit", f"In a simulated trial, the input swung widely at {trial.name}.")
            return
        if trial.excess > criteria.PAST_A_LIMIT:
            yield remedy.of("at a limit", f"In a simulated trial, the output stayed well past {trial.name}.")
            return
    if ctrl.risk is None and worst.point.noise.max() > 1e-12:
        seen = "An output held at its limit will be past it about half the time."
        yield Remedy("risk", "Give risk=0.05.").of("no margin", seen, ok=True)


def per_cent(share: float) -> str:
    return f"{100 * share:.3g} %" if share < 0.1 else f"{100 * share:.0f} %"
