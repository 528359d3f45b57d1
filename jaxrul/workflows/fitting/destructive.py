"""Destructive tests, in which each specimen is read once."""

import numpy as np

from ..arrays import Floats
from ..data.fleet import Fleet
from ..errors import InputError
from .data import refuse_constant
from .shapes import SHAPES, Shape

_KINDS = {
    **dict.fromkeys(("plain", "noisy", "random-drift", "linear"), (Shape("linear"),)),
    "power": (Shape("power"),),
    "exponential": (Shape("linear", logarithmic=True),),
    "auto": SHAPES,
}
STEADY_SCATTER = ("plain", "noisy")
"""The kinds whose scatter does not grow with wear."""


def is_destructive(fleet: Fleet) -> bool:
    return bool(np.sum(fleet.lengths == 1) > max(9 * np.sum(fleet.lengths > 1), 1))


def specimen_shapes(fleet: Fleet, kind: str, names: tuple[str, ...], stresses: Floats) -> tuple[Shape, ...]:
    """The shapes of a kind that these specimens can show. `stresses` has a row for each reading."""
    if kind not in _KINDS:
        raise InputError(
            f"With one reading of each specimen, the kind is one of {', '.join(_KINDS)}; not {kind!r}."
        )
    ages = len(np.unique(fleet.times))
    if ages < 2:
        raise InputError(
            "Each unit has one reading, and all at the same age, so no rate of wear can be had. With dates, "
            "give --installed, since ages otherwise count from each unit's first reading."
        )
    if not np.ptp(fleet.values):
        raise InputError("Every specimen reads the same, so there is no wear to fit.")
    refuse_constant(names, np.ptp(stresses[fleet.times > 0], axis=0) == 0, "for every aged specimen")
    shapes = tuple(
        shape
        for shape in _KINDS[kind]
        if (ages > 2 or shape.trend == "linear") and (fleet.values.min() > 0 or not shape.logarithmic)
    )
    if not shapes or len(fleet.times) < 4 + len(names):
        raise InputError(
            f"The kind {kind!r} cannot be fitted to these {len(fleet.times)} specimens. A line takes four, "
            "and one more for each covariate. A power takes three ages, and an exponential values above 0."
        )
    return shapes


def bounded(values: Floats, floor: float | None, ceiling: float | None) -> tuple[Floats, Floats]:
    """The readings within the gauge's range, and 1 or −1 for each that is at its upper or its lower end."""
    low = -np.inf if floor is None else floor
    high = np.inf if ceiling is None else ceiling
    if not low < high:
        raise InputError(f"The gauge's floor must be a number below its ceiling; got {low:g} and {high:g}.")
    bounds = 1.0 * (values >= high) - (values <= low)
    if np.sum(bounds == 0) < 4:
        raise InputError(
            "Fewer than four readings are inside the gauge's range, so no wear can be fitted. "
            "Check --floor and --ceiling."
        )
    return np.clip(values, low, high), bounds.astype(np.float64)


def describe_piles(fleet: Fleet, floor: float | None, ceiling: float | None) -> list[str]:
    """A note on each end of the range at which readings pile up, unless it is known to be the gauge's."""
    counted = fleet.times > 0 if np.ptp(fleet.values[fleet.times == 0].tolist() or [0]) == 0 else slice(None)
    values, counts = np.unique(fleet.values[counted], return_counts=True)
    notes = []
    for name, given, end, inner in (
        ("floor", floor, 0, counts[1:4]),
        ("ceiling", ceiling, -1, counts[-4:-1]),
    ):
        # Rounding gives ties too, but no more at the very end than just inside it.
        if given is None and counts[end] >= max(3, 2 * inner.max(initial=0) + 1):
            notes.append(
                f"{counts[end]:,} specimens read exactly {values[end]:g}, and none beyond it. If the gauge "
                f"stops there, give --{name} {values[end]:g} (in Python, {name}=), or lives will be wrong."
            )
    return notes
