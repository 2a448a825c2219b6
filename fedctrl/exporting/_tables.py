"""From a controller's frozen laws to the tables and constants of the portable step."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, combinations
from math import comb
from typing import Any

import numpy as np

from fedctrl import control
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals
from fedctrl.control import Design, FrozenStep, Law, design_after_losing, frozen_step, softened
from fedctrl.exporting._portable.memory import EITHER, IN_SERVICE, LARGEST, LOST, SWITCHED_OFF, UNLIMITED, PortableLaw
from fedctrl.exporting._problems import (
    KnownVector,
    LimitTable,
    StatedQP,
    in_precision,
    nearest_qp,
    plan_qp,
    portable_qp,
    stacked_tables,
    target_qp,
)
from fedctrl.prediction import Predictor, extent_of

_FAR_OPTIMUM = 100.0  # in standard deviations. Only a linear cost on a nearly flat one puts the optimum so far away.
_SWITCHING_RATIO = 0.8
_PRICE_RANGE = 1e3  # times the largest price at export. Breaking a soft limit costs about ten times more still.
_COARSEST = 1e-3  # of a signal's standard deviation: the widest spacing of real numbers at its operating point
_FEW_OUTPUTS = 3  # up to here, there is by default a law for every set of outputs in service
_MOST_LAWS, _MOST_CASES = 256, 500

_CONSTANTS_OF_CONTROL = (
    *("CONFIRMING", "FAR", "ABSURD", "PATIENCE", "FOLLOWS", "ANSWERS", "LEAST_PLAY", "EXACT"),
    *("FREE_DEBT", "MOST_DEBT", "CAUTION_PER_DEBT", "BINDS"),
)


def portable_law(
    predictor: Predictor, given: Design, dtype: Any, preview: Collection[str], outages: int | None = None
) -> PortableLaw:
    """`outages` is the most outputs that may be out of service at once."""
    signals, design = predictor.signals, given.changed(out_of_service=[])
    points = [None] if predictor.is_linear else list(predictor.operating_points)
    first = frozen_step(predictor, design, at=points[0])
    if first.law.nonnegative:
        raise ArgumentError(
            "Under Lasso, or any cost on the magnitude of g, the QP has two variables for each column of the Hankel "
            "matrix, which is too large to export. Use Ridge, Projected or the default regularizer."
        )
    outs = _sets_of_outputs(first, given, outages)
    variants = [design, softened(design)] if _has_way_back(design) else [design]

    # No law depends on which inputs are held. With one held, it has the target that a signal out of service needs.
    designs = [variant.changed(out_of_service=[signals.inputs[0], *out]) for variant in variants for out in outs]
    steps = [frozen_step(predictor, variant, at=point) for variant in designs for point in points]

    is_range_control = design.Q_range is not None
    has_target = steps[0].steady is not None and (is_range_control or signals.n_u + signals.n_y > 2)
    has_prices = design.price_size > 0
    layout = _layout(predictor, first, preview, has_target, dtype)
    limits = LimitTable(design)

    plans, fixed_costs = zip(*(_with_near_optimum(step.law, layout, limits) for step in steps), strict=True)
    has_prices_in_plan = has_prices and not is_range_control
    plan = portable_qp(list(plans), layout, limits, dtype, has_prices_in_plan or any(map(np.any, fixed_costs)))
    targets = [target_qp(step.steady, layout, limits) for step in steps if step.steady and has_target]
    target = portable_qp(targets, layout, limits, dtype) if targets else None
    joint = nearest_qp(first, layout, limits)
    nearest = joint and portable_qp([joint], layout, limits, dtype)

    tables = stacked_tables(_observer_tables(step, layout) for step in steps[: len(points)])
    tables |= stacked_tables(_plan_tables(step.law, layout) for step in steps)
    tables |= stacked_tables({"fixed_cost": cost} for cost in fixed_costs)
    tables |= stacked_tables(_target_tables(step, layout, limits) for step in steps)
    tables |= _signal_tables(predictor, first, given, layout) | _case_tables(predictor, design, outs, len(points))
    tables |= _watched_tables(first, limits) | _limit_tables(limits, signals, dtype)
    tables["points"] = np.array([layout.centre if point is None else point for point in points]) - layout.centre

    places: dict[str, Any] = {name: getattr(layout, name) for name in dir(layout) if name.startswith("at_")}
    places |= {f"at_{name}": start for name, start in limits.start.items() if name != "u_bounds"}
    places |= {f"n_{name}": count for name, count in limits.count.items()}
    return PortableLaw(
        **vars(plan),
        target=target,
        nearest=nearest,
        has_feedthrough=bool(tables["feedthrough"].any()),
        has_du_bounds="du_bounds" in design.limits,
        has_joint_limits=nearest is not None,
        has_prices=has_prices,
        has_prices_in_plan=has_prices_in_plan,
        has_risk=len(tables["watched"]) > 0,
        has_target=has_target,
        is_range_control=is_range_control,
        has_way_back=len(variants) > 1,
        has_operating_points=len(points) > 1,
        is_offset_free=bool(design.offset_free),
        starts_at_present_outputs=bool(predictor.affine) or not predictor.is_linear,
        starts_with_mean_load=first.observer.load_gain > 0,
        n_u=signals.n_u,
        n_d=signals.n_d,
        n_y=signals.n_y,
        n_signals=signals.width,
        horizon=predictor.horizon,
        y_ref_steps=layout.y_ref_steps,
        u_ref_steps=layout.u_ref_steps,
        d_steps=layout.d_steps,
        y_ref_stride=signals.n_y if layout.y_ref_steps > 1 else 0,
        d_stride=signals.n_d if layout.d_steps > 1 else 0,
        n_points=len(points),
        n_cases=len(tables["case_law"]),
        n_laws=len(outs) * len(points),
        n_planned=first.law.columns.inputs.size,
        n_target_limits=signals.n_u + first.steady.limits.count if first.steady else 0,
        n_watched=len(tables["watched"]),
        n_limits=len(limits.pairs),
        **places,
        at_d=layout.at_u + signals.n_u,
        at_y=layout.at_u + signals.n_drivers,
        n_known=layout.size,
        max_missing=min(design.max_missing, 10**9),
        largest_price=min(_PRICE_RANGE * design.price_size, LARGEST),
        load_gain=float(first.observer.load_gain),
        switching_ratio=_SWITCHING_RATIO,
        risk=design.risk_per_output,
        **{name.lower(): getattr(control, name) for name in _CONSTANTS_OF_CONTROL},
        **in_precision(tables, dtype),
    )


def _layout(
    predictor: Predictor, step: FrozenStep, preview: Collection[str], has_target: bool, dtype: Any
) -> KnownVector:
    model, signals = step.model, predictor.signals
    centre, scale = (model.operating_point, model.scale) if predictor.is_linear else extent_of(predictor)[:2]
    _require_resolution(signals.names, centre, scale, dtype)
    centre = centre.astype(dtype).astype(float)  # the tables must be for the very number that the code subtracts

    d_steps = predictor.horizon if "d" in preview and signals.n_d else 1
    y_ref_steps = predictor.horizon if "y_ref" in preview else 1
    # The default u_ref follows a preview of the other two.
    on_d, on_y_ref = np.split(step.law.default_u_ref[:, 1:], [signals.n_d], axis=1)
    follows = (d_steps > 1 and on_d.any()) or (y_ref_steps > 1 and on_y_ref.any())
    u_ref_steps = predictor.horizon if "u_ref" in preview or follows else 1
    return KnownVector(signals, predictor.t_ini, d_steps, y_ref_steps, u_ref_steps, has_target, centre, scale)


def _require_resolution(names: Sequence[str], centre: Array, scale: Array, dtype: Any) -> None:
    for name, level, spread in zip(names, centre, scale, strict=True):
        if np.finfo(dtype).eps * abs(level) > _COARSEST * spread:
            raise ArgumentError(
                f"{name} lies near {level:.6g} and varies by only {spread:.2g}, which this precision cannot resolve. "
                'Log it less its offset, or export with precision="double".'
            )
        if abs(level) + spread > LARGEST / 1e3:
            raise ArgumentError(
                f"{name} is about {abs(level) + spread:.2g}, but the exported code takes a value past {LARGEST:g} "
                "for a missing one. Log it in larger units."
            )


def _has_way_back(design: Design) -> bool:
    """Whether the softened design has fewer hard limits."""
    limits_outputs = "y_bounds" in design.limits or "y_polytope" in design.limits
    return bool(design.terminal_equality) or (limits_outputs and design.soft_outputs is False)


# --- Signals out of service


def _subsets(items: Sequence[Any], most: int) -> Iterator[tuple[Any, ...]]:
    return chain.from_iterable(combinations(items, size) for size in range(min(most, len(items)) + 1))


def _count_of_subsets(items: Sequence[Any], most: int) -> int:
    return sum(comb(len(items), size) for size in range(most + 1))


def _sets_of_outputs(step: FrozenStep, design: Design, outages: int | None) -> list[tuple[str, ...]]:
    """Each set of outputs that may be out of service, and so has a law. The first is the empty one."""
    outputs = design.signals.outputs
    if outages is None:
        outages = len(outputs) if len(outputs) <= _FEW_OUTPUTS else 1
    most = min(max(outages, int(np.sum(~design.outputs_in_service))), len(outputs) - 1)
    if (count := _count_of_subsets(outputs, most)) > _MOST_LAWS:
        raise ArgumentError(
            f"With up to {most} of {len(outputs)} outputs out of service, the export would need {count:,} laws, past "
            f"the limit of {_MOST_LAWS}. Lower outages."
        )
    in_use = {name for name, is_used in zip(outputs, step.observer.in_use, strict=True) if is_used}
    return [out for out in _subsets(outputs, most) if not in_use <= set(out)]


def _case_tables(predictor: Predictor, design: Design, outs: list[tuple[str, ...]], n_points: int) -> dict[str, Array]:
    """Which inputs a lost output leaves idle depends on all else that is out of service, so it is listed by case."""
    inputs, outputs = design.signals.inputs, design.signals.outputs
    ways_to_lose, most_held = sum(2 ** len(out) - 1 for out in outs), len(inputs)
    while most_held > 1 and ways_to_lose * _count_of_subsets(inputs, most_held) > _MOST_CASES:
        most_held -= 1

    cases = []
    for number, out in enumerate(outs):
        for lost in _subsets(out, len(out)):
            of_outputs = [LOST if name in lost else SWITCHED_OFF if name in out else IN_SERVICE for name in outputs]
            if not lost:
                cases.append(([EITHER] * len(inputs) + of_outputs, number * n_points, [False] * len(inputs)))
                continue
            for held in _subsets(inputs, most_held):
                before = design.changed(out_of_service=[*held, *set(out).difference(lost)])
                after = design_after_losing(predictor, before, lost).out_of_service
                of_inputs = [SWITCHED_OFF if name in held else IN_SERVICE for name in inputs]
                cases.append((of_inputs + of_outputs, number * n_points, [name in after for name in inputs]))
    return dict(zip(("case_service", "case_law", "case_idle"), map(np.array, zip(*cases, strict=True)), strict=True))


# --- The other tables


def _signal_tables(predictor: Predictor, step: FrozenStep, design: Design, layout: KnownVector) -> dict[str, Array]:
    signals, observer = predictor.signals, step.observer
    scheduled_on = getattr(predictor, "on", None) or signals.names
    in_a_run, at_the_start = np.isin(signals.names, scheduled_on), np.arange(signals.width) >= signals.n_u
    no_price = np.zeros((predictor.horizon if design.price_size else 0, signals.n_u))
    return {
        "centre": layout.centre,
        "max_jump": np.minimum(observer.max_jump, LARGEST),
        "upset": np.minimum(observer.upset, UNLIMITED),
        "is_in_use": observer.in_use,
        "has_set_point": step.design.weight("Q").any(axis=0),
        "most_play": observer.most_play,
        "default_out": np.array([name in design.out_of_service for name in signals.inputs + signals.outputs]),
        "default_price": no_price if design.price is None or not design.price_size else design.price,
        "block_of_step": step.law.planned_variables[:, 0] // signals.n_u,
        "nearness": np.array([in_a_run, at_the_start]) / layout.scale,
    }


def _observer_tables(step: FrozenStep, layout: KnownVector) -> dict[str, Array]:
    observer, signals = step.observer, layout.signals
    assert observer.one_step is not None and observer.first_input is not None
    model = layout.for_deviations(observer.one_step)
    model[:, layout.at_one] -= layout.centre[signals.n_drivers :]
    return {
        "model": model,
        "estimator_gain": observer.gain[:-1],
        "feedthrough": np.zeros((signals.n_y, signals.n_u)) if observer.direct is None else observer.direct,
        "input_at_rest": layout.on_steady_signals(observer.first_input),
    }


def _with_near_optimum(law: Law, layout: KnownVector, limits: LimitTable) -> tuple[StatedQP, Array]:
    """The plan's QP and its fixed linear cost. Single precision can follow a cost, but not an optimum far away."""
    qp, fixed_cost = plan_qp(law, layout, limits), law.q.copy()
    if np.abs(constant := qp.optimum_gain[:, layout.at_one]).max() > _FAR_OPTIMUM:
        fixed_cost -= law.P @ constant
        constant[:] = 0.0
    return qp, fixed_cost


