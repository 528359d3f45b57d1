"""Declared events: their table, the lives that they part, and the readings on either side of them."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..arrays import Indices
from ..errors import InputError
from ..notes import Caution, listed, shown
from . import labels
from .cells import folded
from .ordering import Aside, by_time, grouped
from .table import ROW
from .timetables import Timetable

_SHOWN = 3  # Labels, to show how they are written.
_INSTANT = 1e-12  # As a share of a time that is a plain number. With dates it is a microsecond.

_time = pl.col("time")
_value = pl.col("value")
_event = pl.col("event")


class Event(IntEnum):
    """In the order in which those at one time happen."""

    ADJUSTED = 0
    FAILED = 1
    REMOVED = 2
    REPLACED = 3


_WORDS = [event.name.lower() for event in Event]
_replaced = _event == Event.REPLACED
_ending = _event.is_in([Event.FAILED, Event.REMOVED])


class Declared(NamedTuple):
    """Events in the order in which they came.

    Attributes:
        cells: `unit`, as text; `time`, as `Rows` has it; `event`; `late`, for one that a state could not
            apply; and `ROW`, which a state does not remember.
        place: Says where a row is.
        of_others: Whether some may be of units whose readings were left out.
    """

    cells: pl.DataFrame
    place: Callable[[int], str] = lambda row: f"Event {row}"
    of_others: bool = False

    def refusal(self, event: dict[str, Any], cause: str) -> InputError:
        return InputError(f"{'The state' if event.get(ROW) is None else self.place(event[ROW])}: {cause}")

    def check_units(self, units: pl.Series) -> None:
        """Raises if an event is of none of these units."""
        unknown = self.cells.filter(~pl.col("unit").is_in(labels.as_text(units).implode()))
        if unknown.height and not self.of_others:
            event = unknown.row(0, named=True)
            first = listed(units.head(_SHOWN))
            raise self.refusal(
                event, f"there is no unit {shown(event['unit'])}. The fleet starts with {first}."
            )

    def after(self, before: "Declared | None") -> "Declared":
        """With those that came earlier. One that comes again counts once."""
        cells = self.cells if before is None else pl.concat([before.cells, self.cells], how="diagonal")
        return self._replace(cells=cells.unique(["unit", "time", "event"], keep="first", maintain_order=True))


def read_events(table: Timetable, kind: str, zone: str | None) -> Declared:
    """The events of a table, where the readings' times are of this kind and in this zone."""
    unit = table.column("unit")
    key = table.column("event")
    words = table.filled(key, folded(table.cells[key]))
    table.raw(key).refuse(~words.is_in(_WORDS), f"is not one of {', '.join(_WORDS)}.")
    cells = {
        "unit": table.filled(unit, table.units(unit)),
        "time": table.times(kind, zone),
        "event": words.cast(pl.Enum(_WORDS)).to_physical().cast(pl.Int8),
        ROW: table.cells[ROW].cast(pl.Int64),
    }
    source = table.table.source or "The events"
    return Declared(pl.DataFrame(cells).with_columns(late=False), lambda row: f"{source}, row {row}").after(
        None
    )


def of_units(declared: Declared, units: pl.Series) -> pl.DataFrame:
    """The events of these units, with each one's `label`, and its position among them as `unit`."""
    declared.check_units(units)
    codes = (
        labels.as_text(units).to_frame("label").with_columns(unit=pl.int_range(len(units), dtype=pl.Int32))
    )
    cells = pl.concat([declared.cells, pl.DataFrame(schema={ROW: pl.Int64})], how="diagonal")
    return cells.rename({"unit": "label"}).join(codes, "label", maintain_order="left")


