"""Puts readings in order of unit and time, and merges repeats, in linear time and little memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK = 1 << 15  # Readings sorted at a time: few enough to stay in the cache.


def grouping(codes: NDArray[np.int32]) -> NDArray[np.int64] | None:
    """The stable order that brings each unit's rows together, or None if they already are."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    # NumPy's stable sort of 16-bit integers is a counting sort. A row with no unit has the code −1.
    keys = codes + 1
    order = np.argsort(keys.astype(np.uint16), stable=True)
    if keys.max() >> 16:
        order = order.take(np.argsort((keys >> 16).astype(np.uint16).take(order), stable=True))
    return order


def _within_units(pairs: NDArray[np.bool_], offsets: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Clears the comparisons of neighbouring rows that belong to different units."""
    pairs[offsets[(offsets > 0) & (offsets <= len(pairs))] - 1] = False
    return pairs


def sort_by_time(
    offsets: NDArray[np.int64], times: NDArray[Any], values: NDArray[np.float64], stable: bool
) -> None:
    """Sorts each unit's readings by time, in place. If `stable`, equal times keep their order."""
    if not _within_units(times[1:] < times[:-1], offsets).any():
        return
    # Units of one length are sorted as the rows of a matrix, so the cost follows that length alone.
    lengths = np.diff(offsets)
    by_length = np.argsort(lengths, kind="stable")
    for units in np.split(by_length, np.flatnonzero(np.diff(lengths[by_length])) + 1):
        length = int(lengths[units[0]])
        if length < 2:
            continue
        step = max(1, _BLOCK // length)
        for first in range(0, len(units), step):
            starts = offsets[units[first : first + step], None]
            rows = starts + np.arange(length)
            order = starts + np.argsort(times[rows], axis=1, stable=stable)
            times[rows], values[rows] = times[order], values[order]


def merge_repeats(
    offsets: NDArray[np.int64], times: NDArray[Any], values: NDArray[np.float64], rule: str
) -> tuple[NDArray[np.int64], int, int]:
    """Writes the mean, max, min or last of the distinct values at each repeated time into its first row.

    Returns the rows that are now spare, how many of them were exact copies, and the number of
    times at which values differed.
    """
    spare = np.flatnonzero(_within_units(times[1:] == times[:-1], offsets)) + 1
    if not len(spare):
        return spare, 0, 0
    heads = spare[np.diff(spare, prepend=-1) > 1] - 1
    rows = np.concatenate([heads, spare])
    group = np.searchsorted(heads, rows, side="right") - 1
    order = np.lexsort((values[rows], group))  # Summing in order of value makes row order irrelevant.
    group, repeated = group[order], values[rows[order]]
    distinct = np.concatenate([[True], (group[1:] != group[:-1]) | (repeated[1:] != repeated[:-1])])
    group, repeated = group[distinct], repeated[distinct]
    counts = np.bincount(group)
    if rule == "mean":
        values[heads] = np.bincount(group, repeated / counts[group])
    elif rule == "last":
        values[heads] = values[spare[np.diff(spare, append=-1) != 1]]
    else:
        values[heads] = repeated[np.cumsum(counts) - (1 if rule == "max" else counts)]
    return spare, int((~distinct).sum()), int((counts > 1).sum())


def rare_steps_back(offsets: NDArray[np.int64], times: NDArray[Any]) -> NDArray[np.int64]:
    """The rows that are earlier than their unit's row before, or none if that is common."""
    back = times[1:] < times[:-1]
    back[offsets[(offsets > 0) & (offsets < len(times))] - 1] = False
    return 1 + np.flatnonzero(back if np.count_nonzero(back) <= min(len(times) / 20, 1000) else [])


def young_endings(
    offsets: NDArray[np.int64], times: NDArray[Any], back: NDArray[np.int64]
) -> NDArray[np.int64]:
    """The units whose last row or two fall back to a young age: too few to tell a renewal from late rows."""
    units = np.searchsorted(offsets, back, "right") - 1
    lone = np.bincount(units)[units] == 1
    late = (offsets[units + 1] - back <= 2) & (back - offsets[units] > 3)
    return units[lone & late & (times[offsets[units + 1] - 1] <= 0.3 * times[back - 1])]


def strays(offsets: NDArray[np.int64], times: NDArray[Any], back: NDArray[np.int64]) -> NDArray[np.int64]:
    """Rows with a mistyped time: out of place among rows in order, and far outside all their unit's times."""
    found = []
    for row in np.union1d(back - 1, back).tolist():
        first, end = offsets[np.searchsorted(offsets, row, "right") - 1 :][:2]
        if first < row < end - 1 and end - first > 5:
            others, step = np.delete(times[first:end], row - first), times[row + 1] - times[row - 1]
            beyond = max(others.min() - times[row], times[row] - others.max())
            if np.all(others[1:] >= others[:-1]) and beyond / 5 > step > 0:
                found.append(row)
    return np.array(found, np.int64)
