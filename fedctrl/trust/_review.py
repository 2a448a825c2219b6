"""The verdict on a controller, before it is switched on: in words, figures and pictures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError
from fedctrl.base.figures import Figure
from fedctrl.base.findings import Finding, gravest_first
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame, html_card
from fedctrl.control import DeePCController, design_of
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import Assessment, critical_signals, is_survived
from fedctrl.trust._criteria import UNKNOWN, Range, range_of
from fedctrl.trust._findings import Inquiry, not_judged, why_not_linear
from fedctrl.trust._loops import Loops, balanced, disk_phase
from fedctrl.trust._plants import TIMES, pulse_response

_VERDICTS = {"problem": "stop", "warning": "caution", "ok": "go"}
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
    peak_sensitivity: Range = UNKNOWN
    """The most that the loop amplifies a disturbance on the outputs, each taken in its typical size."""
    gain_margin: Range = UNKNOWN
    """The factor by which the gain may rise or fall. With several inputs, all margins are disk margins."""
    phase_margin: Range = UNKNOWN
    """In degrees."""
    delay_margin: Range = UNKNOWN
    """The further dead time that the loop can stand."""
    settling_time: Range = UNKNOWN
    """After a step of a set point that meets no limit, until the outputs stay within 2 % of the step."""
    overshoot: Range = UNKNOWN
    """In per cent of such a step."""
    input_noise: Range = UNKNOWN
    """The standard deviation that measurement noise gives the noisiest input, as a share of its typical size."""
    worst_point: dict[str, float] | None = None
    """For a predictor with several operating points, the signals' values at the one with the least margin."""
    set_point_error: Range = UNKNOWN
    """The integral of the outputs' absolute errors after a step of a set point, each in its typical size."""
    load_error: Range = UNKNOWN
    """The same after an unmeasured step of an input's typical size. It is infinite if a steady error remains."""
    load_peak: Range = UNKNOWN
    """The largest error after such a load, in the output's typical size."""
    findings: tuple[Finding, ...] = ()
    """The reasons as data. A grave one means "stop", and any other but a remark means "caution"."""
    binding: dict[tuple[str, str], float] = field(default_factory=dict)
    """In range control, the share of the log under whose loads each limit would bind, by (signal, side)."""
    saving: Range = UNKNOWN
    """In range control, price × input in the log, less that at the optimum under the same loads; per sample."""
    _critical: Callable[[], tuple[str, ...]] = tuple
    _shown: Assessment | None = None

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
        rivals = self._shown.rivals if self._shown else {}
        return {name: {"set_point_error": error, "load_error": load} for name, (_, error, load) in rivals.items()}

    def headline(self) -> str:
        slower = [finding.message for finding in self.findings if finding.topic == "slower" and self.verdict == "go"]
        return " ".join([f"{self.verdict.capitalize()}.", self.reasons[0], *slower[:1]])

    def _repr_html_(self) -> str:
        facts = {f"{each.level}: {each.topic} ({i})": each.message for i, each in enumerate(self.findings, 1)}
        return html_card(f"Review: {self.verdict}", facts=facts, table=self.to_frame() if self._shown else None)

    def __str__(self) -> str:
        text = "\n".join([f"{self.verdict.capitalize()}.", *(f"- {reason}" for reason in self.reasons)])
        return f"{text}\n\n{self.table()}" if self._shown else text

    def rows(self) -> list[tuple[str, ...]]:
        """The figures as text: (label, low, median, high)."""
        kind = "disk " if self._shown and self._shown.point.model.signals.n_u > 1 else ""
        return [
            (kind + label if name.endswith("margin") else label, *map(_as_text, getattr(self, name)))
            for name, label in _LABELS.items()
        ]

    def table(self) -> str:
        rows = [("", "low", "median", "high"), *self.rows()]
        if self.beside:
            rows += [("",), ("error over that of", "set point", "load")]
            rows += [(f"{name} control", *map(_as_text, ratios.values())) for name, ratios in self.beside.items()]
        return "\n".join((f"{label:<27}" + "".join(f"{cell:>9}" for cell in cells)).rstrip() for label, *cells in rows)

    def to_frame(self) -> Frame:
        """One row per figure, with the columns low, median and high."""
        return frame([getattr(self, name) for name in _LABELS], list(_LABELS), by="figure")

    def to_dict(self) -> dict[str, Any]:
        """All fields as plain values that JSON can hold. A number that is not finite becomes None."""
        of_a_finding = "topic", "level", "signal", "remedy", "message"
        return {
            "verdict": self.verdict,
            "reasons": list(self.reasons),
            **_finite({"p_stable": self.p_stable}),
            **{name: _finite(getattr(self, name)._asdict()) for name in (*_LABELS, "saving")},
            "findings": [{name: getattr(finding, name) for name in of_a_finding} for finding in self.findings],
            "beside": {name: _finite(ratios) for name, ratios in self.beside.items()},
            "binding": [{"signal": name, "side": side, "share": share} for (name, side), share in self.binding.items()],
            "worst_point": self.worst_point,
        }

    def draw(self, figure: Figure) -> None:
        figure.suptitle(f"Verdict: {self.verdict}", fontweight="bold")
        self._draw(_draw_everything, figure)

    def draw_plant(self, figure: Figure) -> None:
        """Draw the plant's step responses, with their uncertainty, on a Matplotlib figure."""
        self._draw(_draw_plant, figure)

    def draw_margins(self, figure: Figure) -> None:
        """Draw the sensitivity, and the Nyquist curves of a single loop or the disk margins of several."""
        self._draw(_draw_margins, figure)

    def draw_closed_loop(self, figure: Figure) -> None:
        """Draw the outputs and inputs after a step of each set point and of each load, beside the rivals'."""
        self._draw(_draw_closed_loop, figure)

    def _draw(self, drawing: Callable[[Figure, Assessment], None], figure: Figure) -> None:
        if self._shown:
            drawing(figure, self._shown)
        else:
            _draw_note(figure, "This loop cannot be judged.")


