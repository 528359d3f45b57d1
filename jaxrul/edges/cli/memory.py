"""Settings of the C library's allocator, for a process that is the command's own."""

import ctypes
import platform

from ...workflows.threads import cores

_M_ARENA_MAX = -8


def share_arenas() -> None:
    """Let threads reuse each other's freed memory. glibc would keep up to eight heaps for each core."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, cores())
