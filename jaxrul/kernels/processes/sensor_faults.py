"""Finds a faulty sensor among many, by its disagreement with its own past and with the others.

A standardised sensor reads z = m + noise. Its level m moves by loading·Δwear, where the wear is one random
walk for all, and by a random walk of its own. A Kalman filter follows the levels, keeping their errors as one
common variance and one for each sensor. Each sensor is sound or faulty by a Markov chain, and a faulty one is
off by a wide normal error. Time is in mean lives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import cast, kernel
from ..parameters import Checked, Numbers, measured

FARTHEST = 12.0
"""A reading this many standard deviations out is faulty, whatever the other sensors do."""

_ONSET = 1e-4  # The chance that a sound sensor goes wrong at a reading,
_RECOVERY = 0.1  # and that a faulty one comes right.
_FAULT_SIZE = 4.0  # The standard deviation of a fault, in those of its sensor.
_DOF = 4.0  # Errors are Student-t together, so a jump of all the sensors is no fault of one.


class SensorModel(Checked):
    """How sound sensors move together, in their standard deviations and in mean lives."""

    loadings: Numbers = measured("Each sensor's change for a standard deviation of wear", axes=1)
    wear_rate: Numbers = measured("The variance that the wear gains in a life", "non-negative")
    own_rates: Numbers = measured("The variance that each sensor gains by itself", "non-negative", 1)
    own_variances: Numbers = measured("That of each one's level, given the wear", "non-negative", 1)
    noise: Numbers = measured("The variance of each one's noise", "positive", 1)
    tolerances: Numbers = measured("A factor on each one's errors, lest usual ones be faults", "positive", 1)

    def __check_init__(self) -> None:
        each = self.loadings, self.own_rates, self.own_variances, self.noise, self.tolerances
        if len({one.shape for one in each}) > 1:
            raise ValueError("a sensor model needs each of its numbers for each sensor")


class _Belief(NamedTuple):
    """What is kept of each unit's past."""

    time: Float[Array, "unit 1"]
    wear_var: Float[Array, "unit 1"]
    levels: Float[Array, "unit sensor"]
    own_vars: Float[Array, "unit sensor"]
    p_faulty: Float[Array, "unit sensor"]
    last_fault: Float[Array, "unit sensor"]


class Screened(NamedTuple):
    """What is found of each sensor at each reading."""

    values: Numbers  # Where a sensor is faulty or missing, its estimated level.
    scores: Numbers  # Its error given the others, in standard deviations.
    last_fault: Numbers  # The latest age at which it was likelier faulty than not.


def belief_size(sensors: int) -> int:
    return 2 + 4 * sensors


def _step(model: SensorModel, before: _Belief, time: Array, values: Array) -> tuple[_Belief, Screened]:
    loadings, own_rates, noise, tolerances = (
        one[None] for one in (model.loadings, model.own_rates, model.noise, model.tolerances)
    )
    elapsed = jnp.nan_to_num(time - before.time)
    wear_var = before.wear_var + model.wear_rate * elapsed
    own_vars = before.own_vars + own_rates * elapsed
    variances = own_vars + noise
    wild = jnp.abs(values) >= FARTHEST
    read = jnp.abs(values) < FARTHEST
    errors = jnp.where(read, values - before.levels, 0.0)

    def of_others(terms: Array) -> Array:
        terms = jnp.where(read, 1 - before.p_faulty, 0.0) * terms
        return terms.sum(axis=1, keepdims=True) - terms

    # Each sensor's error, given the change in wear that the others show.
    precision = 1 / wear_var + of_others(loadings**2 / variances)
    change = of_others(loadings * errors / variances) / precision
    misfit = of_others(errors**2 / variances) - precision * change**2
    scale = jnp.maximum((_DOF + misfit) / (_DOF + of_others(jnp.ones_like(errors))), 1.0)
    sound_var = scale * tolerances**2 * (variances + loadings**2 / precision)
    scores = jnp.where(read, (errors - loadings * change) / jnp.sqrt(sound_var), 0.0)

    ratio = sound_var / (sound_var + _FAULT_SIZE**2)
    evidence = (jnp.log(ratio) + scores**2 * (1 - ratio)) / 2
    prior = _ONSET + (1 - _RECOVERY - _ONSET) * before.p_faulty
    p_faulty = jax.nn.sigmoid(jax.scipy.special.logit(prior) + evidence)
    p_faulty = jnp.where(read, p_faulty, jnp.where(wild, 1.0, before.p_faulty))

    trust = jnp.where(read, 1 - p_faulty, 0.0)
    wear_var = 1 / (1 / wear_var + jnp.sum(trust * loadings**2 / variances, axis=1, keepdims=True))
    moved = loadings * wear_var * jnp.sum(trust * loadings * errors / variances, axis=1, keepdims=True)
    gains = trust * own_vars / variances
    levels = before.levels + moved + gains * (errors - moved)
    last_fault = jnp.where((read | wild) & (p_faulty > 0.5), time, before.last_fault)
    after = _Belief(time, wear_var, levels, (1 - gains) * own_vars, p_faulty, last_fault)
    after = jax.tree.map(lambda new, old: jnp.where(jnp.isnan(time), old, new), after, before)
    cleaned = levels + trust * (before.levels + errors - levels)
    return after, Screened(jnp.where(read.any(axis=1, keepdims=True), cleaned, jnp.nan), scores, last_fault)


@kernel
def screen(
    model: SensorModel,
    memory: Float[Array, "unit number"],
    times: Float[Array, "unit reading"],
    sensors: Float[Array, "unit reading sensor"],
) -> tuple[Float[Array, "unit number"], Screened]:
    """The memory after these readings, and what is found at each. A memory of NaN is a new unit's."""
    model = cast(model, sensors.dtype)
    zero = jnp.zeros_like(model.noise)
    new = jnp.hstack([jnp.nan, 1.0, zero, model.own_variances, zero, zero + jnp.nan])
    memory = jnp.where(jnp.isnan(memory[:, :1]), new[None], memory)
    start = _Belief(memory[:, :1], memory[:, 1:2], *jnp.split(memory[:, 2:], 4, axis=1))
    readings = times.T[..., None], sensors.swapaxes(0, 1)
    end, found = jax.lax.scan(lambda before, reading: _step(model, before, *reading), start, readings)
    return jnp.hstack(end), jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)
