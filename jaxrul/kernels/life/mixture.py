"""A weighted average of lives."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import LOG_ZERO, frozen, guarded_log, kernel
from .base import Life


class StackedLife(Life):
    """A mixture whose members are in groups that are alike, along a last batch axis. Each compiles once."""

    groups: list[tuple[Life, Float[Array, "... member"]]]
    p_failed: Array
    p_never: Array

    def _average(self, measure: Callable[[Life], Any]) -> Any:
        sums = [jax.tree.map(partial(_weighted, weights), measure(life)) for life, weights in self.groups]
        return jax.tree.map(lambda *parts: sum(parts), *sums)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        return self._average(lambda life: life._tails(time[..., None]))

    def _density(self, time: Array) -> Array:
        return self._average(lambda life: life._density(time[..., None]))

    def _search_terms(self, time: Array) -> tuple[Array, Array, Array]:
        return self._average(lambda life: life._search_terms(time[..., None]))

    def _rough_quantile(self, below: Array, above: Array) -> Array | None:
        if len(self.groups) > 1:
            return None
        life, weights = self.groups[0]
        times = life._rough_quantile(below[..., None], above[..., None])
        return None if times is None else _weighted(weights, times)

    def _log_average(self, measure: Callable[[Life], Any]) -> Any:
        def weighted(weights: Array, logs: Array) -> Array:
            return jnp.where(weights > 0, logs + guarded_log(weights), LOG_ZERO)

        terms = [jax.tree.map(partial(weighted, weights), measure(life)) for life, weights in self.groups]
        return jax.tree.map(lambda *parts: jax.nn.logsumexp(jnp.concatenate(parts, axis=-1), axis=-1), *terms)

    def _log_density(self, time: Array) -> Array:
        return self._log_average(lambda life: life._log_density(time[..., None]))

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        return self._log_average(lambda life: life._log_tails(time[..., None]))

    def _log_masses(self) -> tuple[Array, Array]:
        return self._log_average(lambda life: life._log_masses())

    def _has_moment(self, order: int) -> Array:
        return self._average(lambda life: (~life._has_moment(order)).astype(self.p_never.dtype)) == 0

    def _typical(self) -> tuple[Array, Array]:
        def by_mass(life: Life) -> tuple[Array, Array, Array]:
            (centre, width), mass = (
                life._typical(),
                jnp.maximum(1 - life.p_failed - life.p_never, 0.0) + 1e-12,
            )
            return mass, mass * jnp.log(centre), mass * width

        mass, centre, width = self._average(by_mass)
        return jnp.exp(centre / mass), width / mass


def _stack_alike(lives: list[Life], weights: Array) -> list[tuple[Life, Array]]:
    """The groups of a `StackedLife`."""
    groups: dict[Any, list[tuple[Life, Any]]] = {}
    for index, life in enumerate(lives):
        groups.setdefault(jax.tree.structure(life), []).append((life, weights[..., index]))
    return [
        jax.tree.map(lambda *leaves: jnp.stack(leaves, weights.ndim - 1), *group) for group in groups.values()
    ]


@kernel
def stacked_life(groups: list[tuple[Life, Array]]) -> StackedLife:
    """Mix groups of lives. One that is NaN for a unit passes its weight to the others."""
    columns = [(life.p_failed, life.p_never, weights) for life, weights in groups]
    weights, failed, never = _mix_masses(
        *(jnp.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True))
    )
    shares = jnp.split(weights, list(itertools.accumulate(one.shape[-1] for _, one in groups))[:-1], axis=-1)
    mixed = [(life, share) for (life, _), share in zip(groups, shares, strict=True)]
    return StackedLife(groups=mixed, p_failed=failed, p_never=never)


class MixtureLife(Life):
    """Each member's law with its weight. A member of weight 0 is ignored, even if it is NaN."""

    members: tuple[Life, ...]
    weights: Float[Array, "... member"]
    p_failed: Array
    p_never: Array

    def _compact(self) -> "StackedLife":
        lives = [member._compact() for member in self.members]
        return StackedLife(
            groups=_stack_alike(lives, self.weights), p_failed=self.p_failed, p_never=self.p_never
        )

    def _log_average(self, measure: Callable[[Life], Any]) -> Any:
        def combine(*logs: Array) -> Array:
            stacked = jnp.stack(jnp.broadcast_arrays(*logs), axis=-1)
            terms = jnp.where(self.weights > 0, stacked + guarded_log(self.weights), LOG_ZERO)
            return jax.nn.logsumexp(terms, axis=-1)

        return jax.tree.map(combine, *(measure(member) for member in self.members))

    def _tails(self, time: Array) -> tuple[Array, Array]:
        return self._compact()._tails(time)

    def _density(self, time: Array) -> Array:
        return self._compact()._density(time)

    def _log_density(self, time: Array) -> Array:
        return self._log_average(lambda life: life._log_density(time))

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        return self._log_average(lambda life: life._log_tails(time))

    def _log_masses(self) -> tuple[Array, Array]:
        return self._log_average(lambda life: life._log_masses())

    def _typical(self) -> tuple[Array, Array]:
        return frozen(self)._compact()._typical()

    def _has_moment(self, order: int) -> Array:
        finite = jnp.stack([member._has_moment(order) for member in self.members], axis=-1)
        return jnp.all(finite | (self.weights == 0), axis=-1)


def _weighted(weights: Array, values: Array) -> Array:
    return jnp.sum(weights * jnp.where(weights > 0, values, 0.0), axis=-1)


def mixture_life(members: list[Life], weights: Array) -> MixtureLife:
    """Mix lives of one batch shape. One that is NaN for a unit passes its weight to the others."""
    failed, never = [one.p_failed for one in members], [one.p_never for one in members]
    weights, failed, never = _mix_masses(failed, never, weights)
    return MixtureLife(members=tuple(members), weights=weights, p_failed=failed, p_never=never)


@kernel
def _mix_masses(failed: Any, never: Any, weights: Array) -> tuple[Array, Array, Array]:
    """Masses have members on a last axis, or are in a list."""
    failed, never = (jnp.stack(mass, axis=-1) if isinstance(mass, list) else mass for mass in (failed, never))
    kept = jnp.where(jnp.isnan(failed), 0.0, weights)
    total = jnp.sum(kept, axis=-1, keepdims=True)
    weights = jnp.where(total > 0, kept / jnp.where(total > 0, total, 1.0), weights)

    def mean(mass: Array) -> Array:
        # Weights sum to 1 only to rounding, and a certain event must stay certain.
        certain = jnp.all((mass == 1) | (weights == 0), axis=-1)
        return jnp.where(certain, 1.0, jnp.minimum(_weighted(weights, mass), 1.0))

    return weights, mean(failed), mean(never)
