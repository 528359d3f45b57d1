"""Remaining life as a distribution: over a unit's history, by definition of failure, and across a fleet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, Failure
from ...kernels.processes import Process
from ...workflows.arrays import Floats
from ...workflows.batching.chunks import some
from ...workflows.data.limits import first_reading_outside
from ...workflows.data.observed import observed_lives
from ...workflows.decisions.spares import failure_counts
from ...workflows.errors import InputError
from ...workflows.notes import warn
from ...workflows.scoring.histories import histories_under
from ...workflows.scoring.predict import answer, as_known
from ...workflows.scoring.questions import Question, check_question
from ..display import chance, number
from .axes import BLUE, LEGEND, RED, as_typed, axis, time_title
from .curves import STEPS, Label, Subject, check_horizon, life_curves, moment, positions, subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...workflows.data.fleet import Fleet

_SHARES = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
_FAINT = 1e-3  # A density with less mass than this has no say in the axes.


def _history(about: Subject, unit: Label) -> tuple[int, Floats, dict[str, Any], float]:
    """A unit's position, the times of its present life's readings, of their crossings, and of its age 0."""
    (index,) = positions(about.fleet, [unit]).tolist()
    one = about.fleet.select([index])
    threshold = about.thresholds[[index]]
    life = (
        histories_under(about.model, one, threshold, about.anomalies).as_read().lives(shifts=True).select([0])
    )
    born = float(about.filtered(np.array([index])).events.birth[0])
    times = life.times + born
    life = replace(life, times=times)
    limits = some(about.limits, [index])
    crossed = observed_lives(life, threshold, direction=about.direction).row(0, named=True)
    if limits.opposite is not None or limits.spread is not None:
        ended = first_reading_outside(life, limits, about.sign, True) if limits.spread is None else one.failed
        crossed = dict.fromkeys(crossed, None if ended is None or np.isnan(ended[0]) else float(ended[0]))
    return index, one.times[one.times >= times[0] - 1e-9 * abs(times[0])], crossed, born


def _read_by(times: Floats, ages: Any) -> Floats:
    """The age of the last reading at or before each of these ages, without repeats."""
    ages = np.atleast_1d(np.asarray(ages, np.float64))
    if not ages.size or not np.all(ages >= times[0]):
        raise InputError(
            f"Give ages from the unit's first reading, at {times[0]:g}, on; got {ages.tolist()}."
        )
    return times[np.unique(np.searchsorted(times, ages, side="right") - 1)]


def life_densities(
    model: Process,
    fleet: "Fleet",
    threshold: Any = None,
    *,
    unit: Label,
    ages: Sequence[float] | None = None,
    life: float | None = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    anomalies: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """A unit's remaining-life density as it was forecast at several ages, against the truth.

    Each density stands on its age and is scaled to one width. A fair test fits the model without the unit.

    Args:
        model: From `fit` or `load`, or made by hand.
        fleet: The readings.
        threshold: The failure level, in any form that `predict` takes.
        unit: The unit's label.
        ages: Forecast from the readings up to each of these. By default, six spread over the unit's life.
            They and `life` count from the fleet's age 0, while the axis counts from any renewal.
        life: The age at which the unit failed. By default, where its readings cross the threshold, if ever.
        failure: "first-passage" or "last-exit".
        direction: "up" or "down". By default the model's, or else as the readings go.
        anomalies: False takes every reading for wear.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    about = subject(model, fleet, threshold, direction, anomalies)
    index, times, crossed, born = _history(about, unit)
    life = crossed["last_exit" if failure == "last-exit" else "first_passage"] if life is None else life
    shares, end = (_SHARES / _SHARES[-1], times[-1]) if life is None else (_SHARES, max(life, times[0]))
    at = _read_by(times, end - (1 - shares) * (end - times[0]) if ages is None else ages)
    curves = life_curves(about, index, at, failure)
    at = at - born
    life = None if life is None else life - born

    ax = axis(ax)
    width = 0.75 * (np.diff(at).min() if len(at) > 1 else float(np.ptp(times)) / 5 or 1.0)
    for age, curve in zip(at, curves, strict=True):
        middles, density = curve.density()
        if np.ptp(curve.cdf) > _FAINT:
            edge = age + width * density / density.max()
            ax.fill_betweenx(middles, age, edge, color=BLUE, alpha=0.25, linewidth=0, gid="density")
    low, median, high = (np.array([curve.quantile(p) for curve in curves]) for p in (0.05, 0.5, 0.95))
    truth = [] if life is None else [life - at[0]]
    bulks = [min(one.bulk(0.985), 2.5 * one.bulk(0.5)) for one in curves if np.ptp(one.cdf) > _FAINT]
    top = 1.1 * (max([*bulks, *truth, 0.0]) or width)
    ax.vlines(at, np.minimum(low, 2 * top), np.minimum(high, 2 * top), color=BLUE, label="90% interval")
    ax.plot(at, median, "o", color=BLUE, markersize=4.5, label="median")
    if life is not None:
        ax.plot([at[0], life], [life - at[0], 0], "--", color=RED, linewidth=1.3, label="true remaining life")
    time_unit = about.fleet.time_unit
    ax.set(
        ylim=(0, top),
        xlabel=time_title("Age at the forecast", time_unit),
        ylabel=time_title("Remaining life", time_unit),
    )
    ax.set_title(f"Unit {unit}", **as_typed(str(unit)))
    ax.legend(loc="upper right", **LEGEND)
    return ax