def _plan_tables(law: Law, layout: KnownVector) -> dict[str, Array]:
    """Python moves the optimum by the prices. Here they stay a linear cost."""
    blocks, price_weight = len(law.columns.inputs), np.zeros(len(law.input_scale))
    if law.default_price.size:
        first_prices = law.reference_gain[: len(law.P), law.columns.price[0] - law.columns.state_size]
        price_weight = -(law.P @ first_prices).diagonal()
    return {
        "default_u_ref": layout.on_steady_signals(law.default_u_ref),
        "price_weight": np.tile(price_weight, blocks),
        "input_offset": np.tile(law.input_centre, blocks),
        "input_scale": np.tile(law.input_scale, blocks),
    }


def _target_tables(step: FrozenStep, layout: KnownVector, limits: LimitTable) -> dict[str, Array]:
    signals, steady = layout.signals, step.steady
    give_way_at = np.full(len(limits.pairs), UNLIMITED)
    for section in step.law.limits.sections:
        if section.soft and section.on_outputs is not None:
            give_way_at[[limits.place_of(section, entry) for entry in range(len(section.size))]] = section.size
    if steady is None or not layout.has_target:
        return {"give_way_at": give_way_at, "steady_gain": np.empty(0), "steady_effect": np.empty(0)}

    inputs_and_outputs = np.r_[: signals.n_u, signals.n_drivers : signals.width]
    gain = layout.from_steady_parameters(steady.sample_gain - steady.effect @ steady.pull)
    gain[:, layout.at_one] -= layout.centre
    return {
        "give_way_at": give_way_at,
        "steady_gain": gain[inputs_and_outputs],
        "steady_effect": steady.effect[inputs_and_outputs],
    }


