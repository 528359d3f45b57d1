"""A weighted average of lives."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..arrays import LOG_ZERO, frozen, guarded_log, kernel
from .base import Life

Group = tuple[Life, Float[Array, "... member"]]
"""Members and their weights. Several that are alike lie along a last batch axis, and so compile once."""


class MixtureLife(Life):
    """Each member's law with its weight. A member of weight 0 is ignored, even if it is NaN."""

    groups: list[Group]
    p_failed: Array
    p_never: Array

    def _measured(self, measure: Callable[..., PyTree], *times: Array) -> list[tuple[Array, PyTree]]:
        """For each group, its weights and `measure(life, *times)`, with members on a last axis."""
        found = []
        for life, weights in self.groups:
            if life.shape == weights.shape:
                values = measure(life, *(time[..., None] for time in times))
            else:
                values = jax.tree.map(lambda value: value[..., None], measure(life, *times))
            found.append((weights, values))
        return found

    def _average(self, measure: Callable[..., PyTree], *times: Array) -> PyTree:
        sums = [
            jax.tree.map(partial(_weighted, weights), values)
            for weights, values in self._measured(measure, *times)
        ]
        return jax.tree.map(lambda *parts: sum(parts), *sums)

    def _log_average(self, measure: Callable[..., PyTree], *times: Array) -> PyTree:
        def weighted(weights: Array, logs: Array) -> Array:
            return jnp.where(weights > 0, logs + guarded_log(weights), LOG_ZERO)

        terms = [
            jax.tree.map(partial(weighted, weights), logs)
            for weights, logs in self._measured(measure, *times)
        ]
        return jax.tree.map(lambda *parts: jax.nn.logsumexp(jnp.concatenate(parts, axis=-1), axis=-1), *terms)

    def _compact(self) -> "MixtureLife":
        """Single members keep what their far tails need, such as a trend. Without it, many are alike."""
        if all(life.shape == weights.shape for life, weights in self.groups):
            return self
        alike = {}
        for life, weights in self.groups:
            compact = life._compact()
            alike.setdefault(jax.tree.structure(compact), []).append((compact, weights[..., 0]))
        groups = [
            jax.tree.map(lambda *leaves: jnp.stack(leaves, len(self.shape)), *one) for one in alike.values()
        ]
        return dataclasses.replace(self, groups=groups)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        return self._compact()._average(lambda life, time: life._tails(time), time)

    def _density(self, time: Array) -> Array:
        return self._compact()._average(lambda life, time: life._density(time), time)

    def _search_terms(self, time: Array) -> tuple[Array, Array, Array]:
        return self._compact()._average(lambda life, time: life._search_terms(time), time)

    def _log_density(self, time: Array) -> Array:
        return self._log_average(lambda life, time: life._log_density(time), time)

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        return self._log_average(lambda life, time: life._log_tails(time), time)

    def _log_masses(self) -> tuple[Array, Array]:
        return self._log_average(lambda life: life._log_masses())

    def _rough_quantile(self, below: Array, above: Array) -> Array | None:
        if len(self.groups) > 1:
            return None
        return self._average(lambda life, *masses: life._rough_quantile(*masses), below, above)

    def _has_moment(self, order: int) -> Array:
        return self._average(lambda life: (~life._has_moment(order)).astype(self.p_never.dtype)) == 0

    def _typical(self) -> tuple[Array, Array]:
        def by_mass(life: Life) -> tuple[Array, Array, Array]:
            centre, width = life._typical()
            mass = jnp.maximum(1 - life.p_failed - life.p_never, 0.0) + 1e-12
            return mass, mass * jnp.log(centre), mass * width

        mass, centre, width = frozen(self)._compact()._average(by_mass)
        return jnp.exp(centre / mass), width / mass


def _weighted(weights: Array, values: Array) -> Array:
    return jnp.sum(weights * jnp.where(weights > 0, values, 0.0), axis=-1)


@kernel
def mixture_life(groups: list[Group]) -> MixtureLife:
    """Mix groups of lives. One that is NaN for a unit passes its weight to the others."""
    columns = [
        (life.p_failed.reshape(own.shape), life.p_never.reshape(own.shape), own) for life, own in groups
    ]
    failed, never, weights = (jnp.concatenate(column, axis=-1) for column in zip(*columns, strict=True))
    kept = jnp.where(jnp.isnan(failed), 0.0, weights)
    total = jnp.sum(kept, axis=-1, keepdims=True)
    weights = jnp.where(total > 0, kept / jnp.where(total > 0, total, 1.0), weights)

    def mean(mass: Array) -> Array:
        # Weights sum to 1 only to rounding, and a certain event must stay certain.
        certain = jnp.all((mass == 1) | (weights == 0), axis=-1)
        return jnp.where(certain, 1.0, jnp.minimum(_weighted(weights, mass), 1.0))

    shares = jnp.split(weights, list(itertools.accumulate(own.shape[-1] for _, own in groups[:-1])), axis=-1)
    groups = [(life, share) for (life, _), share in zip(groups, shares, strict=True)]
    return MixtureLife(groups=groups, p_failed=mean(failed), p_never=mean(never))


@kernel
def mixture_of(lives: list[Life], weights: Float[Array, "... member"]) -> MixtureLife:
    """Mix single lives of one batch shape."""
    weights = jnp.broadcast_to(weights, (*lives[0].shape, len(lives)))
    return mixture_life([(life, weights[..., index, None]) for index, life in enumerate(lives)])
