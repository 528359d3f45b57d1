"""What recorded paths did: their ends, their steps, and when they crossed their threshold."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...kernels.failure import Direction
from ..arrays import Floats, Indices
from .direction import check_direction, infer_direction, unit_thresholds
from .fleet import Fleet, check_fleet


def ends(fleet: Fleet, column: Floats) -> Floats:
    """Each unit's first and last entry of a column of readings, or NaN, as two rows."""
    if not len(column):
        return np.full((2, len(fleet)), np.nan)
    found = column.take([fleet.offsets[:-1], fleet.offsets[1:] - 1], mode="clip").astype(float, copy=False)
    found[:, np.flatnonzero(fleet.lengths == 0)] = np.nan
    return found


def steps(fleet: Fleet, column: Floats) -> Floats:
    """The change in a column of readings from each to its unit's next."""
    return np.delete(np.diff(column), fleet.offsets[1:][fleet.lengths > 0][:-1] - 1)


def positions(fleet: Fleet) -> Indices:
    """How many readings of its unit come before each."""
    return np.arange(len(fleet.times)) - np.repeat(fleet.offsets[:-1], fleet.lengths)


def rows_of(part: Fleet, whole: Fleet) -> Indices:
    """Where each reading of `part` is among those of `whole`, which has the same units."""

    def keys(fleet: Fleet) -> Any:  # Complex numbers sort by unit and then by time.
        return np.repeat(np.arange(len(fleet)), fleet.lengths) + 1j * fleet.times

    return np.searchsorted(keys(whole), keys(part))


def _past(fleet: Fleet, thresholds: Floats, sign: int) -> NDArray[np.bool_]:
    shared = len(thresholds) and np.all(thresholds == thresholds[0])
    level = thresholds[0] if shared else np.repeat(thresholds, fleet.lengths)
    return fleet.values >= level if sign > 0 else fleet.values <= level


def _first_rows(fleet: Fleet, marked: NDArray[np.bool_]) -> Indices:
    """Each unit's first marked reading, or −1."""
    rows = np.append(np.flatnonzero(marked), len(marked))
    first = rows[np.searchsorted(rows, fleet.offsets[:-1])]
    return np.where(first < fleet.offsets[1:], first, -1)


def _ages(fleet: Fleet, rows: Indices, thresholds: Floats | None = None) -> Floats:
    """The ages of these readings, or with thresholds, where the line from the reading before meets them."""
    ages = np.full(len(fleet), np.nan)
    found = rows >= 0
    ages[found] = fleet.times[rows[found]]
    if thresholds is not None:
        inner = rows > fleet.offsets[:-1]
        row = rows[inner]
        overshoot = (fleet.values[row] - thresholds[inner]) / (fleet.values[row] - fleet.values[row - 1])
        ages[inner] -= overshoot * (fleet.times[row] - fleet.times[row - 1])
    return ages


def first_reading_past(fleet: Fleet, thresholds: Floats, sign: int, interpolate: bool = False) -> Floats:
    """The age at which each unit's readings first reach the threshold, or NaN."""
    return _ages(
        fleet, _first_rows(fleet, _past(fleet, thresholds, sign)), thresholds if interpolate else None
    )


def last_exit(fleet: Fleet, thresholds: Floats, sign: int, interpolate: bool = False) -> Floats:
    """The age from which each unit's readings stay at or past the threshold, or NaN."""
    short = np.append(-1, np.flatnonzero(~_past(fleet, thresholds, sign)))
    rows = np.maximum(short[np.searchsorted(short, fleet.offsets[1:]) - 1] + 1, fleet.offsets[:-1])
    return _ages(fleet, np.where(rows < fleet.offsets[1:], rows, -1), thresholds if interpolate else None)


def observed_lives(
    fleet: Fleet, threshold: Any = None, *, direction: Direction | None = None, interpolate: bool = True
) -> pl.DataFrame:
    """Each unit's `first_passage` and `last_exit` in its readings, as ages.

    First passage is null for a unit that never reached the threshold, and last exit for one whose
    readings end short of it.

    Args:
        fleet: The readings.
        threshold: The failure level in the user's units, or one for each unit. By default the fleet's.
        direction: "up" or "down". By default it is inferred.
        interpolate: Join readings by lines. Otherwise give the age of the reading that follows the crossing.

    Returns:
        A row for each unit: unit, first_passage and last_exit.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> jaxrul.observed_lives(fleet, 10.0)["first_passage"].count()
        3
    """
    check_fleet(fleet)
    check_direction(direction)
    thresholds = unit_thresholds(fleet, threshold)
    sign = 1 if (direction or infer_direction(fleet, thresholds)[0]) == "up" else -1
    columns = {
        "unit": fleet.units,
        "first_passage": first_reading_past(fleet, thresholds, sign, interpolate),
        "last_exit": last_exit(fleet, thresholds, sign, interpolate),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def last_readings(fleet: Fleet) -> tuple[Floats, Floats]:
    """The time and the value of each unit's last reading, or NaN."""
    return ends(fleet, fleet.times)[1], ends(fleet, fleet.values)[1]


def among(fleet: Fleet, part: Fleet, positions: Indices) -> Fleet:
    """The units of `fleet`, with the readings of `part` at these positions and none elsewhere."""
    part = part.select(np.argsort(positions))
    lengths = np.zeros(len(fleet), np.int64)
    lengths[np.sort(positions)] = part.lengths
    return replace(fleet, offsets=np.append(0, np.cumsum(lengths)), times=part.times, values=part.values)


def with_one_reading(fleet: Fleet, times: Floats, values: Floats) -> Fleet:
    """The same units with one reading each, or none where the time is NaN."""
    read = ~np.isnan(times)
    return replace(
        fleet,
        offsets=np.concatenate([[0], np.cumsum(read)]),
        times=times[read],
        values=values[read],
        earlier=None,
    )
