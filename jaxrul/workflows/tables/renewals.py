"""Parts a unit's rows into its lives, where its meter restarts or there is a new installation.

A run is a stretch of one unit's rows from one file whose times do not fall.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Mask
from .ordering import YOUNG, Aside, mistyped, steps_back
from .rows import flag

_OLD_READINGS = 4
_NEW_READINGS = 3  # Shorter runs are what late rows make.
_ALIKE = 0.75  # A run is a copy of another if it has the same values at this share of their common times.
_FAR = 10  # In standard deviations of the readings' scatter.


def with_lives(cells: pl.DataFrame, restarts: bool) -> pl.DataFrame:
    """Rows that are grouped by unit, with the `life` of each, from 0, and any reason to set it `aside`.

    Lives that the rows already have stand. A row that was sent again takes its original's, and is a `copy`.

    Args:
        cells: The rows, oldest first.
        restarts: Whether the times are a meter's, which may restart.
    """
    units = cells["unit"].to_numpy()
    times = cells["time"].to_numpy()
    back = steps_back(units, times)
    young = back[times[back] <= YOUNG * times[back - 1]]
    resent = back[cells["file"].to_numpy()[back] != cells["file"].to_numpy()[back - 1]]
    doubtful = np.concatenate([units[young], units[resent], cells.filter(pl.col("life") > 0)["unit"]])
    original = _originals(cells, np.unique(doubtful))
    fresh = np.flatnonzero(original < 0)
    copies = np.flatnonzero(original >= 0)

    life = cells["life"].to_numpy(writable=True)
    if restarts:
        life[_before_known_lives(cells, original)] = 0
    aside = cells["aside"].to_numpy(writable=True)
    aside[fresh[mistyped(units[fresh], times[fresh])]] = Aside.MISTYPED
    if restarts and len(doubtful):
        _restart(cells, fresh[aside[fresh] == 0], life, aside)
    if cells["time"].dtype.is_float():  # Dates tell a row's life by themselves.
        life[copies] = life[original[copies]]
    aside[copies[aside[original[copies]] == Aside.RESTART]] = Aside.RESTART
    return cells.with_columns(life=life, aside=aside, copy=original >= 0)


def _before_known_lives(cells: pl.DataFrame, original: Indices) -> Mask:
    """Where a state has forgotten a unit's earlier lives, the rows of a batch that lead up to a known one."""
    if not cells["life"].max():
        return np.zeros(cells.height, bool)
    copy = pl.col("copy")
    restart = (pl.col("time") < pl.col("time").shift()).filter(copy).first()
    before = (pl.col("life").min() > 0) & (pl.col("file") > 0) & (copy.cum_sum() == 0) & restart
    return (
        cells.with_columns(copy=original >= 0)
        .select(before.over("unit").fill_null(False))
        .to_series()
        .to_numpy()
    )


