"""What the names and the first cells of a table's columns show, before any is given a role."""

import polars as pl

from ..errors import InputError
from ..notes import listed, shown
from . import names
from .cells import usual_kind
from .table import Layout, Table

_SAMPLE = 50_000  # Rows looked at.


class Contents:
    """Questions about the columns of one table, which go by position.

    Attributes:
        names: Each column's name, or its position from 1.
        hints: The role that each name suggests.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.names = [table.name(column) for column in range(table.width)]
        self.hints = [names.role_of(name) for name in table.names or ()] or [None] * table.width
        self._kinds: dict[int, str] = {}

    def find(self, name: str | int, flag: str) -> int:
        """The column that the user gave to `flag`: by name, exact or loosely, or by position from 1."""
        text, width = str(name), self.table.width
        found: list[int] = []
        if isinstance(name, str):
            for form in (str, lambda n: n.strip().casefold(), lambda n: names.bare(n) or n):
                found = found or [at for at in range(width) if form(self.names[at]) == form(text)]
                if "(" in text or "[" in text:  # "Wear (in)" must not find "Wear (mm)".
                    found = [at for at in found if self.names[at].casefold() == text.strip().casefold()]
        if not found and text.isdecimal() and 1 <= int(text) <= width:
            found = [int(text) - 1]
        if not found:
            has = f"Its columns are {listed(self.names)}" if self.table.names else "It has no header"
            raise InputError(
                f"{self.table.title} has no column {shown(name)} for {flag}. "
                f"{has}, and positions run from 1 to {width}."
            )
        if len(found) > 1:
            places = " or ".join(str(at + 1) for at in found)
            raise InputError(
                f"{self.table.title} has {len(found)} columns named {shown(name)}. "
                f"Give the position, {places}, to {flag}."
            )
        return found[0]

    def sample(self, column: int) -> pl.Series:
        """The first cells that are filled."""
        return self.table.column(column, 0, _SAMPLE).drop_nulls()

    def kind(self, column: int) -> str:
        """What most cells are: "gap", "number", "date", "clock" or "word"."""
        dtype = self.table.types[column]
        if column in self.table.unreadable or dtype.is_nested():
            return "word"
        if dtype.is_temporal():
            return "clock" if dtype in (pl.Time, pl.Duration) else "date"
        if column not in self._kinds:
            cells = self.sample(column)
            if cells.dtype == pl.String:
                cells = cells.filter(~self.layout.is_missing(cells))
                # From all over the sample, because a sensor may be offline at the start.
                self._kinds[column] = usual_kind(cells.sample(min(len(cells), 30), seed=0))
            else:
                self._kinds[column] = (
                    "gap" if not len(cells) else "number" if cells.dtype.is_numeric() else "word"
                )
        return self._kinds[column]

    def is_plain(self, column: int) -> bool:
        """Whether the cells can be taken as text."""
        dtype = self.table.types[column]
        return not (column in self.table.unreadable or dtype.is_nested() or dtype in (pl.Object, pl.Duration))

    def varies(self, column: int) -> bool:
        """Whether a column holds more than one value."""
        if not self.is_plain(column):
            return column not in self.table.unreadable and self.hints[column] == "unit"
        return self.sample(column).n_unique() > 1 or self.table.column(column).drop_nulls().n_unique() > 1

    def is_whole(self, column: int) -> bool:
        """Whether a column of numbers holds only whole ones."""
        return self.sample(column).cast(pl.String).str.contains(r"^\s*-?[0-9]+(\.0)?\s*$").all()

    def groups_rows(self, column: int) -> bool:
        """Whether a column holds words or whole numbers that repeat, as labels do."""
        cells = self.sample(column)
        return (self.kind(column) == "word" or self.is_whole(column)) and 2 * cells.n_unique() <= len(cells)

    def holds_measures(self, column: int) -> bool:
        """Historians export a column "Unit" that says "mm" on every row."""
        cells = self.table.column(column, 0, 50).drop_nulls()
        return (
            cells.dtype == pl.String
            and {c.strip().lower() for c in cells} <= names.MEASURES
            and len(cells) > 0
        )

    def counts_rows(self, column: int, time: int) -> bool:
        """Whether a column such as "No" could be the number of the row in one unit's log."""
        if names.bare(self.names[column]) not in names.COUNTERS or self.table.height < 3:
            return False
        counts = self.table.column(column, 0, 1000).cast(pl.String).cast(pl.Int64, strict=False)
        return (counts.diff().slice(1) == 1).fill_null(False).all() and not self.repeats(time, None)

    def repeats(self, time: int, time_of_day: int | None) -> bool:
        """Whether so many times repeat that the rows must come from several units."""
        columns = [time] if time_of_day is None else [time, time_of_day]
        cells = pl.DataFrame({str(at): self.table.column(at, 0, _SAMPLE) for at in columns}).drop_nulls()
        return cells.n_unique() < 0.7 * len(cells)
