"""Cuts a ragged fleet into rectangles of a few standard shapes, so that little is padded or compiled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices

CLASSES = 16


def standard_size(count: int, least: int = 8, multiple: int = 1) -> int:
    """Round up to one of eight sizes in each doubling, and to a multiple of four."""
    count = max(count, least)
    step = 1 << max((count - 1).bit_length() - 4, 2)
    size = -(-count // step) * step
    return -(-size // multiple) * multiple


def length_classes(lengths: Indices) -> list[Indices]:
    """The units of each of `CLASSES` ranges of length, each range four times as long as the last.

    A small fleet goes into one class, since padding it costs less than compiling twice.
    """
    if len(lengths) * lengths.max(initial=0) <= max(2**16, 2 * lengths.sum()):
        classes = np.zeros(len(lengths), np.int64)
    else:
        classes = np.searchsorted(16 * 4 ** np.arange(CLASSES - 1), lengths)
    return [np.flatnonzero(classes == index) for index in range(CLASSES)]


def padded(column: NDArray[Any], rows: int) -> NDArray[Any]:
    """A per-unit array, lengthened by repeating its last row."""
    if len(column) == rows:
        return column
    if not len(column):
        return np.zeros((rows, *column.shape[1:]), column.dtype)
    return np.concatenate([column, np.repeat(column[-1:], rows - len(column), axis=0)])
