"""A predictor's error on samples that it has not seen.

Under feedback, later inputs hold the controller's answers to later noise and loads. Given those inputs, a model that
has learnt the controller scores well, and the true plant scores badly. So the controller is estimated too:

    u_t = law · (past samples, y_t) + the input's own moves, such as those that follow a new set point

Only the own moves are taken from the log. The rest of the input answers the predicted outputs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, as_dataset, blocks, runs_as, windows
from fedctrl.prediction._predictor import Predictor
from fedctrl.sampling import Samples, inputs_under_feedback

_SHOWN = 12  # predictions drawn
_LAW_LAGS = 4
_LAW_SAMPLES = 20_000  # of each run


class Stretch(NamedTuple):
    """Unbroken samples to predict, after t_ini of history; `start` is the number of the first of them all."""

    predictor: Predictor
    samples: Array
    start: int


class Example(NamedTuple):
    """One prediction to draw, from the last sample of its history on."""

    time: Array
    measured: Array
    predicted: Array


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Root-mean-square errors in the outputs' units, steps ahead × outputs."""

    error: Array
    """Of the predictor. Row k is over every sample that could be predicted k + 1 steps ahead."""
    hold: Array
    """Of holding the last measured value."""
    _counts: Array
    _examples: list[Example]
    _signals: Signals
    under_feedback: bool = False
    """Whether the inputs followed the outputs. Then only their own moves were given, and the loop was predicted."""

    @property
    def rmse(self) -> Array:
        """Each output's error over all predictions, near and far."""
        return np.sqrt(self._counts @ self.error**2 / self._counts.sum())

    @property
    def hold_rmse(self) -> Array:
        """The same for holding the last value."""
        return np.sqrt(self._counts @ self.hold**2 / self._counts.sum())

    @property
    def ratio(self) -> float:
        """The error as a share of that of holding, the outputs counting equally. Below 1, the predictor is of use."""
        moves = self.hold_rmse > 0
        return float(np.sqrt(np.mean((self.rmse[moves] / self.hold_rmse[moves]) ** 2))) if moves.any() else np.nan

    def to_frame(self) -> Frame:
        """A row for each step ahead; the columns "error: <output>" and "hold: <output>"."""
        names = [f"{kind}: {name}" for kind in ("error", "hold") for name in self._signals.outputs]
        return frame(np.hstack([self.error, self.hold]), range(1, len(self.error) + 1), names, by="steps ahead")

    def headline(self) -> str:
        each = zip(self._signals.outputs, self.rmse, self.hold_rmse, strict=True)
        return "; ".join(f"{name}: error {e:.3g}, holding the last value {hold:.3g}" for name, e, hold in each) + "."

    def draw(self, figure: figures.Figure) -> None:
        axes = figures.panels(figure, self._signals.n_y, 2, width_ratios=(2, 1))
        draw_validations(axes, [("predicted", figures.FEDERATED, self)])


def validate(predictor: Predictor, data: Dataset | Iterable[Dataset]) -> Validation:
    """Predict `data`, which the predictor should not have seen, from every sample on, given its true inputs.

    If those followed the outputs, as under a controller, they would give the outputs away. Then only their own moves
    are given: see :attr:`Validation.under_feedback`.
    """
    check.instance(predictor, Predictor, "validate needs a predictor", "Try ctrl.predictor.")
    runs = runs_as(as_dataset(data), predictor.signals, "The held-out record")
    if max(map(len, runs)) <= predictor.t_ini:
        raise DataError(
            f"The held-out record is too short. It needs t_ini + 1 = {predictor.t_ini + 1} samples in a row."
        )
    starts = np.cumsum([0, *map(len, runs)])
    return scored([Stretch(predictor, run, start) for run, start in zip(runs, starts, strict=False)])


@one_blas_thread()
def scored(stretches: Sequence[Stretch]) -> Validation:
    """The errors over all stretches together. Their predictors have the same signals and horizon."""
    signals, horizon = stretches[0].predictor.signals, stretches[0].predictor.horizon
    squares, counts = np.zeros((2, horizon, signals.n_y)), np.zeros((horizon, 1))
    examples: list[Example] = []
    shortest_history = min((stretch.predictor for stretch in stretches), key=lambda predictor: predictor.t_ini)
    law = _logged_law([stretch.samples for stretch in stretches], shortest_history)
    for predictor, samples, start in stretches:
        t_ini, cases, done = predictor.t_ini, len(samples) - predictor.t_ini, 0
        # Near the end a window runs past the samples: it is padded, and only its real steps are scored.
        padded = np.vstack([samples, np.repeat(samples[-1:], horizon - 1, axis=0)])
        for block in blocks([padded], t_ini + horizon):
            logged = block.reshape(len(block), t_ini + horizon, -1)
            y = logged[:, t_ini - 1 :, -signals.n_y :]
            predicted = predictor.predict_windows(logged) if law is None else _predicted_in_loop(predictor, logged, law)
            steps = np.minimum(cases - done - np.arange(len(block)), horizon)
            real = (np.arange(horizon) < steps[:, None])[..., None]
            errors = np.nan_to_num([predicted - y[:, 1:], y[:, :1] - y[:, 1:]], nan=np.inf).clip(-1e100, 1e100)
            squares += np.sum((errors * real) ** 2, axis=1)
            counts += real.sum(axis=0)
            for case in range(-done % horizon, len(block), horizon)[: _SHOWN - len(examples)]:
                n = steps[case] + 1
                time = (start + t_ini - 1 + done + case + np.arange(n)) * signals.dt
                examples.append(Example(time, y[case, :n].copy(), np.vstack([y[case, :1], predicted[case]])[:n]))
            done += len(block)
    reached = np.count_nonzero(counts)
    error, hold = np.sqrt(squares[:, :reached] / counts[:reached])
    return Validation(error, hold, counts[:reached, 0], examples, signals, law is not None)


