"""The names and sample time of a record's signals, and how two units' signals are matched."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.files import printable
from fedctrl.base.results import html_card

SAMPLE_TIME_TOLERANCE = 5e-3
"""Loggers' clocks jitter, so sample times this close, relatively, count as the same."""


@dataclass(frozen=True)
class Signals:
    """A sample is the row (inputs, disturbances, outputs). Inputs and disturbances together are its *drivers*."""

    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise ArgumentError(f"Two signals are named {twice!r}. Give each its own name.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.inputs + self.disturbances + self.outputs

    @cached_property
    def n_u(self) -> int:
        return len(self.inputs)

    @cached_property
    def n_d(self) -> int:
        return len(self.disturbances)

    @cached_property
    def n_y(self) -> int:
        return len(self.outputs)

    @cached_property
    def n_drivers(self) -> int:
        return self.n_u + self.n_d

    @cached_property
    def width(self) -> int:
        return len(self.names)

    @property
    def references(self) -> tuple[str, ...]:
        """Names for the outputs' references: "T1_ref", or "y_ref[0]"."""
        return tuple(re.sub(r"(\[\d+\])?$", r"_ref\1", name, count=1) for name in self.outputs)

    def facts(self) -> dict[str, object]:
        """For a notebook's table."""
        roles = {"inputs": self.inputs, "disturbances": self.disturbances, "outputs": self.outputs}
        return {role: names for role, names in roles.items() if names} | {"dt": self.dt}

    def unnamed(self) -> "Signals":
        return Signals(
            default_names("u", self.n_u), default_names("d", self.n_d), default_names("y", self.n_y), self.dt
        )

    def state(self) -> list[Any]:
        return [self.inputs, self.disturbances, self.outputs, self.dt]

    @classmethod
    def restore(cls, state: list[Any]) -> "Signals":
        return cls(tuple(state[0]), tuple(state[1]), tuple(state[2]), state[3])

    def order_in(self, other: "Signals", unit: str) -> list[int] | None:
        """The columns of `other` that hold these signals, or None if they are in place. `unit` names it in errors."""
        if other == self:
            return None
        if not math.isclose(self.dt, other.dt, rel_tol=SAMPLE_TIME_TOLERANCE):
            raise DataError(
                f"{unit} has a sample time of {other.dt:g}, where {self.dt:g} is expected. "
                f"Read or resample all records at one sample time, such as dt={max(self.dt, other.dt):g}."
            )
        order: list[int] = []
        for role, letter in (("inputs", "u"), ("disturbances", "d"), ("outputs", "y")):
            ours, theirs, start = getattr(self, role), getattr(other, role), len(order)
            unnamed = default_names(letter, len(ours)) in (ours, theirs)
            if len(ours) != len(theirs) or not (unnamed or set(ours) == set(theirs)):
                raise DataError(
                    f"{unit} has {role} {list(theirs)}, where {list(ours)} are expected. "
                    "Select the same signals, and give them the same names with Dataset.rename."
                )
            order += [start + (i if unnamed else theirs.index(name)) for i, name in enumerate(ours)]
        return None if order == sorted(order) else order


class Described:
    """The names and sample time of a record, and of everything made from one."""

    def __init__(self, signals: Signals, name: str | None = None) -> None:
        self._signals = signals
        self._name = None if name is None else printable(str(name))  # it may come from a file's name

    @property
    def signals(self) -> Signals:
        """The signals' names and the sample time, as one value.

        :meta private:
        """
        return self._signals

    @property
    def name(self) -> str | None:
        """The unit's name."""
        return self._name

    @property
    def dt(self) -> float:
        """Sample time."""
        return self._signals.dt

    @property
    def inputs(self) -> tuple[str, ...]:
        """Names of the inputs."""
        return self._signals.inputs

    @property
    def disturbances(self) -> tuple[str, ...]:
        """Names of the measured disturbances."""
        return self._signals.disturbances

    @property
    def outputs(self) -> tuple[str, ...]:
        """Names of the outputs."""
        return self._signals.outputs

    def _repr_html_(self) -> str:
        return html_card(repr(self), facts=self._signals.facts())


def described(thing: Described, detail: str) -> str:
    """How a record or a predictor prints itself."""
    name = f" {thing.name!r}" if thing.name else ""
    flow = ", ".join(thing.inputs + thing.disturbances) + " → " + ", ".join(thing.outputs)
    return f"<{type(thing).__name__}{name}: {flow}, dt={thing.dt:g}, {detail}>"


def default_names(letter: str, size: int) -> tuple[str, ...]:
    """Names as python-control gives them. Signals that bear these count as unnamed, and match by position."""
    return tuple(f"{letter}[{i}]" for i in range(size))


def signal_names(names: str | Sequence[str] | None, role: str, letter: str, size: int) -> tuple[str, ...]:
    """The user's names for `size` signals, checked, or the default ones."""
    if names is None:
        return default_names(letter, size)
    try:
        given = (names,) if isinstance(names, str) else tuple(map(str, names))
    except TypeError:
        raise ArgumentError(f"{role} must be a list of names, not {names!r}.") from None
    if len(given) != size:
        raise ArgumentError(f"{role} has {len(given)} names, but {letter} has {size} signals. Give one name to each.")
    return given
