"""The arguments of `Scorer`, checked and in the form that its kernels take."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..arrays import is_traced, parameter
from ..precision import check_times
from ..processes import Process
from .limits import Limits, parse_threshold
from .stacking import namespace


def columns_of(model: Process) -> tuple[str, ...]:
    """The names of all that a model needs beside each reading: its covariates, and then its conditions."""
    return (*model.covariates, *(() if model.condition is None else model.condition.names))


def check_model(model: Any) -> None:
    if not isinstance(model, Process):
        raise TypeError(f"expected a model, not {type(model).__name__}; a fit has its own as .model")
    if model.shape != ():
        raise ValueError(
            "the model's parameters differ from unit to unit: use kalman_filter and remaining_life"
        )


def checked_rows(
    model: Process, units: int, times: Any, values: Any, covariates: Mapping[str, Any]
) -> tuple[Any, ...]:
    """The times, the values and the model's covariates, all of one shape and dtype."""
    xp = namespace((times, values, dict(covariates)))
    values = xp.asarray(values)
    dtype = jax.dtypes.canonicalize_dtype(values.dtype if values.dtype in (np.float32, np.float64) else float)
    if values.ndim != 2 or len(values) != units:
        raise ValueError(
            f"values must have shape (unit, reading), with the state's {units} units; got {values.shape}"
        )
    missing = [name for name in columns_of(model) if name not in covariates]
    if missing:
        raise ValueError(
            f"the model needs the covariate {missing[0]!r}: give covariates={{{missing[0]!r}: ...}}"
        )

    check_times(times, dtype)

    def rows(given: Any, per_unit: bool = False) -> Any:
        array = xp.asarray(given).astype(dtype, copy=False)
        return xp.broadcast_to(array[:, None] if per_unit and array.ndim == 1 else array, values.shape)

    return rows(times), rows(values), {name: rows(covariates[name], True) for name in columns_of(model)}


def check_threshold_bound(model: Process, limits: Limits, sign: Any) -> None:
    """Refuse limits beyond those that the model was chosen for. Traced numbers cannot be checked."""
    bound = model.threshold_bound
    if bound is None or is_traced((bound, limits, sign)):
        return
    if np.ndim(limits.starts) == 0 and limits.starts is not None and bound.offset:
        return  # Shares of starts that are not yet known compare only with a bound that is a share.
    starts = np.nan if limits.starts is None else np.asarray(limits.starts)
    furthest = bound.offset + (bound.factor * starts if bound.factor else 0.0)
    level, furthest = np.broadcast_arrays(limits.level, furthest)
    beyond = np.asarray(sign) * (level - furthest) > 0
    # Where limits differed between units in the fit too, an odd unit does not make it another question.
    if beyond.mean() > 0.5 if bound.factor else beyond.any():
        raise ValueError(
            "the model was chosen for a nearer threshold, and says too little of wear beyond "
            f"{furthest[beyond][0]:.4g} to give lives to {level[beyond][0]:.4g}. "
            "Fit it again with this threshold"
        )


def limits_of(model: Process, threshold: Any, sign: Any) -> Limits | None:
    if isinstance(threshold, Limits):
        return threshold
    if threshold is None:
        return None if model.limit is None else Limits(model.limit.level, spread=model.limit.spread)
    if not isinstance(threshold, str):
        return Limits(parameter(threshold))
    given = parse_threshold(threshold)
    xp = namespace(sign)
    low = given.numbers[0]
    high = given.numbers[-1]
    opposite = xp.where(sign > 0, low, high) if given.is_band else None
    return Limits(xp.where(sign > 0, high, low), opposite, None, np.ones(()) if given.is_share else None)
