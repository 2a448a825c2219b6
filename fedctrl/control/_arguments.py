"""Checks of what users give a controller, one kind to a function: weights, limits, blocks and references."""

import math
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals

HIGHEST_PRIORITY = 2
"""Each priority costs a thousand times the one below, and double precision has room for three."""


class Limit(NamedTuple):
    """lower[k] ≤ matrix · signal[k] ≤ upper[k] at each step k of the horizon."""

    matrix: Array
    lower: Array
    upper: Array


def continued(schedule: Array, steps: int) -> Array:
    """The first `steps` rows, with the last one repeated as needed."""
    return schedule[np.minimum(np.arange(steps), len(schedule) - 1)]


def weight(value: Any, name: str, size: int) -> Array:
    """A scalar, a vector or a matrix, as a positive semidefinite matrix."""
    array = check.finite(check.numbers(value, name), name)
    if array.shape in ((), (1,), (size,)):
        matrix, valid = np.eye(size) * array, array.min() >= 0
    elif array.shape == (size, size):
        root = np.sqrt(np.abs(array.diagonal()))
        root[root == 0] = root.max() or 1.0
        balanced = array / root / root[:, None]  # so that the units of the signals do not hide a fault
        if np.abs(balanced - balanced.T).max() > 1e-8:
            raise ArgumentError(f"{name} must be symmetric and positive semidefinite. Pass ({name} + {name}.T) / 2.")
        matrix, valid = (array + array.T) / 2, np.linalg.eigvalsh(balanced)[0] >= -1e-10
    else:
        raise ArgumentError(
            f"{name} weighs one sample: it must be a scalar, {size} values or a {size} × {size} matrix; "
            f"its shape is {array.shape}."
        )
    if not valid:
        raise ArgumentError(
            f"{name} is not positive semidefinite: it has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}, "
            "so the cost would reward an error. Use weights of at least 0."
        )
    return check.frozen(matrix)


def limit(value: Any, kind: str, signals: Signals, horizon: int) -> Limit:
    """The pair (lower, upper) of a bound, or (F, f) of a polytope."""
    names = signals.outputs if kind.startswith("y") else signals.inputs
    is_polytope = kind.endswith("polytope")
    try:
        first, second = value
    except (TypeError, ValueError):
        form = "(F, f), for F · signals ≤ f" if is_polytope else "(lower, upper), where None leaves a side open"
        raise ArgumentError(f"{kind} must be a pair {form}; not {value!r}.") from None
    if is_polytope:
        matrix = rows(first, f"{kind}'s F", len(names))
        return Limit(matrix, *sides(None, second, kind, (horizon, len(matrix))))
    identity = check.frozen(np.eye(len(names)))
    return Limit(identity, *sides(first, second, kind, (horizon, len(names)), names))


def rows(value: Any, name: str, signals: int) -> Array:
    """A matrix whose rows combine that many signals."""
    matrix = np.array(check.finite(check.numbers(value, name), name), ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != signals or not matrix.any(axis=1).all():
        raise ArgumentError(f"{name} needs {signals} columns, one per signal, and no row of zeros.")
    return check.frozen(matrix)


def sides(
    lower: Any, upper: Any, name: str, shape: tuple[int, ...], names: tuple[str, ...] = ()
) -> tuple[Array, Array]:
    """Both sides of a limit, in that shape, with ±inf where they are open. `names` label the last axis in errors."""
    lower = _side(lower, f"{name}'s lower side", -np.inf, shape)
    upper = _side(upper, f"{name}'s upper side", np.inf, shape)
    if (lower > upper).any():
        entry = tuple(np.argwhere(np.atleast_1d(lower > upper))[0])
        low, high = np.atleast_1d(lower)[entry], np.atleast_1d(upper)[entry]
        subject = f"{name} are crossed for {names[entry[-1]]!r}" if names else f"{name} has crossed sides"
        raise ArgumentError(
            f"{subject}: the lower bound {low:g} is above the upper bound {high:g}. Give them as (lower, upper)."
        )
    return lower, upper


def _side(value: Any, name: str, open_end: float, shape: tuple[int, ...]) -> Array:
    steps, signals = int(np.prod(shape[:-1])), shape[-1] if shape else 1
    bound = check.schedule(_opened(value, open_end), name, steps, signals).reshape(shape)
    if np.isnan(bound).any() or (bound == -open_end).any():
        raise ArgumentError(f"{name} holds NaN or {-open_end}. Use None or {open_end} to leave it open.")
    return check.frozen(bound)


def _opened(value: Any, open_end: float) -> Any:
    if isinstance(value, list | tuple):
        return [_opened(item, open_end) for item in value]
    return open_end if value is None else value


def flag_or_number(value: Any, name: str, most: float = np.inf) -> bool | float:
    """True, False, or a number above 0 and up to `most`."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if check.positive(value, f"{name}, unless True or False,") > most:
        raise ArgumentError(f"{name} must be True, False or a number of at most {most:g}, not {value!r}.")
    return float(value)


def block_lengths(blocks: int | tuple[int, ...] | None, horizon: int) -> tuple[int, ...]:
    """For how many samples each free input is held. A number of blocks gives lengths that grow geometrically."""
    if blocks is None:
        return (1,) * horizon
    if isinstance(blocks, tuple):
        return blocks
    ends = np.round(np.geomspace(1, horizon + 1, blocks + 1)[1:] - 1).astype(int)
    ends = np.maximum(ends, np.arange(1, blocks + 1))  # at least one sample each
    return tuple(np.diff(ends, prepend=0).tolist())


def blocks(value: Any, horizon: int) -> int | tuple[int, ...]:
    """A number of blocks, or their lengths."""
    if np.ndim(value) == 0:
        return check.count(value, "blocks", 1, horizon)
    lengths = tuple(check.count(length, "Each length in blocks") for length in value)
    if sum(lengths) != horizon:
        raise ArgumentError(
            f"The lengths in blocks add up to {sum(lengths)}, but the horizon is {horizon}. "
            "Change the last length, or give the number of blocks."
        )
    return lengths


# --- What a plan aims at, and what it is told of the future.


FLOAT = np.dtype(float)


class References(NamedTuple):
    """Each is horizon × signals. `y` has one row only, if it is the same throughout."""

    y: Array
    u: Array | None = None
    d: Array | None = None
    price: Array | None = None


def checked_references(
    signals: Signals, horizon: int, y_ref: Any, u_ref: Any, d: Array | None, price: Array | None
) -> References:
    """The user's `y_ref` and `u_ref`, with a forecast and prices that are already checked."""
    y = check.numbers(y_ref, "y_ref")
    if y.shape == (signals.n_y,) and math.isfinite(sum(y.tolist())):  # the usual case, without the cost of the rest
        y = y[None].copy()
    else:
        is_held = y.shape in ((), (1,), (1, signals.n_y))
        y = check.finite(check.schedule(y, "y_ref", 1 if is_held else horizon, signals.n_y), "y_ref")
    u = None if u_ref is None else check.finite(check.schedule(u_ref, "u_ref", horizon, signals.n_u), "u_ref")
    return References(y, u, d, price)


def moved_on(schedule: Array) -> Array:
    """The schedule one step later. Its last row is repeated."""
    return schedule if len(schedule) == 1 else np.concatenate((schedule[1:], schedule[-1:]))


def fingerprint(value: Any, name: str) -> tuple[bytes, tuple[int, ...]]:
    """Equal for equal values, even if the user's array is changed in place."""
    array = check.numbers(value, name)
    return array.tobytes(), array.shape
