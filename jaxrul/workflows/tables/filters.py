"""Which rows count: those that the user picks, and those that no quality flag marks as bad."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError, NoRows
from ..notes import counted, listed, option, shown
from . import names
from .contents import Contents
from .table import Layout, Table

YES, NO = ("true", "yes", "y", "t", "1", "1.0", "wahr"), ("false", "no", "n", "f", "0", "0.0", "falsch")
_OPC_GOOD, _OPC_UNCERTAIN = 192, 64  # OPC's quality codes are bad below 64 and good from 192.


def picked_rows(table: Table, layout: Layout) -> Table | InputError:
    """The table with only the rows that `layout.where` keeps. If none is, the refusal that says why."""
    contents = Contents(table, layout)
    for name, wanted in layout.conditions.items():
        column = contents.find(name, option("where"))
        if not contents.is_plain(column):
            raise InputError(f"{table.title}: {option('where')} needs text or numbers, unlike {shown(name)}.")
        cells = table.column(column).cast(pl.String).fill_null("")
        distinct = cells.unique(maintain_order=True)
        spellings = pl.concat([_spellings(distinct, text) for text in wanted])
        if not len(spellings):
            return NoRows(
                f"{table.title} has no row where {shown(name)} is {' or '.join(map(shown, wanted))}. "
                f"The column holds {listed(distinct.head(1000)) or 'nothing'}."
            )
        kept = cells.is_in(spellings.implode()).arg_true()
        table = replace(
            table,
            cells=table.cells.filter(pl.nth(column).cast(pl.String).fill_null("").is_in(spellings.implode())),
            height=len(kept),
            rows=kept + table.rows if isinstance(table.rows, int) else table.rows.gather(kept),
        )
    return table


def _spellings(cells: pl.Series, wanted: str) -> pl.Series:
    """The cells that say `wanted`: to the letter if any does, else in another case or as the same number."""
    text = cells.str.strip_chars()
    if (exact := text == wanted).any():
        return cells.filter(exact)
    numbers, number = (
        some.str.replace(",", ".").cast(pl.Float64, strict=False) for some in (text, pl.Series([wanted]))
    )
    return cells.filter((text.str.to_lowercase() == wanted.lower()) | (numbers == number).fill_null(False))


def bad_rows(contents: Contents, spare: list[int], notes: list[str]) -> NDArray[np.uint32]:
    """The rows that a quality flag among the `spare` columns marks as bad. Adds to `notes`."""
    found = [np.zeros(0, np.uint32)]
    for column in spare:
        name = contents.names[column]
        if (meaning := names.quality_meaning(name)) is None:
            continue
        cells = contents.table.column(column).cast(pl.String)
        distinct = cells.unique().drop_nulls()
        text = distinct.str.strip_chars().str.to_lowercase()
        bad = text.str.contains("^(bad|invalid)")
        if meaning != "quality":
            bad |= text.is_in(NO if meaning == "good" else YES)
        elif ((codes := text.cast(pl.UInt8, strict=False)) == _OPC_GOOD).any():
            bad |= (codes < _OPC_UNCERTAIN).fill_null(False)
        else:
            bad |= text == "false"
        if len(rows := cells.is_in(distinct.filter(bad).implode()).arg_true()):
            notes.append(
                f"Took {counted(len(rows), 'row')} that column {shown(name)} marks as bad for gaps "
                f"(first: {contents.table.locator(column)(rows[0])})."
            )
            found.append(rows.to_numpy())
    return np.concatenate(found)
