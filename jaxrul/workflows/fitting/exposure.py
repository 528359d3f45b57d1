"""How stress sets the pace of each unit's clock: cumulative exposure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.filter import log_likelihood
from ...kernels.parameters import Numbers
from ...kernels.processes import Wiener
from ...kernels.processes.effects import LogLinear
from ...kernels.readings import Readings
from ...kernels.trends import EXPONENT, RATE, Elementary, Power
from ..arrays import Floats
from ..batching.devices import Devices
from ..batching.padding import standard_size
from ..data.fleet import Fleet
from ..data.padded import rectangle
from ..data.sampling import spread_sample
from ..data.stress import on_scale, stress_histories, with_laws
from ..errors import InputError
from .data import measure

_MOST_UNITS = 1000
_LEAST_SPREAD = 1e-4


class _Bent(Elementary):
    """(exp(rate·t^exponent) − 1)/rate: a line, a power, or an exponential that speeds up or levels off."""

    exponent: Numbers = EXPONENT.field()
    rate: Numbers = RATE.field()

    def value(self, t: Array) -> Array:
        aged = Power(self.exponent).value(t)
        growth = self.rate * aged
        small = jnp.abs(growth) < 1e-6
        return aged * jnp.where(small, 1 + growth / 2, jnp.expm1(growth) / jnp.where(small, 1.0, growth))

    def increment(self, t: Array, step: Array) -> Array:
        return self.value(t + step) - self.value(t)


@kernel
def _loss(theta: Any, steps: Any, stresses: Any, values: Any) -> tuple[Any, Any]:
    """θ is the drift; the logs of its spread, the diffusion, the noise and the exponent; rate; effects."""

    def loss(theta: Any) -> Any:
        times = jnp.cumsum(steps * jnp.exp(stresses @ theta[6:]), axis=1)
        spread, diffusion, noise, exponent = jnp.exp(theta[1:5])
        model = Wiener(theta[0], diffusion, spread**2, noise, _Bent(exponent, theta[5]))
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
    steps, stresses = np.nan_to_num(np.diff(times, prepend=0.0)), np.zeros((*shape, len(names)))
    for unit, rows in enumerate(stress_histories(fleet, names) if names else ()):
        # Stress may be logged between readings, and then a step has its mean.
        ages, own = np.append(0.0, rows[:, 0]), on_scale(rows[:, 1:], names, laws)
        sums = np.cumsum(np.vstack([0 * own[0], own * np.diff(ages)[:, None]]), axis=0)
        reached = np.column_stack([np.interp(np.nan_to_num(times[unit]), ages, one) for one in sums.T])
        taken = steps[unit] > 0
        stresses[unit, taken] = np.diff(reached, axis=0, prepend=0.0)[taken] / steps[unit, taken, None]
    weights = steps[..., None] / steps.sum()
    centre = np.sum(weights * stresses, axis=(0, 1))
    spread = np.sqrt(np.sum(weights * (stresses - centre) ** 2, axis=(0, 1)))
    if np.any(constant := spread <= 1e-9 * np.abs(centre)):
        raise InputError(f"The covariate {names[int(np.argmax(constant))]!r} is the same at every reading.")
    stresses = np.where(steps[..., None] > 0, (stresses - centre) / spread, 0.0)
    return StressSteps(steps, stresses, values, centre, spread)


def fit_exposure(
    fleet: Fleet, names: tuple[str, ...], laws: tuple[str, ...] | None, bent: bool | None
) -> LogLinear:
    """The effect under which wear is likeliest, as a line in exposure or, if it is `bent`, a power.

    Wear that bends by itself could pass for an effect of stress, so where `bent` is None, BIC decides
    between those two and an exponential.
    """
    from scipy import optimize

    if fleet.times.min(initial=0.0) < 0:
        raise InputError(f"Exposure adds up from age 0, but there is a reading at {fleet.times.min():g}.")
    scales, sample = measure(fleet, (), Devices()), spread_sample(fleet, _MOST_UNITS)
    shape = standard_size(len(sample), 4), standard_size(int(sample.lengths.max()))
    steps, stresses, values, centre, spread = stress_steps(sample, names, laws, shape)
    data = steps / scales.age, stresses, (values - np.nanmean(values)) / scales.rise

    def search(start: Floats, bend: float, rate: float) -> Any:
        def loss(theta: Floats) -> tuple[float, Floats]:
            value, gradient = map(np.asarray, _loss(theta, *data))
            return (float(value), gradient) if np.isfinite(gradient).all() else (1e300, 0 * theta)

        bounds = [
            (None, None),
            *[(np.log(_LEAST_SPREAD), 5.0)] * 3,
            (-bend, bend),
            (-rate, rate),
            *[(-8.0, 8.0)] * len(names),
        ]
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12}
        )

    drift = np.nansum(np.diff(data[2])) / data[0][:, 1:].sum()
    sizes = np.array(
        [abs(drift) / 5, scales.diffusion * scales.age**0.5 / scales.rise, scales.noise / scales.rise]
    )
    best = search(
        np.concatenate([[drift], np.log(np.maximum(sizes, _LEAST_SPREAD)), np.zeros(2 + len(names))]),
        0.0,
        0.0,
    )
    if bent is not False:
        curves = [search(best.x, 2.0, 0.0)] + ([] if bent else [search(best.x, 0.0, 20.0)])
        curved = min(curves, key=lambda one: one.fun)
        best = curved if bent or 2 * (best.fun - curved.fun) > np.log(scales.readings) else best
    if not best.fun < 1e300:
        raise InputError(
            "No effect of stress gives these readings a finite likelihood. Look for wild values."
        )
    return with_laws(LogLinear(names, best.x[6:] / spread, centre), laws)
