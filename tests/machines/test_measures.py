import datetime
import io
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from tests.fleets import ROOT
from tests.machines.test_systems import LIVES, MODEL, packs

MODELS = {"wear": MODEL, "health": jaxrul.Wiener(-2.0, 1.0, 0.16, 0.2, direction="down")}
LIMITS = {"wear": 30.0, "health": 40.0}


def machines(seed, units=8, **shared):
    """A long table of a measure that rises and one that falls, and each unit's true remaining life."""
    frame, truth = packs(seed, units, 2, **shared)
    falls, value = pl.col("unit") % 2 == 1, pl.col("value")
    return frame.select(
        "time",
        unit="pack",
        quantity=pl.when(falls).then(pl.lit("health")).otherwise(pl.lit("wear")),
        value=pl.when(falls).then(100 - 2 * value).otherwise(value),
    ), truth


def read(frame):
    return {name: Fleet.from_frame(frame, measure=name) for name in MODELS}


@pytest.mark.parametrize("dated", [False, True])
def test_measures_read_at_different_times_multiply_their_survivals(dated):
    frame = machines(0)[0].filter((pl.col("quantity") == "wear") | pl.col("time").is_between(3, 11))
    models, as_of = MODELS, 13
    if dated:
        days = pl.lit(datetime.date(2024, 1, 1)) + pl.duration(days=pl.col("time").cast(int))
        frame, as_of = frame.with_columns(time=days), "2024-01-14"
        models = {name: model.replace(time_unit="days") for name, model in MODELS.items()}
    fleets = read(frame)
    table = jaxrul.predict_measures(models, fleets, LIMITS, horizon=15.0)
    wear, health = (
        jaxrul.predict(models[name], fleets[name], LIMITS[name], horizon=15.0, as_of=as_of) for name in MODELS
    )
    assert_allclose(1 - table["p_horizon"], (1 - wear["p_horizon"]) * (1 - health["p_horizon"]), atol=1e-9)
    sure = table["p_cause"] > 0.6
    assert (
        sure.any()
        and ((table["cause"] == "wear") == (wear["rul_q50"] < health["rul_q50"])).filter(sure).all()
    )


@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_intervals_cover(shared):
    frame, truth = machines(1, 500, rate=shared, steps=shared)
    table = jaxrul.predict_measures(MODELS, read(frame), LIMITS, anomalies=False)
    coverage = np.mean((table["rul_q05"].to_numpy() <= truth) & (truth <= table["rul_q95"].to_numpy()))
    assert 0.85 <= coverage <= 0.95


def test_a_unit_that_lacks_a_measure_is_noted():
    frame = machines(2)[0].filter((pl.col("unit") != 3) | (pl.col("quantity") == "health"))
    table = jaxrul.predict_measures(MODELS, read(frame), LIMITS | {"health": "40%"})
    assert table.select("cause", "note").row(3) == ("health", "wear: no reading, so it is left out")
    alone = jaxrul.predict(MODELS["health"], read(frame)["health"], "40%")
    assert_allclose(table.select(LIVES).row(3), alone.select(LIVES).row(3), rtol=1e-3)


def test_columns_and_series_give_one_table(run):
    frame = machines(3)[0]
    frame.write_csv("long.csv")
    frame.pivot("quantity", index=["unit", "time"]).write_csv("wide.csv")
    flags = "--measure", "wear=30", "--measure", "health=40", "--kind", "linear"
    long, wide = (
        pl.read_csv(io.StringIO(run("predict", name, *flags)[0])) for name in ("long.csv", "wide.csv")
    )
    assert_frame_equal(long, wide)
    fleets = read(frame)
    models = {name: jaxrul.fit(fleet, "linear").model for name, fleet in fleets.items()}
    assert_allclose(
        long.select(LIVES), jaxrul.predict_measures(models, fleets, LIMITS).select(LIVES), rtol=1e-6
    )
    for more in (
        ["--threshold", 3],
        ["--cost-ratio", 5],
        ["--history"],
        ["--system", "unit"],
    ):
        assert more[0] in run("predict", "long.csv", *flags, *more, code=2)[1]
    assert "no measure 'heat'" in run("predict", "long.csv", "--measure", "heat=3", code=2)[1]


def test_measures_are_saved_carried_tested_and_reported(run):
    frame = machines(4)[0]
    for name, rows in {"all": True, "early": pl.col("time") < 6, "late": pl.col("time") >= 6}.items():
        frame.filter(rows).write_csv(f"{name}.csv")
    flags = "--measure", "wear=30", "--measure", "health=40"
    run("fit", "all.csv", *flags, "--kind", "linear", "--out", "model.json")
    whole = pl.read_csv(io.StringIO(run("predict", "all.csv", *flags, "--kind", "linear")[0]))
    for name in ("early.csv", "late.csv"):
        out, _ = run("predict", name, *flags, "--model", "model.json", "--state", "state.parquet")
    assert_frame_equal(pl.read_csv(io.StringIO(out)), whole, rel_tol=1e-6)
    assert "--measure" in run("predict", "all.csv", "--threshold", 30, "--model", "model.json", code=2)[1]
    assert (
        "these measures"
        in run(
            "predict", "late.csv", *flags[:2], "--model", "model.json", "--state", "state.parquet", code=2
        )[1]
    )

    run("report", "all.csv", *flags, "--model", "model.json", "--no-backtest")
    assert "The first of all measures" in Path("report.html").read_text()
    fleets, near = (
        read(frame),
        {"wear": 8.0, "health": float(frame.filter(quantity="health")["value"].quantile(0.3))},
    )
    result = jaxrul.backtest(fleets, near, "linear", folds=2, fractions=[0.6])
    firsts = np.fmin(
        *(jaxrul.observed_lives(fleets[name], near[name])["first_passage"].to_numpy() for name in near)
    )
    assert_allclose(result.predictions["life"], firsts[result.predictions["unit"]])
    assert 0.75 < result.coverage < 0.98


def test_saved_files_of_measures_still_open():
    folder = ROOT / "tests" / "saved" / "4"
    models = jaxrul.load(folder / "measures.json")
    table = jaxrul.predict_measures(models, jaxrul.load_state(folder / "measures.parquet", models), LIMITS)
    assert_allclose(table.select(LIVES), pl.read_csv(folder / "measures.csv").select(LIVES), rtol=2e-3)


def test_the_names_must_match():
    with pytest.raises(InputError, match="same names"):
        jaxrul.predict_measures(MODELS, read(machines(0)[0]), {"wear": 30.0})


def test_saved_measures_take_a_planned_load(run):
    frame = machines(4)[0].with_columns(load=1.0 + pl.col("unit") % 2)
    frame.write_csv("all.csv")
    flags = "--measure", "wear=30", "--measure", "health=40"
    run("fit", "all.csv", *flags, "--kind", "linear", "--covariate", "load", "--out", "model.json")
    out, _ = run("predict", "all.csv", *flags, "--model", "model.json", "--at", "load=2")
    fleets = {name: Fleet.from_frame(frame, measure=name, covariates=["load"]) for name in LIMITS}
    expected = jaxrul.predict_measures(jaxrul.load("model.json"), fleets, LIMITS, at={"load": 2})
    assert_allclose(pl.read_csv(io.StringIO(out))["rul_q50"], expected["rul_q50"], rtol=1e-6)
