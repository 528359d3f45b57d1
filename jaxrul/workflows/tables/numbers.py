"""Columns of numbers, with either decimal mark and any thousands separator, and gaps among them."""

import shlex

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..notes import counted, listed, option, shown
from .cells import BOUND, GAPS, MEASURED
from .table import Layout, Table

_LONGEST_GAP = max(len(gap.encode()) for gap in GAPS)
_MARKS = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_TYPESET = dict(zip("−’\u00a0\u202f\u2009０１２３４５６７８９．－＋", "-'   0123456789.-+", strict=True))
_EITHER_WAY = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 is a thousand or one and a bit.
# "I/O Timeout" and "Error 12" are states. "O.5" and "1..5" are slips, and are refused.
_STATE = r"^[^0-9]*$|^[^0-9]*\pL\pL|^#|^\pL-?[0-9]+$"
_LONG_CHUNK = 10_000


def _spelling(mark: str) -> str:
    """The pattern of a number with this decimal mark. Groups of two are Indian lakhs."""
    apart = rf"[{_OTHER[mark]} ']"
    grouped = rf"[1-9][0-9]{{0,2}}({apart}[0-9]{{3}})+|[1-9][0-9]?({apart}[0-9]{{2}})+{apart}[0-9]{{3}}"
    return rf"^[+-]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?$"


def without_gaps(text: pl.Series) -> pl.Series:
    """Text without stray spaces, and null where it says that there is no value."""
    text = text.str.strip_chars()
    if (text.str.len_bytes() > _LONGEST_GAP).all():
        return text
    return text.set(text.str.to_lowercase().is_in(GAPS).fill_null(False), None)


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.replace_many(list(_TYPESET), list(_TYPESET.values()))
    return without_gaps(text)


def _evidence(text: pl.Series) -> dict[str, int]:
    """For each decimal mark, the first cell that can be read with that mark only."""
    fits = {mark: text.str.contains(_spelling(mark)) for mark in _MARKS}
    only = {mark: (fits[mark] & ~fits[_OTHER[mark]]).arg_true() for mark in _MARKS}
    return {mark: cells[0] for mark, cells in only.items() if len(cells)}


def mixed_measures(place: str, measure: str, earlier: str) -> InputError:
    """The refusal of a cell whose unit of measure is not that of the cells before it."""
    return InputError(
        f"{place}: this is in {shown(measure)} but earlier cells are in {shown(earlier)}. "
        "Write them all in one unit of measure."
    )


