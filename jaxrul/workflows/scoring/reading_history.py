"""What was known of a unit at each of its readings, as a fleet that has a unit for each reading."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.limits import Limits
from ..arrays import Indices
from ..batching.chunks import put, some
from ..data.fleet import Fleet
from ..data.limits import thresholds_before_fit, written
from ..data.lives import every_life, owners_of
from ..data.observed import rows_of, with_one_reading
from ..preprocessing.sensors import fault_history
from .crossings import Crossings, at_each_row, first_values
from .filtering import Filtered, run_filter
from .questions import checked_fleet, limits_under, model_direction, scorer_for
from .snapshot import Log, Snapshot, as_filtered, corners

_READINGS = 50_000  # At a time, since each has a whole state.


def lives_in_order(fleet: Fleet, thresholds: Any) -> Fleet:
    """Each unit's earlier lives, and then its present one."""
    lives = every_life(fleet, thresholds)
    return lives.select(np.lexsort((np.arange(len(lives)) < len(fleet), owners_of(lives, fleet))))


def reading_snapshots(
    model: Process, fleet: Fleet, threshold: Any, direction: Direction | None, anomalies: bool | AnomalyRates
) -> Iterator[tuple[Snapshot, Limits]]:
    """Some readings at a time, in order of unit and then of time, with the limits at each."""
    fleet, notes = checked_fleet(model, fleet, direction)
    levels = thresholds_before_fit(fleet, threshold)
    direction = direction or model_direction(model, fleet, levels)
    stated = threshold if written(threshold) else None
    lives = lives_in_order(fleet, None if stated else levels)
    scorer = scorer_for(model, lives, direction=direction, anomalies=anomalies)
    log = Log.blank(len(lives), model)
    undrawn = corners(scorer, lives, log)
    readings = as_filtered(scorer, undrawn, log)[0]
    values = np.full(len(lives.times), np.inf)  # The filter skips these, and so repeats its state.
    values[rows_of(readings, lives)] = readings.values
    readings = replace(lives, values=values, channels=readings.channels)
    drawn = np.full(len(values), model.condition is None)
    drawn[rows_of(undrawn, lives)] = False
    owners = np.repeat(np.arange(len(lives)), lives.lengths)
    starts = first_values(lives, bool(anomalies))

    faults = fault_history(model.sensors, lives)
    carried = None
    for rows in np.split(np.arange(len(owners)), range(_READINGS, len(owners), _READINGS)):
        own = owners[rows]
        stretch = _stretch(lives, rows, own)
        before = scorer.init(len(stretch), stretch.origins)
        crossings = Crossings.blank(len(rows))
        if carried is not None and own[0] == owners[rows[0] - 1]:
            put(before, np.zeros(1, np.int64), carried[0])
            put(crossings, np.flatnonzero(own == own[0]), carried[1])
        states = some(before, np.zeros(len(rows), np.int64))
        run_filter(scorer, _stretch(readings, rows, own), before, history=states)
        last = jax.tree.map(np.copy, some(states, slice(-1, None)))
        each = _unit_for_each(stretch)
        # Until the next row came, an interpolated one was its unit's last, and so counted as a reading.
        if len(again := np.flatnonzero(drawn[rows])):
            put(states, again, run_filter(scorer, each.select(again), some(states, again))[0])

        filtered = Filtered.of(states)
        limits = limits_under(model, each, filtered.likeliest, stated, direction)
        crossings = crossings.of(limits)
        log = Log.blank(len(rows), model)._replace(until=each.times, crossings=crossings)
        known = Snapshot(
            model,
            each,
            direction,
            filtered,
            log,
            each.times * np.nan,
            faults[rows],
            bool(anomalies),
            tuple(notes),
        )
        for column, side in ((0, 1), (2, -1)):
            record = some(crossings, (..., column))
            sign = side * direction_sign(direction)
            record.first[:], record.since[:] = at_each_row(
                record, stretch, sign, starts[own], known.events.first_time
            )
        carried = last, some(crossings, slice(-1, None))
        yield known, limits


def _stretch(fleet: Fleet, rows: Indices, owners: Indices) -> Fleet:
    """These consecutive readings, with only the units that they are of."""
    units, heads = np.unique(owners, return_index=True)
    bare = replace(fleet, offsets=np.zeros_like(fleet.offsets)).select(units)
    offsets = np.append(heads, len(rows))
    return replace(bare, offsets=offsets, times=fleet.times[rows], values=fleet.values[rows])


def _unit_for_each(fleet: Fleet) -> Fleet:
    """A unit for each reading, with what was known of its stress and its failure by then."""
    unknown = dict.fromkeys(["stress", "channels", "seen", "aside", "adjusted"])
    bare = replace(fleet, offsets=np.zeros_like(fleet.offsets), **unknown)
    each = bare.select(np.repeat(np.arange(len(fleet)), fleet.lengths))
    return replace(
        with_one_reading(each, fleet.times, fleet.values),
        failed=None if each.failed is None else np.where(each.failed <= fleet.times, each.failed, np.nan),
        removed=None if each.removed is None else np.where(each.removed < fleet.times, each.removed, np.nan),
        covariates=fleet._covariates_at_readings(),
    )
