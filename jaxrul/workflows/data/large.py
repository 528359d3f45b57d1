"""Files of readings, which can be read whole or, if they may not fit in memory, a batch at a time."""

import functools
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

_LARGE = 4  # Batches.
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
            chosen = pl.col("unit").is_in(draws["unit"].implode())
            parts.append(reader.parse(file, frame.filter(chosen)).cells)
        if not draws.height:
            raise reader.refusal()
        return fleet_from_rows(reader.rows(joined(parts).filter(chosen).to_dict()), self.layout)

    def map(
        self,
        work: Callable[[Fleet], Outcome],
        spool: Spool,
        progress: Progress = silent,
        time_unit: str | None = None,
    ) -> Outcomes:
        """Apply `work` to each batch of whole units, on every core.

        Rows are taken as they come if each unit's are together, and are otherwise dealt out by label.

        Args:
            work: It must treat each unit alone.
            spool: Holds the parts of the result.
            progress: Called with the task's name and the share done.
            time_unit: That of ages made from dates, if the user gave none. By default, the sample's.
        """
        reader = self._reader()
        height = sum(table.height * max(len(parser.roles.values), 1) for table, parser in reader.files)
        if reader.times.kind != "numbers":
            time_unit = reader.time_unit or time_unit or self.sample().time_unit
        else:
            time_unit = reader.time_unit

        def run(batch: Stored, grouped: bool) -> tuple[int, Outcome]:
            try:
                rows = replace(reader.rows(batch().to_dict()), time_unit=time_unit)
                fleet = fleet_from_rows(rows, self.layout)
            except InputError as error:  # What a unit lacks here may be in another batch.
                raise Scattered if grouped else error from None
            count = rows.cells.height
            del rows
            return count, work(fleet)

        def attempt(cut: Callable[[Iterator[pl.DataFrame]], Iterator[Stored]], grouped: bool) -> Outcomes:
            notes: list[str] = []
            parts = []
            ends = []
            done = 0
            frames = _parsed(
                reader, notes, silent if grouped else lambda _, rows: progress("Reading", rows / height)
            )
            for count, outcome in map_in_order(
                functools.partial(run, grouped=grouped), _settled(reader, cut(frames))
            ):
                parts.append(spool.store(outcome.table))
                ends.append(outcome.table["unit"].head(1).append(outcome.table["unit"].tail(1)))
                notes += outcome.notes
                done += count
                progress("Scoring", min(done / height, 1.0))
            if not parts:
                raise reader.refusal()
            if (np.diff(labels.natural_order(pl.concat(ends))[1]) < 0).any():
                table = pl.concat([part() for part in parts])
                parts = [table[np.argsort(labels.natural_order(table["unit"])[1], kind="stable")].clone]
            return Outcomes(parts, merged([*reader.notes(), *notes]), outcome.basis)

        unit = reader.parser.roles.columns.get("unit")
        with suppress(Scattered):
            if not reader.parser.roles.values and (
                not unit or labels.is_grouped(reader.parser.roles.sample[unit])
            ):
                return attempt(batches.consecutive, grouped=True)
        count = min(height // batches.ROWS + 1, _MOST_PILES)
        with Spool() as waiting:
            return attempt(lambda frames: batches.dealt(frames, count, waiting), grouped=False)


def _draws(units: pl.Series) -> NDArray[np.uint32]:
    """A number for each label that looks random, and is the same in any format and on any machine."""
    sums = np.fromiter(map(zlib.crc32, units.cast(pl.String).cast(pl.Binary)), np.uint32, len(units))
    return sums * _GOLDEN


def _are_many(tables: Iterable[Table]) -> bool:
    return sum(table.height for table in tables) >= _LARGE * batches.ROWS


def _parsed(reader: Reader, notes: list[str], report: Progress) -> Iterator[pl.DataFrame]:
    done = 0
    for _, (cells, own) in reader.parsed():
        notes += own
        done += cells.height
        report("", done)
        yield cells


def _settled(reader: Reader, cut: Iterator[Stored]) -> Iterator[Stored]:
    """The batches, once the first has shown for all whether the files mean the same units by their labels."""
    reader.forget_files()
    for batch in cut:
        if reader.apart is None:
            reader.settle_files(batch())
        yield batch
