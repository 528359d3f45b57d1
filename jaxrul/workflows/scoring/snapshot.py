"""The one way from readings to what is known of a fleet. It goes on from any that a state has settled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Process
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.scores import Scores
from ...kernels.scoring.state import Events
from ..arrays import Floats, Indices
from ..batching.backend import double_precision
from ..batching.chunks import put, some
from ..data.checksums import Checksums
from ..data.fleet import Fleet
from ..data.limits import is_share, rough_starts, thresholds_before_fit
from ..data.lives import owners_of, with_new_parts
from ..data.observed import ends, last_readings
from ..errors import InputError
from ..notes import Caution, Note
from ..preprocessing.forward_fill import Repeats, without_repeats
from ..preprocessing.interpolation import without_interpolated
from ..preprocessing.sensors import fused, last_faults, memory_size
from ..progress import Progress, silent
from .crossings import Crossings, first_values, with_readings
from .filtering import Filtered, filter_histories
from .kept import Kept
from .lives import score, starting_levels
from .questions import checked_fleet, model_direction, scorer_for
from .rate_factor import UNMOVED, RateFactor, follow, leans

FAILED = {"quantiles": 0.0, "p_failed": 1.0, "p_never": 0.0, "p_horizon": 1.0, "replace_in": 0.0}
NEVER = {"quantiles": np.inf, "p_failed": 0.0, "p_never": 1.0, "p_horizon": 0.0}


class Log(NamedTuple):
    """What each unit's settled readings have shown that is no part of its filter. NaN is none."""

    until: Floats  # The age of the last of them.
    repeats: Repeats
    crossings: Crossings
    sensors: Floats  # (unit, number): the memory of a health index.

    @staticmethod
    def blank(count: int, model: Process) -> "Log":
        memory = np.full((count, memory_size(model.sensors)), np.nan)
        return Log(np.full(count, np.nan), Repeats.blank(count), Crossings.blank(count), memory)


class Settled(NamedTuple):
    """What is kept of the readings that are never filtered again, for the units that have such."""

    units: Indices  # In ascending order.
    state: Kept
    log: Log
    forgotten: Checksums  # Of the readings that are no longer kept.


