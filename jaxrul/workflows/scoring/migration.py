"""States as earlier formats hold them.

Formats 4 and 5 have the filter's state at each unit's last row. Formats 1 to 3 have one Kalman state, the
last few readings, and a `Memory`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction
from ...kernels.processes import Process
from ...kernels.processes.service import GROUP_COVARIATES, GROUP_RATE
from ...kernels.scoring.state import HYPOTHESES, OPENING, Events, ScorerState, new_state, with_hypotheses
from ..arrays import Floats
from ..batching.backend import double_precision
from ..batching.chunks import put, some
from ..data import checksums, recall
from ..data.fleet import Fleet
from ..data.observed import last_readings, positions, with_one_reading
from ..data.padded import rectangle
from ..data.stress import Exposure
from ..preprocessing.forward_fill import Repeats
from ..preprocessing.seasons import with_waves
from ..tables.rows import CONDITION, SENSOR
from .advancing import FleetState
from .filtering import is_sound, run_filter
from .kept import Kept
from .questions import scorer_for
from .snapshot import Log, Settled

_OUTLIER, _STUCK, _SHIFT, _RENEWAL = range(4)
_MARKS = 5


class Memory(NamedTuple):
    """What each unit's present life has been through. Times are on the readings' own clock."""

    settled: Floats  # How many of its recent readings are in the Kalman state. The rest are undecided.
    first_time: Floats
    first_value: Floats
    born: Floats  # The time of age 0, which a renewal moves.
    former_life: Floats  # The age that it had reached before the latest renewal.
    counts: Floats  # (unit, kind): runs of outliers, runs of a stuck sensor, level shifts and renewals;
    times: Floats  # the time of the latest of each kind,
    step: Floats  # and the size of the latest level shift.
    seen: Floats  # The time of its last row that a quality flag marks as bad, or NaN.
    start: Floats  # Its level at `first_time`, as its first few readings show it.
    opposite: Floats  # The limit of a band that lies against the direction of wear,
    opposite_crossed: Floats  # and the time of the first reading past it.
    held_since: Floats  # The time at which its last value first showed.
    marks: Floats  # (unit, checkpoint, time or value): a few older readings since its last level shift.

    @staticmethod
    def blank(count: int) -> "Memory":
        """That of units with no past."""
        shapes = {"counts": (4,), "times": (4,), "marks": (_MARKS, 2)}
        zero = ("settled", "born", "counts")
        fields = Memory._fields
        return Memory(
            *(np.full((count, *shapes.get(name, ())), 0.0 if name in zero else np.nan) for name in fields)
        )


def upgraded(model: Process, fleet: Fleet, direction: Direction, state: ScorerState, log: Log) -> FleetState:
    """The state of units that are settled until their last row, which is all that `fleet` has of them."""
    sound = is_sound(state) & (fleet.lengths > 0)  # A unit that the model could not take starts afresh.
    time, value = np.where(sound, last_readings(fleet), np.nan)
    # A life's first readings show a meter that restarts, where they are on record as they were read.
    opening: Any = some(with_hypotheses(state, 1).hypotheses.opening, (slice(None), 0))
    plain = (
        model.exposure is None and model.season is None and model.condition is None and model.sensors is None
    )
    known = (opening.exposures < time[:, None]) & ~np.isnan(opening.values[:, 1:2]) & plain
    times = np.column_stack([np.where(known, opening.exposures, np.nan), time])
    read = ~np.isnan(times)
    values = np.column_stack([opening.values, value])
    offsets = np.append(0, np.cumsum(read.sum(axis=1)))
    fleet = replace(fleet, offsets=offsets, times=times[read], values=values[read], stress=None)
    if (groups := model.groups) is not None:  # Each unit's group is told by its rate.
        rates = fleet.covariates.get(GROUP_RATE, np.full(len(fleet), np.log(groups.rates[0])))
        labels = pl.Series(rates).replace_strict(
            dict(zip(np.log(groups.rates), groups.labels, strict=True)), default="?"
        )
        stresses = {name: one for name, one in fleet.covariates.items() if name not in GROUP_COVARIATES}
        fleet = replace(fleet, covariates=stresses, labels={**fleet.labels, "group": labels})

    columns: dict[str, Any] = {}
    if model.condition is not None:
        columns = {CONDITION + name: state.clock.covariates[name] for name in model.condition.names}
    if model.sensors is not None:  # Settled rows are never fused again, so their cells do not matter.
        names = [SENSOR + name for name in model.sensors.names]
        names += [CONDITION + name for name in model.sensors.conditions]
        columns = dict.fromkeys(names, np.zeros(len(fleet)))
    columns["life"] = (with_hypotheses(state, 1).hypotheses.events.renewals[:, 0] > 0).astype(np.int32)
    rows = recall.settled_rows(fleet, columns)
    units = np.flatnonzero(sound)
    scorer = scorer_for(model, fleet, direction=direction)
    state = scorer.watching(with_hypotheses(state, 1) if scorer.rates is None else state)
    settled = Settled(
        units, Kept.of(some(state, units)), some(log._replace(until=time), units), checksums.blank(len(units))
    )
    return FleetState(model, direction, fleet.units, _rows=rows, _settled=settled, _anomalies=True)


@double_precision()
def migrated(
    model: Process,
    fleet: Fleet,
    direction: Direction,
    states: tuple[Any, ...],
    recent: Fleet | None,
    memory: Memory | None,
) -> tuple[ScorerState, Log]:
    """The state and the log of units of formats 1 to 3. Format 1 has no `recent` or `memory`."""
    if recent is None or memory is None:
        recent = fleet
        memory = Memory.blank(len(fleet))._replace(settled=fleet.lengths.astype(float))
    scorer = scorer_for(model, fleet, direction=direction)
    clocks = Exposure(model.exposure, fleet)
    recent = replace(fleet, offsets=recent.offsets, times=recent.times, values=recent.values)
    taken = positions(recent) < np.repeat(memory.settled, recent.lengths)

    def exposure_at(times: Floats) -> Floats:
        return last_readings(clocks.readings(with_one_reading(fleet, times, times)))[0]

    state = new_state(states, model.covariates)
    time, value = last_readings(recent.where(taken))
    exposure = exposure_at(time)
    unread = scorer.plain_state(len(fleet), fleet.origins)
    clock = unread.clock._replace(
        time=time,
        exposure=exposure,
        value=value,
        covariates={name: fleet.covariates[name].copy() for name in model.covariates},
        stress_time=np.nan_to_num(time),
        stress_exposure=np.nan_to_num(exposure),
    )
    leader = state.hypotheses._replace(
        birth_exposure=exposure_at(memory.born)[:, None], events=_events(memory)
    )
    _fill_opening(
        leader.opening, clocks.readings(recent.where(taken)), exposure_at(memory.first_time), memory
    )
    state = with_hypotheses(ScorerState(clock, state.screen, leader), HYPOTHESES)
    if scorer.rates is not None and not taken.all():
        state = run_filter(scorer, with_waves(recent.where(~taken), model.season, 1), state)[0]
    if scorer.rates is not None:
        _find_change_points(scorer, state, recent, memory)
    return state, _log(model, fleet, memory)


def _events(memory: Memory) -> Events:
    events = Events(
        birth=memory.born,
        first_time=memory.first_time,
        renewals=memory.counts[:, _RENEWAL],
        former_life=memory.former_life,
        outliers=memory.counts[:, _OUTLIER],
        outlier_time=memory.times[:, _OUTLIER],
        shifts=memory.counts[:, _SHIFT],
        shift_time=memory.times[:, _SHIFT],
        shift_size=memory.step,
        change_time=np.full(len(memory.born), np.nan),
    )
    return some(events, (slice(None), None))


def _fill_opening(opening: Any, readings: Fleet, first_exposures: Floats, memory: Memory) -> None:
    """A life's first readings where they are all at hand, and otherwise just its starting level."""
    exposures, values = rectangle(
        readings.where(positions(readings) < OPENING), np.arange(len(readings)), len(readings), OPENING
    )
    whole = exposures[:, 0] == first_exposures
    opening.exposures[:, 0, 0] = first_exposures
    opening.values[:, 0, 0] = memory.start
    opening.exposures[whole, 0], opening.values[whole, 0] = exposures[whole], values[whole]
    opening.count[:, 0] = np.where(
        whole | (readings.lengths == 0), np.minimum(readings.lengths, OPENING), OPENING
    )


