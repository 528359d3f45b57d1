"""The readings at which an adjusted unit's level is another, and its wear without those steps."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Indices
from ..tables.records import flattened
from .fleet import Fleet


def adjusted_readings(fleet: Fleet, since: Floats) -> Indices:
    """The first reading from each adjustment on, of those after an age for each unit. NaN is its first."""
    if fleet.adjusted is None or not len(fleet.times):
        return np.zeros(0, np.int64)
    ages, counts = flattened(fleet.adjusted)
    units = np.repeat(np.arange(len(fleet)), counts)
    owners = np.repeat(np.arange(len(fleet)), fleet.lengths)
    rows = np.searchsorted(owners + 1j * fleet.times, units + 1j * ages[:, 0])  # By unit, and then by time.
    follows = np.where(np.isnan(since[units]), rows > fleet.offsets[units], ages[:, 0] > since[units])
    return np.unique(rows[follows & (rows < fleet.offsets[units + 1])])


def until_adjusted(fleet: Fleet) -> Fleet:
    """Where failures are recorded, each life censored at its first adjustment, which no forecast foresees."""
    if fleet.adjusted is None or fleet.failed is None:
        return fleet
    ages = np.array([rows.min(initial=np.inf) for rows in fleet.adjusted])
    lives = replace(fleet, earlier=None).until(np.where(ages < np.inf, np.nextafter(ages, 0.0), ages))
    return replace(lives, earlier=fleet.earlier and until_adjusted(fleet.earlier))


def unadjusted(fleet: Fleet) -> Fleet:
    """The readings as if no unit had been adjusted, which is how a fit takes them.

    Across an adjustment a unit wears at its mean rate. The reading after it only sets the new level, and is
    left out.
    """
    rows = adjusted_readings(fleet, np.full(len(fleet), np.nan))
    if not len(rows):
        return replace(fleet, adjusted=None) if fleet.adjusted is not None else fleet
    owners = np.repeat(np.arange(len(fleet)), fleet.lengths)
    kept = np.ones(len(owners), bool)
    kept[rows] = False
    worn = kept & (np.diff(owners, prepend=-1) == 0)
    rises = np.diff(fleet.values, prepend=0.0)
    waits = np.diff(fleet.times, prepend=0.0)
    wear, span = (np.bincount(owners, one * worn) for one in (rises, waits))
    rates = np.divide(wear, span, out=np.zeros(len(span)), where=span > 0)
    shifts = np.cumsum((rises - rates[owners] * waits) * ~kept)
    shifts -= shifts[fleet.offsets[owners]]
    return replace(fleet, values=fleet.values - shifts, adjusted=None).where(kept)
