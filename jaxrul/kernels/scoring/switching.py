"""The switching Kalman filter: each reading is wear, an outlier, a level shift, a renewal or a change point.

It is a generalised pseudo-Bayes filter with five hypotheses for each unit. At each reading, every one goes
on, a new one is born for each kind of anomaly, and the two of each kind are merged. An alternative that has
clearly won is accepted as the most probable. Every step is continuous in the readings.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..arrays import branch, cast, guarded_divide, kernel, varying
from ..backends import settings
from ..precision import spoiled_by_rounding
from ..tiles import in_tiles
from . import anomalies as laws
from . import hypotheses as moves
from .anomalies import AnomalyRates, FleetSteps
from .hypotheses import Reading, Shares, computed_once, select, total, with_place
from .innovations import Innovation, innovate, ramp, screened
from .members import Ensemble
from .screening import can_screen, screen_units
from .settings import SETTINGS
from .state import (
    CHANGE_POINT,
    HYPOTHESES,
    LEADER,
    OPENING,
    OUTLIER,
    PLAIN,
    RENEWAL,
    Hypothesis,
    ScorerState,
    Screen,
)


class Setting(NamedTuple):
    """All that the filter takes from the model and the question."""

    ensemble: Ensemble
    steps: FleetSteps
    rates: AnomalyRates
    sign: Any


class Trail(NamedTuple):
    """How each hypothesis came from one before a reading. Traced back, it classifies every reading."""

    parent: Int[Array, "... hypothesis"]
    event: Int[Array, "... hypothesis"]  # The place of its kind of anomaly, or `LEADER` for wear.
    error: Float[Array, "..."]  # The size of any level shift.


FALSE_START = HYPOTHESES
"""The event of a reading that shows all those of the life before it to be outliers."""


class Filtering(NamedTuple):
    """What the filter gives. The last two have readings on a second axis."""

    state: ScorerState
    trail: Trail | None  # None where there is one hypothesis.
    history: ScorerState | None


class _Carry(NamedTuple):
    hypotheses: Hypothesis  # With hypotheses on the first axis.
    screen: Screen
    last: Reading


def _at(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _stack(*parts: Hypothesis) -> Hypothesis:
    """Hypotheses on a new first axis.

    The weights are selected, since XLA would draw their arithmetic into a concatenation and not vectorise it.
    """
    weight = jnp.zeros((len(parts), *parts[0].weight.shape), parts[0].weight.dtype)
    for place, part in enumerate(parts):
        weight = with_place(weight, place, part.weight)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)._replace(weight=weight)


def _beyond(score: Array, limit: float) -> Array:
    """Nearly 0 below the limit, and 1 above. A gate that shut would be a cliff once evidence mounts."""
    return jax.nn.sigmoid(SETTINGS.gate_slope * (score - limit))


def _innovations(setting: Setting, carry: _Carry, reading: Reading) -> Innovation:
    before = carry.hypotheses
    age = reading.exposure - before.birth_exposure
    established = carry.last.time > before.events.first_time
    return innovate(
        setting.ensemble,
        before.members,
        age,
        reading.value,
        setting.sign,
        setting.steps.resolution,
        established,
    )


def _screened(setting: Setting, carry: _Carry, reading: Reading, score: Array) -> Screen:
    stalled = laws.stalling(reading.value, carry.last.value, setting.steps.resolution)
    return screened(carry.screen, score - stalled)


def _rescaled(hypothesis: Hypothesis, score: Array) -> Hypothesis:
    """Update the unit's own scale. Successive differences keep a run toward failure out of it."""
    square = (score - hypothesis.innovation) ** 2 / SETTINGS.difference_variance
    square = jnp.minimum(square, SETTINGS.scale_clip * jnp.maximum(hypothesis.scale, 1.0))
    scale = SETTINGS.scale_memory * hypothesis.scale + (1 - SETTINGS.scale_memory) * square
    # A spread is a multiple of the unit's variance. What is known of its drift does not change with that.
    ratio = (laws.quietness(hypothesis.scale) / laws.quietness(scale))[..., None, None, None]
    return hypothesis._replace(
        members=tuple(one.replace(drift_spread=one.drift_spread * ratio) for one in hypothesis.members),
        scale=scale,
        innovation=jnp.maximum(score, 0.0),
        volatility=SETTINGS.change_memory * hypothesis.volatility,
    )


