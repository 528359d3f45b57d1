"""Tables for a person at a terminal."""

from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..display import chance, most_urgent_first, number, status
from .console import printable

_MOST_ROWS = 200


def _cause(row: dict[str, Any]) -> Text:
    return Text("-" if row["cause"] is None else printable(f"{row['cause']} ({chance(row['p_cause'])})"))


def show_lives(table: pl.DataFrame, time_unit: str | None) -> None:
    title = "Remaining life" + (f" in {time_unit}" if time_unit else "") + ", most urgent first"
    grid = Table(title=title, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    lives = {name: f"{100 * float('.' + name[5:]):g} %" for name in table.columns if name.startswith("rul_q")}
    numbers = {"time": "age", "level": "level", "threshold": "limit", **lives, "replace_in": "replace in"}
    numbers = {
        name: "median" if name == "rul_q50" else text for name, text in numbers.items() if name in table
    }
    chances = {"p_failed": "failed", "p_never": "never", "p_horizon": "horizon"}
    chances = {name: heading for name, heading in chances.items() if name in table.columns}
    chances |= {name: f"by {name[10:]}" for name in table.columns if name.startswith("p_horizon_")}
    words = {name: text for name, text in {"date_q50": "due", "side": "side"}.items() if name in table}
    causes = ["cause"] * ("cause" in table)
    grid.add_column("unit", overflow="fold")
    for heading in [*numbers.values(), *chances.values(), *words.values(), *causes]:
        grid.add_column(heading, justify="right", no_wrap=True)
    grid.add_column("")
    shown = most_urgent_first(table).head(_MOST_ROWS)
    for row in shown.iter_rows(named=True):
        cells = [*(number(row[name]) for name in numbers), *(chance(row[name]) for name in chances)]
        due = [str(row[name] or "-")[:16] for name in words]
        due = [*due, *(_cause(row) for _ in causes)]
        style = "red" if (row["p_failed"] or 0) >= 0.5 else None
        grid.add_row(Text(printable(str(row["unit"]))), *cells, *due, status(row), style=style)
    console = Console()
    console.print(grid)
    for unit, note in shown.drop_nulls("note").select("unit", "note").iter_rows():
        console.print(Text(printable(f"{unit}: {note}")))
    if table.height > _MOST_ROWS:
        console.print(f"{table.height - _MOST_ROWS:,} more units. Use --out or a pipe for them all.")


def show_demand(table: pl.DataFrame, time_unit: str | None) -> None:
    grid = Table(title="Parts needed from now on", box=box.SIMPLE_HEAD)
    split = table.columns[5:]
    for heading in (
        "within" + (f" ({time_unit})" if time_unit else ""),
        "expected",
        "median",
        "90 % interval",
        *split,
    ):
        grid.add_column(heading, justify="right")
    for horizon, expected, low, median, high, *parts in table.iter_rows():
        means = (f"{one:,.1f}" for one in parts)
        grid.add_row(number(horizon), f"{expected:,.1f}", f"{median:,}", f"{low:,} to {high:,}", *means)
    Console().print(grid)


def show_new_life(table: pl.DataFrame, confidence: float, time_unit: str | None) -> None:
    grid = Table(title="Life of a new unit" + (f" in {time_unit}" if time_unit else ""), box=box.SIMPLE_HEAD)
    for heading in ("failed", "by age", f"{100 * confidence:g} % limits"):
        grid.add_column(heading, justify="right")
    if "group" in table:
        grid.add_column("group", overflow="fold")
    for share, life, low, high, *group in table.iter_rows():
        grid.add_row(
            f"{100 * share:g} %",
            number(life),
            "-" if low is None else f"{number(low)} to {number(high)}",
            *(Text(printable(label)) for label in group),
        )
    Console().print(grid)
