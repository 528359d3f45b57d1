"""The folder of compiled programs. They are code, so one is read only if no other user could write it.

JAX's own cache saves compiling but not tracing, which is more than half of a warm run. It is also a setting
of the whole process, and reads any file that it finds.
"""

import functools
import hashlib
import os
import platform
import re
import stat
import sys
import uuid
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

from ... import installation

MOST_BYTES = 200 * 2**20
"""When the folder outgrows this, the programs that have gone unused longest are deleted."""

_OWN_FILE = re.compile(r"program-[0-9a-f]{40}(\.[0-9a-f]{32})?")  # With the suffix, it is being written.
_VARIABLES = re.compile(r"XLA_FLAGS|TF_XLA_|EQX_|NVIDIA_TF32|LIBTPU_")
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")  # These may have been imported before an upgrade.


def path_for(description: object) -> Path | None:
    """Where the program with this `repr` is kept, for this installation and machine. None for nowhere."""
    home = _folder()
    installed = home and installation.digest()
    if not (home and installed):
        return None
    variables = sorted(item for item in os.environ.items() if _VARIABLES.match(item[0]))
    versions = [sys.modules[name].__version__ for name in _LIBRARIES]
    parts = description, installed, variables, versions, _machine()
    return home / f"program-{hashlib.sha256(repr(parts).encode()).hexdigest()[:40]}"


@functools.cache
def _machine() -> tuple[str, ...]:
    """Code is compiled for one processor's features, or one accelerator and its runtime."""
    processor = platform.node()  # Where the features are unknown, a program serves one host.
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    device = jax.devices()[0]
    return sys.version, platform.machine(), processor, device.device_kind, device.client.platform_version


def _folder() -> Path | None:
    if not jax.config.values.get("jax_enable_compilation_cache", True):
        return None
    for variable in filter(os.environ.__contains__, ("JAXRUL_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")):
        given = os.path.expanduser(os.environ[variable])
        if not given or "://" in given:
            return None
        if _is_private(given):
            return Path(given)
        # Teams share JAX's folder on purpose, so only our own variable deserves a warning.
        if variable == "JAXRUL_CACHE_DIR":
            warnings.warn(
                f"Other users can write to {variable}, {given}, so no program is kept there.", stacklevel=1
            )
    with suppress(RuntimeError, KeyError, OSError):  # The user has no home.
        path = user_cache_path("jaxrul")
        if path.is_absolute() and _is_private(path):
            return path
    return None


def _is_private(place: str | Path | int) -> bool:
    """Whether only this user and root can write a path or an open file. Windows does not show it."""
    if sys.platform == "win32" or not os.path.exists(place):  # If it can be made at all, it will be private.
        return True
    status = os.stat(place)
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(path: Path) -> bytes:
    """What `write` put at this path. It raises if that is absent, damaged, renamed or open to others."""
    with path.open("rb") as file:
        name, _, content = zlib.decompress(file.read()).partition(b"\n")
        # Whoever can write a folder above could have swapped ours, so the open file is judged too.
        if name != path.name.encode() or not _is_private(file.fileno()):
            raise PermissionError(path)
    with suppress(OSError):
        os.utime(path)
    return content


def write(path: Path, content: bytes) -> None:
    """Keep `content` whole or not at all, and make room for it."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.touch(0o644, exist_ok=False)
        partial.write_bytes(zlib.compress(path.name.encode() + b"\n" + content, 1))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

    total = 0
    programs = [entry for entry in path.parent.iterdir() if _OWN_FILE.fullmatch(entry.name)]
    for program in sorted(programs, key=os.path.getmtime, reverse=True):
        total += program.stat().st_size
        if total > MOST_BYTES:
            program.unlink(missing_ok=True)
