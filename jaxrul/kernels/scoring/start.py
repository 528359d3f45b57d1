"""A life's starting level, of which its first reading is only a noisy measure."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import guarded_divide, kernel
from .members import Ensemble
from .settings import SETTINGS
from .state import Opening


@kernel
def starting_level(ensemble: Ensemble, opening: Opening) -> Array:
    """The level at the first reading, by the generalised least-squares line through the opening.

    The errors are those of the heaviest member that has noise. Without noise, it is the first reading.
    """
    read = ~jnp.isnan(opening.values)
    first = jnp.where(read[..., 0], opening.values[..., 0], 1.0)

    def errors(member: Any) -> tuple[Array, ...]:
        slope = jax.jvp(member.transform, (first,), (jnp.ones_like(first),))[1]
        noise = jnp.asarray(member.noise, first.dtype)
        return (
            noise,
            guarded_divide(jnp.asarray(member.diffusion, first.dtype), noise),
            guarded_divide(noise, slope),
        )

    parts = [jax.vmap(errors)(_numbers(group)) for group in ensemble.groups]
    noises, ratios, sds = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    weights = jnp.where(noises > 0, ensemble.weights, 0.0)
    chosen = jnp.argmax(weights)

    times = jnp.where(read, opening.exposures - jnp.nan_to_num(opening.exposures[..., :1]), 0.0)
    shift, misfit = _line(
        times, jnp.where(read, opening.values - first[..., None], 0.0), read, ratios[chosen] ** 2
    )
    # Readings that bend away from a line say less about its start.
    allowed = (
        SETTINGS.line_misfit
        * jnp.maximum(jnp.sum(read, axis=-1).astype(first.dtype) - 2, 0.0)
        * sds[chosen] ** 2
    )
    trust = jnp.where(
        weights.sum() >= SETTINGS.least_noisy_weight,
        guarded_divide(allowed, jnp.maximum(misfit, allowed)),
        0.0,
    )
    return jnp.where(read[..., 0], first + trust * shift, jnp.nan)


def _numbers(group: Any) -> Any:
    """The group without a trend of the user's, which may hold what `vmap` cannot take."""
    return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "shape") else None, group)


def _line(times: Array, values: Array, read: Array, wander: Array) -> tuple[Array, Array]:
    """The line's value at time 0 and its weighted squared residuals, by a filter that runs backward.

    The variances are those of a noise of 1.
    """

    def visit(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        later, time, value, variance, time_time, time_value, value_value = carry
        own_time, own_value, present = row
        begun = present & (variance > 0)
        variance = variance + wander * jnp.where(begun, later - own_time, 0.0)
        precision = jnp.where(begun, 1 / (variance + 1), 0.0)
        gain = jnp.where(begun, variance * precision, present.astype(times.dtype))
        late = own_time - time
        miss = own_value - value
        variance = jnp.where(begun, variance * (1 - gain), gain)
        sums = (
            time_time + late * late * precision,
            time_value + late * miss * precision,
            value_value + miss * miss * precision,
        )
        return (own_time, time + gain * late, value + gain * miss, variance, *sums), None

    rows = tuple(jnp.moveaxis(one, -1, 0) for one in (times, values, read))
    end, _ = jax.lax.scan(visit, (jnp.zeros_like(times[..., 0]),) * 7, rows, reverse=True)
    _, time, value, _, time_time, time_value, value_value = end
    slope = guarded_divide(time_value, time_time)
    return value - slope * time, jnp.abs(value_value - slope * time_value)
