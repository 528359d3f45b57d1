"""A random sample of a fleet's units."""

import numpy as np

from .fleet import Fleet


def spread_sample(fleet: Fleet, count: int) -> Fleet:
    """At most `count` units with two or more readings, chosen at random but the same every time."""
    useful = np.flatnonzero(fleet.lengths > 1)
    if len(useful) > count:
        useful = np.sort(np.random.default_rng(0).choice(useful, count, replace=False))
    return fleet.select(useful)
