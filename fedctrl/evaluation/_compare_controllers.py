"""Controllers side by side in closed loop, on common records and noise."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, collected_warnings
from fedctrl.base.parallel import monte_carlo
from fedctrl.base.results import Frame, Result, frame
from fedctrl.control import DeePCController, Design, OracleController, design_of, steady_input
from fedctrl.evaluation._simulate import Run, Scenario, wiring

SCORES = "cost", "error", "distance", "violations", "no plan", "step time"

_SCENARIO = "steps", "x0", "u0", "noise_std", "d", "load", "price", "preview"
_WEIGHTS = "Q", "R", "Q_delta", "R_delta"
_YARDSTICK = *_WEIGHTS, "u_bounds", "du_bounds", "y_bounds", "u_polytope", "y_polytope"
_ROUNDING = 1e-6  # of a signal's size: a solver may leave it this far past a limit


@dataclass(frozen=True, eq=False, repr=False)
class ControllerComparison(Result):
    """What :func:`compare_controllers` measured. Lower is better, in each of these scores of a run:

    ==============  =========================================================================
    ``cost``        The common cost, per step, on the true outputs
    ``error``       The RMS of y − y_ref
    ``distance``    The RMS difference of the outputs from the oracle's; NaN without an oracle
    ``violations``  The share of the steps at which an input or a true output is past a limit
    ``no plan``     The share of the steps at which the controller had to fall back
    ``step time``   The median step, in seconds
    ==============  =========================================================================

    A run that failed stays in all statistics, with the worst scores: infinity, and shares of 1.
    """

    scores: dict[str, Frame]
    """For each score, a table of runs × controllers."""
    loops: dict[str, list[Run | None]]
    """For each controller, its closed loop in each run; None where it failed."""
    failures: dict[str, dict[int, str]]
    """For each controller, the runs in which it could not be made, raised an error or diverged, and why."""
    oracle: str | None
    """The label of the controller that distances are measured from."""
    judge: str | None = None
    """The label of the controller whose weights score all; None if there is none, or weights were given."""

    @property
    def ranking(self) -> list[str]:
        """The labels by rising median cost, without the oracle's unless it stands alone."""
        labels = [label for label in self.loops if label != self.oracle] or list(self.loops)
        return sorted(labels, key=lambda label: np.median(self.scores["cost"][label]))

    def paired(self, score: str = "cost", baseline: str | None = None, confidence: float = 0.95) -> Frame:
        """Each controller's score less that of `baseline` in the same run. By default that is the first controller.

        "median" lies between "low" and "high" with at least this confidence, whatever the distribution (the sign
        test). "mean" has Student's interval, which a rare runaway can escape. "wins" is the share of lower scores.
        """
        baseline = next(iter(self.loops)) if baseline is None else check.choice(baseline, "baseline", self.loops)
        if not check.positive(confidence, "confidence") < 1:
            raise ArgumentError(f"confidence is a probability below 1, such as 0.95; not {confidence!r}.")
        runs = self.scores[check.choice(score, "score", self.scores)]
        rows = [_paired(runs[label].to_numpy(), runs[baseline].to_numpy(), confidence) for label in runs]
        return frame(rows, runs.columns)

    def to_frame(self) -> Frame:
        """A row per controller: median scores, mean shares, failed runs, and its cost paired with the first one's."""
        scores, paired = self.scores, self.paired()
        columns = {
            "cost": scores["cost"].median(),
            "mean cost": scores["cost"].mean(),
            "Δ cost": paired["median"],
            "Δ low": paired["low"],
            "Δ high": paired["high"],
            "error": scores["error"].median(),
            "distance": scores["distance"].median(),
            "violations": scores["violations"].mean(),
            "no plan": scores["no plan"].mean(),
            "step, µs": 1e6 * scores["step time"].median(),
            "failed": [len(failed) for failed in self.failures.values()],
        }
        return frame(columns).rename_axis("controller")

    def headline(self) -> str:
        cost, (best, *others) = self.scores["cost"], self.ranking
        sentences = []
        if np.isfinite(cost[best].median()):
            sentences.append(
                f"Over {len(cost)} run(s), {best!r} has the lowest median cost: {cost[best].median():.3g}."
            )
            sentences += self._against(best, others[0]) if others else []
        if others and self.judge in self.ranking:
            sentences.append(f"All are scored by the weights of {self.judge!r}.")
        for label, failed in self.failures.items():
            if failed:
                sentences.append(f"{label!r} failed in {len(failed)} of {len(cost)}: {next(iter(failed.values()))}")
        return " ".join(sentences)

    def _against(self, best: str, second: str) -> list[str]:
        """How sure the lead is, and what its median hides."""
        lead = self.paired("cost", best).loc[second]
        verdict = "is clear" if lead["low"] > 0 else "may be chance"
        sentences = [f"Its lead over {second!r} {verdict} (95 % interval {lead['low']:.2g} to {lead['high']:.2g})."]
        if lead["mean"] < 0:
            sentences.append("Its poor runs make its mean cost the higher of the two.")
        if self.paired("violations", best).loc[second, "mean"] < 0:
            sentences.append("It breaks the limits more often.")
        return sentences

    def draw(self, figure: figures.Figure) -> None:
        labels = [figures.literal(label, 24) for label in self.loops]
        failed = [f" ({len(failed)} failed)" if failed else "" for failed in self.failures.values()]
        colours = [figures.BASELINE if label == self.oracle else figures.FEDERATED for label in self.loops]
        score = "error" if self.oracle is None else "distance"
        costs, lead, errors = figures.panels(figure, 1, 3, height=1.2 + 0.4 * len(labels), sharey=True)
        rows = np.arange(len(labels))

        for panel, name in (costs, "cost"), (errors, score):
            for row, (label, colour) in enumerate(zip(self.loops, colours, strict=True)):
                if name != "distance" or label != self.oracle:
                    _draw_runs(panel, row, self.scores[name][label].to_numpy(), colour)
            if panel.has_data() and 0 < 5 * panel.dataLim.x0 < panel.dataLim.x1:
                figures.logarithmic(panel, "x")
                panel.tick_params("x", labelrotation=90)  # the panels are narrow
        paired = self.paired().replace([-np.inf, np.inf], np.nan)
        lead.axvline(0.0, color=figures.MEASURED, linewidth=0.8)
        lead.hlines(rows, paired["low"], paired["high"], colours, linewidth=2)
        lead.scatter(paired["median"], rows, 25, colours)

        costs.set_yticks(rows, [label + note for label, note in zip(labels, failed, strict=True)])
        costs.set(xlabel="cost: runs and median", ylim=(len(rows) - 0.5, -0.5))
        lead.set(xlabel="cost less the first one's:\nmedian, 95 % interval")
        errors.set(xlabel="RMS error" if self.oracle is None else "distance from the oracle")


