"""Hankel matrices and their triangular factors.

We hold a Hankel matrix transposed: a row is one *window*, `depth` whole samples side by side.
Its *factor* is the triangular R of the QR decomposition of [1, windows]. R[0, 0]² counts the windows,
R[0, 1:] / R[0, 0] is their mean, and R[1:, 1:] is the factor of the windows less that mean.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_HORIZON, MAX_WINDOW, Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import triangular, triangulars

_BLOCK_VALUES = 200_000  # a block of windows that stays in the processor's cache


def checked_lengths(t_ini: int, horizon: int, width: int) -> tuple[int, int]:
    """t_ini and horizon, if windows of `width` signals that long are within the limits."""
    t_ini, horizon = check.count(t_ini, "t_ini", most=MAX_HORIZON), check.count(horizon, "horizon", most=MAX_HORIZON)
    if (t_ini + horizon) * width > MAX_WINDOW:
        raise ArgumentError(
            f"(t_ini + horizon) × signals is {(t_ini + horizon) * width:,}, past the limit of {MAX_WINDOW:,}. "
            "Use a longer sample time, so that a shorter horizon covers the same span."
        )
    return t_ini, horizon


def windows(run: Array, depth: int) -> Array:
    """All windows of a run (time × signals), as a read-only view that takes no memory."""
    run = np.ascontiguousarray(run)
    shape = (max(len(run) - depth + 1, 0), depth * run.shape[1])
    return check.frozen(np.ndarray(shape, run.dtype, run, 0, (run.shape[1] * run.itemsize, run.itemsize)))


def blocks(runs: Sequence[Array], depth: int) -> Iterator[Array]:
    """The windows of all runs, a block at a time."""
    size = max(_BLOCK_VALUES // (depth * runs[0].shape[1]), 4 * depth * runs[0].shape[1])
    for run in runs:
        rows = windows(run, depth)
        for start in range(0, len(rows), size):
            yield rows[start : start + size]


def factor(
    runs: Sequence[Array],
    depth: int,
    start: Array | None = None,
    forgetting: float = 1.0,
    weights: Array | None = None,
) -> Array:
    """The factor of the runs' windows, added to the factor `start`. Each window fades older ones by `forgetting`.

    `weights` says how much each window counts, through all runs.
    """
    columns = 1 + depth * runs[0].shape[1]
    R = np.empty((0, columns)) if start is None else start
    for block in blocks(runs, depth):
        stack = np.empty((len(R) + len(block), columns), order="F")
        stack[: len(R)], stack[len(R) :, 0], stack[len(R) :, 1:] = R, 1.0, block
        if weights is not None:
            stack[len(R) :] *= np.sqrt(weights[: len(block), None])
            weights = weights[len(block) :]
        if forgetting < 1:
            age = np.minimum(np.arange(len(stack))[::-1], len(block))
            stack *= np.sqrt(forgetting**age)[:, None]
        R = triangulars(stack[None])[0] if len(R) and len(block) > 2 * columns else triangular(stack)
    return R if len(R) else np.zeros((columns, columns))


def factors(records: Sequence[Sequence[Array]], depth: int) -> Array:
    """`factor` of each of many records, units × columns × columns. Short ones are worked on together."""
    width = records[0][0].shape[1]
    size, counts = 1 + depth * width, [sum(max(len(run) - depth + 1, 0) for run in runs) for runs in records]
    result, waiting = np.empty((len(records), size, size)), sorted(range(len(records)), key=counts.__getitem__)
    while waiting:
        most = max(counts[waiting[-1]], size)
        together = _BLOCK_VALUES // (most * size)
        if together < 2:
            unit = waiting.pop()
            result[unit] = factor(records[unit], depth)
            continue
        waiting, units = waiting[:-together], waiting[-together:]
        rows, origins = np.zeros((len(units), most, size)), np.array([records[unit][0][:1] for unit in units])
        for unit, origin, space in zip(units, origins, rows, strict=True):
            space[: counts[unit], 0] = 1.0
            for run in records[unit]:
                found = windows(run - origin, depth)  # an offset would cost digits
                space[: len(found), 1:], space = found, space[len(found) :]
        R = triangulars(rows)
        R[:, :1, 1:] += R[:, :1, :1] * np.tile(origins, depth)
        result[units] = R
    return result


def window_count(R: Array) -> Array:
    """The number of windows behind a factor, or behind each of a stack."""
    return np.round(R[..., 0, 0] ** 2, 6)


def window_mean(R: Array) -> Array:
    """The mean window, or zeros if there is none."""
    return R[..., 0, 1:] / np.where(R[..., 0, :1] == 0, 1.0, R[..., 0, :1])


def columns(steps: Sequence[int] | range, signals: Sequence[int] | range, width: int) -> Array:
    """Where those signals at those steps lie in a window."""
    return (np.array(steps, int)[:, None] * width + np.array(signals, int)).ravel()
