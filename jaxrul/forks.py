"""A forked process inherits the locks of JAX and Polars, but not the threads that would release them."""

import os
from contextlib import suppress
from pathlib import Path

_first_user: int | None = None


def _note_thread_pools() -> None:
    """The caller's own use of JAX or Polars counts as ours. On Linux, the names of their threads show it."""
    global _first_user
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # The thread has ended.
            if name.read_bytes().startswith((b"tf_XLA", b"polars-0", b"async-executor")):
                _first_user = _first_user or os.getpid()


def check_not_forked() -> None:
    """Call before using JAX or Polars. It raises in a process that would otherwise hang."""
    global _first_user
    _first_user = _first_user or os.getpid()
    if _first_user != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX or Polars, so they would hang. "
            "Start workers with 'spawn', as in multiprocessing.get_context('spawn').Pool(), or give that "
            "context to ProcessPoolExecutor as mp_context."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_thread_pools)
