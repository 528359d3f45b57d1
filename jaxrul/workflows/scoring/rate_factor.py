"""Follows a factor on the rate of wear of a whole fleet, from its units' pooled innovations.

Each unit is forecast from some way back, and its later readings show how much time it has gained on that
forecast. If the units' trimmed mean gain is flat and then climbs or falls in a line, the factor has changed.
"""

import numbers
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.processes import Process, heaviest, members_of
from ...kernels.processes.analogue import Analogue
from ...kernels.scoring.members import Ensemble, grouped
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import OPENING, RateChange, ScorerState
from ...kernels.state import State
from ...kernels.time_units import MICROSECONDS
from ..arrays import Floats, Indices
from ..batching.chunks import some, take
from ..data.fleet import Fleet
from ..data.observed import ends, positions, steps
from ..data.sampling import spread_units
from ..errors import InputError
from ..notes import Caution
from .filtering import filter_histories, plain_start, run_filter, with_rate
from .kept import Kept

_LEAST_UNITS = 8
_UNITS = 128  # So many show the factor to a few per cent. At most twice as many readings of each are used.
_POINTS = 32  # The most in a window.
_LEAST_STEPS = 3  # Since the change. Fewer could be one survey's offset.
_TRIM = 0.25  # The share of units at either end that may have had anomalies of their own.
_EVIDENCE = 5.0  # In standard errors.
_SHAPE_ERROR = 0.25  # Of the log of a factor on a curve, which may speed up its ageing or only its wear.
_LEAST_CHANGE = 1.25
_MOST_CHANGE = 10.0
_LEAST_CUSUM = 0.2  # The mean of the units' screens, below which nothing is looked at.

MOVED = (
    "The whole fleet now wears {factor:.2f} times as fast as the model expects, give or take {error:.0%}. "
    "Lives allow for that. If it is to last, fit the model again."
)
"""The kind of the note that the factor is not 1."""

Before = tuple[Indices, Kept] | None
"""Some units in ascending order, and their states before the readings."""


class RateFactor(NamedTuple):
    """How many times as fast as its model has it a fleet now wears. It is exactly 1 until it has moved."""

    factor: float = 1.0
    error: float = 0.0  # Its standard error, as a share of itself.
    before: float = 1.0  # The factor until the latest change,
    elapsed: float = 0.0  # which came this long before each unit's last reading,
    date: float | None = None  # or with dates, at this many microseconds since 1970.
    settled: bool = False  # Whether the readings about that change are final, so that its estimate is too.

    @property
    def base(self) -> "RateFactor":
        """What is final of it, from which later readings go on."""
        if self == UNMOVED:
            return self
        factor = self.factor if self.settled else self.before
        return RateFactor(factor, self.error, factor, settled=True)

    def since(self, fleet: Fleet) -> Floats:
        """Each unit's time at the latest change."""
        if self.date is None or fleet.origins is None:
            return np.nan_to_num(ends(fleet, fleet.times)[1] - self.elapsed)
        return (self.date - fleet.origins) / MICROSECONDS[fleet.time_unit or "days"]

    def of_units(self, fleet: Fleet) -> RateChange | None:
        """The same for each unit, as `Scorer` takes it; or None if it has never moved."""
        if self == UNMOVED:
            return None
        numbers = (np.full(len(fleet), one) for one in (self.factor, self.error, self.before))
        return RateChange._make([*numbers, self.since(fleet)])

    def notes(self) -> list[str]:
        """That it has moved, if it has. A factor that the user gave is no news."""
        return [Caution(MOVED, factor=self.factor, error=self.error)] * (self.factor != 1 and self.error > 0)


UNMOVED = RateFactor()


def given_rate(factor: float | None) -> RateFactor | None:
    """A user's own factor, which holds from each unit's last reading on."""
    if factor is not None and not (isinstance(factor, numbers.Real) and 0 < factor < np.inf):
        raise InputError(f"The rate factor is a finite number above 0, not {factor!r}.")
    return None if factor is None else RateFactor(float(factor))


def refuse_to_check(anomalies: object, fixed: bool) -> None:
    """Raises where no factor is followed, since a check would then pass whatever the readings."""
    if fixed or not anomalies:
        raise InputError(
            "A check follows the fleet's rate of wear, which is fixed in a history, with no anomalies, "
            "or by a given rate factor. Leave out one or the other."
        )


