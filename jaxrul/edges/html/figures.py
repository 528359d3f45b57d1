"""The report's plots, as SVG images that live inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...workflows.errors import InputError
from ...workflows.evaluation.backtest import Backtest
from ...workflows.progress import Progress
from .. import plots
from ..display import number
from ..plots.axes import GREY, INK, time_title
from ..plots.curves import positions
from ..plots.lives import draw_counts
from ..plots.validation import blank_figure
from .findings import Findings

_FANS = 3
_HALF = (5.4, 3.4)
_THIRD = (3.6, 2.8)
_TIME_AXES = (
    "Age",
    "Remaining life",
    "Time from now",
    "True remaining life",
    "Forecast remaining life",
    "Age at the forecast",
)
_STYLE = {
    # Text stays text, which is smaller than outlines and lets the browser find a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxrul",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.size": 10,
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


class Picture(NamedTuple):
    """`unit` and `age` are for the caption."""

    source: str
    unit: str | None
    age: str | None


class _Order(NamedTuple):
    draw: Callable[..., Any]
    size: tuple[float, float] = _HALF
    unit: Any = None
    age: float | None = None


def _fan(findings: Findings, row: dict[str, Any], *, ax: Any) -> Any:
    model, fleet, limits, direction, anomalies = findings.about
    dated = fleet.origins is not None
    plots.paths(
        fleet,
        limits,
        model,
        units=[row["unit"]],
        direction=direction,
        dates=dated,
        most_units=0,
        anomalies=anomalies,
        ax=ax,
    )
    ax.get_legend().remove()
    if findings.question.as_of is not None:
        ax.axvline(row["date" if dated else "time"], color=GREY, linestyle=":", linewidth=1)
    return ax


def _orders(findings: Findings) -> dict[str, _Order]:
    model, fleet, limits, direction, anomalies = findings.about
    asked = {
        "model": model,
        "fleet": fleet,
        "threshold": limits,
        "direction": direction,
        "anomalies": anomalies,
    }
    counts = findings.demand.table().sort("horizon")
    orders = {
        "counts": _Order(partial(draw_counts, counts, "Parts needed", fleet.time_unit)),
        "qq": _Order(partial(plots.qq, findings.check)),
        "autocorrelation": _Order(partial(plots.autocorrelation, findings.check)),
    }
    if isinstance(findings.backtest, Backtest):
        orders["truth"] = _Order(partial(plots.forecasts_against_truth, findings.backtest))
        orders["calibration"] = _Order(partial(plots.calibration, findings.backtest))
    if findings.from_state:
        return orders
    orders["fleet"] = _Order(partial(plots.paths, fleet, limits, model, units=[], anomalies=anomalies))
    urgent = pl.concat([findings.running, findings.past]).drop_nulls("last_read")
    urgent = urgent.filter(fleet.lengths[urgent["position"].to_numpy()] > 0).head(_FANS)
    if urgent.is_empty() or findings.question.schedule is not None:  # These plots keep each unit's stress.
        return orders
    for rank, row in enumerate(urgent.iter_rows(named=True)):
        size = _THIRD if urgent.height == _FANS else _HALF
        orders[f"fan{rank}"] = _Order(partial(_fan, findings, row), size, row["unit"])

    # A unit of middling life shows forecasts closing in on a known truth.
    ended = findings.past.drop_nulls("first_crossed").sort("first_crossed")
    ended = ended.filter(pl.col("first_crossed") > fleet.times[fleet.offsets[ended["position"].to_numpy()]])
    example = ended.row(ended.height // 2, named=True) if ended.height else urgent.row(0, named=True)
    draw = partial(plots.life_densities, **asked, unit=example["unit"], failure=findings.question.failure)
    orders["densities"] = _Order(draw, unit=example["unit"])
    if limits.opposite is not None:  # A band has no last exit.
        return orders
    # The two definitions are best compared on a unit that is surely short of the threshold.
    sound = findings.running.filter((pl.col("p_failed") < 0.01) & pl.col("rul_q50").is_finite())
    unit = sound["unit"][0] if sound.height else example["unit"]
    times = fleet.unit(unit)[0]
    if not sound.height and ended.height and example["note"] is None:
        times = times[times <= times[0] + 0.7 * (example["first_crossed"] - times[0])]
    born = findings.about.filtered(positions(fleet, unit)).events.birth[0]
    orders["definitions"] = _Order(
        partial(plots.failure_definitions, **asked, unit=unit, age=times[-1]), unit=unit, age=times[-1] - born
    )
    return orders


def _picture(order: _Order, time_unit: str | None) -> Picture:
    from matplotlib.ticker import FuncFormatter, ScalarFormatter

    figure = blank_figure(figsize=order.size, layout="constrained")
    ax = order.draw(ax=figure.add_subplot())
    ax.set_title("")  # The caption names the unit, where it can wrap and be searched for.
    for axis in (ax.xaxis, ax.yaxis):
        label = axis.get_label_text()
        if label in _TIME_AXES:
            axis.set_label_text(time_title(label, time_unit))
        if (
            isinstance(axis.get_major_formatter(), ScalarFormatter)
            and 1e3 <= np.abs(axis.get_view_interval()).max() < 1e7
        ):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Picture(source, None if order.unit is None else str(order.unit), number(order.age))


def draw_figures(findings: Findings, time_unit: str | None, progress: Progress) -> dict[str, Picture]:
    """The pictures by name, or none without Matplotlib."""
    try:
        blank_figure()
    except InputError:
        return {}
    from matplotlib import style

    orders = _orders(findings)
    pictures = {}
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for done, (name, order) in enumerate(orders.items()):
            progress("Drawing", done / len(orders))
            pictures[name] = _picture(order, time_unit)
    return pictures
