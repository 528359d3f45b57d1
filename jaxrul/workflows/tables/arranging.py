"""Rows in order of life and time, each marked as a reading or not. A fleet and a state both start here."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ..arrays import Indices
from ..errors import InputError
from ..notes import Caution, Note, option, shown
from . import labels
from .events import Event, Lives, late_notes, of_units, with_declared_restarts, with_events
from .ordering import Aside, ahead, by_time, grouped, oldest_first, steps_back
from .renewals import with_installations, with_lives
from .rows import Rows, flag

_time = pl.col("time")
_value = pl.col("value")


@dataclass(frozen=True)
class Arranged:
    """What rows mean, before any is merged or left out.

    Attributes:
        rows: Those that were arranged.
        units: The labels. Where systems share labels for their parts, they start with the system.
        owners: The unit of each life: first each unit's present life, and then earlier ones, oldest first.
        cells: The rows that have a time, in order of `owner`, a position in `owners`, and then of time.
            `row` is the position in `rows`, and `reading` says whether the row counts as one.
        untimed: The other rows, which may still give a unit's threshold or the like.
        notes: What was found.
        events: Those that were declared, each with the `owner` that it happened to.
        births: With events, the time of the replacement that began each life, or null.
    """

    rows: Rows
    units: pl.Series
    owners: Indices
    cells: pl.DataFrame
    untimed: pl.DataFrame
    notes: tuple[str, ...]
    events: pl.DataFrame | None = None
    births: pl.Series | None = None

    def offsets(self, cells: pl.DataFrame) -> Indices:
        """Where each life begins among some of the cells, and at the end their total."""
        return np.searchsorted(cells["owner"].to_numpy(), np.arange(len(self.owners) + 1, dtype=np.int32))

    def labels_of(self, owners: pl.Series) -> list[object]:
        """The units that these lives are of."""
        return self.units.gather(np.unique(self.owners[owners.to_numpy()])).to_list()


def arrange(rows: Rows, renewals: bool = True) -> Arranged:
    """Find each row's life, and which rows are readings. A unit's rows are taken in the order they came."""
    units, cells, notes = _parts_apart(rows)
    cells = grouped(cells.with_row_index("row").drop_nulls("unit"), "unit")
    defaults = {"file": pl.lit(1, pl.UInt32), "life": pl.lit(0, pl.Int32), "aside": pl.lit(0, pl.Int8)}
    cells = cells.with_columns(**{name: one for name, one in defaults.items() if name not in cells})
    events = None if rows.events is None else of_units(rows.events, units)
    if "slot" in cells:  # A batch goes on with each unit's latest life in a state.
        cells = cells.with_columns(pl.col("life").fill_null(pl.col("life").max().over("unit")))
        if cells["time"].dtype.is_integer() and cells["life"].max():
            cells = _by_date(cells)
        start = pl.col("forgotten").max().over("unit", "life")
        end = _time.filter(pl.col("slot").is_not_null()).max().over("unit", "life")
        unchecked = _time.is_between(start, end).fill_null(False)
        if events is not None:  # Where the clock went on past a replacement, young rows are the old part's.
            ends = events.filter(event=Event.REPLACED).group_by("unit").agg(_time.max())
            end = pl.col("unit").replace_strict(ends["unit"], ends["time"], default=None)
            went_on = end < _time.filter(pl.col("file") == 0).max().over("unit", "life")
            unchecked |= ((_time <= end) & went_on & (pl.col("life") == 0)).fill_null(False)
        cells = cells.with_columns(pl.col("life", "aside").fill_null(0), unchecked=unchecked)
    untimed = cells.filter(_time.is_null())
    cells = cells.drop_nulls("time")
    ordered = not len(steps_back(cells["unit"].to_numpy(), cells["time"].to_numpy()))
    if not ordered or cells["life"].max():
        meter = renewals and cells["time"].dtype.is_float() and "installed" not in cells
        cells = with_lives(oldest_first(cells).with_row_index("came"), meter)
        cells = cells if events is None else with_declared_restarts(cells, events)

    owners = np.arange(len(units))
    if "installed" in cells or cells["life"].max() or untimed["life"].max():
        both, owners = _with_owners(pl.concat([cells, untimed], how="diagonal"), len(units), renewals)
        untimed = both.filter(_time.is_null())
        cells = grouped(both.drop_nulls("time"), "owner")
    else:
        untimed = untimed.with_columns(owner="unit")
        cells = cells.with_columns(owner="unit")
    cells = cells if ordered else by_time(cells, "owner")
    lives = Lives(owners, cells, untimed)
    if events is not None or "left" in cells:
        lives = with_events(lives, len(units), events, rows.events)
        notes += late_notes(lives.events)
    return _with_readings(Arranged(rows, units, notes=(*rows.notes, *notes), **lives._asdict()))


def _by_date(cells: pl.DataFrame) -> pl.DataFrame:
    """Dates never restart, so a batch's row is of the latest life that had begun by then."""
    known = (pl.col("file") == 0) | flag(cells, "declared")
    lives = cells.filter(known).group_by("unit", "life").agg(since=_time.min(), end=_time.max())
    lives = lives.select(
        "unit", since=pl.coalesce("since", pl.col("end").max().over("unit") + 1), dated="life"
    )
    rows = cells.filter(~known).drop_nulls("time").sort("time").select("row", "unit", "time")
    rows = rows.join_asof(
        lives.drop_nulls().sort("since", "dated"),
        left_on="time",
        right_on="since",
        by="unit",
        check_sortedness=False,
    )
    cells = cells.join(rows.select("row", pl.col("dated").fill_null(0)), "row", "left", maintain_order="left")
    return cells.with_columns(life=pl.coalesce("dated", "life")).drop("dated")


