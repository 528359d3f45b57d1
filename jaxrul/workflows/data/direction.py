"""Which way wear goes."""

import numpy as np

from ...kernels.failure import Direction
from ..arrays import Floats
from ..batching.devices import Devices
from ..errors import InputError
from .fleet import Fleet

_SETTLE = "Say which way wear goes with --direction up or --direction down (in Python, direction=)."


def check_direction(direction: str | None) -> None:
    if direction not in (None, "up", "down"):
        raise InputError(f"The direction is 'up' or 'down', not {direction!r}.")


def unit_thresholds(fleet: Fleet, threshold: float | Floats | None) -> Floats:
    """A threshold for each unit: the one given, or else the fleet's own column."""
    if threshold is None:
        if fleet.thresholds is None:
            raise InputError(
                "A failure threshold is needed: give --threshold or --threshold-column "
                "(in Python, threshold=), or a model that was fitted with --failed and no threshold."
            )
        if np.any(lacking := np.isnan(fleet.thresholds)):
            unit = fleet.units[int(np.argmax(lacking))]
            raise InputError(f"Unit {unit} has no threshold. Give it one in the column, or use --threshold.")
        return fleet.thresholds
    try:
        thresholds = np.broadcast_to(np.asarray(threshold, np.float64), len(fleet))
    except (TypeError, ValueError):
        raise InputError(
            f"The threshold must be a number, or one for each of the {len(fleet)} units."
            + " Two limits are given as text, such as '-0.5:0.5'." * isinstance(threshold, tuple)
        ) from None
    if not np.all(np.isfinite(thresholds)):
        raise InputError(f"The threshold must be finite, not {thresholds[~np.isfinite(thresholds)][0]}.")
    return thresholds


def any_thresholds(fleet: Fleet, threshold: float | Floats | None) -> Floats | None:
    return None if threshold is None and fleet.thresholds is None else unit_thresholds(fleet, threshold)


def infer_direction(
    fleet: Fleet, thresholds: Floats | None, devices: Devices | None = None
) -> tuple[Direction, str]:
    """The direction and the reason for it: the way the readings move, or else the threshold's side."""
    read = fleet.lengths > 0
    starts = fleet.offsets[:-1][read]
    ends = fleet.offsets[1:][read] - 1
    first = fleet.values[starts]
    change = fleet.values[ends] - first
    steps = np.diff(fleet.values)
    steps[ends[:-1]] = 0
    gaps = np.zeros(0) if thresholds is None else thresholds[read] - first
    sums = [change.sum(), steps @ steps, np.sum(ends - starts), np.sum(change > 0), np.sum(change < 0)]
    net, rough, count, rising, falling, below, above = (devices or Devices()).total(
        [*sums, np.sum(gaps > 0), np.sum(gaps < 0)]
    )
    # Each unit has one vote, so that no wild reading decides. The movement is clear if the vote is, or if
    # the net change agrees with it and stands out from the scatter of the steps.
    votes = rising - falling
    clear = votes**2 >= 4 * (rising + falling) > 0
    clear |= count > 1 and votes * net >= 0 and net**2 > 4 * (rough - net**2 / count)
    net = votes or net
    moving: Direction = "up" if net >= 0 else "down"
    verb = "rise" if net >= 0 else "fall"
    side: Direction | None = "up" if below > 4 * above else "down" if above > 4 * below else None

    if clear and net != 0:
        if side not in (None, moving) and min(below, above) == 0:
            raise InputError(
                f"The readings {verb}, but every unit starts {'above' if net > 0 else 'below'} the "
                f"threshold, so the direction of wear cannot be told. Check the threshold. {_SETTLE}"
            )
        return moving, f"the readings {verb}"
    if side is not None:
        return side, f"the threshold is {'above' if side == 'up' else 'below'} the first readings"
    if thresholds is not None:
        raise InputError(
            "The readings have no clear trend and do not start on one side of the threshold, "
            f"so the direction of wear cannot be told. {_SETTLE}"
        )
    return moving, f"a guess, since the readings {verb} no more than chance would have it"
