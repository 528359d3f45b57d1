"""Stress that changes over a unit's life, and the exposure that it adds up to.

A unit's history is an array with a row for each stretch of constant stress: the age at which the stretch
ends, and then each covariate. The first stretch reaches back to age 0.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.processes.effects import LAWS, LogLinear
from ..arrays import Floats
from ..errors import InputError
from ..tables.records import flattened, ragged
from .fleet import Fleet
from .observed import ends


def stress_histories(fleet: Fleet, names: Iterable[str]) -> Any:
    """Each unit's history of these covariates until its last reading, whether or not they change."""
    names = list(names)
    last = ends(fleet, fleet.times)[1]
    if missing := [name for name in names if name not in fleet.covariates]:
        raise InputError(
            f"The fleet has no covariate {missing[0]!r}. Read it with --covariate (in Python, covariates=)."
        )
    if fleet.stress is None:
        return ragged(np.column_stack([last, *(fleet.covariates[name] for name in names)])[:, None])
    columns = [0, *(1 + list(fleet.covariates).index(name) for name in names)]
    cut = [
        rows[: np.searchsorted(rows[:, 0], age) + 1, columns]
        for rows, age in zip(fleet.stress, last, strict=True)
    ]
    for rows, age in zip(cut, last, strict=True):
        rows[-1, 0] = age
    return ragged(cut)


def changing(fleet: Fleet, names: Iterable[str]) -> list[str]:
    """Those of these covariates that change within some unit's life."""
    names = list(names)
    lives = [one for one in (fleet, fleet.earlier) if one and one.stress is not None]
    if not names or not lives:
        return []
    ranges = [np.ptp(rows[:, 1:], axis=0) for one in lives for rows in stress_histories(one, names)]
    return [name for name, varies in zip(names, np.any(ranges, axis=0), strict=True) if varies]


def stress_rows(fleet: Fleet, names: Iterable[str]) -> tuple[Fleet, dict[str, Floats]]:
    """The readings, with a NaN one wherever stress changes between two; and each row's covariates."""
    if fleet.stress is None or not len(fleet.times):
        return fleet, {name: np.repeat(fleet.covariates[name], fleet.lengths) for name in names}
    stretches, counts = flattened(fleet.stress)
    stretch_ends = stretches[:, 0].copy()
    stretch_ends[np.cumsum(counts) - 1] = np.inf  # A unit's last stretch covers any later reading.
    units = np.repeat(np.tile(np.arange(len(fleet)), 2), np.append(fleet.lengths, counts))
    times = np.append(fleet.times, stretch_ends)
    order = np.lexsort((times, units))
    units, times, is_end = units[order], times[order], order >= len(fleet.times)
    stretch = np.cumsum(is_end) - is_end
    at_reading = (times == np.roll(times, 1)) & (np.diff(units, prepend=-1) == 0)
    keep = ~is_end | (~at_reading & (times < ends(fleet, fleet.times)[1][units]))
    values = np.append(fleet.values, np.full(len(stretches), np.nan))[order[keep]]
    offsets = np.searchsorted(units[keep], np.arange(len(fleet) + 1))
    columns = {name: stretches[stretch[keep], 1 + list(fleet.covariates).index(name)] for name in names}
    return replace(fleet, offsets=offsets, times=times[keep], values=values), columns


class Exposure(NamedTuple):
    """A fleet's clocks of exposure, as a fit takes them. Without an effect, exposure is age."""

    effect: LogLinear | None
    fleet: Fleet  # It has the history of stress.

    def readings(self, fleet: Fleet) -> Fleet:
        """Readings of the same units, with exposure for time."""
        if self.effect is None:
            return fleet
        stressed = replace(fleet, stress=self.fleet.stress, covariates=self.fleet.covariates)
        rows, columns = stress_rows(stressed, self.effect.names)
        with np.errstate(all="ignore"):  # A stress outside its law's range gives that unit no exposure.
            pace = self.effect.factor(np, np.column_stack(list(columns.values())))
        frame = pl.DataFrame(
            {"unit": np.repeat(np.arange(len(rows)), rows.lengths), "time": rows.times, "pace": pace}
        )
        elapsed = pl.col("time") - pl.col("time").shift(fill_value=0.0)
        exposures = frame.select((pl.col("pace") * elapsed).cum_sum().over("unit")).to_series().to_numpy()
        return replace(fleet, times=exposures[~np.isnan(rows.values)], stress=None, earlier=None)


def checked_laws(laws: Mapping[str, str] | None, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """The law of each covariate, or None if all are log-linear."""
    for name, law in (laws := laws or {}).items():
        if name not in names:
            raise InputError(f"There is a law for {name!r}, which is not one of the covariates.")
        if law not in LAWS:
            raise InputError(f"The law of {name!r} is one of {', '.join(LAWS)}; not {law!r}.")
    chosen = tuple(laws.get(name, "log-linear") for name in names)
    return chosen if set(chosen) - {"log-linear"} else None


def on_scale(stresses: Floats, names: tuple[str, ...], laws: tuple[str, ...] | None) -> Floats:
    """Columns of stress, each on the scale where its law is log-linear."""
    columns = []
    for name, law, column in zip(names, laws or ["log-linear"] * len(names), stresses.T, strict=True):
        if np.any(column <= LAWS[law].least):
            raise InputError(
                f"The law {law!r} needs {name!r} above {LAWS[law].least:g}, not {np.nanmin(column):g}."
            )
        columns.append(LAWS[law].scale(np, column))
    return np.column_stack(columns)


def with_laws(effect: LogLinear, laws: tuple[str, ...] | None) -> LogLinear:
    """An effect that was fitted to stresses `on_scale`, as one that takes them as they are."""
    if laws is None:
        return effect
    centre = [LAWS[law].stress(np, value) for law, value in zip(laws, effect.centre, strict=True)]
    return effect.replace(centre=centre, laws=laws)
