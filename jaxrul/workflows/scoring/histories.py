"""Whole histories as a fit needs them: a unit for each life, with anomalies and seasons taken out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import Process, Wiener
from ...kernels.processes.service import Season, UsualSteps
from ...kernels.scoring.anomalies import AnomalyRates
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import LEADER, LEVEL_SHIFT, OUTLIER, RENEWAL
from ...kernels.scoring.switching import FALSE_START
from ..arrays import Floats, Indices
from ..batching.devices import Devices
from ..data.adjustments import unadjusted
from ..data.direction import infer_direction
from ..data.fleet import Fleet
from ..data.lives import born_at, every_life, stacked, until_failure
from ..data.observed import positions
from ..data.sampling import spread_sample
from ..errors import InputError
from ..notes import counted
from ..preprocessing.pipeline import Choice, choose_preprocessing, preprocess
from ..preprocessing.repairs import describe_repairs, find_repairs
from ..preprocessing.seasons import describe_season, find_season, without_season
from ..preprocessing.step_scale import are_unusual, measure_steps, unusual_steps
from ..preprocessing.unit_of_measure import on_one_scale
from .filtering import filter_histories
from .measurement import as_wear
from .questions import model_direction, scorer_for

# Before a fit, the model is a straight line. Its rate must change often, to follow any curve.
_PILOT_RATES = AnomalyRates(change_point=0.03)
_BEND_UNITS = 16
_SUSPECT = 4.0  # A unit with no step this many robust standard deviations off is not looked at.
_OPENING = 3
_RUN_IN = 5.0  # Under a fourth root of age, the first step is this many times the second.


class Histories(NamedTuple):
    """Every life as it was read, less any season, and what each reading was."""

    fleet: Fleet
    season: Season | None
    usual: UsualSteps | None = None
    events: NDArray[np.int8] | None = None  # As `Classification` has them, or None if all are wear.
    shifts: Floats | None = None
    cautions: tuple[str, ...] = ()
    swings: Floats | float = 0.0  # What was taken off each reading for the season.

    def lives(self, outliers: bool = False, shifts: bool = False) -> Fleet:
        """A unit for each life, present ones first. It has no `outliers` or level `shifts` unless asked."""
        if self.events is None:
            return self.fleet
        fleet = self.fleet
        units = np.repeat(np.arange(len(self.fleet)), self.fleet.lengths)
        begins = (positions(fleet) == 0) | (self.events == RENEWAL)
        heads = np.flatnonzero(begins)
        life = np.cumsum(begins) - 1
        owners = units[heads]
        births = np.where(self.events[heads] == RENEWAL, fleet.times[heads], 0.0)
        values = fleet.values if shifts else self._without_shifts(life, heads)
        moved = replace(fleet, times=fleet.times - births[life], values=values, seen=None)
        kept = outliers | (self.events != OUTLIER)

        latest = np.diff(owners, append=-1) != 0
        born = np.zeros(len(fleet))
        born[owners[latest]] = births[latest]
        seen = None if fleet.seen is None else fleet.seen - born
        present = replace(born_at(moved.where(kept & latest[life]), born), seen=seen)
        if latest.all():
            return present
        rows = np.flatnonzero(kept & ~latest[life])
        bare = replace(
            moved, offsets=np.zeros_like(fleet.offsets), failed=None, removed=None, earlier=None
        ).select(owners[~latest])
        offsets = np.append(np.searchsorted(rows, heads[~latest]), len(rows))
        ended = replace(bare, offsets=offsets, times=moved.times[rows], values=values[rows])
        return stacked(present, born_at(ended, births[~latest]))

    def as_read(self) -> "Histories":
        """With the season put back."""
        return self._replace(fleet=replace(self.fleet, values=self.fleet.values + self.swings), swings=0.0)

    def as_unbroken(self) -> "Histories":
        """With every reading but the outliers taken for one life on one scale."""
        if self.events is None:
            return self
        return self._replace(events=np.where(self.events == OUTLIER, self.events, LEADER).astype(np.int8))

    def _without_shifts(self, life: Indices, heads: Indices) -> Floats:
        """The values, with each life on the one of its scales on which it starts most like the others."""
        assert self.shifts is not None and self.events is not None
        shifts = np.where(self.events == LEVEL_SHIFT, self.shifts, 0.0)
        rows = np.flatnonzero(shifts)
        if not len(rows):
            return self.fleet.values
        total = pl.DataFrame({"life": life, "shift": shifts}).select(pl.col("shift").cum_sum().over("life"))
        total = total.to_series().to_numpy()
        offsets = np.zeros(len(heads))
        if self.usual is not None and len(self.usual.firsts):
            sound = np.flatnonzero(self.events != OUTLIER)
            first = self.fleet.values[sound[np.searchsorted(sound, heads[life[rows]])]]
            starts = np.array([first, first + total[rows]])
            outside = np.abs(starts - np.clip(starts, self.usual.firsts.min(), self.usual.firsts.max()))
            gain = outside[0] - outside[1]
            best = rows[gain > 0][np.argsort(gain[gain > 0], kind="stable")]
            offsets[life[best]] = total[best]
        return self.fleet.values - total + offsets[life]

    def notes(self) -> list[str]:
        notes = []
        if self.events is not None:
            outliers = self.events == OUTLIER
            runs = np.sum(outliers & (~np.roll(outliers, 1) | (positions(self.fleet) == 0)))
            found = [f"{counted(runs, 'run')} of outliers"] * bool(runs)
            for name, event in (("level shift", LEVEL_SHIFT), ("renewal", RENEWAL)):
                count = np.sum(self.events == event)
                found += [counted(count, name)] * bool(count)
            if found:
                notes.append(f"The fit did not take these for wear: {', '.join(found)}.")
        if self.usual and self.usual.held:
            notes.append(
                "Values are held from row to row, as if filled forward or rounded. Repeats are left out."
            )
        return [*notes, *self.cautions] + ([describe_season(self.season)] if self.season else [])


def classify(scorer: Scorer, fleet: Fleet, suspects: Indices) -> tuple[NDArray[np.int8], Floats]:
    """What each reading was, and the size of each level shift. Only `suspects` may have had an anomaly."""
    events = np.zeros(len(fleet.times), np.int8)
    shifts = np.zeros(len(fleet.times))
    if not len(suspects):
        return events, shifts
    _, switched, found = filter_histories(scorer, fleet.select(suspects), False, throughout=True)
    if not len(switched):
        return events, shifts
    chosen = np.zeros(len(fleet), bool)
    chosen[suspects[switched]] = True
    rows = np.flatnonzero(np.repeat(chosen, fleet.lengths))
    # A false start makes outliers of its life's earlier readings.
    begins = np.isin(rows, fleet.offsets) | (found.events == RENEWAL)
    life = np.cumsum(begins) - 1
    last = np.zeros(begins.sum(), np.int64)
    last[life[found.events == FALSE_START]] = rows[found.events == FALSE_START]
    own = np.where(found.events == FALSE_START, LEADER, found.events)
    events[rows] = np.where((rows < last[life]) & (own != RENEWAL), OUTLIER, own)
    shifts[rows] = found.shifts
    return events, shifts


def pilot_scorer(usual: UsualSteps, sign: int) -> Scorer:
    """The straight model that the robust step scale describes, by which a fit tells anomalies from wear."""
    line = Wiener(usual.slope, usual.diffusion, usual.slope_sd**2, usual.noise / 2**0.5, usual_steps=usual)
    return Scorer(line, direction="up" if sign > 0 else "down", anomalies=_PILOT_RATES)


def histories_under(
    model: Process, fleet: Fleet, thresholds: Floats | None, anomalies: bool = True
) -> Histories:
    """The fleet's anomalies and season, as `predict` sees them with this model."""
    model, fleet = as_wear(model, fleet)[:2]
    direction = model_direction(model, fleet, thresholds)
    fleet = unadjusted(every_life(fleet.in_time_unit(model.time_unit), thresholds))
    screening = anomalies and model.sensors is None
    fleet = preprocess(fleet, model.usual_steps) if screening else fleet
    cleared = without_season(fleet, model.season)
    found = Histories(cleared, model.season, swings=fleet.values - cleared.values)
    if not screening:
        return found
    events, shifts = classify(scorer_for(model, fleet, direction=direction), fleet, np.arange(len(fleet)))
    return found._replace(usual=model.usual_steps, events=events if events.any() else None, shifts=shifts)


