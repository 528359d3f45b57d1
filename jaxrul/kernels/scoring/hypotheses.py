"""Operations on hypotheses: what each anomaly does to one, and how several are merged.

Arrays here have hypotheses on any first axes, and then units.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arrays import guarded_divide
from ..backends import settings
from .innovations import mean_drift
from .members import Ensemble
from .settings import SETTINGS
from .state import OPENING, Departure, Events, Hypothesis, Opening


class Reading(NamedTuple):
    """One reading of each unit. Where there is none, `present` is false and the numbers are stand-ins."""

    time: Array
    exposure: Array
    value: Array
    present: Array


def _spread_over(mask: Array, leaf: Array) -> Array:
    return mask.reshape(mask.shape + (1,) * (leaf.ndim - mask.ndim))


def select(mask: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two trees, with the mask on their leading axes."""
    return jax.tree.map(lambda a, b: jnp.where(_spread_over(mask, a), a, b), chosen, other)


def with_place(hypotheses: Any, place: int, other: Any) -> Any:
    """A tree of hypotheses with one replaced. Unlike an indexed update, a selection vectorises."""

    def replaced(whole: Array, part: Array) -> Array:
        return jnp.where(_spread_over(jnp.arange(len(whole)) == place, whole), part, whole)

    return jax.tree.map(replaced, hypotheses, other)


def computed_once(tree: PyTree) -> PyTree:
    """The same tree, with its arithmetic done here and not again in each kernel that reads it.

    On a CPU, XLA copies any cheap operation into its readers, and drops `optimization_barrier` first. It
    never copies a division, so these are divided by ones that it cannot see. Records are only selected.
    """

    def divided(leaf: Any) -> Any:
        if isinstance(leaf, Events | Opening) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf / jax.lax.optimization_barrier(jnp.ones_like(leaf))

    if not settings().tiled:
        return tree
    return jax.tree.map(divided, tree, is_leaf=lambda node: isinstance(node, Events | Opening))


def total(terms: Array) -> Array:
    """The sum over hypotheses, which are too few for a reduction to pay."""
    return sum(terms[1:], terms[0])


def share_of(part: Array, rest: Array) -> Array:
    """part / (part + rest), and 0 if both are. Its gradient stays finite however small they are."""
    size = jax.lax.stop_gradient(part + rest)
    known = size > jnp.finfo(size.dtype).tiny ** 0.85
    size = jnp.where(known, size, 1.0)
    return jnp.where(known, (part / size) / jnp.where(known, part / size + rest / size, 1.0), 0.0)


class Shares(NamedTuple):
    """How several hypotheses make up one, on a first axis."""

    parts: Array
    heaviest: Array

    @staticmethod
    def of(weights: Array) -> "Shares":
        """One that is far lighter than the heaviest has no part. If none has weight, the first has all.

        Plain moment matching would let a trace of a fault code ruin the level, and a plain choice would make
        forecasts jump.
        """
        kept = jnp.maximum(weights - functools.reduce(jnp.maximum, weights) / SETTINGS.merging_odds, 0.0)
        parts = share_of(kept, total(kept) - kept)
        first = jnp.where(total(parts) > 0, parts[0], 1.0)
        return computed_once(Shares(with_place(parts, 0, first), jnp.argmax(parts, axis=0).astype(jnp.int32)))

    def pick(self, tree: PyTree) -> Any:
        """The heaviest's."""

        def chosen(leaf: Array) -> Array:
            result = leaf[0]
            for place in range(1, len(leaf)):
                result = jnp.where(_spread_over(self.heaviest == place, result), leaf[place], result)
            return result

        return jax.tree.map(chosen, tree)

    def mean(self, tree: PyTree) -> Any:
        """The weighted mean. A NaN that has no part spoils neither the result nor its gradient."""

        return jax.tree.map(lambda leaf: _weighted_sum(_spread_over(self.parts, leaf), leaf), tree)


@jax.custom_jvp
def _weighted_sum(parts: Array, values: Array) -> Array:
    return total(jnp.where(parts > 0, parts * values, 0.0))


@_weighted_sum.defjvp
def _weighted_sum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    parts, values = primals
    parts_dot, values_dot = tangents
    finite = jnp.isfinite(values)
    slopes = parts_dot * jnp.where(finite, values, 0.0) + parts * jnp.where(finite, values_dot, 0.0)
    return _weighted_sum(parts, values), total(slopes)


