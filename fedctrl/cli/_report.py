"""The reports, and all that they say of a controller before it is switched on.

Each is one HTML file with its pictures inside, and no script. Whatever a user named is escaped.
"""

import math
import re
from base64 import b64encode
from collections.abc import Callable
from functools import cache
from itertools import compress
from typing import Any

import numpy as np

import fedctrl as fc
from fedctrl.base.errors import warn, warnings_so_far
from fedctrl.base.figures import rendered
from fedctrl.base.files import printable
from fedctrl.base.results import Frame, frame
from fedctrl.cli._console import for_a_shell
from fedctrl.cli._options import Keywords, Numbers, with_flags
from fedctrl.evaluation import replay
from fedctrl.fleets import attempt, shows_nothing

_MOST_UNITS = 100  # in a table of weights


def meets(verdict: str, required: str) -> bool:
    """Whether a verdict is at least as good as --require asks."""
    best_first = "go", "caution", "stop", "failed"
    return best_first.index(verdict) <= best_first.index(required)


def verdict_text(review: fc.Review, predictor: fc.Predictor) -> str:
    """The verdict and its reasons, with the table of figures if these mean anything."""
    text = with_flags(str(review))
    return text.partition("\n\n")[0] if shows_nothing(predictor) else text


def appraise(ctrl: fc.DeePCController, review: fc.Review, set_point: Numbers | None) -> Keywords:
    """What controller.html shows of any controller: with its review, its simulated loop and the test to run next."""
    predictor, loop = ctrl.predictor, None
    if predictor.record is not None and not shows_nothing(predictor):
        try:
            loop = replay(ctrl, predictor.record, set_point)
        except fc.DataError as error:
            warn(f"Even with its own model as the plant, the controller fails. {error}")
    return {"ctrl": ctrl, "predictor": predictor, "review": review, "replay": loop, "experiment": _experiment(ctrl)}


def _experiment(ctrl: fc.DeePCController) -> fc.Experiment | str:
    """Or why none can be proposed. Its warnings are dropped: they concern a test that nobody has asked for yet."""
    return attempt(fc.next_experiment, ctrl).result


def render(template: str, **values: Any) -> bytes:
    """The page, which repeats the command's warnings so far."""
    told = values["review"].reasons if "review" in values else ()  # the page opens with these already
    warnings = [warning for warning in dict.fromkeys(warnings_so_far()) if warning not in told]
    return printable(_templates().get_template(template).render(values, warnings=warnings)).encode()


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("fedctrl.cli")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    pages.filters.update(number=_number, message=_message, picture=_picture, table=_table, for_a_shell=for_a_shell)
    pages.globals.update(fc=fc, frame=frame, isnan=math.isnan, shows_nothing=shows_nothing)
    pages.globals.update(weights=_weights, notes=_notes)
    return pages


def _number(value: float) -> str:
    """To three digits."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def _message(text: str) -> Any:
    """A message of the library, escaped, with the commands that it names set as code."""
    from markupsafe import Markup, escape

    return Markup(re.sub(r"`(fedctrl [a-z -]+)`", r"<code>\1</code>", str(escape(with_flags(text)))))


def _picture(draw: Callable[[Any], None], shows: str) -> Any:
    """What `draw` puts on a figure, as an image."""
    from markupsafe import Markup

    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(shows, b64encode(rendered(draw)).decode())


def _table(table: Frame) -> Any:
    """pandas escapes its cells and headings."""
    from markupsafe import Markup

    html = table.to_html(border=0, justify="left", na_rep="", float_format=_number, index_names=False)
    return Markup(f'<div class="table">{html}</div>')


def _weights(found: fc.Explanation) -> Frame:
    """The heaviest units, each with its weight in words, from how it stands among the peers that were used."""
    weights = found.predictor.weights
    why = ["the target"] + ["left out: the target is best alone"] * (len(weights) - 1)
    if found.uses_peers:
        used = 1 + np.flatnonzero(weights[1:] >= 0.01 * weights[1:].max())
        is_far = found.distances > 2 * np.median(found.distances[used])
        is_noisy = (found.noise > 2 * np.median(found.noise[used], axis=0)).any(axis=1)
        for unit in found.ranking[1:_MOST_UNITS]:
            faults = " and ".join(compress(["distance", "noise"], [is_far[unit], is_noisy[unit]]))
            if unit in used:
                why[unit] = f"used, despite over twice the usual {faults}" if faults else "used"
            else:
                why[unit] = f"left out: over twice the usual {faults}" if faults else "left out: others fit better"
    return found.to_frame().assign(why=why).iloc[found.ranking[:_MOST_UNITS]]


def _notes(fleet: fc.FleetVerdicts) -> tuple[list[str], dict[str, list[str]]]:
    """What is to be said of every controller, and what of each unit besides."""
    notes = {}
    for name, unit in fleet.units.items():
        reasons = unit.reasons[1:] if unit.verdict == "go" else unit.reasons  # the first only repeats the figures
        notes[name] = [*reasons, *unit.warnings]
        if unit.controller and not (unit.file and unit.file.stem == name):
            notes[name].append(f"It is saved as {unit.file.name}." if unit.file else "It was not saved.")
    tuned = [notes[name] for name, unit in fleet.units.items() if unit.controller]
    shared = [note for note in tuned[0] if all(note in own for own in tuned)]
    return shared, {name: [note for note in own if note not in shared] for name, own in notes.items()}
