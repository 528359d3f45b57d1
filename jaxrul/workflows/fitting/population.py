"""A population of units that start alike and follow one shape of wear, on a clock that stress sets.

It is a Wiener model with two terms, a steady one and a first phase, and a normal starting level. The shape,
the effect of stress, the start and the variances are all functions of one standard normal vector, which
states their prior. Levels are scaled so that wear goes up by about 1, and exposures to end at 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array

from ...kernels.arrays import frozen, kernel
from ...kernels.kalman import Belief, absorb
from ...kernels.parameters import Numbers
from ...kernels.processes import Wiener
from ...kernels.trends import FirstPhase, Growth, increments
from ...kernels.vectorised import fast_log
from ..arrays import Floats, Mask

PARAMETERS = 11
"""The length of the vector, before one more for each covariate."""

EFFECT_SD = 3.0
"""The prior's, for the log of the acceleration factor over one standard deviation of a stress."""

_CLOCK_PASSES = 3
_LEAST_SCATTER = 1e-4  # It keeps the likelihood finite for readings that lie exactly on a path.


class Form(NamedTuple):
    """Which of the model's parts are on. They are arrays, so that all shapes share compiled programs."""

    power: Mask
    exponential: Mask
    run_in: Mask
    late_onset: Mask
    fanning: Mask  # Whether units differ in their rates.
    own_clocks: Mask  # Whether they also differ in the speed of their clocks.
    unknown_start: Mask  # Otherwise the mean start is 0.
    start_range: Numbers  # The scale of the prior on the start and its spread. At 0, every unit starts at 0.


class Design(NamedTuple):
    """The scaled readings. Padding has NaN values and steps of 0."""

    steps: Floats  # (unit, reading): the age since the reading before, or since 0.
    stresses: Floats  # (unit, reading, covariate): standardised, over each step.
    values: Floats
    bounds: Floats  # 1 where the true reading is at least the value, −1 where it is at most that, or else 0.


class Population(NamedTuple):
    model: Wiener
    start: Array
    start_sd: Array
    clock_sd: Array  # Of the log of the speed of a unit's own clock.


def population(z: Array | Floats, form: Form) -> Population:
    """The population at a vector, or at each row of several."""
    start, wear, shape, steady, *spreads, correlation = jnp.moveaxis(z[..., :PARAMETERS], -1, 0)
    medians = 0.1, 0.1, 0.1, 0.02, 0.02, 0.03  # Each is log-normal, and known only to a factor of about 20.
    steady_sd, early_sd, clock_sd, start_sd, diffusion, noise = (
        median * jnp.exp(1.8 * spread) for median, spread in zip(medians, spreads, strict=True)
    )
    exponent = jnp.where(form.power, jnp.exp(0.7 * shape), jnp.where(form.exponential, 0.0, 1.0))
    rate = jnp.where(form.exponential, jnp.exp(0.5 + 0.8 * shape), 0.0)
    time = jnp.where(form.late_onset, 0.1 + 0.8 * ndtr(shape), 0.12 * jnp.exp(1.2 * shape))
    first_phase = FirstPhase(time, jnp.where(form.late_onset, jnp.ones_like(time), 0.0))

    # Wear by an exposure of 1 is split between the phases. The steady part may be slight, but goes forward.
    two_phases = form.run_in | form.late_onset
    total = 3 * wear
    steady = jnp.where(two_phases, -log_ndtr(-steady), total)
    early = total - steady
    early_sd = jnp.where(two_phases, early_sd, 0.0)
    correlation = jnp.tanh(correlation)
    # Rows are the steady and the early wear. Columns are the mean, and two independent causes of spread.
    first = jnp.stack([steady, steady_sd, 0 * steady], axis=-1)
    second = jnp.stack([early, early_sd * correlation, early_sd * jnp.sqrt(1 - correlation**2)], axis=-1)
    settled = first_phase.value(jnp.ones_like(time))[..., None]
    waited = jnp.where(form.late_onset, settled, 0.0)  # Before a late onset, the steady term is cancelled.
    first /= jnp.where(form.exponential, jnp.expm1(rate)[..., None], 1 - waited)
    terms = jnp.stack([first, (second - first * waited) / settled], axis=-2)
    root = jnp.where(form.fanning, terms[..., 1:], 0.0)
    model = Wiener(
        drift=terms[..., 0],
        diffusion=diffusion,
        drift_cov=jnp.sum(root[..., :, None, :] * root[..., None, :, :], axis=-1),
        noise=jnp.hypot(noise, _LEAST_SCATTER),
        trend=Growth(exponent, rate) + first_phase,
    )
    start = jnp.where(form.unknown_start, 2 * form.start_range * start, 0.0)
    return Population(model, start, form.start_range * start_sd, jnp.where(form.own_clocks, clock_sd, 0.0))


