"""Dates and timestamps written as text, taken apart into wall-clock times and offsets from UTC."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from ..notes import option
from .cells import Cells

_MONTH_NAMES = (
    "january januar janvier janv enero, february februar février févr febrero, march märz mrz mars marzo, "
    "april avril abril, may mai mayo, june juni juin junio, july juli juillet juil julio, "
    "august août agosto, september sept septembre septiembre, october oktober octobre octubre, "
    "november novembre noviembre, december dezember décembre diciembre"
)
_MONTHS = {
    form: str(number)
    for number, spellings in enumerate(_MONTH_NAMES.split(","), 1)
    for name in spellings.split()
    for form in (name, name[:3])
    if form != "jui"
}
# Hours east of UTC. CST, IST and BST each name several zones, so they are left to the user.
_ZONE_NAMES = (
    "z=0 utc=0 gmt=0 wet=0 west=1 cet=1 cest=2 mez=1 mesz=2 eet=2 eest=3 jst=9 kst=9 aest=10 aedt=11 "
    "est=-5 edt=-4 mst=-7 mdt=-6 pst=-8 pdt=-7"
)
_ZONES = dict(re.findall(r"(\w+)=(\S+)", _ZONE_NAMES))
_REWRITES = {
    r"^((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? +": "",
    r"^(\pL+ +[0-9]+) ([0-9:]{8}(?: [a-z]+)?) ([0-9]{4})$": "$1 $3 $2",  # C's ctime.
    r"^([0-9]{4})([0-9]{2})([0-9]{2})($|[t ])": "$1-$2-$3$4",
    r"^([0-9-]{10})[t ]([0-9]{2})([0-9]{2})([0-9]{2})?": "$1 $2:$3:$4",
    r"(:[0-9]{2}):($|[z+-])": "$1$2",
    r"^([0-9]{4}-[0-9]{2})$": "$1-01",
    r"^([0-9]{1,2})([a-z]{3})([0-9]{2})": "$1 $2 $3",
}
_STAMP = (
    r"^(?<a>[0-9]{1,4}|\pL+)(?:st|nd|rd|th)?[-/. 年]+(?<b>[0-9]{1,2}|\pL+)(?:st|nd|rd|th)?[-/., 月]+"
    r"(?<c>[0-9]{1,4})[日.]?"
    r"(?:(?:t|,? +(?:at )?|[_:])(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])"
    r"(?::(?<second>[0-5][0-9]|60)(?:[.,](?<fraction>[0-9]+))?)?(?: ?(?<half>[ap])\.?m\.?)?"
    r" ?(?<zone>[a-z]{1,4})? ?(?:(?<sign>[+-])(?<east>[01]?[0-9]):?(?<east_minutes>[0-5][0-9])?)?)?$"
)
_ORDERS = {"dmy": "cba", "mdy": "cab", "ymd": "abc"}  # Which parts are the year, the month and the day.
_ISO_DATE = "^[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = r"[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?"
_ISO_LENGTH = len("2024-01-31T14:30:00")
SECOND = 10**6
HOUR = 3600 * SECOND


def parts_of(text: pl.Series) -> pl.DataFrame:
    """Each cell's three parts of a date, its `clock` and `offset` in microseconds, and its `zone`.

    `order` is that of the parts, and null if the cell leaves it open. `hour` is null if there is no time.
    """
    cell = pl.first().str.to_lowercase().str.replace_all(r"\s+", " ")
    for pattern, plain in _REWRITES.items():
        cell = cell.str.replace(pattern, plain)
    parts = text.to_frame().select(cell.str.extract_groups(_STAMP).struct.unnest())
    first = pl.col("a")
    second = pl.col("b")
    order = pl.when(first.str.contains("^[0-9]{4}$")).then(pl.lit("ymd"))
    order = order.when(first.is_in(list(_MONTHS))).then(pl.lit("mdy"))
    order = order.when(second.is_in(list(_MONTHS))).then(pl.lit("dmy"))
    hour = _whole("hour")
    hour = pl.when(pl.col("half").is_null()).then(hour).when(hour <= 12)
    hour = hour.then(_whole("hour") % 12 + 12 * (pl.col("half") == "p"))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    clock = hour * HOUR + (_whole("minute") * 60 + _whole("second")) * SECOND + fraction
    east = pl.col("east").cast(pl.Int64) * HOUR + _whole("east_minutes") * 60 * SECOND
    named = pl.col("zone").replace_strict(_ZONES, default=None).cast(pl.Int64) * HOUR
    return parts.with_columns(
        pl.col("a", "b").replace(_MONTHS),
        order=order,
        clock=pl.when(clock <= 24 * HOUR).then(clock),
        offset=pl.coalesce(pl.when(pl.col("sign") == "-").then(-east), east, named),
    )


def _whole(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64).fill_null(0)


def _days(parts: pl.DataFrame, order: str) -> pl.Series:
    """Each cell's date, null if there is no such day, when the open ones are read in `order`."""
    spelt = [
        pl.when(pl.col("order").fill_null(order) == name).then(pl.concat_str(*own, separator="-"))
        for name, own in _ORDERS.items()
    ]
    iso = pl.coalesce(spelt).str.replace(r"^(69|[7-9].)-", "19$1-").str.replace(r"^(..)-", "20$1-")
    iso = pl.when(iso.str.contains("^[0-9]{4}-")).then(iso)
    return parts.select(iso.str.to_date("%Y-%m-%d", strict=False)).to_series()


