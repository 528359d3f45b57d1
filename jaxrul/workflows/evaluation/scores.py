"""Scores of life forecasts, from their quantiles, and a baseline that knows only a unit's age.

A forecast is scored as far as the records could refute it. For a unit that was still running, that is up to
its last reading. For one that failed at age L, the stretch of a forecast at a later age t counts by
G(t)/G(L), where G is the Kaplan-Meier chance of still being followed. The CRPS then stays proper.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..arrays import Floats, Mask

_TAIL = 0.05
_MIDPOINTS = (np.arange(100) + 0.5) / 100
LEVELS = np.concatenate([[_TAIL, 0.5, 1 - _TAIL], _MIDPOINTS])
"""The interval and the median, then even steps for integrals over the forecast."""

CAP = 3.0
"""Forecasts may be infinite, so scores in units of time cap them at this many true lives."""

_LOSSES = ("error", "interval_score", "crps", "relative_error", "mse")
_ROUNDING = 1e-12


def kaplan_meier(ends: Floats, events: Mask) -> tuple[Floats, Floats]:
    """The ends in order, and the chance that no event has come by each."""
    order = np.lexsort((~events, ends))
    return ends[order], np.cumprod(1 - events[order] / np.arange(len(ends), 0, -1), dtype=np.float64)


class FollowUp(NamedTuple):
    """G, the chance that a unit which has not failed is still read, from each of these ages on."""

    ages: Floats
    chances: Floats

    @staticmethod
    def of(ends: Floats, running: Mask) -> "FollowUp":
        # A unit that fails at the very age at which others are last read was still followed.
        ages, chances = kaplan_meier(np.where(running, np.nextafter(ends, np.inf), ends), running)
        return FollowUp(np.append(0.0, ages), np.append(1.0, chances))

    def beyond(self, lives: Floats, ages: Floats) -> Floats:
        """The integral of G(t)/G(life) from each life to these later ages."""
        areas = np.append(0.0, np.cumsum(self.chances[:-1] * np.diff(self.ages)))
        first, last = (np.searchsorted(self.ages[1:], one, side="right") for one in (lives, ages))
        start = areas[first] + self.chances[first] * (lives - self.ages[first])
        stop = areas[last] + self.chances[last] * (ages - self.ages[last])
        return (stop - start) / self.chances[first]


def score_forecasts(
    cases: dict[str, Any], quantiles: Floats, pit: Floats, alpha: float, follow_up: FollowUp | None = None
) -> pl.DataFrame:
    """A row of scores for each forecast. `quantiles` has a column for each of `LEVELS`.

    With a `follow_up`, the cases say which units are `running`. Their `life` is the age at the last reading.
    """
    life = cases["life"]
    truth = life - cases["time"]
    low, median, high = quantiles[:, :3].T
    capped = np.minimum(quantiles, CAP * life[:, None])
    miss = capped - truth[:, None]
    running = cases.get("running", np.zeros(len(life), bool))
    if follow_up is not None:
        late = follow_up.beyond(life[:, None], life[:, None] + np.fmax(miss, 0.0))
        miss = np.where(miss > 0, np.where(running[:, None], 0.0, late), miss)
    pinball = miss * ((miss > 0) - LEVELS)
    columns = {
        "true_rul": truth,
        "rul_q05": low,
        "rul_q50": median,
        "rul_q95": high,
        "pit": pit,
        "error": np.fmin(1.0, np.abs(miss[:, 1]) / life),
        "covered": ((low <= truth) | running) & (truth <= high),
        "width": capped[:, 2] - capped[:, 0],
        "crps": 2 * np.mean(pinball[:, 3:], axis=1),
        "squared_error": miss[:, 1] ** 2,
        "relative_error": np.abs(miss[:, 1]) / truth,
        "mse": np.mean(miss[:, 3:] ** 2, axis=1),
        "within_alpha": np.abs(median - truth) <= alpha * truth,
        # It is the width plus 20 times any miss. An unmade forecast is as bad as one at the cap.
        "interval_score": np.nan_to_num((pinball[:, 0] + pinball[:, 2]) / life, nan=CAP - 1) / _TAIL,
    }
    known = {name: cases[name] for name in cases if name not in ("fold", "running")}
    return pl.DataFrame(known | columns | cases, nan_to_null=True)


def summarise_scores(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Losses are summed over all forecasts, and divided by the number of those that ended in a failure."""
    failed = ~pl.col("running")

    def per_failure(loss: str) -> pl.Expr:
        return (pl.sum(loss) / pl.col(loss).filter(failed).count()).fill_nan(None)

    # Each kind of miss is a share of the forecasts that could have shown it.
    late = (pl.col("true_rul") > pl.col("rul_q95")).fill_null(False)
    early = failed & ~pl.col("covered") & ~late
    watched = pl.when(failed).then(1.0).otherwise((pl.col("pit") / _TAIL).clip(upper_bound=1.0))
    return rows.select(
        forecast=pl.lit(name),
        error=per_failure("error"),
        coverage=(1 - early.sum() / watched.sum() - late.sum() / (failed | late).sum()).clip(0.0),
        width=pl.col("width").filter(failed).median(),
        crps=per_failure("crps"),
        rmse=per_failure("squared_error").sqrt(),
        relative_error=per_failure("relative_error"),
        mse=per_failure("mse"),
        alpha_lambda=pl.col("within_alpha").filter(failed).mean(),
        interval_score=per_failure("interval_score"),
    )


