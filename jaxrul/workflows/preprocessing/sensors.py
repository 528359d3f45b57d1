"""From a fleet's sensors to its health index."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from ...kernels.learning.fusion import AVERAGES, indices
from ...kernels.processes.measurement import Sensors
from ...kernels.processes.sensor_faults import FARTHEST, Screened, belief_size, screen
from ..arrays import Floats, Indices
from ..batching.chunks import map_units, take
from ..data.channels import channel_rows, with_wear
from ..data.fleet import Fleet

# The kernels take this many at a time.
_UNITS = 64
_READINGS = 128


def _network_memory(sensors: Sensors) -> int:
    return 2 + 2 * AVERAGES * len(sensors.names)


def memory_size(sensors: Sensors | None) -> int:
    """How many numbers are kept of a unit's past: the networks', and then those of the search for faults."""
    if sensors is None:
        return 0
    return _network_memory(sensors) + (0 if sensors.sound is None else belief_size(len(sensors.names)))


def last_faults(sensors: Sensors | None, memory: Floats) -> Floats:
    """The age at which each of a unit's sensors was last faulty, or NaN."""
    if sensors is None or sensors.sound is None:
        return memory[:, :0]
    return memory[:, -len(sensors.names) :] * sensors.life


def standardised(sensors: Sensors, fleet: Fleet) -> Floats:
    """A row of sensors for each reading, without the effect of its conditions."""
    return sensors.standardised(channel_rows(fleet, sensors.names), channel_rows(fleet, sensors.conditions))


def _scanned(
    scan: Callable[..., PyTree], ages: Floats, fleet: Fleet, rows: Floats, memory: Floats, found: PyTree
) -> Floats:
    """Each unit's memory after `scan(memory, ages, rows)`, whose results for each reading go into `found`."""
    ages = np.append(ages, np.nan)
    rows = np.vstack([rows, np.full(rows.shape[1], np.nan)])

    def work(units: Indices, count: int) -> Floats:
        own, heads, lengths = take((memory, fleet.offsets[:-1], fleet.lengths), units, count)
        for start in range(0, int(lengths.max()), _READINGS):
            columns = np.arange(start, start + _READINGS)
            read = columns < lengths[:, None]
            places = np.where(read, heads[:, None] + columns, -1)
            own, results = scan(own, ages[places], rows[places])
            for target, values in zip(jax.tree.leaves(found), jax.tree.leaves(results), strict=True):
                target[places[read]] = np.asarray(values)[read]
        return np.asarray(own)

    order = np.argsort(fleet.lengths, kind="stable")
    return map_units(work, [(order, _UNITS)], len(fleet), into=memory.copy())


def screened(sensors: Sensors, fleet: Fleet, memory: Floats | None = None) -> tuple[Screened, Floats]:
    """The rows as the networks take them, with faulty sensors left out; and each unit's new memory."""
    rows = standardised(sensors, fleet)
    if sensors.sound is None:
        values = np.where(np.abs(rows) < FARTHEST, rows, np.nan)
        return Screened(values, rows[:, :0], rows[:, :0]), np.zeros((len(fleet), 0))
    if memory is None:
        memory = np.full((len(fleet), belief_size(len(sensors.names))), np.nan)
    found = Screened(*np.empty((len(Screened._fields), *rows.shape)))
    return found, _scanned(
        partial(screen, sensors.sound), fleet.times / sensors.life, fleet, rows, memory, found
    )


def fault_history(sensors: Sensors | None, fleet: Fleet) -> Floats:
    """As `last_faults`, after each reading."""
    if sensors is None or fleet.channels is None:
        return np.zeros((len(fleet.times), 0))
    return screened(sensors, fleet)[0].last_fault * sensors.life


def network_indices(
    sensors: Sensors, fleet: Fleet, rows: Floats, memory: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each network's index at each reading, from these standardised rows; and each unit's new memory."""
    if memory is None:
        memory = np.full((len(fleet), _network_memory(sensors)), np.nan)
    found = np.empty((len(fleet.times), len(sensors.weights)))
    return found, _scanned(
        partial(indices, sensors.weights), fleet.times / sensors.life, fleet, rows, memory, found
    )


def fused(sensors: Sensors, fleet: Fleet, memory: Floats | None = None) -> tuple[Fleet, Floats]:
    """The fleet with its health index for values, and each unit's memory after its readings."""
    if memory is None:
        memory = np.full((len(fleet), memory_size(sensors)), np.nan)
    averages, beliefs = np.hsplit(memory, [_network_memory(sensors)])
    rows, beliefs = screened(sensors, fleet, beliefs)
    found, averages = network_indices(sensors, fleet, rows.values, averages)
    earlier = fleet.earlier and fused(sensors, fleet.earlier)[0]
    return with_wear(replace(fleet, earlier=earlier), found.mean(axis=1)), np.hstack([averages, beliefs])


def describe_sensors(sensors: Sensors) -> str:
    order = np.argsort(-sensors.importance)
    shares = ", ".join(f"{sensors.names[at]} {sensors.importance[at]:.0%}" for at in order[:20])
    return f"The level is a health index, which is 1 at failure. Its sensors count as follows: {shares}."
