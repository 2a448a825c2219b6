"""The reports, and all that they say of a controller before it is switched on.

Each is one HTML file with its pictures inside, and no script. Whatever a user named is escaped.
"""

import math
import re
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fedctrl as fc
from fedctrl.base.errors import collected_warnings, warn
from fedctrl.base.figures import rendered
from fedctrl.base.files import printable
from fedctrl.cli._console import with_flags
from fedctrl.cli._options import Numbers, for_a_shell
from fedctrl.evaluation import Replay, replay
from fedctrl.fleets import shows_nothing
from fedctrl.trust import Range

MOST_LISTED = 100
"""Of units, or of warnings."""


def render(template: str, warnings: list[str], **values: Any) -> bytes:
    import jinja2

    loader = jinja2.PackageLoader("fedctrl.cli._report", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    pages.filters.update(number=number, with_flags=_message, picture=_picture)
    pages.globals.update(gain_table=_gain_table)
    if "review" in values:  # the page opens with its reasons already
        warnings = [warning for warning in warnings if warning not in values["review"].reasons]
    page = pages.get_template(template).render(values, warnings=_listed(warnings), version=fc.__version__)
    return printable(page).encode()


def number(value: Any) -> str:
    """A number to three digits, or a list of them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(number, value)) + "]"
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def _message(text: str) -> Any:
    """A message of the library, escaped, with the commands that it names set as code."""
    from markupsafe import Markup, escape

    return Markup(re.sub(r"`(fedctrl [a-z -]+)`", r"<code>\1</code>", str(escape(with_flags(text)))))


def _gain_table(predictor: fc.Predictor) -> Any:
    from markupsafe import Markup

    table = fc.steady_gains(predictor).matrix().to_html(border=0, justify="left")
    return Markup(f'<p>The steady gains, each with its 90 % band:</p><div class="table">{table}</div>')


def _listed(warnings: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(warnings))
    if len(distinct) <= MOST_LISTED:
        return distinct
    return [f"… {len(distinct) - MOST_LISTED} more are in --json.", *distinct[-MOST_LISTED:]]


def _picture(draw: Callable[[Any], None]) -> str:
    """What `draw` puts on a figure, as the source of an image."""
    return "data:image/png;base64," + b64encode(rendered(draw)).decode()


# --- A controller

_ARGUMENTS = {
    "u_bounds": "bounds on the inputs",
    "du_bounds": "bounds on their moves",
    "y_bounds": "bounds on the outputs",
    "terms": "further costs and limits",
    "risk": "share of the time past those",
    "Q": "weight on the outputs' errors",
    "Q_range": "on their distance from the steady-state optimum",
    "Q_delta": "on their changes",
    "R": "on the inputs",
    "R_delta": "on their moves",
    "price": "of the inputs, where a step is given none",
    "terminal_cost": "cost past the horizon",
    "regularizer": "of textbook DeePC",
    "offset_free": "whether a load is estimated",
    "estimator": "of the state and the load",
    "feedforward": "how far a measured disturbance is acted on",
    "blocks": "over which the input is held",
    "backend": "the QP solver",
}

_FIGURES = {
    "peak sensitivity": "the most that the loop amplifies a disturbance; under 2 is robust",
    "gain margin": "by how much the plant's gain may rise or fall",
    "phase margin": "the further phase lag that the loop can stand",
    "delay margin": "the further dead time that it can stand",
    "settling time": "to within 2 % of a step of the set point",
    "overshoot": "of that step",
    "error after a set point": "the integral of the outputs' errors after that step, each in its typical size",
    "error after a load": "the same after an unmeasured step on an input",
    "peak after a load": "the largest error after that load",
    "noise in the input": "what sensor noise adds to it, over its typical size",
}


@dataclass(frozen=True, eq=False)
class Appraisal:
    ctrl: fc.DeePCController
    review: fc.Review
    replay: Replay | None
    """None without a log that shows the plant, or if the loop diverged."""
    experiment: fc.Experiment | str
    """The test to run next, or why none can be proposed."""


def appraise(ctrl: fc.DeePCController, set_point: Numbers | None) -> Appraisal:
    return Appraisal(ctrl, fc.review(ctrl), _replay(ctrl, set_point), _experiment(ctrl))


def verdict_text(review: fc.Review, predictor: fc.Predictor) -> str:
    """The verdict and its reasons, with the table of figures if these mean anything."""
    if not shows_nothing(predictor):
        return with_flags(str(review))
    return with_flags("\n".join([f"{review.verdict.capitalize()}.", *(f"- {reason}" for reason in review.reasons)]))


def _replay(ctrl: fc.DeePCController, set_point: Numbers | None) -> Replay | None:
    record = ctrl.predictor.record
    if record is None or shows_nothing(ctrl.predictor):
        return None
    try:
        return replay(ctrl, record, set_point)
    except fc.DataError as error:
        warn(f"Even with its own model as the plant, the controller fails. {error}")
        return None


def _experiment(ctrl: fc.DeePCController) -> fc.Experiment | str:
    try:
        with collected_warnings():  # they concern a test that nobody has asked for yet
            return fc.next_experiment(ctrl)
    except fc.FedctrlError as error:
        return str(error)


class Tile(NamedTuple):
    """One of the figures at the head of the page."""

    label: str
    value: str
    note: str


def controller_values(appraisal: Appraisal, saved: Path | None) -> dict[str, Any]:
    """What review.html is filled in with."""
    return {
        "predictor": appraisal.ctrl.predictor,
        "review": appraisal.review,
        "replay": appraisal.replay,
        "experiment": appraisal.experiment,
        "shows_nothing": shows_nothing(appraisal.ctrl.predictor),
        "is_judged": not (
            math.isnan(appraisal.review.peak_sensitivity.median) or shows_nothing(appraisal.ctrl.predictor)
        ),
        "tiles": _tiles(appraisal.review, len(appraisal.ctrl.predictor.inputs)),
        "meaning_of": _meaning_of,
        "arguments": _arguments(appraisal.ctrl),
        "saved": saved and {"in_python": repr(str(saved)), "in_a_shell": for_a_shell(saved)},
    }


def _tiles(review: fc.Review, inputs: int) -> list[Tile]:
    def tile(label: str, figure: Range, unit: str = "") -> Tile:
        low, median, high = (number(value) + unit * math.isfinite(value) for value in figure)
        return Tile(label, median, f"{low} to {high}")

    stable = "unknown" if math.isnan(review.p_stable) else f"{number(100 * review.p_stable)} %"
    return [
        Tile("Stable on", stable, "of the likely plants"),
        tile("Peak sensitivity", review.peak_sensitivity),
        tile("Phase margin" if inputs == 1 else "Disk phase margin", review.phase_margin, "°"),
        tile("Settling time", review.settling_time),
        tile("Overshoot", Range(*np.round(review.overshoot, 1)), " %")
        if math.isnan(review.saving.median)
        else tile("Saving per sample", review.saving),
    ]


def _meaning_of(label: str) -> str:
    return next((meaning for figure, meaning in _FIGURES.items() if figure in label), "")


def _arguments(ctrl: fc.DeePCController) -> list[tuple[str, str, str]]:
    """(name, value, meaning) of each argument that is in use."""
    rows = []
    for name, meaning in _ARGUMENTS.items():
        value = getattr(ctrl, name)
        is_unused = value is None or value is False or (name == "terms" and not value)
        if not is_unused:
            rows.append((name, _in_words(name, value), meaning))
    return rows


def _in_words(argument: str, value: Any) -> str:
    if argument.endswith("bounds"):
        return " to ".join(map(_bound, value))
    if argument == "price":
        return _bound(value)
    return re.sub(
        r"\d+\.\d{4,}", lambda digits: f"{float(digits[0]):.3g}", number(value)
    )  # also within an object's repr


def _bound(side: Any) -> str:
    """One side of a bound, without repeating what is the same for all steps or all signals."""
    if side is None:
        return "open"
    values = np.asarray(side, float)
    while values.ndim and (values == values[0]).all():
        values = values[0]
    return number(values)


def weighted_units(found: fc.Explanation) -> list[tuple[int, str]]:
    """The units that the page lists, each with its weight in words."""
    return [(unit, _why(found, unit)) for unit in found.ranking[:MOST_LISTED].tolist()]


def _why(found: fc.Explanation, unit: int) -> str:
    """A unit's weight in words, from how it stands among the other peers."""
    if unit == 0:
        return "the target"
    if not found.uses_peers:
        return "left out: the target is best alone"

    peer_weights = found.predictor.weights[1:]
    used = 1 + np.flatnonzero(peer_weights >= 0.01 * peer_weights.max())
    usual_distance = max(float(np.median(found.distances[used])), 1e-300)
    usual_noise = np.median(found.noise[used], axis=0)

    traits = []
    if found.distances[unit] > 2 * usual_distance:
        times = min(found.distances[unit], 1e6 * usual_distance) / usual_distance
        traits.append(f"{times:,.0f} times the usual distance")
    if (found.noise[unit] > 2 * usual_noise).any():
        traits.append("over twice the usual noise")

    if unit in used:
        return f"used, despite {' and '.join(traits)}" if traits else "used"
    return f"left out: {' and '.join(traits) or 'the others fit the target better'}"
