"""The verdict on a controller, before it is switched on: in words, figures and pictures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, collected_warnings
from fedctrl.base.findings import Finding, gravest_first
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Result, html_card
from fedctrl.control import DeePCController, Design, design_of, overridden
from fedctrl.prediction import Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust import _findings
from fedctrl.trust._assessment import Assessment, Range, Rival, assess, is_survived, rivals
from fedctrl.trust._corners import economics, judged_points
from fedctrl.trust._laws import linear_laws
from fedctrl.trust._loops import Loops, balanced, disk_size
from fedctrl.trust._plants import TIMES, is_uncertain
from fedctrl.trust._tune import finds_better

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_UNKNOWN = Range(math.nan, math.nan, math.nan)
_VERDICTS = {"problem": "stop", "warning": "caution", "ok": "go"}
_MAKE_THE_LAW = "step", "solve", "adjust_plan"
_LABELS = {
    "peak_sensitivity": "peak sensitivity",
    "gain_margin": "gain margin (factor)",
    "phase_margin": "phase margin (°)",
    "delay_margin": "delay margin",
    "settling_time": "settling time",
    "overshoot": "overshoot (%)",
    "set_point_error": "error after a set point",
    "load_error": "error after a load",
    "load_peak": "peak after a load",
    "input_noise": "noise in the input (share)",
}


@dataclass(frozen=True, eq=False, repr=False)
class Review(Result):
    """What :func:`review` found. Print it, or call :meth:`plot`.

    Each figure is a named tuple (low, median, high): its 5th, 50th and 95th percentile over the plants that the data
    allow. An unstable loop counts with no margin, and an infinite peak and settling time. What could not be judged is
    NaN. Times are in the units of `dt`.
    """

    verdict: str
    """``"go"``, ``"caution"`` or ``"stop"``."""
    reasons: tuple[str, ...]
    """What was found and what to do about it, the gravest first."""
    p_stable: float = math.nan
    """The share of the plants on which the loop is stable."""
    peak_sensitivity: Range = _UNKNOWN
    """The most that the loop amplifies a disturbance on the outputs, each taken in its typical size."""
    gain_margin: Range = _UNKNOWN
    """The factor by which the gain may rise or fall. With several inputs, all margins are disk margins."""
    phase_margin: Range = _UNKNOWN
    """In degrees."""
    delay_margin: Range = _UNKNOWN
    """The further dead time that the loop can stand."""
    settling_time: Range = _UNKNOWN
    """After a step of a set point that meets no limit, until the outputs stay within 2 % of the step."""
    overshoot: Range = _UNKNOWN
    """In per cent of such a step."""
    input_noise: Range = _UNKNOWN
    """The standard deviation that measurement noise gives the noisiest input, as a share of its typical size."""
    worst_point: dict[str, float] | None = None
    """For a predictor with several operating points, the signals' values at the one with the least margin."""
    set_point_error: Range = _UNKNOWN
    """The integral of the outputs' absolute errors after a step of a set point, each in its typical size."""
    load_error: Range = _UNKNOWN
    """The same after an unmeasured step of an input's typical size. It is infinite if a steady error remains."""
    load_peak: Range = _UNKNOWN
    """The largest error after such a load, in the output's typical size."""
    findings: tuple[Finding, ...] = ()
    """The reasons as data. A grave one means "stop", and any other but a remark means "caution"."""
    binding: dict[tuple[str, str], float] = field(default_factory=dict)
    """In range control, the share of the log under whose loads each limit would bind, by (signal, side)."""
    saving: Range = _UNKNOWN
    """In range control, price × input in the log, less that at the optimum under the same loads; per sample."""
    _critical: Callable[[], tuple[str, ...]] = tuple
    _shown: Assessment | None = field(default=None)
    _rivals: tuple[Rival, ...] = ()

    @cached_property
    def critical(self) -> tuple[str, ...]:
        """The inputs and outputs whose single loss the other loops would not survive; all, if that cannot be judged.

        For more than four loops it takes a while, so it is worked out only when it is asked for.
        """
        return self._critical()

    @property
    def beside(self) -> dict[str, dict[str, float]]:
        """`set_point_error` and `load_error` over those of other controllers: below 1, this one is better.

        ``"present"`` is the PID controller under which the log was taken, if that could be read from it.
        ``"plain PI"`` is one PI loop per output on the same model, if any is robust.
        """
        return {
            rival.name: {"set_point_error": rival.set_point_error, "load_error": rival.load_error}
            for rival in self._rivals
        }

    def headline(self) -> str:
        slower = [finding.message for finding in self.findings if finding.topic == "slower" and self.verdict == "go"]
        return " ".join([f"{self.verdict.capitalize()}.", self.reasons[0], *slower[:1]])

    def _repr_html_(self) -> str:
        facts = {
            f"{finding.level}: {finding.topic} ({i})": finding.message for i, finding in enumerate(self.findings, 1)
        }
        return html_card(f"Review: {self.verdict}", facts=facts, table=None if self._shown is None else self.to_frame())

    def __str__(self) -> str:
        text = "\n".join([f"{self.verdict.capitalize()}.", *(f"- {reason}" for reason in self.reasons)])
        return text if self._shown is None else f"{text}\n\n{self.table()}"

    def rows(self) -> list[tuple[str, str, str, str]]:
        """The figures as text: (label, low, median, high)."""
        several = self._shown is not None and self._shown.point.model.signals.n_u > 1
        rows = []
        for name, label in _LABELS.items():
            low, median, high = map(_as_text, getattr(self, name))
            rows.append((f"disk {label}" if several and name.endswith("margin") else label, low, median, high))
        return rows

    def table(self) -> str:
        rows = [("", "low", "median", "high"), *self.rows()]
        lines = [f"{label:<27}{low:>9}{median:>9}{high:>9}" for label, low, median, high in rows]
        if self._rivals:
            lines += ["", f"{'error over that of':<27}{'set point':>9}{'load':>9}"]
        for name, _, set_point, load in self._rivals:
            lines.append(f"{name + ' control':<27}{_as_text(set_point):>9}{_as_text(load):>9}")
        return "\n".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """One row per figure, with the columns low, median and high."""
        import pandas as pd

        return pd.DataFrame([getattr(self, name) for name in _LABELS], index=pd.Index(list(_LABELS), name="figure"))

    def to_dict(self) -> dict[str, Any]:
        """All fields as plain values that JSON can hold. A number that is not finite becomes None."""
        plain: dict[str, Any] = {
            "verdict": self.verdict,
            "reasons": list(self.reasons),
            "p_stable": _finite_or_none(self.p_stable),
        }
        for name in *_LABELS, "saving":
            plain[name] = dict(zip(Range._fields, map(_finite_or_none, getattr(self, name)), strict=True))
        fields = "topic", "level", "signal", "remedy", "message"
        plain["findings"] = [{name: getattr(finding, name) for name in fields} for finding in self.findings]
        plain["beside"] = {
            rival: {name: _finite_or_none(ratio) for name, ratio in ratios.items()}
            for rival, ratios in self.beside.items()
        }
        plain["binding"] = [
            {"signal": name, "side": side, "share": share} for (name, side), share in self.binding.items()
        ]
        return plain | {"worst_point": self.worst_point}

    def draw(self, figure: Figure) -> None:
        figure.suptitle(f"Verdict: {self.verdict}", fontweight="bold")
        self._draw(partial(_draw_everything, rivals=self._rivals), figure)

    def draw_plant(self, figure: Figure) -> None:
        """Draw the plant's step responses, with their uncertainty, on a Matplotlib figure."""
        self._draw(_draw_plant, figure)

    def draw_margins(self, figure: Figure) -> None:
        """Draw the sensitivity, and the Nyquist curves of a single loop or the disk margins of several."""
        self._draw(_draw_margins, figure)

    def draw_closed_loop(self, figure: Figure) -> None:
        """Draw the outputs and inputs after a step of each set point and of each load, beside the rivals'."""
        self._draw(partial(_draw_closed_loop, rivals=self._rivals), figure)

    def _draw(self, drawing: Callable[[Figure, Assessment], None], figure: Figure) -> None:
        if self._shown is None:
            _draw_note(figure, "This loop cannot be judged.")
        else:
            drawing(figure, self._shown)


