"""Columns whose type says how they are stored, and not what they mean: bytes and extension types."""

from dataclasses import replace

import polars as pl

from ..errors import InputError
from ..notes import shown
from . import periods
from .table import Table

_LABEL_BYTES = 256  # Longer cells are images, waveforms and the like.


def with_plain_types(table: Table) -> Table:
    """The table with periods as dates, other extension types as what they store, and bytes as text."""
    for at, dtype in enumerate(table.types):
        if isinstance(dtype, pl.BaseExtension):
            table = _without_extension(table, at, dtype)
        if table.types[at] == pl.Binary:
            table = _without_bytes(table, at)
    return table


def _without_extension(table: Table, at: int, dtype: pl.BaseExtension) -> Table:
    stored = pl.nth(at).ext.storage()
    if dtype.ext_name() != periods.EXTENSION:
        return _converted(table, at, stored)
    starts = periods.period_starts(stored, dtype.ext_metadata())
    if starts is None:
        cause = f"its periods, {dtype.ext_metadata()}, cannot be read. Convert them with .dt.to_timestamp()."
        return _unreadable(table, at, cause)
    return _converted(table, at, starts)


def _without_bytes(table: Table, at: int) -> Table:
    """Text that was stored without saying so, or else UUIDs, or else hexadecimal digits."""
    try:
        if any(len(cell) > _LABEL_BYTES for cell in table.column(at, 0, 10).drop_nulls()):
            return _unreadable(table, at, f"it holds binary data, of over {_LABEL_BYTES} bytes in a cell.")
        sample = table.column(at, 0, 1000).drop_nulls()
    except InputError:
        note = f"Column {shown(table.name(at))} of {table.title} is damaged, and is not used."
        table = replace(table, notes=(*table.notes, note))
        return _unreadable(table, at, "it is damaged. Copy the file again.")
    texts = (cell.decode(errors="replace") for cell in sample)
    if all(text.isprintable() and "\ufffd" not in text for text in texts):
        return _converted(table, at, pl.nth(at).map_batches(_decoded, pl.String, is_elementwise=True))
    digits = pl.nth(at).bin.encode("hex")
    return _converted(table, at, digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5"))


def _decoded(cells: pl.Series) -> pl.Series:
    """Bytes as text. Those that are not UTF-8 are written as in \\xff, so that different cells stay so."""
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        distinct = cells.drop_nulls().unique()
        texts = [cell.decode(errors="backslashreplace") for cell in distinct]
        return cells.replace_strict(distinct, texts, return_dtype=pl.String)


def _converted(table: Table, at: int, cells: pl.Expr) -> Table:
    name = table.cells.collect_schema().names()[at]
    return replace(table, cells=table.cells.with_columns(cells.alias(name)))


def _unreadable(table: Table, at: int, cause: str) -> Table:
    return replace(table, unreadable={**table.unreadable, at: cause})
