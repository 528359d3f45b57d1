"""Rows that an export drew on straight lines between the readings, which make wear seem too smooth."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...kernels.arrays import kernel
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.padding import padded
from ..data.fleet import Fleet
from ..data.observed import positions
from ..data.sampling import spread_sample

_UNITS, _ROWS = 30, 2000  # The rows are those of each unit.
_LONGEST = 1000  # Rows between corners, which a state must keep.
_CHUNK = 2**14
_LEAST_CORNERS = 1.5  # For each unit.
_LEAST_DRAWN = 0.2  # As a share of the rows.
_SHARP = 10  # In steps of the rounding. The corners that fit a smooth curve to within one are about 4.


def _off_line(fleet: Fleet, rows: Indices, before: Indices, after: Indices) -> Floats:
    """How far these rows are from the lines between two others."""
    t, y = fleet.times, fleet.values
    with np.errstate(all="ignore"):
        share = (t[rows] - t[before]) / (t[after] - t[before])
        return np.nan_to_num(np.abs(y[rows] - y[before] - share * (y[after] - y[before])))


@kernel
def _line_ends(rounding: Floats, line: Array, rows: Floats) -> tuple[Array, Array]:
    """The swinging door: whether each row shows that the one before it ended a straight line.

    Args:
        rounding: How far a row may be from its line.
        line: The time and value at its start and at its last row, the least and greatest slope that keep
            all its rows that near, and how many it has.
        rows: The time and value of each, and 1 where a unit begins.
    """

    def visit(line: Array, row: Array) -> tuple[Array, Array]:
        time, value, begins = row
        slope = (value - line[1]) / (time - line[0])
        ended = (begins > 0) | (slope < line[4]) | (slope > line[5]) | (line[6] >= _LONGEST)
        fresh = jnp.concatenate([line[2:4], line[2:4], jnp.array([-jnp.inf, jnp.inf, 0.0])])
        start_time, start_value, _, _, low, high, count = jnp.where(ended, fresh, line)
        low = jnp.maximum(low, (value - rounding - start_value) / (time - start_time))
        high = jnp.minimum(high, (value + rounding - start_value) / (time - start_time))
        line = jnp.stack([start_time, start_value, time, value, low, high, count + 1])
        first = jnp.concatenate([row[:2], row[:2], fresh[4:]])
        return jnp.where(begins > 0, first, line), ended

    return jax.lax.scan(visit, line, jnp.asarray(rows))


@double_precision()
def _corners(fleet: Fleet, rounding: float) -> NDArray[np.bool_]:
    """The rows whose straight lines give all the others. Each is known once the row after it is."""
    rows = np.column_stack([fleet.times, fleet.values, positions(fleet) == 0])
    line: Any = np.zeros(7)
    ends = []
    for start in range(0, len(rows), _CHUNK):
        line, ended = _line_ends(np.asarray(rounding), line, padded(rows[start : start + _CHUNK], _CHUNK))
        ends.append(ended)
    return np.append(np.concatenate(ends)[1 : len(rows)], True) | (rows[:, 2] > 0)


def _rounding(values: Floats) -> float:
    """The last digit of the larger values, whether a file keeps decimals or significant digits."""
    sizes = np.unique(np.abs(values[values != 0]))  # So a fault code counts once.
    decade = 10.0 ** np.floor(np.log10(np.quantile(sizes, 0.9, method="lower")))
    scaled = sizes[sizes >= decade] / decade
    digits = next((n for n in range(6) if np.allclose(scaled, scaled.round(n), rtol=0, atol=1e-7)), 6)
    return 1.01 * decade / 10**digits


def _shows_interpolation(sample: Fleet, rounding: float) -> bool:
    rows = np.arange(1, len(sample.times) - 1)
    if np.mean(_off_line(sample, rows, rows - 1, rows + 1) <= rounding) < _LEAST_DRAWN:
        return False
    rows = np.flatnonzero(_corners(sample, rounding))
    # A stretch that hardly moves may be a held value, or noise that is finer than the rounding seems.
    drawn = np.sum((np.diff(rows) - 1)[np.abs(np.diff(sample.values[rows])) > _SHARP * rounding])
    inner = np.flatnonzero(~np.isin(rows, [sample.offsets[:-1], sample.offsets[1:] - 1]))
    before, rows, after = (rows[inner + shift] for shift in (-1, 0, 1))
    sharp = _off_line(sample, rows, before, after) > _SHARP * rounding
    if len(rows) < _LEAST_DRAWN * len(sample.times):  # Exact lines with a few anomalies have corners in runs.
        sharp &= np.minimum(rows - before, after - rows) > 1
    enough = np.sum(sharp) >= max(_LEAST_CORNERS * len(sample), len(rows) / 2, 8)
    return bool(enough and drawn >= _LEAST_DRAWN * len(sample.times))


def find_interpolation(fleet: Fleet) -> Floats | None:
    """The values' last digit, and 1 if lines were drawn against rows and not time. None if none were."""
    sample = spread_sample(fleet, _UNITS)
    sample = sample.where(positions(sample) < _ROWS)
    if len(sample.times) < 3 or not 1e-100 < np.abs(sample.values).max() < 1e100:
        return None
    rounding = _rounding(sample.values)
    for by_rows in (False, True):
        if _shows_interpolation(_against(sample, by_rows), rounding):
            return np.array([rounding, by_rows], float)
    return None


def _against(fleet: Fleet, by_rows: bool) -> Fleet:
    return replace(fleet, times=np.arange(len(fleet.times), dtype=float)) if by_rows else fleet


def without_interpolated(fleet: Fleet, found: Floats | None) -> Fleet:
    """The fleet less such rows, by what `find_interpolation` found in the fit."""
    if found is None or not len(fleet.times):
        return fleet
    return fleet.where(_corners(_against(fleet, bool(found[1])), float(found[0])))
