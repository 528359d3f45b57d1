"""A fleet's filter states, carried from one batch of readings to the next."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Process, heaviest
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.state import HYPOTHESES, OUTLIER, ScorerState, with_hypotheses
from ..arrays import Indices
from ..batching.backend import double_precision
from ..data.direction import check_direction
from ..data.fleet import Fleet, check_fleet
from ..data.limits import is_share, rough_starts, thresholds_before_fit
from ..data.observed import ends, last_readings, with_one_reading
from ..errors import InputError
from ..preprocessing.forward_fill import without_repeats
from ..preprocessing.pipeline import Preprocessed, preprocess
from ..preprocessing.sensors import fused
from ..progress import Progress, silent
from ..tables.labels import named
from .crossings import with_confirmed, with_crossings, with_limits
from .filtering import Classification, Filtered, filter_histories, is_sound, run_filter
from .fleet_state import FleetState, check_same_direction, check_same_model
from .groups import with_group_rates
from .measurement import as_wear
from .merging import merge
from .questions import check_model, limits_under, model_direction, scorer_for
from .snapshot import Log, Snapshot, undecided
from .stresses import check_steady


@double_precision()
def advance(
    model: Process,
    fleet: Fleet,
    state: FleetState | None = None,
    *,
    threshold: Any = None,
    direction: Direction | None = None,
    restart: Iterable[str | int] = (),
    anomalies: bool | AnomalyRates = True,
    progress: Progress = silent,
) -> FleetState:
    """Filter a batch of readings, going on from an earlier state if there is one.

    New units join, and units missing from the batch stay as they were. Readings at or before a unit's
    saved time are skipped and counted in `notes`. `predict` takes the result in place of a fleet.

    Args:
        model: The fleet's model.
        fleet: The new readings.
        state: From an earlier call with this model, or from `load_state`.
        threshold: The limit whose first crossing is recorded, as `predict` takes it. By default, the fleet's.
        direction: "up" or "down". By default, the state's or the model's.
        restart: The labels of units that were replaced, whose past is forgotten.
        anomalies: False takes every reading for wear, even a fault code or a renewal.
        progress: Called with the task's name and the share done.

    Returns:
        The state after these readings.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> model = jaxrul.fit(fleet, "linear").model
        >>> state = jaxrul.advance(model, fleet.until(1500), threshold=10.0)
        >>> state = jaxrul.advance(model, fleet, state, threshold=10.0)
        >>> round(jaxrul.predict(model, state, 10.0)["rul_q50"][2])
        990
    """
    fleet, notes = checked_fleet(model, fleet, direction)
    check_same_direction(direction, state)
    restart = [str(label) for label in ([restart] if isinstance(restart, str | int) else restart)]
    if state is None and restart:
        raise InputError("There is no saved state in which to restart a unit.")
    direction = direction or (model.direction if state is None else state.direction)
    direction = direction or model_direction(model, fleet, thresholds_before_fit(fleet, threshold))
    anomalies = anomalies if model.sensors is None else False
    scorer = scorer_for(model, fleet, direction=direction, anomalies=anomalies)
    if state is None:
        before = with_hypotheses(scorer._unread(len(fleet), fleet.origins), HYPOTHESES)
        log, last = Log.blank(len(fleet), model.sensors), last_readings(fleet)
    else:
        check_same_model(model, state)
        fleet, before, log, last, counts = merge(scorer, fleet, state, restart, bool(anomalies))
        notes += counts
    if model.sensors is not None and fleet.channels is not None:
        fleet, memory = fused(model.sensors, fleet, log.sensors)
        log = log._replace(sensors=memory)

    def go_on(fleet: Fleet) -> tuple[Preprocessed, ScorerState, Classification]:
        rows = _preprocessed(model, fleet, log, bool(anomalies))
        start = before if scorer._rates is not None else with_hypotheses(before, 1)
        after, found = run_filter(scorer, rows.readings, start, progress)
        return rows, with_hypotheses(after, HYPOTHESES), found

    rows, after, found = go_on(fleet)
    if np.any(spoiled := is_sound(before) & ~is_sound(after)):
        fleet = fleet.where(np.repeat(~spoiled, fleet.lengths))
        rows, after, found = go_on(fleet)
        notes.append(
            f"Left out the new readings of unit {named(fleet.units.filter(spoiled))}: "
            "the model cannot take one, as Box-Cox cannot take a value below 0, nor a gamma process a "
            "step backwards. Correct it and run again."
        )
    if (
        state is not None
        and heaviest(model).box_cox is not None
        and np.any(wild := last_readings(fleet)[1] < 0)
    ):
        notes.append(
            f"The last reading of unit {named(fleet.units.filter(wild))} is below 0, "
            "which Box-Cox cannot take. It is left out, and a later batch may correct it."
        )

    note_earlier_lives(fleet, after, np.isnan(before.clock.time))
    last_row = with_one_reading(fleet, *np.where(fleet.lengths > 0, last_readings(fleet), last))
    known = Snapshot(model, last_row, direction, Filtered.of(after), log, tuple(notes))
    known = with_confirmed(known, undecided(before)[0])
    switched = np.arange(len(fleet) * (scorer._rates is not None))
    known = _logged(known, fleet, rows, switched, found, threshold, state is None, _is_opened(before, after))
    return FleetState(
        model, known.fleet, direction=direction, notes=known.notes, scoring=after, log=known.log
    )


def snapshot_of(
    model: Process,
    fleet: Fleet,
    threshold: Any,
    direction: Direction | None,
    anomalies: bool | AnomalyRates,
    progress: Progress = silent,
) -> Snapshot:
    """What `advance` would know of whole histories, for much less: clean units skip the switching filter."""
    fleet, notes = checked_fleet(model, fleet, direction)
    direction = direction or model_direction(model, fleet, thresholds_before_fit(fleet, threshold))
    if model.sensors is not None:
        fleet, anomalies = as_wear(model, fleet)[1], False
    scorer, log = scorer_for(model, fleet, direction=direction, anomalies=anomalies), Log.blank(len(fleet))
    rows = _preprocessed(model, fleet, log, bool(anomalies))
    filtered, switched, found = filter_histories(scorer, rows.readings, is_share(threshold), progress)
    note_earlier_lives(fleet, filtered.likeliest, np.ones(len(fleet), bool))
    known = Snapshot(
        model, with_one_reading(fleet, *last_readings(fleet)), direction, filtered, log, tuple(notes)
    )
    return _logged(known, fleet, rows, switched, found, threshold, True)


def _is_opened(before: ScorerState, after: ScorerState) -> Any:
    """Whether the readings that give each unit's starting level are the same after a batch as before."""
    old, new = (with_hypotheses(state, 1).hypotheses.opening for state in (before, after))
    assert old is not None and new is not None
    return np.all(np.nan_to_num(old.values) == np.nan_to_num(new.values), axis=(1, 2))