def _draw_runs(panel: Any, row: int, scores: Array, colour: str) -> None:
    heights = row + np.linspace(-0.25, 0.25, len(scores))
    finite = np.isfinite(scores)
    panel.plot(scores[finite], heights[finite], ".", color=colour, markersize=3, alpha=0.5)
    if np.isfinite(median := np.median(scores)):
        panel.plot([median, median], [row - 0.35, row + 0.35], color=figures.MEASURED)


def _paired(scores: Array, baseline: Array, confidence: float) -> dict[str, float]:
    from scipy import stats

    runs, tail = len(scores), (1 - confidence) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.where(scores == baseline, 0.0, scores - baseline)  # two failures tie
        median, mean = np.median(differences), differences.mean()
        standard_error = differences.std(ddof=1) / np.sqrt(runs) if runs > 1 else np.nan

    # The number of differences below the true median is binomial, so two order statistics bracket it.
    ordered = np.r_[-np.inf, np.sort(differences), np.inf]
    rank = int(stats.binom.ppf(tail, runs, 0.5))
    margin = stats.t.isf(tail, runs - 1) * standard_error
    return {
        "median": median,
        "low": ordered[rank],
        "high": ordered[-1 - rank],
        "mean": mean,
        "mean low": mean - margin,
        "mean high": mean + margin,
        "wins": float(np.mean(differences < 0)),
    }


