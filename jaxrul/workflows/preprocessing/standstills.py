"""A time in which the wear of a whole fleet stood still, or went back.

Models take units to be independent, so they read such a time as strong evidence about the shape of wear.
Readings cannot tell an outage or a survey's offset from wear that has truly stopped, so it gets a note.
"""

import numpy as np

from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import first_reading_past
from ..data.sampling import spread_sample
from ..notes import Note
from ..tables import clock

STANDSTILL_NOTE = (
    "From about {start} to {end}, the fleet's wear stood still or went back. The fit takes that for the "
    "shape of wear. If it was an outage, a season or a survey that read wrong, the lives are wrong too: use "
    "running time as the age, or leave those rows out."
)

_UNITS = 64
_CELLS = 32
_RISK = 3e-4  # Of a finding between two moments, were the rate only halved.
_LEAST_UNITS = 4
_STILL = 0.1  # The most that a rate can be, as a share of the rate until then.
_LEAST_LOST = 0.05  # The share of the wear so far that must have failed to come.


def _paths(fleet: Fleet) -> tuple[Floats, Floats, Floats]:
    """Moments across the calendar, and each unit's time in service and wear by each."""
    starts = np.zeros(len(fleet))
    if fleet.origins is not None and fleet.time_unit is not None:
        starts = clock.to_ages(fleet.origins, fleet.time_unit)
    calendar = fleet.times + np.repeat(starts, fleet.lengths)
    moments = np.unique(calendar)
    if len(moments) > _CELLS:
        moments = np.unique(np.quantile(calendar, np.linspace(0, 1, _CELLS + 1), method="nearest"))
    units = zip(*(np.split(one, fleet.offsets[1:-1]) for one in (calendar, fleet.values)), strict=True)
    paths = [(np.clip(moments, t[0], t[-1]) - t[0], np.interp(moments, t, y) - y[0]) for t, y in units]
    served, worn = np.swapaxes(paths, 0, 1)
    return moments, served, worn


def standstill(fleet: Fleet, sign: int | None) -> tuple[float, float] | None:
    """The start and end of the costliest one: as ages, or with dates, in time units since 1970.

    Without a `sign`, each unit wears its own way.
    """
    from scipy.special import stdtrit

    sample = spread_sample(fleet, _UNITS)
    if sign and sample.thresholds is not None:  # A unit that has failed may well be parked.
        sample = sample.until(np.nan_to_num(first_reading_past(sample, sample.thresholds, sign), nan=np.inf))
    if len(sample) < _LEAST_UNITS:
        return None
    moments, served, worn = _paths(sample)
    worn *= sign or np.sign(worn[:, -1:])
    first, last = np.triu_indices(len(moments), 1)
    # The rate until then is that of the later half, which leaves out any running in.
    since = (first + 1) // 2
    span = served[:, last] - served[:, first]
    before = served[:, first] - served[:, since]
    there = (span > (moments[last] - moments[first]) / 2) & (before > span / 8)
    count = there.sum(axis=0)
    rise = worn[:, last] - worn[:, first]

    def mean(column: Floats) -> Floats:
        return np.where(there, column, 0.0).sum(axis=0) / count

    def score(column: Floats) -> Floats:
        return mean(column) / np.sqrt(mean((column - mean(column)) ** 2) / (count - 1))

    with np.errstate(all="ignore"):
        expected = (worn[:, first] - worn[:, since]) / before * span
        lost = mean(expected - rise)
        found = (
            (count >= max(_LEAST_UNITS, len(sample) / 2))
            & (score(worn[:, since]) > 3)  # The fleet did wear.
            & (score(expected / 2 - rise) > -stdtrit(count - 1, _RISK))
            & (mean(rise) < _STILL * mean(expected))
            & (lost > _LEAST_LOST * np.abs(worn[:, -1]).mean())
        )
    if not found.any():
        return None
    worst = np.argmax(np.where(found, lost, 0.0))
    return float(moments[first[worst]]), float(moments[last[worst]])


def describe_standstill(fleet: Fleet, sign: int | None) -> list[str]:
    found = standstill(fleet, sign)
    if found is None:
        return []
    start, end = (f"{moment:.8g}" for moment in found)
    if fleet.origins is not None and fleet.time_unit is not None:
        dates = clock.to_calendar(clock.to_elapsed(np.array(found), fleet.time_unit), fleet.time_zone, False)
        start, end = dates.dt.to_string("%Y-%m-%d" + " %H:%M" * (not fleet.whole_days))
    return [Note(STANDSTILL_NOTE, start=start, end=end)]
