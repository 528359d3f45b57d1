"""How numbers and units are shown to people, in the terminal and in the report."""

import math
from collections.abc import Mapping
from typing import Any

import polars as pl


def number(value: float | None) -> str:
    """About four significant digits, with no exponent at everyday sizes."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}"


def chance(p: float | None) -> str:
    """A percentage that rounds neither a small risk to 0 nor a doubt to 100."""
    if p is None:
        return "-"
    if 1e-6 < p < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= p < 1 - 1e-6 else f"{p:.0%}"


def status(row: Mapping[str, Any]) -> str:
    if row.get("status", "in service") != "in service":
        return row["status"]
    if row["p_failed"] is None:
        return "not scored"
    if row["p_failed"] >= 0.5:
        return "past threshold"
    return "see note" if row["note"] else "" if row["first_crossed"] is None else "crossed before"


def most_urgent_first(table: pl.DataFrame) -> pl.DataFrame:
    """By median life, then by the early quantile. Silent units and those with no life come last."""
    lives = sorted(
        (name for name in table.columns if name.startswith("rul_q")), key=lambda name: name != "rul_q50"
    )
    apart = [pl.col("status").is_in(["silent", "removed"])] if "status" in table else []
    return table.sort(*apart, *lives[:2], -pl.col("p_failed"), nulls_last=True, maintain_order=True)
