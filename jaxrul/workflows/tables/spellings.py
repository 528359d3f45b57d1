"""Dates and timestamps written as text, taken apart into wall-clock times and offsets from UTC."""

from dataclasses import dataclass

import polars as pl

from ..errors import InputError
from ..notes import option, shown
from .table import Locator

_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr fév febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto",
    "september sept septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTHS = {
    form: str(number)
    for number, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for form in (name, name[:3])
    if form != "jui"
}
# Minutes east of UTC. CST, IST and BST each name several zones, so they are left to the user.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 60, "cet": 60, "cest": 120, "mez": 60, "mesz": 120}
_ZONES |= {"eet": 120, "eest": 180, "jst": 540, "kst": 540, "aest": 600, "aedt": 660}
_ZONES |= {"est": -300, "edt": -240, "mst": -420, "mdt": -360, "pst": -480, "pdt": -420}

_WEEKDAY = r"^((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? +"
_CTIME = r"^(\pL+ +[0-9]+) ([0-9:]{8}(?: [a-z]+)?) ([0-9]{4})$"
_STAMP = (
    r"^(?<a>[0-9]{1,4}|\pL+)(?:st|nd|rd|th)?[-/. 年]+(?<b>[0-9]{1,2}|\pL+)(?:st|nd|rd|th)?[-/., 月]+"
    r"(?<c>[0-9]{1,4})[日.]?"
    r"(?:(?:t|,? +(?:at )?|[_:])(?<hour>[0-9]{1,2}):(?<minute>[0-9]{2})"
    r"(?::(?<second>[0-9]{2})(?:[.,](?<fraction>[0-9]+))?)?(?: ?(?<half>[ap])\.?m\.?)?"
    r" ?(?<zone>[a-z]{1,4})? ?(?:(?<sign>[+-])(?<east>[01]?[0-9]):?(?<east_minutes>[0-5][0-9])?)?)?$"
)
_ORDERS = {"dmy": "cba", "mdy": "cab", "ymd": "abc"}  # Which parts are the year, the month and the day.
_ISO_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = r"[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?"


@dataclass(frozen=True)
class Stamps:
    """What a column of text says.

    Attributes:
        wall: The time on the clock, as naive datetimes, or dates if no cell has a time of day.
        offsets: Minutes east of UTC, null for cells that do not say. None if none does.
        order: The order of day, month and year, if any cell depended on it.
    """

    wall: pl.Series
    offsets: pl.Series | None = None
    order: str | None = None


def parse_stamps(text: pl.Series, locate: Locator, order: str | None, time_zone: str | None) -> Stamps:
    """Reads dates in any usual spelling. Day and month are settled by the whole column or by `order`."""
    if (plain := _iso_stamps(text)) is not None:
        return plain
    distinct = text.drop_nulls().unique(maintain_order=True)

    def refusal(wrong: pl.Series, cause: str) -> InputError:
        cell = distinct.filter(wrong)[0]
        return InputError(f"{locate(text.index_of(cell) or 0)}: {shown(cell)} {cause}")

    parts = _parts(distinct)
    readings = {name: _dates(parts, name) for name in ([order] if order else _ORDERS)}
    name = min(readings, key=lambda name: readings[name].null_count())
    days, clock = readings[name], _clock(parts)
    if days.has_nulls() or clock.has_nulls():
        wrong = days.is_null() | clock.is_null()
        how = (
            f" in the order {name}" if parts["open"].filter(wrong & clock.is_not_null()).head(1).any() else ""
        )
        raise refusal(wrong, f"is not a date{how}. Correct it, or write it like 2024-01-31 14:30.")
    for other, rival in readings.items():
        # A year-first reading of 31/01/24 nearly always exists, but it scatters a month over decades.
        if (
            not rival.has_nulls()
            and (rival != days).any()
            and (other != "ymd" or _span(rival) <= _span(days))
        ):
            both = (f"{dates.filter(rival != days)[0]:%d %B %Y}".lstrip("0") for dates in (days, rival))
            raise refusal(
                rival != days,
                f"could be {' or '.join(both)}. Give --date-order {name} or --date-order {other} "
                "(date_order= in Python).",
            )
    offsets = _offsets(parts)
    if time_zone is None and (unknown := parts["zone"].is_not_null() & offsets.is_null()).any():
        raise refusal(
            unknown, f"has a zone that is unknown or names several places. Give {option('time_zone')}."
        )
    wall = days.cast(pl.Datetime("us")) + clock if parts["hour"].is_not_null().any() else days
    rows = text.replace_strict(distinct, pl.int_range(len(distinct), eager=True), default=None)
    zoned = offsets.is_not_null().any()
    return Stamps(
        wall.gather(rows), offsets.gather(rows) if zoned else None, name if parts["open"].any() else None
    )


