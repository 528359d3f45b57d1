"""Whether each unit is in service, has failed, was removed or has fallen silent."""

from enum import IntEnum
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats, Indices, Mask
from ..data.fleet import Fleet
from ..data.lives import clock_offsets
from .snapshot import Snapshot

_GAPS = 10  # The latest gaps between a unit's readings, of which the longest is its usual one.
_SILENCE = 8  # A silent unit has gone unread for more than this many usual gaps,
_SILENT_SHARE = 0.05  # and for more than this share of its age, so that a short outage is none.
_LATEST = 0.9  # The quantile of the units' last readings that is the fleet's, whatever a few odd ones say.


class Status(IntEnum):
    """A system has the greatest of its parts'."""

    REMOVED = 0
    SILENT = 1
    IN_SERVICE = 2
    FAILED = 3


def statuses(known: Snapshot, as_of: Any = None) -> pl.Series:
    """Each unit's `status`, as the table has it."""
    return _worded(status_codes(known, as_of))


def _worded(codes: Indices) -> pl.Series:
    return pl.Series("status", [one.name.lower().replace("_", " ") for one in Status]).gather(codes)


def last_instants(known: Snapshot) -> Floats:
    """When each unit was last seen, on a clock that all share. It is NaN where a meter has restarted."""
    fleet = known.fleet
    instants = known.now() + clock_offsets([fleet])[0]
    if fleet.origins is None:
        undeclared = True if fleet.births is None else np.isnan(fleet.births)
        instants[(known.events.renewals > 0) & (known.events.birth == 0) & undeclared] = np.nan
    return instants


def status_codes(known: Snapshot, as_of: Any = None, latest: Floats | None = None) -> Indices:
    """Each unit's `Status`.

    Args:
        known: The fleet.
        as_of: A date or a time. Later events have not happened.
        latest: For each unit, an instant at which its neighbours were still read. With dates or `as_of`, the
            fleet's latest reading is one too. Plain ages alone do not say how long ago a unit was read.
    """
    fleet = known.fleet
    codes = np.full(len(fleet), int(Status.IN_SERVICE))
    if fleet.origins is not None or (as_of is not None and not fleet.installed) or latest is not None:
        instants = last_instants(known)
        latest = instants if latest is None else latest
        if (fleet.origins is not None or as_of is not None) and not np.isnan(instants).all():
            latest = np.fmax(latest, np.nanquantile(instants, _LATEST, method="higher"))
        codes[_is_long(fleet, latest - instants, known.now() - known.events.birth)] = Status.SILENT
    present = np.inf if as_of is None else fleet.age_at(as_of)
    codes[known.failures <= present] = Status.FAILED
    if fleet.removed is not None:
        codes[fleet.removed <= present] = Status.REMOVED
    return codes


def _is_long(fleet: Fleet, waits: Floats, ages: Floats) -> Mask:
    """Whether each unit has waited far longer for a reading than it and its fleet usually do."""
    long = waits > _SILENT_SHARE * ages
    read = np.flatnonzero(fleet.lengths > 1)
    if not long.any() or not len(read):
        return np.zeros(len(fleet), bool)
    usual = np.zeros(len(fleet))
    for back in range(1, _GAPS + 1):
        rows = np.maximum(fleet.offsets[read + 1] - back, fleet.offsets[read] + 1)
        usual[read] = np.maximum(usual[read], fleet.times[rows] - fleet.times[rows - 1])
    return long & (waits > _SILENCE * np.maximum(usual, np.median(usual[read])))


def with_status(table: pl.DataFrame, codes: Indices, as_of: Any) -> pl.DataFrame:
    """The table with its `status`. A removed unit has no life, nor has a silent one from a later moment."""
    lifeless = codes <= (Status.REMOVED if as_of is None else Status.SILENT)
    if lifeless.any():
        forecasts = pl.col("^(rul_q.*|date_q.*|p_.*|replace_.*|side|cause|rate)$")
        table = table.with_columns(pl.when(pl.Series(~lifeless)).then(forecasts))
    return table.with_columns(_worded(codes))
