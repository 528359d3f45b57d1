"""A ragged fleet as rectangles of standard shapes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Indices
from ..batching.chunks import chunk_size, take
from ..batching.padding import length_classes, standard_size
from .fleet import Fleet
from .padded import rectangle

_CELLS = 2**19  # Readings in one chunk: few enough to stay in cache.


def shapes(fleet: Fleet, units: Indices) -> Iterator[tuple[Indices, int, int]]:
    """Those of the units that are of like length, with the rows and columns of a chunk of them."""
    for alike in filter(len, length_classes(lengths := fleet.lengths[units])):
        columns = standard_size(int(lengths[alike].max()))
        yield units[alike], chunk_size(len(alike), max(1, _CELLS >> (columns - 1).bit_length())), columns


def rectangles(fleet: Fleet, covariates: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Some units at a time, with their times, values and covariates padded to a standard size."""
    for alike, rows, columns in shapes(fleet, np.arange(len(fleet))):
        for units in np.split(alike, range(rows, len(alike), rows)):
            x = take({name: fleet.covariates[name] for name in covariates}, units, rows)
            yield units, *rectangle(fleet, units, rows, columns), x
