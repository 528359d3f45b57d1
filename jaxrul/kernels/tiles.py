"""Maps a kernel over units a tile at a time, which suits a CPU's cache.

XLA's CPU backend runs each array that a loop carries as a kernel of its own, unless a call is marked to be
compiled as one function. The mark is undocumented, so it is set here alone, and only on loops that it makes
at least 1.5 times as fast.
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..contexts import inheriting
from .alignment import aligned_like
from .arrays import is_traced, kernel, tiling
from .backends import GPU, forced_settings, is_tuned
from .jax_internals import outside_any_trace, set_xla_metadata

Result = TypeVar("Result")
OfUnits = Callable[[PyTree], PyTree]

TILE = 128
_LEAST_TILES = 4
_UNMARKED_TILE = 1024  # Without the mark, a tile needs more units to be worth starting.
_MANY_UNITS = 16_384
_MANY_NUMBERS = 2**20


def _as_one_function(function: Callable[[], Result]) -> Result:
    """`function()`, compiled whole.

    XLA aborts if such a call has an input that it never reads. So it reads each, and empty ones stay outside.
    """
    traced, form = jax.make_jaxpr(function, return_shape=True)()
    passed = [is_traced(one) and one.size > 0 for one in traced.consts]

    def whole(*given: Array) -> list[ArrayLike]:
        inputs = iter(given)
        consts = [
            next(inputs) if outside else one if one.size else jnp.zeros(one.shape, one.dtype)
            for one, outside in zip(traced.consts, passed, strict=True)
        ]
        touched = sum(one.ravel()[0].astype(jnp.float32) for one in given)
        return [touched, *jax.core.eval_jaxpr(traced.jaxpr, consts)]  # pyright: ignore[reportAttributeAccessIssue]

    # XLA would move a constant input into the call, and so leave that input unread.
    results = jax.jit(whole)(*jax.lax.optimization_barrier(list(itertools.compress(traced.consts, passed))))
    marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    # Without the barrier, JAX would drop the sum that nothing uses, and the reads with it.
    return jax.tree.unflatten(jax.tree.structure(form), jax.lax.optimization_barrier(marked)[1:])


def _count(units: PyTree, axis: int = 0) -> int:
    return jax.tree.leaves(units)[0].shape[axis]


def _loop(
    function: OfUnits, units: PyTree, axis: int, size: int, marked: bool, first: ArrayLike, count: int
) -> PyTree:
    """`function` of `count` units from the `first` on. The last tile moves back to end with them."""

    def tile(start: Array) -> PyTree:
        return function(
            jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size, axis), units)
        )

    def joined(tiles: Array) -> Array:
        shape = list(tiles.shape[1:])
        shape[axis] *= len(tiles)
        whole = jnp.moveaxis(tiles, 0, axis % len(shape)).reshape(shape)
        if count % size == 0:
            return whole
        before, _, after = jnp.split(whole, [shape[axis] - size, shape[axis] - count % size], axis)
        return jnp.concatenate([before, after], axis)

    starts = first + jnp.minimum(jnp.arange(0, count, size, jnp.int32), count - size)
    if marked:
        return jax.tree.map(joined, _as_one_function(lambda: jax.lax.map(tile, starts)))
    # A gradient works each tile out again, in cache, rather than keep every step of every unit.
    return jax.tree.map(joined, jax.lax.map(jax.checkpoint(tile), starts))  # pyright: ignore[reportPrivateImportUsage]


def in_tiles(function: OfUnits, units: PyTree, size: int = TILE, axis: int = 0) -> PyTree:
    """`function(units)` within a kernel, for a function that treats each unit alone.

    Units are on this axis of every argument and result. Within a caller's trace there are no tiles.
    """
    count = _count(units, axis)
    if (
        tiling.value and count == 1
    ):  # Starting each of XLA's kernels would take far longer than its arithmetic.
        return _as_one_function(lambda: function(units))
    if tiling.value and count >= _LEAST_TILES * size:
        return _loop(function, units, axis, size, True, 0, count)
    return function(units)


def over_tiles(function: OfUnits, tiles: PyTree, count: Array) -> PyTree:
    """`vmap(function)(tiles)` in a kernel. Only the first `count` tiles matter, and the rest may give 0."""
    if not tiling.value:
        return jax.vmap(function)(tiles)

    def if_needed(numbered: tuple[Array, PyTree]) -> PyTree:
        index, tile = jax.tree.map(lambda leaf: leaf[0], numbered)
        run = jax.jit(lambda: jax.tree.map(lambda leaf: leaf[None], function(tile)))
        return jax.lax.cond(index < count, run, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)))

    return _loop(if_needed, (jnp.arange(_count(tiles)), tiles), 0, 1, True, 0, _count(tiles))


def _on_two_threads(work: Callable[[int], Result]) -> list[Result]:
    """`work(0)` and `work(1)` side by side, since XLA runs a loop on one core."""
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(inheriting(lambda: jax.block_until_ready(work(1))))
        return [jax.block_until_ready(work(0)), second.result()]


def on_device(array: Result) -> Result | Array:
    """A large NumPy array as JAX's own copy, several times sooner than JAX would make it."""
    if not (
        isinstance(array, np.ndarray)
        and array.size >= _MANY_NUMBERS
        and array.dtype.kind == "f"
        and is_tuned()
    ):
        return array
    copy = aligned_like(array, jax.dtypes.canonicalize_dtype(array.dtype))
    _on_two_threads(
        lambda half: np.copyto(np.array_split(copy, 2)[half], np.array_split(array, 2)[half], "unsafe")
    )
    return jax.device_put(copy)


def over_units(
    function: Callable[[PyTree, PyTree], Result], shared: PyTree, units: PyTree, elementwise: bool
) -> Result:
    """`function(shared, units)`, for a public kernel that treats each unit on the first axis alone.

    Only an `elementwise` one is marked, which XLA can compile whole with no option, and so within a caller's
    `jit`.
    """
    count = _count(units)
    if not (is_tuned() and isinstance(count, int) and count >= _MANY_UNITS):
        return function(shared, units)
    arguments = function, shared, units
    if outside_any_trace():
        half = -(-count // 2)
        starts = np.array([0, count - half], np.int32)
        return _joined(
            _on_two_threads(lambda at: _some_units(arguments, starts[at], half, elementwise)), count
        )

    def on_accelerator() -> Result:
        with forced_settings(GPU):
            return function(shared, units)

    # The trace may be an export for another platform.
    return jax.lax.platform_dependent(
        cpu=lambda: _all_units(arguments, count=count, marked=elementwise), default=on_accelerator
    )


@kernel
def _some_units(
    arguments: tuple[Callable[..., Result], PyTree, PyTree], first: ArrayLike, count: int, marked: bool
) -> Result:
    function, shared, units = arguments
    size = TILE if marked else _UNMARKED_TILE
    return _loop(functools.partial(function, shared), units, 0, size, marked, first, count)


@kernel
def _joined(halves: list[Result], count: int) -> Result:
    return jax.tree.map(lambda early, late: jnp.concatenate([early[: count // 2], late]), *halves)


@eqx.filter_custom_jvp
def _all_units(arguments: PyTree, *, count: int, marked: bool) -> PyTree:
    return _some_units(arguments, 0, count, marked)


@_all_units.def_jvp
def _all_units_jvp(primals: PyTree, tangents: PyTree, *, count: int, marked: bool) -> PyTree:
    """A marked call has no derivative."""
    return eqx.filter_jvp(lambda arguments: _some_units(arguments, 0, count, False), primals, tangents)