def _logged_law(runs: Sequence[Array], predictor: Predictor) -> Array | None:
    """(lags + 1) × signals × inputs: how each input follows from a window that ends with its own sample.

    None if no input is shown to follow the outputs.
    """
    signals, lags = predictor.signals, min(predictor.t_ini, _LAW_LAGS)
    runs = [run[-_LAW_SAMPLES:] for run in runs]
    rows = np.vstack([windows(run, lags + 1) for run in runs])
    fed_back = inputs_under_feedback(Samples.of_runs(runs, signals.n_u, signals.n_drivers), predictor.feedthrough)
    if not fed_back.any():
        return None
    rows = rows - rows.mean(axis=0)
    size = np.linalg.norm(rows, axis=0) + 1e-300
    step, signal = np.divmod(np.arange(rows.shape[1]), signals.width)
    inputs_now, is_output = (step == lags) & (signal < signals.n_u), signal >= signals.n_drivers
    causes = ~inputs_now & ~(is_output & (step == lags) & predictor.feedthrough)
    slopes = np.linalg.lstsq((rows / size)[:, causes], rows[:, inputs_now], rcond=1e-9)[0] / size[causes, None]
    law = np.zeros((rows.shape[1], signals.n_u))
    law[causes] = slopes * fed_back
    return law.reshape(lags + 1, signals.width, signals.n_u)


def _predicted_in_loop(predictor: Predictor, logged: Array, law: Array) -> Array:
    """As `Predictor.predict_windows`, but with inputs that answer the predicted outputs in place of the logged ones."""
    signals, t_ini = predictor.signals, predictor.t_ini
    simulated = logged.copy()

    def let_the_input_answer(t: int) -> None:
        recent = slice(t + 1 - len(law), t + 1)
        answer = np.tensordot(simulated[:, recent] - logged[:, recent], law, 2)
        simulated[:, t, : signals.n_u] = logged[:, t, : signals.n_u] + answer

    with np.errstate(all="ignore"):
        for t in range(t_ini, t_ini + predictor.horizon):
            let_the_input_answer(t)  # to the past, which is all that it follows if there is a direct term
            outputs = predictor.predict_windows(simulated)[:, t - t_ini]
            simulated[:, t, signals.n_drivers :] = np.nan_to_num(outputs, nan=np.inf).clip(-1e100, 1e100)
            let_the_input_answer(t)
    return simulated[:, t_ini:, signals.n_drivers :]


def draw_validations(axes: list[Any], validations: list[tuple[str, str, Validation]]) -> None:
    """For each output, predictions over the measurements, and the error by step. Each has a label and a colour."""
    last = validations[-1][2]
    for output, name in enumerate(last._signals.outputs):
        trace, growth = axes[2 * output : 2 * output + 2]
        for example in last._examples:
            trace.plot(example.time, example.measured[:, output], ".-", color=figures.MEASURED, lw=0.6, ms=3)
        low, high = trace.get_ylim()
        growth.plot(np.arange(len(last.hold)) + 1, last.hold[:, output], color=figures.BASELINE, label="hold")
        for label, colour, validation in validations:
            for example in validation._examples:
                trace.plot(example.time, example.predicted[:, output], color=colour, lw=1.4)
            growth.plot(np.arange(len(validation.error)) + 1, validation.error[:, output], color=colour, label=label)
        # A wild prediction must not flatten the rest.
        trace.set(
            ylabel=figures.literal(name),
            ylim=np.clip(trace.get_ylim(), low - (high - low) / 2, high + (high - low) / 2),
        )
        growth.set(ylabel="RMS error", ylim=(0, min(growth.get_ylim()[1], 3 * last.hold[:, output].max() or np.inf)))
        growth.locator_params(axis="x", integer=True)
    axes[0].set_title("Held-out samples (dots) and predictions", loc="left", fontsize="medium")
    axes[1].legend(fontsize="small")
    trace.set(xlabel="time")
    growth.set(xlabel="steps ahead")
