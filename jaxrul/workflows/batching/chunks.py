"""Runs a kernel over many units, a fixed number at a time, on every core or device."""

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ...kernels.arrays import Tree
from ...kernels.backends import settings
from ..arrays import Indices
from ..threads import cores, map_in_order
from .backend import double_precision, local_devices
from .padding import padded

SMALL_SHAPE = 32, 128
"""The units and readings of the chunks in which small fleets share their compiled programs."""

MANY_UNITS = 8192
"""A fleet with this many compiles programs of its own even for its few hard units."""


def is_small(units: int, readings: int = 0) -> bool:
    """Whether compiling would take longer than the work."""
    return units <= 512 and readings <= 2**17


def by_backend(units: int) -> int:
    """A CPU wants a chunk to fit its cache. An accelerator would sit idle with so few units."""
    return settings().chunk_factor * units


def chunk_size(count: int, most: int) -> int:
    """A power of two from 16 up, so that few shapes are ever compiled. `most` is what suits a CPU."""
    return min(max(16, 1 << (count - 1).bit_length()), by_backend(most))


def take(tree: Tree, units: Indices, rows: int) -> Tree:
    """Some units of per-unit arrays, padded to a fixed number of rows."""
    index = as_slice(units)
    return jax.tree.map(lambda leaf: padded(leaf[index], rows), tree)


def as_slice(units: Indices) -> slice | Indices:
    """A run of consecutive units as a slice, which is several times as quick."""
    consecutive = len(units) > 256 and np.all(np.diff(units) == 1)
    return slice(units[0], units[-1] + 1) if consecutive else units


def put(target: PyTree, units: Indices, source: PyTree) -> None:
    """Write the rows of `source`, less its padding, into the per-unit arrays of `target`."""
    index = as_slice(units)
    for whole, part in zip(jax.tree.leaves(target), jax.tree.leaves(source), strict=True):
        whole[index] = np.asarray(part)[: len(units)]


def empty_like(tree: Tree, count: int) -> Tree:
    """Unset per-unit arrays like these, for so many units."""
    return jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), tree)


def some(tree: Tree, units: Any) -> Tree:
    """Some units of per-unit arrays."""
    return jax.tree.map(lambda leaf: leaf[units], tree)


def map_units(
    work: Callable[[Indices, int], Any],
    groups: Sequence[tuple[Indices, int]],
    count: int,
    report: Callable[[float], None] = lambda share: None,
    into: Any = None,
) -> Any:
    """Map a kernel over units, on every core or device.

    Args:
        work: Takes some units and the number of rows to pad them to. It returns a pytree with a row for each.
        groups: Units that suit one shape, and the rows of that shape.
        count: The number of units in the result.
        report: Called with the share of the work that is done.
        into: Arrays to write the rows into. By default new ones, which are unset for units of no group.

    Returns:
        The pytree, of NumPy arrays.
    """
    chunks = [(units[at : at + rows], rows) for units, rows in groups for at in range(0, len(units), rows)]
    devices = local_devices()
    total = sum(len(units) for units, _ in chunks)

    lock = threading.Lock()

    def run(index: int) -> int:
        nonlocal into
        units = chunks[index][0]
        with double_precision(), jax.default_device(devices[index % len(devices)]):
            found = jax.tree.map(np.asarray, work(*chunks[index]))
        with lock:
            if into is None:
                into = empty_like(found, count)
        put(into, units, found)
        return len(units)

    # With several devices programs are not kept, so the first chunk runs alone lest each thread trace it.
    alone = min(len(chunks), len(devices) > 1)
    workers = max(1, min(max(len(devices), cores()), len(chunks) - alone))
    rest = map_in_order(run, range(alone, len(chunks)), workers)
    for done in itertools.accumulate(itertools.chain(map(run, range(alone)), rest)):
        report(done / total)
    return into
