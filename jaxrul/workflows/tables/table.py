"""Raw cells below a header, which can be read again and again, a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import polars as pl

from ..errors import InputError
from ..notes import listed, shown
from . import names

Item = TypeVar("Item")

ROW = "row"
"""The column of each row's number in its source."""

SAMPLE_ROWS = 50_000
"""The first rows, from which the meaning of columns is inferred."""


class Block(NamedTuple):
    """Some rows, with `ROW`, and the notes on what was skipped among them."""

    cells: pl.LazyFrame
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """A file, a sheet or a frame. A column's key is its position from 1 as text, since names may repeat.

    Attributes:
        header: Each column's name, by its key. They are all blank if there is no header.
        types: Each column's type.
        blocks: Reads the rows from the start.
        height: About how many rows there are.
        source: The file, for messages. Empty for data in memory.
        label: The name of the unit, if the table turns out to hold only one.
        file: What tells the file from the others that are read with it.
        separator: What parted the cells in a text file, which hints at the decimal mark.
        notes: What was inferred in finding the cells.
        unreadable: Why not, for each column that cannot be used. Its cells are null.
        picked: For each column that picks rows, the condition that they meet.
    """

    header: Mapping[str, str]
    types: Mapping[str, pl.DataType]
    blocks: Callable[[], Iterable[Block]]
    height: int
    source: str = ""
    label: str = "1"
    file: str = ""
    separator: str | None = None
    notes: Sequence[str] = ()
    unreadable: Mapping[str, str] = field(default_factory=dict)
    picked: Mapping[str, pl.Expr] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """What a message calls the table."""
        return self.source or "The table"

    def name(self, key: str) -> str:
        """A column's name, or its position if it has none."""
        return self.header[key] or key

    def place(self, row: int, key: str) -> str:
        """Where a cell is, as in "wear.csv, row 7, column 'Hours'"."""
        return f"{f'{self.source}, row' if self.source else 'Row'} {row}, column {shown(self.name(key))}"

    def find(self, name: str | int, flag: str) -> str:
        """The column that the user gave to `flag`: by name, exact or loosely, or by position."""
        text = str(name).strip()
        forms = [str, str.casefold] if isinstance(name, str) else []
        if forms and not set(text) & set("(["):  # "Wear (in)" must not find "Wear (mm)".
            forms.append(lambda name: names.bare(name) or name)
        found = []
        for form in forms:
            found = found or [key for key, own in self.header.items() if form(own.strip()) == form(text)]
        if len(found) > 1:
            raise InputError(
                f"{self.title} has {len(found)} columns named {shown(name)}. "
                f"Give the position, {' or '.join(found)}, to {flag}."
            )
        if not found and text not in self.header:
            raise InputError(
                f"{self.title} has no column {shown(name)} for {flag}. Its columns are "
                f"{listed(map(self.name, self.header))}, and positions run from 1 to {len(self.header)}."
            )
        return self.readable(found[0] if found else text)

    def readable(self, key: str) -> str:
        """The key, if its column can be used."""
        if key in self.unreadable:
            raise InputError(f"{self.title}, column {shown(self.name(key))}: {self.unreadable[key]}")
        return key

    def fetch(self, block: Block, keys: Iterable[str], most: int | None = None) -> pl.DataFrame:
        """These columns of the rows that are picked."""
        query = block.cells.filter(*self.picked.values()) if self.picked else block.cells
        try:
            return query.select(*dict.fromkeys(keys)).slice(0, most).collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            raise InputError(f"{self.title} is damaged. Copy it again.") from None


def scan(tables: Iterable[Table], keys: Iterable[str], most: int | None = None) -> Iterator[pl.DataFrame]:
    """Columns of tables with one header, block by block. A search stops once it has its answer."""
    return (table.fetch(block, keys, most) for table in tables for block in table.blocks())


def first_rows(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """The first `SAMPLE_ROWS`, wherever blocks and files end."""
    parts = []
    height = 0
    for frame in frames:
        parts.append(frame)
        height += frame.height
        if height >= SAMPLE_ROWS:
            break
    return pl.concat(parts).head(SAMPLE_ROWS)


def keyed(items: Iterable[Item]) -> dict[str, Item]:
    """Items by the keys of the columns that they stand for."""
    return {str(at): item for at, item in enumerate(items, 1)}
