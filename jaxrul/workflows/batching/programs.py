"""Compiled kernels, kept in memory and on disk, so that a new process neither traces nor compiles them."""

import dataclasses
import functools
import inspect
import math
import pickle
import re
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ...kernels import jax_internals
from ...kernels.arrays import is_traced, running_kernels_with, tiling
from ...kernels.backends import cpu_options
from . import cache

_FEW_NUMBERS = 2**18  # A program with no more input than this spends longer compiling than running.
_LONG_RUNNING = ("crossed",)  # The integral equation takes several times as long if it is not optimised.

# Every setting counts, but for those that say where programs are kept and what is reported.
_IDLE = re.compile(r"compilation_cache|persistent_cache|cache_dir|_log_|_logging|^jax_default_device$")
_SETTINGS = sorted(name for name in jax.config.values if not _IDLE.search(name))


class _Program(NamedTuple):
    call: Callable[..., list[jax.Array]]
    results: PyTree  # Their tree structure,
    others: PyTree = None  # and if a user's trend holds functions, those.


_programs: dict[Hashable, _Program] = {}
_locks = defaultdict(threading.Lock)


def unoptimised(wanted: bool = True) -> Any:
    """Skip LLVM's optimiser in this block or function: programs compile in half the time, and run slower."""
    return running_kernels_with(functools.partial(run, optimised=not wanted))


def run(kernel: Any, args: tuple[Any, ...], kwargs: dict[str, Any], optimised: bool = True) -> PyTree:
    """`kernel(*args, **kwargs)`, by its stored program."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    if jax.device_count() > 1 or is_traced(leaves):
        return kernel(*args, **kwargs)
    configuration = jax.config.values
    optimised |= kernel.__name__ in _LONG_RUNNING
    optimised &= not configuration.get("jax_disable_most_optimizations")
    form = tuple(
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if eqx.is_array(leaf)
        else (type(leaf), leaf)
        for leaf in leaves
    )
    device = str(jax.default_device.value or jax.devices()[0])
    call = tree, form, optimised, tiling.value, device, tuple(map(configuration.get, _SETTINGS))
    key = inspect.unwrap(kernel), call
    program = _programs.get(key)
    if program is None:
        with _locks[key]:
            if key not in _programs:
                _programs[key] = _obtain(kernel, (args, kwargs), call, optimised)
        program = _programs[key]
    results = jax.tree.unflatten(program.results, program.call(*filter(eqx.is_array, leaves)))
    return results if program.others is None else eqx.combine(results, program.others)


def _obtain(kernel: Any, arguments: PyTree, call: Hashable, optimised: bool) -> _Program:
    function = inspect.unwrap(kernel)
    # A function that is made inside another may hold anything in its closure.
    own = function.__module__.startswith("jaxrul.") and "<" not in function.__qualname__
    description = function.__module__, function.__qualname__, call, _SETTINGS
    path = cache.path_for(description) if own and _is_told_by_repr(arguments) else None
    if path is None:
        return _compile(kernel, arguments, optimised)
    with suppress(Exception):  # Whatever is wrong with an entry, it is made again.
        stored, skeleton = pickle.loads(cache.read(path))
        return _Program(jax_internals.deserialize(*stored), jax.tree.structure(skeleton))

    program = _compile(kernel, arguments, optimised)
    # Tracing imports modules, which may have changed on disk meanwhile.
    if program.others is None and cache.path_for(description):
        # Equinox's tree definitions do not survive pickling, but the modules themselves do.
        skeleton = jax.tree.unflatten(program.results, [0] * program.results.num_leaves)
        # Not every backend can serialise a program, and not every folder can be written.
        with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            cache.write(path, pickle.dumps((jax_internals.serialize(program.call), skeleton)))
    return program


def _compile(kernel: Any, arguments: PyTree, optimised: bool) -> _Program:
    numbers, rest = eqx.partition(arguments, eqx.is_array)
    arrays, tree = jax.tree.flatten(numbers)
    structures = []

    def flat(*given: jax.Array) -> list[jax.Array]:
        args, kwargs = eqx.combine(jax.tree.unflatten(tree, given), rest)
        found, others = eqx.partition(kernel(*args, **kwargs), eqx.is_array_like)
        results, structure = jax.tree.flatten(found)
        structures.extend([structure, others if jax.tree.leaves(others) else None])
        return results

    # What comes out of JAX's own cache cannot be stored again, so a new name keeps this program out of it.
    flat.__name__ = f"{kernel.__name__}_{uuid.uuid4().hex}"
    with running_kernels_with(None):
        lowered = jax.jit(flat).lower(*arrays)
    options = {}
    if jax.default_backend() == "cpu":
        options = cpu_options(xla_cpu_use_fusion_emitters=False)  # It halves the time to compile.
        if sum(array.size for array in arrays) <= _FEW_NUMBERS:
            options |= cpu_options(xla_backend_optimization_level=int(optimised))
    with jax_internals.least_cached_seconds(math.inf):
        return _Program(lowered.compile(options), *structures)


def _is_told_by_repr(node: object) -> bool:
    """Whether the `repr` of its form tells all that a program is built from.

    A user's own trend could change with no change of name, and a static field may hide numbers from `repr`.
    """
    if isinstance(node, dict):
        return _is_told_by_repr(list(node.items()))
    kind = node if isinstance(node, type) else type(node)
    if isinstance(node, tuple | list | frozenset):
        return kind.__module__.startswith(("jaxrul.", "builtins")) and all(map(_is_told_by_repr, node))
    if not kind.__module__.startswith("jaxrul."):
        return node is None or eqx.is_array(node) or isinstance(node, int | float | str | np.dtype)
    if dataclasses.is_dataclass(node) and node is not kind:
        return all(one.repr and _is_told_by_repr(getattr(node, one.name)) for one in dataclasses.fields(node))
    return node is kind
