"""For the tests of a plugin or a subclass. Each function raises :class:`~fedctrl.PluginError` with what failed."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import InfeasibleError, PluginError, SolverError, collected_warnings
from fedctrl.control import QP, Backend, DeePCController, resolve_backend
from fedctrl.data import Dataset, System, runs_as, windows
from fedctrl.evaluation import simulate
from fedctrl.federation import FederatedPredictor, Weighting, resolve
from fedctrl.operation import check_connection
from fedctrl.prediction import HankelPredictor, Predictor, by_predict, checked_predictor, extent_of

__all__ = ["check_backend", "check_connection", "check_predictor", "check_weighting"]

_MODEL = [[0.8, 0.1], [0.0, 0.7]], [[0.3, 0.1], [0.1, 0.4]], np.eye(2), 0.0
_T_INI, _HORIZON = 3, 5
_CASES = 3


def check_weighting(rule: str | Weighting | type[Weighting], fusions: Sequence[str] = ("average", "pool")) -> None:
    """Try a rule on simulated fleets, under each of `fusions`.

    Its weights must be valid, repeatable, independent of the peers' order, and the same from summaries as from
    records. It must cope with no peers, exact copies, no noise, very small and very large signals, and an offset.
    """
    made, name = resolve(rule() if isinstance(rule, type) and issubclass(rule, Weighting) else rule)
    for fusion in fusions:
        _check_rule(made, f"The weighting rule {name!r}, under fusion={fusion!r},", fusion)


def _check_rule(rule: Weighting, subject: str, fusion: Any) -> None:
    def weights(units: Sequence[Any], weighting: Weighting = rule) -> Array:
        return FederatedPredictor(units[0], units[1:], _T_INI, _HORIZON, weighting, fusion).weights

    units = _simulated_fleet(fusion)
    with _trial(subject, "give one valid weight per unit"):
        first = weights(units)
    with _trial(subject, "give the same weights again, and as a copy"):
        _expect([weights(units), weights(units, copy.deepcopy(rule))], first, 1e-9)
    with _trial(subject, "ignore the order of the peers"):
        order = [0, 3, 5, 1, 4, 2]
        _expect(weights([units[i] for i in order]), first[order], 1e-6)
    if fusion == "pool":
        with _trial(subject, "treat summaries as it does records"):
            _expect(weights([units[0], *(unit.summarize(_T_INI, _HORIZON) for unit in units[1:])]), first, 1e-6)
    awkward = {
        "no peers": units[:1],
        "exact copies of the target": units[:1] * 3,
        "no noise": _simulated_fleet(fusion, noise=0.0),
        "very small signals": [Dataset(1e-6 * unit.u, 1e-6 * unit.y) for unit in units],
        "very large signals": [Dataset(1e6 * unit.u, 1e6 * unit.y) for unit in units],
        "an operating point": [Dataset(unit.u + 50, unit.y + 300) for unit in units],
    }
    for case, fleet in awkward.items():
        with _trial(subject, f"cope with {case}"):
            weights(fleet)


def check_backend(backend: str | Backend | type[Backend], tolerance: float = 1e-5) -> None:
    """Try a back end on QPs whose solutions are known, to `tolerance`, and in a closed loop.

    It must follow changing, open and equal bounds; keep its workspaces and answers apart; report an infeasible
    problem and a NaN; and work on afterwards.
    """
    solver = resolve_backend(backend() if isinstance(backend, type) and issubclass(backend, Backend) else backend)
    subject, rng = (
        f"The back end {backend if isinstance(backend, str) else type(solver).__name__!r}",
        np.random.default_rng(0),
    )
    with _trial(subject, "survive a copy, and set up for any QP"):
        problems = [_qp(rng, 6, 4), _qp(rng, 5, 0)]
        workspaces = [copy.deepcopy(solver).setup(problems[0]), solver.setup(problems[1])]
    with _trial(subject, "find the optimum as the bounds change, and leave earlier answers alone"):
        cases = [(solve, *_bounds(qp, rng)) for _ in range(15) for qp, solve in zip(problems, workspaces, strict=True)]
        for x, expected in [(solve(lower, upper), x) for solve, lower, upper, x in cases]:
            _expect(x, expected, tolerance)

    solve, lower, upper, expected = cases[0]
    out_of_reach = np.r_[np.full(6, -1.0), 100.0, np.full(3, -np.inf)], np.r_[np.ones(6), np.full(4, np.inf)]
    for bounds, error, case in (
        (out_of_reach, InfeasibleError, "an infeasible problem"),
        ((lower * np.nan, upper), SolverError, "a NaN"),
    ):
        with _trial(subject, f"raise {error.__name__} for {case}"):
            try:
                solve(*bounds)
            except error:
                pass
            else:
                raise AssertionError("it returned an answer")
        with _trial(subject, f"work on after {case}"):
            _expect(solve(lower, upper), expected, tolerance)

    with _trial(subject, "agree with daqp in a constrained closed loop"):
        predictor = HankelPredictor(_simulated_fleet("pool")[0], _T_INI, _HORIZON)
        limits: dict[str, Any] = {"u_bounds": (-0.5, 0.5), "du_bounds": (-0.2, 0.2), "y_bounds": (None, 0.8)}
        theirs, ours = (
            simulate(System(_MODEL), DeePCController(predictor, backend=b, **limits), 1.0, 20) for b in (solver, "daqp")
        )
        _expect(theirs.u, ours.u, 100 * tolerance)

    if solver.has_soft_rows:
        with _trial(subject, "break a soft row as far as its price pays"):
            # ½ x² + 0.5 s + ½ · 2 s², with s = 3 − x, is least at x = 13 / 6.
            one = frozen(np.ones((1, 1)))
            solve = solver.setup(QP(one, frozen(np.zeros(1)), one, frozen(np.array([0.5])), frozen(np.array([2.0]))))
            _expect(solve(np.array([-np.inf, 3.0]), np.full(2, np.inf)), np.array([13 / 6]), tolerance)


def _qp(rng: np.random.Generator, n: int, m: int) -> QP:
    root = rng.standard_normal((2 * n, n))
    return QP(frozen(root.T @ root / n), frozen(rng.standard_normal(n)), frozen(rng.standard_normal((m, n))))


def _bounds(qp: QP, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Bounds, and the x that they make optimal: choose the multipliers, and let the KKT conditions give the rest."""
    rows = qp.rows
    active, multipliers = rng.choice(len(rows), rng.integers(4), replace=False), np.zeros(len(rows))
    multipliers[active] = rng.choice([-1, 1], len(active)) * rng.uniform(0.2, 2, len(active))
    x = -np.linalg.solve(qp.P, qp.q + rows.T @ multipliers)
    below, above = rng.choice([0.5, 3.0, np.inf], (2, len(rows)))
    below[multipliers < 0] = above[multipliers > 0] = 0.0
    if len(active) == 3:
        below[active[0]] = above[active[0]] = 0.0
    return rows @ x - below, rows @ x + above, x