def merge(shares: Shares, stacked: Hypothesis) -> Hypothesis:
    """One hypothesis from those on the first axis: their whole weight, moments and the heaviest's events."""

    def gaussian(states: Any) -> Any:
        state = shares.mean(states)
        level, drift = (
            jnp.where(jnp.isfinite(gap), gap, 0.0)
            for gap in (states.level - state.level, states.drift - state.drift)
        )
        level_var, drift_cov = shares.mean((level * level, drift[..., None] * drift[..., None, :]))
        return state.replace(
            level_spread=state.level_spread + level_var / state.scale,
            drift_spread=state.drift_spread + drift_cov / state.scale[..., None, None],
        )

    events = shares.pick(stacked.events)
    change_time = shares.mean(stacked.events.change_time)
    change_time = jnp.where(jnp.isnan(change_time), events.change_time, change_time)
    return Hypothesis(
        weight=total(stacked.weight),
        members=tuple(map(gaussian, stacked.members)),
        birth_exposure=shares.mean(stacked.birth_exposure),
        scale=shares.mean(stacked.scale),
        innovation=shares.mean(stacked.innovation),
        volatility=shares.mean(stacked.volatility),
        events=events._replace(outliers=shares.mean(stacked.events.outliers), change_time=change_time),
        departure=_merged_departure(shares, stacked.departure),
        opening=shares.pick(stacked.opening),
    )


def _merged_departure(shares: Shares, stacked: Departure) -> Departure:
    """Each record is averaged over the hypotheses that have it."""

    def among(present: Array, number: Array) -> Array:
        return guarded_divide(shares.mean(present * number), shares.mean(present))

    return Departure(
        changed=shares.mean(stacked.changed),
        change_exposure=among(stacked.changed, stacked.change_exposure),
        change_level=among(stacked.changed, stacked.change_level),
        excess=shares.mean(stacked.excess),
        doubt=shares.mean(stacked.doubt),
        jump_exposure=among(stacked.doubt, stacked.jump_exposure),
        level_before=among(stacked.doubt, stacked.level_before),
        level_after=among(stacked.doubt, stacked.level_after),
        former_birth=among(stacked.doubt, stacked.former_birth),
    )


def unread_states(ensemble: Ensemble, like: Hypothesis) -> tuple[Any, ...]:
    """The members' states before a first reading."""
    zero = jnp.zeros_like(like.weight)
    return ensemble.map(lambda member, _: member.first_state(zero, None, zero), like.members, zero.ndim)


def absorb(ensemble: Ensemble, before: Hypothesis, reading: Reading) -> Hypothesis:
    """The hypothesis after a Kalman step on the reading, where that is present."""
    age = reading.exposure - before.birth_exposure
    value = jnp.where(reading.present, reading.value, jnp.nan)
    members = ensemble.map(lambda member, state: member.step(state, age, value)[0], before.members, age.ndim)
    first = reading.present & jnp.isnan(before.events.first_time)
    events = before.events._replace(first_time=jnp.where(first, reading.time, before.events.first_time))
    opening = before.opening
    if opening is not None:
        places = jnp.arange(opening.values.shape[-1], dtype=age.dtype)
        place = reading.present[..., None] & (opening.count[..., None] == places)
        opening = Opening(
            exposures=jnp.where(place, reading.exposure[..., None], opening.exposures),
            values=jnp.where(place, reading.value[..., None], opening.values),
            count=jnp.where(reading.present, jnp.minimum(opening.count + 1, OPENING), opening.count),
        )
    return before._replace(members=members, events=events, opening=opening)


def with_outlier(parent: Hypothesis, time: Array) -> Hypothesis:
    """The reading at this time begins a run of outliers."""
    return parent._replace(
        events=parent.events._replace(outliers=parent.events.outliers + 1, outlier_time=time)
    )


def with_onset(parent: Hypothesis, last: Reading, ahead: Array) -> Hypothesis:
    """The unit leaves its fleet's path after the last reading, unless it is `ahead` since it left before."""
    old = parent.departure
    earlier = old.changed * ahead
    departure = old._replace(
        changed=jnp.ones_like(ahead),
        change_exposure=earlier * old.change_exposure + (1 - earlier) * jnp.nan_to_num(last.exposure),
        change_level=earlier * old.change_level + (1 - earlier) * jnp.nan_to_num(last.value),
    )
    return parent._replace(departure=departure)