def outruns(model: Process, lives: Fleet) -> bool:
    """Whether change points are the rule among these lives, and so a bend that the model lacks."""
    sample = spread_sample(lives, _BEND_UNITS)
    if len(sample) < 4 or model.usual_steps is None:
        return False
    state = filter_histories(scorer_for(model, sample), sample, False, throughout=True)[0].likeliest
    return bool(np.mean(~np.isnan(state.hypotheses.events.change_time)) > 0.5)


def _screened(
    fleet: Fleet, season: Season | None, choice: Choice | None, sign: int | None, devices: Devices
) -> Histories:
    """The histories less a season, as the pilot classifies them. Without a `choice`, all is wear."""
    read = fleet.values
    fleet = without_season(fleet, season)
    swings = read - fleet.values if season else 0.0
    if choice is None:
        return Histories(fleet, season, swings=swings)
    usual = (None if season else choice.steps) or measure_steps(fleet, devices)
    if usual is None:
        return Histories(fleet, season, swings=swings)
    usual = choice.saved_in(usual)
    sign = sign or (1 if usual.slope >= 0 else -1)
    rows = unusual_steps(fleet, usual, _SUSPECT)
    fleet, cautions = on_one_scale(fleet, usual, rows[are_unusual(fleet, usual, rows)])
    if cautions:
        rows = unusual_steps(fleet, usual, _SUSPECT)
    suspects = np.unique(np.searchsorted(fleet.offsets, rows, "right") - 1)
    events, shifts = classify(pilot_scorer(usual, sign), fleet, suspects)
    events[_running_in(fleet, sign)] = LEADER
    endings = sign * _last_jumps(fleet, events)
    common = devices.greatest(_common_jump(fleet, sign * shifts + endings))
    usual = usual.replace(jump=max(usual.jump, common))
    events[(endings > 0) & (endings <= common)] = LEADER
    events[(events == LEVEL_SHIFT) & (np.abs(shifts) <= usual.jump)] = LEADER
    repairs = find_repairs(fleet, events, sign, devices)
    if repairs:
        events[repairs.rows] = LEADER
        usual = usual.replace(repair=repairs.size)
        cautions = [*cautions, describe_repairs(repairs)]
    return Histories(fleet, season, usual, events if events.any() else None, shifts, tuple(cautions), swings)


