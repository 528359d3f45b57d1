"""The quantiles of a new unit's life under each of many draws of its population."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.bisection import bisect
from ...kernels.failure import FailureRule
from ...kernels.future import FuturePath
from ...kernels.life.base import Life
from ...kernels.life.curved import curved_life
from ...kernels.parameters import Numbers
from ..arrays import Floats, Mask
from ..batching.padding import padded
from ..errors import InputError
from ..fitting.population import EFFECT_SD, PARAMETERS, Design, Form, exposures, population
from ..fitting.posterior import resampled
from ..fitting.shapes import FittedShape, Scale, Study

_DRAWS = 512
_BATCH = 64
_CLOCKS = np.array([NormalDist().inv_cdf((index + 0.5) / 32) for index in range(32)])  # Equally likely.
_LOG_RANGE = 28.0  # Further from the greatest exposure, in logs, a life is 0 or infinite.


class Limit(NamedTuple):
    """What a new unit fails at, in the user's units."""

    levels: tuple[float, ...]  # One, or the two of a band.
    is_share: bool = False  # Whether they are shares of the unit's own start.
    spread: float = 0.0  # Of a learnt limit between units,
    error: float = 0.0  # and the standard error of its mean.


class Lives(NamedTuple):
    quantiles: Floats  # (draw, quantile)
    effects: Floats  # (draw, covariate), for each standard deviation of a stress.


@kernel
def _starts(z: Floats, form: Form, design: Design) -> tuple[Array, ...]:
    """Each draw's mean start, its spread, that of the clocks, and the exposure that is its unit of time."""
    units = population(z, form)
    return units.start, units.start_sd, units.clock_sd, jax.vmap(lambda row: exposures(row, design).max())(z)


@kernel
def _path(
    z: Floats, form: Form, distance: Numbers, distance_sd: Numbers, side: Numbers, wandering: Mask
) -> FuturePath:
    model = population(z, form).model
    model = model.replace(diffusion=jnp.where(wandering, model.diffusion, 0.0))
    state = model.first_state(0 * distance, 0 * distance, distance_sd)
    return model.future(state, FailureRule(side * distance, side))


@kernel
def _quantile(tables: list[Life], clock_sd: Floats, probability: Floats, running: Mask) -> Array:
    """Of the age at the first limit. A path that reaches both limits of a band by then counts twice."""
    failed = jnp.where(running, tables[0].p_failed, 0.0)
    speeds = jnp.exp(_CLOCKS[:, None] * clock_sd)
    wanted = failed + probability * (1 - failed)

    def is_short(log_age: Array) -> Array:
        return sum(table.cdf(speeds * jnp.exp(log_age)).mean(axis=0) for table in tables) < wanted

    least = jnp.full_like(failed, -_LOG_RANGE)
    found = bisect(is_short, least, 2 * _LOG_RANGE, 30)
    return jnp.where(found == least, 0.0, jnp.where(is_short(-least), jnp.inf, jnp.exp(found)))


def _distances(
    limit: Limit, level: float, scale: Scale, start: Floats, start_sd: Floats
) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of the scaled way from a unit's start up to one limit."""
    if limit.is_share:  # The limit moves with the start, which leaves less of the spread between starts.
        kept = 0.0 if scale.logarithmic else abs(1 - level)
        return scale.level(level * scale.value(start)) - start, kept * start_sd
    stretch = 1 / abs(scale.size * (level if scale.logarithmic else 1.0))
    shifts = np.random.default_rng(0).normal(0.0, stretch * limit.error, len(start))
    return scale.level(level) + shifts - start, np.hypot(start_sd, stretch * limit.spread)


def _lives(
    z: Floats, fitted: FittedShape, study: Study, limit: Limit, shares: Floats, last_exit: bool
) -> Floats:
    """The quantiles at the mean stress, under a batch of one shape's draws."""
    start, start_sd, clock_sd, span = map(np.asarray, _starts(z, fitted.form, study.design))
    ways = [_distances(limit, level, fitted.scale, start, start_sd) for level in limit.levels]
    ways.sort(key=lambda way: -np.median(way[0]))
    tables = []
    for side, (distance, sd) in zip((1.0, -1.0), ways, strict=False):
        switches = map(np.asarray, (side, not study.is_destructive))
        path = _path(z, fitted.form, side * distance, sd, *switches)
        # The tangent approximation is exact for a line, and far cheaper than solving for every draw.
        tables.append(curved_life(path, last_exit, True).table)
    running = np.asarray(limit.spread > 0)
    return span[:, None] * np.column_stack(
        [_quantile(tables, clock_sd, np.asarray(p), running) for p in shares]
    )


def new_level(fitted: FittedShape, study: Study) -> float:
    """What the median new unit reads."""
    z = fitted.draws[:: len(fitted.draws) // _BATCH]
    return float(fitted.scale.value(np.median(_starts(z, fitted.form, study.design)[0])))


def posterior_lives(
    shapes: list[FittedShape], study: Study, limit: Limit, stress: Floats, shares: Floats, last_exit: bool
) -> Lives:
    """Draws from all the shapes, each as often as its probability calls for. `stress` is standardised."""
    owners = resampled(np.array([one.probability for one in shapes]), _DRAWS)
    lives = []
    effects = []
    for index, count in zip(*np.unique(owners, return_counts=True), strict=True):
        draws = shapes[index].draws
        draws = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
        effects.append(EFFECT_SD * draws[:, PARAMETERS:])
        for batch in np.split(draws, range(_BATCH, count, _BATCH)):
            found = _lives(padded(batch, _BATCH), shapes[index], study, limit, shares, last_exit)
            lives.append(found[: len(batch)])
    lives = np.concatenate(lives)
    if np.isnan(lives).any():
        raise InputError("The model gives a new unit no life. Check the threshold.")
    effects = np.concatenate(effects)
    return Lives(lives / np.exp(effects @ stress)[:, None], effects)
