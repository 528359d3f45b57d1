"""The rows that a state remembers, and how a batch revises them.

A state keeps the first and the last rows of each life as they came. A batch is put after them, and all are
read as one file would be. Remembered rows have `file` 0, and these columns besides those of `Rows`:

- `label`: the position of the row's unit among the state's, and `life`: its life's number, from 0.
- `aside`: the reason, if it is set aside for good; `late`: whether it came too late to be filtered.
- On a unit's last settled reading, `slot`: the place of its filter's state; `origin`: its age 0, with dates;
  and `forgotten`: the time from which rows before it are no longer kept.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Indices
from ..notes import Caution, Note
from ..tables import clock, records
from ..tables.arranging import Arranged
from ..tables.events import Declared
from ..tables.ordering import Aside
from ..tables.rows import CONDITION, COVARIATE, Rows, flag
from . import checksums
from .checksums import Checksums
from .fleet import Fleet
from .joining import changed, in_state
from .rereading import as_rows

OPEN = 32
"""A unit's last readings, which each batch filters again. As many of its first are kept too."""

_CONSTANTS = "threshold", "failed", "system", "group", "origin", "forgotten"

_UNDONE = (
    "Skipped {count:reading} of {units:list} that an earlier batch had corrected. The correction stands. "
    "If it was wrong, rebuild the state."
)

_time = pl.col("time")
_value = pl.col("value")
_new = pl.col("file") > 0


def settled_rows(fleet: Fleet, columns: dict[str, Floats]) -> Rows:
    """A fleet as remembered rows, where each unit's last reading is settled and those before it are not all.

    `columns` has more of each unit's.
    """
    rows = as_rows(fleet, whole=True)
    label = pl.struct(pl.col("^(unit|system)$")).rle_id()
    cells = rows.cells.with_columns(
        label=label, file=pl.lit(0, pl.UInt32), aside=pl.lit(0, pl.Int8), late=False
    )
    read = _time.filter(_value.is_not_null())
    last = (_time == read.max().over("label")) & _value.is_not_null()
    earliest = pl.lit(clock.EARLIEST).cast(cells["time"].dtype)
    cells = cells.with_columns(
        slot=pl.when(last).then(last.cum_sum().cast(pl.Int64) - 1),
        forgotten=pl.when(last).then(pl.coalesce(read.shift().last().over("label"), earliest)),
        **{name: one[cells["label"].to_numpy()] for name, one in columns.items()},
    )
    if not rows.dated:
        cells = cells.with_columns(origin=pl.lit(0, cells["time"].dtype))
    return replace(rows, cells=cells, locate=in_state)


