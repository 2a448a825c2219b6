"""A fitted schedule, in the user's units: the model and its uncertainty, its stated gains, updates and saved form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import solve_triangular

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.linalg import gram, triangular
from fedctrl.base.signals import Signals
from fedctrl.data import repair
from fedctrl.identification import Gains, inverse_root, steady_state
from fedctrl.prediction import Examined, FittedPredictor, Linearization, Model, contradiction, gains_of, stuck_readings
from fedctrl.saving import Document
from fedctrl.scheduling._model import LEAST_NOISE, Basis, PooledFit, ScheduledArx, Sums, regression
from fedctrl.scheduling._units import SampleRows, UnitLikelihood, range_of

SUSPECT = 3.5
"""A target this many standard deviations from the fleet may be of another kind."""

_CANDIDATES, _SLACK = 400, 0.01  # for the operating points; and how far beyond the visited samples one may lie
_SHOWN = 25.0  # how far the χ² of a driver's slopes must pass their number
# Before the target's log: the odds that a path's gain is a stranger's, and its relative standard deviation if so.
_ODDS_OF_A_STRANGER, _STRANGE_GAIN = 0.3, 1.5
_OPEN_GAIN = 0.35  # a relative standard deviation, at which a log cannot tell a gain from its double
_HELD_POINTS, _HOLDING_ROUNDS = 200, 4  # steady states at which the stated gains are imposed, and how often
_CONTRADICTION, _RIPPLE = 4.0, 0.05  # standard deviations; and one more of those, as a share of the greatest gain
_CONTEXT = 100  # of the target's newest samples are kept: to judge a few further ones by, and to start their filter
_BLOCK = 5_000  # histories of an update whose regressors are held at once
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_NOISE_MEMORY = 20.0  # the noise known from the fleet, or left by forgetting, has the weight of this many samples


@dataclass(frozen=True, eq=False)
class FittedSchedule:
    """The target's scheduled model, with a Gaussian distribution of each output's coefficients.

    The prior is centred on the first fit. So what forgetting takes away falls back to that fit, and a long stay at one
    operating point does not erase the others. Coefficients and variances are in scaled signals.
    """

    signals: Signals
    basis: Basis
    gains: Gains | None
    """What the user stated, in the signals' own units."""
    coefficients: Array
    """outputs × regressors."""
    first_coefficients: Array
    """Before any update, and before they were held to the stated ranges."""
    beyond: Array
    """See :class:`ScheduledArx`."""
    prior_ratios: Array
    """outputs × regressors: the prior variances, as multiples of `pool_noise`."""
    grams: Array
    """For each output, the Gram matrix of [regressors, error of the first coefficients], whitened."""
    pool_noise: Array
    """The variance of each output's innovations in the rows behind `grams`."""
    noise: Array
    """The variance of the target's errors one step ahead."""
    noise_samples: float
    """How many samples `noise` rests on."""
    noise_ratios: Array
    """outputs × 2: the target's, for its whitening filter."""
    innovation_share: Array
    """What that filter leaves of `noise`."""
    gain_evidence: Array
    """See :meth:`UnitLikelihood.gain_evidence`: that of all the target's samples."""
    weights: Array
    """A weight per unit, the target first."""
    target_distance: float
    """From the fleet's model, in standard deviations of the like units."""
    own_reach: Array
    """(least, greatest) × signals: the range that the target saw."""
    reach: Array
    """The same, together with its like peers."""
    operating_points: Array
    """Steady states that span the range."""
    centre: Array
    """The steady state nearest to the mean of the target's record."""
    scale: Array
    """Each signal's standard deviation among the like units."""
    tail: Array
    """The target's newest samples."""

    @cached_property
    def model(self) -> ScheduledArx:
        return ScheduledArx(self.basis, self.coefficients, self.beyond)

    @property
    def seen(self) -> Array:
        """`reach`, as far as the model can follow it."""
        return self.reach.clip(self.basis.low, self.basis.low + self.basis.span)

    @property
    def outgrown(self) -> list[str]:
        """The scheduling signals that updates have taken beyond the box."""
        beyond = np.abs(self.basis.scaled(self.own_reach) - 0.5).max(axis=0) > 0.5
        return [self.signals.names[column] for column in self.basis.on if beyond[column]]

    def roll_out(self, windows: Array) -> Array:
        basis, outputs = self.basis, slice(self.basis.n_drivers, None)
        return basis.low[outputs] + basis.span[outputs] * self.model.roll_out(basis.scaled(windows))

    def step(self, histories: Array) -> Linearization:
        """The next outputs and their slopes, for rows of [t_ini past samples, this sample's drivers]."""
        low, span, output_low, output_span, slope_scale = self._box
        outputs, slopes = self.model.step((histories[:, : len(low)] - low) / span)
        jacobian = np.zeros((*outputs.shape, histories.shape[1]))
        np.multiply(slopes, slope_scale, out=jacobian[..., : len(low)])
        return Linearization(output_low + output_span * outputs, jacobian)

    def linearize(self, window: Array, load: Array | None) -> Linearization:
        """The outputs predicted for a window, and their slopes: those of each step, chained along the roll-out."""
        basis, filled, sensitivity = self.basis, window.astype(float).ravel(), np.eye(window.size)
        for t in range(basis.order, len(window)):
            now = slice(t * basis.width + basis.n_drivers, (t + 1) * basis.width)
            history = slice((t - basis.order) * basis.width, now.start)
            (outputs,), (slopes,) = self.step(filled[None, history])
            filled[now], sensitivity[now] = outputs if load is None else outputs + load, slopes @ sensitivity[history]
        future = np.s_[basis.order :, basis.n_drivers :]
        return Linearization(filled.reshape(window.shape)[future], sensitivity.reshape(*window.shape, -1)[future])

    @cached_property
    def _box(self) -> tuple[Array, ...]:
        """Its corner and its size for the lagged values, the same for the outputs, and the factor on the slopes."""
        basis, outputs = self.basis, slice(self.basis.n_drivers, None)
        low, span = basis.at_rest(basis.low), basis.at_rest(basis.span)
        return low, span, basis.low[outputs], basis.span[outputs], basis.span[outputs, None] / span

    # --- Local models, and how sure they are

    def model_at(self, sample: Array, name: str | None) -> Model:
        """The tangent to the model at a plant that has stayed at `sample`."""
        basis, (_, span, _, output_span, _) = self.basis, self._box
        outputs, slopes = self.step(np.tile(sample, basis.order + 1)[None, : -basis.n_y])
        coefficients = np.column_stack([outputs[0] - sample[basis.n_drivers :], slopes[0]])

        # Beside the fit's own uncertainty, each gain may be a stranger's.
        uncertainty = np.zeros((*coefficients.shape, 1 + basis.lagged + basis.n_drivers))
        to_user = (output_span[:, None] / np.append(1.0, span))[..., None]
        uncertainty[:, : 1 + basis.lagged, : -basis.n_drivers] = to_user * self._uncertainty_at(sample)
        of_driver = np.eye(basis.width)[np.arange(slopes.shape[2]) % basis.width, : basis.n_drivers]
        uncertainty[:, 1:, -basis.n_drivers :] = slopes[0, ..., None] * of_driver * self._gain_doubt(sample)[:, None]

        held = coefficients if self.gains is None else self.gains.held(coefficients)
        noise = np.diag(self.noise * output_span**2)
        return Model(self.signals, held, sample, self.scale, noise, uncertainty, name, gains=self.gains)

    def doubts(self, is_flat: bool) -> Iterator[Finding]:
        """`is_flat` says that the target's log is already known to show nothing."""
        signals = self.signals
        if self.gains:
            yield from (contradiction(signals, self.gains, *path) for path in self._contradicted)
        if unseen := list(compress(signals.inputs, ~self._responds)):
            message = (
                f"The records do not show that {', '.join(map(repr, unseen))} moves any output, at any operating "
                "point. Log longer, with larger and longer steps, or raise t_ini if there is dead time."
            )
            yield Finding("no response", message, grave=len(unseen) == signals.n_u)
        is_open = self.gain_evidence[0].sum(axis=0) + _STRANGE_GAIN**-2 <= _OPEN_GAIN**-2
        if borrowed := list(compress(signals.inputs, self._responds & is_open & (not is_flat))):
            message = (
                f"The target's log does not show what {', '.join(map(repr, borrowed))} does at any operating point, so "
                "its peers are taken on trust. It may be a stranger among them: log a few large steps of that input."
            )
            yield Finding("peers on trust", message, remedy="experiment")
        if self.target_distance > SUSPECT:
            message = (
                "The target differs from its peers by more than they differ from one another, so where only they have "
                "been, its model is a guess. Log the target over more of its range."
            )
            yield Finding("unlike its peers", message, remedy="experiment")

    def _gain_doubt(self, sample: Array) -> Array:
        """outputs × drivers: by what share each path's gain may be off, for want of samples of the target's own.

        It is next to nothing where the target's log bears its peers out, and 1 a whole range beyond what was seen.
        """
        information, pull = self.gain_evidence
        variance = 1 / (_STRANGE_GAIN**-2 + information)
        log_odds = np.log(_ODDS_OF_A_STRANGER) + 0.5 * (pull**2 * variance + np.log(variance / _STRANGE_GAIN**2))
        of_a_stranger = (variance + (pull * variance) ** 2) / (1 + np.exp(-log_odds))

        seen, point = self.seen[:, self.basis.on], sample[list(self.basis.on)]
        outside = np.max(np.abs(point - point.clip(*seen)) / np.maximum(seen[1] - seen[0], 1e-300))
        return np.sqrt(of_a_stranger + min(outside, _STRANGE_GAIN) ** 2)

    @cached_property
    def _responds(self) -> Array:
        """For each driver, whether its effect on some output, at some operating point, is beyond doubt."""
        basis, found = self.basis, np.zeros(self.basis.n_drivers, bool)
        all_slopes = self.model.step(basis.at_rest(basis.scaled(self.operating_points)))[1]
        for slopes, uncertainty in zip(all_slopes, map(self._uncertainty_at, self.operating_points), strict=True):
            for driver, output in np.ndindex(basis.n_drivers, basis.n_y):
                places = basis.places(driver)
                deviations = np.linalg.lstsq(uncertainty[output, 1 + places], slopes[output, places], rcond=1e-9)[0]
                found[driver] |= deviations @ deviations > len(places) + _SHOWN
        return found

    def _uncertainty_at(self, sample: Array) -> Array:
        """For each output U, where U Uᵀ is the covariance of [prediction, its slopes] in scaled signals."""
        basis, lagged = self.basis, self.basis.at_rest(self.basis.scaled(sample))
        sensitivity = np.vstack([basis.regressors(lagged[None].clip(0, 1)), basis.slopes(lagged, np.eye(len(lagged)))])
        return np.array([triangular((sensitivity @ root).T).T for root in self._posterior[1]])

    @cached_property
    def _posterior(self) -> tuple[ScheduledArx, list[Array]]:
        """The most probable model if no range were stated; and for each output, a root of its covariance."""
        theta, roots = self.first_coefficients.copy(), []
        for output, ratios in enumerate(self.prior_ratios):
            solved = regression(self.grams[output], ratios, self.pool_noise[output])
            theta[output] += solved.coefficients
            roots.append(np.zeros((len(ratios), len(solved.spread))))
            roots[-1][ratios > 0] = solved.spread
        return ScheduledArx(self.basis, theta, self.beyond), roots

    # --- Stated gains

    def held(self) -> FittedSchedule:
        """With the most probable coefficients that keep to the stated ranges at steady states all over the box.

        The operating points follow them.
        """
        basis, (model, roots) = self.basis, self._posterior
        starts = np.random.default_rng(0).uniform(0, 1, (_HELD_POINTS, basis.width))
        # Path by path, the change that it asked for before is taken back, and the one that it now asks for is made.
        changes = {path: np.zeros(basis.size) for path in (self.gains.ranged if self.gains else [])}
        for output, driver in _HOLDING_ROUNDS * list(changes):
            margins, slopes, *sizes = self._margins(model, starts, output, driver)
            before, theta = changes[output, driver], model.theta.copy()
            changes[output, driver] = _least_change(margins - slopes @ before, slopes, roots[output], *sizes)
            theta[output] += changes[output, driver] - before
            model = ScheduledArx(basis, theta, self.beyond)

        old_points = np.vstack([self.centre, self.operating_points])
        moved, found = model.steady_states(basis.scaled(old_points))
        points = np.where(found[:, None], basis.unscaled(moved), old_points)
        return replace(self, coefficients=model.theta, centre=points[0], operating_points=points[1:])

    @cached_property
    def _contradicted(self) -> list[tuple[int, int]]:
        """The paths (output, driver) whose stated range the logs speak against, at some operating point."""
        (model, roots), paths = self._posterior, []
        for path in self.gains.ranged if self.gains else []:
            margins, slopes, ripple, _ = self._margins(model, self.basis.scaled(self.operating_points), *path)
            if (margins < -_CONTRADICTION * np.hypot(np.linalg.norm(slopes @ roots[path[0]], axis=1), ripple)).any():
                paths.append(path)
        return paths

    def _margins(
        self, model: ScheduledArx, samples: Array, output: int, driver: int
    ) -> tuple[Array, Array, float, float]:
        """How far a path's gain lies within each stated bound, at the steady states near these scaled samples.

        Also the slopes of that by the output's coefficients, the size of a ripple, and the width of the stated range.
        """
        assert self.gains is not None
        basis, stated, own = self.basis, self.gains.scaled(self.basis.span), self.basis.n_drivers + output
        lagged = basis.at_rest(model.steady_states(samples)[0].clip(0.0, 1.0))
        local = model.step(lagged)[1]
        leak, gains = steady_state(np.pad(local, ((0, 0), (0, 0), (1, 0))), basis.n_drivers)
        settles = np.where(local[:, output, basis.places(own)].sum(axis=1) < 1, 1.0, -1.0)

        gain, low, high = gains[:, output, driver], stated.low[output, driver], stated.high[output, driver]
        margins, slopes = [], []
        for side, bound in compress([(1.0, low), (-1.0, high)], np.isfinite([low, high])):
            # How the signals would settle after a step of the driver, if the gain were at its bound.
            settled = np.pad(gains[..., driver], ((0, 0), (basis.n_drivers, 0)))
            settled[:, driver], settled[:, own] = 1.0, bound * settles
            margins.append(side * (gain - bound))
            slopes.append(side * basis.slopes(lagged, basis.at_rest(settled)) / leak[:, output, output, None])
        return np.concatenate(margins), np.vstack(slopes), _RIPPLE * np.abs(gain).max(), high - low

    # --- Updates

    def with_runs(self, runs: list[Array], forgetting: float, continues: bool) -> FittedSchedule:
        """The schedule after further runs of the target, each sample of which fades all that is older.

        Outliers are repaired, and the stretches of a stuck sensor left out. So is all, if it was logged under feedback
        at one set point.
        """
        order, logged = self.basis.order, [np.vstack([self.tail, runs[0]]) if continues else runs[0], *runs[1:]]
        schedule = unlearnt = replace(self, tail=logged[-1][-max(order, _CONTEXT) :].copy())
        repaired = repair(logged, self.signals).runs
        newest = [repaired[0][-max(len(runs[0]), _CONTEXT) :], *repaired[1:]]
        if Examined(newest, self.signals, order).idle_inputs.all():
            return schedule
        for raw, samples, new in zip(logged, repaired, runs, strict=True):
            is_sound = ~stuck_readings(raw, raw[:0], self.signals).any(axis=1)
            for start, stop in np.flatnonzero(np.diff(is_sound, prepend=False, append=False)).reshape(-1, 2):
                for first in range(max(start + order, len(raw) - len(new)), stop, _BLOCK):
                    last = min(first + _BLOCK, stop)
                    block = samples[max(first - _CONTEXT - order, start) : last]
                    schedule = schedule._with_block(block, last - first, forgetting)
        return schedule if schedule is unlearnt else schedule.held()

    def _with_block(self, samples: Array, new: int, forgetting: float) -> FittedSchedule:
        """Fade the moments, and add those of the last `new` histories of these samples."""
        basis, rows = self.basis, SampleRows([self.basis.scaled(samples)], self.basis)
        age = np.arange(rows.count)[::-1]
        weights, kept = np.where(age < new, forgetting**age, 0.0), forgetting**new
        likelihood = UnitLikelihood(rows, self.model, self.noise_ratios)

        added = np.zeros_like(self.grams)
        for output, equations in enumerate(likelihood.equations(basis, np.ones(self.coefficients.shape, bool))):
            weighted = equations.weighted(weights)[0]
            weighted[:, -1] -= weighted[:, :-1] @ self.first_coefficients[output]
            added[output] = gram(weighted)

        # Samples that are noisier than the fleet's count for less, as in the first fit. Their noise is first taken to
        # be the target's so far. Then it is what neither model explains, if that is more: a load may have kicked.
        variance = self.noise * self.innovation_share
        for _ in range(2):
            grams = kept * self.grams + np.minimum(self.pool_noise / variance, 1.0)[:, None, None] * added
            model = replace(self, grams=grams)._posterior[0]
            after = UnitLikelihood(rows, model, self.noise_ratios)
            variance = np.maximum(variance, np.minimum(likelihood.variance, after.variance))

        errors = rows.response + rows.points[:, basis.last_outputs] - model.step(rows.points)[0]
        old_count = max(kept * self.noise_samples, _NOISE_MEMORY)
        count = old_count + weights.sum()
        return replace(
            self,
            coefficients=model.theta,
            grams=grams,
            noise=np.maximum((old_count * self.noise + weights @ errors**2) / count, LEAST_NOISE),
            noise_samples=float(count),
            gain_evidence=self.gain_evidence + after.gain_evidence(new),
            own_reach=range_of(np.vstack([self.own_reach, samples])),
            reach=range_of(np.vstack([self.reach, samples])),
        )

    # --- The saved form. The meaning of the coefficients is fixed by the regressors of `Basis`.

    def document(self) -> Document:
        box = {"on": list(self.basis.on), "box_low": self.basis.low, "box_span": self.basis.span}
        return box | {field.name: getattr(self, field.name) for field in fields(self)[3:]}

    @classmethod
    def from_document(cls, document: Document, linear: FittedPredictor) -> FittedSchedule:
        signals, on = linear.signals, tuple(document["on"])
        if not on or not set(on) <= set(range(signals.width)):
            raise ValueError("its scheduling signals are not among its signals")
        basis = Basis(linear.t_ini, signals.n_y, linear.feedthrough, document["box_low"], document["box_span"], on)
        sizes = document["coefficients"].shape[1], document["beyond"].shape[1]
        if sizes != (basis.size, basis.lagged) or not np.all(basis.span > 0):
            raise ValueError("its schedule does not fit its signals")
        return cls(signals, basis, gains_of(linear), *(document[field.name] for field in fields(cls)[3:]))