@one_blas_thread()
def review(ctrl: DeePCController) -> Review:
    """Say whether a controller can be switched on: "go", "caution" or "stop", with reasons, remedies and margins.

    The controller's linear law is closed around plants drawn from what its predictor's data allow: at each operating
    point, and in range control for each set of limits that may bind. "Go" needs 99 % of these loops to be stable, 95 %
    to have a peak sensitivity of at most 2.5, and a response that is not much slower than under PI control. What
    cannot be judged, such as a law that is not linear or a model of unknown error, never gets "go".

    The controller is left as it is, and the same controller always gets the same review.
    """
    remedy = "Make one with fc.tune(predictor) or fc.DeePCController(predictor)."
    check.instance(ctrl, DeePCController, "review needs a controller", remedy)
    predictor = ctrl.predictor
    doubts = [each if isinstance(each, Finding) else Finding(*each) for each in predictor.doubts]
    try:
        inquiry = Inquiry(ctrl)
    except FedctrlError as error:
        return _review(
            [*doubts, not_judged(str(error))], _critical=partial(tuple, predictor.inputs + predictor.outputs)
        )

    findings, shown, worst = inquiry.findings(doubts), inquiry.shown, inquiry.worst_first[0].point
    fields: dict[str, Any] = {"_shown": shown, "_critical": partial(critical_signals, predictor, inquiry.design)}
    for name in _LABELS.keys() & shown.figures:  # the extremes of all points, about the median at one
        ranges = np.array([range_of(at.figures[name]) for at in inquiry.assessments if name in at.figures])
        fields[name] = Range(float(ranges.min()), range_of(shown.figures[name]).median, float(ranges.max()))
    if inquiry.knows_its_error:
        fields["p_stable"] = min(at.p_stable for at in inquiry.assessments)
    if len(predictor.operating_points) > 1:
        fields["worst_point"] = dict(zip(predictor.signals.names, worst.sample.tolist(), strict=True))
    if inquiry.economics:
        fields |= {"binding": inquiry.economics.binding, "saving": inquiry.economics.saving}
    if inquiry.critical is not None:
        fields["_critical"] = partial(tuple, inquiry.critical)
    return _review(findings, **fields)


