"""From arranged rows to a `Fleet`: gaps dropped, repeats merged, dates turned into ages."""

from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Indices
from ..errors import NoReadings
from ..notes import Caution, Note, option
from . import clock, events, records
from .arranging import Arranged, refuse_installations
from .events import Event
from .ordering import Aside
from .rows import CONDITION, COVARIATE, SENSOR

AGES = "Ages and lives are in {time_unit}{since}."
"""The kind of the note that gives the unit of time."""

_PILE_ROWS = 100_000
_LEAST_PILE = 5
_PILE_SHARE = 0.03
_PILE_RATIO = 3.0

_time = pl.col("time")
_value = pl.col("value")


def assemble(found: Arranged, repeats: str | None = None) -> dict[str, Any]:
    """The fields of the `Fleet`, with those of its `earlier` lives as a dictionary too."""
    rows = found.rows
    count = len(found.units)
    notes = [*found.notes, *_gap_notes(found)]
    readings = _merged(
        found.cells.select("owner", "time", "value", "row").filter(found.cells["reading"]), repeats, notes
    )
    offsets = found.offsets(readings)
    starts = _starts(found, readings, offsets)
    time_unit = None

    def ages(owners: pl.Series | Indices, times: pl.Series) -> Floats:
        elapsed = (times if starts is None else times - starts.gather(owners)).to_numpy()
        return elapsed if time_unit is None else clock.to_ages(elapsed, time_unit)

    def histories(cells: pl.DataFrame, names: list[str]) -> Any:
        table = np.column_stack([np.nan_to_num(ages(cells["owner"], cells["time"])), *cells.select(names)])
        return records.ragged(np.split(table, found.offsets(cells)[1:-1]))

    times = readings["time"].to_numpy()
    if starts is not None:
        times = times - np.repeat(starts.to_numpy(), np.diff(offsets))
    if readings["time"].dtype.is_integer():
        time_unit = rows.time_unit or clock.time_unit_for(0 if rows.whole_days else int(times.max(initial=0)))
        times = clock.to_ages(times, time_unit)
        origin = "installation" if "installed" in found.cells else "first reading"
        notes.append(
            Note(AGES, time_unit=time_unit, since=f", and ages count from each unit's {origin}" * rows.dated)
        )
    elif rows.time_unit is not None:
        notes.append(
            f"The times are plain numbers, so they keep their own unit and {option('time_unit')} is idle."
        )

    values = readings["value"].to_numpy()
    lives = np.arange(len(found.owners))
    each: dict[str, Any] = {}
    if starts is not None and rows.dated:
        each["origins"] = starts.to_numpy()
    if "threshold" in found.cells:
        each["thresholds"] = records.lent(found, "threshold", records.stated(found, "threshold")).to_numpy()
    if "failed" in found.cells:
        each["failed"] = ages(lives, records.failures(found))
        early = (np.diff(offsets) > 0) & (each["failed"] < np.append(times, 0.0)[offsets[:-1]])
        if early.any():
            kind = "The failure is from before the first reading of {units:list}."
            notes.append(Caution(kind, units=found.labels_of(pl.Series(lives[early]))))
    if found.events is not None and found.births is not None:
        failed = ages(lives, events.endings(found.events, len(lives), Event.FAILED))
        if not np.isnan(failed).all():
            each["failed"] = np.fmin(failed, each.get("failed", failed))
        each["removed"] = ages(lives, events.endings(found.events, len(lives), Event.REMOVED, Event.REPLACED))
        births: Any = found.births.cast(pl.Float64).to_numpy() * (
            not rows.dated and "start" not in found.cells
        )
        each["births"] = births if time_unit is None else clock.to_ages(births, time_unit)
        if len(adjusted := events.adjustments(found.events, found.cells)):
            each["adjusted"] = histories(adjusted, [])
    if "bad" in found.cells and len(bad := found.cells.filter("bad", aside=0)):
        each["seen"] = np.full(len(lives), np.nan)
        np.fmax.at(each["seen"], bad["owner"].to_numpy(), ages(bad["owner"], bad["time"]))
    if found.cells["aside"].max():
        aside = found.cells.filter(pl.col("aside").is_between(1, int(Aside.LATE))).drop_nulls("value")
        # One row at a young age is far more often an old one, corrected, than a new part's first.
        aside = aside.filter(
            (pl.col("aside") != int(Aside.RESTART)) | (_time.n_unique().over("owner", "aside") > 1)
        )
        each["aside"] = np.zeros(len(lives), np.int8)
        np.bitwise_or.at(each["aside"], aside["owner"].to_numpy(), aside["aside"].to_numpy())
    if found.events is not None and len(late := found.events.filter("late")):
        each.setdefault("aside", np.zeros(len(lives), np.int8))[late["owner"].to_numpy()] |= int(Aside.LATE)
    covariates = {}
    if names := [name for name in found.cells.columns if name.startswith(COVARIATE)]:
        last, stretches = records.stress_of(found, names)
        covariates = {name[1:]: column for name, column in zip(names, last, strict=True)}
        each |= {} if stretches is None else {"stress": histories(stretches, names)}
    sensors = [name for name in found.cells.columns if name.startswith(SENSOR)]
    conditions = [name for name in found.cells.columns if name.startswith(CONDITION)]
    if names := sensors + conditions:
        each["channels"] = histories(records.channels_of(found, names), names)
    labels = {
        role: records.lent(found, role, records.stated(found, role)).rename(rows.names.get(role, role))
        for role in ("system", "group", "part")
        if role in found.cells
    }

    def fields(picked: Indices, edges: Indices) -> dict[str, Any]:
        return {name: column[picked] for name, column in each.items()} | {
            "units": found.units.gather(found.owners[picked]),
            "offsets": edges - edges[0],
            "times": times[edges[0] : edges[-1]],
            "values": values[edges[0] : edges[-1]],
            "time_unit": time_unit,
            "covariates": {name: column[picked] for name, column in covariates.items()},
            "decided": rows.decided,
            "time_zone": rows.time_zone,
            "whole_days": rows.whole_days,
            "installed": "installed" in found.cells,
            "sensors": tuple(name[1:] for name in sensors),
            "conditions": tuple(name[1:] for name in conditions),
            "labels": {role: column.gather(picked) for role, column in labels.items()},
        }

    fleet = fields(lives[:count], offsets[: count + 1])
    if not sensors:
        notes += _pile_notes(found, offsets, values)
    # A part may fail before it is ever read.
    known = (np.diff(offsets) > 0) | ~np.isnan(each.get("births", np.nan) + each.get("failed", np.nan))
    earlier = count + np.flatnonzero(known[count:])
    if len(earlier):
        fleet["earlier"] = fields(earlier, offsets[np.append(earlier, -1)])
        sign = "There is a later installation" if "installed" in found.cells else "The time starts again"
        kind = sign + " for {units:list}: {count:renewal}, with the earlier lives kept apart."
        # A state would tell of the same ones at every batch, and declared ones are no news.
        if "slot" not in found.cells and rows.events is None:
            notes.append(Note(kind, count=len(earlier), units=found.labels_of(pl.Series(earlier))))
    renewed = ~np.isnan(fleet.get("births", np.nan))
    if len(unread := found.units.filter((np.diff(fleet["offsets"]) == 0) & ~renewed)):
        notes.append(
            Note(
                "No usable reading for {count:unit}: {units:list}.", count=len(unread), units=unread.to_list()
            )
        )
    return fleet | {"notes": tuple(dict.fromkeys(notes))}


