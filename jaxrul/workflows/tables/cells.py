"""Cells of text: what one looks like, for sniffing, and a column of them that can name its faults."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

import polars as pl

from ..errors import InputError
from ..notes import shown
from .names import MEASURES

_GAPS = " - -- --- – — ? nan -nan nat na n/a n.a. #n/a #na #nv <na> null none \\n"
_SHEET_ERRORS = (
    "#div/0! #value! #ref! #name? #num! #null! #spill! #calc! #field! #blocked! #connect! #busy! #unknown! "
    "#python! #getting_data #error!"
)
GAPS = _GAPS.split(" ") + _SHEET_ERRORS.split()
YES = ("true", "yes", "y", "t", "1", "1.0", "wahr")
NO = ("false", "no", "n", "f", "0", "0.0", "falsch")

_NUMBER = re.compile(
    r"[+\-−]?(([0-9]{1,3}([ ,.'’\u00a0\u202f\u2009][0-9]{2,3})*[ ,.'’\u00a0\u202f\u2009][0-9]{3}|[0-9]+)"
    r"([.,][0-9]*[0-9]|\.)?|[.,][0-9]+)(e[+\-−]?[0-9]+)?(\s?%)?|[+-]?inf(inity)?",
    re.IGNORECASE,
)
BOUND = r"^(?:[<>]=?|[≤≥])\s*"  # A laboratory's <0.05.
# A number and its unit of measure, as in 0.92 mm.
MEASURED = r"^(.*?[0-9])\s?((?:[^\W\d_]|[%°‰])(?:[^\W\d_]|[%°/·²³]){0,9}(?:/[a-z]+\^?[23])?)$"
CLOCK = r"[0-9]+:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?( ?[AaPp]\.?[Mm]\.?)?"
_MONTH = (
    r"(jan|f[eé][bv]|m[aä]r|mrz|a[pvb]r|ma[iy]|ju[nli]|aug|ago|aoû|sep|o[ck]t|nov|d[eéi][cz]|ene)[^\W\d]*\.?"
)
_DATE = re.compile(
    r"([^\W\d]{2,9}\.?,? )?"
    r"([0-9]{1,4}[-/.年] ?[0-9]{1,2}[-/.月] ?[0-9]{1,4}日?|[0-9]{8}(?=[T ][0-9])|[0-9]{4}-[0-9]{2}$"
    rf"|[0-9]{{1,4}}(st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*[0-9]{{2,4}}"
    rf"|{_MONTH}[-/ ]+[0-9]{{1,2}}(st|nd|rd|th)?[-/, ]+[0-9]{{2,4}}(:[0-9:]+ [0-9]{{4}})?)"
    rf"((T|[,_:]? *| at )({CLOCK}|[0-9]{{4,6}})( ?[A-Z]{{1,4}})?( ?[+-][0-9:]{{1,5}})?)?",
    re.IGNORECASE,
)


class Cells(NamedTuple):
    """A column of a block.

    Attributes:
        place: Says where the cell at a position is.
        mark: Gives the whole column's decimal mark, or None if that is in doubt.
        orders: Gives the orders of day, month and year that fit all the dates.
    """

    values: pl.Series
    place: Callable[[int], str]
    mark: Callable[[], str | None]
    orders: Callable[[], list[str]]

    def refuse(self, wrong: pl.Series, cause: str) -> None:
        """Raises for the first cell that is `wrong`, if any is."""
        if wrong.any():
            at = wrong.arg_true()[0]
            raise InputError(f"{self.place(at)}: {shown(self.values[at])} {cause}")


def folded(cells: pl.Series) -> pl.Series:
    """Cells as text in lower case, without stray spaces."""
    return (
        cells.to_frame().select(pl.first().cast(pl.String).str.strip_chars().str.to_lowercase()).to_series()
    )


def without_gaps(cells: pl.Series, codes: Iterable[str]) -> pl.Series:
    """Text without stray spaces, and null where it says that there is no value or is one of `codes`."""
    gaps = [*GAPS, *codes]
    text = cells.cast(pl.String).str.strip_chars()
    if (text.str.len_bytes() > max(len(gap.encode()) for gap in gaps)).all():
        return text
    return text.set(text.str.to_lowercase().is_in(gaps), None)


def kind_of(cell: str) -> str:
    """One of "gap", "number", "date", "clock" (a time of day or a duration) and "word"."""
    if re.fullmatch(r"[0-9]+\.?[0-9]*", cell):
        return "number"
    text = unicodedata.normalize("NFKC", cell).strip()
    if text.lower() in GAPS:
        return "gap"
    if len(text) > 64:
        return "word"
    text = re.sub(BOUND, "", text)
    if _NUMBER.fullmatch(text):
        return "number"
    if _DATE.fullmatch(text):
        return "date"
    if re.fullmatch(CLOCK, text):
        return "clock"
    found = re.fullmatch(MEASURED, text)
    if found is None or not _NUMBER.fullmatch(found[1]):
        return "word"
    number, measure = found.groups()
    spaced = text[len(number)] == " "
    known = measure.lower() in MEASURES and (spaced or len(measure) > 1)
    short = spaced and len(measure) <= 3 and not re.fullmatch("[A-Z]+", measure)
    return "number" if known or short or not number.isdigit() else "word"  # 1A and "2 left" are labels.


def survey_time(name: str) -> str:
    """The time in the name of a survey's column: "2019-06-01" for "Thickness 2019-06-01 (mm)"."""
    name = name.removesuffix(" 00:00:00")
    inner = re.sub(r"^[^\W\d_]+[ _:]+|\s*[(\[].*", "", name)
    return inner if kind_of(name) == "word" and kind_of(inner) == "date" else name


def usual_kind(cells: Iterable[str]) -> str:
    """The commonest kind among the cells that are not gaps."""
    kinds = [kind for kind in map(functools.cache(kind_of), cells) if kind != "gap"]
    return max(("number", "date", "clock", "word"), key=kinds.count) if kinds else "gap"
