"""From a state to the paths that a unit may follow: one for each member and each likely hypothesis."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import cast, finite_or, guarded_divide, kernel
from ..failure import FailureRule
from ..life.pace import Pace
from ..life.peaks import Peaks, peaks_of
from ..life.sudden import HazardPath
from ..processes import Process
from ..processes.effects import LogLinear
from ..processes.hazard import Hazard
from ..state import State
from .departures import former_shares, own_future, own_state
from .hypotheses import select
from .limits import Limits
from .members import Ensemble
from .settings import SETTINGS
from .stacking import namespace
from .start import starting_level
from .state import Clock, Hypothesis, ScorerState, posterior
from .swings import Swing


class Question(NamedTuple):
    """What the life depends on, besides the model and the state."""

    limits: Limits  # With an entry for each unit.
    sign: Any
    planned: dict[str, Any]  # The covariates from now on, where they are not each unit's last.
    now: Any  # The time from which each life runs, or NaN for that of the last reading.
    swing: Swing | None


class Present(NamedTuple):
    """Each unit now."""

    age: Array
    level: Array
    rate: Array
    threshold: Array
    wait: Array  # The exposure since its last reading.
    acceleration: Array  # The exposure for each unit of time from now on,
    pace: Pace | None  # or its steps under a schedule.


class Outlook(NamedTuple):
    """The components of each unit's life under one hypothesis. Their first axis runs over members."""

    components: tuple[tuple[Any, ...], ...]  # For each limit and group: a `FuturePath`, or else a `Life`.
    present: Present
    peaks: tuple[Peaks, ...]  # For each limit, where a life ends at the peak of a swing.
    sudden: HazardPath | None  # In exposure since the last reading.


def branches_of(state: ScorerState, sign: Any) -> Hypothesis:
    """The hypotheses that count, on a first axis, likeliest first. One with no weight copies the first.

    A branch whose `doubt` is 1 stands for the life before a jump that is not yet confirmed. The rest have 0.
    """
    xp = namespace((state, sign))
    weight = posterior(state)
    if weight.shape[1] == 1:
        only = jax.tree.map(lambda leaf: xp.swapaxes(xp.asarray(leaf), 0, 1), state.hypotheses)
        return only._replace(departure=only.departure._replace(doubt=xp.zeros_like(only.weight)))
    former = weight * former_shares(state.hypotheses, sign).astype(weight.dtype)
    weight = xp.concatenate([weight - former, xp.sum(former, axis=1, keepdims=True)], axis=1)
    order = xp.argsort(-weight.T, axis=0, stable=True)
    units = xp.arange(len(weight))[None]
    most = SETTINGS.most_in_forecast
    ranked = weight[units, order]
    # Taking off the weight of the first that is left out keeps a life continuous as the order changes.
    weight = xp.maximum(ranked[:most] - ranked[most, None], 0.0)
    weight = xp.concatenate([weight[:1] + 1e-30, weight[1:]])
    order = xp.where(weight > 0, order[:most], order[:1])
    in_doubt = order == former.shape[1]
    order = xp.where(in_doubt, xp.argmax(former, axis=1)[None], order)
    chosen = jax.tree.map(lambda leaf: xp.asarray(leaf)[units, order], state.hypotheses)
    return chosen._replace(
        weight=weight / xp.sum(weight, axis=0, keepdims=True),
        volatility=xp.where(in_doubt, 0.0, chosen.volatility),
        departure=chosen.departure._replace(doubt=in_doubt.astype(weight.dtype)),
    )


def _stress(effect: LogLinear, covariates: dict[str, Array]) -> Array:
    return effect.factor(
        jnp, jnp.stack(jnp.broadcast_arrays(*(covariates[name] for name in effect.names)), axis=-1)
    )


def at_planned_stress(
    member: Any, state: Any, covariates: dict[str, Array], planned: dict[str, Array]
) -> Any:
    """The state of a unit whose drift will be that of the planned covariates."""
    if getattr(member, "effect", None) is None:  # It cannot say, and passes its weight on.
        return state.replace(level=jnp.full_like(state.level, jnp.nan))
    ratio = (_stress(member.effect, covariates | planned) / _stress(member.effect, covariates))[:, None]
    return state.replace(
        drift=state.drift * ratio,
        coupling=state.coupling / ratio,
        drift_spread=state.drift_spread * ratio[..., None] ** 2,
    )


