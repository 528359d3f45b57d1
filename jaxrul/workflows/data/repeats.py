"""Values that are held from row to row: filled forward by an export, or rounded too coarsely to move."""

import numpy as np

from .buckets import Floats
from .devices import Devices
from .fleet import Fleet, spread_sample

_UNITS = 300
_MOST_REPEATS = 0.45  # Rounding gives fewer where it is fine enough to pass for noise.


def mostly_held(fleet: Fleet, devices: Devices) -> bool:
    """Whether about half the rows, or more, repeat the row before, and the rest are enough to fit."""
    sample = spread_sample(fleet, _UNITS)
    changes = sample.steps(sample.values)
    moves, steps = devices.total([np.count_nonzero(changes), len(changes)])
    return bool(steps - moves > _MOST_REPEATS * steps and moves >= 3)


def without_repeats(fleet: Fleet, before: Floats | None = None) -> Fleet:
    """The readings at which a unit's value changes. `before` is each unit's value in an earlier batch."""
    earlier, read = np.roll(fleet.values, 1), fleet.lengths > 0
    earlier[fleet.offsets[:-1][read]] = np.nan if before is None else before[read]
    return fleet.where(fleet.values != earlier)
