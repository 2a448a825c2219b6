"""What a unit shares in place of its record, and how a saved summary hides the samples behind it.

Neighbouring windows overlap, so their moments repeat along the diagonals: all but those of a run's first and last
window, which a subtraction therefore lays bare. Two steps prevent that.

1. `taper` fades the windows' weights in and out at each end of a run, so that no single window is an end.
2. `mixed` replaces the windows by random linear combinations of them. Each is still a trajectory of a linear plant, so
   no fit is biased, but their moments now scatter by more than what the taper leaves of any one window.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from math import ceil, isqrt
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array, Immutable
from fedctrl.base.errors import ArgumentError, DataError, FileError, warn
from fedctrl.base.linalg import below_diagonal, triangular
from fedctrl.base.signals import Described, Signals, described
from fedctrl.data._hankel import checked_lengths, columns, factor, window_count
from fedctrl.data._outliers import repair
from fedctrl.saving import Document, Saveable, register

_WINDOWS_PER_COLUMN = 1.25
"""The fewest that can hide each other. With fewer windows than columns, a factor's rows span just those windows."""
_MOST_MIXTURES = 32.0  # for each window. So many keep 97 % of what the windows tell of the plant.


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
        self._samples, self._exact, self._tail = samples, _packed([step, window]), tail
        self._depths = (len(step) - 1) // signals.width, (len(window) - 1) // signals.width
        self._disguise = Disguise(self._exact, None, hides_ends=False)

        # Most summaries are never saved, so a record that is smaller than its summary waits until it is needed.
        self._runs = runs if tail is None else None
        if samples * signals.width > self._exact.window.size:
            self._disguised()

    @property
    def t_ini(self) -> int:
        """Samples of history that it was made for."""
        return self._depths[0] - 1

    @property
    def horizon(self) -> int:
        """The longest horizon that it serves."""
        return self._depths[1] - self.t_ini

    @property
    def samples(self) -> int:
        """How many samples it stands for."""
        return self._samples

    def __repr__(self) -> str:
        return described(self, f"{self.samples} samples, t_ini={self.t_ini}, horizon={self.horizon}")

    def __getstate__(self) -> dict[str, Any]:
        self._disguised()  # a pickle is not to hold the runs
        return vars(self)

    def merge(self, *others: Summary) -> Summary:
        """The summary of this unit's runs together with further runs of it."""
        if not all(isinstance(other, Summary) for other in others):
            raise ArgumentError("merge takes Summaries, each as an argument of its own. For a Dataset, use extend.")
        parts = [self, *(aligned(other, self.signals, self.t_ini, self.horizon, repr(other)) for other in others)]
        step, window = Factors.sum([part._exact for part in parts]).unpacked()
        merged = Summary(self.signals, self.name, sum(part.samples for part in parts), step, window, parts[-1]._tail)

        if merged._tail is None:
            merged._disguise = self._disguised()
            for other in others:
                order = self.signals.order_in(other.signals, repr(other))
                theirs = other._disguised().cut(self._depths, order, self.signals.width)
                merged._disguise = merged._disguise.plus(theirs)
        return merged

    def extend(self, data: Record, *, continues: bool = False, forgetting: float = 1.0) -> Summary:
        """The summary with a :class:`Dataset` of new samples added. Their outliers are repaired first, with a warning.

        Parameters
        ----------
        continues
            The new samples follow the last ones without a break, so windows that span the join count too.
            That needs a summary made with ``keep_tail=True``. Otherwise the new samples are a run of their own.
        forgetting
            Each new sample multiplies the weight of all older ones by this number in (0, 1].
        """
        check.instance(data, Record, "New samples must be a Dataset", "Wrap arrays as Dataset(u, y).")
        runs = _repaired(data._runs_as(self.signals, "The new record"), self.signals, "the new record")
        return extended_as_logged(self, runs, continues, forgetting)

    def _disguised(self) -> Disguise:
        if (runs := self._runs) is not None:
            nothing = Disguise(self._exact.faded([0.0, 0.0]), None, hides_ends=True)
            self._disguise, self._runs = nothing.extended(runs, self._depths), None
        return self._disguise


def _document(summary: Summary) -> Document:
    disguise, unit = summary._disguised(), repr(summary.name) if summary.name else "this unit"
    if disguise.waiting is not None:
        needed = ceil(_WINDOWS_PER_COLUMN * len(window_factor(summary))) + 2 * (summary.t_ini + summary.horizon)
        raise FileError(
            f"The summary of {unit} is not saved: its record, or the part added last, is too short to hide. "
            f"That takes about {needed} samples in one run, and more in several or with forgetting. "
            "Log more, or lower t_ini or the horizon. To give the samples away, use keep_tail=True."
        )
    if not disguise.hides_ends and summary._tail is None:
        warn(
            f"Part of the summary of {unit} comes from an earlier release, or from one that kept its tail, and the "
            "first and last samples of that part can be worked out. To hide them, summarise the record again."
        )
    return {
        "signals": summary.signals.state(),
        "name": summary.name,
        "samples": summary.samples,
        "step": disguise.shown.step,
        "window": disguise.shown.window,
        "tail": summary._tail,
        "hides_ends": disguise.hides_ends,
    }


