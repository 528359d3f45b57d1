"""A sheet of an .xlsx workbook as a table."""

import io
import re
import zipfile
import zlib
from dataclasses import replace

import fastexcel
import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import listed, option, shown
from ...workflows.tables.layout import Layout
from ...workflows.tables.roles import Roles
from ...workflows.tables.table import Table, keyed
from . import limits
from .grids import grid_table
from .header import HEAD_ROWS, find_header

_ADVICE = "Delete stray cells far from the table, or save the sheet as CSV."
_FILLED_CELL = rb"""[<:]c\s[^<>]*?\br=["']([A-Z]{1,7})([0-9]+)["'][^<>]*?(?<!/)>(?!</)"""
_SHARED_CELL = rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>([0-9]+)"""
_ERROR_CELL = rb"""(\st=["']e["'][^<>]*>(?:<(?:\w+:)?f[^<>]*/>|<(?:\w+:)?f[^<]*<[^<]*)?<(?:\w+:)?v>)#[^<]*"""
_BEFORE_1927 = r"^(1899|19[01].|192[0-6])-..-.. ..:"  # No reading is so old, so the cell is a duration.


def read_workbook(
    data: bytes, source: str, sheet: str | int | None, header_row: int | None, layout: Layout
) -> Table:
    """The sheet that the user named, or else the only visible one that holds readings."""
    try:
        book = fastexcel.read_excel(_checked(data, source))
        sheets = book.sheet_names
        if sheet is not None or len(sheets) == 1:
            return _table(book, _position(sheets, 1 if sheet is None else sheet, source), source, header_row)
        found = {}
        errors = {}
        # A sheet holds readings even if the user has yet to say what its column of failures is.
        layout = replace(layout, seek_failures=False)
        for at, name in enumerate(sheets):
            top = book.load_sheet(at, header_row=None, n_rows=1, dtypes="string")
            if top.visible == "visible" and top.width:
                try:
                    found[name] = Roles([_table(book, at, source, header_row)], layout).table
                except InputError as error:
                    errors[name] = error
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError):
        raise InputError(f"{source} is a workbook that is cut short or damaged. Save it again.") from None
    if len(found) == 1:
        name, table = found.popitem()
        others = f" No readings were found on {listed(errors)}." if errors else ""
        return replace(table, notes=(f"Read sheet {shown(name)}.{others}", *table.notes))
    if not found and len(errors) <= 1:
        raise next(iter(errors.values()), InputError(f"{source} is empty."))
    raise InputError(
        f"{source}: the readings could be on sheet {listed(found or errors)}. Choose with {option('sheet')}."
    )


def _checked(data: bytes, source: str) -> bytes:
    """The workbook with each error as #N/A, since the library fails on new ones such as #SPILL!.

    The library also fills the whole rectangle between a sheet's corner cells, and copies a shared string
    for each use, so a few kilobytes can ask for gigabytes. That is refused first.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV."
            )
        size = sum(part.file_size for part in archive.infolist())
        limits.check_size(source, size)
        limits.check_expansion(source, size, len(data))
        parts = {name: archive.read(name) for name in archive.namelist()}
    shared = keyed(map(len, re.split(rb"<(?:\w+:)?si\b", parts.get("xl/sharedStrings.xml", b""))[1:]))
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for name, part in parts.items():
            corners = re.findall(_FILLED_CELL, part) or [(b"A", b"1")]
            letters = max({letters for letters, _ in corners}, key=lambda letters: (len(letters), letters))
            width = sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
            cells = width * max(int(row) for _, row in corners)
            limits.check(
                f"A sheet of {source}", "cells (rows times columns)", cells, limits.SHEET_CELLS, _ADVICE
            )
            length = sum(shared.get(str(int(index) + 1), 0) for index in re.findall(_SHARED_CELL, part))
            limits.check(source, "characters of text", length, limits.SHEET_CHARACTERS, _ADVICE)
            rewritten.writestr(name, re.sub(_ERROR_CELL, rb"\1#N/A", part))
    return copy.getvalue()


def _position(sheets: list[str], sheet: str | int, source: str) -> int:
    folded = [name.strip().casefold() for name in sheets]
    if isinstance(sheet, str) and sheet.strip().casefold() in folded:
        return folded.index(sheet.strip().casefold())
    if str(sheet) in keyed(sheets):
        return int(sheet) - 1
    raise InputError(
        f"{source} has no sheet {shown(sheet)}. Its sheets are {listed(sheets)}, at positions from 1."
    )


def _table(book: fastexcel.ExcelReader, at: int, source: str, header_row: int | None) -> Table:
    source = f"{source}, sheet {shown(book.sheet_names[at])}"
    # skip_rows=0 keeps blank rows at the top, so that row numbers are the spreadsheet's.
    forms = (
        book.load_sheet(at, header_row=None, skip_rows=0, dtypes=form).to_polars()
        for form in ("string", "float", "duration")
    )
    grid = pl.DataFrame(keyed(map(_restored, *forms)))
    blank = grid.select(pl.any_horizontal(pl.all().is_not_null()).arg_max()).item() if grid.width else 0
    header = find_header(
        grid.head(blank + HEAD_ROWS + (header_row or 0)).fill_null("").rows(), header_row, source
    )
    return grid_table(lambda: [grid], header, grid.height, source)


def _restored(text: pl.Series, numbers: pl.Series, spans: pl.Series) -> pl.Series:
    """A column with what the library's text of it loses: late digits, durations and plain dates."""
    text = numbers.cast(pl.String).zip_with(
        (text.cast(pl.Float64, strict=False) != numbers).fill_null(False), text
    )
    early = text.str.contains(_BEFORE_1927).fill_null(False)
    if early.any():
        within_hour = spans.dt.total_milliseconds().cast(pl.Datetime("ms")).dt.to_string(":%M:%S%.f")
        text = (spans.dt.total_hours().cast(pl.String) + within_hour).zip_with(early, text)
    stamps = text.filter(text.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9:.]+$"))
    return text.str.strip_suffix(" 00:00:00") if stamps.str.ends_with(" 00:00:00").all() else text
