"""What was installed when jaxrul was imported: its own source, and the libraries beside it.

Modules load on first use, so after a `git pull` or a `pip install` a process may hold a mixture of old code
and new. Only while nothing has changed since the import do the files say what the process is running.
"""

import functools
import glob
import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

_PACKAGE = os.path.dirname(os.path.abspath(__file__))
_FOLDERS = list(map(os.path.abspath, sys.path))


def _survey() -> tuple[dict[str, int], list[str]]:
    """When each source file last changed; and the libraries, as in "optax-0.2.6.dist-info"."""
    # No kernel can reach the edges, since imports point down only.
    names = [
        name
        for name in glob.glob("**/*.py", root_dir=_PACKAGE, recursive=True)
        if not name.startswith("edges")
    ]
    changes = {}
    for name in sorted(names):
        with suppress(OSError):
            status = os.stat(os.path.join(_PACKAGE, name))
            changes[name] = status.st_mtime_ns + status.st_ctime_ns
    libraries = [name for folder in _FOLDERS for name in sorted(glob.glob("*-info", root_dir=folder))]
    return changes, libraries


_SOURCES, _LIBRARIES = _survey()


@functools.cache
def _digest() -> str:
    contents = [(name, Path(_PACKAGE, name).read_bytes()) for name in _SOURCES]
    return hashlib.sha256(repr((contents, _LIBRARIES)).encode()).hexdigest()


def digest() -> str | None:
    """A digest of the source and the libraries, or None if the files do not say what this process runs."""
    with suppress(OSError):
        found = _digest()
        if _SOURCES and _survey() == (_SOURCES, _LIBRARIES):  # There are no source files in a zip archive.
            return found
    return None
