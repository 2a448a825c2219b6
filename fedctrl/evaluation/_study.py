"""The study of "Toward Federated DeePC" (Vankan, Formentin, Breschi), with fedctrl's default beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import collected_warnings
from fedctrl.base.parallel import monte_carlo
from fedctrl.base.results import Frame, Result, frame
from fedctrl.control import DeePCController, OracleController, Ridge, Subspace
from fedctrl.data import Dataset, System, white_noise
from fedctrl.evaluation._compare_controllers import compare_controllers
from fedctrl.federation import FederatedPredictor
from fedctrl.prediction import HankelPredictor, Predictor
from fedctrl.rules import ExponentialHankel

PERTURBATIONS = {"rotation": [[0.0, 1.0], [-1.0, 0.0]], "diagonal": [[1.0, 0.0], [0.0, 1.0]]}
SIZES = 1, 11, 21, 55
LAMBDA_G = check.frozen(np.logspace(-3, 3, 15))

_MODEL = [[0.7326, -0.0891], [0.1722, 0.9909]], [[0.0609], [0.0064]], [[0.0, 1.0]], 0.0
_START = 1.0, 1.0
_SAMPLES = _STEPS = 50
_SNR_DB, _SHIFT, _BETA = 20.0, 0.05, 0.1
_T_INI = _HORIZON = 3
_Q, _R = 1.0, 0.01

_DEFAULT, _SUBSPACE, _ARX = range(len(LAMBDA_G), len(LAMBDA_G) + 3)  # the controllers after the paper's
_PAPER, _OURS = "#7570b3", figures.FEDERATED


def paper_study(runs: int = 150, seed: int = 0, *, n_jobs: int | None = None, progress: bool = False) -> Study:
    """Run the paper's simulated Monte Carlo study: see :doc:`/reference/study`.

    The same seed gives the same numbers on any number of joblib's workers.
    """
    runs = check.count(runs, "runs", most=5_000)
    loops = np.array(monte_carlo(_run, runs, seed, n_jobs, "Study" if progress else None))
    (oracle,) = _compared({"oracle": lambda plant, *_: _policy(OracleController(plant, _T_INI, _HORIZON, _Q, _R))})
    rmse_u, rmse_y = np.moveaxis(np.sqrt(np.mean((loops - oracle) ** 2, axis=-2)), -1, 0)
    rms_y = np.sqrt(np.mean(loops[..., 1] ** 2, axis=-1))
    return Study(np.array([rmse_y, rmse_u, rms_y]), loops[0].copy(), oracle)


def _run(seed: np.random.SeedSequence) -> Array:
    """perturbations × fleet sizes × controllers × steps × (u, y). All its fleets share the target's record."""
    rng = np.random.default_rng(seed)
    u = white_noise(_SAMPLES, rng=rng)
    target = System(_MODEL).experiment(u, _START, _SNR_DB, rng=rng)
    alone, loops = _closed_loops(target, []), []
    for perturbation in PERTURBATIONS:
        loops.append([alone])
        for size in SIZES[1:]:
            peers = [unit.experiment(u, _START, _SNR_DB, rng=rng) for unit in _peers(perturbation, size)]
            loops[-1].append(_closed_loops(target, peers))
    return np.array(loops)


@cache
def _peers(perturbation: str, size: int) -> list[System]:
    shifts = _SHIFT * (2 * np.arange(size - 1) / (size - 1) - 1)
    return [System(_MODEL).perturbed(A=shift * np.array(PERTURBATIONS[perturbation])) for shift in shifts]


def _closed_loops(target: Dataset, peers: list[Dataset]) -> Array:
    """controllers × steps × (u, y) on one fleet. A loop that failed is infinite throughout."""
    window = _T_INI, _HORIZON
    with collected_warnings():
        if peers:
            paper: Predictor = FederatedPredictor(target, peers, *window, ExponentialHankel(_BETA), "average", False)
            default: Predictor = FederatedPredictor(target, peers, *window)
        else:
            paper, default = HankelPredictor(target, *window, affine=False), HankelPredictor(target, *window)
        ctrl = DeePCController(paper, _Q, _R, Subspace())

    def regularised(regularizer: Ridge | Subspace | None, *fleet: Any) -> Callable[..., Array]:
        ctrl.regularizer = regularizer
        return _policy(ctrl)

    controllers: dict[str, Callable[..., Any]]
    controllers = {f"λ_g = {value:g}": partial(regularised, Ridge(value)) for value in LAMBDA_G}
    controllers["default"] = lambda *fleet: _policy(DeePCController(default, _Q, _R))
    controllers["subspace"], controllers["ARX"] = partial(regularised, Subspace()), partial(regularised, None)
    return _compared(controllers)


