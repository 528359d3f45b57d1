"""Where a model's season and cycle will take each unit's readings from here."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import cast, guarded_sqrt, kernel
from ..parameters import Numbers
from ..processes.cycle import Cycle
from ..processes.service import Season
from .cycles import SIZE, shape_at, shapes_at
from .state import Clock, Phases

_STEPS = 128
_RIPPLES = 8  # A swing that comes this often within the longest is at its peak whenever that matters.


class Swing(NamedTuple):
    """What a reading has beyond the filter's level, at even steps from the last one to a period on."""

    period: Float[Array, " unit"]
    highest: Float[Array, "unit step"]
    lowest: Float[Array, "unit step"]
    mean: Float[Array, " unit"]
    sd: Float[Array, " unit"]  # The doubt about how far off its peak is.

    def toward(self, sign: Array) -> Float[Array, "unit step"]:
        """The swing as it counts toward a limit on this side."""
        return jnp.where(sign > 0, self.highest, -self.lowest)

    def decisive(self, sign: Array, last_exit: bool) -> Float[Array, " unit"]:
        """Its peak toward a limit, which is the first to pass it; or its trough, which is the last."""
        return -self.toward(-sign).max(axis=1) if last_exit else self.toward(sign).max(axis=1)


def _cycle_ahead(cycle: Cycle, phases: Phases, waits: Array) -> tuple[Array, Array, Array]:
    """The swing after these waits under the likeliest phase; its least and greatest; and their doubt."""
    since = jnp.nan_to_num(phases.time - phases.first_time)
    likeliest = jnp.argmax(phases.weight, axis=1, keepdims=True).astype(jnp.int32)
    sizes = phases.mean[..., SIZE]
    size = jnp.take_along_axis(sizes, likeliest, axis=1)
    ahead = size * shape_at(cycle, since[:, None] + waits, likeliest)
    ahead = ahead.at[:, 0].set(phases.swing)  # Where the phase is in doubt, the reading is not.
    extremes = jnp.sort(size * jnp.stack([cycle.shape.min(), cycle.shape.max()]), axis=1)
    shapes = shapes_at(cycle, since)
    variances = (sizes * shapes - phases.swing[:, None]) ** 2
    variances += (phases.cov[..., SIZE, SIZE] + cycle.size_change**2) * cycle.shape.var()
    return ahead, extremes, guarded_sqrt(jnp.sum(phases.weight * variances, axis=1))


@kernel
def swing_ahead(season: Season, day: Numbers, clock: Clock) -> Swing:
    """The swing after each unit's last reading. `day` is a day in the model's unit of time."""
    season, day, clock = cast((season, day, clock), jnp.asarray(clock.time).dtype)
    cycle = season.cycle
    period = jnp.max(season.days * day, initial=0.0 if cycle is None else cycle.period)
    waits = period * jnp.linspace(0, 1, _STEPS + 1, dtype=period.dtype)
    zero = jnp.zeros_like(clock.time)

    slow = season.days * day * _RIPPLES > period
    ripple = jnp.sum(jnp.where(slow, 0.0, guarded_sqrt(season.cosines**2 + season.sines**2)))
    days = jnp.nan_to_num(clock.origin + clock.time / day)[:, None] + waits / day
    cosines, sines = (jnp.where(slow, one, 0.0) for one in (season.cosines, season.sines))
    waves = Season(season.days, cosines, sines).swing(jnp, days)
    highest = waves + ripple
    lowest = waves - ripple
    if cycle is None or clock.phases is None:
        return Swing(period + zero, highest, lowest, zero, zero)
    ahead, extremes, sd = _cycle_ahead(cycle, clock.phases, waits)
    slow = cycle.period * _RIPPLES > period
    offset = clock.phases.offset
    highest += offset[:, None] + jnp.where(slow, ahead, extremes[:, 1:])
    lowest += offset[:, None] + jnp.where(slow, ahead, extremes[:, :1])
    return Swing(period + zero, highest, lowest, offset, sd)
