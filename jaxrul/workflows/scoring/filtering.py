"""Runs a `Scorer`'s filter over a ragged fleet, and classifies each reading by its posterior."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import (
    LEADER,
    LEVEL_SHIFT,
    OPENING,
    OUTLIER,
    PLAIN,
    RateChange,
    ScorerState,
    alarm_of,
    plain_part,
    posterior,
    with_hypotheses,
    without_recent,
)
from ...kernels.scoring.switching import Trail
from ..arrays import Floats, Indices
from ..batching.chunks import MANY_UNITS, chunk_size, is_small, map_units, put, some, take
from ..batching.padding import length_classes, standard_size
from ..data.adjustments import adjusted_readings
from ..data.channels import condition_columns
from ..data.fleet import Fleet
from ..data.padded import rectangle
from ..data.rectangles import shapes
from ..data.stress import stress_rows
from ..progress import Progress, silent
from .adjustments import in_stretches
from .kept import Kept, resumed

_SHARED_SHAPE = 16, 32  # Units and readings at a time, in the programs that small fleets share.
_MOST_SHARED_CHUNKS = 160
_FEW_SHARED_CHUNKS = 6  # About as slow as one chunk of a large fleet's own program.
_SWITCHING_UNITS = 512


class Classification(NamedTuple):
    """Each reading under its unit's likeliest hypothesis."""

    events: NDArray[np.int8]  # `LEADER` for wear, and otherwise the place of an anomaly, or `FALSE_START`.
    shifts: Floats  # The size of a level shift, and otherwise 0.


class Filtered(NamedTuple):
    """A fleet's states, in a form that is small where most units have only one hypothesis."""

    likeliest: ScorerState  # Every unit's likeliest hypothesis.
    contested: Indices  # The units that have others,
    rivals: ScorerState  # and their whole states.

    @staticmethod
    def of(state: ScorerState) -> "Filtered":
        state = without_recent(state)
        weights = posterior(state)
        doubt = np.sum(weights * state.hypotheses.departure.doubt, axis=1)
        contested = np.flatnonzero((weights.max(axis=1) < 1) | (doubt > 0))
        return Filtered(with_hypotheses(state, 1), contested, some(state, contested))

    def select(self, units: Any) -> "Filtered":
        picked = np.arange(len(self.likeliest.clock.time))[units]
        contested = np.flatnonzero(np.isin(picked, self.contested))
        rivals = some(self.rivals, np.searchsorted(self.contested, picked[contested]))
        return Filtered(some(self.likeliest, picked), contested, rivals)

    def undecided(self) -> tuple[Floats, Floats]:
        """Since when each unit's last readings may be outliers, or NaN; and the probability that they are."""
        since, probability = np.full((2, len(self.likeliest.clock.time)), np.nan)
        if len(self.contested):
            probability[self.contested] = posterior(self.rivals)[:, OUTLIER]
            since[self.contested] = self.rivals.hypotheses.events.outlier_time[:, OUTLIER]
        return np.where(probability > 0, since, np.nan), probability


def is_sound(state: ScorerState) -> Any:
    """For each unit, whether its likeliest hypothesis has a level under some member."""
    rows = np.arange(len(state.clock.time))
    best = np.argmax(posterior(state), axis=1)
    return np.any([np.isfinite(member.level[rows, best]) for member in state.hypotheses.members], axis=0)


