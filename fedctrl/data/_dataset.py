"""A record of one unit's inputs and outputs."""

from __future__ import annotations

import inspect
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array, Immutable
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.files import PathLike
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, frame, html_card
from fedctrl.base.signals import Described, Signals, described, signal_names
from fedctrl.data._hankel import checked_lengths
from fedctrl.data._summary import Summary, summary_of
from fedctrl.sampling import Log, moment, resample, suitable_dt
from fedctrl.saving import Document, Saveable, register

Columns: TypeAlias = str | int | Sequence[str | int]
Marks: TypeAlias = float | str | Sequence[float | str]
Where: TypeAlias = Mapping[Any, Any] | str | Sequence[str]
SampleTime: TypeAlias = float | Literal["auto"]
D = TypeVar("D", bound="Dataset")

_LONG = 10_000  # samples
_SECOND = np.timedelta64(1, "s")
_GAP_REMEDY = "Remove it, or use Dataset.from_frame, which splits a record into runs at missing samples."


class Dataset(Described, Immutable, Saveable, figures.Drawable):
    """One unit's record: immutable, in your own units, and the owner of its arrays.

    Parameters
    ----------
    u, y : array, time × signals
        Inputs and outputs; a 1-D array is one signal. ``u[t]`` acts from time t on, and ``y[t]`` is measured at t.
    dt : float
        Sample time.
    name : str, optional
        The unit's name in messages and reports.
    inputs, outputs, disturbances : list of str, optional
        Signal names. Units of a fleet are matched by name where both have names, otherwise by position.
    d : array, time × signals, optional
        Measured disturbances: they drive the plant, but the controller cannot set them.
    """

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: float = 1.0,
        name: str | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        *,
        d: ArrayLike | None = None,
        disturbances: Sequence[str] | None = None,
    ) -> None:
        u, y = _columns(u, "u", inputs), _columns(y, "y", outputs)
        d = np.empty((len(u), 0)) if d is None else _columns(d, "d", disturbances)
        for label, other in (("y", y), ("d", d)):
            if len(other) != len(u):
                raise DataError(
                    f"u has {len(u)} samples and {label} has {len(other)} (shapes {u.shape} and {other.shape}). "
                    "Both must be time × signals, of the same length: trim or transpose one."
                )
        signals = Signals(
            signal_names(inputs, "inputs", "u", u.shape[1]),
            signal_names(disturbances, "disturbances", "d", d.shape[1]),
            signal_names(outputs, "outputs", "y", y.shape[1]),
            check.positive(dt, "dt"),
        )
        self._set([np.hstack([u, d, y])], signals, name)

    def _set(
        self,
        runs: Sequence[Array],
        signals: Signals,
        name: str | None,
        starts: Sequence[float] | None = None,
        origin: Any = None,
        units: Mapping[str, str] = {},
    ) -> None:
        """`starts` are the runs' times, by default end to end. `origin` is the date and time at which the time is 0."""
        Described.__init__(self, signals, name)
        self._samples = check.frozen(np.concatenate(runs))
        self._edges = (0, *accumulate(map(len, runs)))
        self._starts = tuple([edge * signals.dt for edge in self._edges[:-1]] if starts is None else starts)
        self._origin, self._units = origin, dict(units)
        self._summarised: Summary | None = None  # the last one made: a long record is often fitted more than once

    def _with(
        self: D, runs: Sequence[Array], signals: Signals | None = None, starts: Sequence[float] | None = None
    ) -> D:
        """Other samples of the same unit, and of the same class. Runs of the same lengths keep their times."""
        if starts is None and (0, *accumulate(map(len, runs))) == self._edges:
            starts = self._starts
        data = object.__new__(type(self))
        vars(data).update(vars(self))
        data._set(runs, signals or self.signals, self.name, starts, self._origin if starts else None, self._units)
        return data

    @classmethod
    def _converted(cls: type[D], record: Dataset) -> D:
        """The record as one of this class, with its runs and its times."""
        if isinstance(record, cls):  # a subclass may convert the samples, and must not do so twice
            return record
        data = cls.from_record(record)
        if len(data) == len(record):
            runs = np.split(data._samples, record._edges[1:-1])
        else:  # The subclass adds or drops samples, so the breaks are known only if it is given one run at a time.
            runs = [cls.from_record(run)._samples for run in record.runs]
        data._set(runs, data.signals, data.name, record._starts, record._origin, record._units)
        return data

    # --- Other ways in

    @classmethod
    def read(
        cls: type[D],
        path: PathLike,
        inputs: Columns,
        outputs: Columns,
        time: str | int | None = None,
        dt: SampleTime | None = None,
        *,
        disturbances: Columns = (),
        where: Where | None = None,
        aliases: Mapping[str, Columns] | None = None,
        name: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
        sheet: str | int | None = None,
        unit: str | int | None = None,
        unit_column: str | int | None = None,
        hold: Columns | None = None,
        missing: Marks | None = None,
        states: Mapping[str, float] | None = None,
        encoding: str | None = None,
    ) -> D:
        """Read a log file: delimited text, LabVIEW, Excel, Parquet, MATLAB or NumPy.

        It may have a column for each signal, or a row for each tag and time.
        Gaps, lost readings and a clock that restarts split the log into :attr:`runs`, with a warning.

        Parameters
        ----------
        inputs, outputs, disturbances
            Columns, by name or 0-based position; or tags, by name.
        time
            The time column. By default it is found by its name. With False, or without one,
            rows are taken as evenly spaced, `dt` apart.
        dt
            Sample time in seconds. With a time column, the log is resampled to it.
            ``"auto"`` follows the quickest loop.
        where
            The rows in which the plant was in service: ``{"STATUS": "ON", "MODE": ["AUTO", "CAS"]}``, also with a
            function of one value, ``{"FLOW": lambda flow: flow > 5}``; or as text, ``["STATUS=ON", "FLOW>5"]``.
            Other rows end a run, and the transient after them is left out where a linear model cannot explain it.
            By default shutdowns are found and left out, with a warning; with ``[]`` every row is kept.
        aliases
            Other names or positions to try for a column, such as ``{"Q1": ["Heater 1", 3]}``.
        name
            The unit's name; by default the one that the file gives it, or the file's own.
        decimal, time_format, sheet
            Needed only where the file is ambiguous, and the error then says so: the decimal mark,
            a ``strptime`` format or a unit such as ``"ms"``, and the sheet of a workbook or the variable of an archive.
        unit, unit_column
            In a file that holds a fleet: the unit to read, and the column that names the units, if that is not
            found by itself; False if no column does. :func:`read_fleet` reads them all.
        hold
            The signals that were stored only when they changed, so that a value holds until the next.
            By default they are known by their pattern; with ``[]`` none is held.
        missing
            The numbers and words that mean "no data". By default the numbers are the usual ones, such as −9999,
            where they lie far from a signal's other values; with ``[]`` every number is a reading.
        states
            The numbers that words stand for, such as ``{"heating": 1, "idle": 0}``.
        encoding
            That of a text file which is not in Unicode or Western European, such as ``"gbk"``.
        """
        from fedctrl import logs

        rows = dict(where=where, unit=unit, unit_column=unit_column, sheet=sheet, aliases=aliases, hold=hold)
        cells = dict(decimal=decimal, time_format=time_format, encoding=encoding, missing=missing, states=states)
        request = logs.Request(inputs, disturbances, outputs, time, None if _is_auto(dt) else dt, **rows, **cells)
        (log,) = logs.read_file(path, request)
        data = cls._converted(dataset_of_log(log, (log.unit or Path(path).stem) if name is None else name))
        return data.resample("auto") if _is_auto(dt) else data

    @classmethod
    def from_frame(
        cls: type[D],
        df: Frame,
        inputs: Columns,
        outputs: Columns,
        time: str | int | None = None,
        dt: SampleTime | None = None,
        *,
        disturbances: Columns = (),
        where: Where | None = None,
        aliases: Mapping[str, Columns] | None = None,
        name: str | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
        unit: str | int | None = None,
        unit_column: str | int | None = None,
        hold: Columns | None = None,
        missing: Marks | None = None,
        states: Mapping[str, float] | None = None,
    ) -> D:
        """Take columns of a DataFrame, as :meth:`read` does of a file. An index of times serves as `time`."""
        from fedctrl import logs

        rows = dict(where=where, unit=unit, unit_column=unit_column, aliases=aliases, hold=hold)
        cells = dict(decimal=decimal, time_format=time_format, missing=missing, states=states)
        request = logs.Request(inputs, disturbances, outputs, time, None if _is_auto(dt) else dt, **rows, **cells)
        (log,) = logs.read_frame(df, request)
        data = cls._converted(dataset_of_log(log, log.unit if name is None else name))
        return data.resample("auto") if _is_auto(dt) else data

    @classmethod
    def from_record(cls: type[D], record: Dataset) -> D:
        """A plain record as one of this class. :meth:`read`, :meth:`from_frame` and :meth:`join` end with it.

        It calls the class with Dataset's own arguments. Override it in a subclass that takes others.
        The breaks between runs, and the times, are put back afterwards.
        """
        arguments: dict[str, Any] = dict(dt=record.dt, name=record.name, inputs=record.inputs, outputs=record.outputs)
        if record.disturbances:
            arguments |= {"d": record.d, "disturbances": record.disturbances}
        try:
            inspect.signature(cls).bind(record.u, record.y, **arguments)
        except TypeError as error:
            raise ArgumentError(
                f"{cls.__name__} cannot be called as Dataset is ({error}). Let it take u, y and **kwargs, "
                "or override the class method from_record."
            ) from None
        return cls(record.u, record.y, **arguments)

    @classmethod
    def from_response(cls: type[D], response: Any, name: str | None = None) -> D:
        """Take a python-control ``TimeResponseData``. Each of its traces becomes a run."""
        if getattr(response, "u", None) is None or not hasattr(response, "t"):
            raise ArgumentError("from_response needs a response with inputs, such as control.forced_response gives.")
        steps = np.diff(response.t)
        if not len(steps) or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
            raise DataError("The response's time points are not evenly spaced. Simulate it on an even grid.")
        # python-control is signals × (traces ×) time.
        u, y = (np.reshape(a, (len(a), -1, len(response.t))).transpose(1, 2, 0) for a in (response.u, response.y))
        labels = response.input_labels, response.output_labels
        return cls.join(Dataset(*trace, float(steps[0]), name, *labels) for trace in zip(u, y, strict=True))

    @classmethod
    def join(cls: type[D], runs: Iterable[Dataset]) -> D:
        """Several records of one unit as one Dataset. They stay separate runs: no window spans two."""
        parts = list(runs) if isinstance(runs, Iterable) else [runs]
        if not parts or not all(isinstance(part, Dataset) for part in parts):
            raise ArgumentError("Expected a Dataset or a list of Datasets. Wrap arrays as Dataset(u, y).")
        like = next((part for part in parts if isinstance(part, cls)), None)
        if like is not None:
            parts = list(map(cls._converted, parts))
        first = parts[0]
        arrays = [run for i, part in enumerate(parts) for run in runs_as(part, first.signals, f"Run {i}")]
        is_dated = all(part._origin is not None for part in parts)
        leads = [float((part._origin - first._origin) / _SECOND) if is_dated else 0.0 for part in parts]
        starts = [lead + start for lead, part in zip(leads, parts, strict=True) for start in part._starts]
        joined = (like or first)._with(arrays, first.signals, starts)
        joined._origin = first._origin if is_dated else None
        return cls._converted(joined)

    # --- What it holds

    @property
    def u(self) -> Array:
        """Inputs, time × signals, with all runs stacked."""
        return self._samples[:, : self.signals.n_u]

    @property
    def d(self) -> Array:
        """Measured disturbances, time × signals; it has no columns if there are none."""
        return self._samples[:, self.signals.n_u : self.signals.n_drivers]

    @property
    def y(self) -> Array:
        """Outputs, time × signals, with all runs stacked."""
        return self._samples[:, self.signals.n_drivers :]

    @property
    def runs(self: D) -> tuple[D, ...]:
        """The unbroken stretches of the record."""
        return (self,) if len(self._starts) == 1 else tuple(self[a:b] for a, b in pairwise(self._edges))

    @property
    def time(self) -> Array:
        """When each sample was taken: as ``datetime64`` if the log had dates, and otherwise as a number."""
        times = np.repeat(self._starts, np.diff(self._edges)) + self._time_in_run
        return times if self._origin is None else self._origin + (1e6 * times).round().astype("m8[us]")

    def when(self, sample: int) -> str:
        """The time of a sample as text: ``"2025-07-07 06:00:00"``, or ``"t = 120"`` if the log had no dates."""
        if not -len(self) <= sample < len(self):
            raise ArgumentError(f"There is no sample {sample} among the record's {len(self)}.")
        sample %= len(self)
        run = bisect_right(self._edges, sample) - 1
        time = moment(self._starts[run] + self.dt * (sample - self._edges[run]), self._origin)
        return time if self._origin is not None or self._runs_follow else f"{time} of run {run + 1}"

    @property
    def _runs_follow(self) -> bool:
        """Whether each run starts after the one before it has ended."""
        return bool(np.all(np.diff(self._starts) > self.dt * (np.diff(self._edges)[:-1] - 1)))

    @property
    def units(self) -> dict[str, str]:
        """The unit of measure of each signal whose log states one, such as ``{"T1": "°C"}``."""
        return {name: unit for name, unit in self._units.items() if name in self.signals.names}

    @property
    def _time_in_run(self) -> Array:
        return self.dt * np.concatenate([np.arange(length) for length in np.diff(self._edges)])

    def __len__(self) -> int:
        return len(self._samples)

    def __repr__(self) -> str:
        runs = f" in {len(self._edges) - 1} runs" if len(self._edges) > 2 else ""
        return described(self, f"{len(self)} samples{runs}")

    def _repr_html_(self) -> str:
        return html_card(repr(self), facts=self.signals.facts() | {"from": self.when(0), "to": self.when(-1)})

    # --- New datasets from this one

    def __getitem__(self: D, samples: slice) -> D:
        """``data[a:b]``: those samples, with the breaks between runs kept."""
        if not isinstance(samples, slice) or samples.step not in (None, 1):
            raise ArgumentError("Index a Dataset as data[a:b]. To thin it out without aliasing, use resample.")
        a, b, _ = samples.indices(len(self))
        if a >= b:
            raise DataError(f"That slice holds none of the record's {len(self)} samples. Widen it.")
        first, last = bisect_right(self._edges, a) - 1, bisect_right(self._edges, b - 1) - 1
        runs = [self._samples[start:stop] for start, stop in pairwise([a, *self._edges[first + 1 : last + 1], b])]
        starts = [self._starts[first] + self.dt * (a - self._edges[first]), *self._starts[first + 1 : last + 1]]
        return self._with(runs, starts=starts)

    def resample(self: D, dt: SampleTime) -> D:
        """The record as a controller with the longer sample time `dt` would meet it.

        It has the outputs at each sample instant, and the mean of the inputs and disturbances until the next.
        ``"auto"`` is the sample time that :func:`suggest` gives.
        """
        dt = suitable_dt(runs_of(self), self.signals) if _is_auto(dt) else dt
        log = resample(Log(runs_of(self), self.signals, list(self._starts)), check.positive(dt, "dt"))
        return self._with(log.runs, log.signals, log.starts)

    def rename(self: D, names: Mapping[str, str]) -> D:
        """The record with signals renamed: ``data.rename({"Heater 1": "Q1"})``."""
        old = self.signals
        if unknown := [name for name in names if name not in old.names]:
            raise ArgumentError(f"There is no signal {unknown[0]!r} to rename. Choose from {list(old.names)}.")
        u, d, y = (tuple(str(names.get(n, n)) for n in role) for role in (old.inputs, old.disturbances, old.outputs))
        renamed = self._with(runs_of(self), replace(old, inputs=u, disturbances=d, outputs=y))
        renamed._units = {str(names.get(name, name)): unit for name, unit in self.units.items()}
        return renamed

    def _runs_as(self, signals: Signals, unit: str) -> list[Array]:
        order = signals.order_in(self.signals, unit)
        return runs_of(self) if order is None else [run[:, order] for run in runs_of(self)]

    # --- Ways out

    def summarize(self, t_ini: int, horizon: int, *, keep_tail: bool = False) -> Summary:
        """What a peer shares in place of this record.

        With `keep_tail` it also holds the last t_ini + horizon − 1 raw samples,
        so that :meth:`Summary.extend` can continue the record without a break. It is then saved exactly, with
        nothing hidden.
        """
        t_ini, horizon = checked_lengths(t_ini, horizon, self.signals.width)
        last = self._summarised
        if last is None or (last.t_ini, last.horizon, last._tail is not None) != (t_ini, horizon, keep_tail):
            with one_blas_thread():
                tail = runs_of(self)[-1][1 - t_ini - horizon :].copy() if keep_tail else None
                last = summary_of(runs_of(self), self.signals, self.name, t_ini, horizon, tail)
            self._summarised = last if len(self) > _LONG else None
        return last

    def to_frame(self) -> Frame:
        """A DataFrame indexed by time, which starts again at 0 in each run. :meth:`from_frame` reads it back."""
        return frame(self._samples.copy(), self._time_in_run, list(self.signals.names), by="time")

    def draw(self, figure: figures.Figure) -> None:
        """The outputs over time, above the inputs and disturbances, on a Matplotlib figure or subfigure of yours.

        Up to eight signals get a panel each, since they may be in any units. More share one for each role.
        """
        signals = self.signals
        roles = {"outputs": signals.outputs, "inputs": signals.inputs, "disturbances": signals.disturbances}
        groups = {role: names for role, names in roles.items() if names}
        if signals.width <= 8:
            groups = {name: (name,) for names in groups.values() for name in names}
        axes = figures.panels(figure, len(groups), sharex=True, height=max(3.8 / len(groups), 0.9))
        time = self.time if self._runs_follow else self.dt * np.arange(len(self))
        for panel, (label, names) in zip(axes, groups.items(), strict=True):
            for name in names:
                samples, values = figures.outline(self._samples[:, signals.names.index(name)], self._edges)
                style = "default" if name in signals.outputs else "steps-post"
                panel.plot(time[samples], values, label=figures.literal(name), lw=1, drawstyle=style)
            unit = f"\n[{figures.literal(self._units[label], 12)}]" if label in self._units else ""
            panel.set_ylabel(figures.literal(label, 14) + unit)
            if signals.width > 8:
                figures.legend(panel)
        axes[-1].set(xlabel="time" if self._runs_follow else "time, with the runs end to end")
        if time.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1].xaxis.get_major_locator()))