def has_moved(notes: Iterable[str]) -> bool:
    """Whether any of these notes says so."""
    return any(isinstance(note, Caution) and note.kind == MOVED for note in notes)


def leans(state: ScorerState) -> bool:
    """Whether the units' latest innovations are mostly to one side. It costs nothing to ask."""
    cusums = state.screen.cusum[np.isfinite(state.screen.cusum) & ~np.isnan(state.clock.time)]
    if len(cusums) < _LEAST_UNITS:
        return False
    return abs(cusums.mean()) > max(_LEAST_CUSUM, _EVIDENCE / 2 * cusums.std() / np.sqrt(len(cusums)))


@kernel
def _forecasts(ensemble: Ensemble, states: tuple[State, ...], ages: Array) -> Array:
    """The mean reading of each unit at each of its ages, which are of shape (unit, point)."""

    def at(age: Array) -> Array:
        def reading(member: Process, state: State) -> Array:
            return member.reading(member.forecast(state, age))

        levels = ensemble.measure(reading, states, 1)
        return jnp.nansum(ensemble.shares(jnp.isfinite(levels)) * levels, axis=-1)

    return jax.vmap(at, 1, 1)(ages)


def _trimmed(values: Floats) -> tuple[Floats, Floats]:
    """The trimmed mean over units, and its squared standard error by Tukey and McLaughlin's formula."""
    cut = int(_TRIM * len(values))
    kept = np.sort(values, axis=0)[cut : len(values) - cut]
    return kept.mean(axis=0), np.clip(values, kept[0], kept[-1]).var(axis=0, ddof=1) * len(values) / len(
        kept
    ) ** 2


class _Change(NamedTuple):
    excess: float  # The share by which units are faster since,
    variance: float  # and its variance if they were independent.
    elapsed: float
    wander: float  # The variance that all units' gains have in common, for each unit of time.
    window: float  # The time that was looked at.


def _change(gains: Floats, step: float) -> _Change:
    """The likeliest change, from the share by which each unit outran its forecast over each step."""
    paths = np.cumsum(np.pad(gains, [(0, 0), (1, 0)]), axis=1)
    path = _trimmed(paths)[0]
    points = np.arange(len(path))
    hinges = np.maximum(points - points[:-1, None], 0)

    def explained(shapes: Floats) -> Floats:
        centred = shapes - shapes.mean(axis=1, keepdims=True)
        return (centred @ path) ** 2 / np.sum(centred**2, axis=1)

    start = int(np.argmax(explained(hinges[: len(path) - _LEAST_STEPS])))
    excess, variance = _trimmed(np.polyfit(points[start:], paths[:, start:].T, 1)[0])
    if explained(hinges)[start] <= explained((hinges > 0).astype(float)).max():  # All levels stepped at once.
        variance = np.inf
    means, variances = _trimmed(gains)
    wander = np.mean((means - excess * (points[:-1] >= start)) ** 2 - variances)
    return _Change(
        float(excess),
        float(variance),
        step * (len(path) - 1 - start),
        step * max(float(wander), 0.0),
        step * (len(path) - 1),
    )


def _windows(scorer: Scorer, fleet: Fleet, before: Before, base: RateFactor, last: Floats) -> list[_Change]:
    """The likeliest change in each of some ever longer windows, which end at each unit's `last` time."""
    units = np.arange(len(fleet))
    rate = base.of_units(fleet)
    # The filter's clock has each reading less its season and conditions, and its exposure.
    start = plain_start(scorer, fleet, before, OPENING)
    history = some(start, units.repeat(fleet.lengths))
    run_filter(scorer, fleet, with_rate(start, rate), history=history)
    grouping = grouped(scorer.model, True, False)
    gap = float(np.median(steps(fleet, fleet.times)))
    longest = float(np.quantile(last - ends(fleet, fleet.times)[0], _TRIM))

    def along(column: Floats, times: Floats) -> Floats:
        own = zip(times, *(np.split(one, fleet.offsets[1:-1]) for one in (fleet.times, column)), strict=True)
        return np.array([np.interp(*one) for one in own])

    found = []
    for window in np.unique(np.minimum(gap * np.array([_POINTS * _TRIM, _POINTS, np.inf]), longest)):
        count = min(round(window / gap), _POINTS)
        if count <= _LEAST_STEPS:
            continue
        times = last[:, None] + window * np.minimum(np.arange(_POINTS + 1) / count - 1, 0.0)
        early = fleet.where(fleet.times <= np.repeat(times[:, 0] + gap / 2, fleet.lengths))
        state = filter_histories(scorer, early, False, before=before, rate=rate)[0].likeliest
        known = some(state.hypotheses, np.s_[:, 0])
        ages = along(history.clock.exposure, times) - known.birth_exposure[:, None]
        padded = take((grouping.stacked(known.members, 1), ages), units, _UNITS)
        expected = np.asarray(_forecasts(grouping.ensemble, *padded))[units]
        with np.errstate(all="ignore"):
            gains = (np.diff(along(history.clock.value, times)) / np.diff(expected) - 1)[:, :count]
        gains = gains[np.isfinite(gains).mean(axis=1) > 1 - _TRIM]
        if len(gains) >= _LEAST_UNITS:
            found.append(_change(np.where(np.isfinite(gains), gains, 0.0), float(window / count)))
    return found


