"""Whether to believe a model: its backtest, and its one-step forecast errors."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy import special

from ...workflows.errors import InputError
from ...workflows.evaluation.backtest import Backtest
from ...workflows.evaluation.residuals import FitCheck
from ...workflows.evaluation.scores import kaplan_meier
from .axes import BLUE, GREY, INK, LEGEND, PALE, axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 300


def _expect(value: Any, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"This plot takes the result of {maker}, not {type(value).__name__}.")


def _say_empty(ax: "Axes", text: str) -> "Axes":
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
    return ax


def calibration(backtest: Backtest, *, ax: "Axes | None" = None) -> "Axes":
    """The share of true lives below each forecast quantile, for the model and the age-only baseline.

    Honest forecasts follow the diagonal. Above it, units fail sooner than forecast; a curve flatter than
    it has intervals that are too narrow. The band is where chance alone leaves 90 % of curves at each
    point. It counts each unit once, since forecasts of one unit err together. A unit that is still running
    is censored, as in a Kaplan-Meier curve.

    Args:
        backtest: From `backtest`.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    from scipy.stats import binom

    _expect(backtest, Backtest, "backtest(fleet, threshold)")
    ax = axis(ax)
    units = backtest.predictions["unit"].n_unique()
    grid = np.linspace(0, 1, 201)
    low, high = (binom.ppf(p, units, grid) / units for p in (0.05, 0.95))
    ax.fill_between(grid, low, high, color=PALE, linewidth=0, label="within chance")
    ax.plot([0, 1], [0, 1], ":", color=INK, linewidth=0.9)
    for rows, censored, label, colour, width in (
        (backtest.baseline, backtest.baseline_censored, "age only", GREY, 1.1),
        (backtest.predictions, backtest.censored, "model", BLUE, 1.9),
    ):
        pit = pl.concat([rows["pit"], censored["pit"]]).drop_nulls().to_numpy()
        pit, lasting = kaplan_meier(pit, np.arange(len(pit)) < rows["pit"].count())
        ax.step([0, *pit], [0, *(1 - lasting)], where="post", color=colour, linewidth=width, label=label)
    ax.set(
        xlim=(-0.01, 1.01),
        ylim=(-0.01, 1.01),
        xlabel="Forecast chance of failure",
        ylabel="Share that had failed",
    )
    ax.legend(loc="lower right", **LEGEND)
    return ax


def forecasts_against_truth(backtest: Backtest, *, ax: "Axes | None" = None) -> "Axes":
    """Each backtest forecast's median and 90 % interval against the true remaining life.

    A large backtest is sampled. A median beyond the axis is a triangle on its top edge.

    Args:
        backtest: From `backtest`.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    _expect(backtest, Backtest, "backtest(fleet, threshold)")
    ax = axis(ax)
    rows = backtest.predictions.drop_nulls("rul_q50")
    ax.set(xlabel="True remaining life", ylabel="Forecast remaining life")
    if rows.is_empty():
        return _say_empty(ax, "No unit could be forecast")
    rows = rows.sample(min(rows.height, _MOST_MARKS), seed=0)
    truth, low, median, high = rows.select("true_rul", "rul_q05", "rul_q50", "rul_q95").to_numpy().T
    top = 1.05 * np.clip(high.max(), truth.max(), 2 * truth.max())
    bars = np.minimum([low, high], top)
    ax.vlines(
        truth, *bars, color=BLUE, alpha=0.35 if len(truth) < 100 else 0.15, linewidth=1, label="90% interval"
    )
    ax.plot(
        truth[median <= top],
        median[median <= top],
        "o",
        color=BLUE,
        markersize=3.5 if len(truth) < 100 else 2,
        label="median",
    )
    beyond = median > top
    if beyond.any():
        ax.plot(truth[beyond], np.full(beyond.sum(), top), "^", color=BLUE, markersize=5, clip_on=False)
    ax.plot([0, top], [0, top], ":", color=INK, linewidth=0.9, label="exactly right")
    ax.set(xlim=(0, 1.05 * truth.max()), ylim=(0, top))
    ax.legend(loc="upper left", **LEGEND)
    return ax


def qq(check: FitCheck, *, ax: "Axes | None" = None) -> "Axes":
    """The innovations' quantiles against the standard normal's, with a 95 % band at each point.

    Args:
        check: From `check_fit`.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    _expect(check, FitCheck, "check_fit(model, fleet)")
    ax = axis(ax)
    scores = np.sort(check.innovations["innovation"].to_numpy())
    ax.set(xlabel="Normal quantile", ylabel="Standardised forecast error")
    count = len(scores)
    if not count:
        return _say_empty(ax, "Too few readings")
    ranks = np.arange(1, count + 1)
    expected = special.ndtri((ranks - 0.5) / count)
    if count > _MOST_MARKS:
        # Even steps along the axis keep every point of the tails, where faults show.
        kept = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_MARKS)))
        ranks = ranks[kept]
        expected = expected[kept]
        scores = scores[kept]
    low, high = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.975))
    ax.fill_between(expected, low, high, color=PALE, linewidth=0, label="within chance")
    ax.plot(expected[[0, -1]], expected[[0, -1]], ":", color=INK, linewidth=0.9)
    ax.plot(expected, scores, "o", color=BLUE, markersize=2.5, label="errors")
    ax.legend(loc="upper left", **LEGEND)
    return ax


def autocorrelation(check: FitCheck, *, ax: "Axes | None" = None) -> "Axes":
    """The correlation of innovations some readings apart within a unit, with a 95 % band at each lag.

    Args:
        check: From `check_fit`.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    _expect(check, FitCheck, "check_fit(model, fleet)")
    ax = axis(ax)
    values = check.autocorrelation
    ax.set(xlabel="Readings apart", ylabel="Correlation of forecast errors")
    if not len(values):
        return _say_empty(ax, "Too few readings")
    lags = np.arange(1, len(values) + 1)
    lengths = check.innovations.group_by("unit").agg(pl.len())["len"].to_numpy().astype(np.int64)
    pairs = np.maximum(lengths[:, None] - lags, 0).sum(axis=0)
    bound = special.ndtri(0.975) / np.sqrt(np.maximum(pairs, 1))
    ax.stairs(
        bound,
        np.append(lags, lags[-1] + 1) - 0.5,
        baseline=-bound,
        fill=True,
        color=PALE,
        label="within chance",
    )
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.vlines(lags, 0, values, color=BLUE, linewidth=1.5)
    ax.plot(lags, values, "o", color=BLUE, markersize=4, label="errors")
    reach = 1.6 * np.nanmax([*np.abs(values), *bound])
    ax.set(xlim=(0.5, len(values) + 0.5), ylim=(-reach, reach))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(loc="upper right", ncols=2, **LEGEND)
    return ax
