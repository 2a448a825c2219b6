"""The options of `fedctrl fit` that say which predictor and which controller to make."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.cli._console import stage
from fedctrl.cli._options import Joined, Keywords, columns, keywords, numbers, or_auto
from fedctrl.data import oversampling

_USUAL_Q, _USUAL_R = 1.0, 0.01
_SPECIFICATION = {"settling_time", "overshoot", "peak_sensitivity"}
_FIX_THE_SPEED = {"R", "R_delta", "ridge"}


def add_predictor_options(parser: ArgumentParser) -> None:
    predictor = Keywords(parser, "predictor", "the predictor")
    predictor.add("--t-ini", type=or_auto(int), metavar="N", help="samples of history (default: auto)")
    predictor.add("--horizon", type=or_auto(int), metavar="N", help="samples ahead (default: auto)")
    predictor.add(
        "--gain",
        "gains",
        nargs=4,
        action="append",
        metavar=("INPUT", "OUTPUT", "LOW", "HIGH"),
        help='what you know of a steady gain, also of a disturbance; "none" leaves a side open, and 0 0 is no response',
    )
    predictor.add("--weighting", metavar="RULE", help="see `fedctrl plugins` (default: auto)")
    predictor.add("--fusion", choices=("auto", "average", "pool"), help="(default: auto)")
    predictor.add(
        "--feedthrough",
        action=BooleanOptionalAction,
        help="whether an input acts on the outputs of the same sample (default: as the logs show)",
    )
    predictor.group.add_argument(
        "--schedule-on",
        type=columns,
        action=Joined,
        metavar="NAME",
        help='for a nonlinear plant: the signals that set its operating point, with commas between, or "auto" '
        '(default: a linear predictor, with advice on scheduling; "none" saves the time that the advice takes)',
    )


def predictor_arguments(args: Namespace) -> dict[str, Any]:
    """Those that the user gave of `FederatedPredictor`'s, and always the window."""
    given: dict[str, Any] = {"t_ini": "auto", "horizon": "auto"} | keywords(args, "predictor")
    if "gains" in given:
        given["gains"] = _known_gains(given["gains"])
    if scheduled_on(args) and given.get("fusion") == "average":
        raise fc.ArgumentError("A scheduled predictor pools its peers. Leave out --fusion.")
    return given


def _known_gains(options: list[list[str]]) -> dict[tuple[str, str], tuple[float | None, ...]]:
    gains = {}
    for driver, output, *sides in options:
        if (driver, output) in gains:
            raise fc.ArgumentError(f"--gain {driver} {output} is given twice. Give one range for it.")
        try:
            gains[driver, output] = tuple(None if side == "none" else float(side) for side in sides)
        except ValueError:
            raise fc.ArgumentError(f'--gain {driver} {output} takes two numbers or "none", not {sides}.') from None
    return gains


def scheduled_on(args: Namespace) -> str | list[str] | None:
    """The `on` of a scheduled predictor, or None for a linear one."""
    if args.schedule_on in (None, ("none",)):
        return None
    return "auto" if args.schedule_on == ("auto",) else list(map(str, args.schedule_on))


def fitting_stage(record: fc.Dataset, what: str, progress: bool) -> AbstractContextManager[None]:
    """The stage of fitting `what`. An oversampled log makes it long, so the user hears of that at its start."""
    doing = f"Fitting {what}, at dt={record.dt:g}."
    if advice := oversampling(record):
        warn(advice)
        return stage(f"{doing} {advice}", progress=True)
    return stage(doing, progress)


