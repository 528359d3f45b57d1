"""Generalised least squares on the steps between readings of a random walk with noise."""

import numpy as np

from ..arrays import Floats
from ..data.fleet import Fleet


def whitened(fleet: Fleet, columns: Floats, walk: Floats, noise: float) -> tuple[Floats, float]:
    """Columns of steps with their correlation taken out, and the log determinant of their covariance.

    Args:
        fleet: Each unit has two readings or more.
        columns: A row for each step.
        walk: The walk's variance over each step.
        noise: That of a reading, which the steps on both sides of it share.
    """
    from scipy.linalg import cholesky_banded, solve_banded

    neighbours = np.full(len(walk), -noise)
    neighbours[np.cumsum(fleet.lengths - 1) - 1] = 0.0
    root = cholesky_banded(np.stack([walk + 2 * noise, neighbours]), lower=True)
    return solve_banded((1, 0), root, columns), 2 * float(np.log(root[0]).sum())
