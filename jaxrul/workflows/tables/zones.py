"""From times on a wall clock to instants, through offsets, zones and daylight saving."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import counted, option
from .spellings import Stamps
from .table import Locator


def localise(
    stamps: Stamps, time_zone: str | None, owner: NDArray[np.int32] | None, locate: Locator, notes: list[str]
) -> tuple[pl.Series, str | None]:
    """Microseconds since 1970 UTC, and the zone to show them in. `owner` is each row's unit."""
    wall, offsets = stamps.wall.cast(pl.Datetime("us")), stamps.offsets
    if offsets is None:
        return (
            _in_zone(wall, time_zone, owner, locate, notes) if time_zone else wall.dt.epoch("us")
        ), time_zone
    instants = wall.dt.epoch("us") - offsets * 60_000_000
    if (local := wall.is_not_null() & offsets.is_null()).any():
        if time_zone is None:
            raise InputError(
                f"{locate(local.arg_true()[0])}: this time has no offset from UTC but others have one. "
                f"Say where it was taken with {option('time_zone')}."
            )
        rest = _in_zone(wall.set(~local, None), time_zone, owner, locate, notes)
        instants = instants.zip_with(~local, rest)
    distinct = offsets.drop_nulls().unique()
    hours, minutes = divmod(distinct[0], 60)
    if time_zone is None and len(distinct) == 1 and hours and not minutes and -12 <= hours <= 14:
        return instants, f"Etc/GMT{-hours:+d}"  # The zone database counts westwards.
    if time_zone is None and distinct.abs().max():
        notes.append(f"Dates are shown in UTC. For local time, give {option('time_zone')}.")
    return instants, time_zone or "UTC"


def _in_zone(
    wall: pl.Series, zone: str, owner: NDArray[np.int32] | None, locate: Locator, notes: list[str]
) -> pl.Series:
    first, second = (
        wall.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.epoch("us")
        for which in ("earliest", "latest")
    )
    if first.null_count() > wall.null_count():
        at = (first.is_null() & wall.is_not_null()).arg_true()[0]
        raise InputError(
            f"{locate(at)}: {wall[at]} never happened in {zone}, because the clocks went forward. "
            f"If the logger ignores daylight saving, leave out {option('time_zone')}."
        )
    twice = (first != second).arg_true().to_numpy()
    if not len(twice):
        return first
    owner = np.zeros(len(wall), np.int32) if owner is None else owner
    later = _second_pass(wall.dt.epoch("us"), twice, owner, locate)
    notes.append(
        f"Placed {counted(len(twice), 'time')} in the hour that repeats when the clocks go back by row "
        "order: "
        "before the change, unless the unit's clock has stepped back."
    )
    return first.scatter(later, second.gather(later)) if len(later) else first


def _second_pass(
    wall: pl.Series, twice: NDArray[np.uint32], owner: NDArray[np.int32], locate: Locator
) -> NDArray[np.uint32]:
    """Of the rows in a repeated hour, those after the step back in their unit's run of times."""
    rows = pl.DataFrame({"unit": owner, "wall": wall}).with_row_index("row")
    rising = pl.col("wall").drop_nulls().diff().sign().sum().over("unit") >= 0
    rows = rows.with_columns(
        way=pl.when(rising).then(1).otherwise(-1), night=pl.col("wall") // (7 * 864 * 10**8)
    )
    rows = rows[twice].sort(pl.col("row").cast(pl.Int64) * pl.col("way"))
    steps = (pl.col("wall").diff() <= 0).fill_null(False).cum_sum().over("unit", "night")
    rows = rows.with_columns(steps=steps)
    if len(lost := rows.filter(pl.col("steps") > 1)):
        raise InputError(
            f"{locate(lost['row'][0])}: this time happened twice, because the clocks went back, and the rows "
            "are not in an order that tells which is meant. Write the offset, as in 02:30+01:00."
        )
    return rows.filter(pl.col("steps") == 1)["row"].to_numpy()
