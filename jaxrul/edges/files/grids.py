"""A grid of text, from a file or a sheet: the rows below its header that are readings."""

import re
from collections.abc import Callable, Iterable, Iterator

import polars as pl

from ...workflows.notes import Note, shown
from ...workflows.tables.cells import kind_of
from ...workflows.tables.numbers import rough
from ...workflows.tables.table import ROW, Block, Table, keyed
from . import limits
from .header import Header

_GLANCE = 30  # The last rows, which show whether there is a footer.
_COMMENT = r"^#(\s|#|$|\pL\S*\s|(group|datatype|default)$)"
_TOTAL = r"(grand )?(totals?|sum|summe|gesamt|合计):?"
_MEAN = r"(average|mean|mittelwert):?"
_SUMMARY = rf"{_TOTAL}|{_MEAN}|(min|max|count):?"
_PROSE = r"(?i)\S \S.* |:|^\W+$|^end\b"
_FOOTER_ROWS = 10
_LEAST_SUMMED = 4


def grid_table(
    frames: Callable[[], Iterable[pl.DataFrame]], header: Header, height: int, source: str
) -> Table:
    """The table of a grid. `frames` gives all its rows from the top, with a column for each name."""
    limits.check(
        f"A column name in {source}", "characters", max(map(len, header.names)), limits.CELL_CHARACTERS
    )

    def blocks() -> Iterator[Block]:
        # The last rows wait, since only the end of the file shows which are a footer.
        kept = pl.DataFrame(schema={ROW: pl.UInt32, **table.types})
        notes: list[str] = []
        row = 1
        for frame in frames():
            body = frame.with_row_index(ROW, row).slice(max(header.start + 1 - row, 0))
            row += frame.height
            if kept.height > _GLANCE:
                yield Block(kept.head(-_GLANCE).lazy(), notes)
                kept = kept.tail(_GLANCE)
                notes = []
            limits.check_cells(body, table)
            kept = pl.concat([kept, _uninterrupted(body, header.names, notes)])
        footer = _footer(kept.drop(ROW).tail(_GLANCE).fill_null("").rows())
        if footer:
            first = next(cell for cell in kept.row(-footer)[1:] if cell and cell.strip())
            notes.append(
                Note("Skipped {count:row} below the data (first: {first}).", count=footer, first=shown(first))
            )
        yield Block(kept.head(kept.height - footer).lazy(), notes)

    header_names = keyed(header.names)
    table = Table(
        header_names, dict.fromkeys(header_names, pl.String()), blocks, height, source, notes=header.notes
    )
    return table


def _uninterrupted(rows: pl.DataFrame, header: list[str], notes: list[str]) -> pl.DataFrame:
    """The rows without blank ones, comments and repetitions of the header."""
    # Only rows whose first cell is odd are looked at in full.
    first = pl.col("1").str.strip_chars().fill_null("")
    cell = pl.exclude(ROW)
    odd = rows.filter((first == "") | (first == header[0]) | first.str.starts_with("#"))
    if not odd.height:
        return rows
    odd = odd.with_columns(cell.str.strip_chars().fill_null(""))
    blank = pl.all_horizontal(cell == "")
    # "#1" and "#A" are fine labels, so a comment also has no cell that is a number.
    comment = first.str.contains(_COMMENT) & ~pl.any_horizontal(
        cell.str.contains(r"^[+-]?[0-9][0-9.,eE+-]*$")
    )
    again = pl.all_horizontal(pl.col(key) == name for key, name in keyed(header).items()) & ~blank
    for kind, which in (
        ("Skipped {count:comment line}.", comment),
        ("Skipped {count:repetition} of the header.", again),
    ):
        if count := odd.filter(which).height:
            notes.append(Note(kind, count=count))
    return rows.join(odd.filter(blank | comment | again), ROW, "anti", maintain_order="left")


def _footer(rows: list[tuple[str, ...]]) -> int:
    """How many of the last rows are totals or prose. A lone label is a unit with no reading, and stays."""
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    firsts = [row[0] for row in cells]
    full = max(map(len, cells), default=0)
    count = 0
    for first, *others in cells[:0:-1][:_FOOTER_ROWS]:
        word = first.lower()
        rest = cells[: -1 - count]
        summary = re.fullmatch(_SUMMARY, word)
        # Under labels, a full row could be the reading of a unit called Max, and so could one of several.
        if summary and others and 1 + len(others) == full:
            last, *above = rough(pl.Series([others[-1], *(row[-1] for row in rest)])).fill_null(0).abs()
            sums = re.fullmatch(_TOTAL, word) and last > 0.99 * sum(above)
            timed = all(kind_of(row[0]) != "word" for row in rest)
            summary = len(rest) >= _LEAST_SUMMED and (sums or timed or re.fullmatch(_MEAN, word))
        prose = not others and kind_of(first) == "word" and re.search(_PROSE, first)
        if not (prose or (summary and firsts.count(first) == 1)):
            break
        count += 1
    return count
