"""What a unit shares in place of its record."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, Immutable
from fedctrl.base.errors import ArgumentError, DataError, FileError, warn
from fedctrl.base.results import html_card
from fedctrl.base.signals import Described, Signals, described
from fedctrl.data import _hankel
from fedctrl.data._hiding import WINDOWS_PER_COLUMN, Disguise, Factors
from fedctrl.data._outliers import repair
from fedctrl.saving import Document, Saveable, register


@runtime_checkable
class Record(Protocol):
    """What a summary needs of a Dataset."""

    def _runs_as(self, signals: Signals, unit: str) -> list[Array]: ...


class Summary(Described, Immutable, Saveable):
    """The count, mean and triangular factor of a record's windows: all that pooling needs of a peer.

    Make one with :meth:`Dataset.summarize`. Its size depends on ``t_ini``, ``horizon`` and the number of signals,
    and not on the record's length. In memory it is exact. What :meth:`save` writes is blurred, so that no samples can
    be worked out from it. It still tells much of the unit, and is no formal privacy: see :doc:`/how-to/summaries`.
    """

    def __init__(
        self,
        signals: Signals,
        name: str | None,
        samples: int,
        step: Array,
        window: Array,
        tail: Array | None = None,
        runs: Sequence[Array] | None = None,
    ) -> None:
        """`runs` are those behind the two factors. Without them, `save` cannot hide their ends."""
        Described.__init__(self, signals, name)
        self._samples, self._tail = samples, tail
        self._t_ini = (len(step) - 1) // signals.width - 1
        self._horizon = (len(window) - 1) // signals.width - self._t_ini
        self._exact = Factors.of(step, window)
        self._disguise: Disguise | None = None

        # Most summaries are never saved, so a record that is smaller than its summary waits until it is needed.
        self._runs = runs if tail is None else None
        if self._runs is not None and samples * signals.width > self._exact.packed_window.size:
            self._disguised()

    @property
    def t_ini(self) -> int:
        """Samples of history that it was made for."""
        return self._t_ini

    @property
    def horizon(self) -> int:
        """The longest horizon that it serves."""
        return self._horizon

    @property
    def samples(self) -> int:
        """How many samples it stands for."""
        return self._samples

    @property
    def _step(self) -> Array:
        """The factor of the windows of t_ini + 1 samples, from which the one-step predictor is fitted."""
        return self._exact.step

    @property
    def _window(self) -> Array:
        """The factor of the windows of t_ini + horizon samples: DeePC's Hankel matrix."""
        return self._exact.window

    def __repr__(self) -> str:
        return described(self, f"{self.samples} samples, t_ini={self.t_ini}, horizon={self.horizon}")

    def _repr_html_(self) -> str:
        signals = {"inputs": self.inputs, "disturbances": self.disturbances, "outputs": self.outputs}
        sizes = {"dt": self.dt, "samples": self.samples, "t_ini": self.t_ini, "horizon": self.horizon}
        title = type(self).__name__ + (f" {self.name!r}" if self.name else "")
        return html_card(title, facts={role: names for role, names in signals.items() if names} | sizes)

    def __getstate__(self) -> dict[str, Any]:
        if self._runs is not None:  # a pickle is not to hold them
            self._disguised()
        return vars(self)

    def merge(self, *others: Summary) -> Summary:
        """The summary of this unit's runs together with further runs of it."""
        if not all(isinstance(other, Summary) for other in others):
            raise ArgumentError("merge takes Summaries, each as an argument of its own. For a Dataset, use extend.")
        parts = [self, *(other._aligned(self.signals, self.t_ini, self.horizon, repr(other)) for other in others)]
        exact, samples = Factors.sum([part._exact for part in parts]), sum(part.samples for part in parts)
        merged = Summary(self.signals, self.name, samples, exact.step, exact.window, parts[-1]._tail)

        if merged._tail is None:
            disguise = self._disguised()
            for other in others:
                order = self.signals.order_in(other.signals, repr(other))
                disguise = disguise.plus(other._disguised().cut(self._depths, order, self.signals.width))
            merged._disguise = disguise
        return merged

    def extend(self, data: Record, *, continues: bool = False, forgetting: float = 1.0) -> Summary:
        """The summary with a :class:`Dataset` of new samples added.

        Parameters
        ----------
        continues
            The new samples follow the last ones without a break, so windows that span the join count too.
            That needs a summary made with ``keep_tail=True``. Otherwise the new samples are a run of their own.
        forgetting
            Each new sample multiplies the weight of all older ones by this number in (0, 1].
        """
        if not isinstance(data, Record):
            raise ArgumentError("New samples must be a Dataset. Wrap arrays as Dataset(u, y).")
        if check.positive(forgetting, "forgetting") > 1:
            raise ArgumentError(f"forgetting must be at most 1 (forget nothing), not {forgetting}. Try 0.99.")
        if continues and self._tail is None:
            raise DataError("This summary kept no samples to continue from. Make it with summarize(keep_tail=True).")
        first, *rest = data._runs_as(self.signals, "The new record")
        earlier = self._tail if continues and self._tail is not None else first[:0]
        step, window = (
            _hankel.factor([np.vstack([earlier[1 - depth :], first]), *rest], depth, R, forgetting)
            for depth, R in zip(self._depths, (self._step, self._window), strict=True)
        )
        last = rest[-1] if rest else np.vstack([earlier, first])
        tail = None if self._tail is None else last[1 - self.t_ini - self.horizon :].copy()
        longer = Summary(self.signals, self.name, self.samples + sum(map(len, [first, *rest])), step, window, tail)
        if tail is None:
            longer._disguise = self._disguised().extended([first, *rest], self._depths, forgetting)
        return longer

    @property
    def _depths(self) -> tuple[int, int]:
        """The samples in a window of each factor."""
        return self.t_ini + 1, self.t_ini + self.horizon

    def _disguised(self) -> Disguise:
        if (runs := self._runs) is not None:
            nothing = self._exact.faded(0.0, 0.0)
            self._disguise, self._runs = Disguise(nothing, None, True).extended(runs, self._depths), None
        return self._disguise or Disguise(self._exact, None, hides_ends=False)

    def _aligned(self, signals: Signals, t_ini: int, horizon: int, unit: str) -> Summary:
        """This summary with its columns in the order of `signals`, cut to `horizon`."""
        if self.t_ini != t_ini or self.horizon < horizon:
            raise DataError(
                f"{unit} was summarised with t_ini={self.t_ini}, horizon={self.horizon}. "
                f"Summarise its record again with t_ini={t_ini}, horizon={horizon}."
            )
        order = signals.order_in(self.signals, unit)
        if order is None and self.horizon == horizon:
            return self
        cut = self._exact.cut((t_ini + 1, t_ini + horizon), order, signals.width)
        tail = self._tail if self._tail is None or order is None else self._tail[:, order]
        return Summary(signals, self.name, self.samples, cut.step, cut.window, tail)

    def _state(self) -> Document:
        disguise, unit = self._disguised(), repr(self.name) if self.name else "this unit"
        if disguise.waiting is not None:
            windows, depth = WINDOWS_PER_COLUMN * len(self._window), self.t_ini + self.horizon
            raise FileError(
                f"The summary of {unit} is not saved: its record, or the part added last, is too short to hide. "
                f"That takes about {ceil(windows) + 2 * depth} samples in one run, and more in several or with "
                "forgetting. Log more, or lower t_ini or the horizon. To give the samples away, use keep_tail=True."
            )
        if not disguise.hides_ends and self._tail is None:
            warn(
                f"Part of the summary of {unit} comes from an earlier release, or from one that kept its tail, and the "
                "first and last samples of that part can be worked out. To hide them, summarise the record again."
            )
        return {
            "signals": self.signals.state(),
            "name": self.name,
            "samples": self._samples,
            "step": disguise.shown.packed_step,
            "window": disguise.shown.packed_window,
            "tail": self._tail,
            "hides_ends": disguise.hides_ends,
        }

    @classmethod
    def _restore(cls, state: Document) -> Summary:
        signals, shown = Signals.restore(state["signals"]), Factors(state["step"], state["window"])
        summary = cls(signals, state["name"], state["samples"], shown.step, shown.window, state["tail"])
        summary._disguise = Disguise(summary._exact, None, state["hides_ends"])
        return summary


