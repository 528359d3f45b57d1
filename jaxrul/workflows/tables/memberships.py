"""Columns that say what each unit belongs to."""

import numpy as np
import polars as pl

from ..errors import InputError
from ..notes import shown
from . import labels
from .lives import constant_per_life
from .parsing import Rows
from .table import MEMBERSHIPS


def parts_apart(rows: Rows, units: pl.Series, codes: labels.Codes) -> tuple[pl.Series, labels.Codes]:
    """Where systems use the same labels for their parts, new ones such as "pack7/3", and each row's."""
    if "system" not in rows.columns:
        return units, codes
    systems, own = _encoded(rows.columns["system"])
    filled, last = (own >= 0) & (codes >= 0), np.zeros(len(units), np.int32)
    last[codes[filled]] = own[filled]
    if np.all(own[filled] == last[codes[filled]]):
        return units, codes
    if np.any(blank := (own < 0) & (codes >= 0)):
        raise InputError(
            f"{rows.locators['system'](int(blank.argmax()))}: the system is missing. Several systems use the "
            "same labels for their parts, so write it on every row."
        )
    parts = units.cast(pl.String).gather(pl.Series(codes).replace(-1, None))
    rows.columns["part"], rows.locators["part"] = parts, rows.locators["unit"]
    units, codes = _encoded(rows.columns["system"] + "/" + parts)
    rows.notes.append(
        f"The {len(systems):,} systems share labels for their parts, so each label starts with its system, "
        f"as in {shown(units[0])}."
    )
    return units, codes


def memberships_of(rows: Rows, units: pl.Series, codes: labels.Codes) -> dict[str, pl.Series]:
    """Each unit's label in each such column. It may be written on only some of the unit's rows."""
    found = {}
    for role in (*MEMBERSHIPS, "part"):
        if role not in rows.columns:
            continue
        column = rows.take(role)
        names, own = _encoded(column)
        cells = np.where(own < 0, np.nan, own)
        chosen = constant_per_life(cells, codes, np.arange(len(units)), units, rows.locators[role])
        found[role] = names.gather(chosen.astype(np.int64)).rename(column.name)
    return found


def _encoded(column: pl.Series) -> tuple[pl.Series, labels.Codes]:
    """The distinct labels in natural order, and each row's position among them, which is −1 for a blank."""
    spelt, codes = labels.encode([(0, column)], len(column))
    names, positions = labels.natural_order(spelt)
    return names, positions[codes]