def compare_controllers(
    controllers: Mapping[str, Callable[..., Any]],
    fleet: Callable[[np.random.Generator], tuple[Any, Any, Any]] | tuple[Any, Any, Any],
    y_ref: ArrayLike = 0.0,
    runs: int = 100,
    seed: int = 0,
    *,
    t_ini: int | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> ControllerComparison:
    """Run controllers in closed loop. In each run, all meet the same plant, records and noise.

    One cost and one set of limits score them all: the weights, prices, bounds and polytopes of the oracle, or else of
    the first :class:`DeePCController`. The oracle is the controller labelled "oracle", or else the first
    :class:`OracleController`. A controller that fails is counted, and warnings are not shown.

    Parameters
    ----------
    controllers : dict
        By label, functions ``make(plant, target, peers)``. Each returns anything with a method ``step(y, y_ref)``;
        or a *policy*, a function from ``(u_ini, y_ini, y_ref)`` to the input. A policy does not see the newest
        measurement, and its input is held until its window is full. With `preview`, a policy's `y_ref` holds all
        that is to come, a row for each step.
    fleet
        A function from a random generator to ``(plant, target, peers)``; or one such triple for all runs.
    y_ref
        As for :func:`simulate`.
    runs, seed, n_jobs, progress
        The same seed gives the same loops on any number of joblib's workers.
    t_ini
        The samples in a policy's window. By default as many as the controller has whose cost is used.
    options
        For the loops, `noise_std`, `steps`, `x0`, `u0`, `d`, `load`, `price` and `preview`, as for :func:`simulate`.
        To score by another cost or other limits, `Q`, `R`, `Q_delta`, `R_delta`, and bounds and polytopes, as for
        :class:`DeePCController`. With no such controller at all, the cost is by default the squared error.
    """
    if not isinstance(controllers, Mapping) or not controllers or not all(map(callable, controllers.values())):
        raise ArgumentError(
            "controllers must be a dict from labels to functions make(plant, target, peers), such as "
            '{"default": lambda plant, target, peers: fc.DeePCController(fc.FederatedPredictor(target, peers))}.'
        )
    if unknown := set(options) - {*_SCENARIO, *_YARDSTICK}:
        raise ArgumentError(f"compare_controllers has no option {unknown.pop()!r}. It has {_SCENARIO + _YARDSTICK}.")
    t_ini = None if t_ini is None else check.count(t_ini, "t_ini", most=check.MAX_HORIZON)
    makers = {str(label): make for label, make in controllers.items()}
    if isinstance(fleet, tuple | list):
        fleet = _triple(fleet)

    trial = partial(_Trial, makers, fleet, y_ref, t_ini, options, check.count(runs, "runs"))
    trials = monte_carlo(trial, runs, seed, n_jobs, "Comparing" if progress else None)

    scores = zip(SCORES, np.transpose([trial.scores for trial in trials], (2, 0, 1)), strict=True)
    tables = {name: frame(table, range(runs), list(makers), by="run") for name, table in scores}
    judges = [] if options.keys() & _WEIGHTS else [trial.judge for trial in trials if trial.judge is not None]
    return ControllerComparison(
        scores={name: table.rename_axis(columns="controller") for name, table in tables.items()},
        loops={label: [trial.loops.get(label) for trial in trials] for label in makers},
        failures={
            label: {run: trial.failures[label] for run, trial in enumerate(trials) if label in trial.failures}
            for label in makers
        },
        oracle=next((trial.oracle for trial in trials if trial.oracle is not None), None),
        judge=next(iter(judges), None),
    )


class _Trial:
    """One run of all controllers: their loops or their failures, and their scores, controllers × SCORES."""

    def __init__(
        self,
        makers: dict[str, Callable[..., Any]],
        fleet: Any,
        y_ref: ArrayLike,
        t_ini: int | None,
        options: dict[str, Any],
        runs: int,
        seed: np.random.SeedSequence,
    ) -> None:
        (noise_seed,) = seed.spawn(1)
        plant, target, peers = _triple(fleet(np.random.default_rng(seed)) if callable(fleet) else fleet)
        scenario = Scenario(plant, y_ref, rng=noise_seed, **{key: options[key] for key in options.keys() & _SCENARIO})
        if (values := runs * len(makers) * scenario.steps * 2 * plant.signals.width) > check.MAX_VALUES:
            raise ArgumentError(f"The loops would hold {values:,} values, past the limit. Take fewer runs or steps.")
        self.loops: dict[str | None, Run] = {}
        self.failures: dict[str, str] = {}

        # Each gets a copy of the plant, since a subclass may keep a state or draw noise of its own.
        made = {}
        for label, make in makers.items():
            with self._counting_a_failure(label):
                ctrl = make(copy.deepcopy(plant), target, list(peers))
                wiring(plant.signals, ctrl)  # one that does not fit the plant must not become the judge
                made[label] = ctrl

        oracles = [label for label, ctrl in made.items() if isinstance(ctrl, OracleController)]
        judges = [label for label, ctrl in made.items() if isinstance(ctrl, DeePCController)]
        self.oracle = "oracle" if "oracle" in makers else next(iter(oracles), None)
        self.judge = self.oracle if self.oracle in judges else next(iter(judges), None)
        judge = None if self.judge is None else made[self.judge]
        with collected_warnings():
            yardstick = _Yardstick(judge, scenario, options)

        for label, ctrl in made.items():
            with self._counting_a_failure(label), np.errstate(all="ignore"):
                if not callable(getattr(ctrl, "step", None)):
                    ctrl = _Policy(ctrl, t_ini or (judge and judge.predictor.t_ini), scenario)
                self.loops[label] = scenario.run(ctrl, copy.deepcopy(scenario.plant))
        self.scores = [yardstick.scores(self.loops.get(label), self.loops.get(self.oracle)) for label in makers]

    @contextmanager
    def _counting_a_failure(self, label: str) -> Iterator[None]:
        try:
            with collected_warnings():
                yield
        except Exception as error:
            self.failures[label] = f"{type(error).__name__}: {error}"


def _triple(made: Any) -> tuple[Any, Any, list[Any]]:
    if not isinstance(made, tuple | list) or len(made) != 3 or not hasattr(made[2], "__iter__"):
        raise ArgumentError("fleet must be, or return, (plant, target, peers). Without peers, give an empty list.")
    return made[0], made[1], list(made[2])


class _Policy:
    """A function of the last t_ini samples, as a controller."""

    def __init__(self, policy: Any, t_ini: int | None, scenario: Scenario) -> None:
        if not callable(policy):
            raise ArgumentError(
                f"make returned a {type(policy).__name__}. Return a controller with a step method, or a policy."
            )
        if t_ini is None:
            raise ArgumentError("A policy needs the length of its window. Give compare_controllers t_ini=.")
        self.policy, self.t_ini, self.t = policy, t_ini, 0
        self.u = np.full_like(scenario.load, 0.0 if scenario.u0 is None else scenario.u0)
        self.y = np.empty_like(scenario.y_ref)

    def step(self, y: Array, y_ref: Array, **unseen: Array) -> Array:
        t, self.t = self.t, self.t + 1
        self.y[t] = y
        if t >= self.t_ini:
            past = slice(t - self.t_ini, t)
            self.u[t] = np.ravel(self.policy(self.u[past].copy(), self.y[past].copy(), y_ref))
        return self.u[t]


class _Yardstick:
    """The one cost and the limits by which all controllers of a run are scored."""

    def __init__(self, judge: DeePCController | None, scenario: Scenario, options: dict[str, Any]) -> None:
        signals = scenario.signals
        design = Design(signals, 1).changed(R=0.0) if judge is None else design_of(judge)
        self.design = design.changed(**{key: options[key] for key in _YARDSTICK if key in options})
        self.weights = [self.design.weight(name) for name in _WEIGHTS]

        # All that follows is in the judge's order of the signals.
        self.u_order, d_order, self.y_order = wiring(signals, judge)
        self.y_ref = scenario.y_ref[:, self.y_order]
        self.u0 = None if scenario.u0 is None else scenario.u0[None, self.u_order]
        self.price = np.zeros(signals.n_u) if design.price is None else design.price[0]
        if scenario.price is not None:
            self.price = scenario.price[:, self.u_order]

        # Around an operating point, effort counts from the steady input that holds the reference.
        self.u_ref = np.zeros(signals.n_u)
        if judge is not None and judge.predictor.affine:
            held = np.column_stack([np.ones(len(self.y_ref)), scenario.d[:, d_order], self.y_ref])
            self.u_ref = held @ steady_input(judge.predictor.model_at(), self.weights[0]).T

    def scores(self, loop: Run | None, oracle: Run | None) -> list[float]:
        """In the order of SCORES."""
        if loop is None:
            return [np.inf, np.inf, np.nan if oracle is None else np.inf, 1.0, 1.0, np.inf]
        u, y = loop.u[:, self.u_order], loop.y[:, self.y_order]
        du = np.diff(u, axis=0, prepend=u[:1] if self.u0 is None else self.u0)
        dy = np.diff(y, axis=0, prepend=y[:1])

        weighed = zip((y - self.y_ref, u - self.u_ref, dy, du), self.weights, strict=True)
        cost = sum(np.vdot(signal @ weight, signal) for signal, weight in weighed) + np.sum(self.price * u)
        return [
            cost / len(u),
            _rms(y - self.y_ref),
            np.nan if oracle is None else _rms(loop.y - oracle.y),
            self._violations({"u": u, "du": du, "y": y}),
            sum(status not in ("optimal", "relaxed") for status in loop.status) / len(u),
            float(np.median(loop.step_time)),
        ]

    def _violations(self, signals: dict[str, Array]) -> float:
        """The share of the steps that break a limit, as it stands at the start of the horizon."""
        broken = np.zeros(len(self.y_ref), bool)
        for name, (matrix, lower, upper) in self.design.limits.items():
            values = signals[name.partition("_")[0]] @ matrix.T
            rounding = _ROUNDING * np.abs(values.clip(lower[0], upper[0])).max(axis=0)
            broken |= ((values < lower[0] - rounding) | (values > upper[0] + rounding)).any(axis=1)
        return float(broken.mean())


def _rms(values: Array) -> float:
    return float(np.sqrt(np.vdot(values, values) / values.size))
