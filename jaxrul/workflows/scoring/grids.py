"""Grids of log times on which lives are known: the quantiles between them, and where more are needed.

Times run down the first axis, and there is a life on the last. A score is the normal deviate of the CDF,
given that the life is neither 0 nor infinite. It is nearly straight in log time.
"""

from typing import Any

import numpy as np

from ..arrays import Floats, Indices

_POINTS = 5  # Through which a quantile is interpolated.
_TIME_ERROR, _SCORE_ERROR = 3e-4, 1.5e-3  # The most that this may be estimated to miss by.
_LONGEST = 600.0  # In log time.


def scores_of(before: Floats, after: Floats) -> Floats:
    """The scores of times that have these masses of a life's density on each side."""
    from scipy.special import ndtri

    with np.errstate(invalid="ignore", divide="ignore"):
        tail = ndtri(np.fmax(np.minimum(before, after) / np.abs(before + after), 1e-300))
    return np.where(before < after, tail, -tail)


def interpolated(times: Floats, scores: Floats, wanted: Floats) -> tuple[Floats, Indices, Any]:
    """The time at which each life has its `wanted` score, by a polynomial through the nearest points.

    Returns:
        That time; how many times of the grid are before it; and whether it is accurate.
    """
    count, lives = times.shape
    place = np.sum(scores < wanted, axis=0)
    low = np.clip(place - 1, 0, count - 2)
    first = np.clip(low - 2, 0, count - _POINTS)
    # The two points on either side come first, and then those that are further and further from them.
    order = np.array([[0, 1, 2, 3, 4], [1, 2, 0, 3, 4], [2, 3, 1, 4, 0], [3, 4, 2, 1, 0]])
    nearest = (first + order.T.take(low - first, axis=1)) * lives + np.arange(lives)
    times, scores = times.take(nearest), scores.take(nearest)
    terms, slopes, product = [times[0]], times, 1.0
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for degree in range(1, _POINTS):
            slopes = (slopes[1:] - slopes[:-1]) / (scores[degree:] - scores[:-degree])
            product = product * (wanted - scores[degree - 1])
            terms.append(slopes[0] * product)
        found, span, rise = sum(terms), times[1] - times[0], scores[1] - scores[0]
        error = np.abs(terms[-1]) + np.abs(terms[-2]) / 8
        smooth = (error < _TIME_ERROR) & (error * rise < _SCORE_ERROR * span)
    smooth &= (found >= times[0]) & (found <= times[1])
    straight = times[0] + np.clip(np.nan_to_num(terms[1]), 0.0, span)
    found = np.where(place == count, np.inf, np.where(smooth, found, straight))
    return found, place, (place > 0) & (place < count) & (smooth | (rise < _SCORE_ERROR) | (span < 1e-9))


def roughness(times: Floats, scores: Floats) -> Floats:
    """How far each gap's slope is from its neighbours', from 0 to 1. The gaps outside the grid have 1."""
    found = np.ones((len(times) + 1, times.shape[1]))
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = np.diff(scores, axis=0) / np.diff(times, axis=0)
        changes = np.fmin(np.abs(np.diff(slopes, axis=0)) / np.minimum(slopes[1:], slopes[:-1]), 1.0)
    found[1], found[2:-2], found[-2] = changes[0], np.maximum(changes[1:], changes[:-1]), changes[-1]
    # Much can hide in a wide gap, whatever its mean slope.
    np.maximum(found[1:-1], np.minimum(np.diff(scores, axis=0) - 1, 1.0), out=found[1:-1])
    return found


def further_times(times: Floats, needs: Floats, count: int) -> Floats:
    """More times for each life, shared among the gaps by their `needs`. The first and last are outside."""
    reach = np.maximum(times[-1:] - times[:1], 1.0)
    edges = np.concatenate([times[:1] - reach, times, times[-1:] + reach])
    totals = np.cumsum(needs, axis=0)
    marks = (np.arange(count)[:, None] + 0.5) / count * totals[-1]
    gap = np.sum(totals[:, None] < marks, axis=0)
    start, end = np.take_along_axis(edges, gap, 0), np.take_along_axis(edges, gap + 1, 0)
    left = (np.take_along_axis(totals, gap, 0) - marks) / np.take_along_axis(needs, gap, 0)
    return np.clip(end - np.clip(left, 0.02, 0.98) * (end - start), -_LONGEST, _LONGEST)