@one_blas_thread()
def review(ctrl: DeePCController) -> Review:
    """Say whether a controller can be switched on: "go", "caution" or "stop", with reasons, remedies and margins.

    The controller's linear law is closed around plants drawn from what its predictor's data allow: at each operating
    point, and in range control for each set of limits that may bind. "Go" needs 99 % of these loops to be stable, 95 %
    to have a peak sensitivity of at most 2.5, and a response that is not much slower than under PI control. What
    cannot be judged, such as a law that is not linear or a model of unknown error, never gets "go".

    The controller is left as it is, and the same controller always gets the same review.
    """
    if not isinstance(ctrl, DeePCController):
        raise ArgumentError(
            f"review needs a controller, not a {type(ctrl).__name__}. "
            "Make one with fc.tune(predictor) or fc.DeePCController(predictor)."
        )
    findings = [each if isinstance(each, Finding) else Finding(*each) for each in ctrl.predictor.doubts]
    if cause := _beyond_judging(ctrl):
        return _not_judged(ctrl, findings, cause)
    predictor, design = ctrl.predictor, design_of(ctrl)
    try:
        with collected_warnings():
            points = judged_points(predictor, design)
            laws = linear_laws(predictor, design, points)
    except FedctrlError as error:
        return _not_judged(ctrl, findings, str(error))

    assessments = [assess(point, law) for point, law in zip(points, laws, strict=True)]
    worst = max(assessments, key=lambda found: found.danger)
    if dead := list(_findings.about_dead_inputs(worst.point, len(worst.law.tracked))):
        findings = [*dead, *(finding for finding in findings if finding.topic != "no response")]
    tuning_helps = cache(partial(finds_better, ctrl))

    # Faults of the loop are told once, at the worst point that has any. No remedy for them helps a broken plant.
    if not any(finding.grave and finding.remedy == "repair" for finding in findings):
        for found in sorted(assessments, key=lambda found: found.danger, reverse=True):
            if about_this := list(_findings.about_the_loop(found, found.point.in_words(points), tuning_helps)):
                findings += about_this
                break

    # In range control, speed counts in the corner in which the plant will mostly be.
    shown = worst if design.Q_range is None else assessments[0]
    fields: dict[str, Any] = {
        name: _over_all_points(name, assessments, shown) for name in _LABELS.keys() & shown.figures
    }
    if design.Q_range is not None:
        with collected_warnings():
            expected = economics(predictor, design, shown.point)
        findings += _findings.about_the_economics(expected, len({point.corner for point in points}))
        fields |= {
            "binding": expected.binding,
            "saving": _UNKNOWN if expected.savings is None else Range.of(expected.savings),
        }

    findings += _findings.about_the_log(shown.point)
    findings += _findings.about_the_rest(ctrl, assessments, shown)
    others = []
    if shown.stable[0] and len(shown.law.tracked):
        findings += _findings.about_feedforward(shown, design, predictor.is_linear)
        others = rivals(shown)
    if all(finding.ok for finding in findings):
        findings += _findings.about_the_rivals(shown, others, shown.point.in_words(points), tuning_helps)

    critical = partial(_critical, predictor, design)
    if 1 < len(predictor.inputs) <= criteria.FEW_LOOPS and not any(finding.grave for finding in findings):
        critical = partial(tuple, critical())
        findings += _findings.about_losses(critical())
    if all(finding.ok for finding in findings):
        findings.insert(0, _findings.all_is_well(worst, worst.point.in_words(points) if len(points) > 1 else ""))

    is_judged = all(is_uncertain(point.model) for point in points)
    return _review(
        findings,
        p_stable=min(found.p_stable for found in assessments) if is_judged else math.nan,
        worst_point=worst.point.values if len(predictor.operating_points) > 1 else None,
        _critical=critical,
        _shown=shown,
        _rivals=tuple(others),
        **fields,
    )