def possible_orders(columns: Iterable[pl.Series]) -> list[str]:
    """The orders of day, month and year that fit the cells. They are read until only one is left."""
    orders = list(_ORDERS)
    seen: dict[str, list[pl.Series]] = {order: [] for order in orders}
    for text in columns:
        parts = parts_of(text.unique(maintain_order=True)).filter(
            pl.col("order").is_null() & pl.col("a").is_not_null()
        )
        days = {order: _days(parts, order) for order in orders}
        # A cell that fits no order is an error of its own, and so is one that fits none that is left.
        for fits in pl.DataFrame(days).select(pl.all().is_not_null()).unique(maintain_order=True).to_dicts():
            orders = [order for order in orders if fits[order]] or orders
        if len(orders) == 1:
            return orders
        for order in orders:
            seen[order].append(days[order].drop_nulls().to_physical())
    if not sum(map(len, seen[orders[0]])):
        return orders
    # A year-first reading of 31/01/24 nearly always exists, but it scatters a month over decades.
    spans = {order: np.ptp(np.concatenate(seen[order])) for order in orders}
    return [order for order in orders if order != "ymd" or spans[order] <= spans[orders[0]]]


def read_stamps(cells: Cells, text: pl.Series, time_zone: str | None) -> tuple[pl.Series, pl.Series]:
    """The wall-clock times and their offsets, in microseconds."""
    iso = _iso_stamps(text)
    if iso is not None:
        return iso
    distinct = text.drop_nulls().unique(maintain_order=True)
    rows = text.cast(pl.Enum(distinct)).to_physical()
    parts = parts_of(distinct)
    is_open = parts["order"].is_null() & parts["a"].is_not_null()
    order, *others = cells.orders() if is_open.any() else ["ymd"]
    days = _days(parts, order)
    wall = days.dt.epoch("us") + parts["clock"]
    how = f" in the order {order}" if is_open.any() else ""
    cells.refuse(
        wall.is_null().gather(rows), f"is not a date{how}. Correct it, or write it like 2024-01-31 14:30."
    )
    for other in others:
        rival = _days(parts, other)
        for at in (rival != days).arg_true():
            both = " or ".join(f"{dates[at]:%d %B %Y}".lstrip("0") for dates in (days, rival))
            advice = f"Give --date-order {order} or --date-order {other} (date_order= in Python)."
            cells.refuse(rows == at, f"could be {both}. {advice}")
    if time_zone is None:
        cells.refuse(
            (parts["zone"].is_not_null() & parts["offset"].is_null()).gather(rows),
            f"has a zone that is unknown or names several places. Give {option('time_zone')}.",
        )
    return wall.gather(rows), parts["offset"].gather(rows)


def offsets_of(text: pl.Series) -> pl.Series:
    """The different offsets from UTC that some cells state."""
    iso = _iso_stamps(text)
    return (iso[1] if iso else parts_of(text)["offset"]).drop_nulls().unique()


def _iso_stamps(text: pl.Series) -> tuple[pl.Series, pl.Series] | None:
    """The quick way, where every cell has the first one's form of ISO 8601."""
    first = str(text.drop_nulls().first())
    between = first[10:11] if first[10:11] in "T " else "T"
    utc = "Z" * first.endswith("Z")
    if not text.str.contains(_ISO_DATE + (between and between + _ISO_TIME + utc) + "$").all():
        return None
    # Polars is ten times slower with a fraction in the format.
    spelling = "%Y-%m-%d" + (between and f"{between}%H:%M:%S")
    wall = text.str.head(_ISO_LENGTH).str.to_datetime(spelling, strict=False, cache=False).dt.epoch("us")
    if wall.null_count() > text.null_count():
        return None
    if (text.str.len_bytes() > _ISO_LENGTH + 1).any():
        fraction = text.str.slice(_ISO_LENGTH, 7).str.strip_suffix("Z").cast(pl.Float64, strict=False)
        wall += (fraction.fill_null(0) * SECOND).round().cast(pl.Int64)
    return wall, wall * 0 if utc else wall.clear(len(wall))
