"""The record of when each unit's readings first passed its limits."""

import numpy as np

from ...kernels.failure import direction_sign
from ...kernels.scoring.limits import Limits
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..data.observed import ends, first_reading_past, rows_of
from .snapshot import Log, Snapshot

_SIDES = 1, 1, -1  # Of the columns of a log's limits, against the direction of wear.


def with_limits(log: Log, given: Limits) -> tuple[Log, Floats]:
    """The log with these limits as its latest; and whether they are new to each unit, which had others."""
    crossed, limits = log.crossed.copy(), log.limits.copy()
    moved = (given.level != limits[:, 0]) & ~np.isnan(given.level)
    for new, old in ((crossed, log.crossed), (limits, log.limits)):
        np.copyto(new[:, 0], old[:, 1], where=moved)
        np.copyto(new[:, 1], old[:, 0], where=moved)
    fresh = moved & (given.level != limits[:, 0])
    changed = fresh & ~np.isnan(limits[:, 1])
    np.copyto(crossed[:, 0], np.nan, where=fresh)
    np.copyto(limits[:, 0], given.level, where=fresh)
    if given.opposite is not None:
        moved = given.opposite != limits[:, 2]
        changed |= moved & ~np.isnan(log.repeats.time)
        crossed[moved, 2], limits[moved, 2] = np.nan, given.opposite[moved]
    return log._replace(crossed=crossed, limits=limits), changed


def with_crossings(known: Snapshot, rows: Fleet, units: Indices, sound: Fleet, first_values: Floats) -> Log:
    """The log with the crossings of these rows, in each unit's present life.

    An outlier is on record as a crossing too, unless it is as far past the limit as the unit began short.

    Args:
        known: The fleet after the rows.
        rows: Every row of the batch.
        units: Those that have had an anomaly, or may have,
        sound: their rows in this batch that the filter took for true,
        first_values: and the first readings of their lives.
    """
    crossed, begun = known.log.crossed.copy(), known.events.first_time[units]
    own, since = rows.select(units), known.undecided()[0][units]
    former_rows = own.times < np.repeat(begun, own.lengths)
    wild = np.ones(len(own.times), bool)
    wild[rows_of(sound, own)] = False
    wild |= own.times >= np.repeat(since, own.lengths)
    for column, side in enumerate(_SIDES):
        limit, sign = known.log.limits[:, column], side * direction_sign(known.direction)
        if np.isnan(limit).all():
            continue
        found = first_reading_past(rows, limit, sign)
        reach = np.repeat(2 * limit[units] - first_values, own.lengths)
        plausible = own.where(~former_rows & ~(wild & (sign * own.values >= sign * reach)))
        found[units] = first_reading_past(plausible, limit[units], sign)
        # A former life's crossing is forgotten only once the renewal is sure, or the new life has one.
        former = (crossed[units, column] < begun) & (np.isnan(since) | ~np.isnan(found[units]))
        crossed[units[former], column] = np.nan
        np.fmin(crossed[:, column], found, out=crossed[:, column])
    return known.log._replace(crossed=crossed)


def with_confirmed(known: Snapshot, since: Floats) -> Snapshot:
    """Record the crossings of readings that were undecided `since` these times, and have proved true."""
    log, sign = known.log, direction_sign(known.direction)
    confirmed = (known.undecided()[0] != since) & ~(known.events.outlier_time >= since)
    past = sign * np.array(_SIDES) * (log.repeats.value[:, None] - log.limits) >= 0
    crossed = np.where(past & confirmed[:, None] & np.isnan(log.crossed), since[:, None], log.crossed)
    return known._replace(log=log._replace(crossed=crossed))


def first_crossings(known: Snapshot, limits: Limits) -> Floats:
    """The time of the first reading outside these limits in each unit's present life, or NaN."""
    log, sign = known.log, direction_sign(known.direction)
    last_time, last_value = (
        ends(known.fleet, column)[1] for column in (known.fleet.times, known.fleet.values)
    )
    # Readings that may yet prove to be true count, however far past they are.
    since, found = np.fmin(known.undecided()[0], last_time), np.full(len(last_time), np.nan)
    for column, (side, limit) in enumerate(
        zip(_SIDES, (limits.level, limits.level, limits.opposite), strict=True)
    ):
        if limit is not None:
            recorded = np.where(log.limits[:, column] == limit, log.crossed[:, column], np.nan)
            recorded[recorded < known.events.first_time] = np.nan
            found = np.fmin(
                found, np.fmin(recorded, np.where(side * sign * (last_value - limit) >= 0, since, np.nan))
            )
    return found
