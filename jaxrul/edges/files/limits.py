"""The largest input that is read. Each limit is far above real use, and checked before memory is spent."""

import polars as pl

from ...workflows.errors import InputError
from ...workflows.tables.table import ROW, Table

TEXT_BYTES = 2 << 30  # A text file or a workbook, unpacked.
LINE_BYTES = 16 << 20
CELL_CHARACTERS = 32_767  # Excel's own limit.
COLUMNS = 20_000
ROWS = 200_000_000  # Of a file that is read whole.
SHEET_CELLS = 20_000_000  # Rows times columns of a sheet.
SHEET_CHARACTERS = 256 << 20  # The text in all the cells of a sheet.
EXPANSION = 200  # Unpacked over packed size. Readings compress 3 to 30 times.
ROWS_PER_BYTE = 50  # In Parquet. A real reading takes a byte or more.
# Input smaller than these is read whatever its ratio to the size of the file.
SMALL_BYTES, SMALL_CELLS = 16 << 20, 5_000_000


def check(source: str, what: str, found: int, limit: int, advice: str = "") -> None:
    """Raises if `found` is past `limit`."""
    if found > limit:
        raise InputError(f"{source} is past the limit of {limit:,} {what}. {advice}".strip())


def check_size(source: str, size: int) -> None:
    """Raises if what is to be held in memory is too large."""
    check(source, "bytes", size, TEXT_BYTES, "Split it into several files, or use Parquet.")


def check_expansion(source: str, size: int, packed: int) -> None:
    """Raises if `size` bytes are too many to have come from `packed` ones."""
    if size > SMALL_BYTES:
        advice = "If it is real data, unpack it or save it as CSV."
        check(source, "times its packed size", size // packed, EXPANSION, advice)


def check_cells(rows: pl.DataFrame, table: Table) -> None:
    """Raises if a cell of text in some rows of a table is too long."""
    for column in rows.select(pl.col(pl.String)):
        if (column.str.len_bytes() > CELL_CHARACTERS).any():
            for row in rows[ROW].filter(column.str.len_chars() > CELL_CHARACTERS):
                raise InputError(
                    f"{table.place(row, column.name)}: the cell is past the limit of "
                    f"{CELL_CHARACTERS:,} characters."
                )


def check_shape(source: str, rows: int, columns: int, size: int = 0) -> None:
    """Raises if a table is too wide, or far larger than the `size` bytes that it is written in."""
    check(source, "columns", columns, COLUMNS, "Use a row for each reading.")
    # Every empty cell takes memory, and short lines under a long header take none of the file.
    most = max(SMALL_CELLS, 2 * size)
    check(
        source,
        "cells (rows times columns) for its size",
        rows * columns,
        most,
        "Remove empty rows and columns.",
    )