def _confirmed(setting: Setting, hypothesis: Hypothesis, found: Innovation, reading: Reading) -> Hypothesis:
    """A renewal or a level shift is confirmed once the unit has gone on to wear as its fleet does."""
    departure = hypothesis.departure
    rise = found.mean(found.rise)
    usual = found.mean(found.usual_rise)
    scatter = found.mean(found.sd) * jnp.sqrt(jnp.maximum(hypothesis.scale, 1.0))
    worn = guarded_divide(setting.sign * (reading.value - departure.level_after), scatter)
    like_fleet = ramp(guarded_divide(rise, usual), *SETTINGS.confirming_rate)
    ordinary = 1 - _beyond(jnp.abs(found.mean(found.score)), SETTINGS.least_anomaly)
    confirmed = ramp(worn, *SETTINGS.confirming_wear) * like_fleet * ramp(ordinary, 0.0, 0.5)
    departure = departure._replace(doubt=jnp.minimum(departure.doubt, 1 - confirmed), excess=rise - usual)
    return hypothesis._replace(departure=departure)


def _continued(
    setting: Setting, carry: _Carry, found: Innovation, reading: Reading
) -> tuple[Hypothesis, Hypothesis]:
    """Each hypothesis with no new anomaly; and the run of outliers, where this reading has ended it."""
    before = carry.hypotheses
    rates = setting.rates
    density = laws.wear_density(found, before.scale, setting.steps)
    as_wear = _confirmed(setting, _rescaled(before, found.mean(found.score)), found, reading)
    # However quiet a unit is between its repairs, more will come.
    as_wear = as_wear._replace(scale=jnp.maximum(as_wear.scale, jnp.sign(setting.steps.repair)))
    as_wear = as_wear._replace(weight=before.weight * density)
    ended = _at(as_wear, OUTLIER)
    ended = ended._replace(weight=ended.weight * (1 - rates.persistence - SETTINGS.p_new_error))

    # If a run of outliers goes on with the same error, this reading differs from the last by one step of
    # wear.
    # That step is forecast without the change point's hypothesis, which would expect a second leap.
    believed = Shares.of(with_place(with_place(before.weight, OUTLIER, 0.0), CHANGE_POINT, 0.0))
    last, scale = believed.mean((found, before.scale))
    step = setting.sign * (reading.value - jnp.nan_to_num(carry.last.value))[..., None]
    # An exact repeat is a fault code, unless it is also near the last level, as that of an idle unit is.
    departure = _at(found, OUTLIER)
    repeated = (step == 0) & (
        jnp.abs(departure.score + departure.rise) * departure.sd > SETTINGS.least_fault_code * last.sd
    )
    again = last._replace(score=jnp.where(repeated, 0.0, (step / last.sd - last.rise) / 2**0.5))
    alike = laws.wear_density(again, scale, setting.steps) / 2**0.5
    alike *= rates.persistence + (1 - rates.persistence) * last.mean(repeated.astype(scale.dtype))
    run = _rescaled(_at(before, OUTLIER), again.mean(again.score))
    run = run._replace(
        weight=run.weight * (alike + SETTINGS.p_new_error * laws.jump_density(departure)),
        innovation=jnp.zeros_like(alike),
    )

    return with_place(as_wear, OUTLIER, computed_once(run)), ended


def _ahead(setting: Setting, parent: Hypothesis, found: Innovation, last: Reading, reading: Reading) -> Array:
    """From 0 to 1, whether a unit has worn more than its fleet would have since it left the fleet's path."""
    departure = parent.departure
    exposure, value = (jnp.nan_to_num(one) for one in (last.exposure, last.value))
    steps = guarded_divide(exposure - departure.change_exposure, reading.exposure - exposure)
    worn = guarded_divide(setting.sign * (value - departure.change_level), found.mean(found.sd))
    return ramp(worn - steps * found.mean(found.usual_rise), 0.0, 1.0)


