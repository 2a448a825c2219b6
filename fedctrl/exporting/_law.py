"""From a controller's frozen laws to the constants and tables of the portable step.

The comment on each goes into the exported code.
"""

from collections.abc import Collection, Sequence
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from fedctrl import control
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.control import Design, FrozenStep, Law, design_after_losing, frozen_step, softened
from fedctrl.exporting._portable import EITHER, IN_SERVICE, LARGEST, LOST, SWITCHED_OFF, UNLIMITED
from fedctrl.exporting._qp import PortableLayout, PortableQP, nearest_qp, plan_qp, round_tables, target_qp
from fedctrl.prediction import Predictor, extent_of

_FAR_OPTIMUM = 100.0  # in standard deviations. Only a linear cost on a nearly flat one puts the optimum so far away.
_PRICE_RANGE = 1e3  # times the largest price at export. Breaking a soft limit costs about ten times more still.
_COARSEST = 1e-3  # of a signal's standard deviation: the widest spacing of real numbers at its operating point
_FEW_OUTPUTS = 3  # up to here, there is by default a law for every set of outputs in service
_MOST_LAWS, _MOST_CASES = 256, 500


class PortableLaw(PortableLayout):
    """All that the portable step reads. Signals are in the user's units, less their `centre`.

    There is a law for each operating point and each set of outputs in service: up to `outages` may be out. With hard
    limits on the outputs, each law has a second one that leads back to them.
    """

    def __init__(
        self, predictor: Predictor, given: Design, dtype: Any, preview: Collection[str], outages: int | None = None
    ) -> None:
        signals, design = predictor.signals, given.changed(out_of_service=[])
        points: list[Any] = [None] if predictor.is_linear else list(predictor.operating_points)
        first = frozen_step(predictor, design, at=points[0])
        if first.law.nonnegative:
            raise ArgumentError(
                "Under Lasso, or any cost on the magnitude of g, the QP has two variables for each column of the "
                "Hankel matrix, which is too large to export. Use Ridge, Projected or the default regularizer."
            )
        outs = _sets_of_outputs(first, given, outages)
        has_hard_outputs = design.soft_outputs is False and any(name.startswith("y") for name in design.limits)
        self.has_way_back = has_hard_outputs or bool(design.terminal_equality)
        variants = [design, softened(design)] if self.has_way_back else [design]

        # No law depends on which inputs are held. With one held, it has the target that a signal out of service needs.
        designs = [variant.changed(out_of_service=[signals.inputs[0], *out]) for variant in variants for out in outs]
        steps = [frozen_step(predictor, variant, at=point) for variant in designs for point in points]

        self.predictor, self.given, self.dtype = predictor, given, dtype
        self.is_range_control = design.Q_range is not None
        self.is_offset_free = bool(design.offset_free)
        self.has_target = steps[0].steady is not None and (self.is_range_control or signals.n_u + signals.n_y > 2)
        self.has_prices = bool(design.price_size)
        self.has_prices_in_plan = self.has_prices and not self.is_range_control
        self.has_du_bounds = "du_bounds" in design.limits
        self.has_operating_points = len(points) > 1
        self.starts_at_present_outputs = bool(predictor.affine) or not predictor.is_linear
        self.n_points = len(points)  # operating points
        self.n_laws = len(outs) * len(points)  # without those that lead back

        centre, scale = _centre_and_scale(predictor, first, dtype)
        super().__init__(first, preview, self.has_target, centre, scale)
        self.centre = centre  # Of each signal. The window holds deviations from it.
        self.u_centre = centre[: self.n_u]
        self.y_centre = centre[self.n_drivers :]
        self.default_out = np.isin(signals.inputs + signals.outputs, list(given.out_of_service))  # As exported.

        self._take_observers(steps[: len(points)], first)
        if self.has_operating_points:
            self._take_points(scale)
        self._take_cases(outs)
        self._take_plans([step.law for step in steps])
        if self.has_target:
            self._take_targets(steps)
        self._take_risk(first)
        self._take_limits(first, steps)
        round_tables(self, dtype)

    def _take_observers(self, at_points: list[FrozenStep], first: FrozenStep) -> None:
        observers: list[Any] = [step.observer for step in at_points]
        state = self.in_units[: self.at_forecast, : self.at_forecast]
        one, d_and_y = state[self.at_one :], state[self.at_d : self.at_load]
        at_rest, no_direct = np.vstack([one, d_and_y])[:, self.at_d :], np.zeros((self.n_y, self.n_u))

        # The ARX model, by operating point: from what is known to this sample's outputs.
        self.model = np.array([each.one_step @ state - self.y_centre[:, None] * one for each in observers])
        self.estimator_gain = np.array([each.gain[:-1] for each in observers])  # K, on the prediction errors.
        # How an input changes the outputs of the same sample.
        self.feedthrough = np.array([no_direct if each.direct is None else each.direct for each in observers])
        # From [disturbances, outputs, load, 1] to the input that a plant at rest is taken to have.
        self.input_at_rest = np.array([each.first_input @ at_rest for each in observers])
        self.has_feedthrough = bool(self.feedthrough.any())

        observer = first.observer
        self.starts_with_mean_load = bool(observer.load_gain > 0)
        self.max_jump = np.minimum(observer.max_jump, LARGEST)  # A greater change of a signal is not believed at once.
        self.upset = np.minimum(observer.upset, UNLIMITED)  # In manual, an error past this starts the estimate afresh.
        self.is_in_use = observer.in_use  # Of each output: whether a weight or a limit is put on it.
        self.most_play = observer.most_play  # Of each input: the widest dead band that its command is pushed through.

        # Readings
        self.max_missing = min(self.design.max_missing, 10**9)  # steps in a row for which a missing output is bridged
        self.confirming = control.CONFIRMING  # readings in a row that make a jump real
        self.far = control.FAR  # times the allowed jump: a reading this far off that repeats exactly is a fault code
        self.absurd = control.ABSURD  # times the allowed jump: a reading this far off is never believed
        self.load_gain = float(observer.load_gain)  # the share of a prediction error that goes into the load

        # Actuators
        self.patience = control.PATIENCE  # steps for which one that did not follow is left alone
        self.follows = control.FOLLOWS  # it follows if its gap changes by less than this share of its own move
        self.answers = control.ANSWERS  # one that covers this share of the way to its command is slow, not in manual
        self.least_play = control.LEAST_PLAY  # the share of the most play that is always allowed
        self.exact = control.EXACT  # the share of the most play that counts as nothing

    def _take_points(self, scale: Array) -> None:
        predictor, names = self.predictor, self.design.signals.names
        in_a_run = np.isin(names, getattr(predictor, "on", None) or names)
        at_the_start = np.arange(self.n_signals) >= self.n_u
        self.points = np.array(predictor.operating_points) - self.centre  # The operating points, each a sample.
        # The weight of each signal in the distance from a point: in a run, and while no input is known.
        self.nearness = np.array([in_a_run, at_the_start]) / scale
        self.switching_ratio = 0.8  # another operating point must be this much nearer, in squared distance

    def _take_cases(self, outs: list[tuple[str, ...]]) -> None:
        """Which inputs a lost output leaves idle depends on all else that is out of service, so each is a case."""
        inputs, outputs = self.design.signals.inputs, self.design.signals.outputs
        ways_to_lose, most_held = sum(2 ** len(out) - 1 for out in outs), len(inputs)
        while most_held > 1 and ways_to_lose * _count_of_subsets(inputs, most_held) > _MOST_CASES:
            most_held -= 1
        self.most_outputs_out, self.most_inputs_out = len(outs[-1]), most_held

        cases = []
        for number, out in enumerate(outs):
            for lost in _subsets(out, len(out)):
                of_outputs = [LOST if name in lost else SWITCHED_OFF if name in out else IN_SERVICE for name in outputs]
                if not lost:
                    cases.append(([EITHER] * len(inputs) + of_outputs, number, [False] * len(inputs)))
                for held in _subsets(inputs, most_held) if lost else ():
                    before = self.design.changed(out_of_service=[*held, *set(out).difference(lost)])
                    after = design_after_losing(self.predictor, before, lost).out_of_service
                    of_inputs = [SWITCHED_OFF if name in held else IN_SERVICE for name in inputs]
                    cases.append((of_inputs + of_outputs, number, [name in after for name in inputs]))

        services, numbers, idle = map(np.array, zip(*cases, strict=True))
        self.n_cases = len(cases)  # of signals in and out of service
        self.case_service = services  # The cases that have a law: the service of each input, and then of each output.
        self.case_law = numbers * self.n_points  # The law of each, at the first operating point.
        self.case_idle = idle  # The inputs that it holds, since all that they serve is lost.

    def _take_plans(self, laws: list[Law]) -> None:
        """Single precision can follow a linear cost, but not an optimum far away. So that is turned into the former."""
        qps = [plan_qp(law, self) for law in laws]
        self.fixed_cost = np.zeros((len(laws), max(len(law.P) for law in laws)))  # Of each variable, apart from prices.
        for qp, cost in zip(qps, self.fixed_cost, strict=True):
            if np.abs(constant := qp.optimum_gain[:, self.at_one]).max() > _FAR_OPTIMUM:
                cost[: len(constant)] = -qp.P @ constant
                constant[:] = 0.0
        has_linear_cost = self.has_prices_in_plan or bool(self.fixed_cost.any())
        self.plan = PortableQP(qps, self, self.dtype, warm=True, linear=has_linear_cost)

        self.n_blocks = int(self.design.block_of_step[-1]) + 1  # the QP's first variables are the inputs of each block
        self.block_of_step = laws[0].planned_variables[:, 0] // self.n_u  # For each step of the horizon, its block.
        self.input_centre = np.array([law.input_centre for law in laws])  # An input is this
        self.input_scale = np.array([law.input_scale for law in laws])  # plus this times its variable.

        u_ref = np.array([law.default_u_ref for law in laws])
        self.u_ref_at_centre = u_ref @ np.append(1.0, self.centre[self.n_u :])  # Where u_ref is not set, it is this,
        self.u_ref_on_y = u_ref[..., 1 + self.n_d :]  # plus this times y_ref,
        self.u_ref_on_d = u_ref[..., 1 : 1 + self.n_d]  # plus this times the disturbances.
        self.u_ref_follows_y, self.u_ref_follows_d = bool(self.u_ref_on_y.any()), bool(self.u_ref_on_d.any())

        price = self.design.price
        self.largest_price = min(_PRICE_RANGE * self.design.price_size, LARGEST)  # more could outweigh the soft limits
        self.default_price = np.zeros((self.horizon, self.n_u)) if price is None else price  # The prices as exported.
        if self.has_prices_in_plan:
            # From the price of an input to the linear cost of its variable.
            self.price_weight = np.array([_price_weights(law) for law in laws])

    def _take_targets(self, steps: list[FrozenStep]) -> None:
        laws = [step.steady for step in steps if step.steady]
        self.target = PortableQP([target_qp(law, self) for law in laws], self, self.dtype)
        gains = np.array([self.from_steady_parameters(law.sample_gain - law.effect @ law.pull) for law in laws])
        gains[..., self.at_one] -= self.centre
        u_and_y = np.r_[: self.n_u, self.n_drivers : self.n_signals]

        self.steady_gain = gains[:, u_and_y]  # The target's inputs and outputs are this times what is known,
        self.steady_effect = np.array([law.effect[u_and_y] for law in laws])  # plus this times its variables.
        self.has_set_point = self.design.weight("Q").diagonal() > 0  # Of each output.
        self.n_target_limits = self.n_u + laws[0].limits.count  # the target's rows, but for the set points
        self.binds = control.BINDS  # a target that passes a limit by less, in its typical size, still keeps it

    def _take_risk(self, step: FrozenStep) -> None:
        """The limits on the outputs are watched, each at the first step that has its margin."""
        sections = (step.steady or step.law).limits.sections if self.design.risk else ()
        watched = [
            (section, entry)
            for section in sections
            if section.on_outputs is not None
            for entry in np.unique(section.on_outputs, axis=0, return_index=True)[1]
        ]
        self.has_risk = bool(watched)
        self.watched = np.array([self.place_of(*each) for each in watched])  # The limits on which the risk is kept,
        self.watched_margin = np.minimum([section.margin[i] for section, i in watched], LARGEST)  # their margins,
        self.watched_blur = np.array([section.blur[i] for section, i in watched])  # and those for the sensors' noise.

        # Limits on the outputs
        self.n_watched = len(watched)
        self.risk = self.design.risk_per_output  # the share of the time for which one may be broken
        self.free_debt = control.FREE_DEBT  # samples past it, beyond that share, that widen no margin yet
        self.most_debt = control.MOST_DEBT
        self.caution_per_debt = control.CAUTION_PER_DEBT  # by what share each further one does

    def _take_limits(self, first: FrozenStep, steps: list[FrozenStep]) -> None:
        """This comes last, since each QP may add fixed limits."""
        others = first.input_limits.others
        self.has_joint_limits = others is not None
        if others is not None:
            self.nearest_scale = first.law.input_scale  # Of each input, for the distance to the nearest allowed one.
            self.nearest = PortableQP([nearest_qp(others, self, self.u_centre, self.nearest_scale)], self, self.dtype)

        bounds = np.clip([(pair.lower, pair.upper) for pair in self.pairs], -UNLIMITED, UNLIMITED)
        bounds[: self.at_y_bounds] = _rounded_inwards(bounds[: self.at_y_bounds], self.dtype)
        self.n_limits = len(self.pairs)
        self.default_min = bounds[:, 0]  # The limits as they were exported.
        self.default_max = bounds[:, 1]
        self.limit_input = np.array([pair.input for pair in self.pairs])  # The input that each is on, or NONE.
        # What a limit on the outputs is on: this times the outputs.
        self.limit_on_outputs = np.array([pair.on_outputs or np.zeros(self.n_y) for pair in self.pairs])

        # If the target passes a limit by more than BINDS times this, the plan gives it up too.
        self.give_way_at = np.full((len(steps), self.n_limits), UNLIMITED)
        for step, sizes in zip(steps, self.give_way_at, strict=True):
            for section in step.law.limits.sections:
                if section.soft and section.on_outputs is not None:
                    sizes[[self.place_of(section, entry) for entry in range(len(section.size))]] = section.size