def check_readings(found: Arranged) -> None:
    """Raises if no row is a reading."""
    numbers = found.cells["value"].is_not_null()
    if not numbers.any():
        why = "".join(f" {note}" for note in found.rows.notes)
        raise NoReadings(f"{found.rows.title} has no readings: no row has both a time and a value.{why}")
    gauge = {"floor", "ceiling"} & set(found.rows.decided)
    if "bound" in found.cells and found.cells["bound"].filter(numbers).all() and not gauge:
        raise NoReadings(f"{found.rows.title} has no readings: every value is only a bound, such as <0.05.")


def _gap_notes(found: Arranged) -> list[str]:
    if found.untimed.is_empty() and not found.cells["value"].has_nulls():
        return []
    gaps = {
        "value": pl.concat(
            [one.filter(_value.is_null()).select("row", "file") for one in (found.cells, found.untimed)]
        ),
        "time": found.untimed.drop_nulls("value"),
    }
    kind = "Skipped {count:reading} with no {what} (first: {first})."
    return [
        Note(kind, count=len(rows), what=what, first=found.rows.locate(what, rows.sort()[0]))
        for what, cells in gaps.items()
        if len(rows := cells.filter(pl.col("file") > 0)["row"])
    ]


def _merged(readings: pl.DataFrame, rule: str | None, notes: list[str]) -> pl.DataFrame:
    """One reading at each time of a life: the mean, max, min or last of the distinct values there."""
    owners = readings["owner"].to_numpy()
    times = readings["time"].to_numpy()
    spare = 1 + np.flatnonzero(times[1:] == times[:-1])
    spare = spare[owners[spare] == owners[spare - 1]]
    if not len(spare):
        return readings
    repeated = readings.with_row_index()[np.union1d(spare - 1, spare)]
    # Summing in order of value makes the order of rows irrelevant.
    rules = {"max": _value.max(), "min": _value.min(), "last": _value.sort_by("row").last()}
    value = rules.get(rule or "", _value.unique().sort().mean())
    merged = repeated.group_by("owner", "time").agg(pl.first("index"), value, distinct=_value.n_unique())
    if copies := repeated.height - int(merged["distinct"].sum()):
        notes.append(Note("Dropped {count:row} identical to another.", count=copies))
    if count := int((merged["distinct"] > 1).sum()):
        how = "Averaged" if rule in (None, "mean") else f"Kept the {rule} of"
        notes.append(Note(how + " the different values of one unit at {count:repeated time}.", count=count))
    if rule is None and 2 * count > len(times) - len(spare):
        notes.append(
            "Most times repeat. If the rows mix quantities, such as two sensors, keep only one of them with "
            f"{option('where')}. For the largest, smallest or last value, give {option('repeats')}."
        )
    readings = readings.with_columns(readings["value"].scatter(merged["index"], merged["value"]))
    return readings[np.delete(np.arange(len(times)), spare)]


