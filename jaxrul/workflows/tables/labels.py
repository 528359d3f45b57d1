"""Unit labels: a small integer for each row, and the natural order of the distinct ones."""

import string
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..notes import Caution
from .table import SAMPLE_ROWS

Codes = NDArray[np.int32]

_MOST_TYPED = 100_000  # Nobody types more labels.


def tidy(labels: pl.Series) -> pl.Series:
    """Numbers as they are, and everything else as text without stray spaces. Blank labels are null."""
    if labels.dtype.is_numeric():
        return labels.fill_nan(None) if labels.dtype.is_float() else labels
    text = labels.cast(pl.String)
    if (text.str.len_bytes() != text.str.len_chars()).any():
        # Spellings that nobody can tell apart on screen must not split a unit in two.
        text = text.str.normalize("NFC").str.replace_many(["\u00a0", "\u200b"], [" ", ""])
    text = text.str.strip_chars()
    return text.replace("", None) if "" in text else text


def as_text(labels: pl.Series) -> pl.Series:
    """Tidy labels as text. The number 7.0 is "7"."""
    text = labels.cast(pl.String)
    return text.str.replace(r"\.0+$", "") if labels.dtype.is_numeric() else text


def is_grouped(labels: pl.Series) -> bool:
    """Whether the first labels come in runs. The log of a large fleet begins with one row of each unit."""
    head = labels.head(SAMPLE_ROWS)
    return 2 * head.rle().len() <= len(head)


def encode(labels: pl.Series, others: Sequence[str] = ()) -> tuple[pl.Series, pl.Series]:
    """The distinct labels and `others` in natural order, and each row's position among them.

    Of rows that are grouped by unit, only the first of each run is looked up.
    """
    lengths, heads = labels.rle().struct.unnest() if is_grouped(labels) else (None, labels)
    if lengths is None and labels.dtype == pl.String:  # One pass of hashing gives both labels and codes.
        places = (
            (labels.cast(pl.Categorical(pl.Categories.random())).to_physical() + 1).fill_null(0).to_numpy()
        )
        rows = np.zeros(places.max(initial=0) + 1, np.int64)
        rows[places] = np.arange(len(places))
        units, positions = natural_order(labels.gather(rows[1:]).append(pl.Series(others, dtype=pl.String)))
        codes = pl.Series(np.append(np.int32(-1), positions).take(places))
        return units, codes.replace(-1, None) if labels.has_nulls() else codes
    units, _ = natural_order(heads.unique().append(pl.Series(others, dtype=labels.dtype)))
    if units.dtype == pl.String:
        codes = heads.cast(pl.Enum(units)).to_physical().cast(pl.Int32)
    else:
        codes = heads.replace_strict(units, np.arange(len(units)), default=None, return_dtype=pl.Int32)
    if lengths is None:
        return units, codes
    codes = pl.Series(np.repeat(codes.fill_null(-1).to_numpy(), lengths.to_numpy()))
    return units, codes.replace(-1, None) if labels.has_nulls() else codes


def lookalike_notes(units: pl.Series) -> list[str]:
    """A note on labels that differ only in case, spacing or a stop, usually by a slip of the hand."""
    if units.dtype != pl.String or len(units) > _MOST_TYPED:
        return []
    plain = units.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|[.,;:]+$", "")
    alike = units.filter(plain.is_duplicated()).to_list()
    kind = "Kept as separate units, though they differ only in how they are typed: {units:list}."
    return [Caution(kind, units=alike)] if alike else []


def within_files(units: pl.Series, cells: pl.DataFrame, files: list[str]) -> tuple[pl.Series, pl.Series]:
    """`encode` for labels such as "rig1/P7". A file that is named after its one unit is that label."""
    file = pl.lit(pl.Series(files)).gather(pl.col("file") - 1)
    unit = pl.lit(as_text(units)).gather("unit")
    alone = file.str.split("/").list.contains(unit) & (pl.col("unit").n_unique().over("file") == 1)
    return encode(cells.select(pl.when(alone).then(file).otherwise(file + "/" + unit)).to_series())


def natural_order(labels: pl.Series) -> tuple[pl.Series, Codes]:
    """The distinct labels with 2 before 10, and the position among them of each one given (null is -1)."""
    frame = pl.DataFrame({"label": labels, "key": _sort_key(labels)}).with_row_index()
    frame = frame.drop_nulls("label").sort("key", "label")
    ordered = frame["label"]
    first = ordered.ne_missing(ordered.shift(1))
    positions = np.full(len(labels), -1, np.int32)
    positions[frame["index"].to_numpy()] = np.cumsum(first.to_numpy()) - 1
    return ordered.filter(first).rename("unit").rechunk(), positions


def _sort_key(labels: pl.Series) -> pl.Series:
    if labels.dtype != pl.String:
        return labels
    # Most fleets are one prefix and a number, which needs no regular expression per label.
    prefix = str(labels.min()).rstrip(string.digits)
    numbers = labels.str.strip_prefix(prefix).cast(pl.UInt64, strict=False)
    if numbers.null_count() == labels.null_count() and str(labels.max()).startswith(prefix):
        return numbers
    padded = labels.str.to_lowercase().str.replace_all(r"[0-9]+", "0" * 19 + "${0}")
    return padded.str.replace_all(r"0*([0-9]{20})", "${1}")
