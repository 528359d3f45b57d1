"""A time in which the wear of a whole fleet stood still, or went back.

Models take units to be independent, so they read such a time as strong evidence about the shape of wear.
Readings cannot tell an outage or a survey's offset from wear that has truly stopped, so it gets a note.
"""

import numpy as np

from . import clock
from .buckets import Floats
from .fleet import Fleet, spread_sample

_UNITS, _CELLS = 64, 32
_RISK = 1e-5  # Of a false finding, between each two moments.
_LEAST_UNITS = 4
_STILL = 0.1  # The most that a pace can be, as a share of the pace until then.
_LEAST_LOST = 0.05  # The share of the wear so far that must have failed to come.


def _paths(fleet: Fleet, sign: int) -> tuple[Floats, Floats, Floats]:
    """Moments across the calendar, and each unit's time in service and wear by each."""
    starts = np.zeros(len(fleet))
    if fleet.origins is not None and fleet.time_unit is not None:
        starts = clock.to_ages(fleet.origins, fleet.time_unit)
    calendar = fleet.times + np.repeat(starts, fleet.lengths)
    if len(moments := np.unique(calendar)) > _CELLS:
        moments = np.unique(np.quantile(calendar, np.linspace(0, 1, _CELLS + 1), method="nearest"))
    units = zip(*(np.split(one, fleet.offsets[1:-1]) for one in (calendar, sign * fleet.values)), strict=True)
    paths = [(np.clip(moments, t[0], t[-1]) - t[0], np.interp(moments, t, y) - y[0]) for t, y in units]
    served, worn = np.swapaxes(paths, 0, 1)
    return moments, served, worn


def standstill(fleet: Fleet, sign: int) -> tuple[float, float] | None:
    """The start and end of the costliest one: as ages, or with dates, in time units since 1970."""
    from scipy.special import stdtrit

    if len(sample := spread_sample(fleet, _UNITS)) < _LEAST_UNITS:
        return None
    moments, served, worn = _paths(sample, sign)
    first, last = np.triu_indices(len(moments), 1)
    span, before = served[:, last] - served[:, first], served[:, first]
    there = (span > (moments[last] - moments[first]) / 2) & (before > span / 4)
    with np.errstate(all="ignore"):
        count, rise = there.sum(axis=0), (worn[:, last] - worn[:, first]) * there
        expected = np.where(there, worn[:, first] / before * span, 0.0)
        # The test is against half of the pace, since wear that runs in slows down too.
        short = expected / 2 - rise
        mean = short.sum(axis=0) / count
        error = np.sqrt(np.sum(there * (short - mean) ** 2, axis=0) / (count - 1) / count)
        found = (count >= max(_LEAST_UNITS, len(sample) / 2)) & (mean > -stdtrit(count - 1, _RISK) * error)
        lost = (expected - rise).sum(axis=0) / count
    found &= (rise.sum(axis=0) < _STILL * expected.sum(axis=0)) & (expected.sum(axis=0) > 0)
    if not np.any(found := found & (lost > _LEAST_LOST * worn[:, -1].mean())):
        return None
    worst = np.argmax(np.where(found, lost, 0.0))
    return moments[first[worst]], moments[last[worst]]


def describe_standstill(fleet: Fleet, sign: int) -> list[str]:
    if (found := standstill(fleet, sign)) is None:
        return []
    start, end = (f"{moment:.4g}" for moment in found)
    if fleet.origins is not None and fleet.time_unit is not None:
        dates = clock.to_calendar(clock.to_elapsed(np.array(found), fleet.time_unit), fleet.time_zone, False)
        start, end = dates.dt.to_string("%Y-%m-%d")
    return [
        f"From about {start} to {end}, the fleet's wear stood still or went back. The fit takes that for "
        "the shape of wear. If it was an outage, a season or a survey that read wrong, the lives are wrong "
        "too: use running time as the age, or leave those rows out."
    ]
