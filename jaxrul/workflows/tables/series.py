"""Whether a unit's rows are one series, or several that a column, a file or their order tells apart."""

import re
import shlex

import numpy as np
import polars as pl

from ..errors import InputError
from ..notes import Caution, listed, option, shown
from . import labels, names
from .layout import Layout
from .numbers import rough
from .roles import Roles

SPARE = "?"
"""The mark of a column that has no role but may part series, which its name follows."""

_SAMPLE = 200_000  # Readings looked at, from whole units all over the fleet.
_CONDITION = r"(?i)alarm|alert|warn|critical|danger|trip|high|low"  # Says how the unit is, not the reading.
_SWING_ROWS, _LEAST_STEPS = 5000, 20
_SWINGING = 3.0  # The way that readings go up and down, over the way that they get.

_unit, _time, _value, _level = map(pl.col, ("unit", "time", "value", "level"))


def sample_of(cells: pl.DataFrame) -> pl.DataFrame:
    """The readings of some units."""
    step = cells.height // _SAMPLE + 1
    cells = _parts_apart(cells)
    sample = cells.filter(_unit % step == _unit.max() % step).drop_nulls(["time", "value"]).head(2 * _SAMPLE)
    return sample.with_columns((_time - _time.first()).cast(pl.Float64))


def _parts_apart(cells: pl.DataFrame) -> pl.DataFrame:
    """Systems may use the same labels for their parts."""
    return cells.with_columns(unit=pl.struct("system", "unit").rank("dense")) if "system" in cells else cells


def refuse_mixed_series(sample: pl.DataFrame, spare: list[str], layout: Layout, title: str) -> None:
    """Raises if a column that is not in use tells series apart, or marks readings that are not wear."""
    numeric = {column: rough(sample[column]).count() * 2 > sample[column].count() for column in spare}
    units = sample["unit"].n_unique()
    # Names of measures first, then words, since they make the best advice.
    for column in sorted(spare, key=lambda column: (not names.names_measures(column), numeric[column])):
        name = column.removeprefix(SPARE)
        readings = sample.with_columns(level=sample[column].cast(pl.String).str.strip_chars().fill_null(""))
        series = readings.n_unique(["unit", "level"])
        if series == units:
            continue
        levels = readings["level"].unique(maintain_order=True).to_list()
        readings = readings.sort("unit", "time", "level")
        if names.is_flag(name):
            if wrong := _fault_marks(readings):
                sound = [level for level in levels if level not in wrong]
                raise InputError(
                    f"{title}: the readings that column {shown(name)} marks {listed(wrong, 5)} are far "
                    f"from the others. To leave them out, give {_where(name, sound)}. "
                    f"To keep them, add {_where(name, wrong)}."
                )
            if re.search(_CONDITION, " ".join(levels)):
                continue
        if 2 * series > len(sample):
            continue
        several = readings.filter(_level != "").select(_level.n_unique().over("unit").max() > 1).item()
        if numeric[column] or not (several and names.names_measures(name)):
            turns = _turns(readings)
            together = turns["together"].sum() > 0.3 * len(turns)
            # A number that changes over time is a condition, such as the load, unless it is named as a label.
            condition = numeric[column] and not together and not names.names_series(name)
            if condition or layout.unit == "none" or (layout.repeats and together) or not _stand_apart(turns):
                continue
        best = next((level for level in levels if names.role_of(level) == "value"), levels[0])
        advice = f", or give --unit {shlex.quote(name)} if each is a unit" if units == 1 else ""
        raise InputError(
            f"{title}: column {shown(name)} parts a unit's rows into separate series, "
            f"{listed(levels, 6)}. Keep one with {_where(name, [best])}{advice}. "
            "To mix them, give --where for each."
        )


def files_hold_other_series(sample: pl.DataFrame) -> bool:
    """Whether files that use the same labels mean other things by them."""
    readings = sample.with_columns(level="file").filter(_level.n_unique().over("unit") > 1)
    turns = _turns(readings.sort("unit", "time", "level"))
    if 2 * turns["unit"].n_unique() <= readings["unit"].n_unique():
        return False
    # Exports that overlap agree. One export that is cut into parts at random repeats times inside them too.
    pairs = turns.filter("together")
    differing = pairs.filter(pl.col("jump") > 0.5 * pl.col("own").median().over("unit"))
    inside = len(readings.unique(["unit", "time", "level", "value"])) - readings.n_unique(
        ["unit", "time", "level"]
    )
    return 2 * len(differing) > max(len(pairs), len(turns) / 4, 20 * inside) or _stand_apart(turns)


def _residual(*keys: str) -> pl.Expr:
    """How far each reading is from the line through its neighbours among rows with the same `keys`."""
    before = _value.shift(1)
    after = _value.shift(-1)
    share = ((_time - _time.shift(1)) / (_time.shift(-1) - _time.shift(1))).fill_nan(0.5)
    return (_value - pl.coalesce(before + share * (after - before), before, after)).abs().over(*keys)


def _turns(readings: pl.DataFrame) -> pl.DataFrame:
    """The readings at which the level changes, in units where it goes back and forth."""
    readings = readings.with_columns(turn=(_level != _level.shift(1)) & (_unit == _unit.shift(1)))
    readings = readings.filter(pl.col("turn").sum().over("unit") >= _level.n_unique().over("unit"))
    return readings.with_columns(
        mixed=_residual("unit"),
        own=_residual("unit", "level"),
        jump=_value.diff().abs(),
        together=_time.diff() == 0,
        span=(_value.max() - _value.min()).over("unit"),
    ).filter("turn")