@one_blas_thread()
def survives(ctrl: DeePCController, lost: Iterable[str]) -> bool:
    """Whether the other loops can go on while all these inputs and outputs are out of service."""
    design = design_of(ctrl).changed(out_of_service=[])
    return not _beyond_judging(ctrl) and is_survived(ctrl.predictor, design, lost)


@one_blas_thread()
def _critical(predictor: Predictor, design: Design) -> tuple[str, ...]:
    return tuple(name for name in predictor.inputs + predictor.outputs if not is_survived(predictor, design, [name]))


def _beyond_judging(ctrl: DeePCController) -> str | None:
    """Why the loop has no linear law, if that is plain beforehand."""
    if changed := [name for name in _MAKE_THE_LAW if overridden(ctrl, name) or name in vars(ctrl)]:
        return f"{type(ctrl).__name__} has its own {changed[0]}, which may do anything."
    # A term may draw the outputs to a set point, unless a price drives the inputs instead.
    design = design_of(ctrl).tracking()
    is_drawn = design.weight("Q").any() or design.terminal_equality or (design.terms and design.price is None)
    return None if is_drawn else _findings.NO_SET_POINT


def _not_judged(ctrl: DeePCController, findings: list[Finding], cause: str) -> Review:
    signals = ctrl.predictor.inputs + ctrl.predictor.outputs
    return _review([*findings, _findings.not_judged(cause)], _critical=partial(tuple, signals))