def _restored(saved: Document) -> Summary:
    step, window = _unpacked(saved["step"]), _unpacked(saved["window"])
    summary = Summary(Signals.restore(saved["signals"]), saved["name"], saved["samples"], step, window, saved["tail"])
    summary._disguise = Disguise(summary._exact, None, saved["hides_ends"])
    return summary


register("Summary", Summary, _document, _restored)


# --- What other folders may know of a summary


def summary_as_logged(
    runs: Sequence[Array], signals: Signals, name: str | None, t_ini: int, horizon: int, tail: Array | None = None
) -> Summary:
    """The summary of these runs, for a fit and not for saving. With a `tail`, it can be continued from that."""
    return Summary(signals, name, sum(map(len, runs)), *_factors(runs, t_ini, horizon), tail)


def summary_of(
    runs: Sequence[Array], signals: Signals, name: str | None, t_ini: int, horizon: int, tail: Array | None = None
) -> Summary:
    """The same for sharing, without the outliers."""
    runs = _repaired(runs, signals, repr(name) if name else "the record")
    return Summary(signals, name, sum(map(len, runs)), *_factors(runs, t_ini, horizon), tail, runs)


def extended_as_logged(summary: Summary, runs: Sequence[Array], continues: bool, forgetting: float) -> Summary:
    """`Summary.extend` with every sample as it is."""
    if check.positive(forgetting, "forgetting") > 1:
        raise ArgumentError(f"forgetting must be at most 1 (forget nothing), not {forgetting}. Try 0.99.")
    if continues and summary._tail is None:
        raise DataError("This summary kept no samples to continue from. Make it with summarize(keep_tail=True).")
    first, *rest = runs
    earlier = summary._tail if continues and summary._tail is not None else first[:0]
    step, window = (
        factor([np.vstack([earlier[1 - depth :], first]), *rest], depth, R, forgetting)
        for depth, R in zip(summary._depths, summary._exact.unpacked(), strict=True)
    )
    last = rest[-1] if rest else np.vstack([earlier, first])
    tail = None if summary._tail is None else last[1 - summary.t_ini - summary.horizon :].copy()
    longer = Summary(summary.signals, summary.name, summary.samples + sum(map(len, [first, *rest])), step, window, tail)
    if tail is None:
        longer._disguise = summary._disguised().extended([first, *rest], summary._depths, forgetting)
    return longer


def _repaired(runs: Sequence[Array], signals: Signals, record: str) -> list[Array]:
    """Nothing can take an outlier out of a summary, so the plainly visible ones are repaired beforehand."""
    repaired = repair(runs, signals, quick=True)
    if len(repaired.outliers):
        warn(repaired.report(signals, record))
    return repaired.runs


def _factors(runs: Sequence[Array], t_ini: int, horizon: int) -> tuple[Array, Array]:
    t_ini, horizon = checked_lengths(t_ini, horizon, runs[0].shape[1])
    return factor(runs, t_ini + 1), factor(runs, t_ini + horizon)


def step_factor(summary: Summary) -> Array:
    """The triangular factor of the rows [1, window of t_ini + 1 samples], from which the ARX predictor is fitted."""
    return _unpacked(summary._exact.step)


def window_factor(summary: Summary) -> Array:
    """The triangular factor of the rows [1, window of t_ini + horizon samples]: DeePC's Hankel matrix."""
    return _unpacked(summary._exact.window)


def aligned(summary: Summary, signals: Signals, t_ini: int, horizon: int, unit: str) -> Summary:
    """The summary with its columns in the order of `signals`, cut to `horizon`. `unit` names it in errors."""
    if summary.t_ini != t_ini or summary.horizon < horizon:
        raise DataError(
            f"{unit} was summarised with t_ini={summary.t_ini}, horizon={summary.horizon}. "
            f"Summarise its record again with t_ini={t_ini}, horizon={horizon}."
        )
    order = signals.order_in(summary.signals, unit)
    if order is None and summary.horizon == horizon:
        return summary
    step, window = summary._exact.cut((t_ini + 1, t_ini + horizon), order, signals.width).unpacked()
    tail = summary._tail if summary._tail is None or order is None else summary._tail[:, order]
    return Summary(signals, summary.name, summary.samples, step, window, tail)


# --- Hiding