def _parts_apart(rows: Rows) -> tuple[pl.Series, pl.DataFrame, list[str]]:
    """Where systems use the same labels for their parts, new ones such as "pack7/3". The old is `part`."""
    cells = rows.cells
    if "system" not in cells:
        return rows.units, cells, []
    pairs = cells.select("unit", "system").drop_nulls().unique()
    if not pairs["unit"].is_duplicated().any():
        return rows.units, cells, []
    if len(blank := (cells["system"].is_null() & cells["unit"].is_not_null()).arg_true()):
        raise InputError(
            f"{rows.locate('system', blank[0])}: the system is missing. Several systems use the same labels "
            "for their parts, so write it on every row."
        )
    parts = rows.units.cast(pl.String).gather(pairs["unit"])
    units, codes = labels.natural_order(pairs["system"] + "/" + parts)
    cells = cells.join(
        pairs.with_columns(part=parts, code=codes), ["unit", "system"], "left", maintain_order="left"
    )
    note = Note(
        "Systems share labels for their parts, so each label starts with its system, as in {first}.",
        first=shown(units[0]),
    )
    return units, cells.with_columns(unit="code").drop("code"), [note]


def _with_owners(cells: pl.DataFrame, count: int, renewals: bool) -> tuple[pl.DataFrame, Indices]:
    """The rows with the `owner` of each, and each owner's unit."""
    keys = ["unit", "life"]
    if "installed" in cells:
        place = "came" if "came" in cells else "row"
        one = cells.with_columns(start=pl.col("installed").max().over("unit", "life"))
        cells = with_installations(cells).sort("unit", place) if renewals else one
        keys.append("start")
    lives = cells.select(keys).unique().sort(keys)
    earlier = pl.col("unit") == pl.col("unit").shift(-1)
    lives = lives.with_columns(owner=pl.when(earlier).then(count - 1 + earlier.cum_sum()).otherwise("unit"))
    lives = lives.cast({"owner": pl.Int32})
    owners = np.append(np.arange(count), lives.filter(pl.col("owner") >= count)["unit"])
    return cells.join(lives, keys, "left", nulls_equal=True, maintain_order="left"), owners


