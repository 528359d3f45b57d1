"""The straight line through two readings, which is all that one inspection after another can give."""

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.processes.service import UsualSteps
from ..data.fleet import Fleet
from ..errors import InputError
from .result import Fit

TWO_READINGS = "two readings"
NO_INTERVAL = "Two readings give a rate of wear but not its scatter"


def has_one_step(fleet: Fleet) -> bool:
    return int(np.maximum(fleet.lengths - 1, 0).sum()) == 1


def fit_line(fleet: Fleet) -> Fit:
    first = fleet.offsets[int(np.argmax(fleet.lengths))]
    elapsed, change = (column[first + 1] - column[first] for column in (fleet.times, fleet.values))
    if change == 0:
        raise InputError("The only two readings are equal, so there is no rate of wear to extend.")
    slope = change / elapsed
    scatter = abs(change) / elapsed**0.5
    # The trace of diffusion lets the filter follow later readings, none of which can be called unusual.
    usual = UsualSteps(slope, abs(slope), scatter, abs(change))
    model = Wiener(slope, 1e-6 * scatter, usual_steps=usual, basis=TWO_READINGS)
    note = (
        f"{NO_INTERVAL}, so the life is that of the straight line through them, and no interval can be had."
    )
    return Fit(model, "plain", np.nan, True, 1, 1, 1, (note,))
