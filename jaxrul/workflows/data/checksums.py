"""Checksums of the readings that a state no longer keeps, which prove that a row has been sent before.

Each of a unit's latest `SINGLE` has its own, and the older ones have only their sum, which proves them all
together. A new row passes for an old one with a chance of about 2⁻³² for each row that it is compared with.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..arrays import Indices, Mask

Checksums = NDArray[np.uint32]
"""A row for each unit: the count of its readings, the sum for all of them, and a ring of the latest."""

SINGLE = 254
_COUNT, _TOTAL, _RING = range(3)
_BYTES = f"S{4 * (_RING + SINGLE)}"
_MIX = np.uint64(0x9E3779B97F4A7C15)


def blank(units: int) -> Checksums:
    return np.zeros((units, _RING + SINGLE), np.uint32)


def as_bytes(checksums: Checksums) -> pl.Series:
    """A string of bytes for each unit, without the zeros at its end."""
    return pl.Series(checksums.astype("<u4").view(_BYTES).ravel().tolist(), dtype=pl.Binary)


def from_bytes(strings: pl.Series) -> Checksums:
    return np.array(strings.to_list(), _BYTES)[:, None].view("<u4")


def _hashes(cells: pl.DataFrame) -> Checksums:
    """One for each row's time and value. States rely on this never changing."""
    mixed = np.ones(cells.height, np.uint64)
    for name in ("time", "value", "value"):
        mixed += cells[name].cast(pl.Float64).to_numpy().view(np.uint64)
        mixed = (mixed ^ (mixed >> 32)) * _MIX
    return (mixed >> 32).astype(np.uint32)


def add(checksums: Checksums, slots: Indices, cells: pl.DataFrame) -> None:
    """Record distinct readings, which are in order of their slots and then of time."""
    hashes = _hashes(cells)
    numbers = checksums[slots, _COUNT] + np.arange(len(slots)) - np.searchsorted(slots, slots)
    np.add.at(checksums[:, _COUNT], slots, np.uint32(1))
    np.add.at(checksums[:, _TOTAL], slots, hashes)
    latest = numbers + SINGLE >= checksums[slots, _COUNT]
    checksums[slots[latest], _RING + numbers[latest] % SINGLE] = hashes[latest]


def proved(checksums: Checksums, slots: Indices, cells: pl.DataFrame) -> Mask:
    """Which of these readings were recorded in their slots."""
    hashes = _hashes(cells)
    touched, slots = np.unique(slots, return_inverse=True)
    rings = checksums[touched, _RING:]
    keys = pl.Series((slots << 32) + hashes)
    known = pl.Series(((np.arange(len(touched))[:, None] << 32) + rings).ravel())
    single = keys.is_in(known.implode()).to_numpy()

    older = ~single & keys.is_first_distinct().to_numpy()
    excess = rings.sum(axis=1, dtype=np.uint32) - checksums[touched, _TOTAL]
    np.add.at(excess, slots[older], hashes[older])
    # Where all the older readings come again with one new row among them, the excess is that row's.
    extra = hashes == excess[slots]
    complete = excess == 0
    complete[slots[extra]] = True
    return single | (complete[slots] & ~extra)