def exposures(z: Array | Floats, design: Design) -> Array:
    """Each reading's exposure, as an age at the mean stress."""
    accelerations = jnp.exp(jnp.sum(design.stresses * (EFFECT_SD * z[PARAMETERS:]), axis=-1))
    return jnp.cumsum(design.steps * accelerations, axis=1)


def _specimens_log_likelihood(units: Population, ages: Array, design: Design) -> Array:
    """Each specimen is read once, so all of the scatter is taken to be between specimens."""
    growth = jnp.stack(increments(units.model.trend, jnp.zeros_like(ages), ages), axis=-1)
    fan = jnp.einsum("...i,ij,...j->...", growth, units.model.drift_cov, growth)
    sd = jnp.sqrt(units.start_sd**2 + _LEAST_SCATTER**2 + jnp.maximum(fan, 0.0))
    score = (jnp.nan_to_num(design.values) - units.start - growth @ units.model.drift) / sd
    density = -(score**2 + jnp.log(2 * jnp.pi)) / 2 - jnp.log(sd)
    each = jnp.where(design.bounds == 0, density, log_ndtr(-design.bounds * score))
    return jnp.sum(jnp.where(jnp.isnan(design.values), 0.0, each))


def _filtered(units: Population, ages: Array, values: Numbers, guess: Array) -> tuple[Array, Array]:
    """The Kalman filter, with the log of a unit's clock speed as a third term, linearised at a guess.

    Rows of `guess` are each unit's two drifts and that log. Returns a better guess, and the log-likelihood.
    """
    model = units.model
    ages = jnp.pad(ages.T, [(1, 0), (0, 0)])
    own_ages = ages * jnp.exp(guess[2])
    steady, early = (jax.jvp(term.value, (own_ages,), (own_ages,)) for term in model.trend.terms)
    clock = guess[0] * steady[1] + guess[1] * early[1]
    growth = [jnp.diff(term, axis=0) for term in (steady[0], early[0], clock)]
    zero = jnp.zeros(ages.shape[1])
    cov = jnp.pad(model.drift_cov, (0, 1)).at[2, 2].set(units.clock_sd**2)
    new = Belief(
        level=zero + units.start,
        drift=[zero + model.drift[0], zero + model.drift[1], -guess[2]],
        level_spread=zero + units.start_sd**2,
        coupling=[zero] * 3,
        drift_spread=[[zero + cov[i, j] for j in range(3)] for i in range(3)],
    )

    def visit(belief: Belief, reading: tuple[list[Array], Array, Array]) -> tuple[Belief, Array]:
        growth, step, value = reading
        present = ~jnp.isnan(value)
        value = jnp.nan_to_num(value)
        belief, seen = absorb(belief, growth, model.diffusion**2 * step, model.noise**2, value, present)
        return belief, seen.error**2 * seen.precision + fast_log(seen.variance)

    last, deviances = jax.lax.scan(visit, new, (growth, jnp.diff(ages, axis=0), values.T))
    constant = jnp.log(2 * jnp.pi) * jnp.sum(~jnp.isnan(values), dtype=float)
    log_speed = guess[2] + jnp.clip(last.drift[2], -1.0, 1.0)
    return jnp.stack([last.drift[0], last.drift[1], log_speed]), -(deviances.sum() + constant) / 2


def _histories_log_likelihood(units: Population, ages: Array, values: Floats, own_clocks: Mask) -> Array:
    """Each unit's clock is integrated out around its own best value (Lindstrom and Bates 1990)."""
    fixed = frozen((units, ages, values))
    guess = jnp.append(fixed[0].model.drift, 0.0)[:, None] + jnp.zeros(len(ages))
    passes = jnp.where(own_clocks, _CLOCK_PASSES, 0)
    guess = jax.lax.fori_loop(0, passes, lambda _, guess: _filtered(*fixed, guess)[0], guess)
    return _filtered(units, ages, values, guess)[1]


def _log_likelihood(z: Array | Floats, form: Form, design: Design) -> Array:
    units = population(z, form)
    ages = exposures(z, design)
    ages /= ages.max()
    if design.values.shape[1] == 1:
        return _specimens_log_likelihood(units, ages, design)
    return _histories_log_likelihood(units, ages, design.values, form.own_clocks)


@kernel
def log_likelihoods(z: Floats, form: Form, design: Design) -> Array:
    """The log-likelihood at each row of `z`."""
    return jax.vmap(lambda row: _log_likelihood(row, form, design))(z)


@kernel
def losses(z: Floats, form: Form, design: Design) -> tuple[Array, Array]:
    """The negative log-likelihood at each row of `z`, and its gradient."""
    return jax.vmap(jax.value_and_grad(lambda row: -_log_likelihood(row, form, design)))(z)
