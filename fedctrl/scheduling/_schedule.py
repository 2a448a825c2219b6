"""A fitted schedule, in the user's units: the model and its uncertainty, its range, its updates and its saved form."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, triangular
from fedctrl.base.signals import Signals
from fedctrl.data import windows
from fedctrl.identification import Gains, inverse_root, steady_state
from fedctrl.prediction import FittedPredictor, Linearization, Model, gains_of
from fedctrl.saving import Document
from fedctrl.scheduling._likelihood import LEAST_NOISE, NARROWEST_SPREAD, SampleRows, UnitLikelihood
from fedctrl.scheduling._model import Basis, ScheduledArx, nearest_steady_states, spanning_points
from fedctrl.scheduling._posterior import coefficients_given
from fedctrl.scheduling._search import FoundSchedule
from fedctrl.scheduling._units import CONTEXT, instructive_pieces, range_of, some_of

_SHOWN = 25.0  # how far the χ² of a driver's slopes must pass their number
# Before the target's log: the odds that a path's gain is a stranger's, and its relative standard deviation if so.
_ODDS_OF_A_STRANGER, _STRANGE_GAIN = 0.3, 1.5
_OPEN_GAIN = 0.35  # a relative standard deviation, at which a log cannot tell a gain from its double
_HELD_POINTS, _HOLDING_ROUNDS = 200, 4  # steady states at which the stated gains are imposed, and how often
_INSIDE = 1.0  # standard deviations: how far within a bound the gain is put
_CONTRADICTION, _RIPPLE = 4.0, 0.05  # standard deviations; and one more of those, as a share of the greatest gain
_BLOCK = 5_000  # histories of an update whose regressors are held at once
_NOISE_MEMORY = 20.0  # the noise known from the fleet, or left by forgetting, has the weight of this many samples


class _GainLimit(NamedTuple):
    """One bound on one gain, at some steady states. Gains are taken times the output's leak, which makes it linear."""

    output: int
    driver: int
    slopes: Array
    """points × regressors: how the slack changes with the output's coefficients."""
    slack: Array
    """How far the gain lies within the bound."""
    room: Array
    """The width of the stated range."""
    greatest: Array
    """The greatest size of this gain at any of the points."""