def checked_fleet(model: Process, fleet: Fleet, direction: Direction | None) -> tuple[Fleet, list[str]]:
    """The fleet in the model's unit of time, and any note on that."""
    check_fleet(fleet)
    fleet, notes = with_group_rates(model, fleet)
    check_model(model, fleet)
    check_direction(direction)
    check_steady(model, fleet)
    if model.time_unit is None and fleet.time_unit is not None:
        notes.append(
            f"The model has no time unit, so it is taken to be in {fleet.time_unit}. If not, set --time-unit."
        )
    return fleet.in_time_unit(model.time_unit), notes


def _preprocessed(model: Process, fleet: Fleet, log: Log, anomalies: bool) -> Preprocessed:
    if anomalies:
        return preprocess(fleet, model.usual_steps, log.repeats)
    return Preprocessed(*without_repeats(fleet, None, log.repeats), 0)


def note_earlier_lives(fleet: Fleet, state: ScorerState, new: Any) -> None:
    """Record the renewals of `new` units that the reader found, unless the filter found a later one."""
    if fleet.earlier is None:
        return
    labels = fleet.earlier.units.cast(fleet.units.dtype)
    units = labels.replace_strict(fleet.units, range(len(fleet)), return_dtype=pl.Int64).to_numpy()
    ages, events = np.full((len(fleet), 1), np.nan), state.hypotheses.events
    ages[units, 0] = last_readings(fleet.earlier)[0]
    renewed = np.isin(np.arange(len(fleet)), units)[:, None] & new[:, None] & (events.renewals == 0)
    np.copyto(events.former_life, ages, where=renewed)
    events.renewals[renewed] = 1