register("Summary", Summary, Summary._state, Summary._restore)


# What other folders may know of a summary


def summary_of(
    runs: Sequence[Array], signals: Signals, name: str | None, t_ini: int, horizon: int, tail: Array | None = None
) -> Summary:
    """The summary of these runs. With a `tail`, it can be continued from those samples.

    Outliers are repaired first, with a warning, since nothing can take them out of a summary.
    """
    repaired = repair(runs, signals, quick=True)
    if len(repaired.outliers):
        warn(repaired.report(signals, repr(name) if name else "the record"))
    step, window = _factors(repaired.runs, t_ini, horizon)
    return Summary(signals, name, sum(map(len, runs)), step, window, tail, repaired.runs)


def summary_as_logged(
    runs: Sequence[Array], signals: Signals, name: str | None, t_ini: int, horizon: int, tail: Array | None = None
) -> Summary:
    """The same with every sample as it is, for a fit and not for saving."""
    return Summary(signals, name, sum(map(len, runs)), *_factors(runs, t_ini, horizon), tail)


def _factors(runs: Sequence[Array], t_ini: int, horizon: int) -> tuple[Array, Array]:
    t_ini, horizon = _hankel.checked_lengths(t_ini, horizon, runs[0].shape[1])
    return _hankel.factor(runs, t_ini + 1), _hankel.factor(runs, t_ini + horizon)


def step_factor(summary: Summary) -> Array:
    """The triangular factor of the rows [1, window], for windows of t_ini + 1 samples."""
    return summary._step


def window_factor(summary: Summary) -> Array:
    """The triangular factor of the rows [1, window], for windows of t_ini + horizon samples."""
    return summary._window


def aligned(summary: Summary, signals: Signals, t_ini: int, horizon: int, unit: str) -> Summary:
    """The summary with its columns in the order of `signals`, cut to `horizon`. `unit` names it in errors."""
    return summary._aligned(signals, t_ini, horizon, unit)
