"""The networks of a `Sensors` model: the index that they give, and their training through the filter.

Time is in mean lives, and a network is a flat row of weights.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..arrays import cast, kernel
from ..failure import FailureRule
from ..life.linear import LinearLife, linear_life
from ..life.passage import Passage
from ..processes import Wiener
from ..readings import Readings
from .health import HealthIndex, Memory, read_out, remember

LIMIT = 1.0
AVERAGES = 5
"""A network keeps this many averages of each sensor."""

_SPANS = (0.02, 0.06, 0.18, 0.54)
_BASELINE = 0.1
_CHANNELS = 6
_BATCH = 8  # Units for each network in a step of training,
_FORECASTS = 32  # and forecasts of each.
_OFFSET = 0.3  # The spread of random sensor offsets, in standard deviations of each sensor's noise.
_DROPOUT = 0.05  # The chance that a sensor is missing for a while.


def _network(sensors: int, key: PRNGKeyArray, dtype: DTypeLike) -> HealthIndex:
    return HealthIndex(sensors, _SPANS, baseline=_BASELINE, channels=_CHANNELS, key=key, dtype=dtype)


def _with_weights(weights: Array, sensors: int) -> HealthIndex:
    arrays, rest = eqx.partition(_network(sensors, jax.random.key(0), weights.dtype), eqx.is_inexact_array)
    return eqx.combine(ravel_pytree(arrays)[1](weights), rest)


@kernel
def first_weights(seeds: Int[ArrayLike, " network"], sensors: int) -> Float[Array, "network weight"]:
    def drawn(seed: Array) -> Array:
        return ravel_pytree(eqx.filter(_network(sensors, jax.random.key(seed), jnp.float32), eqx.is_array))[0]

    return jax.vmap(drawn)(jnp.asarray(seeds))


def _wear(output: Array) -> Array:
    """It levels off just past the limit, which resolves the last readings finely."""
    known = ~jnp.isnan(output)
    return jnp.where(known, 1.02 * LIMIT * jax.nn.sigmoid(jnp.where(known, output, 0.0)), jnp.nan)


@kernel
def indices(
    weights: Float[Array, "network weight"],
    memory: Float[Array, "unit number"],
    times: Float[Array, "unit reading"],
    sensors: Float[Array, "unit reading sensor"],
) -> tuple[Float[Array, "unit number"], Float[Array, "unit reading network"]]:
    """The memory after these readings, and each network's index at each. A memory of NaN is a new unit's."""
    weights = cast(weights, sensors.dtype)
    count = sensors.shape[-1]
    averages = jnp.nan_to_num(memory[:, 2:]).reshape(-1, 2, AVERAGES, count).transpose(1, 2, 0, 3)

    def visit(before: Memory, reading: tuple[Array, Array]) -> tuple[Memory, Array]:
        after, present = remember(_with_weights(weights[0], count), before, *reading)
        outputs = jax.vmap(lambda own: read_out(_with_weights(own, count), after.means, reading[0], present))
        return after, _wear(outputs(weights))

    start = Memory(memory[:, 0], memory[:, 1], *averages)
    end, found = jax.lax.scan(visit, start, (times.T, sensors.swapaxes(0, 1)))
    averages = jnp.stack([end.means, end.weights]).transpose(2, 0, 1, 3).reshape(len(memory), -1)
    return jnp.column_stack([end.first_time, end.time, averages]), found.transpose(2, 0, 1)


class Training(NamedTuple):
    """Units to learn from. Each history is a smooth curve and residuals, padded with NaN."""

    times: Float[Array, "unit reading"]
    smooth: Float[Array, "unit reading sensor"]
    residuals: Float[Array, "unit reading sensor"]
    noise: Float[Array, " sensor"]
    ends: Float[Array, " unit"]  # The age at failure, or else at the last reading.
    failed: Array
    usable: Array  # The number of readings before that end.
    chances: Float[Array, "network unit"]  # The log of each network's chance of drawing each unit.


def _resampled(data: Training, units: Array, key: PRNGKeyArray) -> Array:
    """Plausible new histories, lest a network know each unit by its noise: a wild bootstrap, with gaps."""
    flip, shift, drop, start = jax.random.split(key, 4)
    smooth = data.smooth[units]
    each = (len(units), 1, data.smooth.shape[2])
    signs = jax.random.rademacher(flip, (*smooth.shape[:2], 1), smooth.dtype)
    sensors = smooth + signs * data.residuals[units] + _OFFSET * data.noise * jax.random.normal(shift, each)
    since = data.times[units][..., None] - jax.random.uniform(start, each)
    return jnp.where(
        jax.random.bernoulli(drop, _DROPOUT, each) & (since > 0) & (since < 0.3), jnp.nan, sensors
    )


def _lives(model: Wiener, states: Any) -> LinearLife:
    """By the closed form, which near the limit is rough but compiles in a fraction of the time."""
    rule = FailureRule(*jnp.asarray([LIMIT, 1.0], states.dtype))
    return linear_life(Passage.of(model.future(states, rule)), False, True)


def loss(weights: Array, model: Wiener, data: Training, key: PRNGKeyArray) -> Array:
    """`life_nll` of forecasts at random readings, where a unit that still runs is censored."""
    pick, redraw, moments = jax.random.split(key, 3)
    units = jax.random.categorical(pick, data.chances[:, None], shape=(len(weights), _BATCH)).ravel()
    times = data.times[units]
    sensors = _resampled(data, units, redraw)

    def index(own: Array, times: Array, sensors: Array) -> Array:
        return _wear(_with_weights(own, sensors.shape[-1])(times, sensors))

    by_network = (one.reshape(len(weights), _BATCH, *one.shape[1:]) for one in (times, sensors))
    values = jax.vmap(index)(weights, *by_network).reshape(times.shape)
    states = model.filter(Readings(times, values), None, True)

    places = jax.random.randint(moments, (len(units), _FORECASTS), 0, data.usable[units, None])
    states = states[jnp.arange(len(units))[:, None], places]
    known = ~jnp.isnan(states.level)
    states = states.replace(
        level=jnp.where(known, states.level, 0.0), time=jnp.where(known, states.time, 0.0)
    )
    life = _lives(model, states)
    left = data.ends[units, None] - states.time
    lasting = jnp.log(jnp.clip(life._tails(left)[1] + life.p_never, 1e-6, 1.0))
    terms = jnp.where(data.failed[units, None], life._log_density(left), lasting)
    return -jnp.mean(jnp.where(known, terms, 0.0))
