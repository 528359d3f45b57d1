"""Many sensors fused into one wear reading, from the past alone."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import cast, floating, kernel, leading, varying


def _silu(x: Array) -> Array:
    return jax.nn.silu(x)  # JAX's own function cannot be pickled.


class Memory(NamedTuple):
    """All that the index keeps of a unit's past. The last of the averages is the baseline."""

    first_time: Float[Array, "..."]
    time: Float[Array, "..."]
    means: Float[Array, "average ... sensor"]
    weights: Float[Array, "average ... sensor"]


class HealthIndex(eqx.Module):
    """A causal network that turns a unit's sensors into one value per reading, for `Readings`.

    Each sensor is averaged over the past with weights exp(−(now − t)/span), once for each span, and
    with weights exp(−(t − first)/baseline) to remember how the unit was when new. One linear map takes
    each of these averages down to a few channels, and a perceptron reads them all, with the unit's age.
    The memory has a fixed size, so `update` takes one more reading at constant cost.

    Standardise the sensors first. A NaN sensor is left out of its averages, which are 0 until it is first
    read. The index is NaN where the time or every sensor is NaN, or a reading is older than the one before.

    Args:
        sensors: How many there are.
        spans: In units of time. A geometric series from a few readings to about a lifetime serves well.
        key: A JAX random key, for the first weights.
        baseline: In units of time; by default the geometric mean of the spans.
        channels: The rank of the linear map: about the number of ways in which units wear.
        width, depth: Of the perceptron. With depth 0 the index is linear in the averages and the age.
        dtype: Of the weights; by default JAX's own float.
    """

    fuse: eqx.nn.Linear
    network: eqx.nn.MLP
    spans: tuple[float, ...] = eqx.field(static=True)
    baseline: float = eqx.field(static=True)

    def __init__(
        self,
        sensors: int,
        spans: Sequence[float],
        *,
        key: PRNGKeyArray,
        baseline: float | None = None,
        channels: int = 4,
        width: int = 32,
        depth: int = 2,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.spans = tuple(float(span) for span in spans)
        if not self.spans or not all(0 < span < float("inf") for span in self.spans):
            raise ValueError(f"spans must be one or more finite times above 0; got {self.spans}")
        self.baseline = statistics.geometric_mean(self.spans) if baseline is None else float(baseline)
        if not self.baseline > 0:
            raise ValueError(f"baseline must be above 0; got {baseline}")
        first, second = jax.random.split(key)
        features = channels * (len(self.spans) + 1) + 1
        self.fuse = eqx.nn.Linear(sensors, channels, use_bias=False, dtype=dtype, key=first)
        self.network = eqx.nn.MLP(
            features, "scalar", width, depth, _silu, jnp.asarray, dtype=dtype, key=second
        )

    def __call__(
        self, times: Float[ArrayLike, "... reading"], sensors: Float[ArrayLike, "... reading sensor"]
    ) -> Float[Array, "... reading"]:
        """The index at every reading, in the sensors' dtype. `times` are ages, and broadcast."""
        times, sensors = self._checked(times, sensors)
        if sensors.ndim < 2 or times.shape[-1:] != sensors.shape[-2:-1]:
            raise ValueError(
                "times must be (..., reading) and sensors (..., reading, sensor); "
                f"got {times.shape} and {sensors.shape}"
            )
        return _history(self, times, sensors)

    def initial_memory(self, shape: tuple[int, ...] = (), dtype: DTypeLike | None = None) -> Memory:
        """The memory of a batch of units not yet read.

        Args:
            shape: Of the batch.
            dtype: By default, that of the weights.
        """
        unread = jnp.full(shape, jnp.nan, dtype or self.fuse.weight.dtype)
        zero = jnp.zeros((len(self.spans) + 1, *shape, self.fuse.weight.shape[1]), unread.dtype)
        return Memory(unread, unread, zero, zero)

    def update(
        self, memory: Memory, time: Float[ArrayLike, "..."], sensors: Float[ArrayLike, "... sensor"]
    ) -> tuple[Memory, Float[Array, "..."]]:
        """The memory after one more reading for each unit, and the index there.

        Args:
            memory: From `initial_memory` or the last update.
            time: Each reading's age. One that is older than the memory is skipped.
            sensors: Of shape (..., sensor), with NaN for a gap.
        """
        return _update(self, memory, *self._checked(time, jnp.asarray(sensors, memory.time.dtype)))

    def _checked(self, times: ArrayLike, sensors: ArrayLike) -> tuple[Array, Array]:
        values = floating(sensors)
        if values.shape[-1:] != (self.fuse.in_features,):
            raise ValueError(f"sensors need a last axis of {self.fuse.in_features}; got shape {values.shape}")
        return jnp.asarray(times, values.dtype), values


def remember(index: HealthIndex, memory: Memory, time: Array, sensors: Array) -> tuple[Memory, Array]:
    """The memory with one more reading, and whether the reading counts."""
    present = jnp.any(~jnp.isnan(sensors), axis=-1) & ~jnp.isnan(time) & ~(time < memory.time)
    seen = present[..., None] & ~jnp.isnan(sensors)
    now = jnp.where(present, time, memory.time)
    first = jnp.where(jnp.isnan(memory.first_time), now, memory.first_time)
    fading = jnp.exp(-jnp.nan_to_num(now - memory.time) / leading(jnp.array(index.spans), now))
    novelty = jnp.exp(-jnp.nan_to_num(now - first) / index.baseline)[None]
    kept = jnp.concatenate([fading, jnp.ones_like(novelty)])[..., None]
    added = jnp.where(seen, jnp.concatenate([jnp.ones_like(fading), novelty])[..., None], 0.0)
    weights = kept * memory.weights + added
    share = added / jnp.where(weights > 0, weights, 1.0)
    means = memory.means + share * (jnp.where(seen, sensors, 0.0) - memory.means)
    return Memory(first, now, means, weights), present


@jax.default_matmul_precision("highest")  # An accelerator's default keeps about three digits of float32.
def read_out(index: HealthIndex, means: Array, time: Array, present: Array) -> Array:
    index = cast(index, means.dtype)
    channels = jnp.moveaxis(means @ index.fuse.weight.T, 0, -2).reshape((time.size, -1))
    age = jnp.where(present, time, 0.0).reshape((-1, 1)) / max(index.spans)
    value = jax.vmap(index.network)(jnp.concatenate([channels, age], axis=-1))
    return jnp.where(present, value.reshape(time.shape), jnp.nan)


@kernel
def _history(index: HealthIndex, times: Array, sensors: Array) -> Array:
    shape = jnp.broadcast_shapes(times.shape, sensors.shape[:-1])
    times = jnp.moveaxis(jnp.broadcast_to(times, shape), -1, 0)

    def visit(memory: Memory, reading: tuple[Array, Array]) -> tuple[Memory, tuple[Array, Array]]:
        memory, present = remember(index, memory, *reading)
        return memory, (memory.means, present)

    # The averages have no parameters, so training takes no gradient through this loop.
    start, sensors = varying((index.initial_memory(shape[:-1], sensors.dtype), sensors))
    _, (means, present) = jax.lax.scan(visit, start, (times, jnp.moveaxis(sensors, -2, 0)))
    return jnp.moveaxis(read_out(index, jnp.moveaxis(means, 1, 0), times, present), 0, -1)


@kernel
def _update(index: HealthIndex, memory: Memory, time: Array, sensors: Array) -> tuple[Memory, Array]:
    time = jnp.broadcast_to(time, memory.time.shape)
    memory, present = remember(index, memory, time, sensors)
    return memory, read_out(index, memory.means, time, present)
