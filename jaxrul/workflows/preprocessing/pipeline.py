"""The preprocessing pipeline: from the rows of a file to the readings that are news.

A fit chooses it, and the model saves it in `usual_steps`, so that every later batch is read the same way.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.processes.service import UsualSteps
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet
from .forward_fill import Hold, Repeats, usual_hold, without_repeats
from .interpolation import find_interpolation, without_interpolated
from .step_scale import measure_steps
from .unit_of_measure import check_one_unit_of_measure


class Preprocessed(NamedTuple):
    readings: Fleet
    repeats: Repeats
    interpolated: int  # The number of rows that were left out as such.


def preprocess(fleet: Fleet, usual: UsualSteps | None) -> Fleet:
    """Leave out the rows that the model's fit found to be interpolated, filled forward or stuck."""
    corners = without_interpolated(fleet, None if usual is None else usual.interpolated)
    return without_repeats(corners, usual, Repeats.blank(len(fleet)))[0]


class Choice(NamedTuple):
    """What a fit has found to be true of its file."""

    interpolated: Floats | None
    hold: Hold | None
    noisy: bool  # Whether readings never repeat unless their sensor is stuck, or an export holds them.
    steps: UsualSteps | None = None  # Those of the readings that are left, if they were measured on the way.

    def saved_in(self, usual: UsualSteps) -> UsualSteps:
        held = None if self.hold is None else self.hold.time
        return usual.replace(interpolated=self.interpolated, held=held, noisy=float(self.noisy))


def choose_preprocessing(fleet: Fleet, devices: Devices) -> tuple[Choice, Preprocessed]:
    """Choose the pipeline for a fleet, and run it. A change in the unit of measure is refused."""
    own = find_interpolation(fleet)
    found = devices.greatest(np.zeros(2) if own is None else own)
    interpolated = found if found[0] else None
    corners = without_interpolated(fleet, interpolated)
    hold = usual_hold(corners, devices)
    usual = None if hold else measure_steps(corners, devices)
    noisy = hold.fine if hold else usual is not None and bool(usual.noisy)
    choice = Choice(interpolated, hold, noisy)
    readings, repeats = without_repeats(
        corners, choice.saved_in(UsualSteps(0, 0, 0, 0)), Repeats.blank(len(fleet))
    )
    check_one_unit_of_measure(readings)
    if not devices.greatest(float(readings is not corners)):
        choice = choice._replace(steps=usual)
    return choice, Preprocessed(readings, repeats, len(fleet.times) - len(corners.times))