def _is_small(lengths: Indices, many: bool) -> bool:
    """Whether the shared programs are to filter these units. Others must be compiled for the model."""
    if not is_small(len(lengths)):
        return False
    rows, width = _SHARED_SHAPE
    chunks = np.sum(1 + np.sort(lengths)[::-rows] // width)
    return bool(chunks <= (_FEW_SHARED_CHUNKS if many else _MOST_SHARED_CHUNKS))


def _shapes(fleet: Fleet, switching: bool, small: bool, many: bool) -> list[tuple[Indices, int, int]]:
    """Units that go together, and the rows and columns of a chunk of them."""
    lengths = fleet.lengths
    if small:
        return [(np.argsort(-lengths, kind="stable"), *_SHARED_SHAPE)]
    if not switching:
        return list(shapes(fleet, np.arange(len(fleet))))
    # This filter is slow to compile, so it has few shapes, and takes a long history in parts.
    groups = []
    for units in filter(len, length_classes(lengths)):
        rows = 1 if len(units) < 16 else 16
        if len(units) >= (16 if many else 128):
            rows = chunk_size(_SWITCHING_UNITS, _SWITCHING_UNITS)
        longest = int(lengths[units].max())
        groups.append((units, rows, 1024 if rows == 1 else min(standard_size(longest, multiple=16), 128)))
    return groups


def run_filter(
    scorer: Scorer,
    fleet: Fleet,
    state: ScorerState,
    progress: Progress = silent,
    history: ScorerState | None = None,
    many: bool = False,
    screening: bool = False,
) -> tuple[ScorerState, Classification]:
    """Each unit's state after its readings; and what those were, if it switches throughout, unadjusted.

    Args:
        scorer: The model.
        fleet: The readings.
        state: Before them. With one hypothesis, all of them are taken for wear.
        progress: Called with the task's name and the share done.
        history: A state with a row for each reading, which is filled with the state after that reading.
        many: Whether these are a few units of a large fleet, which has the time to compile for them.
        screening: As `Scorer.filter` takes it.
    """
    if len(adjusted := adjusted_readings(fleet, state.clock.time)):

        def run(readings: Fleet, before: ScorerState, past: ScorerState | None) -> ScorerState:
            return run_filter(scorer, readings, before, history=past, many=many)[0]

        unsaid = Classification(np.zeros(0, np.int8), np.zeros(0))
        return in_stretches(run, fleet, adjusted, state, history), unsaid
    model = scorer.model
    switching = state.hypotheses.weight.shape[1] > 1
    traced = switching and state.recent is None
    rows_of = fleet
    stress = {}
    if model.exposure is not None:
        rows_of, stress = stress_rows(fleet, model.covariates)
    if model.condition is not None:
        stress = condition_columns(fleet, model.condition.names)
    steady = {name: fleet.covariates[name] for name in model.covariates if name not in stress}
    small = _is_small(rows_of.lengths, many)
    lengths = rows_of.lengths
    groups = _shapes(rows_of, switching, small, many)
    widths = np.zeros(len(fleet), np.int64)
    count = len(rows_of.times) * traced
    for units, _, width in groups:
        widths[units] = width
    found = Classification(np.zeros(count, np.int8), np.zeros(count))

    def work(units: Indices, rows: int) -> ScorerState:
        width = int(widths[units[0]])
        longest = int(lengths[units].max())
        shape = rows, width * max(1, -(-longest // width))
        times, values = rectangle(rows_of, units, *shape)
        changing = {
            name: rectangle(replace(rows_of, values=one), units, *shape)[1] for name, one in stress.items()
        }
        own = take(state, units, rows)
        trails = []
        for start in range(0, shape[1], width):
            part = slice(start, start + width)
            covariates = take(steady, units, rows) | {name: one[:, part] for name, one in changing.items()}
            own, trail, past = scorer.filter(
                own,
                times[:, part],
                values[:, part],
                covariates,
                bool(history),
                shared=small,
                screening=screening,
            )
            trails.append(trail)
            if history:
                read = ~np.isnan(values[: len(units)])
                places = fleet.offsets[units, None] + np.cumsum(read, axis=1) - 1
                cells = np.nonzero(read[:, part])
                put(
                    history,
                    places[:, part][cells],
                    jax.tree.map(lambda leaf, at=cells: np.asarray(leaf)[at], past),
                )
        own = jax.tree.map(np.asarray, own)
        if traced:
            _trace_back(own, trails, rows_of.offsets[units], lengths[units], found)
        return own

    chunks = [(units, rows) for units, rows, _ in groups]
    after = map_units(work, chunks, len(fleet), lambda done: progress("Filtering", done)) or state
    if model.exposure is not None and traced:
        read = ~np.isnan(rows_of.values)
        found = found._replace(events=found.events[read], shifts=found.shifts[read])
    return after, found


def _trace_back(
    state: ScorerState,
    trails: list[Any],
    heads: Indices,
    lengths: Indices,
    found: Classification,
) -> None:
    """Follow each unit's likeliest hypothesis back through its readings, and write what they were."""
    trail = Trail._make(np.concatenate(column, axis=1)[: len(heads)] for column in zip(*trails, strict=True))
    rows = np.arange(len(heads))
    place = np.argmax(posterior(state), axis=1)[: len(heads)]
    events = np.zeros(trail.error.shape, np.int8)
    # At most readings every unit's leader is wear that follows the leader before.
    eventful = np.any(trail.parent[..., LEADER] != LEADER, axis=0) | np.any(trail.event[..., LEADER], axis=0)
    led = np.all((place == LEADER) | (place == PLAIN))
    for column in reversed(range(int(lengths.max()))):
        if eventful[column] or not led:
            events[:, column], place = trail.event[rows, column, place], trail.parent[rows, column, place]
            led = np.all((place == LEADER) | (place == PLAIN))
    rows, columns = np.nonzero(events)
    found.events[heads[rows] + columns] = events[rows, columns]
    shifted = events[rows, columns] == LEVEL_SHIFT
    found.shifts[heads[rows] + columns] = np.where(shifted, trail.error[rows, columns], 0.0)


def plain_start(
    scorer: Scorer, fleet: Fleet, before: tuple[Indices, Kept] | None, opening: int
) -> ScorerState:
    """The state from which the plain filter takes a fleet, of which some units were read `before`."""
    start = scorer.plain_state(len(fleet), fleet.origins, opening)
    if before is not None:
        put(start, before[0], without_recent(before[1].plain))
    return start


def with_rate(state: ScorerState, rate: RateChange | None) -> ScorerState:
    return state._replace(clock=state.clock._replace(rate=rate))


def filter_histories(
    scorer: Scorer,
    fleet: Fleet,
    opening: bool,
    progress: Progress = silent,
    before: tuple[Indices, Kept] | None = None,
    throughout: bool = False,
    rate: RateChange | None = None,
) -> tuple[Filtered, Indices, Classification]:
    """Filter readings for one forecast: the plain filter first, and the switching one where it is needed.

    Args:
        scorer: The model and the question.
        fleet: The readings.
        opening: Keep each life's first readings, which give its starting level.
        progress: Called with the task's name and the share done.
        before: Some units in ascending order, and their states before the readings. The others are unread.
        throughout: Switch from the first reading of a unit that alarms, and so classify them all.
        rate: Each unit's factor on its rate of wear.

    Returns:
        The states; the units that needed the switching filter; and if `throughout`, what their readings were.
    """
    model = scorer.model
    switching = scorer.rates is not None
    many = len(fleet) >= MANY_UNITS
    opening |= before is not None
    start = with_rate(plain_start(scorer, fleet, before, OPENING * opening), rate)
    screening = many and switching and before is None and model.exposure is None and model.condition is None
    screening &= rate is None
    likeliest, found = run_filter(scorer, fleet, start, progress, screening=screening)
    flagged = np.flatnonzero((alarm_of(likeliest.screen) > 0) & switching)
    if not len(flagged):
        return Filtered(likeliest, flagged, some(likeliest, flagged)), flagged, found

    fleet = fleet.select(flagged)
    room = OPENING if opening or not many or _is_small(fleet.lengths, many) else 1
    if before is not None:
        _, places, slots = np.intersect1d(flagged, before[0], return_indices=True)
        before = places, before[1].select(slots)
    start = with_rate(resumed(scorer, fleet, before, room).whole(), some(rate, flagged))
    state, found = run_filter(
        scorer, fleet, without_recent(start) if throughout else start, progress, many=many
    )
    filtered = Filtered.of(state)
    kept = filtered.likeliest.hypotheses if opening else filtered.likeliest.hypotheses._replace(opening=None)
    put(likeliest, flagged, filtered.likeliest._replace(hypotheses=kept))
    return Filtered(likeliest, flagged[filtered.contested], filtered.rivals), flagged, found


def filter_kept(scorer: Scorer, fleet: Fleet, before: Kept) -> Kept:
    """The states after these readings. Only the units that end awake go through the switching filter."""

    def filtered(state: ScorerState, rows: Fleet) -> ScorerState:
        moving = np.flatnonzero(rows.lengths)
        if len(moving) == len(rows):
            return run_filter(scorer, rows, state, many=len(fleet) >= MANY_UNITS)[0]
        state = jax.tree.map(np.copy, state)
        put(state, moving, filtered(some(state, moving), rows.select(moving)))
        return state

    after = before._replace(plain=filtered(before.plain, fleet))
    awake = np.flatnonzero(after.awake)
    switched = filtered(before.select(awake).whole(), fleet.select(awake))
    put(after.plain, awake, plain_part(switched))
    return after._replace(alternatives=Kept.of(switched).alternatives)
