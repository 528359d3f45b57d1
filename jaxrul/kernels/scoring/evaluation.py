"""A life's quantiles and its CDF, by kernels whose shapes small fleets share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import kernel
from ..life.base import Life
from .stacking import namespace

_SHARED_COLUMNS = 3  # In shared form, a life is asked this many things at once.


@kernel
def _quantiles_and_cdf(life: Life, probabilities: Array, times: Array) -> tuple[Array, Array]:
    quantiles = life.quantile(probabilities.T).T if probabilities.size else probabilities
    return quantiles, life.cdf(times.T).T if times.size else times


def evaluate(life: Life, probabilities: Any, times: Any, shared: bool) -> tuple[Any, Any]:
    """A life's quantiles and its CDF, for arguments of shape (unit, count)."""
    xp = namespace((life, probabilities, times))
    if not (probabilities.size or times.size):
        return probabilities, times
    if not shared:
        quantiles, cdf = _quantiles_and_cdf(life, probabilities, times)
        return xp.asarray(quantiles), xp.asarray(cdf)
    asked = (probabilities, times)
    found = []
    for start in range(0, max(1, probabilities.shape[1], times.shape[1]), _SHARED_COLUMNS):
        parts = [one[:, start : start + _SHARED_COLUMNS] for one in asked]
        padded = (
            xp.pad(one, [(0, 0), (0, _SHARED_COLUMNS - one.shape[1])], constant_values=np.nan)
            for one in parts
        )
        found.append(_quantiles_and_cdf(life, *padded))
    quantiles, cdf = (xp.concatenate(column, axis=1) for column in zip(*found, strict=True))
    return quantiles[:, : probabilities.shape[1]], cdf[:, : times.shape[1]]


@kernel
def _cdf(life: Life, times: Array) -> Array:
    return life.cdf(times)


def cdf_at(life: Life, times: Any, shared: bool) -> Any:
    """A life's CDF, at times of shape (count, unit)."""
    return evaluate(life, times.T[:, :0], times.T, True)[1].T if shared else _cdf(life, times)


@kernel
def typical(life: Life) -> Array:
    """A rough mean of the logarithm of each life, and a rough standard deviation."""
    centre, width = life._typical()
    return jnp.stack([jnp.log(centre), width])
