"""Finds the header among a grid's first rows: below titles, above a row of units, or absent."""

import re
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...workflows.errors import InputError
from ...workflows.notes import Note, option
from ...workflows.tables import names
from ...workflows.tables.cells import kind_of, usual_kind

HEAD_ROWS = 200
"""The header is among this many rows."""

_DATA = {"number", "date", "clock"}
_COLUMNS = 30  # Those whose cells show what a row is.
_LOWER_ROWS = 10  # Those that show what a column holds.
_RUN = 3  # Rows of data in a run, with which the body begins.
_LONG_WIDTH = 3  # Unit, time and value.
_UNITS_ROW = r"(?i)[(\[].*[)\]]|[-=:]*|[shdmavgn]|sec|min|hrs?|hours|days|cycles"


class Header(NamedTuple):
    """What is above the data.

    Attributes:
        names: They are blank if there are none.
        start: The position from 0 of the first row of data.
        numeric: How many columns hold numbers or dates.
        notes: On what was skipped.
    """

    names: list[str]
    start: int
    numeric: int
    notes: list[str]


def find_header(grid: Iterable[Sequence[str]], given: int | None, source: str) -> Header:
    """The header of a grid's first rows, blank ones included. `given` is its row from 1, or 0 for none."""
    filled = {at: [cell.strip() for cell in row] for at, row in enumerate(grid) if "".join(row).strip()}
    if not filled:
        raise InputError(f"{source} is empty.")
    if given and given - 1 not in filled:
        raise InputError(f"{source}: row {given} is empty, so {option('header_row')} cannot name it.")
    places = list(filled)
    head = _Head(list(filled.values()))
    chosen = places.index(given - 1) if given else None
    if given is None:
        chosen = head.header()
    if chosen is None:
        # A title has one cell. Anything fuller may be a reading, to be read or refused with the others.
        full = (at for at, row in enumerate(head.rows) if _filled(row) > 1 and not row[0].startswith("#"))
        first = next(full, 0) if given is None else 0
        return Header([""] * head.width, places[first], len(head.usual), _skipped(first, "data"))
    header = [" ".join(name.split()) for name in head.rows[chosen]]
    header[0] = re.sub(r"^#+\s*(?=.)", "", header[0])
    notes = _skipped(chosen, "header")
    last = places[chosen]
    for at in places[chosen + 1 :][:2]:
        if not (head.usual and _is_units_row(filled[at])):
            break
        last = at
        notes.append(f"Skipped row {at + 1}, which is below the header and holds no reading.")
    return Header(header, last + 1, len(head.usual), notes)


class _Head:
    """The first rows that are not blank. `usual` is the kind of each column that holds numbers or dates."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        lower = rows[len(rows) // 2 :][-_LOWER_ROWS:]
        self.width = statistics.mode(map(len, lower))
        kinds = [usual_kind(row[at] for row in lower if at < len(row)) for at in range(self.width)[:_COLUMNS]]
        self.usual = {at: kind for at, kind in enumerate(kinds) if kind in _DATA}

    def header(self) -> int | None:
        rows = self.rows
        body = next(
            (at for at in range(len(rows)) if all(map(self._is_data, rows[at : at + _RUN]))), len(rows)
        )
        best = max(filter(self._could_head, range(body)), key=self._merit, default=None)
        if rows[body + 1 :] and (self._has_dates(rows[body]) or (best is None and self._has_corner(body))):
            return body
        return best

    def _kinds(self, row: list[str]) -> list[str]:
        """Those of a row's cells where numbers and dates belong."""
        return [kind_of(row[at]) if at < len(row) else "gap" for at in self.usual]

    def _is_data(self, row: list[str]) -> bool:
        kinds = self._kinds(row)
        return "word" not in kinds and len(kinds) - kinds.count("gap") >= (2 if len(kinds) > 1 else 1)

    def _could_head(self, at: int) -> bool:
        row = self.rows[at]
        kinds = self._kinds(row)
        if _filled(row) < 2 or (kinds and "word" not in kinds):
            return False
        # Numbers in a header are the labels of a wide table, whose time column comes first.
        wide = _filled(row) > _LONG_WIDTH or names.role_of(next(filter(None, row))) == "time"
        return _DATA.isdisjoint(kinds) or (wide and kinds[0] == "word")

    def _merit(self, at: int) -> tuple[int, ...]:
        """Of equals, the first with readings right below it wins. A later one would skip them."""
        row = self.rows[at]
        kinds = self._kinds(row)
        covers = kinds.count("gap") <= (len(kinds) > 2)
        roles = {names.role_of(cell) for cell in row[:_COLUMNS] if kind_of(cell) == "word"} - {None, "other"}
        leads = not kinds or any(map(self._is_data, self.rows[at + 1 : at + 2]))
        return covers, not _is_units_row(row), len(roles), _filled(row), leads, -at if leads else at

    def _has_dates(self, row: list[str]) -> bool:
        """Whether a row has dates above columns of numbers, one for each survey."""
        return list(zip(self._kinds(row), self.usual.values(), strict=True)).count(("date", "number")) > 1

    def _has_corner(self, at: int) -> bool:
        """Whether a row of numbers is a header all the same: ",101,102,103" or "unit,0,250,500"."""
        first, *rest = self.rows[at:]
        label = names.bare(first[0]) == "unit" or (
            len(first) > _LONG_WIDTH and names.role_of(first[0]) == "unit"
        )
        corner = label or (0 in self.usual and not first[0])
        return corner and _filled(first) > 2 and all(row[0] not in ("", first[0]) for row in rest)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _skipped(count: int, what: str) -> list[str]:
    return [Note("Skipped {count:row} above the {what}.", count=count, what=what)] if count else []


def _is_units_row(row: list[str]) -> bool:
    """Whether a row holds only units of measure, or the rule under a header."""
    return all(cell.lower() in names.MEASURES or re.fullmatch(_UNITS_ROW, cell) for cell in row)
