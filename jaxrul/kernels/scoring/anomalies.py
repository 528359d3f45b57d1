"""The anomaly model: how often each kind happens, and the density of the reading that it gives.

docs/default-model.md describes it. Densities are in the user's units, so that all members' can be averaged.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..parameters import Checked, Numbers, Parameter
from ..processes.service import UsualSteps
from .innovations import Innovation
from .settings import SETTINGS

_QUIETEST = 1e-10  # Its inverse leaves room in float32.


class AnomalyRates(Checked):
    """The prior probability of each kind of anomaly, at each reading. 0 rules a kind out.

    Args:
        outlier: A run of wrong readings begins.
        level_shift: The level jumps and stays, as in a recalibration.
        renewal: The unit is replaced by a new one.
        change_point: The rate of wear changes for good.
        persistence: An outlier is followed by another with the same error.
    """

    outlier: Numbers = Parameter("Outliers for each reading", "non-negative").field(default=2e-3)
    level_shift: Numbers = Parameter("Level shifts for each reading", "non-negative").field(default=4e-4)
    renewal: Numbers = Parameter("Renewals for each reading", "non-negative").field(default=6e-4)
    change_point: Numbers = Parameter("Change points for each reading", "non-negative").field(default=1e-3)
    persistence: Numbers = Parameter("How often an outlier repeats", "non-negative").field(default=0.3)


class FleetSteps(NamedTuple):
    """What the anomaly model takes from a fit's robust step scale."""

    burst: Any  # The scale of the exponential tail of wear's steps, in the user's units,
    burst_ratio: Any  # and over their standard deviation.
    setback: Any  # The share of that scale in steps away from failure.
    starts: Any  # The lowest and highest level of a new unit, or NaN.
    resolution: Any  # The step of the rounding, where readings are coarse.
    repair: Any  # The mean size of repairs that recur, and so are a part of wear. Else 0.

    @staticmethod
    def of(steps: UsualSteps | None, xp: ModuleType) -> "FleetSteps":
        zero = np.zeros(())
        if steps is None:
            return FleetSteps(zero, zero, np.ones(()), np.full(2, np.nan), zero, zero)
        burst = xp.asarray(steps.jump / SETTINGS.tail_scales_in_jump)
        ratio = burst / xp.where(steps.noise > 0, steps.noise, np.inf)
        starts = (
            xp.stack([steps.firsts.min(), steps.firsts.max()]) if len(steps.firsts) else np.full(2, np.nan)
        )
        resolution, repair = (zero if one is None else one for one in (steps.resolution, steps.repair))
        return FleetSteps(burst, xp.asarray(ratio), steps.setback, starts, resolution, repair)


def _normal(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def stalling(value: Array, last_value: Array, resolution: Array) -> Array:
    """What the screen takes off an innovation for an exact repeat, which only coarse rounding explains."""
    return jnp.where((value == last_value) & (resolution == 0), 2 * SETTINGS.cusum_allowance, 0 * value)


def quietness(scale: Array) -> Array:
    """A unit's own variance as a share of the model's, where that is clearly less, and otherwise 1."""
    return jnp.clip(scale / SETTINGS.ordinary_scales[0], _QUIETEST, 1.0)


def wear_density(found: Innovation, scale: Array, steps: FleetSteps) -> Array:
    """Wear: normal at the unit's own scale, with an exponential tail at no less than the fleet's."""
    width = jnp.sqrt(jnp.maximum(scale, 1.0))[..., None]
    narrowing = jnp.sqrt(quietness(scale))[..., None]
    z = found.score / width
    sd = found.sd
    burst = jnp.minimum(steps.burst / sd, steps.burst_ratio) * jnp.where(z < 0, steps.setback, 1.0)
    burst = jnp.maximum(
        jnp.maximum(burst, jnp.where(z < 0, steps.repair / sd, 0.0)), SETTINGS.least_tail_scale
    )
    core = _normal(z / narrowing) / narrowing
    tail = jnp.exp(-jnp.abs(z) / burst) / (2 * burst)
    return found.mean(((1 - SETTINGS.tail_share) * core + SETTINGS.tail_share * tail) / (width * sd))


def jump_density(found: Innovation) -> Array:
    """An outlier or a level shift. The law is Cauchy, so that any fault code fits."""
    return found.mean(
        1 / (math.pi * SETTINGS.jump_scale * found.sd * (1 + (found.score / SETTINGS.jump_scale) ** 2))
    )


def reference_rise(found: Innovation) -> Array:
    """The wear over this step at the unit's own rate or at the fleet's, whichever is larger."""
    return jnp.where(follows_own_rate(found), found.rise, found.usual_rise)


def follows_own_rate(found: Innovation) -> Array:
    return jnp.abs(found.rise) > jnp.abs(found.usual_rise)


def change_density(found: Innovation, scale: Array) -> Array:
    """The first reading after a change point."""
    rise = reference_rise(found)
    scatter = (jnp.maximum(scale, 1.0) * quietness(scale))[..., None]
    width = jnp.sqrt(scatter + (SETTINGS.change_spread * rise) ** 2)
    return found.mean(_normal((found.score - SETTINGS.change_mean * rise) / width) / (width * found.sd))


def start_density(value: Array, low: Array, high: Array, found: Innovation) -> Array:
    """A new unit's first reading: flat from `low` to `high`, with normal tails. 0 if those are unknown."""
    known = ~jnp.isnan(low)
    low = jnp.where(known, low, value)
    high = jnp.where(known, high, value)
    outside = jnp.abs(value - jnp.clip(value, low, high))
    density = 0.0
    for share in (0.0, SETTINGS.start_spread):
        spread = found.mean(found.sd * jnp.sqrt(1 + found.rise**2 + (share * found.score) ** 2))
        spread = jnp.where(spread > 0, spread, 1.0)
        flatness = jnp.exp(-(jnp.minimum(outside / spread, 100.0) ** 2) / 2)
        density += flatness / (high - low + math.sqrt(2 * math.pi) * spread) / 2
    return jnp.where(known, density, 0.0)