def paired_differences(pairs: pl.DataFrame, confidence: float) -> pl.DataFrame:
    """Each loss less that in its `_right` column, per failure, with a t interval clustered by unit."""
    rows = []
    for loss in _LOSSES:
        each = pairs.select("unit", gap=pl.col(loss) - pl.col(f"{loss}_right"), failed=~pl.col("running"))
        units = each.drop_nulls().group_by("unit").sum()
        gaps, counts = units.select("gap", "failed").to_numpy().astype(float).T
        failures = np.count_nonzero(counts)
        difference = gaps.sum() / counts.sum() if failures else np.nan
        margin = np.inf
        if failures > 1:
            variance = np.sum((gaps - difference * counts) ** 2) * failures / (failures - 1)
            margin = special.stdtrit(failures - 1, (1 + confidence) / 2) * variance**0.5 / counts.sum()
        rows.append((loss, difference, difference - margin, difference + margin))
    return pl.DataFrame(rows, ["score", "difference", "low", "high"], orient="row")


def quantiles_cdf(quantiles: Floats, truth: Floats) -> Floats:
    """Each forecast's CDF at the truth, from its quantiles at `LEVELS`."""
    return np.where(np.isnan(quantiles[:, 1]), np.nan, np.mean(quantiles[:, 3:] <= truth[:, None], axis=1))


def age_only_quantiles(
    lives: Floats, last_seen: Floats, ages: Floats, truth: Floats
) -> tuple[Floats, Floats]:
    """Quantiles at `LEVELS`, and the chance of less than the truth, by the Kaplan-Meier curve of other units.

    A unit with a NaN life was still running when last seen. What the curve leaves over is put at the
    greatest age seen, and a unit older than that is forecast to fail now.
    """
    failed = ~np.isnan(lives)
    ends, survival = kaplan_meier(np.where(failed, lives, last_seen), failed)
    survival[-1] = 0.0

    def surviving(at: Floats) -> Floats:
        return np.append(1.0, survival)[np.searchsorted(ends, at, side="right")]

    alive = surviving(ages)
    reached = np.searchsorted(-survival, -alive[:, None] * (1 - LEVELS))
    pit = 1 - surviving((ages + truth) * (1 - _ROUNDING)) / np.where(alive > 0, alive, 1.0)
    return np.maximum(ends[reached] - ages[:, None], 0.0), pit