def _volatile(state: Any, volatility: Array) -> Any:
    """A rate that has just changed may change again."""
    more = (SETTINGS.rate_variation**2 * volatility / state.scale)[..., None] * state.drift
    widened = state.replace(
        drift_spread=state.drift_spread + more[..., None] * state.drift[..., None, :],
        level_spread=state.level_var / state.scale,
        coupling=jnp.zeros_like(state.coupling),
    )
    # The level's own covariance with the drift goes as the volatility comes, so that the life is continuous.
    kept = jnp.exp(-SETTINGS.decoupling * volatility)
    return widened.replace(
        level_spread=kept * state.level_spread + (1 - kept) * widened.level_spread,
        coupling=kept[..., None] * state.coupling,
    )


def _blurred(member: Any, state: Any, limit: Array, sd: Array | None) -> Any:
    """Only the distance to the limit matters, so the limit's variance is added to the level's."""
    if sd is None:
        return state
    spread = jax.jvp(member.transform, (limit,), (sd,))[1]
    return state.replace(level_spread=state.level_spread + spread**2 / state.scale)


@kernel
def look_ahead(
    ensemble: Ensemble,
    exposure: LogLinear | None,
    hazard: Hazard | None,
    clock: Clock,
    branch: Hypothesis,
    question: Question,
    last_exit: bool,
) -> Outlook:
    """The outlook under one hypothesis for each unit, whose members are stacked as the ensemble's are."""
    ensemble, exposure, hazard, clock, branch, question = cast(
        (ensemble, exposure, hazard, clock, branch, question), jnp.asarray(clock.time).dtype
    )
    limits = question.limits
    sign = question.sign
    acceleration = (
        jnp.ones_like(clock.time)
        if exposure is None
        else _stress(exposure, clock.covariates | question.planned)
    )
    if clock.rate is not None:
        acceleration *= clock.rate.factor
    now = jnp.where(jnp.isnan(question.now), clock.time, question.now)
    wait = jnp.nan_to_num(acceleration * (now - clock.time))
    pace = None
    if clock.pace is not None:
        steps = clock.pace
        if clock.rate is not None:
            steps = steps._replace(rates=steps.rates * clock.rate.factor[:, None])
        wait = jnp.nan_to_num(steps.since(jnp, clock.time).exposure(jnp, now - clock.time))
        pace = steps.since(jnp, now)
        acceleration = pace.at(jnp, jnp.zeros_like(now))
    usable = ~(now < clock.time) & jnp.isfinite(
        clock.exposure + acceleration + sum(clock.covariates.values())
    )

    if limits.starts is not None:
        assert branch.opening is not None
        limits = limits.starting_from(starting_level(ensemble, branch.opening), sign)
    sides = [(limits.level, sign)] + [(limits.opposite, -sign)] * (limits.opposite is not None)
    swing = question.swing
    # A learnt limit is a level of the wear itself.
    peaked = swing if limits.spread is None else None
    of_wear = [(limit if swing is None else limit - swing.mean, side) for limit, side in sides]
    if peaked is not None:
        of_wear = [(limit - side * peaked.decisive(side, last_exit), side) for limit, side in sides]

    def so_far(member: Any, own: Any) -> Any:
        return own_state(member, own, branch, jnp.nan_to_num(clock.exposure), sign)

    def current(member: Any, own: Any) -> Any:
        if clock.rate is not None:
            doubt = (clock.rate.error / jnp.sqrt(own.scale))[:, None] * own.drift
            own = own.replace(drift_spread=own.drift_spread + doubt[..., None] * doubt[..., None, :])
        if question.planned and exposure is None:
            own = at_planned_stress(member, own, clock.covariates, question.planned)
        return _volatile(own.replace(level=jnp.where(usable, own.level, jnp.nan)), branch.volatility)

    def components(member: Any, own: Any, past: Any) -> list[Any]:
        own = _blurred(member, own, limits.level, limits.spread if peaked is None else peaked.sd)
        rules = [FailureRule(*side, last_exit) for side in of_wear]
        if member.is_brownian:
            return [own_future(member, own, past, branch, rule) for rule in rules]
        return [member.life(own, rule, "accurate", None) for rule in rules]

    pasts = ensemble.map(so_far, branch.members, 1)
    states = ensemble.map(current, pasts, 1)
    each = eqx.filter_vmap(components, in_axes=(eqx.if_array(0), 1, 1))
    level, rate = _level_and_rate(ensemble, states, wait)
    age = select(jnp.isnan(clock.time), clock.time, now - branch.events.birth)
    peaks = () if peaked is None or last_exit else _peaks(ensemble, states, peaked, sides, acceleration)
    level = level if swing is None else level + swing.mean
    present = Present(age, level, rate * acceleration, limits.level, wait, acceleration, pace)
    sudden = None
    if hazard is not None:
        # It starts now, since a sudden failure before then would have been recorded.
        waits = wait[:, None] + hazard.waits
        levels = jax.vmap(lambda waits: _level_and_rate(ensemble, states, waits)[0], 1, 1)(waits)
        ages = (jnp.nan_to_num(clock.exposure) - branch.birth_exposure)[:, None] + waits
        sudden = HazardPath(waits, hazard.at(jnp, ages, levels))
    by_limit = zip(*map(each, ensemble.groups, states, pasts), strict=True)
    return Outlook(tuple(by_limit), present, peaks, sudden)


