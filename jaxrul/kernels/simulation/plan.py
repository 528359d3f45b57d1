"""Everything about a simulation that is the same for all paths, with the batch flattened into units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

from ..arrays import cast, frozen, kernel
from ..model import Wiener
from ..state import State
from ..trends import Elementary, Linear, Sum, parts
from .grid import Grid, curved_grid, straight_grid
from .origin import Origin, origin_of


class Plan(NamedTuple):
    """Levels are measured from the threshold, and wear goes up. It holds no trend, so all share one walk."""

    key: UInt32[Array, "2 unit"]
    weights: Float[Array, "unit part"]
    origins: list[Origin]
    dofs: list[Float[Array, " unit"] | None]
    grids: list[Grid]
    steps: Int32[Array, ""]  # The grids may have more rows, so that nearby counts share one compilation.
    horizon: Float[Array, " unit"] | None
    dwell: Float[Array, " unit"] | None


def batch_shape(members: list[tuple[Wiener, State]], *arrays: Array | None) -> tuple[int, ...]:
    shapes = [part.shape for member in members for part in member]
    return jnp.broadcast_shapes(*shapes, *(array.shape for array in arrays if array is not None))


@kernel
def make_plan(
    key: PRNGKeyArray,
    members: list[tuple[Wiener, State]],
    weights: Array,
    threshold: Array,
    sign: Array,
    horizon: Array | None,
    dwell: Array | None,
    steps: Array,
    rows: int,
) -> Plan:
    members, weights, threshold, horizon, dwell = frozen((members, weights, threshold, horizon, dwell))
    shape = batch_shape(members, threshold, horizon, dwell)
    count, terms = math.prod(shape), max(state.drift.shape[-1] for _, state in members)

    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(count), tree)

    def widened(array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, terms - array.shape[-1])])

    horizon, dwell, zero = flat(horizon), flat(dwell), jnp.zeros(count, threshold.dtype)
    until, stay = (zero if limit is None else limit for limit in (horizon, dwell))
    origins, dofs, grids = [], [], []
    for model, state in members:
        model = cast(model, threshold.dtype)
        origin = origin_of(model, state, shape)
        origin = origin._replace(
            level=sign * (origin.level - model.failure_level(threshold, sign)), drift=sign * origin.drift
        )
        origin = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(shape) :]), origin)
        dof = flat(state.dof)
        if isinstance(model.trend, Linear):
            grid = straight_grid(origin, until, steps, rows)
        else:
            trend = Sum(tuple(flat(t) if isinstance(t, Elementary) else t for t in parts(model.trend)))
            grid = curved_grid(trend, flat(state.time), origin, dof, until, stay, steps, rows)
        origins.append(origin)
        dofs.append(dof)
        grids.append(Grid(grid.times, *map(widened, grid[1:])))
    weights = jnp.broadcast_to(weights, (*shape, len(members))).reshape(count, len(members))
    return Plan(
        jax.random.bits(key, (count, 2), jnp.uint32).T, weights, origins, dofs, grids, steps, horizon, dwell
    )