def _logged(
    known: Snapshot,
    fleet: Fleet,
    rows: Preprocessed,
    switched: Indices,
    found: Classification,
    threshold: Any,
    whole: bool,
    opened: Any = False,
) -> Snapshot:
    """The snapshot with a batch in its log and its notes.

    Args:
        known: The fleet after the batch, with the log from before it.
        fleet: The batch's rows,
        rows: and what preprocessing left of them.
        switched: The units that went through the switching filter,
        found: and what their readings were.
        threshold: As `advance` takes it.
        whole: Whether the batch has whole histories.
        opened: Whether each unit's starting level was already settled.
    """
    log, notes, likeliest = known.log, list(known.notes), known.filtered.likeliest
    if rows.interpolated:
        notes.append(f"Left out {rows.interpolated:,} rows that lie on straight lines between others.")
    if threshold is not None or fleet.thresholds is not None:
        log, changed = with_limits(
            log, limits_under(known.model, fleet, likeliest, threshold, known.direction)
        )
        if is_share(threshold):  # A share moves with the starting level until the opening is complete.
            changed &= opened
        if changed.any():
            notes.append(
                "The state was built for another threshold, so first_crossed may miss earlier crossings of "
                "this one. To find them, score the whole history into a new state."
            )
    last = fleet.offsets[1:] - 1
    previous = (
        np.where(fleet.lengths > 1, fleet.times.take(last - 1, mode="clip"), log.repeats.time)
        if len(fleet.times)
        else np.nan
    )
    gap = np.where(fleet.lengths > 0, last_readings(fleet)[0] - previous, log.gap)
    seen = log.seen if fleet.seen is None else np.fmax(log.seen, fleet.seen)
    known = known._replace(log=log._replace(repeats=rows.repeats, gap=gap, seen=seen))

    events, readings = known.events, rows.readings.select(switched)
    eventful = ((events.outliers + events.renewals > 0) | (known.undecided()[1] > 0))[switched]
    sound, units = readings.where(found.events != OUTLIER).select(eventful), switched[eventful]
    first_values = _first_values(known, rows.readings, units)
    known = known._replace(log=with_crossings(known, fleet, units, sound, first_values))
    if whole and len(fleet) > 1 and fleet.lengths.min() > 1:
        notes += _wrong_way(known, fleet, threshold is None)
    return known._replace(notes=tuple(notes))


def _first_values(known: Snapshot, readings: Fleet, units: Indices) -> Any:
    """The first reading of these units' present lives."""
    if (opening := known.filtered.likeliest.hypotheses.opening) is not None:
        return opening.values[units, 0, 0]
    own = readings.select(units)
    own = own.where(own.times >= np.repeat(known.events.first_time[units], own.lengths))
    return ends(own, own.values)[0]


def _wrong_way(known: Snapshot, fleet: Fleet, own_thresholds: bool) -> list[str]:
    """Notes on units that start past their threshold."""
    direction, sign = known.direction, direction_sign(known.direction)
    if np.all(known.log.crossed[:, 0] == fleet.times[fleet.offsets[:-1]]):
        return [f"Every unit starts past the threshold. Check it, and that wear goes {direction}."]
    if fleet.thresholds is None or not own_thresholds:
        return []
    start, now = sign * rough_starts(fleet), sign * last_readings(fleet)[1]
    contrary = (start > now) & (start > sign * fleet.thresholds)
    if not contrary.any():
        return []
    return [
        f"Unit {named(fleet.units.filter(contrary))} starts past its threshold "
        f"and moves toward it. Wear goes {direction} for the whole fleet, so it counts as failed. "
        "If it wears the other way, score it apart."
    ]
