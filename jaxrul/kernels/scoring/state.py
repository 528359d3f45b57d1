"""What the scoring step carries for each unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .settings import SETTINGS
from .stacking import namespace

OPENING = 9
"""The number of readings from which a life's starting level is estimated."""

WINDOW = 32
"""The switching filter starts this many readings before an alarm, and stops after as many with none."""

# The places of a unit's hypotheses. `LEADER` is the most probable, with only the anomalies that are
# accepted, and each alternative ends in one more. The plain Kalman filter runs beside them, and its weight is
# 1 − alarm.
LEADER, OUTLIER, LEVEL_SHIFT, RENEWAL, CHANGE_POINT, PLAIN = range(6)
HYPOTHESES = 6


class Events(NamedTuple):
    """The anomalies of a unit's present life. Times are on the readings' clock, and NaN for none."""

    birth: Any  # The time of age 0, which a renewal moves.
    first_time: Any  # That of the life's first reading.
    renewals: Any
    former_life: Any  # The age that was reached before the latest renewal.
    outliers: Any  # A run of them counts once. It sets the rate of the next, so merging averages it.
    outlier_time: Any
    shifts: Any
    shift_time: Any
    shift_size: Any
    change_time: Any  # No reading marks it clearly, so merging averages it.


class Opening(NamedTuple):
    """A life's first readings, until any level shift. The rest of each row is NaN."""

    exposures: Float[Array, "... reading"]
    values: Float[Array, "... reading"]
    count: Any  # From `OPENING` on, no more are taken.


class Departure(NamedTuple):
    """Where a unit left its fleet's path. Levels are readings, and each number is 0 until it is set."""

    changed: Any  # 1 once the rate has changed, or the level has shifted toward failure,
    change_exposure: Any  # and the exposure
    change_level: Any  # and level just before the change since which it has been ahead of its fleet.
    excess: Any  # Positive while the unit wears faster than its fleet.
    doubt: Any  # From 1 down to 0, as readings confirm the latest renewal or level shift.
    jump_exposure: Any
    level_before: Any
    level_after: Any
    former_birth: Any  # The exposure at age 0 of the life before it.


class Hypothesis(NamedTuple):
    """One account of a unit's readings, with the Kalman state that follows from it."""

    weight: Any
    members: tuple[Any, ...]  # A `State` for each member of the model, at the last reading that it took.
    birth_exposure: Any  # The exposure at age 0.
    scale: Any  # The variance of the unit's recent innovations over the model's.
    innovation: Any  # The last standardised one, if it was toward failure.
    volatility: Any  # The number of change points, each discounted by the readings since.
    events: Events
    departure: Departure
    opening: Opening | None  # A one-off run leaves it out unless the threshold is a share.


class Phases(NamedTuple):
    """Each unit's `Cycle`: under each phase, the wear's level and rate, and the swing's size."""

    weight: Float[Array, "unit phase"]
    mean: Float[Array, "unit phase term"]
    cov: Float[Array, "unit phase term term"]
    scale: Float[Array, " unit"]  # The unit's own variance of steps, over the fleet's.
    first_time: Float[Array, " unit"]  # Phases count from it.
    time: Float[Array, " unit"]
    swing: Float[Array, " unit"]  # At the last reading.
    offset: Float[Array, " unit"]  # What is taken off each reading besides the swing.


class RateChange(NamedTuple):
    """A factor on the rate of wear of each unit, by which its exposure runs faster than its time."""

    factor: Float[Array, " unit"]
    error: Float[Array, " unit"]  # Its standard error, as a share of itself.
    before: Float[Array, " unit"]  # The factor until
    since: Float[Array, " unit"]  # this time.

    def between(self, start: Array, end: Array) -> Array:
        """The integral of the factor from one time to another. Units are on the last axis."""
        later = jnp.maximum(end, self.since) - jnp.maximum(start, self.since)
        return self.before * (end - start) + (self.factor - self.before) * later


class Clock(NamedTuple):
    """Where a unit's readings have got to. Without stress that changes, exposure is time."""

    time: Any
    exposure: Any
    value: Any
    origin: Any  # The date of time 0 in days since 1970, for a season.
    covariates: dict[str, Any]  # At the last reading.
    stress_time: Any  # Stress may be logged after the last reading: until this time,
    stress_exposure: Any  # which is this exposure.
    pace: Any = None  # For a forecast under a schedule, the `Pace` of exposure to come.
    phases: Phases | None = None
    rate: RateChange | None = None


class Screen(NamedTuple):
    """The cheap test of whether a unit has had a large innovation."""

    cusum: Any  # The sum of the latest standardised innovations, each less an allowance.
    alarm: Any  # From 0 to 1, and it never falls. `alarm_of` adds what the CUSUM now shows.
    calm: Any = None  # In a state with `recent` readings: the number since the last alarm,
    span: Any = None  # and the number since the switching filter started, or would if the unit woke.


def alarm_of(screen: Screen) -> Any:
    """The weight of the switching filter, from 0 to 1. Later readings can undo what a run adds."""
    xp = namespace(screen)
    start, full = SETTINGS.alarm_run
    running = xp.clip((xp.asarray(screen.cusum) - start) / (full - start), 0.0, 1.0)
    return xp.fmax(xp.asarray(screen.alarm), running)


def is_awake(screen: Screen) -> Any:
    """Whether the switching filter runs for a unit. The others have only copies of the plain filter."""
    return screen.calm < WINDOW