def schedule_of(
    sums: Sums,
    fleet: PooledFit,
    units: list[UnitLikelihood],
    own_runs: Sequence[Array],
    linear: FittedPredictor,
    weights: Array,
    target_distance: float,
    reach: Array,
) -> FittedSchedule:
    """The target's model: the fleet's, moved by what the target's record asks for. `units` are those in the sums.

    The prior is centred on the fleet's model. Centred on zero, it would let the peers' shared changes stand in for
    the whole nonlinearity, and leave the target without it.
    """
    basis, (target, *peers) = sums.basis, units
    theta, grams = fleet.model.theta.copy(), sums.for_target.copy()
    for output, moments in enumerate(grams):
        moments[:-1, -1] -= moments[:-1, :-1] @ theta[output]
        theta[output] += regression(moments, fleet.ratios[output]).coefficients
    grams[:, -1] = grams[:, :, -1] = 0.0  # about the first fit, its own rows and its prior pull nowhere
    model = ScheduledArx(basis, theta)

    visited = np.vstack([target.rows.points, *(some_of(peer.rows.points, peer.weight)[1:] for peer in peers)])
    past = visited[:, : basis.order * basis.width].reshape(-1, basis.order, basis.width)
    points, deviations = _spanning_points(model, past.mean(axis=1)), past[:, -1].std(axis=0)
    mean = basis.scaled(np.vstack(own_runs).mean(axis=0))
    (steady,), (is_steady,) = model.steady_states(mean[None])

    own = target.rows.count
    innovation_share = target.variance / np.maximum(np.mean(target.residuals**2, axis=0), target.variance)
    innovations = (own * target.variance + _NOISE_MEMORY * fleet.variance) / (own + _NOISE_MEMORY)
    schedule = FittedSchedule(
        signals=linear.signals,
        basis=basis,
        gains=gains_of(linear),
        coefficients=theta,
        first_coefficients=theta,
        beyond=model.slowest_recursion(basis.at_rest(points)),
        prior_ratios=fleet.ratios,
        grams=grams,
        pool_noise=fleet.variance,
        noise=innovations / innovation_share,
        noise_samples=float(own),
        noise_ratios=target.ratios,
        innovation_share=innovation_share,
        gain_evidence=UnitLikelihood(target.rows, model, target.ratios).gain_evidence(),
        weights=check.frozen(weights),
        target_distance=target_distance,
        own_reach=range_of(np.vstack(own_runs)),
        reach=reach,
        operating_points=basis.unscaled(points),
        centre=basis.unscaled(steady if is_steady and np.abs(steady - mean).max() < 0.25 else mean),
        scale=basis.span * np.where(deviations > 1e-9, deviations, 1.0),
        tail=own_runs[-1][-max(basis.order, _CONTEXT) :].copy(),
    )
    return schedule.held() if schedule.gains else schedule