def _review(findings: list[Finding], **fields: Any) -> Review:
    ordered = gravest_first(findings)
    return Review(_VERDICTS[ordered[0].level], tuple(each.message for each in ordered), findings=ordered, **fields)


@one_blas_thread()
def survives(ctrl: DeePCController, lost: Iterable[str]) -> bool:
    """Whether the other loops can go on while all these inputs and outputs are out of service."""
    return not why_not_linear(ctrl) and is_survived(ctrl.predictor, design_of(ctrl).changed(out_of_service=[]), lost)


def _as_text(value: float) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞"
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


# --- Pictures. A line is the predictor's own model, and a band holds 90 % of the plants drawn.

_COLOURS = figures.FEDERATED, figures.ALONE, "#1b9e77", "#7570b3", "#e7298a", "#66a61e"
_ROW = 2.3  # inches
_MOST_SAMPLES = 3000
_NYQUIST_CURVES = 40
_PLANTS = 100
_RIVAL_STYLES = {"present": "--", "plain PI": ":"}


def _draw_everything(figure: Figure, at: Assessment) -> None:
    rows = [math.ceil(at.point.model.signals.n_u / 2), 1.3, _closed_loop_layout(at)[0]]
    if hasattr(figure, "set_size_inches"):
        figure.set_size_inches(8.5, 0.9 + _ROW * sum(rows))
    parts = figure.subfigures(3, height_ratios=rows)
    for draw, part in zip((_draw_plant, _draw_margins, _draw_closed_loop), parts, strict=True):
        draw(part, at)


def _draw_plant(figure: Figure, at: Assessment) -> None:
    """One panel per input: the outputs after a step of its typical size."""
    point, model, n_u = at.point, at.point.model, at.point.model.signals.n_u
    # Until its slowest mode has died away; but of an integrator, only a few times what the loop takes.
    loop = _response_time(at) if at.follows else 4 * model.order
    samples = int(np.clip(min(model.order + 4 / max(1 - point.growth, 1e-6), 10 * loop), 30, _MOST_SAMPLES))
    steps = pulse_response(point.plants.A[: 1 + _PLANTS], point.plants.B[: 1 + _PLANTS], samples).cumsum(axis=1)

    panels = figures.panels(figure, math.ceil(n_u / 2), min(n_u, 2))
    for i, name in enumerate(model.inputs):
        _curves(panels[i], model.dt * np.arange(samples), steps[..., i] * point.output_scale, model.outputs)
        panels[i].set_title(f"Plant: {figures.literal(name)} rises by {model.scale[i]:.3g}", fontsize="medium")
        panels[i].set(xlabel="time", ylabel="change")
    for unused in panels[n_u:]:
        unused.remove()


def _draw_margins(figure: Figure, at: Assessment) -> None:
    loops = Loops(at.point.plants[: 1 + _PLANTS], at.law)
    left, right = figures.panels(figure, 1, 2, height=1.3 * _ROW)
    frequencies = loops.grid.frequencies
    shown = frequencies >= frequencies[np.argmax(loops.sensitivity[0] > 0.05)].clip(1e-4, 0.03)

    def spectrum(panel: Any, values: Array, title: str) -> None:
        _curve(panel, frequencies[shown] / at.point.model.dt, values[:, shown], _COLOURS[0])
        panel.set(xlabel="frequency (rad per unit of time)", ylim=(0, None))
        panel.set_title(title, fontsize="medium")
        figures.logarithmic(panel, "x")

    spectrum(left, loops.sensitivity, "Sensitivity, which should stay below the line")
    left.axhline(criteria.ROBUST, color=figures.ALONE, linestyle="--", linewidth=1)
    left.set_ylim(0, np.clip(left.get_ylim()[1], 3, 10))
    if at.point.model.signals.n_u > 1:
        spectrum(right, np.degrees(disk_phase(balanced(loops.input_sensitivity))), "Disk phase margin (°)")
        return

    circle = -1 + np.exp(2j * np.pi * np.linspace(0, 1, 100)) / criteria.ROBUST
    own, others = loops.loop_gain[0], loops.loop_gain[1 : 1 + _NYQUIST_CURVES].T
    right.fill(circle.real, circle.imag, color=figures.ALONE, alpha=0.2, linewidth=0)
    right.plot(others.real, others.imag, color=_COLOURS[0], alpha=0.12, linewidth=0.8)
    right.plot(own.real, own.imag, color=_COLOURS[0])
    right.plot(-1, 0, "+", color=figures.ALONE)
    right.set(xlim=(-2.2, 1), ylim=(-1.6, 0.8), aspect="equal")
    right.set_title("Nyquist curve, which should miss the disk", fontsize="medium")