def with_revisions(found: Arranged, forgotten: Checksums) -> Arranged:
    """Mark a batch's rows that were `seen` before or come too late, and the remembered that it corrects.

    `forgotten` has the checksums of each slot. A settled reading that they do not prove is late.
    """
    cells = found.cells.with_columns(seen=False)
    if "slot" not in cells:
        return replace(found, cells=cells)
    if "installed" in cells:
        _refuse_moved_installations(found)
    # Only times that the state had already reached can be in question.
    reached = _time <= _time.filter(~_new).max().over("owner")
    touched = cells.filter((_new & reached) | pl.col("late")).select("owner", "time")
    settled = _last_settled(found).select("owner", until="time", place="slot")
    rows = cells.with_row_index("at").join(touched, ["owner", "time"], "semi").join(settled, "owner", "left")
    same = "owner", "time", "value"
    unsure = rows.filter(_new.all().over(same), "unchecked", "reading").drop_nulls("place")
    known = unsure["at"].filter(checksums.proved(forgotten, unsure["place"].to_numpy(), unsure))
    idle = ~pl.col("reading") | pl.col("place").is_null()
    recalled = pl.col("at").is_in(known.implode()) | (flag(cells, "copy") & pl.col("unchecked") & idle)
    rows = rows.with_columns(
        seen=(~_new & ~pl.col("late")).any().over(same) | (_new & recalled),
        sent=_new.any().over(same),
        settled=(_time <= pl.col("until")).fill_null(False),
    )
    seen = rows.filter(_new, "seen")
    late = rows.filter("settled", "reading", ~pl.col("seen"), _new | pl.col("late"))
    stated = _value.is_not_null() | flag(cells, "bad")
    replaced = (_new & stated & ~pl.col("seen") & (pl.col("aside") == 0)).any().over("owner", "time")
    # With --repeats, the user has said what several values at one time become.
    corrected = rows.filter(
        replaced, stated, ~pl.col("settled"), ~pl.col("sent"), "repeats" not in found.rows.decided
    )

    aside = cells["aside"].clone()
    aside.scatter(late["at"], int(Aside.LATE))
    aside.scatter(corrected["at"], int(Aside.DROPPED))
    cells = cells.with_columns(aside=aside, seen=cells["seen"].clone().scatter(seen["at"], True))
    cells = cells.with_columns(reading=pl.col("reading") & (pl.col("aside") == 0) & ~pl.col("seen"))
    if late.height:  # A late row is reported until its unit's next reading.
        over = pl.col("late") & (_new & pl.col("reading")).any().over("owner")
        cells = cells.with_columns(
            aside=pl.when(over).then(int(Aside.DROPPED)).otherwise("aside").cast(pl.Int8)
        )
    changes = {
        "Readings skipped, as the state has seen them: {count:,}.": seen["value"].count(),
        "Readings corrected: {count:,}.": corrected.height,
    }
    notes = [Note(kind, count=count) for kind, count in changes.items() if count]
    if len(owners := late.filter(_new)["owner"]):
        kind = "Could not apply {count:reading} of {units:list}, from times that the state has settled."
        notes.append(Caution(kind, count=len(owners), units=found.labels_of(owners)))
    # A value that comes back after its correction is an old export's, or is the correction undone.
    standing = (pl.col("reading") & ~pl.col("sent")).any().over("owner", "time")
    undone = rows.filter(_new, standing, aside=int(Aside.DROPPED))["owner"]
    if len(undone):
        notes.append(Caution(_UNDONE, count=len(undone), units=found.labels_of(undone)))
    return replace(found, cells=cells, notes=(*found.notes, *notes))


def _refuse_moved_installations(found: Arranged) -> None:
    """Raises if a batch has an installation that the state has not, from before a reading or far ahead."""
    lives = "unit", "life"
    old = found.cells.filter(~_new)
    stated = found.cells.filter(_new).select(*lives, "installed").drop_nulls().unique()
    stated = stated.join(old, ["unit", "installed"], "anti").join(old.group_by(lives).agg(_time.max()), lives)
    times: Any = found.cells["time"]
    unheard = pl.col("installed") > times.max() + (times.max() - times.min())
    if len(moved := stated.filter((pl.col("installed") < _time) | unheard)):
        raise changed("installation date", found.units[moved["unit"].sort()[0]])


def _last_settled(found: Arranged) -> pl.DataFrame:
    return found.cells.filter(pl.col("slot").is_not_null(), pl.col("owner") < len(found.units))


def slots(found: Arranged) -> Indices:
    """The units whose present life has settled readings, and the slot of each, as two rows."""
    return _last_settled(found).select("owner", "slot").cast(pl.Int64).to_numpy().T


def _ages(cells: pl.DataFrame, fleet: Fleet, births: pl.Series | None) -> Floats:
    """The ages of rows of present lives."""
    start = cells["start"].fill_null(0).to_numpy() if "start" in cells else 0
    if births is not None:
        start = (
            births.gather(cells["owner"]).fill_null(pl.Series(np.broadcast_to(start, len(cells)))).to_numpy()
        )
    if fleet.origins is not None:
        start = fleet.origins.take(cells["owner"].to_numpy(), mode="clip")
    elapsed: Any = cells["time"].to_numpy() - start
    return elapsed if fleet.time_unit is None else clock.to_ages(elapsed, fleet.time_unit)


