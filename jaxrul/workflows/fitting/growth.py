"""Fits the gamma and inverse Gaussian processes, by the general route."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...kernels.failure import Direction, direction_sign
from ...kernels.parameters import declared
from ...kernels.processes import GROWTH_KINDS
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..errors import InputError
from .data import measure
from .general import general_covariance, maximise
from .result import STOPPED_SHORT, Fit

_MOST_NAMED = 3


def changes(fleet: Fleet, column: Floats) -> Floats:
    """Each reading's change from its unit's reading before, and NaN for a first."""
    found = np.diff(column, prepend=np.nan)
    found[fleet.offsets[:-1][fleet.lengths > 0]] = np.nan
    return found


def check_one_way(fleet: Fleet, kind: str, direction: Direction) -> None:
    """Refuse readings that go back."""
    back = np.flatnonzero(direction_sign(direction) * changes(fleet, fleet.values) < 0)
    if not len(back):
        return
    units = np.searchsorted(fleet.offsets, back[:_MOST_NAMED], side="right") - 1
    named = "; ".join(
        f"unit {fleet.units[int(unit)]} from {fleet.values[row - 1]:g} to {fleet.values[row]:g} "
        f"at time {fleet.times[row]:g}"
        for unit, row in zip(units, back, strict=False)
    )
    some = (
        "one reading goes backwards:" if len(back) == 1 else f"{len(back):,} readings go backwards, such as"
    )
    raise InputError(
        f"Under the kind {kind!r} wear only goes {direction}, but {some} {named}. "
        "Correct them, or use the kind 'linear', which allows for the error of a reading."
    )


def fit_growth(fleet: Fleet, kind: str, free: Iterable[str], fixed: Mapping[str, Any]) -> Fit:
    process = GROWTH_KINDS[kind]
    free = set(free)
    unknown = (free - {"drift_cov"}) | (set(fixed) - set(declared(process))) | (free & set(fixed))
    if unknown:
        raise InputError(
            f"The kind {kind!r} frees drift_cov, or fixes {', '.join(declared(process))}; not {min(unknown)}."
        )
    repeats = changes(fleet, fleet.values) == 0
    fleet = fleet.where(~repeats)
    scales = measure(fleet, (), Devices())
    steps, wear = (changes(fleet, column) for column in (fleet.times, fleet.values))
    drift = np.nansum(wear) / np.nansum(steps)
    diffusion = np.sqrt(np.nanmean((wear - drift * steps) ** 2 / steps))
    if not diffusion > 1e-6 * abs(drift) * scales.step**0.5:
        raise InputError(f"The readings lie exactly on one line, so the kind {kind!r} has no scatter to fit.")
    try:
        start = process(
            **{"drift": drift, "diffusion": diffusion, "drift_cov": len(free) * (drift / 5) ** 2, **fixed}
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Impossible parameter: {error}.") from None
    if start.shape != () or start.drift * drift < 0:
        raise InputError("A fixed parameter is one number, and a fixed drift has the sign of the wear.")
    model, likelihood, converged = maximise(start, fixed, fleet)

    notes = [] if converged else [STOPPED_SHORT]
    if repeats.any():
        notes.append(f"The fit joined {repeats.sum():,} steps that show no wear to the steps after them.")
    owners = np.repeat(np.arange(len(fleet)), fleet.lengths)
    spans, totals = (np.bincount(owners, np.nan_to_num(column)) for column in (steps, wear))
    misfit = np.sum((totals - drift * spans)[spans > 0] ** 2 / spans[spans > 0]) / diffusion**2
    if not np.any(start.drift_cov) and misfit > scales.units + 4 * (2 * scales.units) ** 0.5:
        notes.append(
            "The units wear at different rates, which this model lacks, so its intervals are too narrow. "
            "Fit it with --free drift_cov (in Python, free=)."
        )
    count = 2 + len(free) - len(set(fixed) - {"drift_cov"})
    errors = functools.partial(general_covariance, model, tuple(fixed), fleet)
    return Fit(
        model, kind, likelihood, converged, count, scales.units, scales.readings, tuple(notes), _errors=errors
    )
