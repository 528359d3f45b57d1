"""Small tables beside the readings, of events or of the stress to come, with times as the readings have."""

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from . import dates, labels, names
from .cells import Cells, without_gaps
from .frames import table_from_frame
from .layout import Layout
from .numbers import Numbers, proven_mark, usual_mark
from .table import ROW, Table, scan
from .times import Times


class Timetable:
    """The cells of such a table, less its empty rows.

    Args:
        given: A table, or any frame.
        flag: The argument that it was given to.
        decided: The `Rows.decided` of the readings, whose names of columns and order of dates come first.
    """

    def __init__(self, given: Any, flag: str, decided: Mapping[str, Any]) -> None:
        self.table = table = given if isinstance(given, Table) else table_from_frame(given)
        self.flag = option(flag)
        self.decided = decided
        frames = [*scan([table], [ROW, *table.header])] or [pl.DataFrame(schema=[ROW, *table.header])]
        cells = pl.concat(frames)
        self.cells = cells.filter(pl.any_horizontal(cells[key].is_not_null() for key in table.header))

    def key(self, role: str) -> str | None:
        """The column that is named as the readings' is, or by the role itself, or by a word for it."""
        header = self.table.header
        usual = names.bare(self.decided.get("columns", {}).get(role, role))
        tests: list[Callable[[str], bool]] = [
            lambda name: names.bare(name) == usual,
            lambda name: names.bare(name) == role,
            lambda name: (names.role_of(name) or next(iter(names.words(name)), "")) == role,
        ]
        for test in tests:
            found = [key for key, name in header.items() if test(name)]
            if len(found) > 1:
                raise self._lacking(role)
            if found:
                return self.table.readable(found[0])
        return None

    def column(self, role: str) -> str:
        """`key`, for a column that must be there."""
        key = self.key(role)
        if key is None:
            raise self._lacking(role)
        return key

    def _lacking(self, role: str) -> InputError:
        return InputError(
            f"{self.table.title}, given to {self.flag}, needs one column named {role!r}. Its columns are "
            f"{listed(map(self.table.name, self.table.header))}."
        )

    def raw(self, key: str) -> Cells:
        values = self.cells[key]

        def mark() -> str | None:
            text = self.cells.select(
                name for name in self.table.header if self.cells[name].dtype == pl.String
            )
            return proven_mark([text]) or usual_mark([values.to_frame()], self.table.separator)

        def orders() -> list[str]:
            fitting = dates.possible_orders([without_gaps(values, ())])
            usual = self.decided.get("date_order")
            return [usual] if usual in fitting else fitting

        return Cells(values, lambda at: self.table.place(self.cells[ROW][at], key), mark, orders)

    def filled(self, key: str, values: pl.Series) -> pl.Series:
        """A column's parsed values, if it has no gap."""
        if values.has_nulls():
            place = self.raw(key).place(values.is_null().arg_true()[0])
            raise InputError(f"{place}: the cell is empty. Fill it in, or remove the row.")
        return values

    def units(self, key: str) -> pl.Series:
        return labels.as_text(labels.tidy(self.cells[key]))

    def numbers(self, key: str) -> pl.Series:
        return Numbers.inferred(self.cells[key], ()).read(self.raw(key))

    def times(self, kind: str, zone: str | None) -> pl.Series:
        """The times as `Rows` has them, where the readings' are of this kind and in this zone."""
        key = self.column("time")
        dtype = pl.Float64 if kind == "numbers" else pl.Int64
        if not self.cells[key].count():
            return self.filled(key, self.cells[key].cast(dtype))
        cells = self.raw(key)
        own = Times(cells.values, "date", Layout(time_zone=zone, epoch=None if kind == "dates" else "no"))
        if own.kind != kind or (own.zone and not zone):
            raise InputError(
                f"{cells.place(0)}: {shown(cells.values[0])} is not written as the readings' times are, "
                f"which are {kind}{' with no zone' * (own.kind == kind)}."
            )
        return self.filled(key, own.read(cells)[0].cast(dtype))
