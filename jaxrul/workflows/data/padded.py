"""A fleet's readings as padded arrays. `Fleet` uses this, so fleets are typed loosely here."""

from typing import Any

import numpy as np

from ...kernels.alignment import aligned_like
from ..arrays import Floats, Indices


def rectangle(fleet: Any, units: Indices, rows: int, columns: int) -> tuple[Floats, Floats]:
    """The times and values of some units, as (rows, columns) arrays padded with NaN."""
    starts = fleet.offsets[units]
    lengths = fleet.offsets[units + 1] - starts
    times, values = both = aligned_like(np.broadcast_to(0.0, (2, rows, columns)))
    both[:, len(units) :] = both[:, :, lengths.min(initial=columns) :] = np.nan
    if not len(units):
        return times, values
    total = int(lengths.sum())
    if np.all(np.diff(units) == 1):
        source = slice(starts[0], starts[0] + total)
    else:
        source = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(total)
    for target, column in ((times, fleet.times), (values, fleet.values)):
        if np.all(lengths == lengths[0]):
            target[: len(units), : lengths[0]] = column[source].reshape(len(units), lengths[0])
        else:
            target[: len(units)][np.arange(columns) < lengths[:, None]] = column[source]
    return times, values
