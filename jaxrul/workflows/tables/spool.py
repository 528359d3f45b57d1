"""Holds frames until they are wanted: in memory at first, and then in a temporary file."""

import functools
import io
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Self

import polars as pl

from ..errors import InputError

MEMORY_BYTES = 16 << 20

Stored = Callable[[], pl.DataFrame]
"""Fetches a frame from a spool that is still open."""


class Spool:
    """A context manager that any thread may use. Its file has no name, so a killed run leaves nothing."""

    def __init__(self) -> None:
        self._held = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()

    def store(self, frame: pl.DataFrame) -> Stored:
        with self._lock:
            self._held += frame.estimated_size()
            if self._held <= MEMORY_BYTES:
                return lambda: frame
        content = io.BytesIO()
        frame.write_ipc(content)
        try:
            with self._lock:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                start = self._file.seek(0, io.SEEK_END)
                size = self._file.write(content.getbuffer())
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"A large fleet needs temporary space, and there is none: {error.strerror or error}. "
                "Set TMPDIR to a folder with room."
            ) from None
        return functools.partial(self._fetch, start, size)

    def _fetch(self, start: int, size: int) -> pl.DataFrame:
        assert self._file is not None
        with self._lock:
            self._file.seek(start)
            content = self._file.read(size)
        return pl.read_ipc(content)
