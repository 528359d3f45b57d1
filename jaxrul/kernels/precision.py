"""Times that float32 cannot tell apart, such as epoch seconds, are refused. Under a trace they give NaN."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .arrays import Numeric, is_traced

_EXACT = 2.0**24  # Beyond this, float32 rounds even whole numbers.
_FIRST = 8  # A unit's usual step is that of its first few readings, which cost nothing to look at.
_LEAST_STEP = 1e-4  # As a share of a time beyond `_EXACT`. It is rounded by up to 6e-4 of such a step.
_MOST_ROUNDING = 0.01  # As a share of the step, where the times as they were before rounding are at hand.


def _too_coarse(xp: ModuleType, times: Array | np.ndarray, rounding: ArrayLike = 0.0) -> Bool[Array, "..."]:
    known = xp.isfinite(times)
    first = xp.min(times, axis=-1, where=known, initial=np.inf)
    span = xp.max(times, axis=-1, where=known, initial=-np.inf) - first
    steps = known.sum(axis=-1).astype(times.dtype) - 1
    needed = xp.maximum(
        xp.where(abs(first) > _EXACT, _LEAST_STEP * abs(first), 0.0), rounding / _MOST_ROUNDING
    )
    return (steps > 0) & (span > 0) & (span < steps * needed) | (steps > 1) & (span == 0) & (
        abs(first) > _EXACT
    )


def check_times(times: Numeric, dtype: DTypeLike) -> None:
    """Refuse histories whose numbers are at hand, if `dtype` would blur the steps between their times."""
    if dtype != np.float32 or is_traced(times) or np.shape(times)[-1:] < (2,):
        return
    first = np.asarray(times[..., :_FIRST] if isinstance(times, jax.Array) else times)[..., :_FIRST]
    # Most units are cleared by their first step alone.
    cleared = first[..., 1] - first[..., 0] > _FIRST * _LEAST_STEP * abs(first[..., 0])
    first = first[~cleared].astype(np.float64)
    with np.errstate(all="ignore"):
        rounding = np.fmax.reduce(abs(first.astype(np.float32) - first), axis=-1, initial=0.0)
        if not _too_coarse(np, first, rounding).any():
            return
    raise ValueError(
        "the times are too large for float32 to tell their steps apart: count time from each unit's start, "
        "or give float64 inside jax.enable_x64(True)"
    )


def check_step(before: Array, time: Numeric, dtype: DTypeLike) -> None:
    """The same for one step from a state's time, which is a problem only far beyond any usual age."""
    if dtype == np.float32 and not is_traced((before, time)) and np.any(np.abs(np.asarray(time)) > _EXACT):
        check_times(np.stack(np.broadcast_arrays(before, time), axis=-1), dtype)


def spoiled_by_rounding(results: PyTree, times: Float[Array, "... reading"]) -> PyTree:
    """Results whose leading axes are units, with NaN for those whose times `check_times` would refuse."""
    if times.dtype != np.float32:
        return results
    coarse = _too_coarse(jnp, jax.lax.stop_gradient(times[..., :_FIRST]))
    return jax.tree.map(
        lambda leaf: jnp.where(
            coarse.reshape(coarse.shape + (1,) * (leaf.ndim - coarse.ndim)), jnp.nan, leaf
        ),
        results,
    )