def with_declared_restarts(cells: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """Rows that go back to a young age need not wait for more, where the part is known to be new."""
    ends = events.filter(_replaced).group_by("unit").agg(count=pl.len(), end=_time.last())
    cells = cells.join(ends, "unit", "left", maintain_order="left")
    last = _time.filter(pl.col("aside") == 0).max().over("unit", "life")
    new = (
        (pl.col("aside") == int(Aside.RESTART)) & (pl.col("count") > pl.col("life")) & (pl.col("end") >= last)
    )
    new = new.fill_null(False)
    return cells.with_columns(pl.col("life") + new, pl.col("aside") * ~new).drop("count", "end")


class Lives(NamedTuple):
    """The fields of `Arranged` that events change."""

    owners: Indices
    cells: pl.DataFrame
    untimed: pl.DataFrame
    events: pl.DataFrame | None = None
    births: pl.Series | None = None


def _instant(times: pl.Series) -> Any:
    return 1 if times.dtype.is_integer() else _INSTANT * _time.abs()


def _latest(groups: Any, times: pl.Series, asked_groups: Any, asked_times: pl.Series) -> Indices:
    """For each time that is asked, the last of its group's that is no later. The first stands for any."""

    def keys(groups: Any, times: pl.Series) -> Any:  # Complex numbers sort by group and then by time.
        return np.asarray(groups) + 1j * times.cast(pl.Float64).fill_null(np.finfo(float).max).to_numpy()

    found = np.searchsorted(keys(groups, times), keys(asked_groups, asked_times), "right") - 1
    return np.maximum(found, np.searchsorted(groups, asked_groups))


def _in_order(owners: Indices, count: int) -> Indices:
    """Lives by unit, and then oldest first."""
    return np.lexsort((np.arange(len(owners)) < count, owners))


def _placed(events: pl.DataFrame, found: Lives, count: int) -> pl.DataFrame:
    """The events with the `owner` of each, among the lives that the readings show by themselves."""
    cells = pl.concat([found.cells, found.untimed], how="diagonal").filter(pl.col("aside").fill_null(0) == 0)
    begins = pl.coalesce(pl.col("^start$"), _time).min()
    spans = cells.group_by("owner").agg(since=begins, until=_time.max())
    order = _in_order(found.owners, count)
    lives = pl.DataFrame({"owner": order.astype(np.int32), "unit": found.owners[order]})
    lives = lives.join(spans, "owner", "left", maintain_order="left")
    if cells["time"].dtype.is_integer() or "start" in cells:
        times = events.select(_time - _instant(events["time"])).to_series()
        return events.with_columns(
            lives["owner"][_latest(lives["unit"], lives["since"], events["unit"], times)]
        )

    # On a meter that restarts, a replacement ends the first life that it can, with the events before it.
    units = lives["unit"].to_numpy()
    ends = lives["until"].fill_null(-np.inf).to_numpy()
    places = np.searchsorted(units, np.arange(count))
    owners = []
    for unit, time in events.filter(_replaced).select("unit", "time").iter_rows():
        while order[places[unit]] != unit and ends[places[unit]] > time:
            places[unit] += 1
        owners.append(order[places[unit]])
        places[unit] += owners[-1] != unit
    known = (
        events["unit"].clear(events.height).scatter(events.select(_replaced).to_series().arg_true(), owners)
    )
    return events.with_columns(owner=known).with_columns(
        pl.col("owner").backward_fill().over("unit").fill_null(pl.col("unit"))
    )


def _check_order(events: pl.DataFrame, cells: pl.DataFrame, declared: Declared) -> None:
    """Raises for an event that needs a part in service, where there is none. They are in order of time."""
    first = cells.drop_nulls("value").group_by("owner").agg(first=_time.min())
    events = events.join(first, "owner", "left", maintain_order="left").with_columns(
        pl.col("event", ROW).shift().over("owner").name.prefix("last_"),
        renewed=(_replaced & (_time <= pl.col("first"))).any().over("owner"),
    )
    last = pl.col("last_event")
    for event in (
        events.filter(last != Event.REPLACED, last > Event.ADJUSTED, _event <= last).head(1).to_dicts()
    ):
        raise declared.refusal(
            {ROW: event[ROW] if event[ROW] is not None else event["last_" + ROW]},
            f"the events of unit {shown(event['label'])} are out of order: {_WORDS[event['event']]!r} "
            f"follows {_WORDS[event['last_event']]!r}, with no 'replaced' between them.",
        )
    for event in events.filter(_ending, _time < pl.col("first"), ~pl.col("renewed")).head(1).to_dicts():
        raise declared.refusal(
            event,
            f"this event is out of order: it comes before every reading of unit {shown(event['label'])}, "
            "with no 'replaced' between them.",
        )


def _with_late(events: pl.DataFrame, cells: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A new event among settled readings has them filtered again, or is `late` if some are forgotten."""
    settled = cells.drop_nulls("slot").select("owner", until="time", gaps=pl.col("forgotten").is_not_null())
    events = events.join(settled, "owner", "left", maintain_order="left")
    behind = (pl.col(ROW).is_not_null() & ~_ending & (_time <= pl.col("until"))).fill_null(False)
    again = pl.col("owner").is_in(events.filter(behind, ~pl.col("gaps"))["owner"].implode())
    events = events.with_columns(late=pl.col("late") | (behind & pl.col("gaps"))).drop("until", "gaps")
    return events, cells.with_columns(pl.when(~again).then("slot"))


def _with_sides(cells: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """The cells, with whether each is from `before` an event at its time, and whether that `replaces`.

    Of two readings, the first is. One alone is from before a replacement if it is more like the last reading
    than like the first.
    """
    moment = "owner", "time"
    marks = events.filter(~_ending).group_by(moment).agg(replaces=_replaced.any())
    reading = pl.when(pl.col("aside") == 0).then(_value)
    rows = cells.select(
        *moment,
        left=pl.col("left") if "left" in cells else pl.lit(None, pl.Boolean),
        value=reading,
        last=reading.forward_fill().shift().over("owner"),
        fresh=reading.drop_nulls().first().over("owner"),
    )
    rows = rows.with_row_index().drop_nulls("value").join(marks, moment, maintain_order="left")
    worn = pl.col("replaces") & ((_value - pl.first("last")).abs() < (_value - pl.col("fresh")).abs())
    first = pl.when(_value.n_unique() > 1).then(_value == _value.first()).otherwise(worn)
    rows = rows.with_columns(before=pl.coalesce(~pl.col("left"), first.over(moment), False))
    nowhere = pl.repeat(False, cells.height, eager=True)
    return cells.with_columns(
        **{name: nowhere.clone().scatter(rows["index"], rows[name]) for name in ("before", "replaces")}
    )


def _split(found: Lives, events: pl.DataFrame, count: int) -> Lives:
    """A life more for each replacement. A reading from `before` an adjustment moves an instant back."""
    order = _in_order(found.owners, count)
    ranks = np.argsort(order)
    replaced = events.filter(_replaced, ~pl.col("late"))
    born = pl.DataFrame({"rank": ranks[replaced["owner"].to_numpy()], "born": replaced["time"]})
    lives = pl.concat([pl.DataFrame({"rank": np.arange(len(order))}), born], how="diagonal").sort(
        "rank", "born"
    )
    units = found.owners[order[lives["rank"].to_numpy()]]
    earlier = np.diff(units, append=-1) == 0
    numbers = np.where(earlier, count - 1 + np.cumsum(earlier), units).astype(np.int32)
    births = lives["born"].cast(pl.Float64).fill_null(np.finfo(float).min)
    earlier_time = _time - _instant(events["time"])

    def moved(rows: pl.DataFrame, time: pl.Expr) -> pl.DataFrame:
        times = rows.with_columns(at=time)["at"]
        return rows.with_columns(
            owner=numbers[_latest(lives["rank"], births, ranks[rows["owner"].to_numpy()], times)]
        )

    before = pl.col("before")
    cells = moved(found.cells, pl.when(before).then(earlier_time).otherwise(_time))
    # Before an adjustment, a life's first reading says nothing of its wear.
    found_first = (
        before & ~pl.col("replaces") & (_time == _time.filter(_value.is_not_null()).min().over("owner"))
    )
    cells = cells.with_columns(
        time=pl.when(before & ~pl.col("replaces") & ~found_first).then(earlier_time).otherwise(_time),
        written=_time,
        idle=found_first,
    )
    return Lives(
        np.append(np.arange(count), units[earlier]),
        by_time(grouped(cells.drop("before", "replaces"), "owner"), "owner"),
        moved(found.untimed, pl.lit(np.finfo(float).min)),
        moved(events, earlier_time),
        lives["born"].gather(np.argsort(numbers)),
    )


def with_events(found: Lives, count: int, events: pl.DataFrame | None, declared: Declared | None) -> Lives:
    """The lives of so many units, once their events have had effect. An as-left row is an adjustment."""
    cells = found.cells
    if events is None or declared is None:
        events = cells.select("owner", "time", event=pl.lit(0, pl.Int8), late=False).clear()
    else:
        events = _placed(events.with_row_index("came"), found, count).sort("owner", "time", "event")
        _check_order(events, cells, declared)
        if "slot" in cells:
            events, cells = _with_late(events, cells)
    if "left" in cells:
        left = cells.filter("left", _value.is_not_null(), aside=0).select("owner", "time").unique()
        left = left.with_columns(event=pl.lit(Event.ADJUSTED, pl.Int8), late=False)
        events = pl.concat([events, left], how="diagonal")
    return _split(found._replace(cells=_with_sides(cells, events.filter(~pl.col("late")))), events, count)


def endings(events: pl.DataFrame, count: int, *kinds: Event) -> pl.Series:
    """When each of so many lives first had one of these events. None stands before a late replacement."""
    void = _time <= _time.filter(_replaced & pl.col("late")).max().over("owner")
    first = events.filter(_event.is_in(kinds), ~void.fill_null(False)).group_by("owner").agg(_time.min())
    return first["time"].clear(count).scatter(first["owner"], first["time"])


def adjustments(events: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """The times from which a life's level is another, in order.

    A lone reading at an adjustment may be from either side of it, so the level may change on both.
    """
    instant = _instant(cells["time"])
    readings = cells.filter("reading").with_columns(
        lone=(_time.diff().over("owner") > 2 * instant)
        & (pl.col("left").is_null() if "left" in cells else True)
    )
    first = readings.group_by("owner").agg(first=_time.min())
    found = events.filter(~pl.col("late"), event=Event.ADJUSTED).join(first, "owner")
    found = found.filter(_time > pl.col("first")).select("owner", "time")
    again = found.join(readings.filter("lone"), ["owner", "time"], "semi").with_columns(_time + instant)
    return pl.concat([found, again]).unique().sort("owner", "time")


def late_notes(events: pl.DataFrame | None) -> list[str]:
    if events is None or ROW not in events:
        return []
    late = events.filter("late").drop_nulls(ROW)
    kind = "Could not apply {count:event} of {units:list}, from times that the state has settled."
    return [Caution(kind, count=late.height, units=late["label"].unique().to_list())] if late.height else []
