"""A large state and a batch of its readings, cut into shards of whole units that go on one at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ..arrays import Indices
from ..tables.labels import natural_order
from ..tables.rows import Rows

UNITS = 2**15
"""About this many units go in a shard."""


class Shard(NamedTuple):
    """Units that are neighbours in natural order."""

    known: slice  # Their positions among the state's.
    rows: Rows  # The batch's rows of them.


def shards(known: pl.Series | None, rows: Rows) -> Iterator[Shard]:
    """Each has some of the state's units, if there is a state. The parts of systems stay in one.

    Args:
        known: The labels of the state's units.
        rows: The batch.
    """
    known = rows.units.clear() if known is None else known
    both = pl.concat([known.to_frame("unit"), rows.units.to_frame("unit")], how="vertical_relaxed")
    units, codes = natural_order(both["unit"])
    old, new = np.split(codes, [len(known)])
    starts = np.arange(UNITS, len(units), UNITS)
    if len(old):
        starts = np.unique(old[np.searchsorted(old, starts[starts <= old.max()])])
        starts = starts[starts > old[0]]
    # Numbers may come in another order once text joins them.
    if not len(starts) or "system" in rows.cells or any(np.any(np.diff(one) < 0) for one in (old, new)):
        yield Shard(slice(0, len(known)), rows)
        return

    if rows.events is not None:
        rows.events.check_units(units)
        rows = replace(rows, events=rows.events._replace(of_others=True))
    old, new = (np.searchsorted(one, [0, *starts, len(units)]).tolist() for one in (old, new))
    for place in range(len(starts) + 1):
        own = rows.cells["unit"].is_between(new[place], new[place + 1], "left").arg_true().to_numpy()
        yield Shard(slice(old[place], old[place + 1]), _some_rows(rows, own, new[place], new[place + 1]))
        rows = replace(rows, notes=())


def _some_rows(rows: Rows, own: Indices, start: int, stop: int) -> Rows:
    return replace(
        rows,
        units=rows.units[start:stop],
        cells=rows.cells[own].with_columns(pl.col("unit") - start),
        locate=lambda column, row: rows.locate(column, int(own[row])),
    )
