"""Sensors and operating conditions: columns that are logged beside each reading."""

from typing import Any

import numpy as np
import polars as pl

from ..notes import option, shown
from .contents import Contents

SENSOR, CONDITION = "~", "@"
"""The marks of these roles, which the column's name follows."""

_ROWS, _LEAST_STEPS = 5000, 20
_EXPLAINED = 0.5  # Of the variance of the readings' steps.
_SWINGING = 3.0  # The way that readings go up and down, over the way that they get.


def swing_notes(contents: Contents, unit: int | None, value: int, spare: tuple[int, ...]) -> list[str]:
    """A note on the unused column that best explains the swings of the first readings, if one does."""
    table = contents.table
    columns = [at for at in spare if contents.kind(at) == "number" and contents.hints[at] != "time"]
    if not columns or not contents.is_plain(value) or (unit is not None and not contents.is_plain(unit)):
        return []

    def head(column: int) -> pl.Series:
        return table.column(column, 0, _ROWS).cast(pl.String)

    cells = {
        str(at): head(at).str.replace(",", ".").cast(pl.Float64, strict=False) for at in (value, *columns)
    }
    frame = pl.DataFrame(cells).fill_nan(None).with_columns(unit=pl.lit(0) if unit is None else head(unit))
    steps = frame.select("unit", pl.exclude("unit").diff().over("unit")).drop_nulls(str(value))
    reading = pl.col(str(value))
    net: Any = steps.group_by("unit").agg(reading.sum().abs())[str(value)].sum()
    if len(steps) < _LEAST_STEPS or steps[str(value)].abs().sum() <= _SWINGING * net:
        return []
    shares = steps.select((pl.corr(reading, str(at)) ** 2).alias(str(at)) for at in columns).to_numpy()[0]
    best = int(np.argmax(np.nan_to_num(shares)))
    # A column that explains everything is the reading again, in other terms.
    if not _EXPLAINED < shares[best] < 0.9999:
        return []
    name = contents.names[columns[best]]
    return [
        f"Column {shown(name)} explains {min(shares[best], 0.99):.0%} of the swings in the readings. "
        f"If it is an operating condition, such as a speed, they are not wear: "
        f"give {option('condition', name)}."
    ]
