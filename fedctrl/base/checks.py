"""The public edge: limits on size, argument checks, and read-only arrays. Past it, code trusts its arrays."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedctrl.base.errors import ArgumentError

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = np.random.Generator | np.random.SeedSequence | int | None

# Sizes past which a request is refused before it takes memory. All lie well above real use.

MAX_VALUES = 200_000_000
"""Samples × signals of one record: 1.6 GB."""

MAX_WINDOW = 5_000
"""(t_ini + horizon) × signals, the side of the square Hankel factor: 200 MB."""

MAX_HORIZON = 1_000
"""Steps ahead, and steps of history."""

MAX_LASSO_COLUMNS = 1_000
"""Hankel columns under Lasso, the one regulariser whose problem grows with the record."""


def frozen(array: Array) -> Array:
    """The same array, read-only."""
    array.flags.writeable = False
    return array


class Immutable:
    """Public attributes are read-only properties; this keeps the arrays behind them read-only in copies too."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)


def numbers(value: Any, name: str) -> Array:
    """`value` as a float array, which may share memory with it. Masked entries become NaN."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype == float):
        return np.asarray(value)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None" if value is None else "it is complex")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be real numbers in a regular array ({error}).") from None


def finite(array: Array, name: str, remedy: str = "Replace it with a number.") -> Array:
    """Refuse NaN and infinity, saying where the first one is."""
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        kind = "NaN" if np.isnan(np.atleast_1d(array)[tuple(where)]) else "infinite"
        index = where.tolist() if array.ndim else ""
        raise ArgumentError(f"{name}{index} is {kind}, and must be finite. {remedy}")
    return array


def record(value: Any, name: str, remedy: str = "Replace it with a number.") -> Array:
    """A finite time × signals array of any size; a 1-D array is one signal."""
    array = numbers(value, name)
    if array.ndim not in (1, 2):
        raise ArgumentError(f"{name} must be time × signals, or 1-D for one signal; its shape is {array.shape}.")
    finite(array, name, remedy)
    return array[:, None] if array.ndim == 1 else array


def window(value: Any, name: str, steps: int, signals: int) -> Array:
    """A finite steps × signals array; 1-D will do where it can be read in one way only."""
    return finite(shaped(numbers(value, name), name, steps, signals), name)


def shaped(array: Array, name: str, steps: int, signals: int) -> Array:
    """As `window`, but it may hold NaN."""
    if array.ndim < 2 and array.size == steps * signals and 1 in (steps, signals):
        array = array.reshape(steps, signals)
    if array.shape != (steps, signals):
        raise ArgumentError(
            f"{name} must have shape ({steps}, {signals}), time × signals, not {array.shape}."
            + _transposed(array, name, steps, signals)
        )
    return array


def schedule(value: Any, name: str, steps: int, signals: int) -> Array:
    """A scalar, one value per signal, or steps × signals, as a new steps × signals array."""
    array = numbers(value, name)
    if signals == 1 and array.shape == (steps,):
        array = array[:, None]
    if array.shape not in ((), (1,), (signals,), (1, signals), (steps, signals)):
        raise ArgumentError(
            f"{name} must be a scalar, one value per signal ({signals}), or have shape ({steps}, {signals}), "
            f"time × signals; its shape is {array.shape}." + _transposed(array, name, steps, signals)
        )
    full = np.empty((steps, signals))
    full[:] = array
    return full


def per_signal(value: Any, name: str, signals: int) -> Array:
    """A finite scalar or one value per signal, as a new vector."""
    array = numbers(value, name)
    if array.shape not in ((), (1,), (signals,)):
        raise ArgumentError(f"{name} must be a scalar or {signals} values; its shape is {array.shape}.")
    return finite(np.full(signals, array), name)


def deviations(noise_std: Any) -> Array:
    """Standard deviations of noise, of any shape."""
    array = finite(numbers(noise_std, "noise_std"), "noise_std")
    if (array < 0).any():
        raise ArgumentError(f"noise_std must be at least 0, not {array.min():g}.")
    return array


def count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ArgumentError(f"{name}={value} is past the limit of {most:,}. Choose a smaller value.")
    return int(value)


def positive(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A number above zero; `zero` and `infinite` admit those ends."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < np.inf or (zero and number == 0) or (infinite and number == np.inf):
            return number
    kind = ("a" if infinite else "a finite") + (" number of at least 0" if zero else " number above 0")
    raise ArgumentError(f"{name} must be {kind}, not {value!r}.")


def switch(value: Any, name: str) -> bool | None:
    """True, False, or None for "auto"."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return None
    raise ArgumentError(f'{name} must be True, False or "auto", not {value!r}.')


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def instance(value: Any, kind: Any, need: str, remedy: str = "") -> None:
    """Refuse a value of another class than `kind`. `need` starts the message: "monitor needs a controller"."""
    if not isinstance(value, kind):
        raise ArgumentError(f"{need}, not a {type(value).__name__}. {remedy}".rstrip())


def generator(rng: Seed) -> np.random.Generator:
    """A random generator from a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ArgumentError(f"rng must be a seed of at least 0, a numpy Generator or None, not {rng!r}.") from None


def _transposed(array: Array, name: str, steps: int, signals: int) -> str:
    return f" It looks transposed: pass {name}.T." if array.shape == (signals, steps) else ""