def _draw_closed_loop(figure: Figure, at: Assessment) -> None:
    """The outputs above the inputs after a step of each set point, and of a load on each input, beside the rivals'."""
    if not at.follows:
        _draw_note(figure, "The loop follows no set point." if at.stable[0] else "The loop is unstable.")
        return
    point, model, tracked = at.point, at.point.model, at.law.tracked
    titles = [f"Set point of {model.outputs[i]} rises by {point.output_scale[i]:.3g}" for i in tracked]
    titles += [f"Load of {size:.3g} on {name}" for name, size in zip(model.inputs, point.input_scale, strict=True)]
    shown = min(1.5 * _response_time(at), TIMES[-2]) >= TIMES
    time = TIMES[shown] * model.dt

    def responses(loops: Loops) -> tuple[Array, Array]:
        """(outputs, inputs), each as plants × time × signals × steps."""
        outputs = loops.set_points_to_outputs[..., tracked], loops.loads_to_outputs
        inputs = loops.set_points_to_inputs[..., tracked], loops.input_sensitivity - np.eye(model.signals.n_u)
        y, u = (loops.grid.step_responses(np.concatenate(parts, axis=-1))[:, shown] for parts in (outputs, inputs))
        return y * point.output_scale[:, None], u * point.input_scale[:, None]

    ours = responses(Loops(point.plants[np.flatnonzero(at.stable)[: 1 + _PLANTS]], at.law))
    theirs = {name: responses(Loops(point.plants[:1], rival.law)) for name, rival in at.rivals.items()}
    rows, columns = _closed_loop_layout(at)
    panels = np.reshape(figures.panels(figure, rows, columns, sharex=True), (rows, columns))
    for side, names in enumerate((model.outputs, model.inputs)):
        for unused in panels[side::2].flat[len(titles) :]:
            unused.remove()
        for i, panel in enumerate(panels[side::2].flat[: len(titles)]):
            for name, rival in theirs.items():
                for j, (values, colour) in enumerate(zip(rival[side][0, ..., i].T, cycle(_COLOURS))):
                    panel.plot(time, values, _RIVAL_STYLES[name], color=colour, linewidth=1, label=None if j else name)
            _curves(panel, time, ours[side][..., i], names)
            panel.set_title("" if side else figures.literal(titles[i]), fontsize="medium")
            panel.set(xlabel="time" if side else "", ylabel="change of input" if side else "change of output")


def _closed_loop_layout(at: Assessment) -> tuple[int, int]:
    """(rows, columns), for two panels to each step."""
    n_u = at.point.model.signals.n_u
    columns = 2 if n_u <= 2 else 3
    return 2 * math.ceil((len(at.law.tracked) + n_u) / columns), columns


def _response_time(at: Assessment) -> float:
    """In samples, until most loops have settled after a set point, and the model's has nearly recovered from a load."""
    outputs = at.own_loop.after_loads(at.law.tracked).outputs[0]
    distance = np.abs(outputs - outputs[-1]).max(axis=(1, 2))
    recovery = TIMES[distance >= 0.05 * distance.max()][-1]
    settling = criteria.quantile(at.figures["settling_time"][at.stable], criteria.MOST) / at.point.model.dt
    return float(max(settling, recovery, 15))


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


def _draw_note(figure: Figure, text: str) -> None:
    (panel,) = figures.panels(figure, 1, height=0.4)
    panel.set_axis_off()
    panel.text(0.5, 0.5, text, horizontalalignment="center")