class Snapshot(NamedTuple):
    """A fleet at its last readings: enough to forecast it."""

    model: Process
    fleet: Fleet
    direction: Direction
    filtered: Filtered
    log: Log
    stuck: Floats  # The time of each unit's last row from a stuck sensor.
    faults: Floats  # (unit, sensor): the time at which each fused sensor was last faulty.
    anomalies: bool  # Whether a reading may be something other than wear.
    notes: tuple[str, ...] = ()
    rate: RateFactor = UNMOVED

    @property
    def events(self) -> Events:
        """The anomalies of each unit's likeliest hypothesis."""
        return some(self.filtered.likeliest.hypotheses.events, (slice(None), 0))

    @property
    def states(self) -> tuple[Any, ...]:
        """A NumPy `State` for each member of the model, under each unit's likeliest hypothesis."""
        return some(self.filtered.likeliest.hypotheses.members, (slice(None), 0))

    @property
    def starts(self) -> Floats:
        """The starting level of each unit's present life."""
        scorer = scorer_for(self.model, self.fleet, direction=self.direction)
        return starting_levels(scorer, self.filtered.likeliest)

    @property
    def failures(self) -> Floats:
        """The time at which each unit's present life is recorded to have ended, or NaN."""
        if self.fleet.failed is None:
            return np.full(len(self.fleet), np.nan)
        # Where events are declared, no guessed renewal ends a failure.
        birth = self.events.birth if self.fleet.removed is None else 0.0
        return np.where(self.fleet.failed > birth, self.fleet.failed, np.nan)

    def select(self, units: Any) -> "Snapshot":
        """Some of the units, by position."""
        log, stuck, faults = some((self.log, self.stuck, self.faults), units)
        return self._replace(
            fleet=self.fleet.select(units),
            filtered=self.filtered.select(units),
            log=log,
            stuck=stuck,
            faults=faults,
        )

    def now(self, as_of: Any = None) -> Floats:
        """The time from which each unit's life runs: that of its last row, or this date or age."""
        last = last_readings(self.fleet)[0]
        now = last if self.fleet.seen is None else np.fmax(last, self.fleet.seen)
        now = now if as_of is None else self.fleet.age_at(as_of)
        if np.any(early := now < last):
            unit = self.fleet.units[int(np.argmax(early))]
            raise InputError(f"The state has readings of unit {unit} from after {as_of}.")
        return np.where(np.isnan(last), np.nan, now)

    def crossings(self, limits: Limits | None, until: Floats | None = None) -> Crossings:
        """The record of crossings with these as its latest limits: by now, or by an age for each unit."""
        before = self.log.crossings if limits is None else self.log.crossings.of(limits)
        starts = first_values(self.fleet, self.anomalies)
        rows = between(self.fleet, self.log.until, until)
        begun = self.events.first_time
        begun = begun if until is None else np.where(begun > until, -np.inf, begun)
        return with_readings(before, rows, direction_sign(self.direction), starts, begun)

    def scores(
        self,
        limits: Limits,
        now: Floats,
        quantiles: Sequence[float] | Floats,
        times: Floats | None = None,
        progress: Progress = silent,
        **question: Any,
    ) -> Scores:
        """Each unit's scores. One that is recorded as failed has no life left.

        Args:
            limits: Each unit's.
            now: The time from which each life runs.
            quantiles: Their probabilities.
            times: A row of times for each unit, at which `p_horizon` is the CDF.
            progress: Called with the task's name and the share done.
            question: Other arguments of `Scorer`.
        """
        scorer = scorer_for(self.model, self.fleet, limits, quantiles, direction=self.direction, **question)
        scores = score(scorer, self.filtered, now, times, progress)
        return as_certain(scores, ~np.isnan(self.failures), FAILED)


def as_certain(scores: Scores, marked: Any, values: dict[str, float]) -> Scores:
    """Write `FAILED` or `NEVER` into the scores of the marked units."""
    units = np.flatnonzero(marked)
    for name, value in values.items():
        if len(units) and (column := getattr(scores, name)) is not None:
            column[units] = value
    return scores


def between(fleet: Fleet, after: Floats, until: Floats | None = None) -> Fleet:
    """Each unit's readings after one age, and at or before another. NaN is before every reading."""
    if until is None and np.isnan(after).all():
        return fleet
    kept = ~(fleet.times <= np.repeat(after, fleet.lengths))
    return fleet.where(kept if until is None else kept & (fleet.times <= np.repeat(until, fleet.lengths)))


def corners(scorer: Scorer, fleet: Fleet, log: Log) -> Fleet:
    """The readings that are not settled, less any that an export interpolated between others."""
    usual = scorer.model.usual_steps
    if scorer.rates is not None and usual is not None and usual.interpolated is not None:
        fleet = between(fleet, np.nextafter(log.until, -np.inf))  # The first line starts at the last settled.
        fleet = without_interpolated(fleet, usual.interpolated)
    return between(fleet, log.until)


def as_filtered(scorer: Scorer, fleet: Fleet, log: Log) -> tuple[Fleet, Log]:
    """Readings as the filter takes them, with sensors fused and no repeats; and the log after them."""
    model = scorer.model
    if model.sensors is not None and fleet.channels is not None:
        fleet, memory = fused(model.sensors, replace(fleet, earlier=None), log.sensors)
        log = log._replace(sensors=memory)
    fleet, repeats = without_repeats(fleet, None if scorer.rates is None else model.usual_steps, log.repeats)
    return fleet, log._replace(repeats=repeats)


