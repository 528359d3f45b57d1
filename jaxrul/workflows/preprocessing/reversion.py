"""Finds a part of the readings that reverts by itself, as soiling does when it rains.

It is an Ornstein-Uhlenbeck process beside the wear. Over many of its correlation times it tells as much
about the wear as white noise of a larger variance would, so a model takes it as that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.observed import positions

_LEAST_READINGS = 200
_UNITS = 8
_MOST_READINGS = 4000
_EVIDENCE = 4.0  # Twice the gain in log-likelihood over a random walk, which seldom fits as well.
_LEAST_CYCLES = 20.0  # Correlation times in a history. Over fewer, a bend could pass for reversion.
_LEAST_INFLATION = 4.0  # Of the variance of a long mean. Less is left to the noise.
_WEAR_BENEATH = 0.5  # In its standard deviations. Renewals make a sawtooth too, but with no wear beneath.
_NOISES = np.geomspace(1e-2, 1e3, 8)  # Over a step's variance. As many correlation times are tried.
_BLOCK = 3.0  # Means over this many correlation times are nearly independent.


class Reversion(NamedTuple):
    time: float  # The correlation time.
    sd: float
    block: int  # The readings to average for a fit.

    def describe(self, allowed: bool) -> str:
        found = f"Swings of about ±{self.sd:.2g} come and go within some {self.time:.2g} units of time"
        if allowed:
            return f"{found}. They are not wear, so levels and lives are those of the mean reading."
        return f"{found}. This kind takes them for wear or for anomalies, and auto does not."


def _fitted(units: list[tuple[Floats, Floats]], time: float, noise: float) -> tuple[float, float, float]:
    """Twice the negative restricted log-likelihood, the process's variance, and the median wear.

    Each unit has its own parabola. `noise` is a variance, over that of the process's typical step.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    misfit = spread = count = 0.0
    wear = []
    step = -np.expm1(-2 * np.median(np.diff(units[0][0])) / time)
    for times, values in units:
        share = (times - times[0]) / np.ptp(times)
        kept = np.append(0.0, np.exp(-np.diff(times) / time))
        columns = np.column_stack([np.ones_like(share), share, share * (1 - share), values - values[0]])
        columns -= kept[:, None] * np.roll(columns, 1, axis=0)  # This leaves a banded covariance.
        root = cholesky_banded([-kept * noise * step, 1 - kept**2 + (1 + kept**2) * noise * step])
        sums = columns.T @ cho_solve_banded((root, False), columns)
        sizes = np.linalg.solve(sums[:-1, :-1], sums[:-1, -1])
        misfit += sums[-1, -1] - sizes @ sums[:-1, -1]
        spread += 2 * np.log(root[1]).sum() + np.linalg.slogdet(sums[:-1, :-1])[1]
        count += len(times) - len(sizes)
        wear.append(abs(sizes[1]))
    return count * np.log(max(misfit, np.finfo(float).tiny)) + spread, misfit / count, float(np.median(wear))


def find_reversion(fleet: Fleet) -> Reversion | None:
    """The reverting part of long histories, if it explains them far better than a random walk does."""
    if not len(fleet) or np.median(fleet.lengths) < _LEAST_READINGS:
        return None
    long = np.flatnonzero(fleet.lengths >= _LEAST_READINGS)
    units = []
    for unit in long[:: -(-len(long) // _UNITS)]:
        rows = slice(
            fleet.offsets[unit], fleet.offsets[unit + 1], -(-int(fleet.lengths[unit]) // _MOST_READINGS)
        )
        units.append((fleet.times[rows], fleet.values[rows]))
    span, gap = (
        float(np.median([f(times) for times, _ in units])) for f in (np.ptp, lambda t: np.ptp(t) / len(t))
    )

    def best(times: Floats) -> tuple[float, ...]:
        return min((*_fitted(units, time, noise), time, noise) for time in times for noise in _NOISES)

    loss, variance, wear, time, noise = best(np.geomspace(gap, span / _LEAST_CYCLES, len(_NOISES)))
    white = noise * -np.expm1(-2 * gap / time)
    if (
        best(np.array([100 * span]))[0] - loss < _EVIDENCE
        or (white + 2 * time / gap) / (white + 1) < _LEAST_INFLATION
        or wear < _WEAR_BENEATH * variance**0.5
    ):
        return None
    return Reversion(time, variance**0.5, round(_BLOCK * time / span * np.median(fleet.lengths[long])))


def block_means(fleet: Fleet, block: int) -> Fleet:
    """The means of runs of about this many readings."""
    lengths = np.repeat(fleet.lengths, fleet.lengths)
    blocks = positions(fleet) * np.maximum(lengths // block, 1) // lengths
    first = (positions(fleet) == 0) | (np.diff(blocks, prepend=0) != 0)
    heads = np.flatnonzero(first)
    sizes = np.diff(heads, append=len(first))
    times, values = (np.add.reduceat(column, heads) / sizes for column in (fleet.times, fleet.values))
    return replace(fleet.where(first), times=times, values=values)
