"""Readings that are only bounds: cells such as <0.05, and those at the ends of a gauge's range."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import NoReadings
from ..notes import counted, option
from . import labels
from .parsing import Rows
from .table import Layout

_ROWS = 100_000
_LEAST_PILE, _PILE_SHARE, _PILE_RATIO = 5, 0.03, 3.0


def settle_bounds(
    rows: Rows,
    layout: Layout,
    codes: labels.Codes,
    times: NDArray[Any],
    values: NDArray[np.float64],
    keep: NDArray[np.bool_],
) -> NDArray[np.int64]:
    """Leave out bounds that a number follows. Of those that end a life, one stands at the limit.

    That is the first, where wear ran off the scale. In a life that has only bounds, it is the last.
    `keep` and `values` are changed in place. Returns the later rows, which show only that the unit ran.
    """
    low = -np.inf if layout.floor is None else layout.floor
    high = np.inf if layout.ceiling is None else layout.ceiling
    outside = np.zeros(0, np.int64)
    if layout.floor is not None or layout.ceiling is not None:
        outside = np.flatnonzero((values <= low) | (values >= high))
        values[outside] = np.clip(values[outside], low, high)
    bounds = np.union1d(rows.bounds, outside)
    if not len(bounds := bounds[keep[bounds]]):
        return bounds
    keep[bounds] = False
    if not keep.any() and not len(outside):
        raise NoReadings(f"{rows.title} has no readings: every value is only a bound, such as <0.05.")
    lives, count = codes[bounds], int(codes.max()) + 1
    last = np.full(count, times[bounds].min())
    np.maximum.at(last, codes[keep], times[keep])
    read = np.bincount(codes[keep], minlength=count)[lives] > 0
    late = ~read | (times[bounds] > last[lives])
    order = np.lexsort((np.where(read, times[bounds], -times[bounds])[late], lives[late]))
    ending = bounds[late][order]
    first = np.diff(codes[ending], prepend=-1) != 0
    taken = np.sort(ending[first])
    keep[taken] = True
    for some, fate in (
        (np.setdiff1d(bounds, taken), "Left out {}"),
        (taken, "Took the limit for {} at a history's end"),
    ):
        if len(some):
            what = f"{counted(len(some), 'reading')} below or above a limit of measurement"
            rows.notes.append(f"{fate.format(what)} (first: {rows.locators['value'](int(some[0]))}).")
    return np.intersect1d(ending[~first], bounds[read]).astype(np.int64)


def pile_notes(offsets: NDArray[np.int64], values: NDArray[np.float64], layout: Layout) -> list[str]:
    """A note if readings pile up at their least or their greatest, as at the end of a gauge's range."""
    # Units may all start at one value.
    later = np.delete(values[:_ROWS], offsets[offsets < min(len(values), _ROWS)])
    distinct, counts = np.unique(later, return_counts=True)
    if len(distinct) < _LEAST_PILE:
        return []
    least = max(_LEAST_PILE, _PILE_SHARE * len(later), _PILE_RATIO * counts[1:-1].max())
    return [
        f"Many readings are exactly {distinct[end]:.10g}, and none is {side}. If the gauge stops there, give "
        f"{option(name)}."
        for end, side, name in ((0, "lower", "floor"), (-1, "higher", "ceiling"))
        if counts[end] >= least and getattr(layout, name) is None
    ]
