"""Wear against time: the readings, the threshold, and where the model expects them to go."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels.failure import Direction
from ...kernels.processes import Process
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.state import CHANGE_POINT, LEVEL_SHIFT, OUTLIER, RENEWAL
from ...workflows.arrays import Floats, Indices
from ...workflows.batching.backend import double_precision
from ...workflows.batching.chunks import some
from ...workflows.batching.devices import Devices
from ...workflows.data.direction import infer_direction
from ...workflows.data.fleet import Fleet, check_fleet
from ...workflows.data.limits import is_share, unit_limits
from ...workflows.data.observed import ends, rows_of
from ...workflows.errors import InputError
from ...workflows.scoring.histories import histories_under, read_histories
from .axes import GREY, INK, LEGEND, RED, SERIES, as_typed, axis, calendar_axis, time_title
from .curves import Label, check_horizon, fan, positions, subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20_000  # In all the grey paths together.
_MOST_LEVELS = 5
_MARKS = {
    "outlier": "x",
    "stuck sensor": "|",
    "level shift": "s",
    "renewal": "^",
    "change point": "D",
    "unconfirmed": "o",
}
_KINDS = {"outlier": OUTLIER, "level shift": LEVEL_SHIFT, "renewal": RENEWAL, "change point": CHANGE_POINT}
_OFF_THE_PATH = ("outlier", "unconfirmed")


def paths(
    fleet: Fleet,
    threshold: Any = None,
    model: Process | None = None,
    *,
    units: Label | Sequence[Label] | None = None,
    horizon: float | None = None,
    direction: Direction | None = None,
    dates: bool = False,
    most_units: int = 100,
    anomalies: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The fleet's readings and the threshold, with a forecast fan for the chosen units.

    A fan is the median and the 50 and 90 % bands of the true level, without the noise of a reading
    or any season. Outliers, level shifts, renewals, change points and unconfirmed jumps are marked.

    Args:
        fleet: The readings.
        threshold: As `predict` takes it. By default the fleet's own, if it has any.
        model: Without one there is no fan.
        units: The labels of the units to colour, name and forecast. With a model, the default is the
            unit whose last reading is nearest the threshold without being past it.
        horizon: How far a fan runs from the last reading. By default, until it has crossed the threshold.
        direction: "up" or "down". By default the model's, or else as the readings go.
        dates: Put the calendar on the x axis in place of age.
        most_units: How many of the other units to draw in grey. A larger fleet is sampled.
        anomalies: False takes every reading for wear.
        ax: The axis to draw on. By default, that of a new figure.

    Returns:
        The axis.
    """
    check_fleet(fleet)
    check_horizon(horizon)
    if not len(fleet.times):
        raise InputError("The fleet has no readings to plot.")
    about = (
        None
        if model is None
        else subject(model, fleet, threshold, direction, anomalies, needs_threshold=False)
    )
    fleet = fleet if about is None else about.fleet
    limits = _limits_without_model(fleet, threshold, direction) if about is None else about.limits
    sides = [
        side for side in (limits.level, limits.opposite) if side is not None and not np.isnan(side).all()
    ]
    if units is None and about is not None:
        chosen = _nearest(fleet, limits.level, about.sign)
    else:
        chosen = positions(fleet, () if units is None else units)
    fans = []
    if about is not None and len(chosen):
        state = about.filtered(chosen)
        span = float(np.ptp(fleet.times)) or 1.0
        fans = [fan(state, row, some(limits, unit), span, horizon) for row, unit in enumerate(chosen)]

    ax = axis(ax)
    origins, step = calendar_axis(ax, fleet) if dates else (np.zeros(len(fleet)), 1.0)
    drawn = np.concatenate([chosen, _draw_others(ax, fleet, chosen, most_units, origins, step)])
    names = [str(label) for label in fleet.units.gather(chosen)]
    for unit, name, colour in zip(chosen, names, itertools.cycle(SERIES), strict=False):
        times, values = _readings(fleet, unit, _MOST_POINTS // 10)
        style = "o-" if len(times) <= 60 else "-"
        ax.plot(
            origins[unit] + step * times, values, style, color=colour, markersize=3, linewidth=1.2, label=name
        )

    shown = fleet.select(drawn)
    marks = _events(shown, model) if anomalies else {}
    sound = np.delete(shown.values, [row for name in _OFF_THE_PATH for row in marks.get(name, [])])
    view = _view(np.concatenate([sound, *(side[drawn] for side in sides)]), fans, bool(sides))
    x = np.repeat(origins[drawn], shown.lengths) + step * shown.times
    for name, rows in marks.items():  # A fault code is marked at the edge, rather than flatten the rest.
        y = np.clip(shown.values[rows], *view)
        ax.plot(x[rows], y, _MARKS[name], color=INK, fillstyle="none", clip_on=False, zorder=3, label=name)
    _draw_fans(ax, fans, origins[chosen], step, view)
    for index, side in enumerate(sides):
        _draw_thresholds(ax, fleet, side, drawn, origins, step, index > 0)
    if limits.spread is not None:
        edges = limits.level[0] + np.array([-1.645, 1.645]) * limits.spread[0]
        ax.axhspan(*edges, color=RED, alpha=0.12, linewidth=0, label="90% of units' limits")
    ax.set(ylim=view, ylabel="Level", xlabel="" if dates else time_title("Age", fleet.time_unit))
    _legend(ax, names, shown)
    return ax


def _limits_without_model(fleet: Fleet, threshold: Any, direction: Direction | None) -> Limits:
    if threshold is None and fleet.thresholds is None:
        return Limits(np.full(len(fleet), np.nan))
    return unit_limits(
        fleet, threshold, direction or (infer_direction(fleet, None)[0] if is_share(threshold) else "up")
    )


def _draw_fans(
    ax: "Axes", fans: list[tuple[Floats, Floats]], origins: Floats, step: float, view: tuple[float, float]
) -> None:
    low, high = view
    for (ages, bands), origin, colour in zip(fans, origins, itertools.cycle(SERIES), strict=False):
        x = origin + step * ages
        # Box-Cox bands may be infinite, which Matplotlib would leave out rather than run off the axis.
        lowest, lower, median, higher, highest = np.clip(
            bands, low - 2 * (high - low), high + 2 * (high - low)
        )
        ax.fill_between(x, lowest, highest, color=colour, alpha=0.16, linewidth=0)
        ax.fill_between(x, lower, higher, color=colour, alpha=0.22, linewidth=0)
        ax.plot(x, median, "--", color=colour, linewidth=1.2, gid="median")
    if fans:
        shade = SERIES[0] if len(fans) == 1 else INK
        ax.fill_between([], [], [], color=shade, alpha=0.25, linewidth=0, label="forecast, 50 and 90%")


@double_precision()
def _events(shown: Fleet, model: Process | None) -> dict[str, list[int]]:
    """The rows at which each kind of anomaly happened."""
    present = replace(shown, earlier=None)
    if model is None:
        way = "down" if np.nansum(np.diff(ends(shown, shown.values), axis=0)) < 0 else "up"
        found = read_histories(present, way, True, "none", Devices())[0]
    else:
        found = histories_under(model, present, None)
    rows = rows_of(found.fleet, shown)
    marks = {name: [] for name in _MARKS}
    if found.usual is not None and found.usual.noisy and found.usual.held is None:
        repeats = np.flatnonzero(np.diff(shown.values) == 0) + 1
        marks["stuck sensor"] = np.setdiff1d(repeats, rows).tolist()
    if found.events is not None:
        # Outliers that end a history are not yet sure.
        sound = np.append(np.flatnonzero(found.events != OUTLIER), len(rows))
        following = sound[np.searchsorted(sound, np.arange(len(rows)))]
        pending = following >= np.repeat(found.fleet.offsets[1:], found.fleet.lengths)
        marks |= {name: rows[(found.events == kind) & ~pending].tolist() for name, kind in _KINDS.items()}
        marks["unconfirmed"] = rows[pending].tolist()
        if model is None:  # Without a model, any curve is a series of change points.
            marks["change point"] = []
    if shown.earlier is not None:
        renewed = shown.units.is_in(shown.earlier.units.implode()).to_numpy() & (shown.lengths > 0)
        marks["renewal"] += shown.offsets[:-1][renewed].tolist()
    return {name: rows for name, rows in marks.items() if rows}


def _nearest(fleet: Fleet, thresholds: Floats, sign: int) -> Indices:
    read = np.flatnonzero(fleet.lengths > 0)
    gaps = sign * (np.nan_to_num(thresholds[read]) - fleet.values[fleet.offsets[read + 1] - 1])
    past = (gaps <= 0) & ~np.isnan(thresholds[read])
    return read[np.lexsort((np.where(past, -gaps, gaps), past))[:1]]


def _readings(fleet: Fleet, unit: int, most: int) -> tuple[Floats, Floats]:
    """At most about `most` readings. Thinning keeps each stretch's extremes, so a spike still shows."""
    span = slice(fleet.offsets[unit], fleet.offsets[unit + 1])
    times = fleet.times[span]
    values = fleet.values[span]
    if len(times) <= most:
        return times, values
    width = -(-2 * len(times) // most)
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    kept = np.concatenate([[0, len(times) - 1], starts + stretches.argmin(1), starts + stretches.argmax(1)])
    return times[np.unique(kept)], values[np.unique(kept)]


def _draw_others(
    ax: "Axes", fleet: Fleet, chosen: Indices, most: int, origins: Floats, step: float
) -> Indices:
    from matplotlib.collections import LineCollection

    everyone = np.setdiff1d(np.flatnonzero(fleet.lengths > 0), chosen)
    others = np.sort(np.random.default_rng(0).permutation(everyone)[: max(most, 0)])
    if not len(others):
        return others
    lines = []
    for unit in others:
        times, values = _readings(fleet, unit, max(_MOST_POINTS // len(others), 8))
        lines.append(np.column_stack([origins[unit] + step * times, values]))
    name = "other units" if len(chosen) else "units"
    label = name if len(others) == len(everyone) else f"{len(others):,} of {len(everyone):,} {name}"
    alpha = 0.55 if len(others) <= 30 else 0.3
    ax.add_collection(
        LineCollection(lines, colors=GREY, linewidths=0.8, alpha=alpha, zorder=0.5, label=label)
    )
    lone = [line[0] for line in lines if len(line) == 1]
    if lone:
        ax.plot(*np.transpose(lone), ".", color=GREY, alpha=alpha, zorder=0.5)
    ax.autoscale_view()
    return others


def _draw_thresholds(
    ax: "Axes", fleet: Fleet, thresholds: Floats, drawn: Indices, origins: Floats, step: float, named: bool
) -> None:
    levels = np.unique(thresholds[drawn])
    if len(levels) > _MOST_LEVELS:
        ends = origins[drawn] + step * fleet.times[fleet.offsets[drawn + 1] - 1]
        ax.plot(
            ends,
            thresholds[drawn],
            "_",
            color=RED,
            markersize=9,
            label=None if named else "each unit's threshold",
        )
        levels = thresholds[drawn[:1]]
    for index, level in enumerate(levels):
        ax.axhline(level, color=RED, linewidth=1.2, label=None if index or named else "threshold")


def _view(levels: Floats, fans: list[tuple[Floats, Floats]], has_threshold: bool) -> tuple[float, float]:
    """The readings and thresholds in full, and as much of the fans as leaves those readable."""
    low = np.nanmin(levels)
    high = np.nanmax(levels)
    size = (high - low) or abs(high) or 1.0
    reach = size * (0.2 if has_threshold else 2.0)
    ahead = np.clip(
        np.concatenate([[low, high], *(bands.ravel() for _, bands in fans)]), low - reach, high + reach
    )
    return float(np.nanmin(ahead) - 0.04 * size), float(np.nanmax(ahead) + 0.04 * size)


def _legend(ax: "Axes", names: list[str], drawn: Fleet) -> None:
    handles, labels = ax.get_legend_handles_labels()
    # Matplotlib leaves out a label that starts with an underscore, so names are set on the finished legend.
    named = [line for line in ax.lines if line.get_label() in names][-len(names) :] if names else []
    rest = [(handle, label) for handle, label in zip(handles, labels, strict=True) if handle not in named]
    rising = np.sum(drawn.values[drawn.offsets[1:] - 1] - drawn.values[drawn.offsets[:-1]]) >= 0
    entries = [*((line, "unit") for line in named), *rest]
    if not entries:
        return
    # "best" steers clear of coloured paths and fans, but does not see the grey ones.
    corner = "best" if names else "lower right" if rising else "upper right"
    legend = ax.legend(*zip(*entries, strict=True), loc=corner, **LEGEND)
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=name, **as_typed(name))
