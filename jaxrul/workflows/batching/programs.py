"""Compiled kernels, kept in memory and on disk, so that a new process neither traces nor compiles them."""

import functools
import inspect
import pickle
import threading
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax

from ...kernels import jax_internals
from ...kernels.arrays import running_kernels_with
from ...kernels.backends import forced_settings, settings
from ...kernels.tuning import OWN_REDUCTIONS, QUICK_COMPILATION, WIDE_VECTORS, known_options, tiling
from . import program_files
from .program_names import name_of, relevant

MOST_BYTES = 200 * 2**20
"""When the folder outgrows this, the programs that have gone unused longest are deleted."""

_FEW_NUMBERS = 2**18  # A program with no more input than this spends longer compiling than running.
_LONG_RUNNING = ("crossed",)  # The integral equation takes several times as long if it is not optimised.


class _Call(NamedTuple):
    """All that one process can vary between two programs of a kernel."""

    tree: Any
    form: tuple[Any, ...]
    optimised: bool
    tiled: bool
    device: str
    settings: tuple[Any, ...]


class _Program(NamedTuple):
    call: Callable[..., Any]
    results: Any  # Their tree structure,
    others: Any = None  # and if a user's trend holds functions, those.


_programs: dict[Any, _Program] = {}
_locks: dict[Any, Any] = defaultdict(threading.Lock)


def unoptimised(wanted: bool = True) -> Any:
    """Skip LLVM's optimiser in this block or function: programs compile in half the time, and run slower."""
    return running_kernels_with(functools.partial(run, optimised=not wanted))


def run(kernel: Any, args: tuple[Any, ...], kwargs: dict[str, Any], optimised: bool = True) -> Any:
    """`kernel(*args, **kwargs)`, by its stored program."""
    optimised |= kernel.__name__ in _LONG_RUNNING
    configuration = jax.config.values
    optimised &= not configuration.get("jax_disable_most_optimizations")
    leaves, tree = jax.tree.flatten((args, kwargs))
    if jax.device_count() > 1 or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # pyright: ignore[reportAttributeAccessIssue]
        return kernel(*args, **kwargs)
    form = tuple(
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if eqx.is_array(leaf)
        else (type(leaf), leaf)
        for leaf in leaves
    )
    device = str(jax.config.jax_default_device or jax.devices()[0])  # pyright: ignore[reportAttributeAccessIssue]
    call = _Call(tree, form, optimised, tiling(), device, relevant(configuration))
    key = (inspect.unwrap(kernel), call)
    if key not in _programs:
        with _locks[key]:
            if key not in _programs:
                _programs[key] = _obtain(kernel, leaves, call)
    program = _programs[key]
    results = jax.tree.unflatten(program.results, program.call(*filter(eqx.is_array, leaves)))
    return results if program.others is None else eqx.combine(results, program.others)


def _obtain(kernel: Any, leaves: list[Any], call: _Call) -> _Program:
    home = program_files.folder() if jax_internals.can_serialize() else None
    if home is None:
        return _compile(kernel, leaves, call)
    function, arguments = inspect.unwrap(kernel), jax.tree.unflatten(call.tree, leaves)
    if (name := name_of(function, arguments, call)) and (program := _load(home / name)):
        return program
    program = _compile(kernel, leaves, call)
    # Tracing imports modules, which may have changed on disk meanwhile.
    if program.others is None and (name := name_of(function, arguments, call)):
        _store(program, home / name)
    return program


def _compile(kernel: Any, leaves: list[Any], call: _Call) -> _Program:
    try:
        return _compile_as_set(kernel, leaves, call)
    except jax.errors.JaxRuntimeError as error:
        if not (call.tiled and settings().tiled):
            raise
        cause = str(error).splitlines()[0]
    # XLA cannot compile every operation within a tile, and which ones changes from release to release.
    with forced_settings(settings()._replace(tiled=False)):
        program = _compile_as_set(kernel, leaves, call)
    warnings.warn(f"Compiling in tiles failed, which costs only time: {cause}", stacklevel=1)
    return program


def _compile_as_set(kernel: Any, leaves: list[Any], call: _Call) -> _Program:
    arrays, structures = list(filter(eqx.is_array, leaves)), []

    def flat(*given: jax.Array) -> list[jax.Array]:
        traced = iter(given)
        args, kwargs = jax.tree.unflatten(
            call.tree, [next(traced) if eqx.is_array(one) else one for one in leaves]
        )
        numbers, others = eqx.partition(kernel(*args, **kwargs), eqx.is_array_like)
        results, structure = jax.tree.flatten(numbers)
        structures.append((structure, others if jax.tree.leaves(others) else None))
        return results

    # What comes out of JAX's own cache cannot be stored again, so a new name keeps this program out of it.
    flat.__name__ = f"{kernel.__name__}_{uuid.uuid4().hex}"
    with running_kernels_with(None):
        lowered = jax.jit(flat).lower(*arrays)
    options = _compiler_options(call, sum(array.size for array in arrays))
    with jax_internals.bypassing_jax_cache():
        return _Program(lowered.compile(options), *structures[0])


def _compiler_options(call: _Call, numbers: int) -> dict[str, Any]:
    """The options for a call that takes so many numbers."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = QUICK_COMPILATION | OWN_REDUCTIONS
    if numbers <= _FEW_NUMBERS:
        options["xla_backend_optimization_level"] = int(call.optimised)
    if call.optimised and call.tiled:
        options |= WIDE_VECTORS
    return known_options(options)


def _load(path: Path) -> _Program | None:
    if (content := program_files.read(path)) is None:
        return None
    try:
        stored, skeleton = pickle.loads(content)
        return _Program(jax_internals.deserialize(stored), jax.tree.structure(skeleton))
    except Exception:  # Whatever is wrong with an entry, it is made again.
        return None


def _store(program: _Program, path: Path) -> None:
    # Equinox's tree definitions do not survive pickling, but the modules themselves do.
    skeleton = jax.tree.unflatten(program.results, [0] * program.results.num_leaves)
    # Not every backend can serialise a program, and not every folder can be written.
    with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        program_files.write(path, pickle.dumps((jax_internals.serialize(program.call), skeleton)))
        program_files.prune(path.parent, MOST_BYTES)
