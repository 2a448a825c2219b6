"""Reduce logs to the small summaries that can stand in for them as peers.

example:
  fedctrl summarize rig2.csv --inputs Q1 Q2 --outputs T1 T2 --dt 6 --t-ini 4 --horizon 10

The whole fleet must agree on --dt and --t-ini. A summary serves any horizon up to its own.
"""

from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.base.files import portable_stems, require_writable, write_all
from fedctrl.cli._console import Outcome
from fedctrl.cli._files import as_bytes, check_outputs, is_stream, read_records
from fedctrl.cli._options import Destination, add_reading_options, destination, path, reading_of, work_of
from fedctrl.federation import files_in


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("logs", type=path, nargs="+", metavar="LOG", help="logs, or folders of them")
    add_reading_options(parser)
    parser.add_argument("--t-ini", type=int, default=6, metavar="N", help="samples of history (default: %(default)s)")
    parser.add_argument("--horizon", type=int, default=12, metavar="N", help="samples ahead (default: %(default)s)")
    parser.add_argument("--by-range", action="store_true", help="keep what `fit --schedule-on` needs, in a larger file")
    parser.add_argument(
        "--out",
        "-o",
        type=destination,
        default=".",
        metavar="PATH",
        help="a folder for the files <log>.fedctrl; or, for one log, a file (default: the current folder)",
    )


def run(args: Namespace) -> Outcome:
    t_ini, horizon, work = args.t_ini, args.horizon, work_of(args)
    logs = files_in(args.logs)
    require_writable(args.out.path, folder=not _names_a_file(args.out, len(logs)))

    files, records = zip(*read_records(logs, reading_of(args), work), strict=True)
    summary_files = _summary_files(files, records, args.out)
    check_outputs(summary_files, logs)
    if args.by_range:
        summaries: Iterable[fc.Summary] = (fc.RangeSummary(record, t_ini, horizon) for record in records)
    else:
        summaries = fc.summarize(records, t_ini, horizon, **work)

    contents, lines, written, refusals = {}, [], [], []
    for log, summary, file in zip(files, summaries, summary_files, strict=True):
        try:
            contents[file] = as_bytes(summary)
        except fc.FileError as too_short_to_hide:
            refusals.append(f"{log} gets no summary. {too_short_to_hide}")
            continue
        lines.append(f"{log} ({summary.samples:,} samples, dt={summary.dt:g}) -> {file}")
        written.append({"log": log, "summary": file, "samples": summary.samples, "dt": summary.dt})
    if not contents:
        raise fc.FileError(refusals[0])
    for refusal in refusals:
        warn(refusal)
    write_all(contents, make_folder=True)
    return Outcome("\n".join(lines), {"t_ini": t_ini, "horizon": horizon, "summaries": written})


def _names_a_file(out: Destination, summaries: int) -> bool:
    return summaries == 1 and not out.is_folder and (bool(out.path.suffix) or is_stream(out.path))


def _summary_files(logs: Sequence[Path], records: Sequence[fc.Dataset], out: Destination) -> list[Path]:
    """Where each record's summary goes: <log>.fedctrl, or <log>-<unit>.fedctrl if the log holds several."""
    if _names_a_file(out, len(records)):
        return [out.path]
    units_in = Counter(logs)
    with_units = portable_stems(f"{log.stem}-{record.name}" for log, record in zip(logs, records, strict=True))
    stems = [log.stem if units_in[log] == 1 else stem for log, stem in zip(logs, with_units, strict=True)]
    return [out.path / f"{stem}.fedctrl" for stem in stems]
