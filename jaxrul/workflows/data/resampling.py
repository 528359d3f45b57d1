"""Readings at even steps, by interpolation."""

from dataclasses import replace
from numbers import Real

import numpy as np

from ..errors import InputError
from .fleet import Fleet, check_fleet

_MOST_READINGS = 50_000_000


def resample(fleet: Fleet, step: float) -> Fleet:
    """Each unit's path at every `step` from its first reading up to its last, by PCHIP.

    The piecewise cubic passes through the readings and never overshoots them. Its points are not new
    measurements: a model fitted to them takes the smooth curve for low diffusion, and its intervals come
    out too narrow. Use it to draw or compare paths, or to reproduce a paper that did the same.

    Args:
        fleet: The readings.
        step: In the fleet's unit of time.

    Returns:
        A `Fleet` of the same units, with the interpolated readings.
    """
    from scipy.interpolate import PchipInterpolator

    check_fleet(fleet)
    if not (isinstance(step, Real) and 0 < step < np.inf):
        raise InputError(f"The step must be a finite time above 0, not {step!r}.")
    read = fleet.lengths > 0
    spans = fleet.times[fleet.offsets[1:][read] - 1] - fleet.times[fleet.offsets[:-1][read]]
    if spans.sum() > _MOST_READINGS * step:
        raise InputError(
            f"A step of {step:g} would give over {_MOST_READINGS:,} readings. Take a longer one."
        )
    counts = np.zeros(len(fleet), np.int64)
    counts[read] = np.floor(spans / step + 1e-9) + 1  # Rounding must not cost the last reading.
    offsets = np.concatenate([[0], np.cumsum(counts)])
    times, values = np.empty((2, offsets[-1]))
    for unit in np.flatnonzero(read):
        old, new = (slice(*bounds[unit : unit + 2]) for bounds in (fleet.offsets, offsets))
        t = fleet.times[old]
        y = fleet.values[old]
        times[new] = np.minimum(t[0] + step * np.arange(counts[unit]), t[-1])
        values[new] = PchipInterpolator(t, y)(times[new]) if len(t) > 1 else y
    note = f"Interpolated {len(fleet.times):,} readings to {len(times):,}, which adds no information."
    return replace(fleet, offsets=offsets, times=times, values=values, notes=(*fleet.notes, note))