class Numbers:
    """Reads the numbers of one table, whose columns settle each other's decimal mark.

    Attributes:
        bounds: For each column of readings that has cells such as <0.05, their rows.
        measures: Each unit of measure that the readings' cells carry, and where it is first seen.
    """

    def __init__(self, table: Table, layout: Layout, columns: list[int], notes: list[str]) -> None:
        self.table, self.layout, self.columns, self.notes = table, layout, columns, notes
        self.decimal = layout.decimal
        self.bounds: dict[int, NDArray[np.uint32]] = {}
        self.measures: dict[str, str] = {}
        self._marks: set[str] | None = None
        self._gaps: dict[str, int] = {}

    def readings(self, columns: list[int]) -> NDArray[np.float64]:
        """Columns of readings, end to end. Words for a state and the user's codes are gaps too."""
        parts = [self.read(column, readings=True) for column in columns]
        if self._gaps:
            self.notes.append(
                f"Took {counted(sum(self._gaps.values()), 'cell')} for gaps ({listed(self._gaps, 5)})."
            )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read(self, column: int, readings: bool = False) -> NDArray[np.float64]:
        """A column as finite numbers, with NaN for gaps."""
        numbers = np.empty(self.table.height)
        for start, cells in self.table.batches(column):
            if cells.dtype in (pl.String, pl.Categorical, pl.Enum):
                numbers[:] = self._from_text(column, readings).to_numpy()
                break
            if not cells.dtype.is_numeric() and cells.null_count() < len(cells):
                at = cells.is_not_null().arg_true()[0]
                raise InputError(
                    f"{self.table.locator(column)(start + at)}: {shown(cells[at])} is not a number."
                )
            # A file's row groups are copied one by one, since joining them first would be a second copy.
            chunks = cells.get_chunks() if len(cells) > _LONG_CHUNK * cells.n_chunks() else [cells]
            np.concatenate(
                [chunk.cast(pl.Float64).to_numpy() for chunk in chunks],
                out=numbers[start : start + len(cells)],
            )
        for code in self.layout.gap_codes if readings else ():
            number = pl.Series([code]).cast(pl.Float64, strict=False)
            if self.table.types[column] == pl.Float32:
                number = number.cast(pl.Float32)
            if (coded := numbers == number.to_numpy()[0]).any():
                numbers[coded] = np.nan
                self._gaps[code] = self._gaps.get(code, 0) + int(np.count_nonzero(coded))
        if (infinite := np.isinf(numbers)).any():
            at = int(infinite.argmax())
            raise InputError(
                f"{self.table.locator(column)(at)}: {shown(self.table.column(column, at, 1)[0])} is "
                "infinite. "
                "Correct it, or leave the cell empty to skip it."
            )
        return numbers

    def _from_text(self, column: int, readings: bool) -> pl.Series:
        cells = self.table.column(column).cast(pl.String)
        if self.layout.gap_codes:
            coded = self.layout.is_missing(cells)
            # A code of 0 for the readings must not take away age 0.
            cells = (
                self._as_gaps(cells, coded)
                if readings
                else cells.set(coded & cells.str.contains(_STATE), None)
            )
        plain = cells.cast(pl.Float64, strict=False)
        if plain.null_count() == cells.null_count() and self.decimal != ",":
            dotted = cells.str.contains(".", literal=True).arg_true()
            if not len(dotted) or not cells.gather(dotted.head(100)).str.contains(_EITHER_WAY).all():
                return plain
            everywhere = len(dotted) == len(cells) - cells.null_count()
            if everywhere and self.table.separator != ";" and "," not in self._neighbours():
                return plain
        text = _tidy(cells)
        if readings:
            text = self._without_states(column, text)
            if (bounded := text.str.contains(BOUND)).any():
                self.bounds[column], text = bounded.arg_true().to_numpy(), text.str.replace(BOUND, "")
        text = self._without_measure(column, text, readings)
        mark = self.decimal or self._mark(column, text)
        digits = text.str.replace_many([_OTHER[mark], " ", "'", mark], ["", "", "", "."])
        numbers = digits.cast(pl.Float64, strict=False)
        valid = text.str.contains(_spelling(mark)) | numbers.is_infinite().fill_null(False)
        if len(wrong := (~valid).arg_true()):
            raise self._not_a_number(column, cells, wrong, mark)
        if mark == "," and self.decimal is None:
            self.notes.append("Read numbers with a decimal comma.")
        return numbers

    def _as_gaps(self, text: pl.Series, gaps: pl.Series) -> pl.Series:
        for cell, count in text.filter(gaps).rename("cell").value_counts().sort("cell").rows():
            self._gaps[cell] = self._gaps.get(cell, 0) + count
        return text.set(gaps, None)

    def _without_states(self, column: int, text: pl.Series) -> pl.Series:
        """The cells without words such as "unavailable", unless those are most of them."""
        states = (text.str.contains(_STATE) & ~text.str.contains(r"(?i)^[+-]?inf(inity)?$")).fill_null(False)
        found, filled = states.arg_true(), len(text) - text.null_count()
        if 2 * len(found) > filled or 2 * len(found) == filled == 2:
            words = text.gather(found).unique(maintain_order=True)
            advice = f"Name the column of readings with {option('value')}"
            if len(words) <= 5:
                flags = " ".join(f"--missing={shlex.quote(word[:60])}" for word in words)
                advice += f", or if the words are gaps give {flags} (missing= in Python)"
            more = (
                f" ({len(found) - 1:,} more in this column, which is mostly text)" if len(found) > 1 else ""
            )
            raise InputError(
                f"{self.table.locator(column)(found[0])}: {shown(words[0])} is not a number{more}. {advice}."
            )
        return self._as_gaps(text, states)

    def _without_measure(self, column: int, text: pl.Series, readings: bool) -> pl.Series:
        """The numbers in cells such as "0.92 mm", if they all have the same unit of measure."""
        suffixed = text.str.contains(r"[\pL%‰²³]$|/[a-z]+\^?[23]$").fill_null(False)
        if not suffixed.any():
            return text
        bare, measures = text.set(~suffixed, None).str.extract_groups(MEASURED).struct.unnest()
        numeric = bare.str.contains(r"^[+-]?[0-9.,' ]+([eE][+-]?[0-9]+)?$").fill_null(False)
        if not numeric.any():
            return text
        locate, at = self.table.locator(column), numeric.arg_true()[0]
        measure = measures[at]
        if len(other := (numeric & (measures != measure)).arg_true()):
            raise mixed_measures(locate(other[0]), measures[other[0]], measure)
        signless = text.str.contains(r"^[+-]?[0-9.,' ]*[1-9][0-9.,' ]*([eE][+-]?[0-9]+)?$").arg_true()
        if measure != "%" and len(signless) > numeric.sum():
            return text  # A few slips, not a way of writing the column.
        if len(signless):
            raise InputError(
                f"{locate(signless[0])}: {shown(text[signless[0]])} has no "
                f"{'% sign' if measure == '%' else shown(measure)} but other cells have one. "
                "Write the whole column in one way."
            )
        if readings:
            self.measures.setdefault(measure, locate(at))
        self.notes.append(
            "Read percentages as they are written: 5% is 5."
            if measure == "%"
            else f"Read numbers without the {shown(measure)} after them."
        )
        return bare.str.strip_chars_end().zip_with(numeric, text)

    def _mark(self, column: int, text: pl.Series) -> str:
        """The decimal mark of a column: from its own cells, then its neighbours', then the separator."""
        locate = self.table.locator(column)
        found = _evidence(text)
        if len(found) == 2:
            first, second = sorted(found.values())
            raise InputError(
                f"{locate(second)}: {shown(text[second])} and the earlier {shown(text[first])} have "
                "different "
                "decimal marks. Write the whole column in one way."
            )
        doubtful = text.str.contains(_EITHER_WAY).arg_true()
        if found or not len(doubtful):
            return next(iter(found), ".")
        cells = text.gather(doubtful)
        seen = {mark for mark in _MARKS if cells.str.contains(mark, literal=True).any()}
        # Whoever writes 1.500 for one and a half also writes 750.000, never 750.
        like_thousands = cells.str.ends_with("0").any() and text.str.contains(r"^[+-]?[1-9][0-9]*$").any()
        usual = "," if self.table.separator == ";" else "."
        marks = self._neighbours()
        if len(marks) == 1 and (self.table.separator or marks == seen):
            if marks != seen:
                self.notes.append(f"Read the mark in {shown(cells[0])} as a thousands separator.")
            if not (like_thousands and marks == seen):
                return next(iter(marks))
        elif not marks and seen == {usual} and not like_thousands:
            return usual
        raise InputError(
            f"{locate(doubtful[0])}: in {shown(cells[0])} the mark could start the decimals or part the "
            "thousands. Give --decimal point or --decimal comma (decimal='point' or 'comma' in Python)."
        )

    def _neighbours(self) -> set[str]:
        if self._marks is None:
            columns = (
                self.table.column(column, 0, 100_000)
                for column in [*self.columns[:20], *self.columns[20:][-5:]]
            )
            self._marks = {
                m
                for cells in columns
                if cells.dtype == pl.String
                for m in _evidence(_tidy(cells).str.replace(MEASURED, "$1"))
            }
        return self._marks

    def _not_a_number(self, column: int, cells: pl.Series, wrong: pl.Series, mark: str) -> InputError:
        cell = cells[wrong[0]]
        advice = "Correct it, or leave the cell empty to skip it."
        if self.decimal and _tidy(pl.Series([cell])).str.contains(_spelling(_OTHER[mark])).all():
            advice = f"It would be with {option('decimal', _MARKS[_OTHER[mark]])}."
        more = f" ({len(wrong) - 1:,} more in this column)" if len(wrong) > 1 else ""
        return InputError(
            f"{self.table.locator(column)(wrong[0])}: {shown(cell)} is not a number{more}. {advice}"
        )