def follow(scorer: Scorer, fleet: Fleet, before: Before, base: RateFactor) -> RateFactor:
    """The factor after these readings: the `base`, unless they show beyond doubt that it has changed.

    Args:
        scorer: The model.
        fleet: The readings, as the filter takes them.
        before: The states from which they go on.
        base: The factor under which those were filtered.
    """
    usable = np.flatnonzero(fleet.lengths > _LEAST_STEPS)
    if len(usable) < _LEAST_UNITS:
        return base
    last = ends(fleet, fleet.times)[1]
    date = None
    if fleet.origins is not None:  # Units that are no longer read say nothing of the present.
        tick = MICROSECONDS[fleet.time_unit or "days"]
        dates = fleet.origins + last * tick
        gaps = (last - ends(fleet, fleet.times)[0])[usable] / (fleet.lengths[usable] - 1)
        usable = usable[dates[usable] >= np.sort(dates[usable])[-_LEAST_UNITS] - np.median(gaps) * tick]
        date = float(np.median(dates[usable]))
        last = (date - fleet.origins) / tick
    units = spread_units(usable, _UNITS)
    sample = fleet.select(units)
    lengths = np.repeat(sample.lengths, sample.lengths)
    sample = sample.where((lengths - 1 - positions(sample)) % (1 + lengths // (2 * _UNITS)) == 0)
    if before is not None:
        _, places, slots = np.intersect1d(units, before[0], return_indices=True)
        before = places, before[1].select(slots)

    changes = _windows(scorer, sample, before, base, last[units])
    # A curve may be wrong at some ages, and a regression on past units allows for bends that its own line
    # lacks. So only a break contradicts those.
    curved = not heaviest(scorer.model).is_straight
    regression = any(isinstance(member, Analogue) for member in members_of(scorer.model))
    strict = base == RateFactor() and (curved or regression)
    best = base
    for place, change in reversed(list(enumerate(changes))):
        # What moved all units at once before, as weather does, may have done so again.
        wander = max(one.wander for one in changes[place : place + 2])
        sd = np.sqrt(change.variance + wander / change.elapsed) + np.finfo(float).eps
        ratio = float(np.clip(1 + change.excess, 1 / _MOST_CHANGE, _MOST_CHANGE))
        # A shorter window dates a change more finely, if it holds it.
        finer = best == base or best.elapsed <= change.window
        clear = abs(change.excess) > _EVIDENCE * sd and max(ratio, 1 / ratio) > _LEAST_CHANGE
        # No clock runs backward. Each unit's own change point follows a fleet that turns back.
        clear = clear and 1 + change.excess > -sd
        if clear and (2 * change.elapsed < change.window or not strict) and finer:
            since = None if date is None else date - change.elapsed * MICROSECONDS[fleet.time_unit or "days"]
            error = np.hypot(sd / ratio, curved * _SHAPE_ERROR * np.log(ratio))
            best = RateFactor(base.factor * ratio, float(error), base.factor, change.elapsed, since)
    # A fleet that has come back to its model no longer contradicts it.
    return best if max(best.factor, 1 / best.factor) > _LEAST_CHANGE else best._replace(factor=1.0, error=0.0)
