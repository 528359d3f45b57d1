"""Numbers in text, with either decimal mark, any thousands separator and a unit of measure."""

import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..notes import Note, listed, option, shown
from .cells import BOUND, MEASURED, Cells, folded, without_gaps

_OTHER = {".": ",", ",": "."}
_TYPESET = dict(zip("−’\u00a0\u202f\u2009０１２３４５６７８９．－＋", "-'   0123456789.-+", strict=True))
_EITHER_WAY = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 is a thousand or one and a bit.
# "I/O Timeout" and "Error 12" are states. "O.5" and "1..5" are slips, and are refused.
_STATE = r"^\D*$|^\D*\pL\pL|^#|^\pL-?[0-9]+$"
_SUFFIXED = r"^[^\pL#]*[0-9]([eE][+-]?[0-9]+)?\s?[\pL%°‰][^0-9]*[23]?$"
_ZERO = r"^[+-]?0*[.,]?0*$"
_GLANCE = 200  # Cells that are looked at first, since they nearly always settle a question.


def _spelling(mark: str) -> str:
    """The pattern of a number with this decimal mark. Groups of two are Indian lakhs."""
    apart = rf"[{_OTHER[mark]} ']"
    grouped = rf"[1-9][0-9]{{0,2}}({apart}[0-9]{{3}})+|[1-9][0-9]?({apart}[0-9]{{2}})+{apart}[0-9]{{3}}"
    return rf"^[+-]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?$"


def rough(cells: pl.Series) -> pl.Series:
    """Cells as numbers where that is easy, and otherwise null. For inference, not for reading."""
    cell = pl.first()
    if not cells.dtype.is_numeric():
        cell = cell.cast(pl.String).str.strip_chars().str.replace(",", ".", literal=True)
    return cells.to_frame().select(cell.cast(pl.Float64, strict=False).fill_nan(None)).to_series()


def proven_mark(frames: Iterable[pl.DataFrame]) -> str | None:
    """The decimal mark of the first cell, row by row, that can be read with only one."""
    for frame in frames:
        for rows in (frame.head(_GLANCE), frame.slice(_GLANCE)):
            text = pl.concat_list(pl.all()).explode().str.extract(r"^[ <>=≤≥+−-]*([0-9.,' ]*[0-9])")
            point, comma = (text.str.contains(_spelling(mark)) for mark in _OTHER)
            for is_point in rows.select(point.filter(point != comma)).to_series():
                return "." if is_point else ","
    return None


def usual_mark(frames: Iterable[pl.DataFrame], separator: str | None) -> str | None:
    """Without proof, cells such as 1.234 have decimals if their mark is the usual one for the separator."""
    usual = "," if separator == ";" else "."
    patterns = [f"[{_OTHER[usual]}]", r"[.,][0-9]{2}0$", r"^[+-]?[1-9][0-9]*$"]
    found = [[frame.unpivot()["value"].str.contains(one).any() for one in patterns] for frame in frames]
    unusual, rounded, whole = map(any, zip(*found, strict=True))
    # Whoever writes 1.500 for one and a half also writes 750.000, never 750.
    return None if unusual or (rounded and whole) else usual


