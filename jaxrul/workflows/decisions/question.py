"""What is asked of a new unit's life, and what each method answers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure
from ...kernels.processes.effects import LogLinear
from ..arrays import Floats
from ..errors import InputError
from ..fitting.line import NO_INTERVAL
from ..progress import Progress

LEAST_UNITS = 3
TOO_FEW = f"It takes {LEAST_UNITS} units to show how they differ, so there are no confidence limits."
TWO_READINGS = f"{NO_INTERVAL}, nor how units differ. `jaxrul predict` gives the straight-line life."


class LifeQuestion(NamedTuple):
    """The arguments of `new_life`, checked."""

    threshold: Any
    direction: Direction | None
    names: tuple[str, ...]  # The covariates,
    laws: Mapping[str, str] | None  # their laws,
    planned: Mapping[str, float]  # and the new unit's values of them.
    groups: pl.Series | None  # Each has quantiles of its own.
    shares: Floats
    confidence: float
    failure: Failure
    anomalies: bool
    progress: Progress


class LifeEstimate(NamedTuple):
    lives: Floats
    effect: LogLinear | None
    notes: list[str]
    limits: Floats | None = None  # The lower and the upper, as rows.
    effect_errors: Floats | None = None


def one_threshold(thresholds: Floats) -> float:
    if np.ptp(thresholds):
        raise InputError("The units have different thresholds, so give the new unit's with --threshold.")
    return float(thresholds[0])
