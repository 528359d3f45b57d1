"""Workers that share a machine: threads that between them use each core once, and processes on one GPU."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from ..contexts import inheriting

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_BATCHES = 8
"""Each batch in hand takes memory. Further cores share the work within a batch."""

_SMALL_FILES = 2**24  # Bytes. The work on so few is less than an accelerator's longer compiling.

_share = threading.local()


def cores() -> int:
    """The cores that this thread may keep busy."""
    if hasattr(_share, "cores"):
        return _share.cores
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_order(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """`map(work, items)` on threads that have the caller's JAX settings.

    It takes an item only when a worker will soon be free.

    Args:
        work: What to do with an item.
        items: They are drawn on the caller's thread.
        workers: By default one for each core, up to `MOST_BATCHES`.
    """
    workers = workers or min(cores(), MOST_BATCHES)
    if workers == 1:
        yield from map(work, items)
        return
    each = -(-cores() // workers)
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(_share, "cores", each))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(inheriting(work), item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def beside(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Do a small job on another thread while the block runs. Either may be waiting for a program."""
    with ThreadPoolExecutor(1, initializer=lambda: setattr(_share, "cores", 1)) as pool:
        yield pool.submit(inheriting(work))


def share_the_gpu() -> None:
    """Take a GPU's memory as it is needed. JAX would take three quarters at once, and leave others none.

    It has no effect once JAX has started, or where the user has said how much to take.
    """
    if not any(name.startswith("XLA_") and "MEM_FRACTION" in name for name in os.environ):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def spare_the_gpu(paths: list[Path]) -> None:
    """If these files are small and the user has not chosen a device, keep JAX on the CPU once imported."""
    chosen = "jax" in sys.modules or "JAX_PLATFORM_NAME" in os.environ
    if not chosen and all(map(os.path.isfile, paths)) and sum(map(os.path.getsize, paths)) < _SMALL_FILES:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