def _watched_tables(step: FrozenStep, limits: LimitTable) -> dict[str, Array]:
    """The limits on the outputs, each at the first step that has its margin."""
    places, margins, blurs = [], [], []
    for section in (step.steady or step.law).limits.sections if step.design.risk else ():
        if section.on_outputs is not None:
            for entry in np.unique(section.on_outputs, axis=0, return_index=True)[1]:
                places.append(limits.place_of(section, entry))
                margins.append(min(section.margin[entry], LARGEST))
                blurs.append(section.blur[entry])
    return {"watched": np.array(places, int), "watched_margin": np.array(margins), "watched_blur": np.array(blurs)}


def _limit_tables(limits: LimitTable, signals: Signals, dtype: Any) -> dict[str, Array]:
    bounds = np.clip([(pair.lower, pair.upper) for pair in limits.pairs], -UNLIMITED, UNLIMITED)
    of_inputs = slice(limits.start["y_bounds"])
    bounds[of_inputs] = _rounded_inwards(bounds[of_inputs], dtype)
    return {
        "default_min": bounds[:, 0],
        "default_max": bounds[:, 1],
        "limit_input": np.array([pair.input for pair in limits.pairs]),
        "limit_on_outputs": np.array([pair.on_outputs or np.zeros(signals.n_y) for pair in limits.pairs]),
    }


def _rounded_inwards(pairs: Array, dtype: Any) -> Array:
    """Each (lower, upper) in this precision, so that a value between them also keeps the bounds as they were given."""
    nearest, inwards = pairs.astype(dtype), np.array([np.inf, -np.inf], dtype)
    is_outside = ((pairs - nearest) * np.sign(inwards) > 0) & (np.abs(pairs) < LARGEST)
    rounded = np.where(is_outside, np.nextafter(nearest, inwards), nearest)
    would_cross = rounded[:, :1] > rounded[:, 1:]
    return np.where(would_cross, nearest, rounded)