def _review(findings: list[Finding], **fields: Any) -> Review:
    ordered = gravest_first(findings)
    return Review(_VERDICTS[ordered[0].level], tuple(each.message for each in ordered), findings=ordered, **fields)


def _over_all_points(figure: str, assessments: list[Assessment], shown: Assessment) -> Range:
    """The extremes of all points, about the median at one."""
    ranges = np.array([found.range_of(figure) for found in assessments if figure in found.figures])
    return Range(float(ranges.min()), shown.range_of(figure).median, float(ranges.max()))


def _as_text(value: float) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞"
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


# --- Pictures. A line is the predictor's own model, and a band holds 90 % of the plants drawn.

_COLOURS = figures.FEDERATED, figures.ALONE, "#1b9e77", "#7570b3", "#e7298a", "#66a61e"
_ROW = 2.3  # inches
_MOST_SAMPLES = 3000
_NYQUIST_CURVES = 40
_PLANTS = 100
_RIVAL_STYLES = {"present": "--", "plain PI": ":"}


def _draw_everything(figure: Any, found: Assessment, rivals: Sequence[Rival]) -> None:
    n_u = found.point.model.signals.n_u
    rows = [_rows_for(n_u), 1.3, 2 * _rows_for(len(found.law.tracked) + n_u, _columns_for(n_u))]
    if hasattr(figure, "set_size_inches"):
        figure.set_size_inches(8.5, 0.9 + _ROW * sum(rows))
    parts = figure.subfigures(3, height_ratios=rows)
    _draw_plant(parts[0], found)
    _draw_margins(parts[1], found)
    _draw_closed_loop(parts[2], found, rivals)


