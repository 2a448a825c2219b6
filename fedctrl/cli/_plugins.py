"""List the weighting rules and the QP back ends, and where each comes from."""

import argparse

from fedctrl import plugins
from fedctrl.cli._common import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none of its own."""


def run(args: argparse.Namespace) -> Outcome:
    facts = {"weightings": plugins.weightings(), "backends": plugins.backends()}
    titles = "Weighting rules (--weighting)", "Back ends (--backend)"
    parts = [
        "\n".join([title, *(f"  {name:16} {source}" for name, source in offered.items())])
        for title, offered in zip(titles, facts.values(), strict=True)
    ]
    return Outcome("\n\n".join(parts), facts)