def check_predictor(predictor: Predictor, *, causal: bool = True) -> None:
    """Try a predictor near its operating point, or on windows of its record.

    Its `predict` must be finite, repeatable and causal, and its outputs must follow small changes of the inputs
    smoothly. Methods that it overrides for speed must agree with `predict`. A controller must plan with it.

    `causal=False` accepts outputs that depend on later inputs, as those of the classic subspace predictor do.
    """
    if not isinstance(predictor, Predictor):
        raise PluginError(f"check_predictor needs an instance of a fedctrl.Predictor subclass, not {predictor!r}.")
    subject = f"The predictor {type(predictor).__name__}"
    with _trial(subject, "call Predictor.__init__"):
        checked_predictor(predictor, "The check")
    signals, t_ini, horizon = predictor.signals, predictor.t_ini, predictor.horizon
    scale, cases = extent_of(predictor).scale, _typical_windows(predictor)
    input_scale, output_scale = scale[: signals.n_u], scale[signals.n_drivers :]

    def predicted(stack: Array, by: Predictor = predictor) -> Array:
        return by_predict(by, stack) / output_scale

    with _trial(subject, f"return finite outputs of shape ({horizon}, {signals.n_y}) from predict"):
        first = predicted(cases)
        if not np.isfinite(first).all():
            raise AssertionError("they hold NaN or infinity. Give it an operating_point, or data, where it holds.")
    rounding = 1e-6 * (1 + np.abs(first).max())

    with _trial(subject, "predict the same again, in any order, and as a copy"):
        _expect(predicted(cases[::-1]), first[::-1], rounding)
        _expect(predicted(cases, copy.deepcopy(predictor)), first, rounding)

    with _trial(subject, "leave the arrays that it is given unchanged"):
        u, d, y = np.split(cases[0].copy(), [signals.n_u, signals.n_drivers], axis=1)
        disturbances = {"d_ini": d[:t_ini], "d_future": d[t_ini:]} if signals.n_d else {}
        predictor.predict(u[:t_ini], y[:t_ini], u[t_ini:], **disturbances)
        _expect(np.hstack([u, d, y]) / scale, cases[0] / scale, 0.0)

    with _trial(subject, "be causal, with no output that depends on a later input, or be checked with causal=False"):
        for step in sorted({1, horizon // 2, horizon - 1} & set(range(1, horizon))) if causal else ():
            changed = cases.copy()
            changed[:, t_ini + step :, : signals.n_u] += 0.1 * input_scale
            _expect(predicted(changed)[:, :step], first[:, :step], rounding)

    with _trial(subject, "give in predict_windows what predict gives"):
        _expect(predictor.predict_windows(cases.copy()) / output_scale, first, rounding)

    with _trial(subject, "follow small changes of the inputs smoothly, since a controller plans along its slopes"):
        change = np.zeros(cases.shape[1:])
        change[t_ini - 1 :, : signals.n_u] = 0.01 * input_scale
        responses = predicted(cases + change) - first
        if not responses.any():
            raise AssertionError("its outputs did not move. Use a smooth model in place of trees or tables.")
        slopes = np.array([predictor.linearize(window).jacobian for window in cases])
        _expect(slopes @ change.ravel() / output_scale, responses, 0.2 * np.abs(responses).max())

    with _trial(subject, "let a controller plan with it"):
        past = np.split(cases[0, :t_ini], [signals.n_u, signals.n_drivers], axis=1)
        ctrl = DeePCController(predictor, Q=output_scale**-2, R=0.0, R_delta=input_scale**-2, regularizer=False)
        ctrl.reset(past[0], past[2], d_ini=past[1] if signals.n_d else None)
        ctrl.step(past[2][-1], y_ref=past[2][-1], d=past[1][-1] if signals.n_d else None)
        if ctrl.status != "optimal":
            raise AssertionError(f"its first step had the status {ctrl.status!r}")


def _typical_windows(predictor: Predictor) -> Array:
    """cases × (t_ini + horizon) × signals: from its record if that is long enough, or else near its operating point."""
    signals, steps = predictor.signals, predictor.t_ini + predictor.horizon
    if predictor.record is not None:
        logged = windows(max(runs_as(predictor.record, signals, "Its record"), key=len), steps)
        if len(logged):
            return logged[np.linspace(0, len(logged) - 1, _CASES).astype(int)].reshape(_CASES, steps, -1)
    centre, scale, _ = extent_of(predictor)
    return centre + scale * np.random.default_rng(0).uniform(0.2, 0.5, (_CASES, steps, signals.width))


@contextmanager
def _trial(subject: str, duty: str) -> Iterator[None]:
    try:
        with collected_warnings():
            yield
    except Exception as error:
        raise PluginError(f"{subject} must {duty}, but: {error or repr(error)}") from error


def _expect(found: Any, expected: Array, tolerance: float) -> None:
    if not (error := np.abs(np.asarray(found) - expected).max()) <= tolerance:
        raise AssertionError(f"it is off by {error:.2g}")


def _simulated_fleet(fusion: str, noise: float = 0.02) -> list[Dataset]:
    rng = np.random.default_rng(0)
    shared, plant = rng.standard_normal((80, 2)), System(_MODEL)
    units = [plant, *plant.fleet(4, rng=rng), plant.perturbed(B=-2 * np.array(_MODEL[1]))]
    inputs = [shared if fusion == "average" else rng.standard_normal((80 + 20 * i, 2)) for i in range(len(units))]
    return [unit.experiment(u, noise_std=noise, rng=rng) for unit, u in zip(units, inputs, strict=True)]
