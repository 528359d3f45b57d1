"""Puts a batch after the rows that a state remembers, which `recall.py` describes."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..tables import labels
from ..tables.rows import Rows, flag

_time = pl.col("time")
_new = pl.col("file") > 0


def joined(old: Rows, new: Rows) -> Rows:
    """Remembered rows, and after them a batch."""
    if not new.cells["time"].count():  # Empty cells have no kind of time.
        cells = new.cells.with_columns(pl.col("^(time|installed|failed)$").cast(old.cells["time"].dtype))
        new = replace(new, cells=cells, dated=old.dated, time_zone=old.time_zone, whole_days=True)
    kinds = [
        "dates" if one.dated else "durations" if one.cells["time"].dtype.is_integer() else "plain ages"
        for one in (old, new)
    ]
    if kinds[0] != kinds[1]:
        raise InputError(f"The state's times are {kinds[0]}, but these readings have {kinds[1]}.")
    if (old.time_zone is None) != (new.time_zone is None):
        had, has = (
            f"are in the zone {one.time_zone}" if one.time_zone else "have no zone" for one in (old, new)
        )
        raise InputError(
            f"The state's times {had}, but these readings {has}. Use one --time-zone for every batch."
        )
    if ("system" in old.cells) != ("system" in new.cells):
        had = "with" if "system" in old.cells else "without"
        raise InputError(f"The state was built {had} --system (in Python, system=). Read every batch so.")

    units, codes = labels.natural_order(
        pl.concat([old.units.to_frame("unit"), new.units.to_frame("unit")], how="vertical_relaxed")["unit"]
    )
    before, after = (
        one.cells.with_columns(unit=pl.Series(own).gather(one.cells["unit"]))
        for one, own in zip((old, new), np.split(codes, [len(old.units)]), strict=True)
    )
    after = after if "file" in after else after.with_columns(file=pl.lit(1, pl.UInt32))
    cells = pl.concat([before, after.with_columns(pl.col("file") + 1)], how="diagonal")
    if "installed" in after and "installed" in before:
        # An installation with no reading yet stands only until a later row says otherwise.
        stated = _time.filter(_new & pl.col("installed").is_not_null()).max()
        overruled = (stated >= _time.filter(~_new).max()).over("unit")
        awaited = ~_new & _time.is_null() & (pl.col("installed") > _time.filter(~_new).max().over("unit"))
        cells = cells.with_columns(
            installed=pl.when(~(awaited & overruled).fill_null(False)).then("installed")
        )
    if "installed" in after and "origin" in before:
        cells = _with_installations(cells, new.dated)
    return replace(
        new,
        units=units,
        cells=cells,
        time_unit=old.time_unit,
        whole_days=old.whole_days and new.whole_days,
        locate=lambda column, row: (
            new.locate(column, row - before.height) if row >= before.height else in_state(column, row)
        ),
        decided={**old.decided, **new.decided},
        events=old.events if new.events is None else new.events.after(old.events),
    )


def _with_installations(cells: pl.DataFrame, dated: bool) -> pl.DataFrame:
    """Remembered rows that know their ages but not their installation take it from the batch."""
    installed = pl.col("installed")
    lacking = ~_new & (installed.filter(~_new).count().over("unit") == 0)
    given = pl.col("origin").max() if dated else installed.min()
    cells = cells.with_columns(
        installed=pl.when(lacking).then(given.over("unit")).otherwise(installed), lacking=lacking
    )
    shift = pl.when("lacking").then(installed).fill_null(0)
    return (cells if dated else cells.with_columns(pl.col("^(time|failed|forgotten)$") + shift)).drop(
        "lacking"
    )


def restarted(rows: Rows, units: pl.Series, replaced: set[str]) -> Rows:
    """Joined rows, where the batch begins a new life for each of the state's units with one of these labels.

    All of the batch's rows for it are `declared` to be of that life, unless they hold its whole history.
    """
    names = units.cast(pl.String)
    if unknown := replaced - set(names.filter(names.is_in(replaced))):
        raise InputError(f"Cannot restart {unknown.pop()!r}: the state has no such unit.")
    cells = rows.cells
    shared = "system" in cells and _shares_labels(cells.filter(~_new))

    def opening(cells: pl.DataFrame) -> list[tuple[Any, ...]]:
        return cells.select("time", "value").drop_nulls().head(2).rows()

    for label in names.is_in(replaced).arg_true():
        own = cells.filter(label=label).sort("life", maintain_order=True)
        mine = _new & (pl.col("unit") == own["unit"][0])
        mine &= pl.col("system") == own["system"][-1] if shared else True
        sent = opening(cells.filter(mine))
        known = [bool(sent) and opening(life)[: len(sent)] == sent for life in own.partition_by("life")]
        if known[-1] and own["life"][-1]:  # This very restart has been run before.
            continue
        birth = own.tail(1).select(pl.col("^(unit|label|file|system|group)$"), pl.col("life") + 1)
        last = own.drop_nulls("value").tail(1)
        whole = any(known) and cells.filter(mine).join(last, ["time", "value"], "semi").height
        cells = cells.with_columns(declared=flag(cells, "declared") | (mine & (not whole)))
        cells = pl.concat([cells, birth], how="diagonal")
    if "system" in cells and not shared:
        cells = _with_systems(cells, units, replaced)
    return replace(rows, cells=cells)


def _shares_labels(cells: pl.DataFrame) -> bool:
    return cells.select("unit", "system").drop_nulls().unique()["unit"].is_duplicated().any()


def _with_systems(cells: pl.DataFrame, units: pl.Series, replaced: set[str]) -> pl.DataFrame:
    """A part that is restarted goes to the batch's system. No other may move.

    Only where the state knows one system may its labels, in a new system, be those of other parts.
    """
    system = pl.col("system")
    if _shares_labels(cells.filter(_new)):
        return cells
    restarts = pl.col("label").is_in(units.cast(pl.String).is_in(replaced).arg_true().implode())
    cells = cells.with_columns(stated=system.filter(_new).max().over("unit"))
    cells = cells.with_columns(system=pl.coalesce(pl.when(restarts).then("stated"), system))
    moved = cells.filter(~_new, system != pl.col("stated"), system.filter(~_new).drop_nulls().n_unique() > 1)
    if moved.height:
        raise changed("system", units[moved["label"][0]])
    return cells.drop("stated")


def changed(what: str, unit: object) -> InputError:
    return InputError(
        f"The {what} of unit {unit} is not the one in the state. If the unit was replaced, "
        f"give --restart {unit} (in Python, restart=). If not, correct the data or rebuild the state."
    )


def in_state(column: str, row: int) -> str:
    return "The state"
