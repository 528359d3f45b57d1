"""A validation as a picture: each case's densities over histograms, its CDFs, and their gaps."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...workflows.errors import InputError
from ..files.writing import atomic_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ...workflows.evaluation.validation import Validation

_SUFFIXES = (".png", ".svg", ".pdf")
_COLUMNS = 5
_BINS = 40
_SHOWN = 0.95  # The share of the finite lives that a histogram spans.
_COLOURS = {
    "first-passage": "#0072B2",
    "last-exit": "#D55E00",
    "last-crossing": "#009E73",
    "exit-delay": "#CC79A7",
}
_STYLES = {"convolution": "--", "yours": "--"}
_WIDTHS = {"last-exit": 3.5}  # It often lies exactly under the last crossing.


def blank_figure(**options: Any) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need Matplotlib. Install it with: pip install 'jaxrul[plot]'") from None
    return Figure(**options)


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Raises now what `save_validation_plot` would raise after the work is done."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot tell what to draw in {path}. End its name in .png, .svg or .pdf.")
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}.")
    blank_figure()


def save_validation_plot(validation: "Validation", path: str | os.PathLike[str]) -> None:
    check_plot_path(path)
    with atomic_path(path) as temporary:
        plot_validation(validation).savefig(temporary, dpi=110)


def plot_validation(validation: "Validation") -> "Figure":
    """Formulas as lines: densities over simulated histograms, CDFs over dots, and the gaps within the bound.

    Args:
        validation: From `validate`.

    Returns:
        A new figure, with three panels for each case.
    """
    cases = validation.curves.partition_by("case", maintain_order=True)
    columns = min(len(cases), _COLUMNS)
    rows = -(-len(cases) // columns)
    figure = blank_figure(figsize=(max(3.3 * columns, 8.0), 6.0 * rows + 1.0), layout="constrained")
    axes = figure.subplots(3 * rows, columns, squeeze=False, height_ratios=[2, 2, 1] * rows)
    for index, curves in enumerate(cases):
        row, column = divmod(index, columns)
        top, above, below = axes[3 * row : 3 * row + 3, column]
        table = validation.table.filter(pl.col("case") == curves["case"][0])
        top.set_title(table["case"][0] + ("" if table["passed"].all() else " (failed)"), fontsize=10)
        _draw_densities(top, curves.filter(pl.col("time").is_finite(), pl.col("steps") == pl.max("steps")))
        _draw_case(above, below, curves, table)
        if column == 0:
            top.set_ylabel("density")
            above.set_ylabel("CDF")
            below.set_ylabel("simulated − formula")
    entries = {
        name: line for axis in axes.flat for line, name in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)
    figure.suptitle(validation.summary(), fontsize=10)
    return figure


def _draw_densities(ax: "Axes", curves: pl.DataFrame) -> None:
    """The slope of each formula's CDF, over the share of simulated lives in each bin for its width."""
    outcomes = curves.unique(["outcome", "time"], maintain_order=True).partition_by("outcome")
    risen = pl.col("simulated") - pl.first("simulated")
    end = max(one.filter(risen >= _SHOWN * risen.last())["time"][0] for one in outcomes)
    if not end:  # Every life is 0 or infinite.
        return
    edges = np.linspace(0.0, end, _BINS + 1)
    tallest = 0.0
    for one in outcomes:
        heights = np.diff(np.interp(edges, one["time"], one["simulated"])) / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color=_COLOURS[one["outcome"][0]], alpha=0.25)
        if one["outcome"][0] != "exit-delay":  # Its density is infinite at 0, and would dwarf the rest.
            tallest = max(tallest, heights.max())
    for (outcome, formula), curve in curves.group_by("outcome", "formula", maintain_order=True):
        time, cdf = curve.select("time", "expected").to_numpy().T
        style = {"linestyle": _STYLES.get(formula, "-"), "linewidth": _WIDTHS.get(outcome, 1.2)}
        ax.plot((time[1:] + time[:-1]) / 2, np.diff(cdf) / np.diff(time), color=_COLOURS[outcome], **style)
    ax.set(xlim=(0, end), ylim=(0, 1.2 * tallest or None))


def _draw_case(above: "Axes", below: "Axes", curves: pl.DataFrame, table: pl.DataFrame) -> None:
    curves = curves.filter(pl.col("time").is_finite() & (pl.col("time") > 0))
    spans = []
    for (outcome, formula, _), curve in curves.group_by("outcome", "formula", "steps", maintain_order=True):
        time, found, expected = (curve[name].to_numpy() for name in ("time", "simulated", "expected"))
        colour = _COLOURS[outcome]
        style = _STYLES.get(formula, "-")
        label = outcome if style == "-" else None
        width = _WIDTHS.get(outcome, 1.2)
        above.plot(time, expected, style, color=colour, linewidth=width, label=label)
        above.plot(time[::32], found[::32], "o", color=colour, markersize=3.5, markerfacecolor="none")
        below.plot(time, found - expected, style, color=colour, linewidth=0.7)
        mass = found[-1] - found[0]
        if mass > 0:
            spans += list(np.interp([0.004, 0.996], (found - found[0]) / mass, time))
    above.plot([], [], "o", color="0.3", markersize=3.5, markerfacecolor="none", label="simulated")
    bound = table["bound"].to_numpy().max()
    below.axhspan(-bound, bound, color="0.9", zorder=0, label="bound")
    below.sharex(above)
    above.set_xscale("log")
    if spans:
        above.set_xlim(min(spans) / 1.1, max(spans) * 1.1)
    above.set_ylim(-0.03, 1.03)
    above.tick_params(which="both", labelbottom=False)
    below.set_xlabel("life")
    below.ticklabel_format(axis="y", style="sci", scilimits=(-2, 2))
