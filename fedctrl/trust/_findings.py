"""The reasons for a verdict, in an engineer's words. Each says what was found, and then what to do."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fedctrl.base.errors import ArgumentError
from fedctrl.base.findings import Finding
from fedctrl.control import DeePCController, design_of, feedforward_shares, overridden
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import Assessment, Economics, critical_signals, judged_loops
from fedctrl.trust._criteria import range_of
from fedctrl.trust._plants import is_uncertain
from fedctrl.trust._trials import Trials
from fedctrl.trust._tune import finds_better

_MAKE_THE_LAW = "step", "solve", "adjust_plan"
_NO_SET_POINT = "The inputs follow no set point, so they act only at the limits. Give Q_range, as fc.tune does."
_SLIGHT = 0.25  # of a disturbance's usual effect: on a plant that it hardly moves, a slight harm is none

_REMEDIES = {
    "experiment": "Run the test that fc.next_experiment proposes, or add the logs of similar units, and tune again.",
    "feedforward": 'Give feedforward="supported", as fc.tune does.',
    "horizon": "Lengthen the horizon, so that it covers the dead time and the start of the response.",
    "limits": "Widen them, or say by their priorities which is to give way.",
    "log the disturbance": "Log while it moves more, or leave it out of the fit.",
    "offset_free": "Use offset_free=True.",
    "operating points": "Give it a property operating_points that spans its range.",
    "raw log": "Export the outputs as they were measured, without interpolation or smoothing.",
    "refit": "The plant's gain changed during the log: fit the recent part alone.",
    "repair": "Check its actuator and its wiring, and then log again.",
    "risk": "Give risk=0.05.",
    "schedule": "The plant's gain varies with {cause!r}: use fc.ScheduledPredictor, or log a narrower range.",
    "slow down": "Lengthen the horizon, raise R_delta or widen the limits on the inputs.",
    "soft_outputs": "Use soft_outputs=True, with risk= for a margin.",
    "tune": "fc.tune finds a better tuning for these data, if its settings are left at their defaults.",
}


def why_not_linear(ctrl: DeePCController) -> str | None:
    """Why the loop has no linear law, if that is plain beforehand."""
    if changed := [name for name in _MAKE_THE_LAW if overridden(ctrl, name) or name in vars(ctrl)]:
        return f"{type(ctrl).__name__} has its own {changed[0]}, which may do anything."
    # A term may draw the outputs to a set point, unless a price drives the inputs instead.
    design = design_of(ctrl).tracking()
    is_drawn = design.weight("Q").any() or design.terminal_equality or (design.terms and design.price is None)
    return None if is_drawn else _NO_SET_POINT


def not_judged(cause: str) -> Finding:
    message = f"Stability and margins cannot be judged, so try the loop in fc.simulate. {cause}"
    return Finding("not judged", message, remedy="simulate")


class Inquiry:
    """A controller under review. It raises a FedctrlError if there is no linear law to judge."""

    def __init__(self, ctrl: DeePCController) -> None:
        if cause := why_not_linear(ctrl):
            raise ArgumentError(cause)
        self.ctrl, self.predictor, self.design = ctrl, ctrl.predictor, design_of(ctrl)
        self.assessments = [Assessment(point, law) for point, law in judged_loops(self.predictor, self.design)]
        self.points = [found.point for found in self.assessments]
        self.worst_first = sorted(self.assessments, key=lambda at: (min(at.p_stable, criteria.SURELY_STABLE), -at.peak))
        # In range control, speed counts in the corner in which the plant will mostly be.
        self.shown = self.worst_first[0] if self.design.Q_range is None else self.assessments[0]
        self.knows_its_error = all(is_uncertain(point.model) for point in self.points)
        self.critical: tuple[str, ...] | None = None
        """Known if the findings have named them."""

    @cached_property
    def economics(self) -> Economics | None:
        return None if self.design.Q_range is None else Economics(self.predictor, self.design, self.shown.point)

    def findings(self, doubts: list[Finding]) -> list[Finding]:
        """The fit's doubts, and all that the review adds."""
        found = doubts
        if dead := list(self._dead_inputs()):
            found = [*dead, *(doubt for doubt in doubts if doubt.topic != "no response")]
        # Faults of the loop are told once, at the worst point that has any. No remedy for them helps a broken plant.
        if not any(each.grave and each.remedy == "repair" for each in found):
            found += next(filter(None, (list(self._linear_loop(at)) for at in self.worst_first)), [])

        trials = Trials(self.predictor, self.design, self.ctrl.backend)
        found += [*self._range_control(), *self._log(), *self._predictor()]
        found += [*self._input_limits(trials), *self._output_limits(trials), *self._scope()]
        if self.shown.follows:
            found += self._feedforward()
        if all(each.ok for each in found) and self.shown.follows and not self.shown.point.corner:
            found += self._speed()  # in a corner no set point steps, and PI loops would need selectors
        if 1 < len(self.predictor.inputs) <= criteria.FEW_LOOPS and not any(each.grave for each in found):
            found += self._losses()
        return [self._all_is_well(), *found] if all(each.ok for each in found) else found

    # --- Words

    def _finding(
        self, topic: str, seen: str, remedy: str, signal: str = "", grave: bool = False, ok: bool = False
    ) -> Finding:
        cause = next((gain.cause for gain in self.shown.point.facts.varying_gains), None)
        message = f"{seen} {_REMEDIES[remedy].format(cause=cause)}"
        return Finding(topic, message, grave, ok=ok, signal=signal, remedy=remedy)

    @property
    def _learn_more(self) -> str:
        """The remedy that would narrow the drawn plants most."""
        facts = self.shown.point.facts
        if any(storage.hidden_delay for storage in facts.storage):
            return "raw log"
        if facts.varying_gains:
            return "schedule" if facts.varying_gains[0].cause else "refit"
        return "experiment"

    @cached_property
    def _retune(self) -> str:
        return "tune" if finds_better(self.predictor, self.design) else self._learn_more

    def _where(self, at: Assessment) -> str:
        """As " at level = 3", by the signals that differ among the points, and by the limits that bind."""
        differs = np.flatnonzero(np.ptp([point.sample for point in self.points], axis=0))
        values = ", ".join(f"{self.predictor.signals.names[i]} = {at.point.sample[i]:.4g}" for i in differs)
        limits = ", ".join(f"{name!r} at its {side} limit" for name, side in at.point.corner)
        return (f" at {values}" if values else "") + (f" with {limits}" if limits else "")

    def _all_is_well(self) -> Finding:
        worst = self.worst_first[0]
        plants, stable = len(worst.stable) - 1, worst.stable[1:].sum()
        weakest = f" It is weakest{self._where(worst)}." if len(self.points) > 1 else ""
        message = (
            f"The loop is stable on {'all' if stable == plants else f'{stable} of'} {plants} plants drawn from what "
            f"the data allow, and 95 % of them keep a peak sensitivity of at most {worst.peak:.2f}.{weakest}"
        )
        return Finding("robust", message, ok=True)

    # --- The log and the predictor

    def _dead_inputs(self) -> Iterator[Finding]:
        """Inputs that moved in the log, and moved nothing that it shows."""
        point, needed = self.worst_first[0].point, len(self.worst_first[0].law.tracked)
        plants = point.plants[: 1 + criteria.PLANTS // 5]
        response = plants.response.to_inputs[:, plants.grid.frequencies > criteria.WITHIN_A_LOG]
        effects = np.quantile(np.abs(response).max(axis=(1, 2)), criteria.MOST, axis=0)
        is_shown = (np.abs(response[0]) > criteria.SHOWN * response.std(axis=0)).any(axis=(0, 1))
        is_dead = effects < np.where(is_shown, criteria.FOLLOWS, criteria.SLIGHT)
        is_missed = bool(np.sum(~is_dead) < needed)
        for name in np.array(self.predictor.inputs)[is_dead].tolist():
            if name in point.facts.moved:
                seen = f"{name!r} moved in the log, but no output answered."
                yield self._finding("dead input", seen, "repair", name, grave=is_missed, ok=not is_missed)

    def _log(self) -> Iterator[Finding]:
        facts, dt = self.shown.point.facts, self.predictor.dt
        for storage in facts.storage:
            name, kind, span = storage.output, storage.kind, storage.span * dt
            if kind == "held":
                message = (
                    f"{name!r} keeps each value for {span:.3g} on average, as under compression or with a coarse "
                    "sensor. Its real noise may be larger than the log's."
                )
                yield Finding("compressed", message, ok=True, signal=name)
            elif kind != "raw":
                message = (
                    f"{name!r} was {kind} over times of about {span:.3g}, which can hide a dead time of "
                    f"{storage.hidden_delay * dt:.3g}. The figures allow for that. An export of the raw values would "
                    "allow a quicker controller."
                )
                yield Finding(kind, message, ok=True, signal=name, remedy="raw log")
        yield from facts.sticking
        for name, lowest, highest, cause in facts.varying_gains:
            message = (
                f"In the log, the effect of {name!r} varies {f'with {cause!r}' if cause else 'over time'}, "
                f"from {lowest:.2g} to {highest:.2g} times the model's. The figures allow for that."
            )
            yield Finding("varying gain", message, ok=True, signal=name)

    def _predictor(self) -> Iterator[Finding]:
        if not self.knows_its_error:
            message = (
                "The predictor does not say how wrong it may be, so the figures hold for its own model alone, and the "
                "probability of a stable loop cannot be judged. Fit a predictor to a log of the plant, or let model_at "
                "return a Model with its uncertainty."
            )
            yield Finding("unknown error", message, remedy="refit")
        if len(self.predictor.operating_points) == 1 and not self.predictor.is_linear:
            seen = "The predictor is not linear, and was judged at one operating point only."
            yield self._finding("one point", seen, "operating points")

    # --- The linear loop

    def _linear_loop(self, at: Assessment) -> Iterator[Finding]:
        where, own_model = self._where(at), "even on the predictor's own model"
        if not at.stable[0]:
            yield self._finding("unstable", f"The loop is unstable{where} {own_model}.", self._retune, grave=True)
            return
        if not at.follows:
            yield not_judged(_NO_SET_POINT)
            return
        if np.abs(at.figures["final"][0]).max() < criteria.FOLLOWS:
            seen = f"The outputs do not follow their set points{where}, {own_model}."
            yield self._finding("no tracking", seen, self._retune, grave=True)
            return

        if at.p_stable < criteria.SURELY_STABLE:
            seen = f"The loop is unstable{where} on {_per_cent(1 - at.p_stable)} of the plants that the data allow."
            yield self._finding("unstable", seen, self._retune, grave=at.p_stable < criteria.PROBABLY_STABLE)
        elif (peak := max(at.peak, at.figures["peak_sensitivity"][0])) > criteria.ROBUST:
            seen = (
                f"The loop is fragile{where}: its peak sensitivity may be {peak:.3g}, and above {criteria.ROBUST:g} a "
                "small change in the plant makes it ring."
            )
            yield self._finding("fragile", seen, self._retune)
        if criteria.NOISY_INPUT < (noise := range_of(at.figures["input_noise"]).median) < np.inf:
            seen = f"Measurement noise alone moves an input by {_per_cent(noise)} of its typical size{where}"
            yield self._finding("noisy", f"{seen}, which wears the actuator.", self._retune)

    def _feedforward(self) -> Iterator[Finding]:
        at, can_be_limited = self.shown, self.predictor.is_linear and not self.design.regularizer
        supported = feedforward_shares(at.point.model, "supported")
        used = feedforward_shares(at.point.model, self.design.feedforward if can_be_limited else None)
        told, untold = (criteria.drawn(at.figures[name][at.stable]) for name in ("told", "untold"))
        harms = told / np.maximum(untold, _SLIGHT * np.sqrt(np.mean(untold**2, axis=0)) + 1e-9)

        for i, name in enumerate(self.predictor.disturbances):
            seen, remedy = f"The log leaves the effect of {name!r} open", "log the disturbance"
            if used[i] > supported[i] + criteria.UNSUPPORTED:
                seen += ", and acting on it may be worse than ignoring it."
                yield self._finding("feedforward", seen, "feedforward" if can_be_limited else remedy, name)
            elif (harm := criteria.quantile(harms[:, i], criteria.MOST)) > criteria.HARMFUL:
                seen += f": acting on it may well give {harm:.2g} times the error of ignoring it."
                yield self._finding("feedforward", seen, remedy, name)
            elif supported[i] < 1 - criteria.UNSUPPORTED:
                seen += f", so the controller acts on {_per_cent(used[i])} of it, and leaves the rest to feedback."
                yield self._finding("feedforward", seen, remedy, name, ok=True)

    def _speed(self) -> Iterator[Finding]:
        """A loop that is safe may still be of no use."""
        errors, rivals = self.shown.figures["set_point_error"], self.shown.rivals
        likely = criteria.quantile(criteria.drawn(errors), criteria.MOST)
        if likely > criteria.PREDICTABLE * errors[0] > 0:
            wins = bool(rivals) and all(likely * rival.set_point_error < np.median(errors) for rival in rivals.values())
            seen = (
                f"The data leave the response open{self._where(self.shown)}: after a step of the set point, the error "
                f"may well be {likely / errors[0]:.1f} times what the model promises"
            )
            seen += ", though that still beats PI control." if wins else "."
            yield self._finding("open response", seen, self._learn_more, ok=wins)

        for name, rival in rivals.items():
            ratios = {"a step of the set point": rival.set_point_error, "a load": rival.load_error}
            ratios = {step: ratio for step, ratio in ratios.items() if ratio < np.inf}  # a steady error is told apart
            other = "the controller in the log" if name == "present" else "plain PI control on the same model"
            figures = " and ".join(f"{ratio:.2g} times as large after {step}" for step, ratio in ratios.items())
            seen = f"Beside {other}, its error is {figures}."
            if criteria.MUCH_SLOWER < np.sqrt(rival.set_point_error * rival.load_error) < np.inf:
                yield self._finding("slow", f"The loop is slow. {seen}", self._retune)
            elif max(ratios.values(), default=0.0) > criteria.SLOWER:
                yield Finding("slower", seen, ok=True)

    # --- Range control, and signals out of service

    def _range_control(self) -> Iterator[Finding]:
        if (found := self.economics) is None:
            return
        shares = found.binding.items()
        limits = [f"{name!r} at its {side} limit {_per_cent(share)} of the time" for (name, side), share in shares]
        seen = f"these limits will bind: {', '.join(limits)}" if limits else "no limit will bind"
        corners = len({point.corner for point in self.points})
        judged = f" The loop was judged in {corners} corners of the limits." if corners > 1 else ""
        yield Finding("binding", f"Under the loads of the log, {seen}.{judged}", ok=True)

        if found.out_of_reach:
            seen = f"Under the loads of {_per_cent(found.out_of_reach)} of the log, the limits cannot all be kept."
            yield self._finding("out of reach", seen, "limits", ok=found.out_of_reach < 0.5)
        if found.saving is not criteria.UNKNOWN:
            low, median, high = found.saving
            message = f"Against the logged operation it saves {median:.3g} per sample ({low:.3g} to {high:.3g})"
            if found.logged_cost > max(abs(low), abs(high)):  # inputs that count from an operating point have no bill
                low, median, high = 100 * np.array(found.saving) / found.logged_cost
                message += f", which is {median:.0f} % ({low:.0f} to {high:.0f} %) of the logged price × input"
            yield Finding("saving", f"{message}.", ok=True)

    def _losses(self) -> Iterator[Finding]:
        self.critical = critical_signals(self.predictor, self.design)
        for name in self.critical:
            seen = f"The other loops would not survive the loss of {name!r}"
            yield Finding("critical", f"{seen}, so a run would then hand back all of them.", ok=True, signal=name)

    # --- What the margins do not show

    def _input_limits(self, trials: Trials) -> Iterator[Finding]:
        if trials.has_input_limits and (unstable := [point.growth for point in self.points if point.runs_away]):
            message = (
                f"The plant runs away by itself (it has a pole of magnitude {max(unstable):.4g}), and the margins do "
                "not cover an input that stays at its limit. Keep an interlock. Try your largest upset in fc.simulate."
            )
            yield Finding("runs away", message, remedy="simulate")

        is_needed = len(self.predictor.operating_points) > 1 or trials.limits_may_upset(self.points)
        if is_needed and all(at.stable[0] for at in self.assessments):
            overshoot = trials.extra_overshoot(self.shown.point)
            trial = "In a simulated step of a set point across the range of the log"
            if overshoot > criteria.RUNAWAY_STEP:
                yield self._finding("large step", f"{trial}, the loop ran away.", "slow down", grave=True)
            elif overshoot > criteria.WILD_STEP:
                seen = f"{trial}, the overshoot grew by {_per_cent(overshoot)} of the step."
                yield self._finding("large step", seen, "slow down")

    def _output_limits(self, trials: Trials) -> Iterator[Finding]:
        if trials.has_untried_limits:
            message = (
                "A term limits an expression of the outputs, and the loop cannot be judged while that limit is active. "
                "State it with problem.limit_outputs, or try it in fc.simulate."
            )
            yield Finding("not judged", message, remedy="simulate")
        if not (self.shown.follows and trials.output_limits):
            return
        remedy = "horizon" if self.design.soft_outputs is True else "soft_outputs"
        for limit, input_swing, excess in trials.at_the_limits(self.shown.own_loop):
            if input_swing > criteria.NOISY_INPUT or excess > criteria.PAST_A_LIMIT:
                fault = "input swung widely at" if input_swing > criteria.NOISY_INPUT else "output stayed well past"
                yield self._finding("at a limit", f"In a simulated trial, the {fault} {limit}.", remedy)
                return
        if self.design.risk is None and self.shown.point.noise.max() > 1e-12:
            seen = "An output held at its limit will be past it about half the time."
            yield self._finding("no margin", seen, "risk", ok=True)

    def _scope(self) -> Iterator[Finding]:
        if overridden(self.ctrl, "on_step"):
            message = f"The review does not cover what {type(self.ctrl).__name__}.on_step may assign as it runs."
            yield Finding("hook", message, ok=True)

        if self.shown.follows and not self.design.offset_free:
            error = range_of(np.abs(1 - self.shown.figures["final"][self.shown.stable]).max(axis=1)).high
            share = f", and so may a step of the set point ({_per_cent(error)} of it)" if error > criteria.BAND else ""
            seen = f"A constant load will leave a steady error{share}."
            yield self._finding("steady error", seen, "offset_free", ok=True)

        if (points := len(self.predictor.operating_points)) > 1:
            message = (
                f"The loop was judged at {points} operating points, at each as if the plant stayed there, "
                "and in a simulated move across the range."
            )
            yield Finding("range", message, ok=True)
        elif (record := self.predictor.record) is not None:
            extremes = zip(record.outputs, record.y.min(axis=0), record.y.max(axis=0), strict=True)
            covered = ", ".join(f"{name!r} from {lowest:.3g} to {highest:.3g}" for name, lowest, highest in extremes)
            message = f"The unit's log covers {covered}. Outside that range, a nonlinear plant may differ."
            yield Finding("range", message, ok=True)


def _per_cent(share: float) -> str:
    return f"{100 * share:.3g} %" if share < 0.1 else f"{100 * share:.0f} %"
