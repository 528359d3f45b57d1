"""Repeated values: filled forward by an export, rounded too coarsely to move, or from a stuck sensor.

A repeat is then no new reading. But with rounding, a value that lasts far longer than usual shows slow wear.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.processes.service import UsualSteps
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import ends, steps
from ..data.sampling import spread_sample

_UNITS = 300
_LEAST_ROWS = 1.8  # For each change. Rounding with fewer passes for noise.
_MOST_ALIKE = 0.25  # The share of fine readings' changes that are as large as the one before.
_PATIENCE = 2  # In usual holds.
_STUCK = 3  # From this repeat on, a sensor whose readings are fine and noisy is stuck.


class Hold(NamedTuple):
    """How an export or rounding holds values from row to row."""

    time: float  # How long a value usually lasts, at most.
    fine: bool  # Whether readings are too fine for rounding to be the cause.


class Repeats(NamedTuple):
    """What each unit's earlier rows say of the next. NaN is none."""

    time: Floats  # The last row's.
    value: Floats
    since: Floats  # The time at which that value first showed,
    count: Floats  # pyright: ignore[reportIncompatibleMethodOverride]  # and how often it has been repeated.
    stuck: Floats  # The time of the last row from a stuck sensor.
    idle: Floats  # 1 if its value has never changed, which no stuck sensor explains.

    @staticmethod
    def blank(units: int) -> "Repeats":
        return Repeats(*np.full((len(Repeats._fields), units), np.nan))


def usual_hold(fleet: Fleet, devices: Devices) -> Hold | None:
    """None if few rows repeat the row before."""
    hold, fine = devices.greatest(_hold(spread_sample(fleet, _UNITS)))
    return Hold(float(hold), bool(fine)) if hold else None


def _hold(fleet: Fleet) -> tuple[float, bool]:
    moves = np.abs(steps(fleet, fleet.values))
    if not 0 < len(sizes := moves[moves > 0]) < len(moves):
        return 0.0, False
    # Each change, with its row for a value. A first value is left out if there are others, since it may last
    # for another reason, such as wear that is not yet large enough to see.
    changes = replace(fleet, values=np.arange(len(fleet.times))).where(_changed(fleet))
    changes = changes.where(~np.isin(changes.values, fleet.offsets[:-1][changes.lengths > 2]))
    counts, rows = changes.lengths - 1, steps(changes, changes.values)
    # Where rounding holds a value, most changes are of one step of the rounding.
    fine = (
        np.mean(np.isclose(sizes[1:], sizes[:-1], rtol=1e-3, atol=0)) < _MOST_ALIKE
        if len(sizes) > 1
        else False
    )
    unit = np.repeat(np.arange(len(fleet)), counts)
    holding = np.bincount(unit, rows, len(fleet)) >= _LEAST_ROWS * np.maximum(counts, 1)
    if np.mean(holding[counts > 0]) <= 0.5 or not (fine or np.median(counts) > 1):
        # One channel may be logged less often than the rest.
        holding = fine & (counts > 3) & (np.bincount(unit, rows > 1, len(fleet)) > 0.9 * counts)
    if not holding.any():
        return 0.0, False
    return float(np.quantile(steps(changes, changes.times)[holding[unit]], 0.9)), bool(fine)


def _changed(fleet: Fleet, before: Floats | None = None) -> NDArray[np.bool_]:
    """Whether each row's value differs from the one before it, which for a unit's first is `before`."""
    changed, read = np.empty(len(fleet.values), bool), fleet.lengths > 0
    np.not_equal(fleet.values[1:], fleet.values[:-1], out=changed[1:])
    heads = fleet.offsets[:-1][read]
    changed[heads] = True if before is None else fleet.values[heads] != before[read]
    return changed


def without_repeats(fleet: Fleet, usual: UsualSteps | None, before: Repeats) -> tuple[Fleet, Repeats]:
    """The rows that are new readings, and what the next batch needs to know of these.

    Args:
        fleet: The rows.
        usual: Says whether values are held, and whether they are too fine and noisy to repeat by chance.
        before: From the batch before.
    """
    read = fleet.lengths > 0
    time = ends(fleet, fleet.times)[1]
    value = ends(fleet, fleet.values)[1]
    unread = np.isnan(before.time)
    after = Repeats(
        time, value, time, np.zeros(len(fleet)), before.stuck, 1.0 * unread * (fleet.lengths == 1)
    )
    after = Repeats(*(np.where(read, new, old) for new, old in zip(after, before, strict=True)))
    if usual is None or not (usual.noisy or usual.held):
        return fleet, after

    rows = np.flatnonzero(~_changed(fleet, before.value))
    units = np.searchsorted(fleet.offsets, rows, "right") - 1
    heads = rows == fleet.offsets[units]
    # The first repeat of each run, which may go on from the batch before.
    begins = heads | (np.diff(rows, prepend=-2) > 1)
    firsts = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    since = np.where(heads[firsts], before.since[units], fleet.times[rows[firsts] - 1])
    count = rows - rows[firsts] + 1 + np.where(heads[firsts], np.nan_to_num(before.count[units]), 0.0)
    lasted = fleet.times[rows] - since
    from_first = unread[units] & (rows[firsts] == fleet.offsets[units] + 1)
    idle = np.where(heads[firsts], before.idle[units] == 1, from_first)
    fine = bool(usual.noisy) & ~idle
    if usual.held is None:
        stuck = dropped = fine & (count >= _STUCK)
    else:
        patience = _PATIENCE * float(usual.held)
        earlier = np.where(heads, before.time[units], fleet.times[rows - 1]) - since
        stuck = fine & (lasted > patience)
        dropped = fine | (lasted // patience == earlier // patience)

    last = rows == fleet.offsets[units + 1] - 1
    after.since[units[last]] = since[last]
    after.count[units[last]] = count[last]
    after.idle[units[last]] = idle[last]
    after.stuck[units[stuck]] = fleet.times[rows[stuck]]
    if not dropped.any():
        return fleet, after
    keep = np.ones(len(fleet.times), bool)
    keep[rows[dropped]] = False
    return fleet.where(keep), after