def _born(
    setting: Setting,
    parent: Hypothesis,
    found: Innovation,
    last: Reading,
    reading: Reading,
    false_start: Array,
) -> tuple[Hypothesis, ...]:
    """The parent with each kind of anomaly at this reading, in the order of their places."""
    ensemble, steps, rates, sign = setting
    assert parent.opening is not None
    score = found.mean(found.score)
    jump = laws.jump_density(found)
    large = _beyond(jnp.abs(score), SETTINGS.least_anomaly)
    error = sign * found.mean(found.score * found.sd)

    first = jnp.where(jnp.isnan(parent.opening.values[..., 0]), reading.value, parent.opening.values[..., 0])
    as_new, first_as_new, corrected_as_new, peak = (
        laws.start_density(level, steps.starts[0], steps.starts[1], found)
        for level in (reading.value, first, first + error, jnp.nan_to_num(steps.starts[0]) + 0 * first)
    )
    as_new_or_first = jnp.maximum(as_new, laws.start_density(reading.value, first, first, found))
    # A renewal lowers the level itself. Merely lagging behind the forecast is none.
    recovered = large * _beyond(-found.mean(found.score + found.rise), SETTINGS.least_recovery)
    renewal = rates.renewal * as_new_or_first * recovered
    off_scale = 1 - guarded_divide(first_as_new, peak)
    correction = rates.level_shift * SETTINGS.recalibration_odds * off_scale * corrected_as_new * large
    shift = rates.level_shift * jump + jnp.where(false_start, 0.0, correction)
    # Of two readings that disagree, the outlier is the one that is less like a new unit's.
    odds = jnp.where(
        peak > 0,
        SETTINGS.most_false_start_odds
        * moves.share_of(as_new, SETTINGS.most_false_start_odds * first_as_new),
        1.0,
    )
    outlier = rates.outlier * jump * large
    proneness = 1 + SETTINGS.outlier_recurrence * jnp.minimum(parent.events.outliers, SETTINGS.most_outliers)

    # However often a unit is read, its rate changes no more often for each standard deviation of wear.
    rise = laws.reference_rise(found)
    hazard = rates.change_point * ramp(found.mean(jnp.abs(rise)), 0.0, SETTINGS.dense_rise)
    hazard *= 1 + SETTINGS.change_recurrence * jnp.minimum(parent.volatility, 1.0)
    gradual = hazard * laws.change_density(found, parent.scale)
    abrupt = jnp.minimum(SETTINGS.abrupt_share * rates.level_shift, rates.change_point) * jump
    abrupt *= large * jnp.where(score > 0, 1.0, SETTINGS.reversal_share)
    leap = jnp.minimum(guarded_divide(found.score, rise) ** 2, 1e12)
    variance = SETTINGS.change_spread**2 + moves.share_of(abrupt, gradual)[..., None] * leap
    spread = jnp.sqrt(variance / laws.quietness(parent.scale)[..., None])
    own = laws.follows_own_rate(found).astype(score.dtype)

    def weighted(hypothesis: Hypothesis, probability: Array) -> Hypothesis:
        """A reading with no forecast, such as the first, is no anomaly."""
        weight = parent.weight * probability * jnp.sum(found.shares, axis=-1)
        return hypothesis._replace(weight=weight, innovation=jnp.zeros_like(score))

    rough = _rescaled(parent, score)
    ahead = _ahead(setting, parent, found, last, reading)
    shifted = moves.with_onset(moves.with_jump(rough, reading, error), last, ahead)
    # Only a shift toward failure may be a part of the wear.
    shifted = shifted._replace(departure=shifted.departure._replace(changed=_beyond(score, 0.0)))
    return (
        weighted(
            moves.with_outlier(rough, reading.time),
            proneness * (outlier + SETTINGS.dropouts_per_renewal * renewal),
        ),
        weighted(moves.with_level_shift(shifted, reading.time, error), shift),
        weighted(
            moves.with_restart(ensemble, moves.with_jump(parent, reading, error), reading, false_start),
            jnp.where(false_start, outlier * odds + correction, renewal),
        ),
        weighted(
            moves.with_change_point(
                ensemble, moves.with_onset(parent, last, ahead), reading.time, own, spread
            ),
            gradual + abrupt,
        ),
    )