def _draw_plant(figure: Any, found: Assessment) -> None:
    """One panel per input: the outputs after a step of its typical size."""
    model, plants = found.point.model, found.point.plants[: 1 + _PLANTS]
    signals, samples = model.signals, _samples_to_show_the_plant(found)
    steps = plants.simulate(np.tile(np.eye(signals.n_u), (samples, 1, 1)))
    steps = steps * model.scale[-signals.n_y :, None]

    panels = figures.panels(figure, _rows_for(signals.n_u), min(signals.n_u, 2))
    for i, name in enumerate(signals.inputs):
        _curves(panels[i], model.dt * np.arange(samples), steps[..., i], signals.outputs)
        panels[i].set_title(f"Plant: {figures.literal(name)} rises by {model.scale[i]:.3g}", fontsize="medium")
        panels[i].set(xlabel="time", ylabel="change")
    for unused in panels[signals.n_u :]:
        unused.remove()


def _draw_margins(figure: Any, found: Assessment) -> None:
    loops, dt = Loops(found.point.plants[: 1 + _PLANTS], found.law), found.point.model.dt
    left, right = figures.panels(figure, 1, 2, height=1.3 * _ROW)
    shown = loops.grid.frequencies >= loops.grid.frequencies[np.argmax(loops.sensitivity[0] > 0.05)].clip(1e-4, 0.03)
    frequencies = loops.grid.frequencies[shown] / dt

    _curve(left, frequencies, loops.sensitivity[:, shown], _COLOURS[0])
    left.axhline(criteria.ROBUST, color=figures.ALONE, linestyle="--", linewidth=1)
    left.set(xlabel="frequency (rad per unit of time)", ylim=(0, min(max(left.get_ylim()[1], 3), 10)))
    left.set_title("Sensitivity, which should stay below the line", fontsize="medium")
    figures.logarithmic(left, "x")

    if found.point.model.signals.n_u == 1:
        _nyquist(right, loops.loop_gain)
        return
    phase = np.degrees(2 * np.arctan(disk_size(balanced(loops.input_sensitivity[:, shown])) / 2))
    _curve(right, frequencies, phase, _COLOURS[0])
    right.set(xlabel="frequency (rad per unit of time)", ylim=(0, None))
    right.set_title("Disk phase margin (°)", fontsize="medium")
    figures.logarithmic(right, "x")


