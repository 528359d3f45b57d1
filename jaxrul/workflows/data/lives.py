"""A fleet with a unit for each life, where units were renewed."""

from dataclasses import replace

import numpy as np
import polars as pl

from ..arrays import Floats, Indices
from ..tables import clock
from ..tables.records import retimed
from .cutting import stacked
from .fleet import Fleet


def born_at(fleet: Fleet, ages: Floats) -> Fleet:
    """The fleet with its records and origins counted from these ages, as its times already are."""
    failed = None if fleet.failed is None else np.where(fleet.failed > ages, fleet.failed - ages, np.nan)
    stress = retimed(fleet.stress, lambda ends, unit: np.maximum(ends - ages[unit], 0.0))
    fleet = replace(fleet, failed=failed, stress=stress)
    if fleet.removed is not None:
        fleet = replace(fleet, removed=fleet.removed - ages)
    if fleet.origins is None or fleet.time_unit is None:
        return fleet
    return replace(fleet, origins=fleet.origins + clock.to_elapsed(ages, fleet.time_unit))


def owners_of(lives: Fleet, fleet: Fleet) -> Indices:
    """The position in the fleet of the unit that each of these lives is of."""
    places = fleet.units.to_frame("unit").with_row_index().unique("unit", keep="first")
    found = lives.units.to_frame("unit").join(places, "unit", maintain_order="left")
    return found["index"].cast(pl.Int64).to_numpy()


def clock_offsets(fleets: list[Fleet]) -> list[Floats]:
    """What takes each unit's ages to a clock that all share."""
    origins = [fleet.origins for fleet in fleets if fleet.origins is not None]
    if (time_unit := fleets[0].time_unit) is None or not origins:
        return [fleet._shifts() for fleet in fleets]
    earliest = min(own.min(initial=clock.LATEST) for own in origins)
    return [clock.to_ages(own - earliest, time_unit) for own in origins]


def with_new_parts(fleet: Fleet, starts: Floats | None) -> Fleet:
    """The fleet with a stand-in reading at age 0 for each unit that is replaced and not yet read.

    It is the median of the usual `starts`, or without any the first reading that the unit ever had.
    """
    if fleet.births is None or fleet.earlier is None or fleet.channels is not None:
        return fleet
    lives = fleet.earlier.select(fleet.earlier.lengths > 0)
    units, oldest = np.unique(owners_of(lives, fleet), return_index=True)
    new = (fleet.lengths[units] == 0) & ~np.isnan(fleet.births[units])
    levels = (
        lives.values[lives.offsets[oldest[new]]] if starts is None or not len(starts) else np.median(starts)
    )
    rows = fleet.offsets[units[new]]
    return replace(
        fleet,
        offsets=fleet.offsets + np.searchsorted(units[new], np.arange(len(fleet) + 1)),
        times=np.insert(fleet.times, rows, 0.0),
        values=np.insert(fleet.values, rows, levels),
    )


def every_life(fleet: Fleet, thresholds: Floats | None) -> Fleet:
    """The units, and after them the earlier lives that the reader found, each with its unit's threshold."""
    earlier, fleet = fleet.earlier, replace(fleet, thresholds=thresholds, earlier=None)
    if earlier is None:
        return fleet
    own = None if thresholds is None else thresholds[owners_of(earlier, fleet)]
    return stacked(fleet, replace(earlier, thresholds=own))


def until_failure(fleet: Fleet) -> Fleet:
    """Each life without the readings after its recorded failure. One by age 0 ended another life."""
    if fleet.failed is None:
        return fleet
    failed = np.where(fleet.failed > 0, fleet.failed, np.nan)
    return replace(fleet, failed=failed).until(np.nan_to_num(failed, nan=np.inf))
