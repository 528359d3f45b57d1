"""From a point estimate to a model that allows for its own error."""

from typing import NamedTuple

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.processes.shared import CURVE_POINTS
from ...kernels.trends import Curve, growth_of
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import ends, steps
from .settings import SETTINGS


class Estimate(NamedTuple):
    """A fitted model, and what is known of its error."""

    model: Wiener
    mean_cov: Floats  # The covariance of the estimated mean drift.
    log_likelihood: float
    hidden_diffusion: float = 0.0  # The σ/γ that these readings could not tell from 0.
    shared_rate: bool = False  # Whether the fit took all units to have one rate.


def hidden_diffusion(units: int, steps: int, mean_step: float) -> float:
    """The σ/γ that readings cannot tell from 0. Over n steps a walk shows once σ²·step is about 30γ²/n²."""
    return float(np.sqrt(30 / np.sqrt(units) / mean_step) * units / steps)


def with_uncertainty(
    estimate: Estimate, inflation: float, readings: int, margin: float, averaged: int
) -> Wiener:
    """The model for a new unit, allowing for the error in its estimated mean drift and variances.

    The drift's variance grows by `inflation` times that of its mean, and the others by the Student-t factor.
    `margin` is in standard deviations of the noise, and the estimate is from means of `averaged` readings.
    """
    model = estimate.model
    spare = max(readings - 2, 1)
    # The first factor approximates the ratio of the 95 % points of Student's t and of the normal.
    student = (1 + 0.93 / (spare - 0.8)) * (readings / spare) ** 0.5
    noise = model.noise * averaged**0.5
    rate_spread = SETTINGS.rate_spread * estimate.shared_rate
    return model.replace(
        drift_cov=model.drift_cov + inflation * estimate.mean_cov + (rate_spread * model.drift) ** 2,
        diffusion=np.hypot(model.diffusion, model.noise * estimate.hidden_diffusion) * student,
        noise=noise * student,
        margin=margin * noise if margin else None,
        skew=1.0,
    )


def widened(model: Wiener) -> Wiener:
    """For a unit unlike the few that were seen."""
    cov = SETTINGS.wide_variance * model.drift_cov + (SETTINGS.rate_spread * model.drift) ** 2
    widening = SETTINGS.wide_variance**0.5
    return model.replace(drift_cov=cov, diffusion=model.diffusion * widening, noise=model.noise * widening)


def slowed(model: Wiener) -> Wiener:
    """For a unit that is expected to wear half as fast as those that were fitted."""
    return model.replace(drift=model.drift / 2, drift_cov=model.drift_cov / 4)


def _mean_path(model: Wiener, ages: Floats) -> Floats:
    """The drift times the trend, in NumPy to spare a compilation. A curve's points are joined by lines."""
    growth = growth_of(model.trend)
    if growth:
        return model.drift * ages**growth.exponent * np.exp(growth.rate * ages)
    return model.drift * np.interp(ages, model.trend.ages, model.trend.values)


def slows(model: Wiener, ages: Floats, sign: int) -> bool:
    """Whether wear is slower at the oldest of these ages than it has been on average."""
    first, lately, last = sign * _mean_path(model, np.interp([0, 0.99, 1], [0, 1], [ages.min(), ages.max()]))
    return bool((last - lately) / 0.01 < SETTINGS.slowing_ratio * (last - first) and last > first)


def with_misfit(model: Wiener, ages: Floats) -> Wiener:
    """For a lone unit, whose readings cannot show how far its trend will be off.

    It is carried as diffusion, since precise readings would soon overrule any uncertainty in the drift.
    """
    first, last = _mean_path(model, np.array([ages.min(), ages.max()]))
    wander = SETTINGS.lone_misfit * (last - first) / np.sqrt(np.ptp(ages))
    drift_cov = model.drift_cov + (SETTINGS.lone_misfit * model.drift) ** 2
    return model.replace(diffusion=np.hypot(model.diffusion, wander), drift_cov=drift_cov)


def with_reversion(model: Wiener, block: int, means: Fleet) -> Wiener:
    """For single readings, from a fit to their `means` in blocks. With no noise, that was diffusion."""
    gap = float(np.median(steps(means, means.times)))
    noise = model.noise if model.noise > 0 else model.diffusion * (gap / 2) ** 0.5
    return model.replace(noise=noise * block**0.5)


def steadied(model: Wiener, ages: Floats) -> Wiener:
    """A power or an exponential up to the oldest of these ages, and its tangent beyond."""
    growth = growth_of(model.trend)
    assert growth is not None
    first = ages.min()
    last = ages.max()
    knots = first + (last - first) * np.linspace(0, 1, CURVE_POINTS - 2) ** 2
    values = knots**growth.exponent * np.exp(growth.rate * knots)
    rate = values[-1] * (growth.rate + (growth.exponent and growth.exponent / last))
    onward = (knots[-1] - knots[-2]) * np.arange(1, 3)
    return model.replace(
        trend=Curve(np.append(knots, last + onward), np.append(values, values[-1] + rate * onward))
    )


def on_scale(model: Wiener, values: Floats) -> Floats:
    """The model's transform in NumPy, which spares a compilation."""
    from scipy.special import boxcox

    return values if model.box_cox is None else boxcox(values / model.box_cox_scale, model.box_cox)


def bent(model: Wiener, fleet: Fleet, sign: int) -> Wiener:
    """The same wear so far, and from now on a bend that has not yet shown."""
    assert fleet.thresholds is not None
    first, last = on_scale(model, ends(fleet, fleet.values))
    limits = on_scale(model, fleet.thresholds)
    # Wear within the noise cannot be seen, so it sets no scale for a bend.
    least = max(SETTINGS.least_wear * np.median(np.abs(limits - first)), 2 * float(model.noise))
    worn = max(np.median(sign * (last - first)), least)
    return model.replace(bend=(SETTINGS.lone_bend if len(fleet) == 1 else SETTINGS.bend) / worn)
