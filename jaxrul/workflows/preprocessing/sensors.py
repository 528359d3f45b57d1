"""From a fleet's sensors to its health index."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.learning.fusion import AVERAGES, indices
from ...kernels.processes.measurement import Sensors
from ..arrays import Floats, Indices
from ..batching.chunks import map_units, take
from ..data.channels import channel_rows, with_wear
from ..data.fleet import Fleet

# The networks take this many at a time.
_UNITS = 64
_READINGS = 128


def memory_size(sensors: Sensors | None) -> int:
    """How many numbers the index keeps of a unit's past."""
    return 0 if sensors is None else 2 + 2 * AVERAGES * len(sensors.names)


def standardised(sensors: Sensors, fleet: Fleet) -> Floats:
    """A row of sensors for each reading, as the networks take them."""
    return sensors.standardised(channel_rows(fleet, sensors.names), channel_rows(fleet, sensors.conditions))


def network_indices(
    sensors: Sensors, fleet: Fleet, rows: Floats, memory: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each network's index at each reading, from these standardised rows; and each unit's new memory."""
    before = np.full((len(fleet), memory_size(sensors)), np.nan) if memory is None else memory
    found = np.empty((len(fleet.times), len(sensors.weights)))
    ages = np.append(fleet.times / sensors.life, np.nan)
    rows = np.vstack([rows, np.full(rows.shape[1], np.nan)])

    def work(units: Indices, count: int) -> Floats:
        own: Any
        own, heads, lengths = take((before, fleet.offsets[:-1], fleet.lengths), units, count)
        for start in range(0, int(lengths.max()), _READINGS):
            columns = np.arange(start, start + _READINGS)
            read = columns < lengths[:, None]
            places = np.where(read, heads[:, None] + columns, -1)
            block: Any = ages[places], rows[places]
            own, values = indices(sensors.weights, own, *block)
            found[places[read]] = np.asarray(values)[read]
        return np.asarray(own)

    order = np.argsort(fleet.lengths, kind="stable")
    return found, map_units(work, [(order, _UNITS)], len(fleet), into=before.copy())


def fused(sensors: Sensors, fleet: Fleet, memory: Floats | None = None) -> tuple[Fleet, Floats]:
    """The fleet with its health index for values, and each unit's memory after its readings."""
    found, memory = network_indices(sensors, fleet, standardised(sensors, fleet), memory)
    earlier = fleet.earlier and fused(sensors, fleet.earlier)[0]
    return with_wear(replace(fleet, earlier=earlier), found.mean(axis=1)), memory


def describe_sensors(sensors: Sensors) -> str:
    order = np.argsort(-sensors.importance)
    shares = ", ".join(f"{sensors.names[at]} {sensors.importance[at]:.0%}" for at in order[:20])
    return f"The level is a health index, which is 1 at failure. Its sensors count as follows: {shares}."
