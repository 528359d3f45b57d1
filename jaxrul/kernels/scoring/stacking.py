"""Pytrees side by side on one axis, so that a function of them is compiled once.

The scoring step is a chain of kernels with these functions between them. Under `jit` they trace. Otherwise
they use NumPy, so that a workflow runs only compiled programs that it can keep on disk.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..arrays import branch, is_traced, varying
from ..jax_internals import outside_any_trace


def namespace(tree: PyTree) -> PyTree:
    """`jax.numpy` if the tree is being traced, and otherwise NumPy."""
    # The first test is far quicker than a walk through the tree.
    return np if outside_any_trace() or not is_traced(tree) else jnp


def form(tree: PyTree, free_axes: int = 0) -> PyTree:
    """What trees must share to be stacked; or with one free axis, to be concatenated."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaf.shape[free_axes:] if eqx.is_array(leaf) else leaf for leaf in leaves)


def stack(trees: Sequence[Any], axis: int = 0) -> Any:
    """Trees of one form as one tree, whose arrays have a new axis."""
    xp = namespace(trees)

    def join(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        arrays = [xp.asarray(leaf) for leaf in leaves]
        return xp.expand_dims(arrays[0], axis) if len(arrays) == 1 else xp.stack(arrays, axis)

    return jax.tree.map(join, *trees)


def concatenate(trees: Sequence[Any]) -> Any:
    """Trees as one, whose arrays are joined along their first axis."""
    if len(trees) == 1:
        return trees[0]
    xp = namespace(trees)
    return jax.tree.map(
        lambda *leaves: xp.concatenate(leaves) if eqx.is_array(leaves[0]) else leaves[0], *trees
    )


def pick(tree: PyTree, *index: Any) -> PyTree:
    """Every array of a tree at this index."""
    xp = namespace((tree, index))
    return jax.tree.map(
        lambda leaf: xp.asarray(xp.asarray(leaf)[index]) if eqx.is_array(leaf) else leaf, tree
    )


def map_needed(function: Callable[[Any], Any], stacked: PyTree, needed: Any) -> list[Any]:
    """As `map_stacked`, with a result for each entry."""
    results = map_stacked(function, stacked, needed)
    return [pick(results, index) for index in range(len(needed))]


def map_stacked(function: Callable[[Any], Any], stacked: PyTree, needed: Any) -> PyTree:
    """`function` along the first axis. Where an entry is not `needed`, the last result repeats."""
    if namespace((stacked, needed)) is np or len(needed) == 1:
        results = [function(pick(stacked, 0))]
        for index in range(1, len(needed)):
            results.append(function(pick(stacked, index)) if needed[index] else results[-1])
        return stack(results)

    def arrays_of(index: Any) -> Any:
        return eqx.filter(function(pick(stacked, index)), eqx.is_array)

    def visit(previous: Any, index: Any) -> tuple[Any, Any]:
        wanted = jnp.asarray(needed)[index] | (index == 0)
        result = branch(wanted, lambda: arrays_of(index), lambda: previous)
        return result, result

    # A user's trend may hold functions, which a loop cannot carry.
    result = eqx.filter_eval_shape(lambda: function(pick(stacked, 0)))
    shapes, rest = eqx.partition(result, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    results = jax.lax.scan(visit, varying((blank, stacked))[0], jnp.arange(len(needed)))[1]
    return eqx.combine(results, rest)
