"""Finds repairs that recur at random. They stay in the readings, since they will go on.

Repairs of mean size J at a rate λ take λ·J off the drift, and add λ·E[J²] to the diffusion's variance. The
time to a limit then has the mean and the variance of the Wiener process that is fitted through them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.scoring.state import LEVEL_SHIFT, RENEWAL
from ..arrays import Indices
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import ends

_LEAST_REPAIRS = 4


class Repairs(NamedTuple):
    rows: Indices  # The first reading after each.
    size: float
    interval: float  # The mean time between a unit's.


def find_repairs(fleet: Fleet, events: NDArray[np.int8], sign: int, devices: Devices) -> Repairs | None:
    """The lasting steps away from failure, if every other unit has one, and they are mostly no renewals.

    A repair early in a life looks like a renewal, so those that are no larger than a repair count too.
    """
    rows = np.flatnonzero((events == LEVEL_SHIFT) | (events == RENEWAL))
    falls = sign * (fleet.values[rows - 1] - fleet.values[rows])
    shifted = events[rows] == LEVEL_SHIFT
    partial = falls[shifted & (falls > 0)]
    repaired = (falls > 0) & (falls <= partial.max(initial=0.0))
    exposure = np.nansum(np.ptp(ends(fleet, fleet.times), axis=0))
    own = len(partial), len(rows), len(fleet), repaired.sum(), falls[repaired].sum(), exposure
    shifts, jumps, units, count, size, exposure = devices.gather(np.array(own)).sum(axis=0)
    if shifts < _LEAST_REPAIRS or 2 * shifts <= max(jumps, units):
        return None
    return Repairs(rows[repaired], size / count, exposure / count)


def describe_repairs(repairs: Repairs) -> str:
    return (
        f"Repairs take back about {repairs.size:.3g}, once in {repairs.interval:.3g} units of time. "
        "Lives allow for more to come."
    )