def _find_change_points(scorer: Any, state: ScorerState, recent: Fleet, memory: Memory) -> None:
    """Filter the few readings that were kept. A unit in which they show a change point takes that state."""
    first = np.column_stack(
        [np.where(memory.counts[:, _SHIFT] > 0, np.nan, memory.first_time), memory.first_value]
    )
    older = np.concatenate([first[:, None], memory.marks], axis=1)
    kept = (
        older[..., 0]
        < rectangle(recent.where(positions(recent) == 0), np.arange(len(recent)), len(recent), 1)[0]
    )
    units = np.append(np.nonzero(kept)[0], np.repeat(np.arange(len(recent)), recent.lengths))
    rows = np.column_stack(
        [units, np.append(older[kept][:, 0], recent.times), np.append(older[kept][:, 1], recent.values)]
    )
    rows = rows[np.lexsort((rows[:, 1], units))]
    rows = rows[np.any(np.diff(rows[:, :2], axis=0, prepend=-1) != 0, axis=1)]
    offsets = np.searchsorted(rows[:, 0], np.arange(len(recent) + 1))
    sparse = replace(recent, offsets=offsets, times=rows[:, 1].copy(), values=rows[:, 2].copy())
    if not len(several := np.flatnonzero(sparse.lengths > 3)):
        return
    sparse = with_waves(sparse.select(several), scorer.model.season, 1)
    known = with_hypotheses(some(state, several), 1)
    start = scorer.plain_state(len(several), sparse.origins)
    life = known.hypotheses
    leader = start.hypotheses._replace(
        birth_exposure=life.birth_exposure, events=life.events, opening=life.opening
    )
    replayed = run_filter(scorer, sparse, with_hypotheses(start._replace(hypotheses=leader), HYPOTHESES))[0]
    changed = ~np.isnan(with_hypotheses(replayed, 1).hypotheses.events.change_time[:, 0])
    put(state, several[changed], some(replayed, changed))


def _log(model: Process, fleet: Fleet, memory: Memory) -> Log:
    time, value = last_readings(fleet)
    stuck = memory.times[:, _STUCK]
    log = Log.blank(len(fleet), model)
    log.crossings.first[:, 2] = memory.opposite_crossed
    log.crossings.limit[:, 2] = memory.opposite
    count = np.where(stuck == time, OPENING, 0.0)
    return log._replace(
        repeats=Repeats(time, value, np.fmin(memory.held_since, time), count, stuck, 0 * time)
    )