def _stand_apart(turns: pl.DataFrame) -> bool:
    """Whether readings follow their own series much better than the mixture, and by enough to matter."""
    turns = turns.drop_nulls("own")
    if len(turns) < 3:
        return False
    mixed = pl.median("mixed")
    margin = 2 * (1 + 12 / len(turns))  # Few readings need a wider one.
    apart = mixed > margin * pl.col("own").quantile(0.75)
    return turns.select(apart & (mixed > 0.02 * pl.col("span").median())).item()


def _fault_marks(readings: pl.DataFrame) -> list[str]:
    """The flags whose readings lie far from those that have the usual flag."""
    sound = pl.when(_level == readings["level"].mode().min()).then(_value)
    before = sound.forward_fill().over("unit")
    after = sound.backward_fill().over("unit")
    span = (sound.max() - sound.min()).over("unit")
    # At the end of a history, a large jump can be a real failure.
    limit = pl.when(after.is_null()).then(5 * span).otherwise(span / 2)
    far = pl.min_horizontal((_value - before).abs(), (_value - after).abs()) > limit
    marks = readings.with_columns(far=far & (span > 0)).group_by("level").agg(pl.col("far").mean(), pl.len())
    marks = marks.filter(pl.col("len") < 0.3 * len(readings))
    return sorted(
        level for level in marks.filter(pl.col("far") >= 0.5)["level"] if not re.search(_CONDITION, level)
    )


def _where(name: str, levels: list[str]) -> str:
    flags = " ".join(f"--where {shlex.quote(f'{name}={level}')}" for level in levels[:8])
    return f"{flags} (where={ {name: levels[:8]}!r} in Python)"


def refuse_places(cells: pl.DataFrame, title: str) -> None:
    """Raises if rows that follow each other at one time are no replicates, so that their mean is not wear.

    The spread of replicates is noise. That of a sweep, such as a cycler's charge, is steady and dwarfs the
    wear. That of places which wear at different rates grows steadily with it.
    """
    head = cells.head(_SAMPLE)
    if (head["time"].diff() == 0).sum() < 0.3 * len(head):
        return
    times = (
        _parts_apart(head)
        .drop_nulls(["time", "value"])
        .group_by(_time.rle_id().alias("run"), "unit", maintain_order=True)
    )
    times = times.agg(pl.len(), value=_value.mean(), spread=_value.max() - _value.min()).filter(
        pl.col("len") > 1
    )
    spread = pl.col("spread")
    wear = _value.max() - _value.min()
    steady = spread.median() > 4 * spread.diff().abs().median()
    growth = spread.tail(3).median() - spread.head(3).median()
    apart = steady & ((spread.median() > 2 * wear) | (growth > wear / 4)) & (wear > 0)
    units = times.group_by("unit").agg(pl.len().alias("times"), apart=apart).filter(pl.col("times") > 5)
    if 2 * units["apart"].sum() > len(units):
        raise InputError(
            f"{title}: there are about {times['len'].median():.0f} rows at each time, and their values "
            "differ steadily, as those of several places or of a sweep do, so their mean is not the wear. "
            f"Say which one is the reading: {option('repeats', 'max')}, min, last or mean."
        )


def units_by_stress(times: pl.Series, stresses: dict[str, pl.Series]) -> pl.Series | None:
    """Labels such as "celsius=25" for an accelerated test that has none, if the stresses ran side by side.

    Otherwise the rows are one unit's log, which may also give two stresses at a change of load.
    """
    spelt = (f"{name}=" + labels.as_text(cells.forward_fill()) for name, cells in stresses.items())
    found = pl.select(unit=pl.concat_str(spelt, separator=", "), time=times)
    rows = found.drop_nulls()
    spans = rows.group_by("unit").agg(start=_time.min(), end=_time.max())
    if found["unit"].has_nulls() or rows.n_unique() == rows["time"].n_unique():
        return None
    in_blocks = len(rows["unit"].rle()) == len(spans)
    overlap = spans.select(pl.max("start") < pl.min("end")).item()
    together = spans["start"].n_unique() == 1 or (in_blocks and overlap)
    return found["unit"] if together and (spans["start"] < spans["end"]).all() else None


def swing_notes(roles: Roles) -> list[str]:
    """A note on the unused column that best explains the swings of the first readings, if one does."""
    keys = [key for key in roles.free if roles.kinds[key] == "number" and roles.hints[key] != "time"]
    if not keys or "value" not in roles.columns or roles.layout.measure:
        return []
    head = roles.sample.head(_SWING_ROWS)
    unit = head[roles.columns["unit"]] if "unit" in roles.columns else 0
    frame = pl.select(
        *(rough(head[key]) for key in keys), value=rough(head[roles.columns["value"]]), unit=unit
    )
    steps = frame.with_columns(pl.exclude("unit").diff().over("unit")).drop_nulls("value")
    net = float(steps.group_by("unit").agg(_value.sum().abs())["value"].sum())
    if len(steps) < _LEAST_STEPS or steps["value"].abs().sum() <= _SWINGING * net:
        return []
    shares = np.nan_to_num(steps.select(pl.corr(key, _value) ** 2 for key in keys).to_numpy()[0])
    # A column that explains everything is the reading again, in other terms.
    if not 0.5 < shares.max() < 0.9999:
        return []
    name = roles.table.name(keys[shares.argmax()])
    kind = (
        "Column {name!r} explains {share:.0%} of the swings in the readings. "
        "If it is an operating condition, such as a speed, they are not wear: give {flag}."
    )
    return [Caution(kind, name=name, share=min(shares.max(), 0.99), flag=option("condition", name))]