def _with_readings(found: Arranged) -> Arranged:
    """Mark the rows that count as readings, and say why others do not."""
    cells = found.cells
    notes = list(found.notes)
    if cells["aside"].max():  # Every copy of a row that is set aside for good shares its fate.
        fate = (
            pl.col("aside").filter(pl.col("aside") != int(Aside.RESTART)).max().over("owner", "time", "value")
        )
        cells = cells.with_columns(pl.max_horizontal("aside", fate))
    cells = cells.with_columns(reading=_value.is_not_null() & (pl.col("aside") == 0) & ~flag(cells, "idle"))
    if "bound" in cells and cells["bound"].any():
        cells = _with_bounds(cells)
        bounds = cells.filter("bound", pl.col("file") > 0)
        for taken, fate in (
            (False, "Left out {count:reading}"),
            (True, "At a history's end, took the limit for {count:reading}"),
        ):
            if len(rows := bounds.filter(reading=taken)["row"]):
                kind = fate + " below or above a limit of measurement (first: {first})."
                notes.append(Note(kind, count=len(rows), first=found.rows.locate("value", rows.sort()[0])))

    readings = cells.select("owner", "time", "value", "row").filter(cells["reading"])
    rows = ahead(found.offsets(readings), readings["time"].to_numpy(), readings["value"].to_numpy())
    if len(rows):
        far = pl.col("row").is_in(readings["row"][rows].implode())
        aside = pl.when(far).then(int(Aside.AHEAD)).otherwise("aside").cast(pl.Int8)
        cells = cells.with_columns(aside=aside, reading=pl.col("reading") & ~far)
    for reason, kind in _ASIDE.items() if cells["aside"].max() else ():
        if len(owners := cells.filter(_value.is_not_null(), aside=int(reason))["owner"]):
            notes.append(Caution(kind, count=len(owners), units=found.labels_of(owners)))
    return replace(found, cells=cells, notes=tuple(notes))


_ASIDE = {
    Aside.RESTART: "The last rows of {units:list} go back to a young age, and wait until a third shows if a "
    "part was replaced.",
    Aside.MISTYPED: "Left out {count:reading} of {units:list}, whose time is out of order and far from all "
    "the unit's others. If it is right, sort the rows by time.",
    Aside.AHEAD: "The last reading of {units:list} is far later than any other, with no wear to match. It "
    "waits until the next shows if its time is right.",
}


def _with_bounds(cells: pl.DataFrame) -> pl.DataFrame:
    """Leave out bounds that a number follows. Of those that end a life, one stands at the limit.

    That is the first, where wear ran off the scale, and the later ones show only that the unit ran. In a life
    that has only bounds, it is the last.
    """
    bound = pl.col("bound").fill_null(False) & pl.col("reading")
    last_number = _time.filter(pl.col("reading") & ~bound).max().over("owner")
    cells = cells.with_columns(
        ending=bound & (_time > last_number), last=_time.filter(bound).max().over("owner")
    )
    first = _time.filter(pl.col("ending")).min().over("owner")
    taken = _time == pl.when(pl.col("ending").is_null()).then("last").otherwise(first)
    later = (pl.col("ending") & ~taken).fill_null(False)
    return cells.with_columns(
        reading=pl.col("reading") & (~bound | taken.fill_null(False)),
        bad=later | flag(cells, "bad"),
    ).drop("ending", "last")


def refuse_installations(found: Arranged) -> None:
    """Raises if the column of installations cannot be one: it changes on most rows, or follows every row."""
    readings = found.cells.filter("reading")
    changes = readings.filter(pl.col("owner") >= len(found.units)).drop_nulls("start")
    if changes.height and 2 * (changes["owner"].n_unique() - 1) >= readings.height - len(found.units):
        raise InputError(
            f"{found.rows.locate('installed', changes['row'][-1])}: this differs from the unit's row before, "
            "as most do. The column must hold the time at which each part was installed."
        )
    early = readings.filter(pl.col("start").is_null() | (_time < pl.col("start")))
    early = early.sort("row")
    if early.height and (early.height == readings.height or not early["start"].has_nulls()):
        advice = "Correct one or remove the row."
        if early.height == readings.height:
            advice = f"So is every other, so check the column given to {option('installed')}."
        raise InputError(
            f"{found.rows.locate('time', early['row'][0])}: the reading is from before unit "
            f"{shown(found.units[early['unit'][0]])} was installed. {advice}"
        )
