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
    if np.isnan(numbers).all():
        return pl.Series(dtype=pl.String).clear(len(numbers))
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
    notes = pl.repeat(remark, len(fleet), dtype=pl.String, eager=True)
    units = np.flatnonzero((outliers > 0) | np.any([~np.isnan(times) for times in moments.values()], axis=0))
    if not len(units):
        return notes
    chosen = fleet.select(units)
    frame = pl.DataFrame(
        {
            name: _moments(chosen, times[units], 5 if name == "change" else 10)
            for name, times in moments.items()
        }
    ).with_columns(
        former_life=_text("%.4g", events.former_life[units]),
        shift_size=_text("%+.3g", events.shift_size[units]),
        shifts=events.shifts[units].astype(np.int64),
        outliers=outliers[units].astype(np.int64),
        real=_text("%.0f%%", 100 * np.clip(1 - probability[units], 0.01, 0.99)),
    )
    earlier_shifts = (
        pl.when(pl.col("shifts") > 1).then(pl.format(", the last of {}", "shifts")).otherwise(pl.lit(""))
    )
    runs = pl.when(pl.col("outliers") > 1).then(pl.format("{} times", "outliers"))
    last_run = pl.when(pl.col("outliers") > 1).then(pl.format("last {}", "outlier")).otherwise("outlier")
    left_out = pl.concat_str(
        pl.lit("outlier left out"),
        pl.concat_str(runs, last_run, separator=", ", ignore_nulls=True),
        separator=" ",
    )
    parts = [
        pl.format(
            "renewed {}, after a life of {}", "renewal", pl.col("former_life").fill_null("unknown length")
        ),
        pl.format("level shift: stepped by {} {}{}", "shift_size", "shift", earlier_shifts),
        pl.when(pl.col("outliers") > 0).then(left_out.str.strip_chars_end()),
        pl.format("sensor stuck on one value, last {}: its repeats are left out", "stuck"),
        pl.format("unconfirmed jump {}: the life gives it a {} chance of being real", "undecided", "real"),
        pl.format(
            "change point {}: it wears faster than the model expects, and the life allows for it", "change"
        ),
        pl.format("last row marked bad or off the scale, but still in service {}", "seen"),
        pl.format("recorded as failed {}", "failure"),
        pl.lit(remark, pl.String),
    ]
    return notes.scatter(
        units, frame.select(pl.concat_str(parts, separator="; ", ignore_nulls=True)).to_series()
    )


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