def remembered(found: Arranged, fleet: Fleet, until: Floats, since: Floats, forgotten: Checksums) -> Rows:
    """The rows to keep.

    Args:
        found: All the rows,
        fleet: and their fleet.
        until: The age until which each unit's readings are settled, or NaN.
        since: The age after which its filter still needs its stress, which is earlier for a stuck sensor.
        forgotten: The checksums of each settled unit, to which the readings that are not kept are added.
    """
    cells = found.cells
    covariates = [name for name in cells.columns if name.startswith(COVARIATE)]
    cells = records.filled(cells, covariates + [name for name in cells.columns if name.startswith(CONDITION)])
    if covariates:
        cells = cells.with_columns(pl.col(covariates).last().over("owner", "time"))
    ages = _ages(cells, fleet, found.births)
    earlier = np.full(len(found.owners) - len(until), np.inf)
    settled, needed = (
        np.append(one, earlier)[cells["owner"].to_numpy()] for one in (until, since if covariates else until)
    )
    came = pl.col("came" if "came" in cells else "row")
    cells = cells.with_columns(
        came=came, open=~(ages < needed), last=(ages == settled) & cells["reading"].to_numpy()
    )

    reading = pl.col("reading")
    place = pl.int_range(pl.len())
    outer = ((place < OPEN) | (place >= pl.len() - OPEN)).over(
        4 * pl.col("owner") + 2 * reading + pl.col("stale")
    )
    # A new part's first row may equal the old one's, so it waits to see what follows.
    waits = (came == came.max().over("unit")) & (_time == _time.min().over("unit"))
    stale = flag(cells, "copy") & ~pl.col("open") & _value.is_null()
    cells = cells.with_columns(stale=stale | (pl.col("seen") & ~waits) if cells["seen"].any() else stale)
    kept = ~pl.col("stale") & (outer | (pl.col("open") & (reading | bool(covariates))))
    cells = pl.concat([cells.with_columns(kept=kept), found.untimed], how="diagonal")
    constants = [pl.col(name).sort_by("row").drop_nulls().last() for name in _CONSTANTS if name in cells]
    lives = cells.group_by("owner").agg(
        *constants,
        dropped=_time.filter(reading & ~pl.col("kept")).min(),
        marked=came.filter("last").min(),
        any_kept=pl.any("kept"),
    )
    places = np.cumsum(~np.isnan(until)) - 1
    lost = cells.filter(reading, ~pl.col("kept"), pl.col("owner") < len(until))
    same = ["owner", "time", "value"]
    twin = (_time == _time.shift()) | (_time == _time.shift(-1))
    lost = lost.select(same).join(cells.filter("reading", "kept", twin), same, "anti").unique().sort(same)
    checksums.add(forgotten, places[lost["owner"].to_numpy()], lost)
    # Every life keeps a row.
    bare = lives.filter(~pl.col("any_kept"))["owner"]
    only = pl.col("owner").is_first_distinct() & pl.col("owner").is_in(bare.implode()) if len(bare) else False
    cells = cells.filter(pl.col("kept") | only).drop(_CONSTANTS, strict=False)
    cells = cells.join(lives.drop("any_kept"), "owner", maintain_order="left").with_columns(label="unit")
    follows = (pl.col("unit").diff() > 0) | ((pl.col("unit").diff() == 0) & (came > came.shift()))
    if not cells.select(follows.fill_null(False).slice(1).all()).item():
        cells = cells.sort("unit", came, "row")

    labels = cells["label"].to_numpy()
    sticky = pl.col("aside").is_in([Aside.MISTYPED, Aside.DROPPED])
    marked = came == pl.col("marked")
    own = {
        "unit": found.rows.cells["unit"].gather(cells["row"]),
        "file": pl.lit(0, pl.UInt32),
        "aside": pl.when(sticky).then("aside").fill_null(0),
        "late": pl.col("aside") == int(Aside.LATE),
        "slot": pl.when(marked).then(pl.Series(places).gather(labels)),
        "forgotten": pl.when(marked).then(pl.min_horizontal(pl.col("^(dropped|forgotten)$"))),
    }
    if "written" in cells:  # An event may have moved a reading by an instant.
        own["time"] = pl.col("written")
    if "installed" in cells:
        own["installed"] = pl.col("start")
    if fleet.origins is not None:
        known = pl.col("origin") if "origin" in cells else pl.lit(None)
        own["origin"] = (
            pl.when(pl.col("marked").is_not_null()).then(pl.Series(fleet.origins[labels])).otherwise(known)
        )
    cells = cells.with_columns(**own).select(
        sorted({*found.rows.cells.columns, *own, "label", "life"} - {"declared"})
    )
    events = None
    if found.rows.events is not None and found.events is not None:
        declared = found.events.drop_nulls("label").sort("came")
        events = Declared(declared.select(pl.col("label").alias("unit"), "time", "event", "late"))
    return replace(
        found.rows, cells=cells, time_unit=fleet.time_unit, notes=(), locate=in_state, events=events
    )