@dataclass(frozen=True, eq=False)
class FittedSchedule:
    """The target's scheduled model, with a Gaussian distribution of each output's coefficients.

    The prior is centred on the first fit. So what forgetting takes away falls back to that fit, and a long stay at one
    operating point does not erase the others. Coefficients and variances are in scaled signals.
    """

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

    # --- Predictions

    def roll_out(self, windows: Array, load: Array | None = None) -> Array:
        """The windows, cases × (t_ini + steps) × signals, with their future outputs filled in."""
        basis = self.basis
        scaled_load = 0.0 if load is None else load / basis.span[basis.n_drivers :]
        return basis.low + basis.span * self.model.roll_out(basis.scaled(windows), scaled_load)

    def step(self, histories: Array) -> Linearization:
        """The next outputs and their slopes, for rows of [t_ini past samples, this sample's drivers]."""
        low, span, output_low, output_span, slope_scale = self._scaling
        outputs, slopes = self.model.step((histories[:, : len(low)] - low) / span)
        jacobian = np.zeros((*outputs.shape, histories.shape[1]))
        np.multiply(slopes, slope_scale, out=jacobian[..., : len(low)])
        return Linearization(output_low + output_span * outputs, jacobian)

    def linearize(self, window: Array, load: Array | None) -> Linearization:
        """The outputs predicted for a window, and their slopes: those of each step, chained along the roll-out."""
        basis = self.basis
        filled = self.roll_out(window[None], load)[0]
        step_slopes = self.step(windows(filled, basis.order + 1)[:, : -basis.n_y]).jacobian

        # Row i of `sensitivity` holds the slopes of entry i of the filled window.
        sensitivity = np.eye(window.size)
        for k, slopes in enumerate(step_slopes):
            start = k * basis.width
            end = start + slopes.shape[1]
            sensitivity[end : end + basis.n_y] = slopes @ sensitivity[start:end]
        future_outputs = np.s_[basis.order :, basis.n_drivers :]
        return Linearization(filled[future_outputs], sensitivity.reshape(*window.shape, -1)[future_outputs])

    @cached_property
    def _scaling(self) -> tuple[Array, Array, Array, Array, Array]:
        """The box's corner and size for the lagged values, the same for the outputs, and the factor on the slopes."""
        basis = self.basis
        low, span = basis.at_rest(basis.low), basis.at_rest(basis.span)
        output_low, output_span = basis.low[basis.n_drivers :], basis.span[basis.n_drivers :]
        return low, span, output_low, output_span, output_span[:, None] / span

    # --- Local models, and how sure they are

    def model_at(self, sample: Array, signals: Signals, name: str | None) -> Model:
        """The tangent to the model at a plant that has stayed at `sample`."""
        basis = self.basis
        outputs, slopes = self.step(np.tile(sample, basis.order + 1)[None, : -basis.n_y])
        coefficients = np.column_stack([outputs[0] - sample[basis.n_drivers :], slopes[0]])

        _, _, _, output_span, slope_scale = self._scaling
        to_user = np.column_stack([output_span, slope_scale])[..., None]
        of_the_fit = self._local_uncertainty(basis.at_rest(basis.scaled(sample))) * to_user

        # A gain may also be a stranger's; and a whole range beyond the range that was seen, it may be 100 % off.
        seen, point = self.seen[:, basis.on], sample[list(basis.on)]
        outside = np.max(np.abs(point - point.clip(*seen)) / np.maximum(seen[1] - seen[0], 1e-300))
        deviations = np.hypot(self._stranger_deviations, min(outside, _STRANGE_GAIN))
        of_driver = np.eye(basis.width)[basis.signal_at, : basis.n_drivers]
        of_the_gains = slopes[0, :, : basis.lagged, None] * of_driver * deviations[:, None]

        uncertainty = np.zeros((*coefficients.shape, 1 + basis.lagged + basis.n_drivers))
        uncertainty[:, : 1 + basis.lagged, : -basis.n_drivers] = of_the_fit
        uncertainty[:, 1 : 1 + basis.lagged, -basis.n_drivers :] = of_the_gains
        if self.gains is not None:
            coefficients = self.gains.held(coefficients)
        noise = np.diag(self.noise * output_span**2)
        return Model(signals, coefficients, sample, self.scale, noise, uncertainty, name, gains=self.gains)

    @cached_property
    def _stranger_deviations(self) -> Array:
        """outputs × drivers: by what share each path's gain may be off because the target is not like its peers.

        It is next to nothing where the target's own log bears the path out.
        """
        information, pull = self.gain_evidence
        variance = 1 / (_STRANGE_GAIN**-2 + information)
        log_odds = np.log(_ODDS_OF_A_STRANGER) + 0.5 * (pull**2 * variance + np.log(variance / _STRANGE_GAIN**2))
        return np.sqrt((variance + (pull * variance) ** 2) / (1 + np.exp(-log_odds)))

    @property
    def is_shown(self) -> Array:
        """For each driver, whether the target's own log shows its gain."""
        return self.gain_evidence[0].sum(axis=0) + _STRANGE_GAIN**-2 > _OPEN_GAIN**-2

    @cached_property
    def responds(self) -> Array:
        """For each driver, whether its effect on some output, at some operating point, is beyond doubt."""
        basis = self.basis
        found = np.zeros(basis.n_drivers, bool)
        for lagged in basis.at_rest(basis.scaled(self.operating_points)):
            slopes, uncertainty = self.model.step(lagged[None])[1][0], self._local_uncertainty(lagged)
            for driver, output in np.ndindex(basis.n_drivers, basis.n_y):
                places = basis.places(driver)
                deviations = np.linalg.lstsq(uncertainty[output, 1 + places], slopes[output, places], rcond=1e-9)[0]
                found[driver] |= deviations @ deviations > len(places) + _SHOWN
        return found

    def _local_uncertainty(self, lagged: Array) -> Array:
        """outputs × (1 + lagged values) × the same: U, where U Uᵀ is the covariance of [prediction, its slopes]."""
        slopes = self.basis.slopes(lagged, np.eye(len(lagged)))
        sensitivity = np.vstack([self.basis.regressors(lagged[None].clip(0.0, 1.0)), slopes])
        return np.array([triangular((sensitivity @ root).T).T for root in self._covariance_roots])

    @cached_property
    def _covariance_roots(self) -> list[Array]:
        roots = []
        for moments, ratios, noise in zip(self.grams, self.prior_ratios, self.pool_noise, strict=True):
            used = np.flatnonzero(ratios)
            root = np.zeros((len(ratios), len(used)))
            root[used] = np.sqrt(noise * ratios[used])[:, None] * coefficients_given(moments, ratios)[1]
            roots.append(root)
        return roots

    # --- Stated gains

    def held(self) -> FittedSchedule:
        """With the most probable coefficients that keep to the stated ranges at steady states all over the box.

        The operating points follow them.
        """
        basis, free = self.basis, self._free_model
        starts = np.random.default_rng(0).uniform(0, 1, (_HELD_POINTS, basis.width))
        model = free
        for _ in range(_HOLDING_ROUNDS if self.gains and self.gains.ranged else 0):
            points, theta = nearest_steady_states(model, starts)[0], free.theta.copy()
            limits = self._limits(model, points.clip(0.0, 1.0))
            for output in {limit.output for limit in limits}:
                own = [limit for limit in limits if limit.output == output]
                theta[output] += _least_change(own, (free.theta - model.theta)[output], self._covariance_roots[output])
            model = ScheduledArx(basis, theta, self.beyond)

        old_points = np.vstack([self.centre, self.operating_points])
        moved, found = nearest_steady_states(model, basis.scaled(old_points))
        points = np.where(found[:, None], basis.low + basis.span * moved, old_points)
        return replace(self, coefficients=model.theta, centre=points[0], operating_points=points[1:])

    @cached_property
    def contradicted(self) -> list[tuple[int, int]]:
        """The paths (output, driver) whose stated range the logs speak against, at some operating point."""
        points = nearest_steady_states(self._free_model, self.basis.scaled(self.operating_points))[0]
        paths = set()
        for limit in self._limits(self._free_model, points):
            deviations = np.linalg.norm(limit.slopes @ self._covariance_roots[limit.output], axis=1)
            if (limit.slack < -_CONTRADICTION * np.hypot(deviations, _RIPPLE * limit.greatest)).any():
                paths.add((limit.output, limit.driver))
        return sorted(paths)

    @cached_property
    def _free_model(self) -> ScheduledArx:
        """The most probable model if no range were stated."""
        changes = [coefficients_given(*pair)[0] for pair in zip(self.grams, self.prior_ratios, strict=True)]
        return ScheduledArx(self.basis, self.first_coefficients + changes, self.beyond)

    def _limits(self, model: ScheduledArx, samples: Array) -> list[_GainLimit]:
        """The stated bounds, at rest at these scaled samples."""
        if self.gains is None:
            return []
        basis, stated = self.basis, self.gains.scaled(self.basis.span)
        lagged = basis.at_rest(samples)
        slopes = model.step(lagged)[1]
        leak, gains = steady_state(np.pad(slopes, ((0, 0), (0, 0), (1, 0))), basis.n_drivers)

        limits = []
        for output, driver in stated.ranged:
            own, own_leak, gain = basis.n_drivers + output, leak[:, output, output], gains[:, output, driver]
            settles = np.where(slopes[:, output, basis.places(own)].sum(axis=1) < 1, 1.0, -1.0)
            low, high = stated.low[output, driver], stated.high[output, driver]
            for side, bound in (1.0, low), (-1.0, high):
                if np.isfinite(bound):
                    # How the signals would settle after a step of the driver, if the gain were at its bound.
                    settled = np.pad(gains[..., driver], ((0, 0), (basis.n_drivers, 0)))
                    settled[:, driver], settled[:, own] = 1.0, bound * settles
                    along = side * basis.slopes(lagged, basis.at_rest(settled))
                    sizes = np.outer([high - low, np.abs(gain).max()], own_leak)
                    limits.append(_GainLimit(output, driver, along, side * (gain - bound) * own_leak, *sizes))
        return limits

    # --- Updates

    def with_runs(self, runs: list[Array], signals: Signals, forgetting: float, continues: bool) -> FittedSchedule:
        """The schedule after further runs of the target, each sample of which fades all that is older."""
        basis, before = self.basis, self.tail if continues else self.tail[:0]
        schedule = replace(self, tail=_tail_of(runs[-1] if len(runs) > 1 else np.vstack([before, runs[0]]), basis))
        pieces = instructive_pieces(before, runs, signals, basis)
        for piece, new in pieces:
            for start in range(len(piece) - new, len(piece), _BLOCK):
                block = piece[max(start - CONTEXT - basis.order, 0) : start + _BLOCK]
                schedule = schedule._with_block(block, min(_BLOCK, len(piece) - start), forgetting)
        return schedule.held() if pieces else schedule

    def _with_block(self, samples: Array, new: int, forgetting: float) -> FittedSchedule:
        """Fade the moments, and add those of the last `new` histories of these samples."""
        basis = self.basis
        rows = SampleRows([basis.scaled(samples)], basis)
        age = np.arange(int(rows.count))[::-1]
        weights, kept = np.where(age < new, forgetting**age, 0.0), forgetting**new
        likelihood = UnitLikelihood(rows, self.model, self.noise_ratios, spread=NARROWEST_SPREAD)
        equations = likelihood.equations(basis, np.ones_like(self.prior_ratios, bool), weights)

        # A target that is noisier than its fleet counts for less, as it did in the first fit.
        trust = np.minimum(self.pool_noise / (self.noise * self.innovation_share), 1.0)
        grams = kept * self.grams
        for output, (of_output, _) in enumerate(equations):
            of_output[:, -1] -= of_output[:, :-1] @ self.first_coefficients[output]
            grams[output] += trust[output] * gram(of_output)
        learnt = replace(self, grams=grams)
        learnt = replace(learnt, coefficients=learnt._free_model.theta)

        errors = rows.response + rows.points[:, basis.last_outputs] - learnt.model.step(rows.points)[0]
        old_count = max(kept * self.noise_samples, _NOISE_MEMORY)
        count = old_count + weights.sum()
        shown = UnitLikelihood(rows, learnt.model, self.noise_ratios).gain_evidence(1.0 * (age < new))
        return replace(
            learnt,
            noise=np.maximum((old_count * self.noise + weights @ errors**2) / count, LEAST_NOISE),
            noise_samples=float(count),
            gain_evidence=self.gain_evidence + shown,
            own_reach=range_of(np.vstack([self.own_reach, samples])),
            reach=range_of(np.vstack([self.reach, samples])),
        )

    # --- The saved form. The meaning of the coefficients is fixed by the regressors of `Basis`.

    def document(self) -> Document:
        box = {"on": list(self.basis.on), "box_low": self.basis.low, "box_span": self.basis.span}
        return box | {field.name: getattr(self, field.name) for field in fields(self)[2:]}

    @classmethod
    def from_document(cls, document: Document, linear: FittedPredictor) -> FittedSchedule:
        signals, on = linear.signals, tuple(document["on"])
        if not on or not set(on) <= set(range(signals.width)):
            raise ValueError("its scheduling signals are not among its signals")
        basis = Basis(linear.t_ini, signals.n_y, linear.feedthrough, document["box_low"], document["box_span"], on)
        sizes = document["coefficients"].shape[1], document["beyond"].shape[1]
        if sizes != (basis.size, basis.lagged) or not np.all(basis.span > 0):
            raise ValueError("its schedule does not fit its signals")
        return cls(basis, gains_of(linear), *(document[field.name] for field in fields(cls)[2:]))


