"""The starting level of new units, as a Gaussian mixture fitted to first readings."""

import jax
import numpy as np

from ...kernels.filter import initial_state
from ...kernels.processes import Mixture, Wiener
from ...kernels.state import AnyState
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..errors import InputError

_MOST_PARTS = 5


def _expect_and_maximise(
    levels: Floats, means: Floats, least_var: float
) -> tuple[float, Floats, Floats, Floats]:
    """EM from these means. Gives the log-likelihood, weights, means and variances."""
    weights = np.full(len(means), 1 / len(means))
    variances = np.full(len(means), max(levels.var() / len(means), least_var))
    likelihood = -np.inf
    for _ in range(1000):
        joint = (
            np.log(weights)
            - np.log(2 * np.pi * variances) / 2
            - (levels[:, None] - means) ** 2 / (2 * variances)
        )
        each = np.logaddexp.reduce(joint, axis=1)
        if each.sum() - likelihood < 1e-7 * len(levels):
            break
        likelihood = float(each.sum())
        shares = np.exp(joint - each[:, None]) + 1e-300
        counts = shares.sum(axis=0)
        weights = counts / counts.sum()
        means = levels @ shares / counts
        variances = np.maximum(np.sum(shares * (levels[:, None] - means) ** 2, axis=0) / counts, least_var)
    return likelihood, weights, means, variances


@double_precision()
def fit_start(model: Wiener, fleet: Fleet, parts: int | None = None) -> AnyState:
    """The state of a unit not yet seen, whose level is a Gaussian mixture fitted to first readings.

    The model's noise is taken out of each part's variance. Give the result to `remaining_life`.

    Args:
        model: A single model, not a `Mixture`.
        fleet: The units whose first readings are fitted.
        parts: The number of Gaussians. By default BIC chooses up to five.

    Returns:
        The state at the start, which `remaining_life` takes.
    """
    check_fleet(fleet)
    if isinstance(model, Mixture):
        raise InputError(
            "A mixture start needs a single model, since members' scales differ. Use one of .members."
        )
    heads = fleet.in_time_unit(model.time_unit).offsets[:-1][fleet.lengths > 0]
    levels = np.asarray(model.transform(fleet.values[heads]))
    if not len(levels) or not np.all(np.isfinite(levels)):
        raise InputError("The fleet needs first readings, and ones that the model's transform can take.")
    if parts is not None and not 1 <= parts <= len(levels):
        raise InputError(f"parts must be from 1 to the number of units, {len(levels)}; got {parts}.")

    # A part may not shrink onto one reading, where the likelihood has no bound.
    noise_var = float(model.noise) ** 2
    least_var = max(noise_var, 1e-3 * levels.var(), 1e-300)
    random = np.random.default_rng(0)
    fits = []
    for count in [parts] if parts else range(1, min(_MOST_PARTS, max(len(levels) // 5, 1)) + 1):
        shares = [(np.arange(count) + 0.5) / count, *random.random((4, count))]
        best = max(
            (_expect_and_maximise(levels, np.quantile(levels, s), least_var) for s in shares),
            key=lambda f: f[0],
        )
        fits.append((best[0] - (3 * count - 1) / 2 * np.log(len(levels)), *best[1:]))
    _, weights, means, variances = max(fits, key=lambda f: f[0])
    order = np.argsort(means)
    age = np.median(fleet.in_time_unit(model.time_unit).times[heads])
    sds = np.sqrt(variances[order] - noise_var) * (levels.var() > 0)
    state = initial_state(model, model.untransform(means[order]), sds, time=age, weights=weights[order])
    return jax.tree.map(np.asarray, state)
