"""One answer, however the readings arrive."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import LogLinear, Wiener
from jaxrul.kernels.processes.service import Dependence, UsualSteps
from jaxrul.workflows.data import recall
from jaxrul.workflows.scoring import reading_history

STEPS = UsualSteps(0.1, 0.01, 0.05, 0.07, jump=0.5, firsts=(-0.1, 0.1), noisy=1.0)
MODEL = Wiener(0.1, 0.05, 1e-4, 0.05, direction="up", usual_steps=STEPS, dependence=Dependence(0.0))
FEATURES = [
    "dates",
    "system",
    "measure",
    "floor",
    "ceiling",
    "load",
    "quality",
    "restart",
    "installed",
    "typo",
    "limits",
    "failed",
    "share",
    "events",
]
UNITS = 4
unit, time, value = pl.col("unit"), pl.col("time"), pl.col("value")


def wear(rng, count):
    """A unit's readings, which may have an outlier, a level shift, a renewal or a stuck sensor."""
    values = np.cumsum(rng.normal(rng.normal(0.1, 0.01), 0.05, count)) + rng.normal(0, 0.05, count)
    at = rng.integers(count // 2, count)
    match rng.integers(6):
        case 0:
            values[at] += rng.choice([-3, 3, 30])
        case 1:
            values[at:] += rng.choice([-1, 1])
        case 2:
            values[at:] -= values[at]
        case 3:
            values[at : at + 6] = values[at]
    return values.round(4)


def history(seed, features):
    """Rows in the order in which they were logged; the model; the flags that score them; any events."""
    rng = np.random.default_rng(seed)
    parts = []
    log = [("u0", 27.0, "adjusted"), ("u2", 17.5, "adjusted"), ("u2", 50.0, "removed")]
    for label in range(UNITS):
        count = rng.integers(30, 48)
        days = rng.integers(3) * (label % 2 == 0) + np.arange(count)
        part = pl.DataFrame(
            {"unit": f"u{label}", "day": days, "time": 1.0 * days, "born": 0.0, "value": wear(rng, count)}
        )
        if label % 2 and {"restart", "installed", "events"} & features:
            more = rng.integers(1, 16)
            born = days[-1] + 1.0
            new = {"day": days[-1] + 1 + np.arange(more), "born": born, "value": wear(rng, 40)[:more]}
            new["time"] = np.arange(more) + born * bool(
                {"installed", "dates"} & features or "restart" not in features
            )
            part = pl.concat([part, pl.DataFrame({"unit": f"u{label}", **new}).select(part.columns)])
            log += [(f"u{label}", born - 1, "failed"), (f"u{label}", born, "replaced")]
        if label == 0 and "events" in features:
            part = pl.concat([part.filter(time <= 27), part.filter(time >= 27).with_columns(value - 1)])
        parts.append(part)
    log = pl.DataFrame(log, ["unit", "time", "event"], orient="row")
    rows = pl.concat(parts).sort("day", maintain_order=True)

    def chance(share):
        return pl.Series(rng.random(rows.height) < share) & ~unit.is_first_distinct()

    model = MODEL
    flags = ["--threshold", "3.5"]
    if "share" in features and not {"measure", "limits", "floor"} & features:
        rows = rows.with_columns(value + 5)
        model = model.replace(usual_steps=STEPS.replace(firsts=(4.9, 5.1)))
        flags = ["--threshold", "170%"]
    elif "limits" in features and "measure" not in features:
        rows = rows.with_columns(limit=pl.when(unit.is_first_distinct()).then(3.5))
        flags = ["--threshold-column", "limit"]
    if "load" in features:
        rows = rows.with_columns(
            load=pl.when(~chance(0.4)).then(pl.Series(rng.choice([1.0, 1.5], rows.height)))
        )
        model = model.replace(exposure=LogLinear(["load"], [0.1], [1.0]))
    if "quality" in features:
        bad = chance(0.1)
        rows = rows.with_columns(
            Quality=pl.when(bad).then(0).otherwise(192), value=pl.when(bad).then(0.0).otherwise(value)
        )
    if "typo" in features:
        rows = rows.with_columns(time + 365 * ((unit == "u0") & (pl.col("day") == rng.integers(10, 25))))
    if "floor" in features:
        flags += ["--floor", "0.15"]
    if "ceiling" in features and "170%" not in flags:
        flags += ["--ceiling", "3.8"]
    if "failed" in features and not {"measure", "system"} & features:
        rows = rows.with_columns(failed=pl.when((unit == "u2") & (pl.col("day") == 29)).then(29.0))
        flags += ["--failed", "failed"]
    if "installed" in features:
        flags += ["--installed", "born"]
    if "measure" in features:
        rows = rows.with_columns(other=pl.when(pl.col("day") % 3 == 0).then(0.9 * value))
        model = {"value": model, "other": model}
        flags = ["--measure", "value=3.5", "--measure", "other=3.3", *flags[2:]]
    elif "system" in features:
        rows = rows.with_columns(pack=unit.is_in(["u0", "u1"]).cast(pl.Int8))
        flags += ["--system", "pack"]
    if "dates" in features:
        log = log.with_columns(time=date(2024, 1, 1) + pl.duration(days=time.cast(int)))
        rows = rows.with_columns(
            (date(2024, 1, 1) + pl.duration(days=pl.col(name))).alias(name)
            for name in ("time", "born", "failed")
            if name in rows
        )
    if "load" in features and seed % 2:
        log.select("unit", "time", load=pl.int_range(pl.len())).unique(["unit", "time"]).write_csv(
            "loads.csv"
        )
        flags += ["--schedule", "loads.csv"]
    if "events" in features:
        log.write_csv("events.csv")
        flags += ["--events", "events.csv"]
    return rows.drop("day", *["born"] * ("installed" not in features)), model, flags, log


def deliveries(rows, rng, count):
    """The rows cut anywhere, where a part may overlap those before it, or an earlier one come again."""
    edges = [0, *np.sort(rng.choice(np.arange(4 * UNITS, rows.height), count, replace=False)), rows.height]
    parts = []
    for start, end in zip(edges, edges[1:], strict=False):
        parts.append(rows[int(rng.integers(start + 1)) if rng.random() < 0.3 else int(start) : int(end)])
        if rng.random() < 0.2:
            parts.append(parts[rng.integers(len(parts))])
    return parts


@pytest.fixture(autouse=True)
def few_open_rows(monkeypatch):
    """So that short histories settle, and forget some of their rows."""
    monkeypatch.setattr(recall, "OPEN", 12)


def drawn(seed):
    """Each feature comes in turn, with some others."""
    rng = np.random.default_rng(seed)
    return {FEATURES[seed % len(FEATURES)], *(name for name in FEATURES if rng.random() < 0.25)}, rng


@pytest.mark.parametrize("seed", range(2 * len(FEATURES)))
def test_any_cutting_of_a_history_gives_the_table_of_the_whole(predict, seed):
    features, rng = drawn(seed)
    rows, model, flags, log = history(seed, features)
    jaxrul.save(model, "model.json")
    flags += ["--model", "model.json"]
    whole = predict([rows], *flags)
    parts = deliveries(rows, rng, 6)
    assert_frame_equal(predict(parts, *flags), whole, rel_tol=1e-6)
    for part in parts:
        # Events come as they happen, or ahead of the readings.
        (log if seed % 2 or part is parts[-1] else log.filter(time <= part["time"].max())).write_csv(
            "events.csv"
        )
        table = predict([part], *flags, "--state", "state.parquet")
    assert_frame_equal(table, whole, rel_tol=1e-6)


@pytest.mark.parametrize("seed", range(len(FEATURES)))
def test_later_readings_never_change_an_earlier_row_of_a_history(predict, monkeypatch, seed):
    features, rng = drawn(seed)
    rows, model, flags, log = history(seed, features - {"measure", "system"})
    jaxrul.save(model, "model.json")
    flags += ["--model", "model.json", "--history"]
    whole = predict([rows], *flags)
    monkeypatch.setattr(reading_history, "_READINGS", 23)
    first = rows.head(rng.integers(rows.height // 3, rows.height))
    if "--schedule" in flags:  # It may name no unit that has yet to be read.
        pl.read_csv("loads.csv").filter(unit.is_in(first["unit"].implode())).write_csv("loads.csv")
    early = predict([first], *flags)
    place = pl.int_range(pl.len()).over("unit").alias("place")
    found = whole.with_columns(place).join(early.select("unit", place), ["unit", "place"], "semi")
    # The last row of a unit that is off the scale is no reading, and gives way to any later one.
    readings = ~unit.is_last_distinct() if {"floor", "ceiling"} & features else pl.lit(True)
    assert_frame_equal(found.drop("place").filter(readings), early.filter(readings), rel_tol=1e-6)
