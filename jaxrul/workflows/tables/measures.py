"""Finds one of several measures: a column of its own, or a series in a long table."""

from dataclasses import replace

import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from .contents import Contents
from .table import Layout, Table


def measure_layout(table: Table, layout: Layout) -> Layout | InputError:
    """The layout that reads `layout.measure` from this table. If it has none, the refusal that says so."""
    if (name := layout.measure) is None:
        return layout
    contents, wanted = Contents(table, layout), name.strip().casefold()
    if any(own.strip().casefold() == wanted for own in contents.names):
        if layout.value is not None:
            raise InputError(f"The measure {shown(name)} is a column, so leave out {option('value')}.")
        return replace(layout, value=name)

    def holds(column: int) -> bool:
        cells = table.column(column).cast(pl.String).unique()
        return bool((cells.str.strip_chars().str.to_lowercase() == name.strip().lower()).any())

    worded = [at for at in range(table.width) if contents.is_plain(at) and contents.kind(at) == "word"]
    found = [table.name(at) for at in worded if holds(at)]
    if len(found) > 1:
        raise InputError(f"{table.title}: the measure {shown(name)} is named in each of {listed(found)}.")
    if not found:
        return InputError(
            f"{table.title} has no measure {shown(name)}, as a column or in one. "
            f"Its columns are {listed(contents.names)}."
        )
    return replace(layout, where={**(layout.where or {}), found[0]: name})
