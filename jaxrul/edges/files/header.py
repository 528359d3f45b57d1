"""Finds the header among a table's first rows: below titles, above a row of units, or absent."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...workflows.errors import InputError
from ...workflows.notes import counted, option
from ...workflows.tables import names
from ...workflows.tables.cells import kind_of, survey_time

SAMPLE_ROWS = 200
_DATA = ("number", "date", "clock")
_MEASURES = names.MEASURES | {
    "-",
    "s",
    "h",
    "d",
    "m",
    "a",
    "v",
    "g",
    "n",
    "sec",
    "min",
    "hr",
    "hrs",
    "hours",
    "days",
    "cycles",
}


@dataclass(frozen=True)
class Header:
    """The names, if there are any, and the position from 0 of the first row of data."""

    names: tuple[str, ...] | None
    start: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Hints:
    """What the user said: the header's row from 1 (0 for none), and names of columns."""

    row: int | None = None
    columns: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        """The columns that are given by name and not by position, without their units of measure."""
        return {names.bare(name) for name in self.columns if not name.isdecimal()} - {"none", ""}


def find_header(rows: Sequence[Sequence[str]], hints: Hints, source: str) -> Header:
    """The header of a table whose first rows, blank ones included, are `rows`."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{source} is empty.")
    if hints.row == 0:
        return Header(None, filled[0])
    if hints.row is not None and hints.row - 1 not in filled:
        raise InputError(f"{source}: row {hints.row} is empty, so {option('header_row')} cannot name it.")
    kinds = {at: [kind_of(cell) for cell in rows[at][:50]] for at in filled}
    numeric = _data_columns([kinds[at] for at in filled[len(filled) // 2 :]])
    seen = {at: [kinds[at][c] if c < len(kinds[at]) else "gap" for c in numeric] for at in filled}
    is_data = [
        "word" not in seen[at] and sum(kind in _DATA for kind in seen[at]) >= max(1, min(2, len(numeric)))
        for at in filled
    ]
    body = next((i for i in range(len(filled)) if all(is_data[i : i + 3])), len(filled))
    if hints.row is not None:
        chosen = hints.row - 1
    elif (dated := _dated_header(rows, filled)) is not None:
        chosen = dated
    else:
        scores = {at: _score(rows[at], seen[at], hints) for at in filled[:body]}
        best = [at for at in scores if scores[at] and scores[at] == max(scores.values())]
        # Of equals, the first with readings right below it. Choosing a later one would skip them.
        leading = [at for at in best if not numeric or any(is_data[filled.index(at) + 1 :][:1])]
        chosen = next(iter(leading or best[-1:]), None)
        if chosen is None and body < len(filled) and _heads_labels(rows, filled[body:], seen[filled[body]]):
            chosen = filled[body]
    if chosen is None:
        # A title has one cell. Anything fuller may be a reading, to be read or refused with the others.
        start = next(
            (at for at in filled if sum(map(bool, rows[at])) > 1 and rows[at][0][:1] != "#"), filled[0]
        )
        return Header(None, start, _skipped(filled.index(start), "data"))
    header = rows[chosen]
    header[0] = re.sub(r"^#+\s*(?=.)", "", header[0])
    start = chosen + 1
    for at in filled[filled.index(chosen) + 1 :][:2]:
        if not _is_units_row(rows[at]) or not numeric:
            break
        start = at + 1
    below = (
        (f"Skipped row {start}, which is below the header and holds no reading.",)
        if start > chosen + 1
        else ()
    )
    return Header(
        tuple(" ".join(name.split()) for name in header),
        start,
        _skipped(filled.index(chosen), "header") + below,
    )


def _skipped(count: int, what: str) -> tuple[str, ...]:
    return (f"Skipped {counted(count, 'row')} above the {what}.",) if count else ()


def _data_columns(kinds: list[list[str]]) -> list[int]:
    """The columns whose cells are mostly numbers or dates."""
    columns = ([row[c] for row in kinds if c < len(row)] for c in range(max(map(len, kinds))))
    return [c for c, column in enumerate(columns) if sum(k in _DATA for k in column) > column.count("word")]


def _score(row: list[str], seen: list[str], hints: Hints) -> tuple[int, ...]:
    """How much a row looks like the header, from its kinds where numbers belong. Empty if not at all."""
    cells = [cell for cell in row if cell]
    if (seen and "word" not in seen) or (_is_units_row(row) and seen and not set(cells) & set(hints.columns)):
        return ()
    words = [cell for cell in cells[:50] if kind_of(cell) == "word" and len(cell) < 60]
    roles = {names.role_of(cell) for cell in words} & {"unit", "time", "value"}
    known = len(roles) + len(
        {cell.casefold() for cell in words} & {name.casefold() for name in hints.columns}
    )
    if any(kind in _DATA for kind in seen):
        # Numbers in a header are the labels of a wide table, whose time column comes first.
        if seen[0] != "word" or (len(cells) <= 3 and names.role_of(cells[0]) != "time"):
            return ()
    elif len(cells) == 1 and len(seen) > 1:
        return ()
    covers = seen.count("gap") <= (len(seen) > 2)
    return (1, covers, known, len(cells))


def _dated_header(rows: list[list[str]], filled: list[int]) -> int | None:
    """The row that has dates above columns of numbers: a column for each survey."""
    for at, below in zip(filled[:20], filled[1:], strict=False):
        dates = [c for c, cell in enumerate(rows[at][:50]) if kind_of(survey_time(cell)) == "date"]
        if len(dates) > 1 and len(rows[below]) > dates[1]:
            kinds = {
                kind_of(rows[row][c]) for row in filled if row > at for c in dates[:5] if c < len(rows[row])
            }
            # A title may give a period, with the real header below it.
            headed = any(kind_of(cell) == "number" for cell in rows[below][dates[0] :]) or _is_units_row(
                rows[below]
            )
            if "number" in kinds and "date" not in kinds and headed:
                return at
    return None


def _heads_labels(rows: list[list[str]], filled: list[int], seen: list[str]) -> bool:
    """Whether a row of numbers is a header all the same: ",101,102,103" or "unit,0,250,500"."""
    first, *rest = (rows[at] for at in filled)
    label = names.bare(first[0]) == "unit" or (len(first) > 3 and names.role_of(first[0]) == "unit")
    corner = not first[0] and seen[0] == "gap" or label
    return corner and sum(map(bool, first)) > 2 and all(row[0] not in ("", first[0]) for row in rest)


def _is_units_row(row: list[str]) -> bool:
    """Whether a row holds only units of measure, or the rule under a header."""
    return all(cell.lower() in _MEASURES or re.fullmatch(r"[(\[].*[)\]]|[-=:]*", cell) for cell in row)