def _switching_step(setting: Setting, carry: _Carry, reading: Reading) -> tuple[_Carry, Trail]:
    before = carry.hypotheses
    places = jnp.arange(HYPOTHESES, dtype=jnp.int32)[:, None]
    found = computed_once(_innovations(setting, carry, reading))
    screen = _screened(setting, carry, reading, found.mean(found.score)[PLAIN])
    continued, ended = _continued(setting, carry, found, reading)

    # An anomaly follows the hypothesis from which a jump to this reading is likeliest.
    origin = Shares.of(before.weight * laws.jump_density(found))
    parent = moves.merge(origin, before)._replace(weight=origin.mean(before.weight))
    parent, departure = computed_once((parent, origin.mean(found)))
    false_start = moves.has_barely_begun(parent, carry.last.value)
    born = (
        ended,
        *_born(setting, parent, departure, carry.last, reading, false_start),
        ended._replace(weight=0 * ended.weight),
    )
    continued, born = computed_once((continued, born))
    pairs = _stack(continued, _stack(*born))

    pairs = computed_once(moves.absorb(setting.ensemble, pairs, reading._replace(present=places != OUTLIER)))
    sound = jnp.any(_has_level(setting.ensemble, pairs), axis=-1)
    pairs = pairs._replace(weight=jnp.where(sound, pairs.weight, 0.0))
    shares = Shares.of(pairs.weight)
    after = moves.merge(shares, pairs)
    after = computed_once(after._replace(weight=_normalised(after.weight)))

    newborn = shares.heaviest == 1
    parents = jnp.where(newborn, jnp.where(places == LEADER, OUTLIER, origin.heaviest), places)
    events = jnp.where((places == RENEWAL) & false_start, FALSE_START, places)
    trail = parents, jnp.where(newborn | (places == OUTLIER), events, LEADER)
    after, trail = _accepted(after, trail)

    kept = jnp.broadcast_to(reading.present, newborn.shape)
    hypotheses, trail = select(kept, (after, trail), (before, (places + 0 * parents, 0 * parents)))
    screen, last = select(reading.present, (screen, reading), (carry.screen, carry.last))
    error = setting.sign * departure.mean(departure.score * departure.sd)
    return _Carry(hypotheses, screen, last), Trail(
        trail[0].T.astype(jnp.int8), trail[1].T.astype(jnp.int8), error
    )


def _normalised(weight: Array) -> Array:
    """A first reading has no forecast, and so no density. The first hypothesis then takes it."""
    shares = moves.share_of(weight, total(weight) - weight)
    return with_place(shares, LEADER, jnp.where(total(shares) > 0, shares[LEADER], 1.0))


def _accepted(hypotheses: Hypothesis, trail: PyTree) -> tuple[Hypothesis, Any]:
    """An alternative that has won flows into the first place, and frees its own for the next such anomaly."""
    believed = with_place(hypotheses.weight, OUTLIER, 0.0)
    standing = moves.share_of(believed, total(believed) - believed)
    flow = with_place(believed * ramp(standing, *SETTINGS.acceptance), LEADER, believed[LEADER])
    shares = Shares.of(flow)
    leader = moves.merge(shares, hypotheses._replace(weight=flow))
    rest = hypotheses._replace(weight=hypotheses.weight - flow), trail
    return with_place(rest, LEADER, computed_once((leader, shares.pick(trail))))


def _switching_step_if_read(setting: Setting, carry: _Carry, reading: Reading) -> tuple[_Carry, Trail]:
    """A column of padding costs nothing."""
    places = jnp.broadcast_to(jnp.arange(HYPOTHESES, dtype=jnp.int8), (len(reading.time), HYPOTHESES))
    unchanged = carry, Trail(places, jnp.zeros_like(places), jnp.zeros_like(reading.time))
    return branch(
        jnp.any(reading.present), lambda: _switching_step(setting, carry, reading), lambda: unchanged
    )


def _has_level(ensemble: Ensemble, hypothesis: Hypothesis) -> Array:
    levels = jnp.concatenate([state.level for state in hypothesis.members], axis=-1)
    return jnp.isfinite(levels) & (ensemble.weights > 0)


