"""The table's `note` column: what the posterior says has happened to each unit."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl

from ...kernels.scoring.state import posterior
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import last_readings
from .snapshot import Snapshot

_NOTABLE = 0.25  # A change point that is less likely than this widens the life, but gets no note.
_COUNTED = {
    "outlier left out": "outliers",
    "stuck": "a stuck sensor",
    "level shift": "a level shift",
    "renewed": "a renewal",
    "unconfirmed": "an unconfirmed jump",
    "change point": "a change point",
    "marked bad": "last rows marked bad",
    "recorded as failed": "a recorded failure",
    "no interval": "no interval",
}


def _text(pattern: str, numbers: Floats) -> pl.Series:
    """Numbers in a printf format, and null for NaN."""
    distinct, places = np.unique(numbers, return_inverse=True)
    texts = pl.Series(np.char.mod(pattern, distinct).astype(str), dtype=pl.String).gather(places)
    return texts.scatter(np.flatnonzero(np.isnan(numbers)), None)


def _moments(fleet: Fleet, times: Floats, digits: int) -> pl.Series:
    """Each unit's time as the data gave it, and null for NaN."""
    if fleet.origins is None:
        return _text(f"at %.{digits}g", times)
    dates = fleet.dates(times)
    return dates.dt.to_string("on %Y-%m-%d" + " %H:%M" * (dates.dtype != pl.Date))


def _change_points(known: Snapshot) -> Floats:
    """The time of each unit's latest change point, if its posterior probability is notable."""
    found, (_, contested, rivals) = known.events.change_time.copy(), known.filtered
    if (usual := known.model.usual_steps) is not None and usual.outrun:
        return found * np.nan
    if len(contested):
        times = rivals.hypotheses.events.change_time
        weights = np.where(np.isnan(times), 0.0, posterior(rivals))
        likeliest = times[np.arange(len(times)), np.argmax(weights, axis=1)]
        found[contested] = np.where(weights.sum(axis=1) >= _NOTABLE, likeliest, np.nan)
    return found


def unit_notes(known: Snapshot, remark: str | None = None) -> pl.Series:
    """A note for each unit, which is null for an ordinary one. A `remark` goes on every unit."""
    fleet, events, log, (since, probability) = known.fleet, known.events, known.log, known.undecided()
    pending = events.outlier_time == since
    outliers = np.round(events.outliers) - pending
    moments = {
        "renewal": np.where(events.renewals > 0, events.birth, np.nan),
        "shift": np.where(events.shift_time == since, np.nan, events.shift_time),
        "outlier": np.where(pending, np.nan, events.outlier_time),
        "stuck": np.where(log.repeats.stuck < events.birth, np.nan, log.repeats.stuck),
        "undecided": since,
        "change": _change_points(known),
        "seen": np.where(log.seen > last_readings(fleet)[0], log.seen, np.nan),
        "failure": known.failures,
    }
    notes = pl.Series([remark], dtype=pl.String).new_from_index(0, len(fleet))
    units = np.flatnonzero((outliers > 0) | np.any([~np.isnan(times) for times in moments.values()], axis=0))
    if not len(units):
        return notes
    chosen = fleet if fleet.origins is None else fleet.select(units)
    columns = {
        name: _moments(chosen, times[units], 5 if name == "change" else 10)
        for name, times in moments.items()
        if not np.isnan(times[units]).all() or (name == "outlier" and np.any(outliers > 0))
    }
    parts = {
        "renewal": lambda: _renewal(events.former_life[units]),
        "shift": lambda: _level_shift(events.shift_size[units], events.shifts[units]),
        "outlier": lambda: _outliers(outliers[units]),
        "stuck": lambda: pl.format("sensor stuck on one value, last {}: its repeats are left out", "stuck"),
        "undecided": lambda: _unconfirmed(probability[units]),
        "change": lambda: pl.format(
            "change point {}: it wears faster than the model expects, and the life allows for it", "change"
        ),
        "seen": lambda: pl.format("last row marked bad or off the scale, but still in service {}", "seen"),
        "failure": lambda: pl.format("recorded as failed {}", "failure"),
    }
    # An expression takes longer to build and plan than to run, so only those that some unit needs are made.
    needed = [part() for name, part in parts.items() if name in columns]
    joined = pl.concat_str(*needed, pl.lit(remark, pl.String), separator="; ", ignore_nulls=True)
    return notes.scatter(units, pl.DataFrame(columns).select(joined).to_series())


def _renewal(former_lives: Floats) -> pl.Expr:
    length = _text("%.4g", former_lives).fill_null("unknown length")
    return pl.format("renewed {}, after a life of {}", "renewal", length)


def _level_shift(sizes: Floats, counts: Floats) -> pl.Expr:
    count = pl.lit(pl.Series(counts.astype(np.int64)))
    earlier = pl.when(count > 1).then(pl.format(", the last of {}", count)).otherwise(pl.lit(""))
    return pl.format("level shift: stepped by {} {}{}", _text("%+.3g", sizes), "shift", earlier)


def _outliers(counts: Floats) -> pl.Expr:
    count = pl.lit(pl.Series(counts.astype(np.int64)))
    runs = pl.when(count > 1).then(pl.format("{} times", count))
    last_run = pl.when(count > 1).then(pl.format("last {}", "outlier")).otherwise("outlier")
    when = pl.concat_str(runs, last_run, separator=", ", ignore_nulls=True)
    return pl.when(count > 0).then(pl.format("outlier left out {}", when).str.strip_chars_end())


def _unconfirmed(probabilities: Floats) -> pl.Expr:
    real = _text("%.0f%%", 100 * np.clip(1 - probabilities, 0.01, 0.99))
    return pl.format("unconfirmed jump {}: the life gives it a {} chance of being real", "undecided", real)


def count_notes(parts: Iterable[pl.DataFrame]) -> list[str]:
    """A line that counts the notes in the parts of a table from `predict`, if it has any."""
    counts, noted, units = Counter[str](), 0, 0
    for part in parts:
        notes = part["note"].drop_nulls()
        counts.update(
            {name: int(notes.str.contains(word, literal=True).sum()) for word, name in _COUNTED.items()}
        )
        noted, units = noted + len(notes), units + part.height
    found = ", ".join(f"{count:,} with {name}" for name, count in counts.items() if count)
    return [f"See the note on {noted:,} of the {units:,} units: {found}."] if found else []
