"""Scores of life forecasts, from their quantiles, and a baseline that knows only a unit's age."""

from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats

_MIDPOINTS = (np.arange(100) + 0.5) / 100
LEVELS = np.concatenate([[0.05, 0.5, 0.95], _MIDPOINTS])
"""The interval and the median, then even steps for integrals over the forecast."""

CAP = 3.0
"""Forecasts may be infinite, so scores in units of time cap them at this many true lives."""


def score_forecasts(cases: dict[str, Any], quantiles: Floats, pit: Floats, alpha: float) -> pl.DataFrame:
    """A row of scores for each forecast. `quantiles` has a column for each of `LEVELS`."""
    life = cases["life"]
    truth = life - cases["time"]
    low, median, high = quantiles[:, :3].T
    capped = np.minimum(quantiles, CAP * life[:, None])
    miss = capped[:, 3:] - truth[:, None]
    columns = {
        "true_rul": truth,
        "rul_q05": low,
        "rul_q50": median,
        "rul_q95": high,
        "pit": pit,
        "error": np.fmin(1.0, np.abs(median - truth) / life),
        "covered": (low <= truth) & (truth <= high),
        "width": capped[:, 2] - capped[:, 0],
        # CRPS is twice the pinball loss, averaged over all levels.
        "crps": 2 * np.mean(miss * ((miss > 0) - _MIDPOINTS), axis=1),
        "squared_error": (capped[:, 1] - truth) ** 2,
        "relative_error": np.abs(capped[:, 1] - truth) / truth,
        "mse": np.mean(miss**2, axis=1),
        "within_alpha": np.abs(median - truth) <= alpha * truth,
    }
    return pl.DataFrame({**cases, **columns}, nan_to_null=True)


def summarise_scores(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select(
        forecast=pl.lit(name),
        error=pl.mean("error"),
        coverage=pl.mean("covered"),
        width=pl.median("width"),
        crps=pl.mean("crps"),
        rmse=pl.mean("squared_error").sqrt(),
        relative_error=pl.mean("relative_error"),
        mse=pl.mean("mse"),
        alpha_lambda=pl.mean("within_alpha"),
    )


def age_only_quantiles(
    lives: Floats, last_seen: Floats, ages: Floats, truth: Floats
) -> tuple[Floats, Floats]:
    """Quantiles at `LEVELS`, and the CDF at the truth, from the Kaplan-Meier curve of other units.

    A unit with a NaN life was still running when last seen. What the curve leaves over is put at the
    greatest age seen, and a unit older than that is forecast to fail now.
    """
    failed = ~np.isnan(lives)
    ends = np.where(failed, lives, last_seen)
    order = np.lexsort((~failed, ends))
    ends = ends[order]
    failed = failed[order]
    survival = np.cumprod(1 - failed / np.arange(len(ends), 0, -1))
    survival[-1] = 0.0

    def surviving(at: Floats) -> Floats:
        return np.append(1.0, survival)[np.searchsorted(ends, at, side="right")]

    alive = surviving(ages)
    reached = np.searchsorted(-survival, -alive[:, None] * (1 - LEVELS))
    pit = 1 - surviving(ages + truth) / np.where(alive > 0, alive, 1.0)
    return np.maximum(ends[reached] - ages[:, None], 0.0), pit