def _centre_and_scale(predictor: Predictor, step: FrozenStep, dtype: Any) -> tuple[Array, Array]:
    """Of each signal. The centre is rounded, since the tables must be for the very number that the code subtracts."""
    centre, scale = (step.model.operating_point, step.model.scale) if predictor.is_linear else extent_of(predictor)[:2]
    for name, level, spread in zip(predictor.signals.names, centre, scale, strict=True):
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
    return centre.astype(dtype).astype(float), scale


def _price_weights(law: Law) -> Array:
    first_prices = law.reference_gain[: len(law.P), law.columns.price[0] - law.columns.state_size]
    return -(law.P @ first_prices).diagonal()


def _rounded_inwards(pairs: Array, dtype: Any) -> Array:
    """Each (lower, upper) in this precision, so that a value between them also keeps the bounds as they were given."""
    nearest, inwards = pairs.astype(dtype), np.array([np.inf, -np.inf], dtype)
    is_outside = ((pairs - nearest) * np.sign(inwards) > 0) & (np.abs(pairs) < LARGEST)
    rounded = np.where(is_outside, np.nextafter(nearest, inwards), nearest)
    would_cross = rounded[:, :1] > rounded[:, 1:]
    return np.where(would_cross, nearest, rounded)


def _sets_of_outputs(step: FrozenStep, design: Design, outages: int | None) -> list[tuple[str, ...]]:
    """Each set of outputs that may be out of service, and so has a law: from the empty one to the largest."""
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


def _subsets(items: Sequence[str], most: int) -> list[tuple[str, ...]]:
    return [subset for size in range(most + 1) for subset in combinations(items, size)]


def _count_of_subsets(items: Sequence[str], most: int) -> int:
    return sum(comb(len(items), size) for size in range(most + 1))
