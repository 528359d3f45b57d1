"""The table's `note` column: what the posterior and the rows say has happened to each unit."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import direction_sign
from ...kernels.scoring.departures import former_shares
from ...kernels.scoring.settings import SETTINGS
from ...kernels.scoring.state import posterior
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import last_readings
from ..notes import Note
from ..tables.ordering import Aside
from .snapshot import Snapshot

COUNTED = "See the note on {count}."
"""The kind of the note that counts those of units."""

_NOTABLE = 0.25  # A change point that is less likely than this widens the life, but gets no note.
_IN_DOUBT = (
    ", unless the gauge is dead or in another unit of measure: it has not worn like the fleet since, so the "
    "interval allows for its former life"
)
_ASIDE = {
    Aside.RESTART: "its last rows go back to a young age, and wait until a third shows if it was replaced",
    Aside.MISTYPED: "a row is left out, since its time is out of order and far from the rest",
    Aside.AHEAD: "its last row is far later than any other, and waits until the next shows if that is right",
    Aside.LATE: "rows came too late to be applied: restart it if it was replaced, or else rebuild the state",
}


@dataclass(frozen=True)
class _Tally:
    """How many units have a note, and how many have each kind. Batches add theirs."""

    noted: int
    kinds: Counter[str]

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(self.noted + other.noted, self.kinds + other.kinds)

    def __str__(self) -> str:
        return f"{self.noted:,} of the units: " + ", ".join(
            f"{n:,} with {what}" for what, n in self.kinds.items()
        )


class _Finding(NamedTuple):
    what: str  # In a count of units.
    times: Floats  # When each unit had it, or NaN.
    wording: Callable[[int, str], str]  # From a unit and that moment.


def _findings(known: Snapshot) -> list[_Finding]:
    events = known.events
    fleet = known.fleet
    since, probability = known.filtered.undecided()
    pending = events.outlier_time == since
    outliers = np.round(events.outliers) - pending
    real = np.clip(1 - probability, 0.01, 0.99)
    changes, excess = _change_points(known)
    likeliest = known.filtered.likeliest.hypotheses
    doubted = former_shares(likeliest, direction_sign(known.direction))[:, 0] > SETTINGS.former_life / 2

    def renewal(unit: int, when: str) -> str:
        length = events.former_life[unit]
        life = "unknown length" if np.isnan(length) else f"{length:.4g}"
        return f"renewed {when}, after a life of {life}" + _IN_DOUBT * bool(doubted[unit])

    def level_shift(unit: int, when: str) -> str:
        earlier = f", the last of {events.shifts[unit]:.0f}" if events.shifts[unit] > 1 else ""
        return f"level shift: stepped by {events.shift_size[unit]:+.3g} {when}{earlier}" + _IN_DOUBT * bool(
            doubted[unit]
        )

    def outlier(unit: int, when: str) -> str:
        when = "" if pending[unit] else when
        if outliers[unit] > 1:
            when = f"{outliers[unit]:.0f} times" + (when and f", last {when}")
        return f"outlier left out {when}".rstrip()

    def jump(unit: int, when: str) -> str:
        return f"unconfirmed jump {when}: the life gives it a {real[unit]:.0%} chance of being real"

    def change_point(unit: int, when: str) -> str:
        pace = "faster" if excess[unit] > 0 else "more slowly"
        return f"change point {when}: it wears {pace} than the model expects, and the life allows for it"

    def faulty(unit: int, when: str) -> str:
        assert known.model.sensors is not None
        names = [known.model.sensors.names[at] for at in np.flatnonzero(~np.isnan(known.faults[unit]))]
        return (
            f"faulty sensor {', '.join(names)} left out, last {when}: it disagrees with its past and the rest"
        )

    def saying(sentence: str) -> Callable[[int, str], str]:
        return lambda unit, when: sentence.format(when)

    renewed = events.renewals > 0
    if fleet.births is not None:  # A declared replacement is no news, once the new part has been read on.
        renewed &= np.isnan(fleet.births) | (events.birth > 0) | (fleet.lengths < 2)
    found = [
        _Finding("a renewal", np.where(renewed, events.birth, np.nan), renewal),
        _Finding(
            "a level shift", np.where(events.shift_time == since, np.nan, events.shift_time), level_shift
        ),
        _Finding("outliers", np.where(outliers > 0, events.outlier_time, np.nan), outlier),
        _Finding(
            "a stuck sensor",
            np.where(known.stuck < events.birth, np.nan, known.stuck),
            saying("sensor stuck on one value, last {}: its repeats are left out"),
        ),
        _Finding("a faulty sensor", np.fmax.reduce(known.faults, axis=1, initial=np.nan), faulty),
        _Finding("an unconfirmed jump", since, jump),
        _Finding("a change point", changes, change_point),
    ]
    if fleet.seen is not None:
        seen = np.where(fleet.seen > last_readings(fleet)[0], fleet.seen, np.nan)
        sentence = "last row marked bad or off the scale, but still in service {}"
        found.append(_Finding("last rows marked bad", seen, saying(sentence)))
    if fleet.adjusted is not None:
        latest = np.array([rows.max(initial=-np.inf) for rows in fleet.adjusted])
        last = last_readings(fleet)[0]
        unread = np.where((latest > last) & ~np.isclose(latest, last, 1e-9), latest, np.nan)
        sentence = "adjusted {} and not read since, so its level is that from before"
        found.append(_Finding("an adjustment", unread, saying(sentence)))
    found.append(_Finding("a recorded failure", known.failures, saying("recorded as failed {}")))
    aside = np.zeros(len(fleet), np.int8) if fleet.aside is None else fleet.aside
    for reason, sentence in _ASIDE.items() if aside.any() else ():
        found.append(_Finding("rows set aside", np.where(aside & int(reason), 0.0, np.nan), saying(sentence)))
    if known.model.basis is not None:
        sentence = "a straight line through two readings: no interval"
        found.append(_Finding("no interval", np.zeros(len(fleet)), saying(sentence)))
    return found


def _change_points(known: Snapshot) -> tuple[Floats, Floats]:
    """The time of each unit's latest change point, if it is likely enough to note; and the way it went."""
    likeliest, contested, rivals = known.filtered
    found = known.events.change_time.copy()
    excess = likeliest.hypotheses.departure.excess[:, 0].copy()
    if len(contested):
        times = rivals.hypotheses.events.change_time
        weights = np.where(np.isnan(times), 0.0, posterior(rivals))
        best = np.arange(len(times)), np.argmax(weights, axis=1)
        found[contested] = np.where(weights.sum(axis=1) >= _NOTABLE, times[best], np.nan)
        excess[contested] = rivals.hypotheses.departure.excess[best]
    if (usual := known.model.usual_steps) is not None and usual.outrun:
        found[:] = np.nan
    return (
        found if known.fleet.origins is not None else pl.Series(found).round_sig_figs(5).to_numpy()
    ), excess


def _moments(fleet: Fleet, times: Floats) -> list[str]:
    """The times that are not NaN, as the data gave them."""
    if fleet.origins is None:
        return [f"at {time:.10g}" for time in (times + fleet._shifts())[~np.isnan(times)].tolist()]
    dates = fleet.dates(times).filter(~np.isnan(times))
    return dates.dt.to_string("on %Y-%m-%d" + " %H:%M" * (dates.dtype != pl.Date)).to_list()


def unit_notes(known: Snapshot) -> tuple[pl.Series, list[str]]:
    """A note for each unit, which is null for an ordinary one; and one that counts them."""
    notes: dict[int, str] = {}
    kinds = Counter[str]()
    for what, times, wording in _findings(known):
        if units := np.flatnonzero(~np.isnan(times)).tolist():
            kinds[what] += len(units)
            for unit, when in zip(units, _moments(known.fleet, times), strict=True):
                notes[unit] = (f"{notes[unit]}; " if unit in notes else "") + wording(unit, when)
    column = pl.Series(dtype=pl.String).clear(len(known.fleet))
    if not notes:
        return column, []
    return column.scatter(list(notes), list(notes.values())), [Note(COUNTED, count=_Tally(len(notes), kinds))]
