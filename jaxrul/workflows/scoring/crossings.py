"""When each unit's readings first passed its limits, in its present life.

Any reading past a limit counts, but for a wild one: further past it than the unit's first reading was from
it. Such readings count only for as long as the unit stays past the limit.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.scoring.limits import Limits
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import ends, first_reading_past

_SIDES = 1, 1, -1  # Of the three limits, against the direction of wear.


class Crossings(NamedTuple):
    """Each field has a row for each unit, with NaN for none.

    The columns are for the latest threshold, the one before it, and the opposite limit of a band.
    """

    limit: Floats
    first: Floats  # The time of the first reading past the limit that is not wild.
    since: Floats  # The time since which every reading has been past it.

    @staticmethod
    def blank(count: int) -> "Crossings":
        return Crossings(*np.full((3, count, len(_SIDES)), np.nan))

    def of(self, limits: Limits) -> "Crossings":
        """The record with these limits as its latest. What it had of them stays."""
        level = limits.level[:, None]
        same = np.isclose(self.limit, level, rtol=1e-9, atol=0) | np.isnan(level)
        found = Crossings(*(np.where(same[:, :1], one, one[:, [1, 0, 2]]) for one in self))
        new = ~same[:, :2].any(axis=1)
        found.first[new, 0] = found.since[new, 0] = np.nan
        found.limit[new, 0] = limits.level[new]
        if limits.opposite is not None:
            new = ~np.isclose(self.limit[:, 2], limits.opposite, rtol=1e-9, atol=0)
            found.first[new, 2] = found.since[new, 2] = np.nan
            found.limit[new, 2] = limits.opposite[new]
        return found

    def earliest(self, limits: Limits, begun: Floats) -> Floats:
        """The time of the first crossing of the latest limits, in lives that have `begun` at these times."""
        columns = [0] if limits.opposite is None else [0, 2]
        times = np.hstack([self.first[:, columns], self.since[:, columns]])
        return np.fmin.reduce(np.where(times < begun[:, None], np.nan, times), axis=1)


def first_values(fleet: Fleet, anomalies: bool) -> Floats:
    """Each unit's first reading, by which others are wild. Without anomalies it is too far for any."""
    return ends(fleet, fleet.values)[0] if anomalies else np.full(len(fleet), np.inf)


def with_readings(before: Crossings, fleet: Fleet, sign: int, starts: Floats, begun: Floats) -> Crossings:
    """The record after more readings.

    Args:
        before: The record until them.
        fleet: The readings.
        sign: 1 if wear goes up, and −1 if it goes down.
        starts: From `first_values`.
        begun: The time of the first reading of its present life.
    """
    after = Crossings(before.limit, before.first.copy(), before.since.copy())
    after.since[fleet.lengths > 0] = np.nan
    for column, side in enumerate(_SIDES):
        limit = before.limit[:, column]
        if np.isnan(limit).all():
            continue
        reached = first_reading_past(fleet, limit, side * sign)
        units = np.flatnonzero(~np.isnan(reached))
        rows = fleet.select(units)
        # Of the readings before the first that is past the limit, it matters only that there are some.
        kept = rows.times >= np.repeat(reached[units], rows.lengths)
        kept[rows.offsets[:-1]] = True
        rows = rows.where(kept)
        owners = np.repeat(units, rows.lengths)
        own = Crossings(*(one[owners, column] for one in before))
        first, since = at_each_row(own, rows, side * sign, starts[owners], begun[owners])
        last = rows.offsets[1:] - 1
        after.first[units, column] = first[last]
        after.since[units, column] = since[last]
    return after


def at_each_row(
    before: Crossings, rows: Fleet, sign: int, starts: Floats, begun: Floats
) -> tuple[Floats, Floats]:
    """`first` and `since` after each reading. Every argument has an entry for each, and is of one limit."""
    every = np.arange(len(rows.times))
    heads = np.repeat(rows.offsets[:-1], rows.lengths)
    excess = sign * (rows.values - before.limit)
    births = heads.copy()
    renewed = np.flatnonzero(begun > rows.times[heads])
    if len(renewed):  # Complex numbers sort by unit and then by time.
        births[renewed] = np.searchsorted(heads + 1j * rows.times, heads[renewed] + 1j * begun[renewed])

    sound = np.append(np.flatnonzero((excess >= 0) & (excess <= np.abs(starts - before.limit))), len(every))
    row = sound[np.searchsorted(sound, births)]
    first = np.where(row <= every, rows.times.take(row, mode="clip"), np.nan)
    # A former life's crossing is kept until the new life has one, since the renewal may prove an outlier.
    first = np.where(before.first >= begun, before.first, np.where(np.isnan(first), before.first, first))

    row = np.maximum(np.maximum.accumulate(np.where(excess >= 0, 0, every + 1)), births)
    since = np.where(row <= every, rows.times.take(row, mode="clip"), np.nan)
    return first, np.where((row == heads) & (before.since >= begun), before.since, since)
