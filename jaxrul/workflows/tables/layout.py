"""The user's word on how to read a table."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from ...forks import check_not_forked
from ..errors import InputError
from ..notes import listed, option, shown
from . import clock

MEMBERSHIPS = ("system", "group")
"""The roles of columns that say what each unit belongs to."""

ROLES = ("unit", "time", "value", "threshold", "installed", "failed", *MEMBERSHIPS)
REMEMBERED = ("floor", "ceiling", "missing", "repeats")

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "epoch": ("s", "ms", "us", "ns", "no"),
    "decimal": ("point", "comma", ".", ","),
    "repeats": ("mean", "max", "min", "last"),
}

Column = str | int | None


@dataclass
class Layout:
    """What the user said about the columns. None leaves it to be inferred; `read_fleet` describes each.

    Once made, `where` holds a list of texts for each column, `missing` is a list of texts in lower case,
    and `decimal` is the mark itself.

    Attributes:
        decided: The `Rows.decided` of an earlier batch. It settles what the user left open, where it fits.
        seek_failures: Whether a column that is named like failures, and has no role, is refused.
    """

    unit: Column = None
    time: Column = None
    value: Column = None
    threshold: Column = None
    covariates: Sequence[str] = ()
    installed: Column = None
    failed: Column = None
    wide: bool | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    date_order: str | None = None
    epoch: str | None = None
    decimal: str | None = None
    where: Any = None
    missing: Any = None
    repeats: str | None = None
    renewals: bool = True
    system: Column = None
    group: Column = None
    measure: str | None = None
    sensors: str | Sequence[str] = ()
    condition: str | Sequence[str] = ()
    floor: float | None = None
    ceiling: float | None = None
    events: Any = None
    decided: Mapping[str, Any] = field(default_factory=dict)
    seek_failures: bool = True

    def __post_init__(self) -> None:
        check_not_forked()
        self.decided = self.decided or {}
        for name in REMEMBERED:
            if getattr(self, name) is None:
                setattr(self, name, self.decided.get(name))
        self._check()
        for name in ("covariates", "sensors", "condition"):
            setattr(self, name, tuple(_several(getattr(self, name))))
        self.where = {
            name: _texts("" if kept is None else kept) for name, kept in dict(self.where or {}).items()
        }
        if not all(self.where.values()):
            raise InputError("where= needs at least one value for each column.")
        if self.sensors and any((self.wide, self.value, self.measure, {self.floor, self.ceiling} - {None})):
            raise InputError(
                f"{option('sensors')} names the readings, so it takes no value, measure, floor or ceiling."
            )
        if self.failed == "none":
            self.failed = None
            self.seek_failures = False
        self.floor, self.ceiling = (None if end is None else float(end) for end in (self.floor, self.ceiling))
        self.missing = [code.lower() for code in _texts(self.missing)]
        self.decimal = self.decimal and {"point": ".", "comma": ","}.get(self.decimal, self.decimal)
        self.time_unit = self.time_unit and clock.time_unit_named(self.time_unit)

    def _check(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{option(name)} is one of {listed(allowed)}, not {getattr(self, name)!r}.")
        for name in (*ROLES, "measure"):
            given = getattr(self, name)
            if not isinstance(given, Column):
                raise InputError(f"{option(name)} takes a column's name or position, not {shown(given)}.")
        if not isinstance(self.where, Mapping | None):
            raise InputError(
                "where= maps each column to a value or several, as in {'parameter': 'wear'}, "
                f"not {shown(self.where)}."
            )
        ends = [end for end in (self.floor, self.ceiling) if end is not None]
        finite = all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends)
        if not finite or ends != sorted(set(ends)):
            raise InputError(
                "A gauge's floor and ceiling are finite numbers, and its floor is below its ceiling."
            )
        try:
            if self.time_zone is not None:
                pl.Series([0], dtype=pl.Datetime).dt.replace_time_zone(self.time_zone)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"The time zone {self.time_zone!r} is unknown. "
                f"Give {option('time_zone')} a name such as Europe/Berlin or UTC."
            ) from None


def _several(given: Any) -> Iterable[Any]:
    if isinstance(given, Iterable) and not isinstance(given, str | bytes) and getattr(given, "ndim", 1):
        return given
    return [] if given is None else [given]


def _texts(given: Any) -> list[str]:
    """One value or several, as a file would spell them."""
    return ["" if item is None else str(item).strip() for item in _several(given)]
