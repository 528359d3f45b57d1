"""The stress to come is a change of clock."""

from datetime import date

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError, LogLinear
from jaxrul.workflows.tables import batches
from tests.scoring.test_arrival import MODEL as STEADY
from tests.scoring.test_daily import BASE, dated

EFFECT = LogLinear(["load"], [1.0], [1.0], laws=["power"])
MODEL = STEADY.replace(exposure=EFFECT)
ROWS = BASE.filter(pl.col("time") <= 20).with_columns(load=1.0)
SCHEDULE = pl.DataFrame({"time": [30.0, 45.0, 70.0], "load": [3.0, 0.25, 2.0]})


def table(schedule=None, rows=ROWS, model=MODEL, **options):
    return jaxrul.predict(
        model, Fleet.from_frame(rows, covariates=["load"]), 10.0, schedule=schedule, **options
    )


def test_lives_are_those_of_paths_that_are_simulated_under_the_schedule():
    state = jaxrul.advance(MODEL, Fleet.from_frame(ROWS, covariates=["load"])).states[0]
    rng = np.random.default_rng(0)
    count, step = 10_000, 0.25
    shared = state.level_drift_cov[0, 0]
    covariance = [[state.level_var[0], shared], [shared, state.drift_cov[0, 0, 0]]]
    level, drift = rng.multivariate_normal([state.level[0], state.drift[0, 0]], covariance, count).T
    lives = np.full(count, np.inf)
    for time in np.arange(20, 140, step):
        exposure = step * np.select([time < 30, time < 45, time < 70], [1.0, 3.0, 0.25], 2.0)
        after = level + drift * exposure + 0.05 * exposure**0.5 * rng.normal(size=count)
        bridge = np.exp(-2 * np.maximum(10 - level, 0) * np.maximum(10 - after, 0) / (0.05**2 * exposure))
        lives = np.minimum(lives, np.where(rng.random(count) < bridge, time + step, np.inf))
        level = after

    for now in (20, 50):
        ends = np.array([60, 72, 76, 80, 85, 95])
        found = table(SCHEDULE, horizon=list(ends - now), as_of=now).select("^p_horizon.*$").row(0)
        simulated = (lives[:, None] <= ends).mean(axis=0)
        assert 0.1 < simulated[3] < 0.9
        np.testing.assert_allclose(found, simulated, atol=4 * 0.5 / count**0.5)


def test_a_scorers_life_is_on_the_schedules_clock_and_is_differentiable():
    times, values = Fleet.from_frame(ROWS).to_arrays()

    def life(loads):
        schedule = {"time": SCHEDULE["time"].to_numpy(), "load": loads}
        scorer = jaxrul.Scorer(MODEL, 10.0, schedule=schedule, anomalies=False)
        return scorer.life(scorer.update(scorer.init(1), times[:1], values[:1], {"load": 1.0}))

    with jax.enable_x64(True):
        loads = SCHEDULE["load"].to_numpy()
        found = life(loads)
        median = found.quantile(0.5)
        assert median[0] == pytest.approx(table(SCHEDULE)["rul_q50"][0], rel=1e-3)
        slope = (found.cdf(median + 1e-3) - found.cdf(median - 1e-3)) / 2e-3
        assert float(found.pdf(median)[0]) == pytest.approx(float(slope[0]), rel=1e-4)
        # Each load acts for as long as it lasts, and the last load turns that exposure into time.
        gradient = jax.grad(lambda loads: life(loads).quantile(0.5)[0])(loads)
        np.testing.assert_allclose(gradient, -np.array([15, 25, median[0] - 50]) / 2, rtol=1e-5)


def test_a_units_own_rows_take_over_and_the_last_past_row_holds_from_its_last_reading():
    schedule = pl.DataFrame(
        {"unit": [None, "u1", "u1", None], "time": [5, 0, 10, 9999], "Load": [2, 9, 3, 7]}
    )
    found = table(schedule)
    assert_frame_equal(found[1], table(at={"load": 3})[1])
    assert_frame_equal(found[2:], table(at={"load": 2})[2:])
    assert_frame_equal(table(schedule[1:3])[2:], table()[2:])


def test_a_schedule_follows_dates_and_replacements():
    expected = table(SCHEDULE).select("^rul_q.*$")
    model = MODEL.replace(time_unit="days")
    rows, schedule = (dated(one.with_columns(pl.col("time") / 4)) for one in (ROWS, SCHEDULE))
    assert_frame_equal(table(schedule, rows, model).select("^rul_q.*$"), expected)

    rows, schedule = (one.with_columns(pl.col("time") + 100) for one in (ROWS, SCHEDULE))
    events = ROWS.select("unit", time=100, event=pl.lit("replaced"))
    assert_frame_equal(table(schedule, rows, events=events).select("^rul_q.*$"), expected)


def test_a_model_whose_stress_scales_the_drift_takes_a_schedule_with_a_warning():
    model = STEADY.replace(effect=EFFECT)
    with pytest.warns(UserWarning, match="change of clock"):
        found = table(SCHEDULE, model=model)
    assert_frame_equal(found, table(SCHEDULE))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"unit": ["u1", "u99"]}, "Row 1, column 'unit': 'u99' is no unit"),
        ({"speed": 2.0}, "has the column 'speed', but the model depends on 'load'"),
        ({"time": 30.0}, "Row 1, column 'time'.* another stress"),
        ({"load": 0.0}, "needs 'load' above 0"),
        ({"time": date(2024, 1, 1)}, "which are numbers"),
    ],
)
def test_a_wrong_schedule_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        table(pl.DataFrame(SCHEDULE[:2].to_dict() | columns))


def test_demand_follows_the_schedule():
    fleet = Fleet.from_frame(ROWS, covariates=["load"])
    scheduled = jaxrul.demand(MODEL, fleet, 10.0, [80.0, 200.0], schedule=SCHEDULE)
    exposures = [10 + 15 * 3 + 25 * 0.25 + (horizon - 50) * 2 for horizon in (80, 200)]
    steady = jaxrul.demand(MODEL, fleet, 10.0, exposures)
    np.testing.assert_allclose(scheduled["expected"], steady["expected"], rtol=0.02)


def test_batches_share_a_schedule(predict, monkeypatch):
    schedule = SCHEDULE.with_columns(unit=pl.Series(["u0", None, "u11"]))
    schedule.write_csv("schedule.csv")
    jaxrul.save(MODEL, "model.json")
    flags = "--threshold", 10, "--model", "model.json", "--schedule", "schedule.csv"
    monkeypatch.setattr(batches, "ROWS", 50)
    assert_frame_equal(predict([ROWS], *flags), table("schedule.csv"))
    part = jaxrul.predict_table(ROWS.filter(unit="u0"), MODEL, 10.0, schedule=schedule)
    assert_frame_equal(part, table(schedule)[0])
    schedule.with_columns(unit=pl.lit("u99")).write_csv("schedule.csv")
    with pytest.raises(AssertionError, match="'u99' is no unit"):
        predict([ROWS], *flags)
