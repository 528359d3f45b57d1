"""Runs a loop over readings a few units at a time, which suits a CPU's cache.

XLA's CPU backend runs each array that a loop carries as a kernel of its own, unless a call is marked to be
compiled as one function. The mark is undocumented, so it is set here alone.
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .alignment import aligned_like
from .arrays import kernel
from .backends import settings
from .jax_internals import set_xla_metadata
from .tuning import tiling

TILE = 128
_MANY_UNITS = 16_384


def _tiled() -> bool:
    return settings().tiled and tiling()


def as_one_function(function: Callable[[], Any]) -> Any:
    """`function()`, compiled whole.

    XLA aborts if such a call has an input that it never reads. So it reads each, and empty ones stay outside.
    """
    traced, form = jax.make_jaxpr(function, return_shape=True)()
    passed = [isinstance(one, jax.core.Tracer) and one.size > 0 for one in traced.consts]  # pyright: ignore[reportAttributeAccessIssue]

    def whole(*given: Any) -> Any:
        inputs = iter(given)
        consts = [
            next(inputs) if outside else one if one.size else jnp.zeros(one.shape, one.dtype)
            for one, outside in zip(traced.consts, passed, strict=True)
        ]
        touched = sum(one.ravel()[0].astype(jnp.float32) for one in given)
        return [touched, *jax.core.eval_jaxpr(traced.jaxpr, consts)]  # pyright: ignore[reportAttributeAccessIssue]

    # XLA would move a constant input into the call, and so leave that input unread.
    results = jax.jit(whole)(*jax.lax.optimization_barrier(list(itertools.compress(traced.consts, passed))))
    mark: Any = set_xla_metadata
    marked = mark(results, xla_cpu_small_call="true", inlineable="false")
    # Without the barrier, JAX would drop the sum that nothing uses, and the reads with it.
    return jax.tree.unflatten(jax.tree.structure(form), jax.lax.optimization_barrier(marked)[1:])


def over_tiles(function: Callable[[Any], Any], tiles: Any, count: Any) -> Any:
    """`vmap(function)(tiles)`, where only the first `count` tiles matter. The rest may give 0."""
    if not _tiled():
        return jax.vmap(function)(tiles)
    size, function = len(jax.tree.leaves(tiles)[0]), jax.jit(function)

    def tile(index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], tiles)

    def fill(index: Any, results: Any) -> Any:
        found = function(tile(index))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, index, 0), results, found
        )

    def loop() -> Any:
        forms = jax.eval_shape(function, tile(0))
        blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), forms)
        return jax.lax.fori_loop(0, count, fill, blank)

    return as_one_function(loop)


def tile_by_tile(function: Callable[[Any], Any], units: Any, size: int = TILE) -> Any:
    """`function(units)` within a kernel, for a function that treats each unit on the first axis alone."""
    count, rest = divmod(len(jax.tree.leaves(units)[0]), size)
    if rest or count < 4 or not _tiled():
        # For one unit, starting each kernel would take far longer than its arithmetic.
        alone = (count, rest) == (0, 1) and _tiled()
        return as_one_function(lambda: function(units)) if alone else function(units)
    tiles = jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), units)
    return jax.tree.map(
        lambda leaf: leaf.reshape(count * size, *leaf.shape[2:]), over_tiles(function, tiles, count)
    )


def tile_by_last_axis(function: Callable[[Any, Any], Any], rows: Any, columns: Any, size: int = TILE) -> Any:
    """`function(rows, columns)`, where units are on the first axis of `rows`, and the last of all else."""
    count, rest = divmod(jax.tree.leaves(columns)[0].shape[-1], size)
    if rest or count < 4 or not _tiled():
        return function(rows, columns)

    @jax.jit
    def tile(index: Any) -> Any:
        def cut(tree: Any, axis: int) -> Any:
            return jax.tree.map(
                lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * size, size, axis), tree
            )

        return function(cut(rows, 0), cut(columns, -1))

    def fill(index: Any, results: Any) -> Any:
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * size, axis=-1)
        return jax.tree.map(write, results, tile(index))

    def loop() -> Any:
        forms = jax.eval_shape(tile, 0)
        blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], count * size), leaf.dtype), forms)
        return jax.lax.fori_loop(0, count, fill, blank)

    return as_one_function(loop)


def in_two(work: Callable[[int], Any]) -> list[Any]:
    """`work(0)` and `work(1)` side by side, since XLA runs a loop on one core."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def run(half: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(work(half))

    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(run, 1)
        return [run(0), second.result()]