def _peaks(
    ensemble: Ensemble,
    states: tuple[State, ...],
    swing: Swing,
    sides: list[tuple[Array, Array]],
    acceleration: Array,
) -> tuple[Peaks, ...]:
    """The swing's next cycle in exposure, as it bears on each limit."""
    period = swing.period * acceleration

    def variance(member: Process, state: State, wait: Array) -> Array:
        sound = jnp.isfinite(state.level)
        state = state.replace(
            level=jnp.where(sound, state.level, 0.0), time=jnp.where(sound, state.time, 1.0)
        )
        slope = jax.jvp(
            lambda level: member.reading(state.replace(level=level)), (state.level,), (1 + 0 * wait,)
        )[1]
        return jnp.where(sound, slope**2 * member.forecast(state, state.time + wait).level_var, 0.0)

    each = [
        ensemble.measure(functools.partial(variance, wait=wait), states, 1) for wait in (0 * period, period)
    ]
    variances = jnp.stack([jnp.sum(ensemble.weights * one, axis=-1) for one in each], axis=1)
    level, rate = (finite_or(one, 0.0) for one in _level_and_rate(ensemble, states, 0 * period))
    return tuple(
        peaks_of(period, swing.toward(side), side * (limit - level), side * rate, variances)
        for limit, side in sides
    )


def _level_and_rate(ensemble: Ensemble, states: Any, wait: Array) -> tuple[Array, Array]:
    """The level after a wait, in the user's units, and its mean slope in exposure."""

    def measure(member: Any, state: Any) -> tuple[Array, Array]:
        sound = jnp.isfinite(state.level)
        state = state.replace(
            level=jnp.where(sound, state.level, 0.0), time=jnp.where(sound, state.time, 1.0)
        )
        later = member.forecast(state, state.time + wait)
        step = jnp.finfo(wait.dtype).eps ** 0.4 * jnp.where(later.time == 0, 1.0, jnp.abs(later.time))
        slope = (member.forecast(later.replace(level=0 * wait), later.time + step).level) / step
        level, rate = jax.jvp(
            lambda level: member.reading(later.replace(level=level)), (later.level,), (slope,)
        )
        return jnp.where(sound, level, jnp.nan), rate

    levels, rates = ensemble.measure(measure, states, 1)
    shares = ensemble.shares(jnp.isfinite(levels))
    total = jnp.sum(shares, axis=-1)
    level, rate = (jnp.sum(shares * jnp.where(shares > 0, one, 0.0), axis=-1) for one in (levels, rates))
    return jnp.where(total > 0, level, jnp.nan), jnp.where(total > 0, guarded_divide(rate, total), jnp.nan)