def with_jump(parent: Hypothesis, reading: Reading, error: Array) -> Hypothesis:
    """Keep the life before this reading in doubt. One that is still in doubt is the one to keep."""
    old = parent.departure

    def kept(earlier: Array, now: Array) -> Array:
        return old.doubt * earlier + (1 - old.doubt) * now

    departure = old._replace(
        doubt=jnp.ones_like(old.doubt),
        jump_exposure=kept(old.jump_exposure, reading.exposure),
        level_before=kept(old.level_before, reading.value - error),
        level_after=reading.value,
        former_birth=kept(old.former_birth, parent.birth_exposure),
    )
    return parent._replace(departure=departure)


def with_level_shift(parent: Hypothesis, time: Array, size: Array) -> Hypothesis:
    """The drift is kept, and the next reading sets the level."""
    assert parent.opening is not None
    return parent._replace(
        members=tuple(state._without_level() for state in parent.members),
        events=parent.events._replace(shifts=parent.events.shifts + 1, shift_time=time, shift_size=size),
        opening=parent.opening._replace(count=jnp.full_like(time, OPENING)),
    )


def has_barely_begun(hypothesis: Hypothesis, last_value: Array) -> Array:
    """Whether a life's readings are so few, or so alike, that all of them may be outliers."""
    assert hypothesis.opening is not None
    return (hypothesis.opening.count <= SETTINGS.most_false_starts) | (
        hypothesis.opening.values[..., 0] == last_value
    )


def with_restart(ensemble: Ensemble, parent: Hypothesis, reading: Reading, false_start: Array) -> Hypothesis:
    """The past is forgotten: the unit is renewed, or after a `false_start`, keeps its age."""
    assert parent.opening is not None
    old = parent.events
    zero = jnp.zeros_like(reading.time)
    none = jnp.full_like(reading.time, jnp.nan)
    renewed = Events(
        birth=reading.time,
        first_time=none,
        renewals=old.renewals + 1,
        former_life=reading.time - old.birth,
        outliers=zero,
        outlier_time=none,
        shifts=zero,
        shift_time=none,
        shift_size=none,
        change_time=none,
    )
    same_life = {"birth": old.birth, "renewals": old.renewals, "former_life": old.former_life}
    corrected = renewed._replace(**same_life, outliers=zero + 1, outlier_time=old.first_time)
    empty = jnp.full_like(parent.opening.values, jnp.nan)
    return parent._replace(
        members=unread_states(ensemble, parent),
        birth_exposure=jnp.where(false_start, parent.birth_exposure, reading.exposure),
        scale=zero + 1,
        volatility=zero,
        events=select(false_start, corrected, renewed),
        departure=parent.departure._replace(
            changed=zero, doubt=jnp.where(false_start, zero, parent.departure.doubt)
        ),
        opening=Opening(empty, empty, zero),
    )


def with_change_point(
    ensemble: Ensemble, parent: Hypothesis, time: Array, own: Array, spread: Array
) -> Hypothesis:
    """The drift changes by a normal multiple of a reference drift, whose mean is `SETTINGS.change_mean`.

    Args:
        ensemble: The members.
        parent: The hypothesis before the change.
        time: That of the first reading after it.
        own: For each member, 1 if the reference is the unit's own drift, and 0 if it is the fleet's.
        spread: The standard deviation of that multiple.
    """

    def changed(member: Any, state: Any, factors: Any) -> Any:
        own, spread = (factor[..., None] for factor in factors)
        reference = own * state.drift + (1 - own) * mean_drift(member, state)
        unknown = spread * reference / jnp.sqrt(state.scale)[..., None]
        # The level so far owes nothing to the new drift.
        return state.replace(
            drift=state.drift + SETTINGS.change_mean * reference,
            drift_spread=state.drift_spread + unknown[..., None] * unknown[..., None, :],
            level_spread=state.level_var / state.scale,
            coupling=jnp.zeros_like(state.coupling),
        )

    members = ensemble.map(changed, parent.members, time.ndim, ensemble.split((own, spread), parent.members))
    return parent._replace(
        members=members,
        volatility=parent.volatility + 1,
        events=parent.events._replace(change_time=time),
    )
