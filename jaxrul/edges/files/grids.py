"""A grid of text, from a file or a sheet: its header, and the rows below it that are readings."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import Note, option, shown
from ...workflows.tables import names
from ...workflows.tables.cells import kind_of, usual_kind
from ...workflows.tables.numbers import rough
from ...workflows.tables.table import ROW, Block, Table, keyed
from . import limits

HEAD_ROWS = 200
"""The header is among this many rows."""

_DATA = ("number", "date", "clock")
_GLANCE = 30  # Rows and columns whose cells show what a table holds.
_UNITS_ROW = r"(?i)[(\[].*[)\]]|[-=:]*|[shdmavgn]|sec|min|hrs?|hours|days|cycles"
_COMMENT = r"^#(\s|#|$|\pL\S*\s|(group|datatype|default)$)"
_TOTAL = r"(grand )?(totals?|sum|summe|gesamt|合计):?"
_MEAN = r"(average|mean|mittelwert):?"
_SUMMARY = rf"{_TOTAL}|{_MEAN}|(min|max|count):?"
_PROSE = r"(?i)\S \S.* |:|^\W+$|^end\b"
_FOOTER_ROWS = 10
_LEAST_SUMMED = 4


class Header(NamedTuple):
    """The names, which are blank if there are none, and the position from 0 of the first row of data.

    `fit` is how many columns hold numbers or dates.
    """

    names: list[str]
    start: int
    fit: int
    notes: list[str]


def find_header(grid: Iterable[Sequence[str]], given: int | None, source: str) -> Header:
    """The header among the first rows: below titles, above a row of units, or absent.

    Args:
        grid: The first rows, blank ones included.
        given: Its row from 1, or 0 for none, if the user said.
    """
    rows = {at: [cell.strip() for cell in row] for at, row in enumerate(grid) if "".join(row).strip()}
    filled = list(rows)
    if not filled:
        raise InputError(f"{source} is empty.")
    if given and given - 1 not in rows:
        raise InputError(f"{source}: row {given} is empty, so {option('header_row')} cannot name it.")
    lower = [rows[at] for at in filled[len(filled) // 2 :][-_FOOTER_ROWS:]]
    width = max(map(len, lower), key=[len(row) for row in lower].count)
    usual = {c: usual_kind(row[c] for row in lower if c < len(row)) for c in range(min(width, _GLANCE))}
    usual = {column: kind for column, kind in usual.items() if kind in _DATA}

    @functools.cache
    def kinds(at: int) -> list[str]:
        return [kind_of("".join(rows[at][column : column + 1])) for column in usual]

    def is_data(at: int) -> bool:
        return "word" not in kinds(at) and len(usual) - kinds(at).count("gap") >= (1 + (len(usual) > 1))

    def score(place: int) -> tuple[int, ...]:
        """Of equals, the first with readings right below it wins. A later one would skip them."""
        row = rows[filled[place]]
        own = kinds(filled[place])
        cells = [cell for cell in row[:_GLANCE] if cell]
        if own and ("word" not in own or _is_units_row(row) and len(set(cells)) < 2) or len(cells) < 2:
            return ()
        # Numbers in a header are the labels of a wide table, whose time column comes first.
        if set(own) & set(_DATA) and (
            own[0] != "word" or (len(cells) <= 3 and names.role_of(cells[0]) != "time")
        ):
            return ()
        known = {names.role_of(cell) for cell in cells if kind_of(cell) == "word"} - {None, "other"}
        leads = not usual or any(map(is_data, filled[place + 1 : place + 2]))
        covers = own.count("gap") <= (len(own) > 2)
        return covers, not _is_units_row(row), len(known), len(cells), leads, -place if leads else place

    body = next((at for at in range(len(filled)) if all(map(is_data, filled[at : at + 3]))), len(filled))
    best = max(range(body), key=score, default=None)
    chosen = filled[best] if best is not None and score(best) else None
    if given is not None:
        chosen = given - 1 if given else None
    elif filled[body + 1 :] and _heads_columns([rows[at] for at in filled[body:]], usual, chosen is None):
        chosen = filled[body]
    if chosen is None:
        # A title has one cell. Anything fuller may be a reading, to be read or refused with the others.
        full = (at for at in filled if sum(map(bool, rows[at])) > 1 and not rows[at][0].startswith("#"))
        start = next(full, 0) if given is None else 0
        return Header([""] * width, start, len(usual), _skipped(sum(at < start for at in filled), "data"))
    header = [" ".join(name.split()) for name in rows[chosen]]
    header[0] = re.sub(r"^#+\s*(?=.)", "", header[0])
    notes = _skipped(filled.index(chosen), "header")
    for at in filled[filled.index(chosen) + 1 :][:2]:
        if not (usual and _is_units_row(rows[at])):
            break
        chosen = at
        notes.append(f"Skipped row {at + 1}, which is below the header and holds no reading.")
    return Header(header, chosen + 1, len(usual), notes)


def _skipped(count: int, what: str) -> list[str]:
    return [Note("Skipped {count:row} above the {what}.", count=count, what=what)] if count else []


def _heads_columns(rows: list[list[str]], usual: dict[int, str], headless: bool) -> bool:
    """Whether a first row of data is a header all the same: of dates, ",101,102,103" or "unit,0,250,500"."""
    first, *rest = rows
    if (
        sum(usual.get(at) == "number" and kind_of(cell) == "date" for at, cell in enumerate(first[:_GLANCE]))
        > 1
    ):
        return True
    label = names.bare(first[0]) == "unit" or (len(first) > 3 and names.role_of(first[0]) == "unit")
    corner = label or (0 in usual and not first[0])
    return (
        headless
        and corner
        and sum(map(bool, first)) > 2
        and all(row[0] not in ("", first[0]) for row in rest)
    )


def _is_units_row(row: list[str]) -> bool:
    """Whether a row holds only units of measure, or the rule under a header."""
    return all(cell.lower() in names.MEASURES or re.fullmatch(_UNITS_ROW, cell) for cell in row)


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
