"""A fleet as it was known at an earlier time. `Fleet` uses this, so fleets are typed loosely here."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats
from ..tables import clock
from ..tables.records import flattened, ragged


def cut(fleet: Any, ages: Floats) -> Any:
    """The fleet without any row that is later than each unit's age."""
    kept = fleet.where(fleet.times <= np.repeat(ages, fleet.lengths))
    events = {name: np.where(when <= ages, when, np.nan) for name, when in fleet._events().items()}
    kept = replace(kept, aside=None, **events)
    if fleet.adjusted is not None:
        adjusted = (rows[rows[:, 0] <= age] for rows, age in zip(fleet.adjusted, ages, strict=True))
        kept = replace(kept, adjusted=ragged(adjusted))
    if fleet.stress is not None and len(fleet):
        kept = _with_stress_until(kept, ages)
    if fleet.earlier is not None and (fleet.origins is not None or fleet.births is not None):
        kept = _before_renewals(kept, ages)
    return kept


def _with_stress_until(fleet: Any, ages: Floats) -> Any:
    stretches, counts = flattened(fleet.stress)
    units = np.repeat(np.arange(len(fleet)), counts)
    heads = np.cumsum(counts) - counts
    last_read = np.where(fleet.lengths > 0, np.append(fleet.times, 0.0)[fleet.offsets[1:] - 1], -np.inf)
    begins = np.roll(stretches[:, 0], 1)
    keep = (stretches[:, 0] <= ages[units]) | (begins < last_read[units])
    keep[heads] = True
    stretches, units = stretches[keep], units[keep]
    unfinished = (stretches[:, 0] > ages[units]) & (fleet.lengths[units] > 0)
    stretches[unfinished, 0] = last_read[units[unfinished]]
    stops = np.cumsum(np.bincount(units, minlength=len(fleet)))
    covariates = dict(zip(fleet.covariates, stretches[stops - 1, 1:].T, strict=True))
    return replace(fleet, covariates=covariates, stress=ragged(np.split(stretches, stops[:-1])))


def _before_renewals(fleet: Any, ages: Floats) -> Any:
    """Earlier lives cut at the same times. The last of them is the present life of a unit not yet renewed."""
    lives = fleet.earlier
    owners = lives.units.replace_strict(fleet.units, range(len(fleet)), return_dtype=pl.Int64).to_numpy()
    declared = np.zeros(len(fleet), bool) if fleet.births is None else ~np.isnan(fleet.births)
    unborn = np.where(declared, ages < 0, (fleet.lengths == 0) & (fleet.origins is not None))
    finite = np.isfinite(ages[owners])
    before = np.where(finite, np.minimum(ages[owners], 0.0), 0.0)
    if fleet.origins is None:
        own = before + fleet._shifts()[owners] - lives._shifts()
        own += 2 * np.spacing(fleet._shifts()[owners])  # So that rounding loses no reading at that very time.
    else:  # Whole microseconds, so that a reading at the very instant stays.
        elapsed = clock.to_elapsed(before, fleet.time_unit)
        own = clock.to_ages(fleet.origins[owners] + elapsed - lives.origins, fleet.time_unit)
    lives = cut(lives, np.where(finite & unborn[owners], own, np.inf))
    begun = lives.lengths > 0
    if lives.births is not None:
        begun |= ~np.isnan(lives.births) & (own >= 0)
    read = np.flatnonzero(begun & (finite | (ages[owners] > 0)))

    chosen = np.arange(len(fleet))
    waiting = read[unborn[owners[read]]]
    chosen[owners[waiting]] = len(fleet) + waiting  # A unit's lives are oldest first, so its last one wins.
    present = stacked(replace(fleet, earlier=None), lives).select(chosen)
    rest = read[~np.isin(len(fleet) + read, chosen)]
    return replace(present, thresholds=fleet.thresholds, earlier=lives.select(rest) if len(rest) else None)


def stacked(first: Any, second: Any) -> Any:
    """The units of one fleet, and then those of another."""

    def both(name: str) -> Floats | None:
        if (own := getattr(first, name)) is None:
            return None
        return np.append(
            own, np.full(len(second), np.nan) if (more := getattr(second, name)) is None else more
        )

    return replace(
        first,
        aside=None,
        units=pl.concat([first.units, second.units]),
        labels={role: pl.concat([column, second.labels[role]]) for role, column in first.labels.items()},
        offsets=np.append(first.offsets, first.offsets[-1] + second.offsets[1:]),
        covariates={
            name: np.append(column, second.covariates[name]) for name, column in first.covariates.items()
        },
        **{
            name: both(name)
            for name in ("times", "values", "origins", "thresholds", "seen", "failed", "stress", "channels")
        },
        **{name: both(name) for name in ("removed", "births", "adjusted")},
    )
