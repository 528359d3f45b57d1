"""A fleet as rows again, for a state to take or for a model to read as its fit did."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Indices
from ..tables import clock, labels
from ..tables.arranging import arrange
from ..tables.events import Declared, Event, read_events
from ..tables.layout import REMEMBERED
from ..tables.records import flattened
from ..tables.rows import CONDITION, COVARIATE, SENSOR, Rows, flag
from ..tables.timetables import Timetable
from .fleet import Fleet, check_fleet, fleet_of
from .lives import owners_of

_value = pl.col("value")


def meaning(fleet: Fleet) -> str | None:
    """What a model keeps of how its fleet was read. How a file is written is no part of that."""
    kept = {
        name: one for name, one in fleet.decided.items() if name in (*REMEMBERED, "columns", "wide", "opc")
    }
    if all(role == name for role, name in kept.get("columns", {}).items()):
        kept.pop("columns", None)
    return json.dumps(kept, sort_keys=True, default=lambda one: np.asarray(one).tolist()) if kept else None


def as_decided(rows: Rows, meaning: str | None) -> Rows:
    """Rows that were read without a model's codes for gaps, gauge or rule for repeats, as if with them."""
    lacking = {name: one for name, one in json.loads(meaning or "{}").items() if name not in rows.decided}
    if not lacking.keys() & set(REMEMBERED):
        return rows
    codes = pl.Series(np.ravel(lacking.get("missing", [])).astype(str)).cast(pl.Float64, strict=False)
    value = pl.when(~_value.is_in(codes.drop_nulls().implode())).then(_value)
    low = lacking.get("floor", -np.inf)
    high = lacking.get("ceiling", np.inf)
    bound = flag(rows.cells, "bound") | ~value.is_between(low, high, "none").fill_null(True)
    cells = rows.cells.with_columns(value=value.clip(low, high), bound=bound)
    return replace(rows, cells=cells, decided={**lacking, **rows.decided})


def reread(fleet: Fleet, meaning: str | None) -> Fleet:
    """The fleet with its rows `as_decided`."""
    if not (json.loads(meaning or "{}").keys() - fleet.decided.keys()) & set(REMEMBERED) or not len(
        fleet.times
    ):
        return fleet
    rows = as_decided(as_rows(fleet, whole=True), meaning)
    found = fleet_of(arrange(rows), rows.decided.get("repeats"))
    return replace(found.select(owners_of(fleet, found)), planned=fleet.planned)


def declared(rows: Rows, events: Any) -> Rows:
    """The rows with the events of a table too."""
    kind = "dates" if rows.dated else "durations" if rows.cells["time"].dtype.is_integer() else "numbers"
    found = read_events(Timetable(events, "events", rows.decided), kind, rows.time_zone)
    return replace(rows, events=found.after(rows.events))


def rows_with_events(fleet: Fleet, events: Any, whole: bool) -> Rows:
    """`as_rows`, with the events of a table too, if there is one."""
    check_fleet(fleet)
    rows = as_rows(fleet, whole)
    return rows if events is None else declared(rows, events)


def with_events(fleet: Fleet, events: Any) -> Fleet:
    """The fleet as if it had been read with the events of a table, if there is one."""
    if events is None:
        return fleet
    rows = rows_with_events(fleet, events, whole=True)
    found = fleet_of(arrange(rows), rows.decided.get("repeats"))
    return found.select(owners_of(fleet, found))


def as_rows(fleet: Fleet, whole: bool) -> Rows:
    """The rows that a fleet was read from, or else rows that give it.

    If it is a `whole` history, they also fix its lives and their origins.
    """
    if fleet._rows is not None:
        return fleet._rows
    units, codes = labels.natural_order(fleet.labels.get("part", fleet.units))
    cells = _cells_of(fleet, codes, whole)
    if fleet.earlier is not None:
        earlier = _cells_of(fleet.earlier, codes[owners_of(fleet.earlier, fleet)], whole)
        cells = pl.concat([earlier.with_columns(pl.col("owner") - len(fleet.earlier)), cells], how="diagonal")
    if whole:
        part = ["unit", "system"] if "system" in cells else "unit"
        # The events part those lives that a replacement began.
        begins = (pl.col("owner").diff() != 0) & ~flag(cells, "replaced")
        cells = cells.with_columns(life=begins.fill_null(False).cum_sum().over(part).cast(pl.Int32))
    names = {role: column.name for role, column in fleet.labels.items()}
    dated = fleet.origins is not None
    return Rows(
        units,
        cells.drop("owner", "replaced", strict=False),
        dated,
        fleet.time_unit,
        fleet.time_zone,
        fleet.whole_days,
        names,
        decided=fleet.decided,
        events=None if fleet.removed is None else _events_of(fleet),
    )


