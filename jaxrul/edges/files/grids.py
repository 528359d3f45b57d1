"""The rows below a header, from text or a sheet, without the lines that are not readings."""

import math
import re
from dataclasses import replace
from typing import Any

import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import counted, shown
from ...workflows.tables import Table
from ...workflows.tables.cells import kind_of
from . import limits
from .header import Header

_SUMMARY = r"(?i)(grand )?(totals?|sum|average|mean|min|max|count|summe|gesamt|mittelwert|合计):?"
_PROSE = r"(?i)\S \S.* |:|^\W+$|^end\b"


def body_table(
    cells: pl.DataFrame, header: Header, source: str, separator: str | None, notes: list[str]
) -> Table:
    """A table of `cells`, the rows from `header.start` on, less those that are plainly not readings."""
    names = header.names and (*header.names, *[""] * cells.width)[: cells.width]
    longest = max(map(len, names or [""]))
    limits.check(f"A column name in {source}", "characters", longest, limits.CELL_CHARACTERS)
    table = Table(cells, names, cells.height, source, rows=header.start + 1, separator=separator)
    check_cell_lengths(table)
    notes = [*notes, *header.notes]
    if len(skipped := _interruptions(cells, names, notes)):
        keep = pl.repeat(True, cells.height, eager=True).scatter(skipped, False)
        cells, table = cells.filter(keep), replace(table, rows=keep.arg_true() + header.start + 1)
    if footer := _footer(cells):
        first = next(cell for cell in cells.row(-footer) if cell and cell.strip())
        notes.append(f"Skipped {counted(footer, 'row')} below the data (first: {shown(first)}).")
        cells = cells.head(-footer)
    return replace(table, cells=cells, height=cells.height, notes=tuple(notes))


def _interruptions(cells: pl.DataFrame, names: tuple[str, ...] | None, notes: list[str]) -> pl.Series:
    """The positions of blank rows, comments and repetitions of the header."""
    # Only rows whose first cell is odd are looked at in full.
    first = cells.to_series().str.strip_chars().fill_null("")
    suspects = (first.is_in(["", names[0] if names else ""]) | first.str.starts_with("#")).arg_true()
    if not len(suspects):
        return suspects
    text = cells[suspects].select(pl.all().str.strip_chars().fill_null(""))
    blank = text.select(pl.all_horizontal(pl.all() == "")).to_series()
    # "#1" and "#A" are fine labels, so a comment also has no cell that is a number.
    numbers = text.select(pl.any_horizontal(pl.all().str.contains(r"^[+-]?[0-9][0-9.,eE+-]*$"))).to_series()
    comment = text.to_series().str.contains(r"^#(\s|#|$|\pL\S*\s|(group|datatype|default)$)") & ~numbers
    if comment.any():
        notes.append(f"Skipped {counted(int(comment.sum()), 'comment line')}.")
    if names:
        same = (pl.nth(at) == name for at, name in enumerate(names))
        if (repeated := text.select(pl.all_horizontal(same)).to_series() & ~blank).any():
            notes.append(f"Skipped {counted(int(repeated.sum()), 'repetition')} of the header.")
            blank |= repeated
    return suspects.filter(blank | comment)


def _footer(cells: pl.DataFrame) -> int:
    """How many rows at the end are totals or prose. A lone label is a unit with no reading, and stays."""
    rows = cells.tail(min(10, max(cells.height - 1, 0))).rows()[::-1]
    full = max((sum(map(bool, row)) for row in cells.head(10).rows()), default=0)
    for count, row in enumerate(rows):
        first, *others = [cell.strip() for cell in row if cell and cell.strip()] or [""]
        if re.fullmatch(_SUMMARY, first):
            # A full row could be a reading of a unit called Max, and so could one of several.
            is_reading = 1 + len(others) >= full and not _sums_up(cells.head(cells.height - count))
            if is_reading or (cells.to_series() == first).sum() > 1:
                return count
        elif others or kind_of(first) != "word" or not re.search(_PROSE, first):
            return count
    return len(rows)


def _sums_up(cells: pl.DataFrame) -> bool:
    """Whether the last row has the sum of a column above it, or the mean of every one."""
    numbers = (column.str.replace(",", ".").cast(pl.Float64, strict=False) for column in cells)
    pairs: list[tuple[float, Any]] = [
        (c[-1], c.head(-1)) for c in numbers if c[-1] and c.head(-1).n_unique() > 3 and c.count() > 4
    ]
    sums = (math.isclose(last, above.sum(), rel_tol=1e-3) for last, above in pairs)
    means = [math.isclose(last, above.mean(), rel_tol=1e-2) for last, above in pairs]
    return any(sums) or (len(means) > 1 and all(means))


def check_cell_lengths(table: Table) -> None:
    """Raises if a cell of text in a table that is in memory is past the limit."""
    assert isinstance(table.cells, pl.DataFrame)
    for at, column in enumerate(table.cells):
        if column.dtype == pl.String and (column.str.len_bytes() > limits.CELL_CHARACTERS).any():
            for row in (column.str.len_chars() > limits.CELL_CHARACTERS).arg_true():
                raise InputError(
                    f"{table.locator(at)(row)}: the cell is past the limit of {limits.CELL_CHARACTERS:,} "
                    "characters."
                )