def _document(data: Dataset) -> Document:
    return {
        "samples": data._samples,
        "edges": data._edges,
        "signals": data.signals.state(),
        "name": data.name,
        "starts": data._starts,
        "origin": None if data._origin is None else str(data._origin),
        "units": [data._units.get(name, "") for name in data.signals.names],
    }


def _restored(saved: Document) -> Dataset:
    runs, signals = np.split(saved["samples"], saved["edges"][1:-1]), Signals.restore(saved["signals"])
    origin = None if saved["origin"] is None else np.datetime64(saved["origin"], "us")
    units = {name: unit for name, unit in zip(signals.names, saved["units"], strict=True) if unit}
    return dataset_of(runs, signals, saved["name"], saved["starts"], origin, units)


register("Dataset", Dataset, _document, _restored)


# What other folders may know of a record. A sample is the row (inputs, disturbances, outputs).


def dataset_of_log(log: Log, name: str | None) -> Dataset:
    """A record with the log's times and units of measure."""
    return dataset_of(log.runs, log.signals, name, log.starts, log.origin, log.units_of_measure)


def dataset_of(runs: Sequence[Array], signals: Signals, name: str | None, *times_and_units: Any) -> Dataset:
    """A record from runs of samples that need no check; perhaps with their starts, origin and units of measure."""
    data = Dataset.__new__(Dataset)
    data._set(runs, signals, name, *times_and_units)
    return data


