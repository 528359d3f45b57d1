"""How straight each unit's path is, and the Box-Cox power that makes it straightest (Li and others, 2024)."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..data.fleet import Fleet, check_fleet
from ..errors import InputError
from .data import box_cox_obstacle

_POWERS = np.linspace(-5.0, 5.0, 41)


def regression_box_cox(fleet: Fleet) -> pl.DataFrame:
    """Each unit's `box_cox`: the ν in [−5, 5] under which a straight line in time fits it best.

    It maximises −(n/2)·log MSE(ν) + (ν − 1)·Σ log y, and the paper takes the units' mean for the fleet.
    The regression assumes independent errors, which a Wiener path does not have, so `fit` estimates ν
    with the other parameters instead. A first reading of 0 has no logarithm and is left out. A unit with
    under four other readings, or with constant ones, gets null.

    Args:
        fleet: The readings, none of them negative.

    Returns:
        A row for each unit: unit and box_cox.
    """
    check_fleet(fleet)
    reason = box_cox_obstacle(fleet)
    if reason:
        raise InputError(reason)
    powers = [_best_power(times[values > 0], values[values > 0]) for times, values in _paths(fleet)]
    return pl.DataFrame({"unit": fleet.units, "box_cox": np.array(powers, float)}, nan_to_null=True)


def linearity(fleet: Fleet, box_cox: ArrayLike | None = None) -> pl.DataFrame:
    """How near each unit's path x is to its least-squares line F, after any Box-Cox transform.

    The columns are `linearity` = max |x − F| / (max x − min x), which is 0 for a straight path;
    `correlation`, Pearson's with time; and `mse`, the mean of (x − F)², on the transformed scale. They are
    null for a unit with under three readings, or with constant ones.

    Args:
        fleet: The readings.
        box_cox: ν, for all units or for each.

    Returns:
        A row for each unit: unit, linearity, correlation and mse.
    """
    from scipy.special import boxcox

    check_fleet(fleet)
    powers = None if box_cox is None else _unit_powers(fleet, box_cox)
    measures = np.full((len(fleet), 3), np.nan)
    for unit, (times, values) in enumerate(_paths(fleet)):
        if len(times) < 3 or not np.ptp(values):
            continue
        # Dividing by the largest value keeps the digits of y^ν, and changes x only by a factor and a shift.
        size = np.abs(values).max()
        x, factor = (
            (values, 1.0) if powers is None else (boxcox(values / size, powers[unit]), size ** powers[unit])
        )
        misses = _off_the_line(times, x)
        gap = np.abs(misses).max() / np.ptp(x)
        mse = np.mean((factor * misses) ** 2)
        measures[unit] = gap, np.corrcoef(times, x)[0, 1], mse
    columns = dict(zip(("linearity", "correlation", "mse"), measures.T, strict=True))
    return pl.DataFrame({"unit": fleet.units, **columns}, nan_to_null=True)


def _unit_powers(fleet: Fleet, box_cox: ArrayLike) -> Floats:
    try:
        powers = np.broadcast_to(np.asarray(box_cox, np.float64), len(fleet))
    except (TypeError, ValueError):
        raise InputError(f"box_cox must be a number, or one for each of the {len(fleet)} units.") from None
    for power, units in ((1.0, powers > 0), (0.0, powers <= 0)):
        reason = box_cox_obstacle(fleet.select(units), power)
        if reason:
            raise InputError(reason)
    return powers


def _paths(fleet: Fleet) -> Iterator[tuple[Floats, Floats]]:
    for start, end in zip(fleet.offsets[:-1], fleet.offsets[1:], strict=True):
        yield fleet.times[start:end], fleet.values[start:end]


def _off_the_line(times: Floats, x: Floats) -> Floats:
    t = times - times.mean()
    x = x - x.mean()
    return x - t * (t @ x) / (t @ t)


def _best_power(times: Floats, values: Floats) -> float:
    from scipy.optimize import minimize_scalar
    from scipy.special import boxcox

    if len(times) < 4 or not np.ptp(values):
        return np.nan
    # Over their geometric mean the values have Σ log y = 0, so the profile is the squared error alone.
    scaled = values / np.exp(np.log(values).mean())

    def error(power: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.nan_to_num(np.sum(_off_the_line(times, boxcox(scaled, power)) ** 2), nan=np.inf))

    best = int(np.argmin([error(power) for power in _POWERS]))
    bounds = _POWERS[max(best - 1, 0)], _POWERS[min(best + 1, len(_POWERS) - 1)]
    return float(minimize_scalar(error, bounds=bounds, options={"xatol": 1e-8}).x)  # pyright: ignore[reportAttributeAccessIssue]
