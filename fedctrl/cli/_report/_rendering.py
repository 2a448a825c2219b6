"""From a template and its values to a page. Whatever a user named is escaped."""

import math
import re
from base64 import b64encode
from collections.abc import Callable
from typing import Any

import numpy as np

import fedctrl as fc
from fedctrl.base.figures import rendered
from fedctrl.base.files import printable
from fedctrl.cli._console import with_flags

MOST_LISTED = 100
"""Of units, or of warnings."""


def render(template: str, warnings: list[str], **values: Any) -> bytes:
    import jinja2

    loader = jinja2.PackageLoader("fedctrl.cli._report", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    pages.filters.update(number=number, with_flags=_message, picture=_picture)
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


def _listed(warnings: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(warnings))
    if len(distinct) <= MOST_LISTED:
        return distinct
    return [*distinct[:MOST_LISTED], f"… and {len(distinct) - MOST_LISTED} more."]


def _picture(draw: Callable[[Any], None]) -> str:
    """What `draw` puts on a figure, as the source of an image."""
    return "data:image/png;base64," + b64encode(rendered(draw)).decode()
