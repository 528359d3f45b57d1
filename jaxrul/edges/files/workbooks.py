"""A sheet of an .xlsx workbook as a table."""

from dataclasses import replace
from xml.etree.ElementTree import ParseError

import fastexcel
import polars as pl

from ...workflows.errors import InputError
from ...workflows.notes import listed, option, shown
from ...workflows.tables import Layout, Table
from ...workflows.tables.columns import assign_roles
from .grids import body_table
from .header import SAMPLE_ROWS, Hints, find_header
from .workbook_cells import with_plain_cells
from .workbook_limits import check_workbook


def read_workbook(data: bytes, source: str, sheet: str | int | None, hints: Hints, layout: Layout) -> Table:
    """The sheet that the user named, or else the only visible one that holds readings."""
    check_workbook(data, source)
    try:
        book = fastexcel.read_excel(with_plain_cells(data))
        if sheet is not None:
            return _table(book, _position(book.sheet_names, sheet, source), source, hints)
        if len(book.sheet_names) == 1:
            return _table(book, 0, source, hints)
        return _only_table(book, source, hints, layout)
    except (fastexcel.FastExcelError, ParseError) as error:
        raise InputError(
            f"{source} cannot be read as a workbook ({str(error).splitlines()[0]}). Save it as CSV."
        ) from None


def _position(sheets: list[str], sheet: str | int, source: str) -> int:
    folded = [name.strip().casefold() for name in sheets]
    if isinstance(sheet, str) and sheet.strip().casefold() in folded:
        return folded.index(sheet.strip().casefold())
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(sheets):
        return int(sheet) - 1
    raise InputError(
        f"{source} has no sheet {shown(sheet)}. Its sheets are {listed(sheets)}, at positions from 1."
    )


def _only_table(book: fastexcel.ExcelReader, source: str, hints: Hints, layout: Layout) -> Table:
    found: dict[str, Table] = {}
    errors: dict[str, InputError] = {}
    for at, name in enumerate(book.sheet_names):
        sheet = book.load_sheet(at, header_row=None, n_rows=1, dtypes="string")
        if sheet.visible != "visible" or not sheet.width:
            continue
        try:
            table = _table(book, at, source, hints)
            assign_roles(table, layout, [])
            found[name] = table
        except InputError as error:
            errors[name] = error
    if len(found) == 1:
        ((name, table),) = found.items()
        others = f" No readings were found on {listed(errors)}." if errors else ""
        return replace(table, notes=(f"Read sheet {shown(name)}.{others}", *table.notes))
    if not found and len(errors) <= 1:
        raise next(iter(errors.values()), InputError(f"{source} is empty."))
    raise InputError(
        f"{source}: the readings could be on sheet {listed(found or errors)}. Choose with {option('sheet')}."
    )


def _table(book: fastexcel.ExcelReader, at: int, source: str, hints: Hints) -> Table:
    source = f"{source}, sheet {shown(book.sheet_names[at])}"
    # skip_rows=0 keeps blank rows at the top, so that row numbers are the spreadsheet's.
    text = book.load_sheet(at, header_row=None, skip_rows=0, dtypes="string").to_polars()
    blank = text.select(pl.any_horizontal(pl.all().is_not_null()).arg_max()).item() if text.width else 0
    sample = text.head(blank + SAMPLE_ROWS + (hints.row or 0)).fill_null("").rows()
    header = find_header(sample, hints, source)
    text = text.slice(header.start)
    if text.height:
        numbers = (
            book.load_sheet(at, header_row=None, skip_rows=0, dtypes="float").to_polars().slice(header.start)
        )
        text = pl.DataFrame([_restored(*columns) for columns in zip(text, numbers, strict=True)])
    return body_table(text, header, source, None, [])


def _restored(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """A column with what the library's text of it loses: digits past the ninth decimal, and plain dates."""
    written = text.cast(pl.Float64, strict=False)
    if (rounded := (written != numbers).fill_null(False)).any():
        text = numbers.cast(pl.String).zip_with(rounded, text).rename(text.name)
    stamps = text.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9:.]+$").fill_null(False)
    whole_days = text.filter(stamps).str.ends_with(" 00:00:00").all()
    return text.str.strip_suffix(" 00:00:00") if whole_days else text