def _compared(controllers: dict[str, Callable[..., Any]]) -> Array:
    fleet: Any = System(_MODEL), None, []
    found = compare_controllers(controllers, fleet, runs=1, n_jobs=1, t_ini=_T_INI, steps=_STEPS, x0=_START)
    failed = np.full((_STEPS, 2), np.inf)
    return np.array([np.hstack([loop.u, loop.y]) if loop else failed for (loop,) in found.loops.values()])


def _policy(ctrl: DeePCController) -> Callable[..., Array]:
    """As in the paper, the input follows from the past samples alone, without the newest measurement.

    Without bounds it is affine in them, so seven solves give the whole law.
    """
    probes = np.eye(2 * _T_INI + 1, 2 * _T_INI)
    *responses, offset = (ctrl.solve(probe[:_T_INI], probe[_T_INI:]).u[0, 0] for probe in probes)
    u_gain, y_gain = np.split(np.array(responses) - offset, 2)
    return lambda u_ini, y_ini, y_ref: u_gain @ u_ini + y_gain @ y_ini + offset


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """The scores of :func:`paper_study`, runs × perturbations × fleet sizes × controllers.

    The perturbations are rotation and diagonal, and the sizes 1 (standard DeePC), 11, 21 and 55. The controllers are
    the paper's with each λ_g in ``np.logspace(-3, 3, 15)``, and last fedctrl's default.
    """

    _scores: Array
    _first_run: Array
    _oracle: Array

    @property
    def rmse_y(self) -> Array:
        """The output's RMS difference from the oracle's."""
        return self._scores[0, ..., :_SUBSPACE]

    @property
    def rmse_u(self) -> Array:
        """The same for the input."""
        return self._scores[1, ..., :_SUBSPACE]

    @property
    def rms_y(self) -> Array:
        """The output's RMS."""
        return self._scores[2, ..., :_SUBSPACE]

    def to_frame(self) -> Frame:
        """For each fleet, the mean scores of four methods, each one change from the last.

        They are the paper's with its best λ_g; with `Subspace` in place of `Ridge`; with an ARX model in place of the
        Hankel matrix; and with the default weights too.
        """
        rows = []
        for p, perturbation in enumerate(PERTURBATIONS):
            for m, size in enumerate(SIZES):
                best = self._best(p, m)
                methods = {"paper": best, "paper, Subspace": _SUBSPACE, "paper, ARX": _ARX, "default": _DEFAULT}
                for method, k in methods.items():
                    lambda_g, scores = LAMBDA_G[k] if k == best else np.nan, self._scores[:, :, p, m, k]
                    rows.append([perturbation, size, method, lambda_g, *scores.mean(axis=1), np.median(scores[0])])
        keys = ["perturbation", "M", "method"]
        columns = [*keys, "lambda_g", "rmse_y", "rmse_u", "rms_y", "median rmse_y"]
        return frame(rows, columns=columns).set_index(keys)

    def _best(self, perturbation: int, size: int) -> int:
        return int(self.rmse_y[:, perturbation, size, :_DEFAULT].mean(axis=0).argmin())

    def headline(self) -> str:
        standard, paper, ours = (self.rmse_y[:, 0, m, k].mean() for _, _, m, k in self._contenders(0))
        subspace = self._scores[0, :, 0, -1, _SUBSPACE].mean()
        return (
            f"Mean output RMSE over {len(self.rmse_y)} simulated runs: standard DeePC {standard:.3f}, the paper's "
            f"federation {paper:.3f} (both with their best lambda_g), the paper's federation with Subspace() "
            f"{subspace:.3f}, fedctrl's default {ours:.3f} (M = {SIZES[-1]})."
        )

    def _contenders(self, p: int) -> list[tuple[str, str, int, int]]:
        """(label, colour, size, controller)."""
        return [
            ("standard DeePC", figures.ALONE, 0, self._best(p, 0)),
            ("the paper's, M = 55", _PAPER, -1, self._best(p, -1)),
            ("fedctrl default, M = 55", _OURS, -1, _DEFAULT),
        ]

    @property
    def drawings(self) -> dict[str, Any]:
        return {
            "trajectories": self._draw_trajectories,
            "rmse-against-lambda": self._draw_sweep,
            "rmse-against-fleet-size": self._draw_sizes,
            "output-rms": self._draw_distribution,
        }

    def draw(self, figure: figures.Figure) -> None:
        parts = figure.subfigures(4, height_ratios=(3, 3, 3, 2))
        for draw, part in zip(self.drawings.values(), parts, strict=True):
            draw(part)
        figure.set_size_inches(8.5, 18)

    def _grid(self, figure: figures.Figure, *labels: str, **options: Any) -> Array:
        """A row of panels for each label, and a column for each perturbation."""
        axes = np.reshape(figures.panels(figure, len(labels), 2, sharey="row", **options), (-1, 2))
        for panel, label in zip(axes[:, 0], labels, strict=True):
            panel.set(ylabel=label)
        for panel, name in zip(axes[0], PERTURBATIONS, strict=True):
            panel.set_title(f"{name} perturbation", fontsize="medium")
        return axes

    def _draw_trajectories(self, figure: figures.Figure) -> None:
        axes = self._grid(figure, "output", "input", sharex=True)
        for (row, p), panel in np.ndenumerate(axes):
            for label, colour, m, k in self._contenders(p):
                panel.plot(self._first_run[p, m, k, :, 1 - row], color=colour, label=label)
            panel.plot(self._oracle[:, 1 - row], "--", color=figures.MEASURED, lw=1, label="oracle")
            panel.set(xlabel="step" * row)
        axes[0, 1].legend(fontsize="small")

    def _draw_sweep(self, figure: figures.Figure) -> None:
        axes = self._grid(figure, "output RMSE", "input RMSE", sharex=True)
        for (row, p), panel in np.ndenumerate(axes):
            scores = (self.rmse_y, self.rmse_u)[row][:, p]
            for label, colour, m, _ in self._contenders(p)[:2]:
                panel.plot(LAMBDA_G, scores[:, m, :_DEFAULT].mean(axis=0), ".-", color=colour, label=label)
                panel.fill_between(LAMBDA_G, *np.percentile(scores[:, m, :_DEFAULT], [25, 75], 0), fc=colour, alpha=0.2)
            panel.axhline(scores[:, -1, _DEFAULT].mean(), color=_OURS, label="fedctrl default: nothing to tune")
            figures.logarithmic(panel, "x")
            figures.logarithmic(panel, "y")
            panel.set(xlabel="λ_g (mean and quartiles over the runs)" * row)
        axes[0, 1].legend(fontsize="small")

    def _draw_sizes(self, figure: figures.Figure) -> None:
        axes = self._grid(figure, "output RMSE", "input RMSE", sharex=True)
        for (row, p), panel in np.ndenumerate(axes):
            scores = (self.rmse_y, self.rmse_u)[row][:, p]
            paper = {f"{size}": scores[:, m, self._best(p, m)] for m, size in enumerate(SIZES)}
            ours = {f" {size} ": scores[:, m, _DEFAULT] for m, size in enumerate(SIZES)}
            figures.boxes(panel, paper | ours, [_PAPER] * len(SIZES) + [_OURS] * len(SIZES))
            panel.set(xlabel="M: the paper's (left), fedctrl default (right)" * row)

    def _draw_distribution(self, figure: figures.Figure) -> None:
        axes = self._grid(figure, "runs", height=2.8)
        for (_, p), panel in np.ndenumerate(axes):
            scores = [self.rms_y[:, p, m, k] for _, _, m, k in self._contenders(p)]
            edges = np.histogram_bin_edges(scores, 40, (np.min(scores), np.percentile(scores, 99)))
            for (label, colour, _, _), values in zip(self._contenders(p), scores, strict=True):
                panel.hist(np.minimum(values, edges[-1]), edges, color=colour, alpha=0.65, label=label)
            panel.axvline(np.sqrt(np.mean(self._oracle[:, 1] ** 2)), color=figures.MEASURED, ls="--", label="oracle")
            panel.set(xlabel="output RMS")
        axes[0, 1].legend(fontsize="small")
