"""Everything about a simulation that is the same for all paths, with the batch flattened into units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree, UInt32

from ..arrays import frozen, kernel
from ..future import FuturePath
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
    late: Any = None  # The plan for last exits, where a margin puts them at another level.


@kernel
def make_plan(
    key: PRNGKeyArray,
    paths: list[FuturePath],
    weights: Array,
    horizon: Array | None,
    dwell: Array | None,
    steps: Array,
    rows: int,
    shape: tuple[int, ...],
) -> Plan:
    paths, weights, horizon, dwell = frozen((paths, weights, horizon, dwell))
    count = math.prod(shape)
    terms = max(path.drift.shape[-1] for path in paths)

    def flat(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(count), tree)

    def widened(array: Array) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, terms - array.shape[-1])])

    horizon = flat(horizon)
    dwell = flat(dwell)
    zero = jnp.zeros(count, weights.dtype)
    until, stay = (zero if limit is None else limit for limit in (horizon, dwell))
    origins = []
    dofs = []
    grids = []
    for path in paths:

        def flat_units(leaf: Array, axes: int = path.distance.ndim) -> Array:
            return jnp.broadcast_to(leaf, shape + leaf.shape[axes:]).reshape(count, *leaf.shape[axes:])

        origin = jax.tree.map(flat_units, origin_of(path))
        dof = flat(path.dof)
        if isinstance(path.trend, Linear):
            grid = straight_grid(origin, until, steps, rows)
        else:
            trend = Sum(tuple(flat(t) if isinstance(t, Elementary) else t for t in parts(path.trend)))
            grid = curved_grid(trend, flat(path.time), origin, dof, until, stay, steps, rows)
        origins.append(origin)
        dofs.append(dof)
        grids.append(Grid(grid.times, *map(widened, grid[1:])))
    weights = jnp.broadcast_to(weights, (*shape, len(paths))).reshape(count, len(paths))
    return Plan(
        jax.random.bits(key, (count, 2), jnp.uint32).T, weights, origins, dofs, grids, steps, horizon, dwell
    )
