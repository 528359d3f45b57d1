"""Cuts tables into batches of whole units, so that a fleet need not be in memory at once."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..threads import map_in_order
from . import labels
from .columns import Roles, assign_roles
from .contents import Contents
from .filters import picked_rows
from .parsed_columns import ONE_UNIT_A_FILE, columns_in_use
from .spool import Spool, Stored
from .table import ROW_BITS, Layout, Table

ROWS = 2**21
"""About this many rows go in a batch."""

Batch = Callable[[], list[Table]]
"""Fetches a batch, on whichever thread will use it."""


class Scattered(Exception):
    """Some unit's rows are in more than one batch."""


class Indivisible(Exception):
    """The tables can only be read together."""


def with_roles(tables: Iterable[Table], layout: Layout) -> Iterator[Table]:
    """The tables with the roles of their columns settled, since a part of a table might suggest others."""
    known: dict[Any, tuple[Roles, list[str], set[int]]] = {}
    for table in tables:
        if not table.height:
            continue
        if (form := _form(table)) not in known:
            known[form] = _roles_of(table, layout)
        roles, notes, used = known[form]
        # Unused columns are then never read, and take no room.
        names = table.cells.collect_schema().names()
        cells = table.cells.with_columns(
            pl.lit(None).alias(name) for at, name in enumerate(names) if at not in used
        )
        if roles.unit is None:
            cells = cells.with_columns(pl.lit(table.label).alias("=unit"))
            roles, notes = replace(roles, unit=table.width), [*notes, ONE_UNIT_A_FILE]
            table = replace(table, names=table.names and (*table.names, ""))
        yield replace(table, cells=cells, roles=roles, notes=(*table.notes, *notes))


def _form(table: Table) -> tuple[Any, ...]:
    return table.names, tuple(table.types), table.separator, tuple(table.unreadable)


def _roles_of(table: Table, layout: Layout) -> tuple[Roles, list[str], set[int]]:
    """The roles, the notes on them, and the columns that a fleet is made from."""
    heads = (picked_rows(table.slice(start, ROWS), layout) for start in range(0, table.height, ROWS))
    head = next((one for one in heads if isinstance(one, Table)), None) if layout.where else table
    if head is None:
        raise Indivisible
    notes: list[str] = []
    try:
        roles = assign_roles(head, layout, notes)
    except InputError as refusal:
        raise Indivisible from refusal
    unlabelled = roles.unit is None and (bool(layout.covariates) or not table.source)
    if roles.wide or unlabelled:
        raise Indivisible
    contents = Contents(head, layout)
    used = columns_in_use(contents, roles) | {contents.find(name, "") for name in layout.conditions}
    return replace(roles, spare=tuple(at for at in roles.spare if at in used)), notes, used


def _labels(table: Table, start: int = 0, length: int | None = None) -> pl.Series:
    cells = table.column(table.roles.unit, start, length)
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        raise Indivisible
    if cells.dtype.is_numeric():
        return cells.cast(pl.Int64, strict=False) if cells.dtype.is_integer() else cells
    return cells.cast(pl.String)


def _run_end(table: Table, start: int, label: Any) -> int:
    """The first row from `start` on that has another label, or the table's height."""
    length = 4096
    while start < table.height:
        cells = _labels(table, start, length)
        if cells[0] != label:
            return start
        if len(runs := cells.rle()) > 1:
            return start + runs[0]["len"]
        start, length = start + length, min(4 * length, ROWS)
    return table.height


def _check_grouped(table: Table, wary: bool) -> None:
    """Raises at once for a log, before any batch has been worked on."""
    head = _labels(table, 0, 50_000).drop_nulls()
    runs = head.rle().struct.field("value")
    # The log of a large fleet begins with one reading of each unit, and repeats none for a long while.
    if runs.n_unique() < len(runs) or (wary and 2 * len(runs) > len(head)):
        raise Scattered


def _pieces(table: Table) -> Iterator[Table]:
    """The table in nearly equal parts, each of which ends where a unit does."""
    count, start = max(1, round(table.height / ROWS)), 0
    for part in range(1, count + 1):
        end = part * table.height // count
        if end > start:
            end = end if part == count else _run_end(table, end, _labels(table, end - 1, 1)[0])
            yield table.slice(start, end - start)
            start = end


def consecutive_batches(tables: Iterable[Table], wary: bool = False) -> Iterator[Batch]:
    """Batches of tables, with their roles, in which each unit's rows are together.

    If `wary`, tables that only look like a log raise `Scattered` too.
    """
    ready: list[Table] = []
    batch: list[Table] = []

    def is_full() -> bool:
        return 2 * sum(table.height for table in batch) >= ROWS

    for index, table in enumerate(tables):
        if not index:
            _check_grouped(table, wary)
        if is_full():  # Its last unit may go on in this table.
            end = _run_end(table, 0, _labels(batch[-1], batch[-1].height - 1, 1)[0])
            batch += [table.slice(0, end)] if end else []
            table = table.slice(end, table.height - end)
        for piece in _pieces(table):
            if is_full():
                if ready:
                    yield _joining(ready)
                ready, batch = batch, []
            batch.append(piece)
    # A few rows at the end join the batch before them.
    yield from map(_joining, filter(None, (ready, batch) if is_full() else (ready + batch,)))


def _joining(pieces: list[Table]) -> Batch:
    return lambda: pieces if len(pieces) == 1 else stacked(pieces)


