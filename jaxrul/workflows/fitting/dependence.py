"""How far the parts of a system wear together: the intraclass correlation of their forecast errors."""

import numpy as np
import polars as pl

from ...kernels.life.first import MOST_CORRELATION
from ...kernels.processes import GrowingProcess, Process, heaviest
from ..arrays import Floats, Indices
from ..data.fleet import Fleet
from ..data.observed import ends
from ..data.stress import Exposure
from ..tables import clock
from .filtering import fleet_innovations
from .growth import changes

MOST_PARTS = 20_000
_WINDOWS = 60  # Over all systems. Few systems are cut into more windows each, to have this many.
_OUTLYING = 4.0
_SIGNIFICANT = 3.0  # Standard errors.


def _errors(model: Process, fleet: Fleet) -> Floats:
    """Each reading's standardised forecast error, or NaN. The fleet's times are on the model's clock."""
    if not isinstance(heaviest(model), GrowingProcess):
        return fleet_innovations(heaviest(model), fleet)
    # It is straight and has no noise, so its steps will do.
    elapsed, wear = (changes(fleet, column) for column in (fleet.times, fleet.values))
    with np.errstate(invalid="ignore", divide="ignore"):
        rates = np.diff(ends(fleet, fleet.values), axis=0) / np.diff(ends(fleet, fleet.times), axis=0)
        errors = (wear - rates.repeat(fleet.lengths) * elapsed) / np.sqrt(elapsed)
        return errors / np.nanstd(errors)


def sampled_systems(fleet: Fleet) -> Fleet:
    """Whole systems from all over a large fleet."""
    systems = fleet.labels["system"].rank("dense").to_numpy()
    step = 1 + len(fleet) // MOST_PARTS
    return fleet.select(systems % step == systems[0] % step)


def error_rows(model: Process, fleet: Fleet, systems: Indices, offsets: Floats) -> pl.DataFrame:
    """The system, part, time and standardised forecast error of each reading.

    Args:
        model: Fitted to the parts.
        fleet: Their lives, free of anomalies.
        systems: A number for each one's system.
        offsets: What takes each one's ages to its system's clock.
    """
    parts = np.repeat(np.arange(len(fleet)), fleet.lengths)
    errors = np.clip(_errors(model, Exposure(model.exposure, fleet).readings(fleet)), -_OUTLYING, _OUTLYING)
    columns = {"system": systems[parts], "part": parts, "time": fleet.times + offsets[parts], "error": errors}
    return pl.DataFrame(columns, nan_to_null=True).drop_nulls()


def part_correlation(model: Process, fleet: Fleet) -> float | None:
    """The `intraclass_correlation` of the lives of systems' parts, which are free of anomalies."""
    offsets = np.zeros(len(fleet))
    if fleet.origins is not None and fleet.time_unit is not None:
        offsets = clock.to_ages(fleet.origins - fleet.origins.min(), fleet.time_unit)
    systems = fleet.labels["system"].rank("dense").to_numpy()
    return intraclass_correlation(error_rows(model, fleet, systems, offsets))


def intraclass_correlation(rows: pl.DataFrame) -> float | None:
    """That of `error_rows`: 0 if it is not significant, and None if no two parts were read side by side.

    A life depends on wear over a long time, so errors are summed over windows as long as the data allow.
    """
    time = pl.col("time")
    error = pl.col("error")
    windows = max(2, -(-_WINDOWS // max(rows["system"].n_unique(), 1)))
    share = ((time - time.min()) / (time.max() - time.min())).over("system").fill_nan(1.0)
    rows = rows.with_columns(window=(share * windows).floor().clip(0, windows - 1))
    # The first errors are those of the rate, which a part's own readings have since revealed.
    rows = rows.filter(pl.col("window") > 0)
    sums = rows.group_by("system", "window", "part").agg(error.sum() / pl.len().sqrt())
    sums = sums.sort("system", "window", "part").filter(pl.len().over("system", "window") > 1)
    if sums.is_empty():
        return None
    cells = (
        sums.with_columns(error - error.mean())
        .group_by("system", "window", maintain_order=True)
        .agg(total=error.sum(), squares=(error**2).sum(), count=pl.len())
    )
    total, squares, count = (cells[name].to_numpy().astype(float) for name in ("total", "squares", "count"))
    if not squares.sum() > 1e-12:
        return 0.0
    correlation = np.sum((total**2 - squares) / (count - 1)) / squares.sum()
    null_error = np.sqrt(np.sum(2 * count / (count - 1))) / count.sum()
    return float(min(correlation, MOST_CORRELATION)) if correlation > _SIGNIFICANT * null_error else 0.0