def taper(count: int, length: int) -> Array:
    """The weights of a run's `count` windows: a raised cosine over `length` of them at each end, and 1 between."""
    from_the_start = np.arange(1, count + 1)
    from_an_end = np.minimum(from_the_start, from_the_start[::-1])
    return np.sin(np.pi / 2 * np.minimum(from_an_end / (length + 1), 1.0)) ** 2


def can_hide(R: Array) -> bool:
    """Whether the windows behind this factor are enough to hide each other."""
    return bool(window_count(R) >= _WINDOWS_PER_COLUMN * len(R))


def mixed(R: Array, among: float | None = None) -> Array:
    """The factor of random mixtures of the windows behind R. Its count is what they are worth, in windows.

    Few windows stand out more, and get fewer mixtures. Where R is one part of a record, `among` counts the windows of
    all parts. The factor of m standard normal rows is drawn directly, by Bartlett's decomposition.
    """
    count, size = float(window_count(R)), len(R)
    mixtures = count * min((among or count) / size, _MOST_MIXTURES)

    # The seed is as secret as the record. Saving again draws the same noise, which therefore cannot be averaged away.
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(R.tobytes()).digest(), "big"))
    mixing = np.triu(rng.standard_normal((size, size)), 1)
    np.fill_diagonal(mixing, np.sqrt(rng.chisquare(mixtures - np.arange(size))))

    worth = count * mixtures / (count + mixtures)  # the variances of sampling and of mixing add up
    return np.sqrt(worth / (count * mixtures)) * mixing @ R


class Factors(NamedTuple):
    """A summary's two factors. Only the upper triangles are kept, which halves a file and the memory of a fleet."""

    step: Array
    window: Array

    @staticmethod
    def sum(parts: Sequence[Factors]) -> Factors:
        return _packed(triangular(np.vstack(stack)) for stack in zip(*map(Factors.unpacked, parts), strict=True))

    def unpacked(self) -> list[Array]:
        return list(map(_unpacked, self))

    def faded(self, weights: Sequence[float]) -> Factors:
        return Factors(np.sqrt(weights[0]) * self.step, np.sqrt(weights[1]) * self.window)

    def cut(self, depths: Sequence[int], order: list[int] | None, width: int) -> Factors:
        """For windows of these depths, with the signals in this order."""
        kept = [np.r_[0, 1 + columns(range(depth), order or range(width), width)] for depth in depths]
        return _packed(triangular(R[:, which]) for R, which in zip(self.unpacked(), kept, strict=True))


class Disguise(NamedTuple):
    """What stands for a summary in a file.

    Two versions of a summary differ by what was added between them, so each addition is hidden on its own.
    """

    shown: Factors
    waiting: Factors | None
    """The tapered windows of additions that are as yet too few to hide. While there are any, nothing is saved."""
    hides_ends: bool
    """False if `shown` holds any exact factors."""

    def extended(self, runs: Sequence[Array], depths: Sequence[int], forgetting: float = 1.0) -> Disguise:
        counts = [[max(len(run) - depth + 1, 0) for run in runs] for depth in depths]
        weights = [np.concatenate([taper(count, depths[1]) for count in of_runs]) for of_runs in counts]
        earlier = self.waiting.unpacked() if self.waiting else (None, None)
        tapered = _packed(factor(runs, depths[i], earlier[i], forgetting, weights[i]) for i in (0, 1))
        shown = self.shown.faded([forgetting ** sum(of_runs) for of_runs in counts])
        return Disguise(shown, tapered, self.hides_ends).settled()

    def plus(self, other: Disguise) -> Disguise:
        waiting = [part.waiting for part in (self, other) if part.waiting]
        shown, hides_ends = Factors.sum([self.shown, other.shown]), self.hides_ends and other.hides_ends
        return Disguise(shown, Factors.sum(waiting) if waiting else None, hides_ends).settled()

    def settled(self) -> Disguise:
        """With the waiting windows mixed and shown, once they are enough to hide each other."""
        if self.waiting is None or not all(map(can_hide, waiting := self.waiting.unpacked())):
            return self
        return Disguise(Factors.sum([self.shown, _packed(map(mixed, waiting))]), None, self.hides_ends)

    def cut(self, depths: Sequence[int], order: list[int] | None, width: int) -> Disguise:
        waiting = self.waiting and self.waiting.cut(depths, order, width)
        return Disguise(self.shown.cut(depths, order, width), waiting, self.hides_ends)


def _packed(factors: Iterable[Array]) -> Factors:
    return Factors(*(check.frozen(R[~below_diagonal(len(R))]) for R in factors))


def _unpacked(packed: Array) -> Array:
    n = isqrt(2 * len(packed))
    R = np.zeros((n, n))
    R[~below_diagonal(n)] = packed
    return R
