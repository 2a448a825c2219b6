"""Run the benchmarks, and print their tables as Markdown.

step_time.py, scheduled.py, trust.py, health.py, handing_back.py and exported.py take options: run them directly.
"""

import argparse
import importlib
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent))

# Each module is imported only when it runs, or its libraries would count towards the others' memory.
PARTS = {
    "peers": "side_by_side",
    "scaling": "scaling",
    "starting": "starting",
    "jobs": "whole_jobs",
    "fleet": "whole_fleet",
    "site": "site_exports",
    "files": "oversized_files",
    "reading": "reading",
    "summaries": "summaries",
    "comparing": "comparing",
    "borrowing": "borrowing",
    "tuning": "tuning",
    "quality": "quality",
    "identification": "identification",
    "direct": "direct_term",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(PARTS)} (default: all)")
    parser.add_argument("--plot", help="where to save the picture of the scaling")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in args.parts or PARTS:
        try:
            importlib.import_module(PARTS[name]).run(*([args.plot] if name == "scaling" else []))
        except FileNotFoundError as error:
            print(f"\nSkipped the rest of {name}: {error}")