def _events_of(fleet: Fleet) -> Declared:
    """Events that give a fleet's records, but for its failures, which its rows have."""
    parts = []
    for lives in filter(None, (fleet.earlier, fleet)):
        every = np.arange(len(lives))
        adjusted, counts = flattened(lives.adjusted) if lives.adjusted is not None else (np.zeros((0, 1)), 0)
        found = {
            Event.REPLACED: (every, 0 * np.asarray(lives.births)),
            Event.ADJUSTED: (np.repeat(every, counts), adjusted[:, 0]),
        }
        if lives is fleet:
            found[Event.REMOVED] = every, np.asarray(lives.removed)
        for event, (owners, ages) in found.items():
            cells = {
                "unit": labels.as_text(lives.units).gather(owners),
                "time": _on_clock(lives, ages, owners),
            }
            parts.append(pl.DataFrame(cells).with_columns(event=pl.lit(event, pl.Int8), late=False))
    return Declared(pl.concat(parts).drop_nulls().sort("time", "event"))


def _cells_of(fleet: Fleet, codes: Any, whole: bool) -> pl.DataFrame:
    """A row for each reading, each change of stress and each last bad row, and one for a unit with none."""
    every = np.arange(len(fleet))
    unread = every[fleet.lengths == 0]
    readings = {"owner": np.repeat(every, fleet.lengths), "age": fleet.times, "value": fleet.values}
    cells = pl.concat([pl.DataFrame(readings), pl.DataFrame({"owner": unread})], how="diagonal")
    covariates = [COVARIATE + name for name in fleet.covariates]
    channels = [SENSOR + name for name in fleet.sensors] + [CONDITION + name for name in fleet.conditions]
    for histories, names in ((fleet.channels, channels), (fleet.stress, covariates)):
        if histories is not None:
            logged, counts = flattened(histories)
            more = pl.DataFrame(logged, ["age", *names], orient="row", nan_to_null=True)
            more = more.with_columns(owner=np.repeat(every, counts))
            how = "left" if names is channels else "full"  # Stress may change between readings.
            cells = cells.join(more, ["owner", "age"], how, coalesce=True).sort("owner", "age")
    if fleet.stress is not None:
        cells = cells.with_columns(pl.col(covariates).backward_fill().over("owner"))
    if fleet.seen is not None:
        bad = pl.DataFrame({"owner": every, "age": fleet.seen}, nan_to_null=True).drop_nulls()
        cells = pl.concat([cells, bad.with_columns(bad=True)], how="diagonal").sort("owner", "age")

    owners = cells["owner"].to_numpy()
    each = {"threshold": fleet.thresholds, **{role: fleet.labels.get(role) for role in ("system", "group")}}
    if fleet.stress is None:
        each |= dict(zip(covariates, fleet.covariates.values(), strict=True))
    if fleet.installed or whole:
        each["installed" if fleet.installed else "origin"] = fleet.origins
    if fleet.births is not None:
        each["replaced"] = ~np.isnan(fleet.births)
    columns = {
        name: pl.Series(one[owners], nan_to_null=True) for name, one in each.items() if one is not None
    }
    if fleet.failed is not None:
        columns["failed"] = _on_clock(fleet, fleet.failed[owners], owners)
    time = _on_clock(fleet, cells["age"].to_numpy(), owners)
    return cells.drop("age").with_columns(unit=codes[owners], time=time, **columns)


def _on_clock(fleet: Fleet, ages: Floats, units: Indices) -> pl.Series:
    """Ages of these units as rows have them."""
    ages = ages + fleet._shifts()[units]
    if fleet.time_unit is None:
        return pl.Series(ages, nan_to_null=True)
    elapsed = clock.to_elapsed(np.nan_to_num(ages), fleet.time_unit)
    times = pl.Series(elapsed if fleet.origins is None else elapsed + fleet.origins[units])
    return times.scatter(np.flatnonzero(np.isnan(ages)), None)