def samples_of(data: Dataset) -> Array:
    """All samples, with the runs stacked."""
    return data._samples


def runs_of(data: Dataset) -> list[Array]:
    """The samples of each run."""
    return [data._samples[start:stop] for start, stop in pairwise(data._edges)]


def runs_as(data: Dataset, signals: Signals, unit: str) -> list[Array]:
    """The samples of each run, with their columns in the order of `signals`. `unit` names the record in errors."""
    return data._runs_as(signals, unit)


def edges_of(data: Dataset) -> tuple[int, ...]:
    """Where each run starts, and then the record's length."""
    return data._edges


def longest_run(data: Dataset) -> int:
    """The number of samples in the longest run."""
    return max(stop - start for start, stop in pairwise(data._edges))


def with_runs(data: D, runs: Sequence[Array], signals: Signals | None = None, name: str | None = None) -> D:
    """Other runs of the same unit, perhaps under another name."""
    other = data._with(runs, signals)
    Described.__init__(other, other.signals, name or data.name)
    return other


def with_samples(data: D, samples: Array) -> D:
    """Other values for the same samples, with the same breaks between runs."""
    return data._with(np.split(samples, data._edges[1:-1]))


def as_dataset(data: Dataset | Iterable[Dataset]) -> Dataset:
    """A Dataset as it is, or a list of one unit's runs joined."""
    if isinstance(data, Summary):
        raise ArgumentError("This needs the unit's own samples, a Dataset. A Summary can stand in for a peer only.")
    return data if isinstance(data, Dataset) else Dataset.join(data)


def _is_auto(dt: object) -> bool:
    return isinstance(dt, str) and dt == "auto"


def _columns(value: ArrayLike, label: str, names: Sequence[str] | None) -> Array:
    array = check.record(value, label, _GAP_REMEDY)
    samples, signals = array.shape
    if not array.size:
        raise DataError(f"{label} is empty, with shape {array.shape}. A record needs at least one sample and signal.")
    # A few samples of a few signals is a fair run; many more signals than samples is a mistake unless they are named.
    if signals > max(samples, 8) and (names is None or len(names) != signals):
        raise DataError(
            f"{label} has {samples} samples of {signals} signals, so it looks transposed. "
            f"Arrays are time × signals: pass {label}.T."
        )
    return array