def on_device(array: Any) -> Any:
    """A large NumPy array as JAX's own copy, several times sooner than JAX would make it."""
    if not (isinstance(array, np.ndarray) and array.size >= 2**20 and array.dtype.kind == "f" and _tiled()):
        return array
    copy = aligned_like(array, jax.dtypes.canonicalize_dtype(array.dtype))
    halves = np.array_split(copy, 2), np.array_split(array, 2)
    in_two(lambda half: np.copyto(halves[0][half], halves[1][half], "unsafe"))
    return jax.device_put(copy)


def over_units(function: Callable[[Any, Any], Any], shared: Any, units: Any, elementwise: bool) -> Any:
    """`function(shared, units)`, for a kernel that treats each unit, on the first axis of `units`, alone.

    Only an `elementwise` one is marked. A sum or a product of matrices needs options of the compiler.
    """
    count = jax.tree.leaves(units)[0].shape[0]
    if not (_tiled() and isinstance(count, int) and count >= _MANY_UNITS):
        return function(shared, units)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((shared, units))):  # pyright: ignore[reportAttributeAccessIssue]
        if elementwise:
            return _traced_tiles((shared, units), function=function, count=count)
        return _joined([_tiles(function, shared, units, jnp.int32(0), 1, False)], count)
    halves = in_two(lambda half: _tiles(function, shared, units, np.asarray(half, np.int32), 2, elementwise))
    return _joined(halves, count)


@eqx.filter_custom_jvp
def _traced_tiles(arguments: tuple[Any, Any], *, function: Callable[[Any, Any], Any], count: int) -> Any:
    """All the tiles, within a caller's trace. A marked call has no derivative, so that is unmarked."""
    return _joined([_tiles(function, *arguments, jnp.int32(0), 1, True)], count)


@_traced_tiles.def_jvp
def _traced_tiles_jvp(primals: Any, tangents: Any, *, function: Callable[[Any, Any], Any], count: int) -> Any:
    def unmarked(arguments: tuple[Any, Any]) -> Any:
        return _joined([_tiles(function, *arguments, jnp.int32(0), 1, False)], count)

    return eqx.filter_jvp(unmarked, primals, tangents)


@kernel
def _tiles(
    function: Callable[[Any, Any], Any], shared: Any, units: Any, part: Any, parts: int, whole: bool
) -> Any:
    """One of several equal runs of tiles. Slices past the end move back, so the last tile ends the units."""
    # Unmarked tiles need more units to be worth starting.
    size = TILE if whole else 8 * TILE
    count = -(-len(jax.tree.leaves(units)[0]) // (size * parts))

    def tile(index: Any) -> Any:
        return function(
            shared, jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * size, size), units)
        )

    indices = part * count + jnp.arange(count, dtype=jnp.int32)
    if whole:
        return as_one_function(lambda: jax.lax.map(tile, indices))
    # A gradient works each tile out again, in cache, rather than keep every step of every unit.
    return jax.lax.map(jax.checkpoint(tile), indices)  # pyright: ignore[reportPrivateImportUsage]


@kernel
def _joined(runs: list[Any], count: int) -> Any:
    def join(*tiles: Any) -> Any:
        flat, rest = jnp.concatenate(tiles).reshape(-1, *tiles[0].shape[2:]), count % tiles[0].shape[1]
        return jnp.concatenate([flat[: count - rest], flat[len(flat) - rest :]])

    return jax.tree.map(join, *runs)
