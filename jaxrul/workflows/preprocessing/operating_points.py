"""Standardises sensors by a regression on their conditions, which is linear about each operating point."""

import numpy as np

from ...kernels.processes.measurement import Sensors
from ..arrays import Floats
from ..data.channels import channel_rows
from ..data.fleet import Fleet
from ..errors import InputError
from ..notes import listed

_MOST_ROWS = 100_000
_ROWS_PER_POINT = 100
_MOST_POINTS = 16
_RADIUS = 0.2  # In standard deviations. Conditions this near a point need no other.
_RIDGE = 1e-4  # So that conditions that hardly vary about a point get no slope there.
_WILD = 5.0  # A reading is a fault code if it is this many times the sensor's usual range from its median.


def _operating_points(conditions: Floats, spreads: Floats) -> Floats:
    """By k-means, from points that are each the farthest from those before."""
    from scipy.cluster.vq import vq

    if not conditions.shape[1]:
        return np.zeros((1, 0))
    scaled = conditions / spreads
    points = scaled[:1]
    while len(points) < min(_MOST_POINTS, len(scaled) // _ROWS_PER_POINT):
        distances = vq(scaled, points)[1]
        # The very farthest rows may be slips.
        far = np.argsort(distances)[-_ROWS_PER_POINT // 4]
        if distances[far] < _RADIUS:
            break
        points = np.vstack([points, scaled[far]])
    for _ in range(5):
        places = vq(scaled, points)[0]
        points = np.array([scaled[places == place].mean(axis=0) for place in np.unique(places)])
    return points * spreads


def _regression(terms: Floats, values: Floats) -> tuple[Floats, float]:
    """One sensor's coefficients at one point, and its standard deviation there, or 0 if it is constant."""
    read = ~np.isnan(values)
    if read.any():
        low, middle, high = np.quantile(values[read], [0.05, 0.5, 0.95])
        read &= np.abs(values - middle) <= _WILD * (high - low)
    if len(np.unique(values[read])) < 3:  # With two values, it is a constant whose last digit flickers.
        return np.zeros(terms.shape[1]), 0.0
    terms = terms[read]
    values = values[read]
    centre = values.mean()
    found = np.linalg.solve(
        terms.T @ terms + _RIDGE * len(terms) * np.eye(terms.shape[1]), terms.T @ (values - centre)
    )
    scale = float(np.std(values - centre - terms @ found))
    found[0] += centre
    return found, scale


def unfitted_sensors(fleet: Fleet, life: float) -> tuple[Sensors, list[str]]:
    """The sensors that vary, standardised but with no networks yet; and a note on the others."""
    names = fleet.sensors
    stride = -(-len(fleet.times) // _MOST_ROWS)
    values, conditions = (channel_rows(fleet, some)[::stride] for some in (names, fleet.conditions))
    spreads = np.where(np.ptp(conditions, axis=0) > 0, conditions.std(axis=0), 1.0)
    points = _operating_points(conditions, spreads)
    terms = 1 + len(spreads)
    coefficients = np.zeros((len(points), terms, len(names)))
    scales = np.ones((len(points), len(names)))
    blank = Sensors(
        names, fleet.conditions, spreads, points, coefficients, scales, life, np.zeros((1, 1)), scales[0]
    )
    places, offsets = blank.nearest(conditions)
    for place, at in np.ndindex(scales.shape):
        coefficients[place, :, at], scales[place, at] = _regression(
            offsets[places == place], values[places == place, at]
        )

    # A sensor that is constant at one point only is 0 there.
    kept = np.bincount(places, minlength=len(points)) @ (scales > 0) > len(places) / 2
    if not kept.any():
        raise InputError("Every sensor is constant, so none can show wear.")
    sensors = blank.replace(
        names=[name for name, varies in zip(names, kept, strict=True) if varies],
        coefficients=coefficients[..., kept],
        scales=np.where(scales > 0, scales, 1e300)[:, kept],
        importance=np.ones(kept.sum()),
    )
    constant = [name for name in names if name not in sensors.names]
    notes = [f"Left out the constant sensors {listed(constant, 20)}."] if constant else []
    if fleet.conditions:
        notes.append(
            f"Took the effect of {listed(fleet.conditions)} out of each, at {len(points)} operating points."
        )
    return sensors, notes
