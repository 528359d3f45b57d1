"""The rows that the user picks, by `where` and by `measure`."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from ..errors import InputError, NoRows
from ..notes import listed, option, shown
from .cells import folded
from .layout import Layout
from .numbers import rough
from .table import Table, scan


def with_measure(tables: Sequence[Table], layout: Layout) -> Layout:
    """The layout that reads `layout.measure` from tables with one header: as a column, or as some rows."""
    table = tables[0]
    wanted = str(layout.measure).strip().lower()
    if wanted in (name.strip().lower() for name in table.header.values()):
        if layout.value is not None:
            raise InputError(f"The measure {shown(wanted)} is a column, so leave out {option('value')}.")
        return replace(layout, value=layout.measure)
    for frame in scan(tables, [key for key, dtype in table.types.items() if dtype == pl.String]):
        found = [table.name(column.name) for column in frame if wanted in folded(column.unique())]
        if len(found) > 1:
            raise InputError(
                f"{table.title}: the measure {shown(wanted)} is named in each of {listed(found)}."
            )
        if found:
            return replace(layout, where={**layout.where, found[0]: layout.measure})
    raise NoRows(
        f"{table.title} has no measure {shown(layout.measure)}, as a column or in one. "
        f"Its columns are {listed(map(table.name, table.header))}."
    )


def picked(tables: Sequence[Table], layout: Layout) -> tuple[list[Table], NoRows]:
    """Tables with one header, less the rows that `where` leaves out, and the refusal if none is left."""
    conditions = {}
    refusal = None
    for name, wanted in layout.where.items():
        key = tables[0].find(name, option("where"))
        spellings, seen = _spellings(tables, key, wanted)
        conditions[key] = pl.col(key).cast(pl.String).fill_null("").str.strip_chars().is_in(spellings)
        if not spellings:
            refusal = f"where {shown(name)} is {' or '.join(map(shown, wanted))}. The column holds {seen}"
    tables = [replace(table, picked=conditions) for table in tables]
    return tables, NoRows(f"{tables[0].title} has no row {refusal or 'that meets every condition'}.")


def _spellings(tables: Sequence[Table], key: str, wanted: list[str]) -> tuple[list[str], str]:
    """The cells that say what is wanted: to the letter if any does, else in another case or as the same
    number. With them comes a list of what the column holds."""
    cells = pl.Series(dtype=pl.String)
    for frame in scan(tables, [key]):
        found = frame[key].unique(maintain_order=True).cast(pl.String).fill_null("").str.strip_chars()
        cells = cells.append(found).unique(maintain_order=True)
        if all(text in cells for text in wanted):
            break
    spellings = [text for text in wanted if text in cells]
    absent = pl.Series([text for text in wanted if text not in cells], dtype=pl.String)
    alike = folded(cells).is_in(folded(absent).to_list()) | rough(cells).is_in(rough(absent).to_list())
    return [*spellings, *cells.filter(alike)], listed(cells.head(1000)) or "nothing"
