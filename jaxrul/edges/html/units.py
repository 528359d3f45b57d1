"""The report's two tables of units: the few to attend to first, and all of them."""

import math
from typing import Any

import numpy as np
import polars as pl

from ...workflows.data.fleet import Fleet
from ..display import chance, number, status
from .findings import Findings
from .wording import dates_as_text

_ALL_AT_ONCE = 20  # A fleet this small needs no second table.
_PAST_SHOWN = 5
_RUNNING_SHOWN = 10
_APART_SHOWN = 2
_MOST_LISTED = 100_000
_RENEWAL = "^renewed [^;]*(; )?"  # It is routine, and the age shows it.
_WORTH_A_NOTE = 0.05
_MOST_DECIMALS = 15


def _decimals(fleet: Fleet) -> int:
    """Lives are rounded to about a hundredth of a typical history, which no forecast can better."""
    several = fleet.lengths > 1
    spans = fleet.times[fleet.offsets[1:][several] - 1] - fleet.times[fleet.offsets[:-1][several]]
    return 2 - math.floor(math.log10(np.median(spans))) if len(spans) else _MOST_DECIMALS


def _life(life: float | None, decimals: int) -> str:
    if life is None or life == 0:
        return number(life)
    if math.isinf(life):
        return "may never fail"
    if life < 10.0**-decimals:
        return f"<{number(10.0**-decimals)}"
    return number(round(life, min(decimals, 2 - math.floor(math.log10(life)))))


def _interval(low: float | None, high: float | None, decimals: int) -> str:
    if low is None or not high or math.isinf(low):
        return ""
    return _life(low, decimals) + (" or more" if math.isinf(high) else f" to {_life(high, decimals)}")


def _side(row: dict[str, Any]) -> str:
    if row["side"] is None:
        return "-"
    sure = max(row["p_upper"], 1 - row["p_upper"])
    return row["side"] if sure >= 1 - _WORTH_A_NOTE else f"{row['side']}, {chance(sure)}"


def _replacement(row: dict[str, Any], decimals: int) -> str:
    wait = row["replace_in"]
    if wait in (0, math.inf):
        return "on failure" if wait else "now"
    return row.get("replace_date") or _life(wait, decimals)


def _remark(row: dict[str, Any]) -> str:
    if row["status"] != "in service":
        return "" if row["status"] == "failed" else row["status"]  # A failure has its note.
    if row["p_failed"] is None:
        return "no reading yet" if row["last_read"] is None else status(row)
    if row["first_crossed"] is not None:
        when = row.get("first_crossed_date") or f"at {number(row['first_crossed'])}"
        return f"crossed {when}" if row["p_failed"] >= 0.5 else f"read past {when}"
    if row["p_failed"] >= _WORTH_A_NOTE:
        return f"already past: {chance(row['p_failed'])}"
    return f"never fails: {chance(row['p_never'])}" if row["p_never"] >= _WORTH_A_NOTE else ""


def _cells(findings: Findings, table: pl.DataFrame) -> list[dict[str, str]]:
    """Each unit as text, by column, in the order shown."""
    fleet = findings.about.fleet
    dated = fleet.origins is not None
    own_thresholds = "side" not in table and np.ptp(findings.about.thresholds) != 0
    decimals = _decimals(fleet)
    if dated:
        dates = ("date_q50", "last_read", "first_crossed_date", "replace_date")
        table = table.with_columns(dates_as_text(table[name], fleet) for name in dates if name in table)
    rows = []
    for row in table.iter_rows(named=True):
        cells = {
            "unit": str(row["unit"]),
            "read": (row["last_read"] or "-") if dated else None,
            "age": number(row["time"]),
            "level": number(row["level"]),
            "threshold": number(row["threshold"]) if own_thresholds else None,
            "life": _life(row["rul_q50"], decimals),
            "interval": _interval(row["rul_q05"], row["rul_q95"], decimals),
            "due": ((row["date_q50"] or "-") if row["rul_q50"] else "") if dated else None,
            "side": _side(row) if "side" in row else None,
            "replace": _replacement(row, decimals) if "replace_in" in row else None,
            "risk": chance(row["p_horizon"]),
            "remark": "; ".join(filter(None, [_remark(row), row["note"]])),
        }
        rows.append({name: text for name, text in cells.items() if text is not None})
    return rows


def first_units(findings: Findings) -> dict[str, Any]:
    """Groups of rows, each with a bar for its interval in percent of the bar's track.

    Units past the threshold get only a few rows, so that they cannot crowd out those that can be saved.
    """
    past = findings.past
    running = findings.running
    unscored = findings.unscored
    silent = findings.having("silent")
    if findings.table.height > _ALL_AT_ONCE:
        past = past.head(_PAST_SHOWN if running.height else _RUNNING_SHOWN)
        running = running.head(_RUNNING_SHOWN)
        unscored = unscored.head(_APART_SHOWN)
        silent = silent.head(_APART_SHOWN)
    lives = running.select("rul_q50", "rul_q95").to_numpy()
    median, high = (float(np.max(column, initial=0.0, where=np.isfinite(column))) for column in lives.T)
    reach = (
        1.05 * (min(high, max(3 * median, 1.5 * findings.horizon)) if high > median else 1.5 * median)
        or findings.horizon
    )

    def group(name: str, style: str, shown: pl.DataFrame, total: int) -> dict[str, Any]:
        points = shown.select(pl.col("rul_q05", "rul_q50", "rul_q95").fill_null(pl.col("rul_q50")))
        bars = np.round(100 * np.minimum(points.to_numpy() / reach, 1), 1)
        shown = shown.with_columns(pl.col("note").str.replace(_RENEWAL, ""))
        rows = list(zip(_cells(findings, shown), bars.tolist(), strict=True))
        return {"name": name, "style": style, "rows": rows, "total": total}

    soonest = findings.running.sort("rul_q50", maintain_order=True).head(1)
    groups = [
        group("Replace now: failed, or past the threshold", "past", past, findings.past.height),
        group("Next to fail", "running", running, findings.running.height),
        group(
            "Silent: read them, or record their removal", "silent", silent, findings.having("silent").height
        ),
        group("Not scored", "unscored", unscored, findings.unscored.height),
    ]
    return {
        "columns": list(_cells(findings, findings.table.head(1))[0]),
        "groups": [one for one in groups if one["total"]],
        "next": _cells(findings, soonest)[0] if soonest["rul_q50"].is_finite().any() else None,
        "n_likely": (findings.running["p_horizon"] >= 0.5).sum(),
        "horizon_mark": round(100 * findings.horizon / reach, 1) if findings.horizon <= reach else None,
    }


def all_units(findings: Findings) -> list[list[str]] | None:
    """A row of text for every unit, for the page's search box. None if the first table holds them all."""
    if findings.table.height <= _ALL_AT_ONCE and findings.having("removed").is_empty():
        return None
    return [list(cells.values()) for cells in _cells(findings, findings.table.head(_MOST_LISTED))]
