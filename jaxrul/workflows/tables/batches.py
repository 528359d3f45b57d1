"""Rows in any order as batches of whole units, so that a fleet need not be in memory at once."""

import io
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO, Self

import polars as pl

from ..errors import InputError
from ..threads import map_in_order
from .parsing import joined

ROWS = 2**21
"""About this many rows go in a batch."""

MEMORY_BYTES = 16 << 20

Stored = Callable[[], pl.DataFrame]
"""Fetches a frame, on whichever thread will use it."""


class Scattered(Exception):
    """Some unit's rows are in more than one batch."""


class Spool:
    """Holds frames in memory at first, and then in a file with no name, so that a killed run leaves nothing.

    It is a context manager, which any thread may use.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._file.close()

    def store(self, frame: pl.DataFrame) -> Stored:
        content = io.BytesIO()
        frame.write_ipc(content)
        try:
            with self._lock:
                start = self._file.seek(0, io.SEEK_END)
                size = self._file.write(content.getbuffer())
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"A large fleet needs temporary space, and there is none: {error.strerror or error}. "
                "Set TMPDIR to a folder with room."
            ) from None

        def fetch() -> pl.DataFrame:
            with self._lock:
                self._file.seek(start)
                stored = self._file.read(size)
            return pl.read_ipc(stored)

        return fetch


def once(frame: pl.DataFrame) -> Stored:
    """Gives the frame up when it is fetched, so that it is not in memory while its fleet is scored."""
    return [frame].pop


def _gathered(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """The same rows, at least so many at a time."""
    parts = []
    height = 0
    for frame in frames:
        for part in frame.iter_slices(rows):
            parts.append(part)
            height += part.height
            if height >= rows:
                yield joined(parts)
                parts = []
                height = 0
    if parts:
        yield joined(parts)


def consecutive(frames: Iterable[pl.DataFrame]) -> Iterator[Stored]:
    """Batches of frames in which each `unit`'s rows are together. They are cut where a unit ends.

    Raises:
        Scattered: As soon as that is cheap to see.
    """
    seen: list[pl.Series] = []
    rest: list[pl.DataFrame] = []
    for frame in _gathered(frames, ROWS):
        rest = [joined([*rest, frame])]
        lengths, units = rest[0]["unit"].rle().struct.unnest()
        _check_distinct([*seen[:1], units])
        if frame.height >= ROWS and len(units) > 1:  # The last unit may go on.
            seen.append(units.head(-1))
            yield once(rest[0].head(-lengths[-1]))
            rest = [rest[0].tail(lengths[-1])]
    for frame in rest:
        _check_distinct([*seen, frame["unit"].rle().struct["value"]])
        yield once(frame)


def _check_distinct(units: list[pl.Series]) -> None:
    if pl.concat(units).drop_nulls().is_duplicated().any():
        raise Scattered


def dealt(frames: Iterable[pl.DataFrame], count: int, spool: Spool) -> Iterator[Stored]:
    """At most `count` batches of frames whose rows are in any order. Each unit's stay in theirs.

    Polars deals the rows out by a hash of their `unit`, in linear time, and they wait in the spool.
    """

    def deal(frame: pl.DataFrame) -> list[tuple[object, int, Stored]]:
        frame = frame.with_columns(pile=pl.col("unit").hash() % count)
        parts = frame.partition_by("pile", as_dict=True, include_key=False)
        return [(pile, part.height, spool.store(part)) for pile, part in parts.items()]

    piles: dict[object, list[Stored]] = {}
    heights: dict[object, int] = {}
    for pile, height, part in chain.from_iterable(map_in_order(deal, _gathered(frames, ROWS // 2))):
        piles.setdefault(pile, []).append(part)
        heights[pile] = heights.get(pile, 0) + height
    parts: list[Stored] = []
    height = 0
    for left, pile in zip(reversed(range(len(piles))), piles, strict=True):
        parts += piles[pile]
        height += heights[pile]
        if 2 * height >= ROWS or not left:
            yield lambda parts=parts: joined(part() for part in parts)
            parts = []
            height = 0
