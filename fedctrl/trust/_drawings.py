"""The pictures of a review. A line is the predictor's own model, and a band holds 90 % of the plants drawn."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import Assessment, Rival
from fedctrl.trust._frequencies import TIMES
from fedctrl.trust._loops import Loops, balanced, disk_size

_COLOURS = figures.FEDERATED, figures.ALONE, "#1b9e77", "#7570b3", "#e7298a", "#66a61e"
_ROW = 2.3  # inches
_MOST_SAMPLES = 3000
_NYQUIST_CURVES = 40
_PLANTS = 100
_RIVAL_STYLES = {"present": "--", "plain PI": ":"}


def everything(figure: Any, found: Assessment, rivals: Sequence[Rival]) -> None:
    n_u = found.point.model.signals.n_u
    rows = [_rows_for(n_u), 1.3, 2 * _rows_for(len(found.law.tracked) + n_u, _columns_for(n_u))]
    if hasattr(figure, "set_size_inches"):
        figure.set_size_inches(8.5, 0.9 + _ROW * sum(rows))
    parts = figure.subfigures(3, height_ratios=rows)
    plant(parts[0], found)
    margins(parts[1], found)
    closed_loop(parts[2], found, rivals)


def plant(figure: Any, found: Assessment) -> None:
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


def margins(figure: Any, found: Assessment) -> None:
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


def closed_loop(figure: Any, found: Assessment, rivals: Sequence[Rival]) -> None:
    """The outputs above the inputs after a step of each set point, and of a load on each input, beside the rivals'."""
    model, tracked = found.point.model, found.law.tracked
    if not found.stable[0] or not len(tracked):
        note(figure, "The loop follows no set point." if found.stable[0] else "The loop is unstable.")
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


def note(figure: Any, text: str) -> None:
    (panel,) = figures.panels(figure, 1, height=0.4)
    panel.set_axis_off()
    panel.text(0.5, 0.5, text, horizontalalignment="center")