def _starts(found: Arranged, readings: pl.DataFrame, offsets: Indices) -> pl.Series | None:
    """Each life's age 0: its replacement or installation, or with dates its first reading. None is 0."""
    if not found.rows.dated and "installed" not in found.cells:
        return None if found.births is None else found.births.fill_null(0)
    heads = pl.Series(offsets[:-1]).scatter(np.flatnonzero(np.diff(offsets) == 0), None)
    starts = readings["time"].gather(heads).fill_null(found.cells["time"].max() or 0)
    origins = records.stated(found, "origin") if "origin" in found.cells else None
    if origins is not None:
        starts = origins.fill_null(starts)
    if "installed" in found.cells:
        installed = records.stated(found, "start")
        records.lent(found, "installed", installed if origins is None else installed.fill_null(origins))
        refuse_installations(found)
        starts = installed.fill_null(starts)
    return starts if found.births is None else found.births.fill_null(starts)


def _pile_notes(found: Arranged, offsets: Indices, values: Floats) -> list[str]:
    """A note if readings pile up at their least or their greatest, as at the end of a gauge's range."""
    # Units may all start at one value.
    later = np.delete(values[:_PILE_ROWS], offsets[offsets < min(len(values), _PILE_ROWS)])
    distinct, counts = np.unique(later, return_counts=True)
    if len(distinct) < _LEAST_PILE:
        return []
    least = max(_LEAST_PILE, _PILE_SHARE * len(later), _PILE_RATIO * counts[1:-1].max())
    return [
        f"Many readings are exactly {distinct[end]:.10g}, and none is {side}. If the gauge stops there, give "
        f"{option(name)}."
        for end, side, name in ((0, "lower", "floor"), (-1, "higher", "ceiling"))
        if counts[end] >= least and name not in found.rows.decided
    ]
