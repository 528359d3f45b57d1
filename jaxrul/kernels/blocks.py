"""Costly work for the few units that need it, gathered into blocks of a fixed size.

Shapes do not depend on how many need it, so one program serves whether none does or all do.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .arrays import Tree, branch, checkpointed_cond, varying
from .backends import settings


def is_one_block(count: int) -> bool:
    """Whether so many units go together. An export may leave their number open."""
    return jax.export.is_symbolic_dim(count) or count <= settings().units_per_block


def where_needed(
    work: Callable[[PyTree, PyTree], Tree],
    shared: PyTree,
    units: PyTree,
    needed: Bool[Array, "..."],
    otherwise: Tree,
    key: Array | None = None,
) -> Tree:
    """`work(shared, units)` where it is needed, and `otherwise` elsewhere.

    A derivative does the work for every unit, if any needs it.

    Args:
        work: It treats each unit alone, and closes over no traced array.
        shared: Its arguments that are the same for all units.
        units: Those whose first axes broadcast to the shape of `needed`.
        needed: Which units need the work.
        otherwise: Arrays whose first axes have that shape.
        key: Units whose keys are near share a block. By default, neighbours do.
    """
    if is_one_block(needed.size):
        return _all_at_once((shared, units, otherwise), needed, work)
    count = jnp.sum(needed, dtype=jnp.int32)

    def ordered() -> Array:
        if key is None:
            return jnp.flatnonzero(needed, size=needed.size).astype(jnp.int32)
        return jnp.argsort(jnp.where(needed, key, jnp.inf).ravel()).astype(jnp.int32)

    order = branch(count > 0, ordered, lambda: jnp.zeros(needed.size, jnp.int32))
    return _block_by_block((shared, units, otherwise), (needed, order, count), work=work)


def _all_at_once(arguments: PyTree, needed: Array, work: Callable[[PyTree, PyTree], Tree]) -> Tree:
    shared, units, otherwise = arguments

    def chosen(found: Array, default: Array) -> Array:
        return jnp.where(jnp.expand_dims(needed, range(needed.ndim, default.ndim)), found, default)

    return checkpointed_cond(
        jnp.any(needed), lambda: jax.tree.map(chosen, work(shared, units), otherwise), lambda: otherwise
    )


@eqx.filter_custom_jvp
def _block_by_block(arguments: PyTree, plan: tuple[Array, ...], *, work: Callable[..., Tree]) -> Tree:
    shared, units, otherwise = arguments
    needed, order, count = plan
    size = settings().units_per_block

    def patch(block: Array, whole: Tree) -> Tree:
        # The last block is padded by repeating its last unit.
        places = order[jnp.minimum(block * size + jnp.arange(size, dtype=jnp.int32), count - 1)]
        index = jnp.unravel_index(places, needed.shape)
        # An index that is out of range is clipped, which broadcasts an axis of length 1.
        found = work(shared, jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), units))
        return jax.tree.map(lambda leaf, part: leaf.at[index].set(part), whole, found)

    units = jax.tree.map(jnp.asarray, units)
    return jax.lax.fori_loop(jnp.int32(0), -(-count // size), patch, varying((otherwise, units))[0])


@_block_by_block.def_jvp
def _block_by_block_jvp(primals: PyTree, tangents: PyTree, *, work: Callable[..., Tree]) -> PyTree:
    """Reverse mode cannot go through a loop whose length the data decide."""
    arguments, (needed, *_) = primals
    return eqx.filter_jvp(lambda arguments: _all_at_once(arguments, needed, work), (arguments,), tangents[:1])
