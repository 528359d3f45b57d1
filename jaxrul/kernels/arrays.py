"""Conventions that every kernel shares: compilation, dtypes and guarded arithmetic."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from .backends import cpu_options, is_tuned
from .elementary import divide, log
from .jax_internals import outside_any_trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")

Numeric = ArrayLike | Sequence[Any]
"""What users give: a number, an array, or nested lists of numbers."""

LOG_ZERO = -1e30
"""Stands for log 0 inside kernels, because sums of true infinities have NaN gradients."""


Runner = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
_runner: ContextVar[Runner | None] = ContextVar("runner", default=None)

tiling = jax.make_user_context(False)
"""True while a call is traced that `kernel` itself compiles, and so can compile again if its tiles fail."""


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a function whose arrays broadcast as NumPy's do, whatever the caller's JAX settings.

    Called outside any trace on a CPU, it runs in tiles. XLA cannot compile every operation within one, and
    which ones changes from release to release, so arguments for which that fails go without.
    """

    @functools.wraps(function)
    def broadcasting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            given, named = varying((args, kwargs))
            return function(*given, **named)

    compiled = eqx.filter_jit(broadcasting)
    # Only a call that is within no other can have options of its own.
    tuned = functools.cache(lambda: eqx.filter_jit(broadcasting, compiler_options=cpu_options()))  # pyright: ignore[reportCallIssue]
    untiled = set()

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        def run(jitted: Callable[Arguments, Result]) -> Result:
            runner = _runner.get()
            return runner(compiled, args, kwargs) if runner else jitted(*args, **kwargs)

        if not (is_tuned() and outside_any_trace()) or (untiled and jax.tree.structure(args) in untiled):
            return run(compiled)
        try:
            with tiling(True):
                return run(tuned())
        except jax.errors.JaxRuntimeError as error:
            cause = str(error).splitlines()[0]
        result = run(compiled)
        untiled.add(jax.tree.structure(args))
        warnings.warn(f"Compiling in tiles failed, which costs only time: {cause}", stacklevel=1)
        return result

    return call


@contextmanager
def running_kernels_with(runner: Runner | None) -> Iterator[None]:
    """Send this thread's kernel calls through `runner`. Workflows do, to keep compiled programs on disk."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def parameter(value: Any) -> Any:
    """A JAX array as it is; anything else as NumPy float64, which keeps its digits when x64 is off."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return floating(value)
    return np.asarray(value, np.float64)


def floating(value: Any) -> Array:
    """A JAX array of at least single precision."""
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """The same pytree with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def check_range(tree: PyTree, dtype: DTypeLike) -> None:
    """Refuse NumPy parameters that `dtype` would turn into 0 or infinity."""
    if dtype == np.float64:
        return
    limits = np.finfo(np.float32)
    for path, leaf in jax.tree.leaves_with_path(tree):
        size = np.abs(leaf) if isinstance(leaf, np.ndarray | np.floating) else np.zeros(())
        if np.any((size > limits.max) | ((size > 0) & (size < limits.tiny))):
            raise ValueError(
                f"{jax.tree_util.keystr(path).lstrip('.')} is beyond the range of float32: work inside "
                "jax.enable_x64(True), or use units of time and value that are nearer to 1"
            )


def frozen(tree: Tree) -> Tree:
    """The same pytree with no gradient through its arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def varying(tree: Tree) -> Tree:
    """Within `jax.shard_map`, the same arrays, each typed as varying over the mesh as far as any does.

    A loop's first carry must be typed as its last is, and a constant starts out the same on every device.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [jnp.zeros_like(leaf, bool, ()) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    never = functools.reduce(jnp.logical_or, flags, False)
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf) if eqx.is_array(leaf) else leaf, tree)


def branch(needed: Array, taken: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """`jax.lax.cond`, either side of which may be constant within `jax.shard_map`."""
    like = jnp.zeros_like(needed, float)
    return jax.lax.cond(needed, lambda: varying((like, taken()))[1], lambda: varying((like, otherwise()))[1])


def checkpointed_cond(needed: Array, costly: Callable[[], Tree], cheap: Callable[[], Tree]) -> Tree:
    """A branch whose costly side keeps no residuals, which reverse mode would fill even if it is skipped."""
    return branch(needed, jax.checkpoint(costly), cheap)  # pyright: ignore[reportPrivateImportUsage]


def is_double(array: Array) -> bool:
    return array.dtype == jnp.float64


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def tiny(array: Array) -> float:
    """A positive number far below any scaled quantity, whose reciprocal can still be squared."""
    return 1e-150 if is_double(array) else 1e-18


def finite_or(x: Array, stand_in: ArrayLike) -> Array:
    """x, and the stand-in with no gradient where x is NaN or infinite."""
    return jnp.where(jnp.isfinite(x), x, stand_in)


def guarded_log(x: Array) -> Array:
    """log x, and `LOG_ZERO` with no gradient where x is 0 or less."""
    empty = x <= 0
    return jnp.where(empty, LOG_ZERO, log(jnp.where(empty, 1.0, x)))


def guarded_sqrt(x: Array) -> Array:
    """√x, and 0 with no gradient where x is 0 or less."""
    empty = x <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, x)))


def guarded_divide(top: ArrayLike, bottom: Array) -> Array:
    """top / bottom, and 0 with no gradient where bottom is 0."""
    empty = bottom == 0
    return jnp.where(empty, 0.0, divide(jnp.asarray(top, bottom.dtype), jnp.where(empty, 1.0, bottom)))


def log_add(a: Array, b: Array) -> Array:
    """log(exp a + exp b), with a gradient that stays right however negative both are."""
    top = jax.lax.stop_gradient(jnp.maximum(a, b))
    return top + jnp.log(jnp.exp(a - top) + jnp.exp(b - top))


def log_subtract(a: Array, b: Array) -> Array:
    """log(exp a − exp b), and about `LOG_ZERO` where b is not below a."""
    return a + guarded_log(-jnp.expm1(jnp.minimum(b - a, 0.0)))


def cholesky(cov: Array) -> Array:
    """A lower-triangular square root over the last two axes. A singular matrix gets columns of zeros."""
    k = cov.shape[-1]
    left = cov
    columns = []
    for j in range(k):
        pivot = left[..., j, j]
        pivot = guarded_sqrt(jnp.where(pivot > 8 * epsilon(cov) * cov[..., j, j], pivot, 0.0))
        column = jnp.where(jnp.arange(k) >= j, guarded_divide(left[..., j], pivot[..., None]), 0.0)
        left = left - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return jnp.stack(columns, axis=-1)


def leading(nodes: ArrayLike | list[float], like: Array) -> Array:
    """A vector as a new first axis that broadcasts against `like`, in its dtype."""
    return jnp.asarray(nodes, like.dtype).reshape((-1,) + (1,) * like.ndim)


@functools.cache
def gauss_legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def is_traced(tree: PyTree) -> bool:
    """Whether any of its arrays stands for numbers that are not yet known, as under `jit` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]