def schedule_of(found: FoundSchedule, own_runs: list[Array], gains: Gains | None) -> FittedSchedule:
    """The schedule that a search has found for the target with these runs."""
    fit, (target, *peers) = found.fit, found.units
    model, basis = fit.model, fit.model.basis

    visited = np.vstack([target.rows.points, *(some_of(peer.rows.points, peer.weight)[1:] for peer in peers)])
    past = visited[:, : basis.order * basis.width].reshape(-1, basis.order, basis.width)
    points = spanning_points(model, past.mean(axis=1))
    mean = basis.scaled(np.vstack(own_runs).mean(axis=0))
    steady, is_steady = nearest_steady_states(model, mean[None])
    centre = steady[0] if is_steady[0] and np.abs(steady - mean).max() < 0.25 else mean
    deviations = past[:, -1].std(axis=0)

    own = target.rows.count
    innovation_share = target.variance / np.maximum(np.mean(target.residuals**2, axis=0), target.variance)
    innovations = (own * target.variance + _NOISE_MEMORY * fit.variance) / (own + _NOISE_MEMORY)
    grams = found.sums.for_target.copy()
    grams[:, -1] = grams[:, :, -1] = 0.0  # about the first fit, its own rows and its prior pull nowhere
    schedule = FittedSchedule(
        basis=basis,
        gains=gains,
        coefficients=model.theta,
        first_coefficients=model.theta,
        beyond=model.slowest_recursion(basis.clipped(basis.at_rest(points))),
        prior_ratios=fit.ratios,
        grams=grams,
        pool_noise=fit.variance,
        noise=innovations / innovation_share,
        noise_samples=own,
        noise_ratios=target.ratios,
        innovation_share=innovation_share,
        gain_evidence=UnitLikelihood(target.rows, model, target.ratios).gain_evidence(),
        weights=found.weights,
        target_distance=found.target_distance,
        own_reach=range_of(np.vstack(own_runs)),
        reach=found.reach,
        operating_points=basis.low + basis.span * points,
        centre=basis.low + basis.span * centre,
        scale=basis.span * np.where(deviations > 1e-9, deviations, 1.0),
        tail=_tail_of(own_runs[-1], basis),
    )
    return schedule.held() if gains else schedule