def add_controller_options(parser: ArgumentParser) -> None:
    about = "A value is one number, or one per signal with commas between; inf leaves a bound open."
    limits = Keywords(parser, "controller", "the limits", about)
    bounds: dict[str, Any] = {"type": numbers, "nargs": 2, "metavar": ("LOW", "HIGH")}
    limits.add("--u-bounds", help="on the inputs", **bounds)
    limits.add("--du-bounds", help="on the input moves", **bounds)
    limits.add("--y-bounds", help="on the outputs, soft", **bounds)
    limits.add("--safety-bounds", help="on the outputs, outranking --y-bounds", **bounds)
    limits.add(
        "--risk", type=float, metavar="SHARE", help="of the time that an output may be past its bound, such as 0.05"
    )
    limits.add("--price", type=numbers, metavar="COST", help="of each input: hold --y-bounds at the least cost")

    about = "By default it is the quickest that the data can vouch for, with no steady error."
    tuning = Keywords(parser, "controller", "the tuning", about)
    tuning.add("--settling-time", type=float, metavar="SECONDS", help="to within 2 %% of a set-point step")
    tuning.add("--overshoot", type=float, metavar="PERCENT", help="the most that is allowed")
    tuning.add("--peak-sensitivity", type=float, metavar="MS", help="lower is more robust (default: 2)")
    tuning.add(
        "--offset-free",
        action=BooleanOptionalAction,
        help="leave no steady error under a constant load (default: on, unless you give weights)",
    )
    tuning.add(
        "--blocks", type=_blocks, metavar="N", help="hold the input over N blocks, or over lengths such as 1,1,2,4,8"
    )
    tuning.add("--backend", metavar="NAME", help="see `fedctrl plugins` (default: daqp)")

    about = (
        "Any of these turns the tuning off, except --Q beside a specification or --price.\n"
        "Without --Q and --R, each signal is weighed by its spread in the logs: Q = 1/var(y), R = 0.01/var(u)."
    )
    weights = Keywords(parser, "controller", "weights of your own", about)
    weight: dict[str, Any] = {"type": numbers, "metavar": "WEIGHT"}
    weights.add("--Q", help="on the outputs (1, if only --R is given)", **weight)
    weights.add("--R", help="on the inputs (0.01, if only --Q is given; 0 beside --price)", **weight)
    weights.add("--R-delta", help="on the input moves", **weight)
    weights.add("--ridge", type=or_auto(float), metavar="LAMBDA", help='textbook DeePC, with this weight or "auto"')


def controller_maker(args: Namespace) -> Callable[[fc.Predictor], fc.DeePCController]:
    """What gives a predictor its controller: `tune`, unless the user gave weights."""
    given = keywords(args, "controller")
    is_specified, fixes_the_speed = bool(_SPECIFICATION & given.keys()), bool(_FIX_THE_SPEED & given.keys())
    if is_specified and fixes_the_speed:
        raise fc.ArgumentError(
            "A specification is met by choosing the weights, so it cannot go with --R, --R-delta or --ridge. "
            "Leave out the one or the other."
        )
    has_range = "y_bounds" in given or "safety_bounds" in given
    if "risk" in given and not has_range:
        raise fc.ArgumentError("--risk is the share of the time that an output may be past its bound. Add --y-bounds.")
    if "price" in given and "Q" not in given:
        if not has_range:
            raise fc.ArgumentError("--price needs a range to hold, by --y-bounds, or a weight on set points, by --Q.")
        given["Q"] = 0.0

    arguments: dict[str, Any] = given | {name: tuple(given[name]) for name in given if name.endswith("bounds")}
    if "safety_bounds" in arguments:
        low, high = arguments.pop("safety_bounds")
        arguments["terms"] = [fc.OutputLimit(low, high, priority=1)]
    is_tuned = not fixes_the_speed and (is_specified or "price" in given or "Q" not in given)
    return partial(fc.tune if is_tuned else _with_own_weights, **arguments)


def _with_own_weights(predictor: fc.Predictor, ridge: float | str | None = None, **given: Any) -> fc.DeePCController:
    weights: dict[str, Any] = {"Q": _USUAL_Q, "R": 0.0 if "price" in given else _USUAL_R}
    if "Q" not in given and "R" not in given:
        scale = predictor.model_at().scale
        input_scale, output_scale = scale[: len(predictor.inputs)], scale[-len(predictor.outputs) :]
        weights = {"Q": _USUAL_Q / output_scale**2, "R": _USUAL_R / input_scale**2}
    arguments = weights | given

    if isinstance(ridge, float):
        arguments["regularizer"] = fc.Ridge(ridge)
    elif ridge == "auto":
        arguments["regularizer"] = fc.tune_ridge(predictor, arguments["Q"], arguments["R"])
    return fc.DeePCController(predictor, **arguments)


def _blocks(text: str) -> int | tuple[int, ...]:
    try:
        lengths = tuple(int(part) for part in text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number of blocks nor their lengths") from None
    return lengths[0] if len(lengths) == 1 else lengths
