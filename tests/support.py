"""What many tests need: the shared reference material, if it is there."""

import importlib.util
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


def shared(relative):
    """The path of a reference file. Where it is absent, a test skips and a benchmark gets a FileNotFoundError."""
    path = SHARED / relative
    if not path.exists():
        reason = f"needs the reference file ../shared/{relative}, which is not part of the repository"
        if "pytest" in sys.modules:
            sys.modules["pytest"].skip(reason)
        raise FileNotFoundError(reason)
    return path


def reference_fleet():
    """The independent plants, oracles and scores."""
    if "reference_fleet" not in sys.modules:
        spec = importlib.util.spec_from_file_location("reference_fleet", shared("reference/fleet.py"))
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])
    return sys.modules["reference_fleet"]