@double_precision()
def snapshot_of(
    model: Process,
    fleet: Fleet,
    threshold: Any = None,
    direction: Direction | None = None,
    anomalies: bool | AnomalyRates = True,
    progress: Progress = silent,
    settled: Settled | None = None,
    opening: bool = True,
    rate: RateFactor = UNMOVED,
    following: bool = False,
) -> Snapshot:
    """Filter a fleet's readings: all of them, or those after the ones that are `settled`.

    Without `opening`, a life's first readings are kept only if the threshold is a share of their level.
    The fleet wears at this `rate`, or with `following` at the one that its readings go on to show.
    """
    fleet, notes = checked_fleet(model, fleet, direction)
    fleet = with_new_parts(fleet, None if model.usual_steps is None else model.usual_steps.firsts)
    direction = direction or model_direction(model, fleet, thresholds_before_fit(fleet, threshold))
    scorer = scorer_for(model, fleet, direction=direction, anomalies=anomalies)
    log = Log.blank(len(fleet), model)
    if settled is not None:
        put(log, settled.units, settled.log)
    rows = corners(scorer, fleet, log)
    if drawn := len(between(fleet, log.until).times) - len(rows.times):
        notes.append(Note("Left out {count:row} on straight lines between others.", count=drawn))
    rows, after = as_filtered(scorer, rows, log)
    before = settled and (settled.units, settled.state.under(scorer))

    def filtered_at(rate: RateFactor) -> Filtered:
        return filter_histories(
            scorer, rows, opening or is_share(threshold), progress, before, rate=rate.of_units(fleet)
        )[0]

    # Units that outran the model in its own fit are no news when they do so again.
    following &= scorer.rates is not None and not (model.usual_steps and model.usual_steps.outrun)
    unsettled = rate.elapsed > 0 and not rate.settled
    rate = rate.base if following else rate
    filtered = filtered_at(rate)
    if following and (unsettled or leans(filtered.likeliest)):
        found = follow(scorer, rows, before, rate)
        filtered = filtered if found == rate else filtered_at(found)
        rate = found
    notes += rate.notes()
    _note_earlier_lives(fleet, filtered.likeliest.hypotheses.events)
    notes += _wrong_way(fleet, threshold, direction) if model.sensors is None else []
    return Snapshot(
        model,
        fleet,
        direction,
        filtered,
        log,
        after.repeats.stuck,
        last_faults(model.sensors, after.sensors),
        bool(anomalies),
        tuple(notes),
        rate,
    )


def _note_earlier_lives(fleet: Fleet, events: Events) -> None:
    """Record the renewals that the rows showed, unless the filter found a later one."""
    if fleet.earlier is not None:
        units = owners_of(fleet.earlier, fleet)
        unnoticed = events.renewals[units, 0] == 0
        events.former_life[units[unnoticed], 0] = last_readings(fleet.earlier)[0][unnoticed]
        events.renewals[units[unnoticed]] = 1


def _wrong_way(fleet: Fleet, threshold: Any, direction: Direction) -> list[str]:
    """Notes on units that start past their threshold."""
    if len(fleet) < 2 or fleet.lengths.min() < 2 or is_share(threshold):
        return []
    if (levels := thresholds_before_fit(fleet, threshold)) is None:
        return []
    sign = direction_sign(direction)
    first, last = sign * ends(fleet, fleet.values)
    if np.all(first >= sign * levels):
        return [
            Caution(
                "Every unit starts past the threshold. Check it, and that wear goes {way}.", way=direction
            )
        ]
    if threshold is not None:
        return []
    start = sign * rough_starts(fleet)
    contrary = fleet.units.filter((start > last) & (start > sign * levels)).to_list()
    kind = (
        "Unit {units:names} starts past its threshold and moves toward it. Wear goes {way} for the whole "
        "fleet, so it counts as failed. If it wears the other way, score it apart."
    )
    return [Caution(kind, units=contrary, way=direction)] if contrary else []
