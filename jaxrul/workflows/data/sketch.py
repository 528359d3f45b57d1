"""A Bloom filter for each unit, of the rows that its state has forgotten.

A row that was seen always has its bit set. Any other has by chance: 6 % after 100 rows, and 45 % after 1,000.
"""

import numpy as np
import polars as pl

from ..arrays import Floats, Indices, Mask

WORDS = 32
_WORD_BITS = 52  # Words are kept as floats, as all of a state is.
_MIX = np.uint64(0x9E3779B97F4A7C15)


def _places(cells: pl.DataFrame) -> tuple[Indices, Indices]:
    """Each row's word, and its bit there. States rely on this never changing."""
    times, values = (
        cells[name].cast(pl.Float64).fill_null(0).to_numpy().view(np.uint64) for name in ("time", "value")
    )
    mixed = (times ^ (times >> 32)) * _MIX + values
    mixed = (mixed ^ (mixed >> 32)) * _MIX
    word, bit = np.divmod((mixed >> 32).astype(np.int64) % (WORDS * _WORD_BITS), _WORD_BITS)
    return word, 1 << bit


def add(sketch: Floats, slots: Indices, cells: pl.DataFrame) -> None:
    """Record these rows, each in its slot's filter."""
    word, bit = _places(cells)
    words = sketch.astype(np.int64)
    np.bitwise_or.at(words, (slots, word), bit)
    sketch[:] = words


def holds(sketch: Floats, slots: Indices, cells: pl.DataFrame) -> Mask:
    word, bit = _places(cells)
    return sketch[slots, word].astype(np.int64) & bit > 0
