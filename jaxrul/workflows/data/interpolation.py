"""Rows that an export drew on straight lines between the readings, which make wear seem too smooth."""

import numpy as np
from numpy.typing import NDArray

from .buckets import Floats, Indices
from .fleet import Fleet, spread_sample

_UNITS, _ROWS = 30, 2000  # The rows are those of each unit.
_LEAST_CORNERS = 3  # For each unit.
_SHARP = 10  # In steps of the rounding. The corners that fit a smooth curve to within one are about 4.


def _off_line(fleet: Fleet, rows: Indices, before: Indices, after: Indices) -> Floats:
    """How far these rows are from the lines between two others."""
    t, y = fleet.times, fleet.values
    with np.errstate(all="ignore"):
        share = (t[rows] - t[before]) / (t[after] - t[before])
        return np.nan_to_num(np.abs(y[rows] - y[before] - share * (y[after] - y[before])))


def _corners(fleet: Fleet, rounding: float) -> NDArray[np.bool_]:
    """The rows whose straight lines give all the others, by Douglas and Peucker's splitting."""
    kept, rows, read = np.zeros(len(fleet.times), bool), np.arange(len(fleet.times)), fleet.lengths > 0
    kept[fleet.offsets[:-1][read]] = kept[fleet.offsets[1:][read] - 1] = True
    while len(rows := rows[~kept[rows]]):
        known = np.flatnonzero(kept)
        stretch = np.searchsorted(known, rows)
        off, worst = _off_line(fleet, rows, known[stretch - 1], known[stretch]), np.zeros(len(known))
        np.maximum.at(worst, stretch, off)
        unsettled = worst[stretch] > rounding
        kept[rows[unsettled & (off == worst[stretch])]], rows = True, rows[unsettled]
    return kept


def interpolated(fleet: Fleet) -> NDArray[np.bool_] | None:
    """Those rows, or None. Noise bends a path at every row, and interpolation at rows that are apart."""
    sample = spread_sample(fleet, _UNITS)
    sample = sample.where(
        np.arange(len(sample.times)) < np.repeat(sample.offsets[:-1] + _ROWS, sample.lengths)
    )
    if len(values := np.unique(sample.values)) < 3:
        return None
    rounding = max(1.01 * np.diff(values).min(), 1e-6 * np.median(np.abs(values)))
    rows = np.arange(1, len(sample.times) - 1)
    if np.mean(_off_line(sample, rows, rows - 1, rows + 1) <= rounding) < 1 / 3:
        return None
    rows = np.flatnonzero(_corners(sample, rounding))
    inner = np.flatnonzero(~np.isin(rows, [sample.offsets[:-1], sample.offsets[1:] - 1]))
    before, rows, after = (rows[inner + shift] for shift in (-1, 0, 1))
    apart = np.minimum(rows - before, after - rows) > 1
    sharp = np.sum(apart & (_off_line(sample, rows, before, after) > _SHARP * rounding))
    return (
        ~_corners(fleet, rounding) if sharp >= max(_LEAST_CORNERS * len(sample), len(rows) / 2, 8) else None
    )