def failure_definitions(
    model: Process,
    fleet: "Fleet",
    threshold: Any = None,
    *,
    unit: Label,
    age: float | None = None,
    direction: Direction | None = None,
    anomalies: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """A unit's remaining-life density under first passage and under last exit, with their medians.

    Args:
        model: From `fit` or `load`, or made by hand.
        fleet: The readings.
        threshold: The failure level, in any form that `predict` takes.
        unit: The unit's label.
        age: Forecast from the readings up to this age, and mark the crossings that came later. By default,
            from all the readings.
        direction: "up" or "down". By default the model's, or else as the readings go.
        anomalies: False takes every reading for wear.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    about = subject(model, fleet, threshold, direction, anomalies)
    index, times, crossed, born = _history(about, unit)
    at = _read_by(times, times[-1] if age is None else age)
    colours: dict[Failure, str] = {"first-passage": BLUE, "last-exit": RED}
    curves = [life_curves(about, index, at, failure)[0] for failure in colours]

    ax = axis(ax)
    shown_times = []
    peaks = []
    for (failure, colour), curve in zip(colours.items(), curves, strict=True):
        middles, density = curve.density()
        median = curve.quantile(0.5)
        shown = number(float(f"{median:.3g}")) if np.isfinite(median) else "never"
        label = f"{failure.replace('-', ' ')}: median {shown}"
        if curve.cdf[0] >= 0.005:
            label += f", {chance(curve.cdf[0])} failed already"
        ax.plot(middles, density, "-" if colour == BLUE else "--", color=colour, label=label, gid=failure)
        ax.fill_between(middles, density, color=colour, alpha=0.12, linewidth=0)
        ax.vlines(median, 0, np.interp(median, middles, density), color=colour, linewidth=0.8)
        if np.ptp(curve.cdf) > _FAINT:
            shown_times += [curve.bulk(0.001), min(curve.bulk(0.999), 3 * curve.bulk(0.75))]
            # A unit near its threshold has a spike at 0, which would flatten the rest.
            peaks.append(density[middles >= shown_times[-1] / 50].max(initial=0.0))
        seen = crossed[failure.replace("-", "_")]
        if seen is not None and seen > at[0]:
            ax.plot(seen - at[0], 0, "^", color=colour, clip_on=False, zorder=3, label="as observed")
            shown_times += [0.95 * (seen - at[0]), 1.05 * (seen - at[0])]
    start = min(shown_times, default=0.0)
    end = max(shown_times, default=float(np.ptp(times)) or 1.0)
    # The floor keeps the faint density of a unit that has all but failed from filling the plot.
    ax.set(ylim=(0, 1.3 * max([*peaks, 1 / end])), yticks=[], ylabel="Density")
    ax.set_xlim(max(0.0, start - 0.3 * (end - start)), end)
    ax.set_xlabel(time_title("Remaining life", about.fleet.time_unit))
    ax.set_title(f"Unit {unit}, at age {number(at[0] - born)}", **as_typed(str(unit)))
    ax.legend(loc="best", **LEGEND)
    return ax


def failures_ahead(
    model: Process,
    fleet: "Fleet",
    threshold: Any = None,
    *,
    horizon: float,
    as_of: Any = None,
    failure: Failure = "first-passage",
    direction: Direction | None = None,
    anomalies: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The number of units that will have failed, from now to the horizon, with its 90 % interval.

    Args:
        model: From `fit` or `load`, or made by hand.
        fleet: The readings.
        threshold: The failure level, in any form that `predict` takes.
        horizon: How far ahead to count, in the fleet's unit of time.
        as_of: The date or age that is now. By default a dated fleet's latest, or each unit's last reading.
        failure: "first-passage" or "last-exit".
        direction: "up" or "down". By default the model's, or else as the readings go.
        anomalies: False takes every reading for wear.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    check_horizon(horizon)
    check_question(failure, "accurate", (), horizon, threshold)
    known, as_of = moment(as_known(model, fleet, None), as_of)
    waits = np.linspace(0, horizon, STEPS + 1)
    question = Question(failure, quantiles=(0.5,), horizon=waits[1:].tolist(), as_of=as_of)
    table, notes = answer(model, known, threshold, question, direction, anomalies)
    warn(notes)
    rows = [(one.expected, one.low, one.high) for one in failure_counts(table)]
    counts = pl.DataFrame(rows, ["expected", "low", "high"], orient="row").with_columns(horizon=waits)
    return draw_counts(counts, "Units failed", known.time_unit, ax=ax)


def draw_counts(
    counts: pl.DataFrame, label: str, time_unit: str | None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draws a running count, from the columns that `demand` gives."""
    ax = axis(ax)
    wait, expected, low, high = (counts[name].to_numpy() for name in ("horizon", "expected", "low", "high"))
    ax.plot(wait, expected, color=BLUE, linewidth=1.8, label="expected")
    # Steps show that a small count is a whole number. In a large one they would only show the grid.
    step = "mid" if high[-1] - low[0] <= len(wait) else None
    ax.fill_between(wait, low, high, step=step, color=BLUE, alpha=0.18, linewidth=0, label="90% interval")
    ax.set(xlim=(0, wait[-1]), ylim=(0, 1.08 * max(high[-1], expected[-1], 1)), ylabel=label)
    ax.set_xlabel(time_title("Time from now", time_unit))
    ax.locator_params(axis="y", integer=True)
    ax.legend(loc="lower right" if low[len(low) // 2] > high[-1] / 4 else "upper left", **LEGEND)
    return ax