def _originals(cells: pl.DataFrame, units: Indices) -> Indices:
    """For each row of these units that is in a copy of an earlier run, a row of that run. Otherwise −1."""
    found = np.full(cells.height, -1)
    if not len(units):
        return found
    time = pl.col("time")
    rows = cells.select(
        "unit",
        "time",
        "value",
        "file",
        "life",
        declared=flag(cells, "declared"),
        number=_number(cells).is_not_null(),
    ).with_row_index("at")
    rows = rows.filter(pl.col("unit").is_in(pl.Series(units, dtype=pl.Int32).implode()))
    begins = (pl.col("unit").diff() != 0) | (pl.col("file").diff() != 0) | (time < time.shift())
    rows = rows.with_columns(run=begins.fill_null(True).cum_sum()).with_columns(
        pl.col("at", "run").first().over("unit", "time", "value").name.prefix("first_"),
        end=time.max().over("run"),
        alone=pl.len().over("run") == 1,
        # A new part's first row may well equal the old one's, as a wear of 0 at age 0 does.
        opens=(time == time.min().over("unit"))
        & ((pl.col("unit").diff(-1) == 0) | (pl.len().over("unit", "life") == 1)).fill_null(False),
    )
    # Gaps and bounds are alike in any two lives, so they count only in a run that has nothing else.
    rows = rows.with_columns(telling=pl.col("number") | ~pl.col("number").any().over("run"))
    repeated = rows.filter(
        "telling", pl.col("first_run") < pl.col("run"), pl.col("file") > 0, ~pl.col("declared")
    )
    # With a coarse gauge, a new part's next reading may equal the old one's at that age.
    clock = rows.filter(file=0).group_by("unit", "life").agg(clock=time.max())
    olds = rows.select(first_at="at", before=time.shift().over("run"), old="life")
    repeated = repeated.join(clock, ["unit", "life"], "left").join(olds, "first_at").sort("at")
    next_due = pl.col("clock").is_between("before", "time", "left") & (pl.col("old") < pl.col("life"))
    repeated = repeated.filter(~(next_due & pl.col("alone")).fill_null(False))
    homes = repeated.group_by("run").agg(original=pl.last("first_at"), home=pl.last("first_run"))
    homes = homes.join(rows.select(home="run", until="end").unique(), on="home")
    stretches = rows.join(homes, on="run")
    last_repeat = time.filter(pl.col("first_run") < pl.col("run")).max().over("run")
    stretches = stretches.filter(time <= pl.max_horizontal("until", last_repeat))
    shared = stretches.filter("telling").join(
        rows.select("time", home="run"), on=["home", "time"], how="semi"
    )
    alike = shared.group_by("run").agg(pl.all("opens"), share=(pl.col("first_run") < pl.col("run")).mean())
    alike = alike.filter(pl.col("share") >= _ALIKE, ~pl.col("opens"))
    copies = stretches.join(alike, on="run", how="semi")
    found[copies["at"].to_numpy()] = copies["original"].to_numpy()
    return found


def _number(cells: pl.DataFrame) -> pl.Expr:
    """The value, unless it is only a bound."""
    return pl.when(~flag(cells, "bound")).then("value")


class _Run(NamedTuple):
    """Readings in order of time, one at each."""

    times: Floats
    values: Floats


def _restart(cells: pl.DataFrame, rows: Indices, life: NDArray[Any], aside: NDArray[Any]) -> None:
    """Write a new `life` wherever a unit's age and its wear both start again among these rows."""
    units = cells["unit"].to_numpy()
    times = cells["time"].to_numpy()
    values = cells.select(_number(cells)).to_series().to_numpy()
    present = life[np.searchsorted(units, units[rows], "right") - 1]
    rows = rows[life[rows] == present]
    back = steps_back(units[rows], times[rows])
    young = (times[rows[back]] >= 0) & (times[rows[back]] <= YOUNG * times[rows[back - 1]])
    daily = "unchecked" in cells
    if daily:  # A state has forgotten the rows at these ages, so they may be old ones.
        young &= ~cells["unchecked"].to_numpy()[rows[back]]
    suspects = np.unique(units[rows[back[young]]])
    widespread = 2 * len(np.unique(units[rows[back]])) > len(np.unique(units))

    def readings(rows: Indices) -> _Run:
        rows = rows[~np.isnan(values[rows])]
        distinct, first = np.unique(times[rows], return_index=True)
        return _Run(distinct, values[rows[first]])

    renewed = []
    retraced = 0
    for start, end in np.searchsorted(units[rows], [suspects, suspects + 1]).T:
        inner = slice(*np.searchsorted(back, [start, end]))
        old, *runs = np.split(rows[start:end], back[inner] - start)
        births = []
        late = True
        for run, is_young in zip(runs, young[inner], strict=True):
            if is_young:
                before = readings(old)
                new = readings(run[: _until_resumed(times[run], times[old].max())])
                if _starts_again(before, new):
                    late &= _retraces(before, new)
                    births.append(run[0])
                    old = run[:0]
                elif run is runs[-1] and times[run[-1]] < times[old].max() and _may_start_again(before, new):
                    # In a table, rows from before all the others may just be written last.
                    if not daily and times[run[-1]] < times[old].min():
                        break
                    aside[run] = Aside.RESTART
            old = np.append(old, run)
        if births and late:
            retraced += 1
        elif births:
            renewed.append((rows[start:end], births))
        if widespread and retraced > max(20, 2 * len(renewed)):
            break
    # Where rows were dealt out to the parts of an export, some units look renewed by chance.
    if widespread and retraced >= max(2, 0.4 * len(renewed)):
        aside[aside == Aside.RESTART] = 0
        return
    for own, births in renewed:
        # Rows that were set aside or are of an earlier life go by their place, too.
        span = np.arange(births[0], int(np.searchsorted(units, units[own[0]], "right")))
        life[span] += np.searchsorted(births, span, "right").astype(life.dtype)