def stacked(tables: Iterable[Table]) -> list[Table]:
    """The tables in memory, with neighbours of one form joined. Each row still knows its file and number."""
    joined = []
    for _, group in itertools.groupby(tables, _form):
        alike, rows, files = list(group), [], {}
        for table in alike:
            own = table.files or [(table.source, table.file)]
            moves = np.array([files.setdefault(file, len(files)) - at for at, file in enumerate(own)])
            numbers = table.row_numbers().to_numpy()
            rows.append(
                pl.Series(numbers + (moves << ROW_BITS)[numbers >> ROW_BITS] if moves.any() else numbers)
            )
        cells = pl.concat([table.fetched() for table in alike])
        notes = tuple(note for table in alike for note in table.notes)
        joined.append(
            replace(
                alike[0],
                cells=cells,
                height=cells.height,
                rows=pl.concat(rows),
                files=tuple(files),
                notes=notes,
            )
        )
    return joined


def _chunks(tables: Iterable[Table]) -> Iterator[list[Table]]:
    """About `ROWS` rows at a time, wherever units end."""
    chunk: list[Table] = []
    for table in tables:
        for start in range(0, table.height, ROWS):
            chunk.append(table.slice(start, ROWS))
            if 2 * sum(piece.height for piece in chunk) >= ROWS:
                yield chunk
                chunk = []
    if chunk:
        yield chunk


def _hashes(table: Table) -> np.ndarray:
    return _labels(table).hash(0).to_numpy()


def hashed_batches(
    tables: Iterable[Table],
    count: int,
    spool: Spool,
    notes: list[str],
    report: Callable[[int], None] = lambda rows: None,
) -> Iterator[Batch]:
    """Batches of tables whose rows are in any order. A hash of the label deals them out, in linear time.

    Args:
        tables: With their roles.
        count: The most batches to make.
        spool: Holds all the rows until their batch is fetched.
        notes: Gets those of the tables, since the batches have none.
        report: Called with the number of rows that have been dealt so far.
    """

    def deal(chunk: list[Table]) -> list[tuple[Table, dict[int, tuple[int, Stored]]]]:
        dealt = []
        for table in stacked(chunk):
            buckets = pl.Series("=bucket", (_hashes(table) % np.uint64(count)).astype(np.uint32))
            frame = table.fetched().with_columns(table.row_numbers().alias("=row"), buckets)
            parts = frame.partition_by("=bucket", as_dict=True, include_key=False)
            empty = replace(table, cells=table.fetched().clear(), rows=0)
            dealt.append((empty, {key[0]: (part.height, spool.store(part)) for key, part in parts.items()}))
        return dealt

    dealt, heights = [], np.zeros(count, np.int64)
    for table, parts in itertools.chain.from_iterable(map_in_order(deal, _chunks(tables))):
        dealt.append((replace(table, notes=()), parts))
        notes += table.notes
        heights[list(parts)] += [height for height, _ in parts.values()]
        report(int(heights.sum()))

    def fetch(buckets: list[int]) -> list[Table]:
        pieces = []
        for table, parts in dealt:
            if frames := [parts[bucket][1]() for bucket in buckets if bucket in parts]:
                frame = frames[0] if len(frames) == 1 else pl.concat(frames).sort("=row")
                pieces.append(
                    replace(table, cells=frame.drop("=row"), height=frame.height, rows=frame["=row"])
                )
        return stacked(pieces)

    batches = max(1, round(heights.sum() / ROWS))
    owners = (np.cumsum(heights) - heights // 2) * batches // (heights.sum() + 1)
    for owner in np.unique(owners[heights > 0]):
        yield lambda owner=owner: fetch(np.flatnonzero(owners == owner).tolist())


def sampled_units(tables: Iterable[Table], count: int) -> list[Table]:
    """The rows of the `count` units whose labels have the least hashes: a random sample in any row order."""
    least = np.zeros(0, np.uint64)

    def within(table: Table, hashes: np.ndarray) -> Table:
        return table.gather(np.flatnonzero(hashes <= least[-1]))

    kept = []
    for chunk in map_in_order(stacked, _chunks(tables)):
        for table in chunk:
            hashes = _hashes(table)
            low = hashes if len(least) < count else hashes[hashes <= least[-1]]
            least = np.union1d(least, pl.Series(low).unique().to_numpy())[:count]
            kept.append(within(table, hashes))
    return stacked(within(table, _hashes(table)) for table in kept)


class SeenUnits:
    """The labels of the batches so far, by which a unit that is in two of them is found."""

    def __init__(self) -> None:
        self._batches: list[pl.Series] = []
        self._ascending = True

    def add(self, units: pl.Series) -> None:
        """Take a batch's distinct labels, in natural order. Raises early if they are like a log's."""
        if not len(units):
            return
        if self._batches:
            if units.dtype != self._batches[0].dtype:
                raise Indivisible
            before, after = labels.natural_order(pl.concat([self._batches[-1].tail(1), units.head(1)]))[1]
            self._ascending &= bool(before < after)
            if not self._ascending and units.is_in(self._batches[0].implode()).any():
                raise Scattered
        self._batches.append(units)

    def in_order(self) -> bool:
        """Whether the batches, end to end, are in natural order. Raises if a unit is in two."""
        if not self._ascending and (every := pl.concat(self._batches)).n_unique() < len(every):
            raise Scattered
        return self._ascending