class Rows(NamedTuple):
    """Readings as the filter takes them, of shape (unit, reading)."""

    times: Any
    exposures: Any
    values: Any


class Recent(NamedTuple):
    """All that the switching filter needs in order to start before an alarm."""

    hypotheses: Hypothesis  # The plain filter before the window,
    screen: Screen  # its screen,
    last: dict[str, Any]  # and what its clock said of the last reading.
    window: Rows  # The latest `WINDOW` readings, after NaN if there are fewer.

    @staticmethod
    def of(before: "ScorerState", window: Rows) -> "Recent":
        last = {name: getattr(before.clock, name) for name in ("time", "exposure", "value")}
        return Recent(before.hypotheses, before.screen, last, window)


class ScorerState(NamedTuple):
    """All that `Scorer` needs to know of each unit's past. Every array has units on its first axis.

    Attributes:
        clock: The last reading, and the exposure and covariates then.
        screen: Whether the unit has had a large innovation.
        hypotheses: The accounts of its readings, on a second axis. There is one if anomalies are ignored.
        recent: Its last readings, and its state before them. Without them, every unit switches throughout.
    """

    clock: Clock
    screen: Screen
    hypotheses: Hypothesis
    recent: Recent | None = None


def new_state(members: Sequence[Any], covariates: Sequence[str] = (), opening: int = OPENING) -> ScorerState:
    """A NumPy state with one hypothesis and no past, from each member's `State` of the units.

    It has room for `opening` first readings. The switching filter needs one, and a starting level all.
    """
    count = len(members[0].time)

    def filled(value: float, *axes: int) -> Any:
        return np.full((count, *axes), value)

    events = Events(
        birth=filled(0.0, 1),
        first_time=filled(np.nan, 1),
        renewals=filled(0.0, 1),
        former_life=filled(np.nan, 1),
        outliers=filled(0.0, 1),
        outlier_time=filled(np.nan, 1),
        shifts=filled(0.0, 1),
        shift_time=filled(np.nan, 1),
        shift_size=filled(np.nan, 1),
        change_time=filled(np.nan, 1),
    )
    first = (
        Opening(filled(np.nan, 1, opening), filled(np.nan, 1, opening), filled(0.0, 1)) if opening else None
    )
    leader = Hypothesis(
        weight=filled(1.0, 1),
        members=tuple(state[:, None] for state in members),
        birth_exposure=filled(0.0, 1),
        scale=filled(1.0, 1),
        innovation=filled(0.0, 1),
        volatility=filled(0.0, 1),
        events=events,
        departure=Departure(*(filled(0.0, 1) for _ in Departure._fields)),
        opening=first,
    )
    time = np.fmax.reduce([state.time for state in members])
    clock = Clock(
        time=time,
        exposure=time.copy(),
        value=filled(np.nan),
        origin=filled(np.nan),
        covariates={name: filled(np.nan) for name in covariates},
        stress_time=filled(0.0),
        stress_exposure=filled(0.0),
    )
    return ScorerState(clock, Screen(filled(0.0), filled(0.0)), leader)


def with_hypotheses(state: ScorerState, count: int) -> ScorerState:
    """The state with alternatives of weight 0 added, or with only its likeliest hypothesis."""
    xp = namespace(state)
    old = state.hypotheses
    if old.weight.shape[1] == count:
        return state
    if old.weight.shape[1] > 1:
        best = xp.argmax(posterior(state), axis=1)
        old = jax.tree.map(lambda leaf: xp.asarray(leaf)[xp.arange(len(best)), best][:, None], old)
    new = jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf), count, axis=1), old)
    weight = xp.zeros_like(new.weight) + xp.asarray(np.arange(count) == LEADER, new.weight.dtype)[None]
    return state._replace(hypotheses=new._replace(weight=weight))


def plain_part(state: ScorerState) -> ScorerState:
    """The state with only the plain Kalman filter's hypothesis."""
    place = min(PLAIN, state.hypotheses.weight.shape[1] - 1)
    plain = jax.tree.map(lambda leaf: leaf[:, place : place + 1], state.hypotheses)
    return state._replace(hypotheses=plain._replace(weight=namespace(state).ones_like(plain.weight)))


def with_recent(state: ScorerState) -> ScorerState:
    """A NumPy state with an empty window. Units with alternatives are awake."""
    count, hypotheses = state.hypotheses.weight.shape
    span = np.full(count, float(WINDOW if hypotheses > 1 else 0))
    state = state._replace(screen=state.screen._replace(calm=WINDOW - span, span=span))
    window = Rows._make(np.full((count, WINDOW), np.nan) for _ in Rows._fields)
    before = jax.tree.map(np.copy, plain_part(state))
    return state._replace(recent=Recent.of(before, window))


def without_recent(state: ScorerState) -> ScorerState:
    """All that a forecast needs."""
    return state._replace(screen=state.screen._replace(calm=None, span=None), recent=None)


def posterior(state: ScorerState) -> Float[Array, "unit hypothesis"]:
    """The probability that a forecast gives each hypothesis. It is continuous in the readings."""
    xp = namespace(state)
    weight = xp.asarray(state.hypotheses.weight)
    alarm = alarm_of(state.screen)
    if weight.shape[1] == 1:
        return weight
    plain = (np.arange(HYPOTHESES) == PLAIN)[None]
    weight = xp.maximum(
        xp.where(plain, 1 - alarm[:, None], alarm[:, None] * weight) - SETTINGS.negligible, 0.0
    )
    return weight / weight.sum(axis=1, keepdims=True)
