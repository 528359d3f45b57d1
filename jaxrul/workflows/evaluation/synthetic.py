"""Fleets drawn from a model, for trying methods where the truth is known."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ...kernels.failure import Direction, direction_sign
from ...kernels.filter import initial_state
from ...kernels.processes import Process, members_of
from ...kernels.simulation.readings import simulate_readings
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.fleet import Fleet
from ..errors import InputError

MOST_READINGS = 200_000_000


def key_from(seed: int) -> jax.Array:
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**63):
        raise InputError(f"The seed must be a whole number from 0 to 2⁶³ − 1, not {seed!r}.")
    return jax.random.key(seed)


@double_precision()
def simulate_fleet(
    model: Process,
    units: int,
    times: ArrayLike,
    *,
    start: float | None = None,
    jitter: float = 0.0,
    threshold: float | None = None,
    direction: Direction | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
) -> Fleet:
    """A fleet of new units, labelled from 1, that follow the model from age 0.

    Args:
        model: From `fit` or `load`, or made by hand.
        units: How many units.
        times: The ascending ages at which units are read: one row for all, or a row each, padded with NaN.
        start: The level at age 0. By default the model's own, or else 0 (`box_cox_scale` under Box-Cox).
        jitter: From 0 to 1. Each reading comes early by up to this share of the gap before it.
        threshold: Ends each unit's history with its first reading at or past this value.
        direction: The way to the threshold; by default the model's own, or else up.
        covariates: For a model with an `effect`: by name, one value or one for each unit.
        seed: The same seed gives the same draws.

    Returns:
        A `Fleet` of the simulated readings.

    Examples:
        >>> model = jaxrul.Wiener(drift=1.0, diffusion=0.5)
        >>> jaxrul.simulate_fleet(model, units=3, times=[0.0, 1.0, 2.0])
        Fleet(3 units, 9 readings)
    """
    if not (isinstance(units, int | np.integer) and units >= 1):
        raise InputError(f"The number of units must be a whole number of at least 1, not {units!r}.")
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"The threshold must be a finite number, not {threshold}.")
    key = key_from(seed)
    ages = _ages(times, units, jitter, seed)
    try:
        columns = {name: np.full(units, value, np.float64) for name, value in (covariates or {}).items()}
        model = model.at(columns) if columns else model
        sign = direction_sign(direction or model.direction)
    except ValueError as error:
        raise InputError(f"Cannot simulate {units} units: {error}.") from None
    if model.shape not in ((), (1,), (units,)):
        raise InputError(
            f"The model's parameters must be the same for all units, or one for each of {units}."
        )
    if start is not None and not all(np.all(np.isfinite(m.transform(start))) for m in members_of(model)):
        raise InputError(f"Units cannot start at {start}. Give a finite level, above 0 for a Box-Cox model.")

    state = None if start is None else initial_state(model, float(start))
    values = np.asarray(simulate_readings(key, model, ages, state=state).values)
    kept = ~np.isnan(ages)
    if threshold is not None:
        past = sign * (values - threshold) >= 0
        kept &= np.cumsum(past, axis=1) - past == 0
    lost = kept & ~np.isfinite(values)
    if all(member.box_cox is not None for member in members_of(model)):
        lost |= kept & (values == 0) & (ages > 0)
    kept &= ~lost
    if not kept.any():
        raise InputError("Every simulated reading is out of range. Check the trend against the ages.")
    fleet = Fleet(
        pl.Series("unit", np.arange(1, units + 1)),
        np.concatenate([[0], np.cumsum(kept.sum(axis=1))]),
        ages[kept],
        values[kept],
        covariates=columns,
    )
    note = f"Left out {lost.sum():,} readings that overflowed or fell outside the Box-Cox transform's range."
    return replace(fleet, notes=(note,)) if lost.any() else fleet


def _ages(times: ArrayLike, units: int, jitter: float, seed: int) -> Floats:
    try:
        given = np.asarray(times, np.float64)
        ages = np.broadcast_to(given, (units, given.shape[-1]))
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"Give the times as one row of ages, or a row for each of the {units} units."
        ) from None
    if ages.size > MOST_READINGS:
        raise InputError(f"{ages.size:,} readings are too many for one fleet. Simulate it in parts, by seed.")
    before = np.fmax.accumulate(np.concatenate([np.full((units, 1), np.nan), ages[:, :-1]], axis=1), axis=1)
    if not np.any(ages >= 0) or np.any((ages < 0) | np.isinf(ages) | (ages <= before)):
        raise InputError("The times must be finite ages of at least 0, in strictly ascending order.")
    if not 0 <= jitter <= 1:
        raise InputError(f"The jitter is a share of the gap between readings, from 0 to 1, not {jitter}.")
    if not jitter:
        return ages
    return ages - jitter * np.random.default_rng(seed).random(ages.shape) * np.nan_to_num(ages - before)
