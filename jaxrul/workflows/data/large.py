"""Files of readings, which can be read whole or, if they may not fit in memory, a batch at a time."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import merged
from ..progress import Progress, silent
from ..tables import Layout, Table, batches, labels
from ..tables.batches import Scattered, Spool, Stored
from ..tables.parsing import Reader, joined
from ..tables.rows import Rows
from ..threads import map_in_order
from .fleet import Fleet, fleet_from_rows

SAMPLE_UNITS = 2**14
"""A fit to this many units has a standard error of under 1 % of the spread between units."""

_MOST_PILES = 1024
_GOLDEN = np.uint32(2654435761)  # Knuth's multiplier, which scatters checksums that are alike.


class Outcome(NamedTuple):
    """What is made of a batch."""

    table: pl.DataFrame  # With a column `unit`, in the fleet's order.
    notes: Sequence[str]
    basis: Any  # Whatever else is wanted, which is the same for every batch.


class Outcomes(NamedTuple):
    """What is made of a whole fleet. The parts of the table are in natural order of their units."""

    parts: list[Stored]
    notes: list[str]
    basis: Any


@dataclass
class LargeFleet:
    """Tables that can be read again and again. What they mean is decided at the first use.

    Attributes:
        tables: Opens them. If told that they are wanted whole, it refuses those that are too large.
        layout: What the user said of their columns.
        notes: On the files themselves.
    """

    tables: Callable[[bool], Iterable[Table]]
    layout: Layout
    notes: Sequence[str] = ()
    _opened: Reader | None = field(default=None, init=False)

    def _reader(self, whole: bool = False) -> Reader:
        if self._opened is None:
            tables = list(self.tables(whole))
            if not _are_many(tables):  # Deciding and parsing then share one reading of the cells.
                tables = [replace(table, blocks=list(table.blocks()).copy) for table in tables]
            self._opened = Reader(tables, self.layout, self.notes)
        return self._opened

    @property
    def is_large(self) -> bool:
        """Whether it is worth reading in batches. The parts of a system, or of one file, could be in any."""
        if self.layout.system is not None:
            return False
        reader = self._reader()
        return _are_many(table for table, _ in reader.files) and (
            reader.parser.is_labelled or len(reader.files) > 1
        )

    def rows(self) -> Rows:
        """All its rows, in memory."""
        return self._reader(whole=True).whole()

    def whole(self) -> Fleet:
        """All of it, in memory."""
        return fleet_from_rows(self.rows(), self.layout)

    def sample(self) -> Fleet:
        """`SAMPLE_UNITS` units at random, or all if it has no more. Only their labels decide which."""
        reader = self._reader()
        draws = pl.DataFrame(schema={"unit": reader.label_type, "draw": pl.UInt32})
        seen = pl.Series(dtype=pl.UInt64)  # Hashes, which are only a quick way to tell new labels.
        parts = []
        for file, block in reader.blocks():
            frame = reader.labelled(file, block)
            new = frame["unit"].filter(~frame["unit"].hash().is_in(seen.implode())).unique().drop_nulls()
            seen.append(new.hash())
            drawn = pl.DataFrame({"unit": new, "draw": _draws(new)})
            draws = pl.concat([draws, drawn]).bottom_k(SAMPLE_UNITS, by=["draw", "unit"])
            parts.append(reader.parse(file, _rows_of(draws, frame)).cells)
        if not draws.height:
            raise reader.refusal()
        return fleet_from_rows(reader.rows(_rows_of(draws, joined(parts)).to_dict()), self.layout)

    def map(
        self,
        work: Callable[[Fleet], Outcome],
        spool: Spool,
        progress: Progress = silent,
        time_unit: str | None = None,
        check: Callable[[pl.Series], None] | None = None,
    ) -> Outcomes:
        """Apply `work` to each batch of whole units, on every core.

        Rows are taken as they come if each unit's are together, and are otherwise dealt out by label.

        Args:
            work: It must treat each unit alone.
            spool: Holds the parts of the result.
            progress: Called with the task's name and the share done.
            time_unit: That of ages made from dates, if the user gave none. By default, the sample's.
            check: Is given the labels of all the units, once they are known.
        """
        reader = self._reader()
        roles = reader.parser.roles
        if reader.times.kind != "numbers":
            reader.time_unit = reader.time_unit or time_unit or self.sample().time_unit
        unit = roles.columns.get("unit")
        checks = [] if check is None else [check]
        if self.layout.events is not None:
            checks.append(reader.check_events)
        if not roles.values and (not unit or labels.is_grouped(roles.sample[unit])):
            with suppress(Scattered):
                return _Pass(reader, progress, grouped=True).outcomes(work, spool, spool, checks)
        with Spool() as waiting:
            return _Pass(reader, progress, grouped=False).outcomes(work, spool, waiting, checks)


class _Pass:
    """One reading of all the rows, in batches of whole units. If not `grouped`, they are dealt out first."""

    def __init__(self, reader: Reader, progress: Progress, grouped: bool) -> None:
        self.reader = reader
        self.progress = progress
        self.grouped = grouped
        self.height = sum(table.height * max(len(parser.roles.values), 1) for table, parser in reader.files)
        self.notes: list[str] = []

    def outcomes(
        self,
        work: Callable[[Fleet], Outcome],
        spool: Spool,
        waiting: Spool,
        checks: list[Callable[[pl.Series], None]],
    ) -> Outcomes:
        known = []

        def run(batch: Stored) -> tuple[int, Outcome]:
            fleet = self._fleet(batch)
            known.append(fleet.units if checks else fleet.units.clear())
            return len(fleet.times), work(fleet)

        parts = []
        ends = []
        basis = None
        done = 0
        for count, outcome in map_in_order(run, self._batches(waiting)):
            parts.append(spool.store(outcome.table))
            units = outcome.table["unit"]
            ends += [units.head(1), units.tail(1)]
            self.notes += outcome.notes
            basis = outcome.basis
            done += count
            self.progress("Scoring", done / self.height)
        if not parts:
            raise self.reader.refusal()
        for check in checks:
            check(pl.concat(known))
        if (np.diff(labels.natural_order(pl.concat(ends))[1]) < 0).any():
            table = pl.concat([part() for part in parts])
            parts = [table[np.argsort(labels.natural_order(table["unit"])[1], kind="stable")].clone]
        return Outcomes(parts, merged([*self.reader.notes(), *self.notes]), basis)

    def _frames(self) -> Iterator[pl.DataFrame]:
        done = 0
        for _, (cells, notes) in self.reader.parsed():
            self.notes += notes
            done += cells.height
            if not self.grouped:
                self.progress("Reading", done / self.height)
            yield cells

    def _batches(self, waiting: Spool) -> Iterator[Stored]:
        """The first shows for all whether the files mean the same units by their labels."""
        count = min(self.height // batches.ROWS + 1, _MOST_PILES)
        frames = self._frames()
        self.reader.forget_files()
        for batch in batches.consecutive(frames) if self.grouped else batches.dealt(frames, count, waiting):
            if self.reader.apart is None:
                first = batch()
                self.reader.settle_files(first)
                batch = batches.once(first)
            yield batch

    def _fleet(self, batch: Stored) -> Fleet:
        try:
            return fleet_from_rows(self.reader.rows(batch().to_dict()), self.reader.layout)
        except InputError as error:  # What a unit lacks here may be in another batch.
            raise (Scattered if self.grouped else error) from None


def _rows_of(chosen: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.filter(pl.col("unit").is_in(chosen["unit"].implode()))


def _draws(units: pl.Series) -> NDArray[np.uint32]:
    """A number for each label that looks random, and is the same in any format and on any machine."""
    sums = np.fromiter(map(zlib.crc32, units.cast(pl.String).cast(pl.Binary)), np.uint32, len(units))
    return sums * _GOLDEN


def _are_many(tables: Iterable[Table]) -> bool:
    return sum(table.height for table in tables) >= 2 * batches.ROWS
