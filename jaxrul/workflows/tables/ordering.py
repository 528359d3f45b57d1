"""The order of rows: by unit, by time, and what a row that is out of order means."""

from enum import IntFlag
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Mask

YOUNG = 0.3
"""A restarted meter shows at most this share of the age that it had reached."""

_BLOCK = 1 << 15  # Readings sorted at a time: few enough to stay in the cache.
_SHUFFLED = 0.25  # Past this share of steps back, a file's row order says nothing. Shuffling gives a half.
_FAR = 5  # A mistyped time is this many steps of two readings from where it should be.


class Aside(IntFlag):
    """Why a row is no reading, though it has a time and a value."""

    RESTART = 1  # Its age is a new part's, and too few rows have followed to tell.
    MISTYPED = 2  # The rows on both sides of it show that its time is wrong.
    AHEAD = 4  # It is its unit's last, and far beyond every other row.
    LATE = 8  # It is from before the rows that a state can still filter again.
    DROPPED = 16  # A later batch corrected it, or it came late and has been reported.


def grouping(codes: NDArray[np.int32]) -> Indices | None:
    """The stable order that brings rows with one code together, or None if they already are."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    # NumPy's stable sort of 16-bit integers is a counting sort.
    order = np.argsort(codes.astype(np.uint16), stable=True)
    if codes.max() >> 16:
        order = order.take(np.argsort((codes >> 16).astype(np.uint16).take(order), stable=True))
    return order


def grouped(cells: pl.DataFrame, column: str) -> pl.DataFrame:
    order = grouping(cells[column].to_numpy())
    return cells if order is None else cells.rechunk()[order.astype(np.uint32)]


def steps_back(codes: NDArray[np.int32], times: NDArray[Any]) -> Indices:
    """The rows that are earlier than the row before them, which has the same code."""
    rows = 1 + np.flatnonzero(times[1:] < times[:-1])
    return rows[codes[rows] == codes[rows - 1]]


def by_time(cells: pl.DataFrame, column: str) -> pl.DataFrame:
    """Rows that are grouped by a column, with each group in order of time. Equal times keep their order."""
    codes = cells[column].to_numpy()
    times = cells["time"].to_numpy()
    unsorted = np.flatnonzero(np.bincount(codes[steps_back(codes, times)])).astype(codes.dtype)
    if not len(unsorted):
        return cells
    order = np.arange(len(times))
    heads = np.searchsorted(codes, unsorted)
    lengths = np.searchsorted(codes, unsorted, "right") - heads
    # Groups of one length are sorted as the rows of a matrix, so the cost follows that length alone.
    for length in np.unique(lengths):
        alike = heads[lengths == length, None]
        for starts in np.array_split(alike, min(len(alike), 1 + len(alike) * length // _BLOCK)):
            rows = starts + np.arange(length)
            order[rows] = starts + np.argsort(times[rows], axis=1, stable=True)
    return cells[order]


def oldest_first(cells: pl.DataFrame) -> pl.DataFrame:
    """Rows that are grouped by unit, with those of a shuffled file sorted and a newest-first file turned.

    The order of rows is a property of their file, so it is judged from all of the file's units.
    """
    time = pl.col("time")
    follows = (pl.col("unit").diff() == 0) & (pl.col("file").diff() == 0)
    back = follows & (time < time.shift())
    counts = cells.select(
        "file",
        steps=follows & (time != time.shift()),
        back=back,
        slight=back & (time > YOUNG * time.shift()),  # No restart explains these.
    )
    counts = counts.group_by("file").sum().filter(pl.col("file") > 0, 3 * pl.col("slight") > pl.col("back"))
    share = pl.col("back") / pl.col("steps")
    shuffled = counts.filter(share.is_between(_SHUFFLED, 1 - _SHUFFLED, "right"))["file"]
    turned = counts.filter(share > 1 - _SHUFFLED)["file"]
    if shuffled.is_empty() and turned.is_empty():
        return cells
    if len(shuffled) == cells["file"].n_unique():
        return by_time(cells, "unit")
    key = pl.when(pl.col("file").is_in(shuffled.implode())).then(time)
    key = key.when(pl.col("file").is_in(turned.implode())).then(-pl.col("row").cast(pl.Int64))
    return cells.sort("unit", "file", key, maintain_order=True)


def mistyped(units: NDArray[np.int32], times: NDArray[Any]) -> Indices:
    """Rows that are out of place between two in order, and far outside all their unit's other times."""
    back = steps_back(units, times)
    rows = np.union1d(back - 1, back)
    rows = rows[(rows > 0) & (rows < len(times) - 1)]
    step = times[rows + 1] - times[rows - 1]
    far = (units[rows - 1] == units[rows + 1]) & (step > 0)
    far &= np.abs(times[rows] - times[rows - 1]) > _FAR * step
    rows = rows[far]
    if not len(rows):
        return rows
    others = pl.DataFrame({"unit": np.delete(units, rows), "time": np.delete(times, rows)})
    spans = others.group_by("unit").agg(pl.len(), low=pl.min("time"), high=pl.max("time"))
    own = pl.DataFrame({"unit": units[rows]}).join(spans, on="unit", maintain_order="left")
    beyond = np.maximum(own["low"].to_numpy() - times[rows], times[rows] - own["high"].to_numpy())
    return rows[(beyond > _FAR * step[far]) & (own["len"].to_numpy() >= _FAR)]


def ahead(offsets: Indices, times: NDArray[Any], values: Floats) -> Indices:
    """Last readings that are far beyond the rest of the fleet's, with none of the wear that would bring.

    The readings are in order. Those of most units cannot all be mistyped, so then there are none.
    """
    long = np.diff(offsets) > _FAR
    first = offsets[:-1][long]
    last = offsets[1:][long] - 1
    gap = times[last] - times[last - 1]
    step = (times[last - 1] - times[last - _FAR]) / (_FAR - 1)
    with np.errstate(all="ignore"):
        wear = (values[last - 1] - values[first]) / (times[last - 1] - times[first]) * gap
    far: Mask = (gap > 2 * _FAR * step) & (4 * np.abs(values[last] - values[last - 1]) < np.abs(wear))
    if not 0 < 2 * far.sum() < len(offsets) - 1:
        return last[:0]
    rows = last[far]
    return rows[times[rows] - np.delete(times, rows).max() > gap[far] / 2]