def _least_change(limits: list[_GainLimit], start: Array, root: Array) -> Array:
    """The most probable change of one output's coefficients that brings all gains a little within their limits.

    The coefficients lie `start` away from those that the limits are about, and have the covariance `root` rootᵀ.
    """
    from scipy.optimize import nnls

    _, _, *parts = zip(*limits, strict=True)
    slopes, slack, room, greatest = map(np.concatenate, parts)

    # A ripple of the basis can be many deviations deep. It is to be filled where it is, and not by tilting all gains.
    in_ripples = slopes @ root / (_RIPPLE * greatest + np.linalg.norm(slopes @ root, axis=1) + 1e-12)[:, None]
    root = root @ inverse_root(np.eye(root.shape[1]) + gram(in_ripples))
    deviations = np.linalg.norm(slopes @ root, axis=1) + 1e-12
    missing = np.minimum(_INSIDE * deviations, room / 4) - slack - slopes @ start

    # The dual of the least-distance problem. Its ridge softens the limits, as neighbouring points ask nearly the same.
    effects = slopes @ root / deviations[:, None]
    dual = np.linalg.cholesky(effects @ effects.T + 1e-8 * np.eye(len(effects)))
    multipliers = nnls(dual.T, solve_triangular(dual, missing / deviations, lower=True), maxiter=30 * len(dual))[0]
    return root @ (effects.T @ multipliers)


def _tail_of(run: Array, basis: Basis) -> Array:
    return run[-max(basis.order, CONTEXT) :].copy()
