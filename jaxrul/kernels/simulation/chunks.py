"""Many paths: shared between devices, and on each device run in chunks of a fixed size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Float

from ..arrays import kernel
from ..backends import settings
from .paths import Outcomes, run_paths
from .plan import Plan

_LEAST_CHUNK = 16
_PATHS_PER_COPY = 2**13


def mesh_of(devices: Any) -> Mesh:
    chosen = jax.local_devices() if devices is None else list(devices)
    return Mesh(np.array(chosen), ("paths",), axis_types=(AxisType.Auto,))


def delay_between(first_passage: Array, last_exit: Array) -> Array:
    return jnp.where(last_exit == jnp.inf, jnp.inf, jnp.maximum(last_exit - first_passage, 0.0))


def _sizes(plan: Plan, n: int, mesh: Mesh) -> tuple[int, int]:
    """The paths of each unit on one device, and in one chunk."""
    lanes = settings(mesh.devices.flat[0]).paths_per_chunk
    share = -(-n // mesh.size)
    return share, min(share, max(lanes // len(plan.weights), _LEAST_CHUNK))


def _on_devices(work: Callable[..., Any], mesh: Mesh, *arguments: Any) -> Any:
    """Run `work(device's index, *arguments)` on each device, and join the results along their first axis."""
    if mesh.size == 1:
        return work(jnp.int32(0), *arguments)
    return jax.shard_map(
        lambda *arguments: work(jax.lax.axis_index("paths"), *arguments),
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec("paths"),
        check_vma=False,
    )(*arguments)


def _numbers(first: Array, count: int) -> Array:
    return first.astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)


@kernel
def all_lives(plan: Plan, n: int, shape: tuple[int, ...], mesh: Mesh) -> Outcomes:
    """Every path's lives, with shape (n, *shape)."""
    share, chunk = _sizes(plan, n, mesh)

    def work(device: Array, plan: Plan) -> Outcomes:
        def fill(index: Array, lives: Outcomes) -> Outcomes:
            # The last chunk overlaps the one before, so the result needs no padding and no copy.
            first = jnp.minimum(index * chunk, share - chunk)
            new = run_paths(plan, _numbers(device * share + first, chunk))
            return jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_slice_in_dim(
                    whole, part.T.reshape(chunk, *shape), first, axis=0
                ),
                lives,
                new,
            )

        blank = jnp.zeros((share, *shape), plan.weights.dtype)
        lives = Outcomes(
            blank, blank, *(None if ask is None else blank for ask in (plan.horizon, plan.dwell))
        )
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-share // chunk)), fill, lives)

    return jax.tree.map(lambda lives: lives[:n], _on_devices(work, mesh, plan))


def shares_below(
    plan: Plan, times: Float[Array, "time ..."], n: int, shape: tuple[int, ...], mesh: Mesh
) -> tuple[Outcomes, Float[Array, "time ..."]]:
    """The share of each kind of life, and of exit delays, that is finite and at most each time."""
    return _shares_below(plan, times, np.asarray(n, np.int32), _sizes(plan, n, mesh)[1], shape, mesh)


def _count_below(edges: Float[Array, "unit edge"], values: Float[Array, "unit value"]) -> Array:
    """How many of a unit's sorted edges are below each of its values. `searchsorted` takes twice as long."""
    depth = edges.shape[1].bit_length()
    padded = jnp.pad(edges, [(0, 0), (0, 2**depth - edges.shape[1])], constant_values=jnp.inf).ravel()
    first = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0) << depth

    def halve(place: Array, stride: Array) -> tuple[Array, None]:
        edge = padded.at[place + stride - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return place + stride * (edge < values).astype(jnp.int32), None

    strides = jnp.asarray(2 ** np.arange(depth)[::-1], jnp.int32)
    return jax.lax.scan(halve, first, strides, unroll=settings().static_steps)[0] - first


@kernel
def _shares_below(
    plan: Plan, times: Array, n: Any, chunk: int, shape: tuple[int, ...], mesh: Mesh
) -> tuple[Outcomes, Array]:
    count = len(times)
    units = len(plan.weights)
    times = times.reshape((count,) + (1,) * (len(shape) + 1 - times.ndim) + times.shape[1:])
    times = jnp.broadcast_to(times, (count, *shape)).reshape(count, units).T
    capped = jnp.minimum(jnp.nan_to_num(times), jnp.finfo(times.dtype).max)
    edges = jnp.sort(capped, axis=-1)
    kinds = jax.tree.structure((Outcomes(0, 0, plan.horizon, plan.dwell), 0))  # pyright: ignore
    size = units * kinds.num_leaves * (count + 2)
    # A GPU's threads would queue to add to the same few bins, so neighbours have copies of their own.
    copies = max(chunk // _PATHS_PER_COPY, 1)

    def work(device: Array, plan: Plan, edges: Array, n: Array) -> Array:
        share = -(-n // mesh.size)

        def add(index: Array, bins: Array) -> Array:
            within = index * chunk + jnp.arange(chunk, dtype=jnp.int32)
            new = run_paths(plan, _numbers(device * share + index * chunk, chunk))
            wanted = ((within < share) & (device * share + within < n)).astype(jnp.int32)
            each_kind = jax.tree.leaves((new, delay_between(new.first_passage, new.last_exit)))
            for kind, lives in enumerate(each_kind):
                # After the times' own bins come one for later lives and one for NaN.
                slot = jnp.where(jnp.isnan(lives), count + 1, _count_below(edges, lives))
                slot += first_bins[:, kind, None] + size * (within % copies)
                bins = bins.at[slot].add(wanted, mode="promise_in_bounds")
            return bins

        first_bins = jnp.arange(0, size, count + 2, jnp.int32).reshape(units, -1)
        bins = jax.lax.fori_loop(jnp.int32(0), -(-share // chunk), add, jnp.zeros(copies * size, jnp.int32))
        return bins.reshape(copies, size)

    bins = jnp.sum(_on_devices(work, mesh, plan, edges, n), axis=0, dtype=jnp.int32).reshape(
        units, -1, count + 2
    )
    below = jnp.take_along_axis(jnp.cumsum(bins, axis=-1), _count_below(edges, capped)[:, None], axis=-1)
    cdf = jnp.where(
        (bins[..., -1:] > 0) | jnp.isnan(times)[:, None],
        jnp.nan,
        below.astype(times.dtype) / n.astype(times.dtype),
    )
    return kinds.unflatten([cdf[:, kind].T.reshape(count, *shape) for kind in range(kinds.num_leaves)])