def some_of(rows: Array, share: float) -> Array:
    """About this share of the rows, evenly spread. A fixed stride could fall in step with a clocked input."""
    return rows[np.arange(len(rows)) * _GOLDEN_RATIO % 1 < share]


def _spanning_points(model: ScheduledArx, visited: Array) -> Array:
    """A few steady states that span the `visited` samples, in the order of the first scheduling signal.

    If the model has none there, the samples stand in for them.
    """
    on, (low, high) = list(model.basis.on), np.quantile(visited, [0.005, 0.995], axis=0)
    starts = visited[np.argsort(visited[:, on[0]])][np.linspace(0, len(visited) - 1, _CANDIDATES).astype(int)]
    points, found = model.steady_states(starts.clip(low, high))
    found &= ((points >= low - _SLACK) & (points <= high + _SLACK)).all(axis=1)
    points = points[found] if found.any() else starts.clip(low, high)

    # From the lowest on, each is the one furthest from those before it.
    chosen, most = [points[points[:, on[0]].argmin()]], 9 if min(len(on), model.basis.n_drivers) == 1 else 12
    while len(chosen) < most:
        distances = np.linalg.norm((points[:, None] - chosen)[..., on], axis=2).min(axis=1)
        if distances.max() < 1e-3:
            break
        chosen.append(points[distances.argmax()])
    return np.array(sorted(chosen, key=lambda point: point[on[0]]))


def _least_change(margins: Array, slopes: Array, root: Array, ripple: float, room: float) -> Array:
    """The most probable change of coefficients with the covariance `root` rootᵀ that brings all margins above 0.

    They are put a standard deviation within, if there is `room`.
    """
    from scipy.optimize import nnls

    # A ripple of the basis can be many deviations deep. It is to be filled where it is, and not by tilting all gains.
    in_ripples = slopes @ root / (ripple + np.linalg.norm(slopes @ root, axis=1) + 1e-12)[:, None]
    root = root @ inverse_root(np.eye(root.shape[1]) + gram(in_ripples))
    deviations = np.linalg.norm(slopes @ root, axis=1) + 1e-12
    missing = np.minimum(deviations, room / 4) - margins

    # The dual of the least-distance problem. Its ridge softens the limits, as neighbouring points ask nearly the same.
    effects = slopes @ root / deviations[:, None]
    dual = np.linalg.cholesky(effects @ effects.T + 1e-8 * np.eye(len(effects)))
    multipliers = nnls(dual.T, solve_triangular(dual, missing / deviations, lower=True), maxiter=30 * len(dual))[0]
    return root @ (effects.T @ multipliers)