def _plain_step(setting: Setting, carry: _Carry, reading: Reading) -> tuple[_Carry, None]:
    """The Kalman filter and the screen alone. While the alarm is 0, they give the whole forecast."""
    found = _innovations(setting, carry, reading)
    screen = _screened(setting, carry, reading, found.mean(found.score)[LEADER])
    screen, last = select(reading.present, (screen, reading), (carry.screen, carry.last))
    return _Carry(moves.absorb(setting.ensemble, carry.hypotheses, reading), screen, last), None


@kernel
def run_filter(
    setting: Setting,
    state: ScorerState,
    times: Float[Array, "unit reading"],
    exposures: Float[Array, "unit reading"] | None,
    values: Float[Array, "unit reading"],
    history: bool,
    screening: bool,
) -> Filtering:
    """Filter each unit's readings in turn. A state with one hypothesis takes all of them for wear.

    Args:
        setting: The model.
        state: Its members are stacked as the ensemble's are.
        times: The readings' times. One that is NaN, or older than a reading before it, is skipped.
        exposures: Their exposures, where those are not their times.
        values: The readings, less any season. One that is not finite is skipped.
        history: Also give the state after every reading.
        screening: These are whole histories, in order and with no gaps, and any unit that raises the alarm
            will be filtered again.
    """
    setting, state = cast((setting, state), values.dtype)
    units = state, times, exposures, spoiled_by_rounding(values, times)
    scan = functools.partial(scan_readings, setting, history)
    if screening and can_screen(setting.ensemble):
        scan = functools.partial(_screen, setting)
    return in_tiles(scan, units)


def _screen(setting: Setting, units: tuple[ScorerState, Array, Array | None, Array]) -> Filtering:
    """Only the readings that open a life need the guarded step."""
    state, times, _, values = units
    first = 1 if state.hypotheses.opening is None else OPENING
    state = scan_readings(setting, False, (state, times[:, :first], None, values[:, :first])).state
    ensemble = setting.ensemble.at(state.clock.covariates)
    later = (times[:, first:], values[:, first:])
    return Filtering(
        screen_units(ensemble, state, *later, setting.sign, setting.steps.resolution), None, None
    )


def scan_readings(
    setting: Setting, history: bool, units: tuple[ScorerState, Array, Array | None, Array]
) -> Filtering:
    """`run_filter` of some units, which are its state, times, exposures and values."""
    state, times, exposures, values = units
    clock = state.clock
    setting = setting._replace(ensemble=setting.ensemble.at(clock.covariates))
    hypotheses = _swapped(state.hypotheses)
    unread = jnp.broadcast_to(jnp.isnan(clock.time), hypotheses.weight.shape)
    members = select(unread, moves.unread_states(setting.ensemble, hypotheses), hypotheses.members)
    step = _plain_step if len(hypotheses.weight) == 1 else _switching_step_if_read

    def state_of(carry: _Carry) -> ScorerState:
        now = clock._replace(time=carry.last.time, exposure=carry.last.exposure, value=carry.last.value)
        return ScorerState(now, carry.screen, _swapped(carry.hypotheses))

    def visit(carry: _Carry, row: tuple[Array, Array | None, Array]) -> tuple[_Carry, Any]:
        time, exposure, value = row
        present = jnp.isfinite(time) & jnp.isfinite(value) & ~(time < carry.last.time)
        numbers = time, time if exposure is None else exposure, value
        time, exposure, value = (jnp.where(present, one, 1.0) for one in numbers)
        carry, trail = step(setting, carry, Reading(time, exposure, value, present))
        return carry, (trail, state_of(carry) if history else None)

    last = Reading(clock.time, clock.exposure, clock.value, jnp.ones(clock.time.shape, bool))
    start = _Carry(hypotheses._replace(members=members), state.screen, last)
    unroll = settings().readings_per_pass if step is _plain_step else 1
    end, by_reading = jax.lax.scan(visit, varying(start), _swapped((times, exposures, values)), unroll=unroll)
    return Filtering(state_of(end), *_swapped(by_reading))


def _swapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), tree)