@dataclass(frozen=True)
class Numbers:
    """How a column's numbers are written.

    Attributes:
        missing: The user's codes for a gap.
        measure: The unit of measure in every cell, if they have one.
        wordy: Whether most cells are words, which then cannot be taken for a sensor's states.
    """

    missing: Sequence[str]
    measure: str | None = None
    wordy: bool = False

    @staticmethod
    def inferred(sample: pl.Series, missing: Sequence[str]) -> "Numbers":
        if sample.dtype != pl.String or _cast(sample) is not None:
            return Numbers(missing)
        text = without_gaps(sample, missing).drop_nulls()
        words = text.str.contains(_STATE) & rough(text).is_null()
        text = text.filter(~words & ~text.str.contains(_ZERO))
        measures = text.filter(text.str.contains(_SUFFIXED)).str.extract(MEASURED, 2).drop_nulls()
        usual = 2 * len(measures) >= max(len(text), 1) or "%" in measures
        mostly = words.sum() > (~words).sum() or words.sum() == (~words).sum() == 1
        return Numbers(missing, measures[0] if usual else None, mostly)

    def read(self, cells: Cells) -> pl.Series:
        """Finite numbers, with null for gaps."""
        numbers = self._plain(cells)
        if numbers is None:
            # A code of 0 for the readings must not take away age 0.
            words = [code for code in self.missing if rough(pl.Series([code])).has_nulls()]
            numbers = self._spelt(cells, without_gaps(cells.values, words))
        return _finite(cells, numbers)

    def readings(self, cells: Cells, notes: list[str]) -> tuple[pl.Series, pl.Series]:
        """The same, and which are only bounds. Words for a state and the user's codes are gaps too."""
        numbers = self._plain(cells)
        bounds = gaps = pl.Series(np.zeros(len(cells.values), bool))
        if numbers is None:
            text = without_gaps(cells.values, ())
            gaps = folded(text).is_in(self.missing).fill_null(False)
            states = (text.str.contains(_STATE) & rough(text).is_null() & ~gaps).fill_null(False)
            if self.wordy:
                flags = " ".join(f"--missing={shlex.quote(word[:60])}" for word in _few(text, states))
                cells.refuse(
                    states,
                    f"is not a number, and the column is mostly text. Name the column of readings with "
                    f"{option('value')}, or if the words are gaps give {flags} (missing= in Python).",
                )
            gaps |= states
            text = text.set(gaps, None)
            bounds = text.str.contains(BOUND).fill_null(False)
            numbers = self._spelt(cells, text.str.replace(BOUND, ""))
        if self.missing:
            codes = rough(pl.Series(self.missing)).drop_nulls()
            if cells.values.dtype == pl.Float32:
                codes = codes.cast(pl.Float32).cast(pl.Float64)
            gaps |= numbers.is_in(codes.to_list()).fill_null(False)
        if gaps.any():
            numbers = numbers.set(gaps, None)
            first = listed(sorted(_few(cells.values, gaps)))
            notes.append(Note("Took {count:cell} for gaps ({first}).", count=gaps.sum(), first=first))
        return _finite(cells, numbers), bounds

    def _plain(self, cells: Cells) -> pl.Series | None:
        """The numbers, if a cast is all that they need."""
        text = cells.values
        if text.dtype != pl.String:
            if not text.dtype.is_numeric():
                cells.refuse(text.is_not_null(), "is not a number.")
            return text.cast(pl.Float64)
        mark = _mark(cells, text)
        if mark is None or self.measure:
            return None
        if mark == ",":
            text = text.str.replace_many([",", "."], [".", ","])
        return _cast(text)

    def _spelt(self, cells: Cells, text: pl.Series) -> pl.Series:
        text = text.str.replace_many(_TYPESET)
        if self.measure:
            bare = text.str.strip_suffix(self.measure)
            cells.refuse(
                (bare == text) & ~text.str.contains(_ZERO),
                f"is not in {shown(self.measure)}, as other cells are. "
                "Write them all in one unit of measure.",
            )
            text = bare.str.strip_chars_end()
        mark = _mark(cells, text)
        if mark is None:
            cells.refuse(
                text.str.contains(_EITHER_WAY),
                "has a mark that could start the decimals or part the thousands. "
                "Give --decimal point or --decimal comma (decimal='point' or 'comma' in Python).",
            )
            mark = "."
        numbers = text.str.replace_many([_OTHER[mark], " ", "'", mark], ["", "", "", "."])
        numbers = numbers.cast(pl.Float64, strict=False)
        wrong = ~text.str.contains(_spelling(mark)) & ~numbers.is_infinite().fill_null(False)
        if wrong.any():
            other = option("decimal", "comma" if mark == "." else "point")
            cells.refuse(
                wrong & text.str.contains(_spelling(_OTHER[mark])),
                f"has another decimal mark than {mark!r}. Write all numbers in one way, or give {other}.",
            )
            cells.refuse(wrong, "is not a number. Correct it, or leave the cell empty to skip it.")
        return numbers


def _cast(text: pl.Series) -> pl.Series | None:
    numbers = text.cast(pl.Float64, strict=False)
    return numbers if numbers.null_count() == text.null_count() else None


def _mark(cells: Cells, text: pl.Series) -> str | None:
    """The column's decimal mark, which is looked for only if these cells have one."""
    return cells.mark() if text.str.contains("[.,]").any() else "."


def _few(cells: pl.Series, picked: pl.Series) -> pl.Series:
    return cells.filter(picked).unique(maintain_order=True).head(5).cast(pl.String)


def _finite(cells: Cells, numbers: pl.Series) -> pl.Series:
    if numbers.is_finite().all():
        return numbers
    cells.refuse(numbers.is_infinite(), "is infinite. Correct it, or leave the cell empty to skip it.")
    return numbers.fill_nan(None)