def read_histories(
    fleet: Fleet, direction: Direction | None, anomalies: bool, season: str, devices: Devices
) -> tuple[Histories, Direction, str]:
    """Find the anomalies and the season, and then the direction and the reason for it, if it is not given."""
    fleet = unadjusted(fleet)
    choice = None
    dropped = []
    if anomalies:
        choice, (fleet, repeats, interpolated) = choose_preprocessing(fleet, devices)
        if interpolated:
            dropped.append(
                "Rows lie on straight lines between others, as if interpolated. They are left out."
            )
        stuck = np.count_nonzero(~np.isnan(repeats.stuck))
        if stuck:
            dropped.append(f"The fit leaves out the repeats of a stuck sensor, in {stuck:,} of the units.")
    sign = direction and direction_sign(direction)
    found = _screened(fleet, None, choice, sign, devices)
    lives = found.lives()
    swing = find_season(fleet, lives, season, devices)
    if swing:
        found = _screened(fleet, swing, choice, sign, devices)
        lives = found.lives()
    reason = "as given"
    if direction is None:
        try:
            direction, reason = infer_direction(lives, lives.thresholds, devices)
        except InputError:  # Units may ease as they run in, and show the way to failure only in their jumps.
            direction, reason = infer_direction(found.fleet, found.fleet.thresholds, devices)
        if found.usual is not None and (found.usual.slope >= 0) != (direction == "up"):
            found = _screened(fleet, swing, choice, direction_sign(direction), devices)
    return found._replace(cautions=(*found.cautions, *dropped)), direction, reason


def sound_lives(model: Process, fleet: Fleet, anomalies: bool) -> Fleet:
    """Each life without its anomalies and its season."""
    fleet = as_wear(model, fleet)[1]
    lives = without_season(until_failure(every_life(fleet, None)), model.season)
    # A change of stress looks like a level shift.
    histories = read_histories(lives, model.direction, anomalies, "none", Devices())[0]
    return histories.lives(shifts=model.exposure is not None)


def _last_jumps(fleet: Fleet, events: NDArray[np.int8]) -> Floats:
    """For outliers that end a history, and so may be real, the step from the reading before them. Else 0."""
    jumps = np.zeros(len(events))
    outliers = events == OUTLIER
    if np.any(outliers):
        rows = np.arange(len(events))
        before = np.maximum.accumulate(np.where(outliers & (positions(fleet) > 0), 0, rows))
        last = outliers & (before == before[np.repeat(fleet.offsets[1:] - 1, fleet.lengths)])
        jumps[last] = fleet.values[last] - fleet.values[before[last]]
    return jumps


def _running_in(fleet: Fleet, sign: int) -> Indices:
    """The first readings of units whose first step is toward failure, and not far larger than their second.

    A straight pilot takes those for outliers, but they are wear that slows, as a root of age does.
    """
    heads = fleet.offsets[:-1][fleet.lengths > _OPENING]
    first, second = sign * np.diff(fleet.values[heads + np.arange(3)[:, None]], axis=0)
    slowing = heads[(first > second) & (first < _RUN_IN * second)]
    return (slowing[:, None] + np.arange(_OPENING)).ravel()


def _common_jump(fleet: Fleet, shifts: Floats) -> float:
    """Anomalies are rare. Where a third of units jump toward failure by various amounts, that is wear."""
    rows = np.flatnonzero(shifts > 0)
    largest = np.zeros(len(fleet))
    np.maximum.at(largest, np.searchsorted(fleet.offsets, rows, "right") - 1, shifts[rows])
    sizes = largest[largest > 0]
    if len(sizes) < max(4, len(fleet) / 3) or sizes.max() < 2 * sizes.min():
        return 0.0
    return 10 * float(np.median(sizes))
