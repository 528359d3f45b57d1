"""Unit labels: a small integer for each row, and the natural order of the distinct ones."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError

Codes = NDArray[np.int32]


def encode(batches: Iterable[tuple[int, pl.Series]], height: int) -> tuple[pl.Series, Codes]:
    """The distinct labels as they are spelt, null included, and each row's position among them.

    Only the first label of each run is looked up, so rows grouped by unit cost almost nothing.
    """
    codes, known = np.empty(height, np.int32), pl.DataFrame()
    for start, batch in batches:
        if batch.dtype.is_nested() or batch.dtype == pl.Object:
            raise InputError(f"Unit labels are text or numbers, not {batch.dtype}.")
        if not batch.dtype.is_numeric():
            batch = batch.cast(pl.String)
        runs = batch.rle().struct.unnest() if 4 * batch.head(1000).rle().len() <= 1000 else None
        heads, places = (batch if runs is None else runs["value"]), slice(None)
        if runs is None and batch.dtype == pl.String:
            heads, places = _factorised(batch)
        known, found = _look_up(known if start else heads.to_frame("label").clear(), heads.to_frame("label"))
        codes[start : start + len(batch)] = (
            found[places] if runs is None else np.repeat(found, runs["len"].to_numpy())
        )
    return known.to_series(), codes


def _factorised(text: pl.Series) -> tuple[pl.Series, NDArray[np.uint32]]:
    """The distinct cells, null included, and each cell's position among them. It is quicker than a join."""
    categories = text.cast(pl.Categorical(pl.Categories.random())).to_physical()
    places = (categories + 1).fill_null(0).to_numpy()
    rows = np.full(int(places.max(initial=0)) + 1, -1)
    rows[places] = np.arange(len(places))
    used = rows >= 0
    return text.gather(rows[used]), (np.cumsum(used, dtype=np.uint32) - 1).take(places)


def _look_up(known: pl.DataFrame, labels: pl.DataFrame) -> tuple[pl.DataFrame, Codes]:
    """The known labels with the new ones at the end, and the position of each of `labels`."""

    def positions(wanted: pl.DataFrame, among: pl.DataFrame, offset: int) -> pl.Series:
        among = among.with_row_index(offset=offset)
        return wanted.join(among, on="label", how="left", nulls_equal=True, maintain_order="left")["index"]

    found = positions(labels, known, 0)
    if found.has_nulls():
        unknown = labels.filter(found.is_null())
        new = unknown.unique()
        found = found.scatter(found.is_null().arg_true(), positions(unknown, new, len(known)))
        known = pl.concat([known, _detached(new)])
    return known, found.cast(pl.Int32).to_numpy()


def _detached(labels: pl.DataFrame) -> pl.DataFrame:
    """A copy of text, which would otherwise keep the whole batch that it was cut from alive."""
    return labels.select(pl.col("label") + "") if labels.dtypes[0] == pl.String else labels


def tidy(labels: pl.Series) -> pl.Series:
    """Integers as Int64 and everything else as text without stray spaces. Blank labels are null."""
    if labels.dtype.is_float():
        labels = labels.fill_nan(None)
    if labels.dtype.is_numeric():
        whole = labels.cast(pl.Int64, strict=False)
        if whole.null_count() == labels.null_count() and (whole == labels).all():
            return whole
    text = labels.cast(pl.String)
    if (text.str.len_bytes() != text.str.len_chars()).any():
        # Spellings that nobody can tell apart on screen must not split a unit in two.
        text = text.str.normalize("NFC").str.replace_many(["\u00a0", "\u200b"], [" ", ""])
    return text.str.strip_chars().replace("", None)


def lookalikes(units: pl.Series) -> pl.Series:
    """Labels that differ from another only in case, spacing or a stop, usually by a slip of the hand."""
    if units.dtype != pl.String or len(units) > 100_000:  # Nobody types that many.
        return units.clear()
    plain = units.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|[.,;:]+$", "")
    return units.filter(plain.is_duplicated())


def natural_order(labels: pl.Series) -> tuple[pl.Series, Codes]:
    """The distinct labels with 2 before 10, and the position among them of each one given (null is -1)."""
    frame = pl.DataFrame({"label": labels, "key": _sort_key(labels)}).with_row_index()
    frame = frame.drop_nulls("label").sort("key", "label")
    ordered = frame["label"]
    first = ordered.ne_missing(ordered.shift(1))
    positions = np.full(len(labels), -1, np.int32)
    positions[frame["index"].to_numpy()] = np.cumsum(first.to_numpy()) - 1
    return ordered.filter(first).rename("unit").rechunk(), positions


def within_files(
    units: pl.Series, codes: Codes, files: Sequence[str], heights: Sequence[int]
) -> tuple[pl.Series, Codes]:
    """New labels such as "rig1/P7", and each row's position among them. Files have `heights` rows each."""
    text = units.cast(pl.String)
    labels, joined, seen = [], [], 0
    for file, part in zip(files, np.split(codes, np.cumsum(heights)[:-1]), strict=True):
        own, positions = np.unique(part, return_inverse=True)
        for name in (text[int(code)] if code >= 0 else None for code in own):
            labels.append(name and (file if name in file.split("/") and len(own) == 1 else f"{file}/{name}"))
        joined.append(positions + seen)
        seen += len(own)
    labels += text.gather(np.setdiff1d(np.arange(len(units)), codes)).to_list()
    units, positions = natural_order(pl.Series(labels, dtype=pl.String))
    return units, positions[np.concatenate(joined)]


def shared_length(sequences: Sequence[Sequence[str]]) -> int:
    """The length of the start that all the sequences have in common."""
    places = zip(*sequences, strict=False)
    return sum(1 for _ in takewhile(lambda items: len(set(items)) == 1, places))


def _sort_key(labels: pl.Series) -> pl.Series:
    if labels.dtype != pl.String:
        return labels
    # Most fleets are one prefix and a number, which needs no regular expression per label.
    first = str(labels.min())
    shared = first[: shared_length([first, str(labels.max())])]
    numbers = labels.str.strip_prefix(re.sub(r"[0-9]+$", "", shared)).cast(pl.UInt64, strict=False)
    if numbers.null_count() == labels.null_count():
        return numbers
    padded = labels.str.to_lowercase().str.replace_all(r"[0-9]+", "0" * 19 + "${0}")
    return padded.str.replace_all(r"0*([0-9]{20})", "${1}")


def named(units: pl.Series) -> str:
    """The first few labels, for a message."""
    return ", ".join(map(str, units.head(5))) + f" and {len(units) - 5:,} more" * (len(units) > 5)
