"""Each unit's limits, checked against the fleet's readings."""

from typing import Any

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes.service import LearntLimit
from ...kernels.scoring.limits import Limits, Written, parse_threshold
from ..arrays import Floats
from ..errors import InputError
from .direction import unit_thresholds
from .fleet import Fleet
from .observed import ends, first_reading_past


def written(threshold: Any) -> Written | None:
    """The share or the band that a threshold states, or None if it is plain numbers."""
    if not isinstance(threshold, str):
        return None
    try:
        given = parse_threshold(threshold)
    except ValueError as error:
        raise InputError(str(error)) from None
    return given if given.is_share or given.is_band else None


def is_band(threshold: Any) -> bool:
    if isinstance(threshold, Limits):
        return threshold.opposite is not None
    return (given := written(threshold)) is not None and given.is_band


def is_share(threshold: Any) -> bool:
    return (given := written(threshold)) is not None and given.is_share


def _usable_starts(starts: Floats, given: Written) -> Floats:
    """The starting levels, and NaN for the odd one that is 0 or on the other side of it."""
    known = starts[~np.isnan(starts)]
    sign = 1 if np.sum(known > 0) >= np.sum(known < 0) else -1
    if len(known) and np.mean(sign * known > 0) < 0.75:
        raise InputError(
            f"The threshold {given.text} is a share of each unit's starting level, but these units start at "
            "or around 0. If the readings are themselves percentages, leave out the % sign."
        )
    return np.where(sign * starts > 0, starts, np.nan)


def rough_starts(fleet: Fleet) -> Floats:
    """The median of each unit's first three readings, which one outlier does not move."""
    starts = ends(fleet, fleet.values)[0]
    several = fleet.lengths > 2
    starts[several] = np.median(fleet.values[fleet.offsets[:-1][several, None] + np.arange(3)], axis=1)
    if len(units := np.flatnonzero(several & (starts == 0))) and len(read := np.flatnonzero(fleet.values)):
        # A logger may give zeros until its sensor is on. Wear that starts at 0 does not leap from there.
        rows = read[np.minimum(np.searchsorted(read, fleet.offsets[units]), len(read) - 1)]
        first = fleet.values[rows]
        later = fleet.values[np.minimum(rows + 2, len(fleet.values) - 1)]
        leapt = (rows >= fleet.offsets[units]) & (rows + 2 < fleet.offsets[units + 1])
        starts[units] = np.where(
            leapt & (np.abs(first) > 10 * np.abs(later - first)) & (later != first), first, 0.0
        )
    return starts


def thresholds_before_fit(fleet: Fleet, threshold: Any) -> Floats | None:
    """The levels that tell the direction of wear, which a band does not."""
    if isinstance(threshold, Limits):
        return threshold.level if threshold.opposite is None else None
    if is_band(threshold) or (threshold is None and fleet.thresholds is None):
        return None
    if (given := written(threshold)) is None:
        return unit_thresholds(fleet, threshold)
    levels = given.numbers[0] * _usable_starts(rough_starts(fleet), given)
    return None if np.isnan(levels).all() else np.where(np.isnan(levels), np.nanmedian(levels), levels)


def unit_limits(
    fleet: Fleet,
    threshold: Any,
    direction: Direction,
    starts: Floats | None = None,
    learnt: LearntLimit | None = None,
) -> Limits:
    """Each unit's limits: by the threshold, or else the fleet's own column, or else what the model learnt.

    Args:
        starts: The starting levels, for a share. By default, the first readings.
    """
    if isinstance(threshold, Limits):
        return threshold
    if threshold is None and fleet.thresholds is None and learnt is not None:
        return Limits(np.full(len(fleet), learnt.level), spread=np.full(len(fleet), learnt.spread))
    if (given := written(threshold)) is None:
        return Limits(unit_thresholds(fleet, threshold))
    sign = direction_sign(direction)
    scale = np.ones(len(fleet))
    if given.is_share:
        scale = _usable_starts(ends(fleet, fleet.values)[0] if starts is None else starts, given)
    levels = np.sort(np.multiply.outer(given.numbers, scale), axis=0)[::-sign]
    if not given.is_band and np.any(sign * (levels[0] - scale) < 0):
        verb, side = ("rise", "below") if sign > 0 else ("fall", "above")
        raise InputError(
            f"The readings {verb} with wear, but {given.text} of the starting level is {side} it. The share "
            "is the level at failure: 80% after a fall of a fifth, and 120% after such a rise."
        )
    return Limits(levels[0], levels[1] if given.is_band else None, None, scale if given.is_share else None)


def thresholds_to_judge(lives: Fleet, threshold: Any, direction: Direction) -> Floats | None:
    """The levels that judge forecasts. Of a band, the limit that a young fleet is heading for, if any."""
    if not (is_band(threshold) or (is_share(threshold) and lives.thresholds is not None)):
        return lives.thresholds
    levels = unit_limits(lives, threshold, direction).level
    sign = direction_sign(direction)
    if not is_band(threshold):
        own: Any = lives.thresholds
        return np.where(np.isnan(levels), own, levels)
    first, last = sign * ends(lives, lives.values)
    young = np.mean(np.isnan(first_reading_past(lives, levels, sign))) > 0.5
    one_way = np.sum(last > first) > 4 * np.sum(last < first)
    return np.nan_to_num(levels, nan=np.nanmedian(levels)) if young and one_way else None


def first_reading_outside(fleet: Fleet, limits: Limits, sign: int, interpolate: bool = False) -> Floats:
    """The age at which each unit's readings first reach one of its limits, or NaN."""
    ages = first_reading_past(fleet, limits.level, sign, interpolate)
    if limits.opposite is None:
        return ages
    return np.fmin(ages, first_reading_past(fleet, limits.opposite, -sign, interpolate))
