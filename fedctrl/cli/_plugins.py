"""List the weighting rules, the QP back ends and the connections to plants, and where each comes from."""

from argparse import ArgumentParser, Namespace

import fedctrl as fc
from fedctrl.cli._console import Outcome


def add_arguments(parser: ArgumentParser) -> None:
    """It has none of its own."""


def run(args: Namespace) -> Outcome:
    lists = [
        ("weightings", "Weighting rules (--weighting)", fc.plugins.weightings()),
        ("backends", "Back ends (--backend)", fc.plugins.backends()),
        ("connections", "Connections (kind, in a plant file)", fc.plugins.connections()),
    ]
    paragraphs = []
    for _, title, offered in lists:
        lines = [f"  {name:16} {source}" for name, source in offered.items()]
        paragraphs.append("\n".join([title, *lines]))
    return Outcome("\n\n".join(paragraphs), {key: offered for key, _, offered in lists})