def _iso_stamps(text: pl.Series) -> Stamps | None:
    """The quick way, where every cell has the first one's form of ISO 8601."""
    first = text.drop_nulls().first() if text.has_nulls() else text.first()
    if not isinstance(first, str) or first[10:11] not in ("", " ", "T"):
        return None
    mark, utc = first[10:11], "Z" * first.endswith("Z")
    if not text.str.contains(_ISO_DATE + (mark and mark + _ISO_TIME + utc) + "$").all():
        return None
    if not mark:
        wall = text.str.to_date("%Y-%m-%d", strict=False)
    else:
        # Polars is ten times slower with a fraction in the format.
        wall = text.str.head(19).str.to_datetime(
            f"%Y-%m-%d{mark}%H:%M:%S", time_unit="us", strict=False, cache=False
        )
        if (text.str.len_bytes() > 20).any():
            fraction = text.str.slice(19).str.strip_suffix("Z").cast(pl.Float64, strict=False).fill_null(0.0)
            wall = wall + (fraction * 1e6 + 1e-4).cast(pl.Int64).cast(pl.Duration("us"))
    if wall.null_count() > text.null_count():
        return None
    return Stamps(wall, (text.str.len_bytes() * 0).cast(pl.Int64) if utc else None)


def _parts(text: pl.Series) -> pl.DataFrame:
    """The fields of each cell. `open` marks those whose first three could be in any order."""
    text = text.str.to_lowercase().str.replace_all(r"\s+", " ")
    for pattern, plain in (
        (_WEEKDAY, ""),
        (_CTIME, "$1 $3 $2"),
        (r"^([0-9]{4})([0-9]{2})([0-9]{2})($|[t ])", "$1-$2-$3$4"),
        (r"^([0-9-]{10})[t ]([0-9]{2})([0-9]{2})([0-9]{2})?", "$1 $2:$3:$4"),
        (r"(:[0-9]{2}):($|[z+-])", "$1$2"),
        (r"^([0-9]{4}-[0-9]{2})$", "$1-01"),
        (r"^([0-9]{1,2})([a-z]{3})([0-9]{2})", "$1 $2 $3"),
    ):
        text = text.str.replace(pattern, plain)
    parts = text.str.extract_groups(_STAMP).struct.unnest()
    a, b = pl.col("a"), pl.col("b")
    fixed = (
        pl.when(a.str.contains("^[0-9]{4}$"))
        .then(pl.lit("ymd"))
        .when(a.is_in(list(_MONTHS)))
        .then(pl.lit("mdy"))
        .when(b.is_in(list(_MONTHS)))
        .then(pl.lit("dmy"))
    )
    return parts.with_columns(a.replace(_MONTHS), b.replace(_MONTHS), fixed=fixed, open=fixed.is_null())


def _dates(parts: pl.DataFrame, order: str) -> pl.Series:
    """Each cell's date, null if there is no such day, when the open ones are read in `order`."""
    spelt = []
    for name, (year, month, day) in _ORDERS.items():
        century = pl.when(pl.col(year) < "69").then(pl.lit("20")).otherwise(pl.lit("19"))
        digits = pl.col(year).str.len_bytes()
        full = pl.when(digits == 4).then(year).when(digits == 2).then(century + pl.col(year))
        iso = pl.concat_str(full, month, day, separator="-")
        spelt.append(pl.when(pl.col("fixed").fill_null(order) == name).then(iso))
    return parts.select(pl.coalesce(spelt).str.to_date("%Y-%m-%d", strict=False)).to_series()


def _span(dates: pl.Series) -> int:
    days = dates.to_physical().to_numpy()
    return int(days.max() - days.min())


def _clock(parts: pl.DataFrame) -> pl.Series:
    """The time since midnight, null if there is no such time."""
    hour, minute, second = (pl.col(name).cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second"))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    half = pl.col("half")
    hours = (
        pl.when(half.is_null())
        .then(hour)
        .when(hour <= 12)
        .then(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    )
    seconds = (hours * 60 + minute) * 60 + second
    valid = (minute < 60) & (second <= 60) & (seconds <= 86_400)
    return parts.select(pl.when(valid).then(seconds * 10**6 + fraction).cast(pl.Duration("us"))).to_series()


def _offsets(parts: pl.DataFrame) -> pl.Series:
    east = pl.col("east").cast(pl.Int64) * 60 + pl.col("east_minutes").cast(pl.Int64).fill_null(0)
    written = pl.when(pl.col("sign") == "-").then(-east).otherwise(east)
    named = pl.col("zone").replace_strict(_ZONES, default=None, return_dtype=pl.Int64)
    return parts.select(pl.coalesce(written, named)).to_series()
