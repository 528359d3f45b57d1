"""How stress sets the pace of each unit's clock: cumulative exposure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.filter import log_likelihood
from ...kernels.processes import Wiener
from ...kernels.processes.effects import LogLinear
from ...kernels.readings import Readings
from ...kernels.trends import Growth
from ..arrays import Floats
from ..batching.devices import Devices
from ..batching.padding import standard_size
from ..data.fleet import Fleet
from ..data.padded import rectangle
from ..data.sampling import spread_sample
from ..data.stress import on_scale, stress_histories, with_laws
from ..errors import InputError
from .data import measure, refuse_constant
from .lbfgs import minimise
from .space import Axes, Axis, held

_MOST_UNITS = 1000
_LEAST_SPREAD = 1e-4
_MOST_EFFECT = 8.0  # On the log of the acceleration factor, over one standard deviation of a stress.
_TRENDS = {
    "linear": (held("exponent", 1.0), held("rate", 0.0)),
    "power": (Axis("exponent", (1.0,), 0.5, (np.exp(-2), np.exp(2)), True), held("rate", 0.0)),
    # It starts next to a line, since at a rate of 0 it is a constant.
    "exponential": (held("exponent", 0.0), Axis("rate", (0.01,), 1.0, (-20.0, 20.0))),
}


@kernel
def _loss(theta: Floats, steps: Floats, stresses: Floats, values: Floats) -> tuple[Array, Array]:
    """θ is the wear by an exposure of 1, its spread, diffusion, noise, the trend's two, and the effects."""

    def loss(theta: Array) -> Array:
        wear, spread, diffusion, noise, exponent, rate, *effects = theta
        times = jnp.cumsum(steps * jnp.exp(stresses @ jnp.stack(effects)), axis=1)
        trend = Growth(exponent, rate)
        size = trend.increment(jnp.zeros(()), jnp.ones(()))
        model = Wiener(
            wear / size,
            jnp.hypot(diffusion, _LEAST_SPREAD),
            (spread / size) ** 2,
            jnp.hypot(noise, _LEAST_SPREAD),
            trend,
        )
        return -log_likelihood(model, Readings(times, values)).sum()

    return jax.value_and_grad(loss)(theta)


class StressSteps(NamedTuple):
    """Readings as (unit, reading) rectangles, with the step of age that leads to each and its stresses."""

    steps: Floats
    stresses: Floats  # On their laws' scales, and standardised by `centre` and `spread`.
    values: Floats
    centre: Floats
    spread: Floats


def stress_steps(
    fleet: Fleet, names: tuple[str, ...], laws: tuple[str, ...] | None, shape: tuple[int, int]
) -> StressSteps:
    times, values = rectangle(fleet, np.arange(len(fleet)), *shape)
    steps = np.nan_to_num(np.diff(times, prepend=0.0))
    stresses = np.zeros((*shape, len(names)))
    for unit, rows in enumerate(stress_histories(fleet, names) if names else ()):
        # Stress may be logged between readings, and then a step has its mean.
        ages = np.append(0.0, rows[:, 0])
        own = on_scale(rows[:, 1:], names, laws)
        sums = np.cumsum(np.vstack([0 * own[0], own * np.diff(ages)[:, None]]), axis=0)
        reached = np.column_stack([np.interp(np.nan_to_num(times[unit]), ages, one) for one in sums.T])
        taken = steps[unit] > 0
        stresses[unit, taken] = np.diff(reached, axis=0, prepend=0.0)[taken] / steps[unit, taken, None]
    weights = steps[..., None] / steps.sum()
    centre = np.sum(weights * stresses, axis=(0, 1))
    spread = np.sqrt(np.sum(weights * (stresses - centre) ** 2, axis=(0, 1)))
    refuse_constant(names, spread <= 1e-9 * np.abs(centre), "at every reading")
    stresses = np.where(steps[..., None] > 0, (stresses - centre) / spread, 0.0)
    return StressSteps(steps, stresses, values, centre, spread)


def fit_exposure(
    fleet: Fleet, names: tuple[str, ...], laws: tuple[str, ...] | None, trends: list[str]
) -> LogLinear:
    """The effect under which wear is likeliest, as one of these trends in exposure.

    Wear that bends by itself could pass for an effect of stress, so BIC decides between them.
    """
    if fleet.times.min(initial=0.0) < 0:
        raise InputError(f"Exposure adds up from age 0, but there is a reading at {fleet.times.min():g}.")
    scales = measure(fleet, (), Devices())
    sample = spread_sample(fleet, _MOST_UNITS)
    shape = standard_size(len(sample), 4), standard_size(int(sample.lengths.max()))
    rows = stress_steps(sample, names, laws, shape)
    steps = rows.steps / scales.age
    values = (rows.values - np.nanmean(rows.values)) / scales.rise
    wear = np.nansum(np.diff(values)) / steps[:, 1:].sum()
    sizes = wear, wear / 5, scales.diffusion * scales.age**0.5 / scales.rise, scales.noise / scales.rise
    variances = [Axis("size", (size,), abs(size) or 1.0) for size in sizes]
    effects = [Axis(name, (0.0,), 0.5, (-_MOST_EFFECT, _MOST_EFFECT)) for name in names]

    def search(trend: str, near: Floats | None) -> tuple[float, Floats]:
        """Half of the BIC, and the parameters. Those of a line are `near` to a curve's."""
        axes = Axes([*variances, *_TRENDS[trend], *effects])
        start = np.array([axis.starts[0] for axis in axes.axes])
        if near is not None:
            start[-len(names) :] = near[-len(names) :]

        def loss(thetas: Floats) -> tuple[Floats, Floats]:
            vectors, slopes = axes.vectors(thetas)
            value, gradient = _loss(vectors[0], steps, rows.stresses, values)
            return np.array([value]), np.where(slopes != 0, gradient, 0.0) * slopes

        found = minimise(loss, axes.coordinates(start[None]), 600, 1e-7)
        penalty = 0.0 if trend == "linear" else np.log(scales.readings) / 2
        return found.loss[0] + penalty, axes.vectors(found.point)[0][0]

    line = search("linear", None)
    fits = [line if trend == "linear" else search(trend, line[1]) for trend in trends]
    loss, best = min(fits, key=lambda fit: fit[0])
    if not np.isfinite(loss):
        raise InputError(
            "No effect of stress gives these readings a finite likelihood. Look for wild values."
        )
    return with_laws(LogLinear(names, best[-len(names) :] / rows.spread, rows.centre), laws)