def _draw_closed_loop(figure: Any, found: Assessment, rivals: Sequence[Rival]) -> None:
    """The outputs above the inputs after a step of each set point, and of a load on each input, beside the rivals'."""
    model, tracked = found.point.model, found.law.tracked
    if not found.stable[0] or not len(tracked):
        _draw_note(figure, "The loop follows no set point." if found.stable[0] else "The loop is unstable.")
        return
    signals = model.signals
    input_scale, output_scale = model.scale[: signals.n_u], model.scale[-signals.n_y :]
    titles = [f"Set point of {signals.outputs[i]} rises by {output_scale[i]:.3g}" for i in tracked]
    titles += [f"Load of {size:.3g} on {name}" for name, size in zip(signals.inputs, input_scale, strict=True)]
    shown = _samples_to_show_the_loop(found) >= TIMES
    time = TIMES[shown] * model.dt

    def responses(loops: Loops) -> tuple[Array, Array]:
        """(outputs, inputs), each as plants × time × signals × steps."""
        outputs = loops.set_points_to_outputs[..., tracked], loops.loads_to_outputs
        inputs = loops.set_points_to_inputs[..., tracked], loops.input_sensitivity - np.eye(signals.n_u)
        y, u = (loops.grid.step_responses(np.concatenate(parts, axis=-1))[:, shown] for parts in (outputs, inputs))
        return y * output_scale[:, None], u * input_scale[:, None]

    ours = responses(Loops(found.point.plants[np.flatnonzero(found.stable)[: 1 + _PLANTS]], found.law))
    theirs = {rival.name: responses(Loops(found.point.plants[:1], rival.law)) for rival in rivals}
    columns = _columns_for(signals.n_u)
    panels = figures.panels(figure, 2 * _rows_for(len(titles), columns), columns, sharex=True)
    used = []
    for i, title in enumerate(titles):
        pair = [panels[i + columns * (i // columns + row)] for row in (0, 1)]
        for side, (panel, names) in enumerate(zip(pair, (signals.outputs, signals.inputs), strict=True)):
            _curves(panel, time, ours[side][..., i], names)
            for name, rival in theirs.items():
                lines = panel.plot(time, rival[side][0, ..., i], _RIVAL_STYLES[name], linewidth=1)
                for line, colour in zip(lines, cycle(_COLOURS)):
                    line.set_color(colour)
                lines[0].set_label(name)
            panel.legend(frameon=False, fontsize="small")
        pair[0].set_title(figures.literal(title), fontsize="medium")
        pair[0].set(ylabel="change of output")
        pair[1].set(xlabel="time", ylabel="change of input")
        used += pair
    for unused in set(panels) - set(used):
        unused.remove()


def _columns_for(inputs: int) -> int:
    return 2 if inputs <= 2 else 3


def _samples_to_show_the_loop(found: Assessment) -> float:
    """Until most loops have settled after a set point, and the model's has nearly recovered from a load."""
    loads = found.own_loop.after_loads(found.law.tracked)
    distance = np.abs(loads.outputs[0] - loads.outputs[0, -1]).max(axis=(1, 2))
    recovery = TIMES[distance >= 0.05 * distance.max()][-1]
    settling = criteria.quantile(found.figures["settling_time"][found.stable], criteria.MOST) / found.point.model.dt
    return float(min(1.5 * max(settling, recovery, 15), TIMES[-2]))


def _nyquist(panel: Any, loop_gain: Array) -> None:
    circle = -1 + np.exp(2j * np.pi * np.linspace(0, 1, 100)) / criteria.ROBUST
    others = loop_gain[1 : 1 + _NYQUIST_CURVES].T
    panel.fill(circle.real, circle.imag, color=figures.ALONE, alpha=0.2, linewidth=0)
    panel.plot(others.real, others.imag, color=_COLOURS[0], alpha=0.12, linewidth=0.8)
    panel.plot(loop_gain[0].real, loop_gain[0].imag, color=_COLOURS[0])
    panel.plot(-1, 0, "+", color=figures.ALONE)
    panel.set(xlim=(-2.2, 1), ylim=(-1.6, 0.8), aspect="equal")
    panel.set_title("Nyquist curve, which should miss the disk", fontsize="medium")


def _curves(panel: Any, x: Array, values: Array, names: tuple[str, ...]) -> None:
    """`values` is plants × x × signals."""
    for i, name in enumerate(names):
        _curve(panel, x, values[..., i], _COLOURS[i % len(_COLOURS)], figures.literal(name))
    panel.legend(frameon=False, fontsize="small")


def _curve(panel: Any, x: Array, values: Array, colour: str, label: str | None = None) -> None:
    # A plant that runs away would hide all else.
    reach = 10 * np.abs(np.nan_to_num(values[0])).clip(max=1e100).max()
    values = np.nan_to_num(values).clip(-reach, reach)
    low, high = np.quantile(criteria.drawn(values), [criteria.LOW, criteria.HIGH], axis=0)
    panel.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0)
    panel.plot(x, values[0], color=colour, label=label)


def _samples_to_show_the_plant(found: Assessment) -> int:
    """Until its slowest mode has died away; but of an integrator, only a few times what the loop takes."""
    model = found.point.model
    decay = max(1 - np.abs(model.poles()).max(), 1e-6)
    loop = _samples_to_show_the_loop(found) / 1.5 if found.stable[0] and len(found.law.tracked) else 4 * model.order
    return int(np.clip(min(model.order + 4 / decay, 10 * loop), 30, _MOST_SAMPLES))


def _rows_for(panels: int, columns: int = 2) -> int:
    return max(-(-panels // columns), 1)


def _draw_note(figure: Any, text: str) -> None:
    (panel,) = figures.panels(figure, 1, height=0.4)
    panel.set_axis_off()
    panel.text(0.5, 0.5, text, horizontalalignment="center")