def _until_resumed(times: Floats, clock: float) -> int:
    """How many of a run's rows come before it leaps from a young age to past the old life's `clock`."""
    young = int(np.searchsorted(times, YOUNG * clock, "right"))
    return young if young < len(times) and times[young] > clock else len(times)


def _scatter(values: Floats) -> float:
    """The standard deviation of readings about a smooth curve."""
    return float(np.median(np.abs(np.diff(values, 2)))) / 1.65


def _may_start_again(old: _Run, new: _Run) -> bool:
    """Whether `new` is too short to tell, and neither the old first row nor what fills a gap in `old`."""
    if len(new.times) >= _NEW_READINGS or len(old.times) < _OLD_READINGS:
        return False
    steps = np.diff(old.times, prepend=old.times[0], append=old.times[-1])
    gaps = steps[np.searchsorted(old.times, new.times)] > 1.5 * np.median(steps)
    return not len(gaps) or not (gaps.all() or np.array_equal(new.values, old.values[:1]))


def _starts_again(old: _Run, new: _Run) -> bool:
    """Whether `new` goes over ages that `old` has passed, as another part would."""
    if len(old.times) < _OLD_READINGS or len(new.times) < _NEW_READINGS:
        return False
    scatter = _scatter(old.values)
    fresh = np.median(old.values[:_NEW_READINGS])
    wear = max(np.quantile(old.values, [0.1, 0.9]) - fresh, key=abs)  # A repair may have undone it since.
    # Where only the meter was changed, the readings still cannot be sorted in among the old ones.
    goes_on = _FAR * max(scatter, abs(new.values[0] - old.values[-1])) < abs(wear)
    if not wear or not (goes_on or -1.5 < (np.median(new.values[:_NEW_READINGS]) - fresh) / wear < 0.5):
        return False
    low = max(old.times[0], new.times[0])
    high = min(old.times[-1], new.times[-1])
    if min(np.sum((run.times >= low) & (run.times <= high)) for run in (old, new)) < 2:
        return False
    apart = np.abs(new.values - np.interp(new.times, *old))[np.isin(new.times, old.times)]
    if len(apart) >= _NEW_READINGS and apart.max() <= scatter / 4:  # The same readings, rounded otherwise.
        return False
    # Another quantity that happens to start at the same level does not go on to wear.
    usual = np.diff(np.interp(new.times[[0, -1]], *old)).item()
    return bool(abs(usual) <= _FAR * scatter or (new.values[-1] - new.values[0]) / usual > 0.2)


def _retraces(old: _Run, new: _Run) -> bool:
    """Whether `new` is more of the same life: replicates, readings in between, or scattered late rows."""
    if np.array_equal(old.times, new.times):
        return True
    old_step = np.median(np.diff(old.times))
    new_step = np.median(np.diff(new.times))
    ends_apart = abs(old.times[-1] - new.times[-1]) > 2.5 * max(old_step, new_step)
    if ends_apart and new_step < 3 * old_step:
        return False
    apart = np.abs(new.values - np.interp(new.times, *old))
    return bool(np.median(apart) <= max(3 * _scatter(old.values), 0.02 * np.ptp(old.values)))


def with_installations(cells: pl.DataFrame) -> pl.DataFrame:
    """The rows with the `start` of each: its unit's latest installation by then, or null before the first.

    A row with no time counts at the installation that it states.
    """
    installed = pl.col("installed")
    events = cells.select("unit", start=installed).drop_nulls().unique().sort("start")
    # The present life may have no reading yet, so it gets a row of its own.
    present = cells.group_by("unit").agg(pl.max("installed", "life", "row"), file=pl.lit(0, pl.UInt32))
    rows = pl.concat([cells, present], how="diagonal")
    rows = rows.with_columns(at=pl.coalesce("time", installed, events["start"].max())).sort("at")
    rows = rows.join_asof(events, left_on="at", right_on="start", by="unit", check_sortedness=False)
    # A reading on the day of the change is the old part's if its row still has the old date.
    outgoing = (pl.col("start") == pl.col("at")) & (installed < pl.col("at"))
    return rows.with_columns(start=pl.when(outgoing).then(installed).otherwise("start")).drop("at")
