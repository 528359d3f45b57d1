"""Finds how operating conditions move the readings, and takes their effect out."""

from dataclasses import replace

import numpy as np

from ...kernels.processes.measurement import Condition
from ..arrays import Floats, Indices
from ..data.channels import channel_rows, condition_columns, with_wear
from ..data.fleet import Fleet
from ..data.observed import ends, positions
from ..data.sampling import spread_sample
from ..errors import InputError

_UNITS = 2000
_MOST_STEPS = 50_000
_LEAST_STEPS = 4
_CONFOUNDED = 0.95  # The share of a condition's steps that the time between readings may explain.


def at_reference(condition: Condition, fleet: Fleet) -> Fleet:
    """The readings as they would have been at the reference condition."""
    values = condition.moved(np, fleet.values, condition_columns(fleet, condition.names), -1.0)
    return with_wear(replace(fleet, earlier=fleet.earlier and at_reference(condition, fleet.earlier)), values)


def conditions_ahead(condition: Condition, fleet: Fleet, at: dict[str, float]) -> dict[str, Floats]:
    """Each unit's conditions from now on: those that are planned, or else its last."""
    columns = condition_columns(fleet, condition.names)
    return {
        name: np.full(len(fleet), at[name])
        if name in at
        else np.nan_to_num(ends(fleet, column)[1], nan=usual)
        for (name, column), usual in zip(columns.items(), condition.reference, strict=True)
    }


def fit_condition(fleet: Fleet) -> Condition:
    """Regress each reading on the one before. Wear between them is small, and its shape does not matter.

    The effect is a sum or a factor, and straight or quadratic, by BIC under a robust loss.
    """
    sample = spread_sample(fleet, _UNITS)
    names = fleet.conditions
    table = channel_rows(sample, names)
    later = np.flatnonzero(positions(sample) > 0)
    later = later[:: -(-max(len(later), 1) // _MOST_STEPS)]
    gaps = sample.times[later] - sample.times[later - 1]
    for name, steps in zip(names, (table[later] - table[later - 1]).T, strict=True):
        if np.count_nonzero(steps) < _LEAST_STEPS:
            raise InputError(
                f"The condition {name!r} changes fewer than {_LEAST_STEPS} times between a unit's readings, "
                "so its effect cannot be told. If it sets the rate of wear, give --covariate."
            )
        if (steps @ gaps) ** 2 > _CONFOUNDED * (steps @ steps) * (gaps @ gaps):
            raise InputError(
                f"The condition {name!r} grows with age, so its effect cannot be told from wear."
            )

    zero = np.zeros(len(names))
    seen = np.stack([table.min(axis=0), table.max(axis=0)])
    curved = np.array([len(np.unique(column)) > 2 for column in table.T])
    reference = np.median(table, axis=0)
    fits = []
    forms = [(0.0, zero)] + [(1.0, zero), (1.0, 1.0 * (seen[0] > 0))] * bool(np.median(np.abs(sample.values)))
    for multiplicative, logarithmic in forms:
        blank = Condition(names, reference, logarithmic, zero, zero, multiplicative, seen)
        departures = np.column_stack(blank.departures(np, dict(zip(names, table.T, strict=True))))
        for squared in [zero > 0, curved] if curved.any() else [curved]:
            terms = np.column_stack([departures, departures[:, squared] ** 2])
            bic, found = _regression(sample.values, later, gaps, terms, bool(multiplicative))
            quadratic = zero.copy()
            quadratic[squared] = found[len(names) :]
            fits.append((bic, blank.replace(linear=found[: len(names)], quadratic=quadratic)))
    return min(fits, key=lambda fit: fit[0])[1]


def _regression(
    values: Floats, later: Indices, gaps: Floats, terms: Floats, factor: bool
) -> tuple[float, Floats]:
    """The BIC and the coefficients of these terms, beside a mean rate of wear."""
    from scipy.optimize import least_squares

    before = values[later - 1]
    after = values[later]
    steps = terms[later] - terms[later - 1]
    sizes = np.sqrt(np.mean(steps**2, axis=0)) + 1e-300
    size = np.mean(np.abs(after - before)) or 1.0

    def misses(theta: Floats) -> Floats:
        effect = steps / sizes @ theta[1:]
        wear = theta[0] * gaps / gaps.mean()
        if not factor:
            return (after - before) / size - effect - wear
        # Both readings are noisy, so they meet halfway, and the miss is over its own standard deviation.
        half = np.exp(np.clip(effect, -50, 50) / 2)
        return (after / half - before * half) / size / np.sqrt((half**2 + half**-2) / 2) - wear

    theta = np.zeros(1 + terms.shape[1])
    scale = 1.0
    for _ in range(3):
        theta = least_squares(misses, theta, loss="soft_l1", f_scale=scale).x
        scale = max(2 * float(np.median(np.abs(misses(theta)))), 1e-6)
    error = np.mean(np.minimum(np.abs(misses(theta)), 10.0)) + 1e-12
    bic = 2 * len(later) * np.log(error) + len(theta) * np.log(len(later))
    return float(bic), theta[1:] / sizes * (1.0 if factor else size)


def describe_condition(condition: Condition) -> str:
    usual = dict(zip(condition.names, condition.reference, strict=True))
    effects = []
    for name, (low, high) in zip(condition.names, condition.seen.T, strict=True):
        first, last = condition.moved(np, np.ones(2), usual | {name: np.array([low, high])}, 1.0)
        change = f"{last / first - 1:+.0%}" if condition.multiplicative else f"{last - first:+.3g}"
        effects.append(f"by {change} as {name!r} goes from {low:g} to {high:g}")
    return f"The reading moves {' and '.join(effects)}. That is not wear."


def describe_reference(condition: Condition) -> str:
    pairs = zip(condition.names, condition.reference, strict=True)
    return "Readings are restated at " + " and ".join(f"{name}={value:g}" for name, value in pairs) + "."
