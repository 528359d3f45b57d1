"""The fleet's own mean path as a trend, for wear that no formula follows. Its estimates are closed forms."""

import numpy as np

from ...kernels.processes import Wiener
from ...kernels.processes.shared import CURVE_POINTS
from ...kernels.trends import Curve
from ..arrays import Floats
from ..data import observed
from ..data.fleet import Fleet
from .settings import SETTINGS
from .uncertainty import Estimate

_CELLS = CURVE_POINTS - 2  # Every curve has as many, so that all share their compiled programs.


def _mean_path(fleet: Fleet, sign: int) -> tuple[Floats, Floats]:
    """Ages, and the mean rise up to each. Only units read on both sides of an age count there."""
    from scipy.optimize import isotonic_regression

    ages = np.unique(fleet.times)
    if len(ages) > _CELLS + 1:
        ages = np.quantile(ages, np.linspace(0, 1, _CELLS + 1), method="nearest")
    rises, spans = np.zeros((2, len(ages) - 1))
    for first, end in zip(fleet.offsets[:-1], fleet.offsets[1:], strict=True):
        times = fleet.times[first:end]
        covered = np.clip(ages, times[0], times[-1])
        rises += sign * np.diff(np.interp(covered, times, fleet.values[first:end]))
        spans += np.diff(covered)
    slopes = np.divide(rises, spans, out=np.full_like(rises, rises.sum() / spans.sum()), where=spans > 0)
    path = isotonic_regression(np.append(0.0, np.cumsum(slopes * np.diff(ages)))).x
    return ages, path - path[0]


def fit_curve(fleet: Fleet, sign: int, random_drift: bool) -> Estimate | None:
    """Units follow their mean path, read exactly. None where they do not wear, or leave no scatter."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    ages, path = _mean_path(fleet, sign)
    span = ages[-1] - ages[0]
    cells = len(ages) - 1
    if not path[-1] > 0:
        return None
    # The path never quite stops, since a unit that is older than all these may still wear.
    rate = path[-1] / span
    path = np.append(0.0, np.cumsum(np.maximum(np.diff(path), 1e-3 * rate * np.diff(ages))))
    tail = SETTINGS.curve_tail * span
    late = max((path[-1] - np.interp(ages[-1] - tail, ages, path)) / tail, 0.1 * rate)
    onward = span / cells * np.arange(1, CURVE_POINTS - cells)
    ages = np.append(ages, ages[-1] + onward)
    path = sign * np.append(path, path[-1] + late * onward)
    # `Curve` in SciPy's terms, which spares compiling it for each size of fleet.
    slopes = PchipInterpolator(ages, path)(ages, 1)
    slopes[0] = path[1] / (ages[1] - ages[0])
    shape = CubicHermiteSpline(ages, path, slopes)(fleet.times)

    counts = fleet.lengths - 1
    dt, dx, df = (observed.steps(fleet, column) for column in (fleet.times, fleet.values, shape))
    unit = np.repeat(np.arange(len(fleet)), counts)
    steps = len(dt)
    ee, fe, ff = (np.bincount(unit, a * b / dt) for a, b in ((dx - df, dx - df), (df, dx - df), (df, df)))
    spare = steps - min(cells, np.median(counts)) - (len(fleet) - 1) * random_drift
    variance = np.sum(ee - random_drift * fe**2 / ff) / max(spare, 1)
    if spare < 3 or not variance > 1e-12 * np.sum(ff) / steps:
        return None
    spread = max(np.sum(fe**2 / ff - variance) / np.sum(ff), 0.0) if random_drift else 0.0

    total = variance + spread * ff
    misfit = np.sum(ee - spread * fe**2 / total) / variance
    log_det = np.sum(np.log(2 * np.pi * variance * dt)) + np.sum(np.log(total / variance))
    # The curve has its own error, which is that of a mean of these units.
    model = Wiener(1.0, np.sqrt(variance * (1 + 1 / len(fleet))), spread, trend=Curve(ages, path))
    rise = np.bincount(unit, df)
    duration = np.bincount(unit, dt)
    mean_cov = 1 / np.sum(1 / (spread + variance * duration / rise**2))
    return Estimate(model, np.asarray(mean_cov), float(-(misfit + log_det) / 2))
