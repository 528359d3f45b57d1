"""A random sample of a fleet's units."""

import numpy as np

from ..arrays import Indices
from .fleet import Fleet


def spread_units(units: Indices, count: int) -> Indices:
    """At most `count` of these positions, chosen at random but the same every time."""
    return (
        units
        if len(units) <= count
        else np.sort(np.random.default_rng(0).choice(units, count, replace=False))
    )


def spread_sample(fleet: Fleet, count: int) -> Fleet:
    """At most `count` units with two or more readings."""
    return fleet.select(spread_units(np.flatnonzero(fleet.lengths > 1), count))
