"""Readings that come and go without being wear: a condition, soiling, and the ends of a gauge."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxrul
from jaxrul import Fleet, InputError
from jaxrul.workflows.preprocessing.conditions import fit_condition
from jaxrul.workflows.preprocessing.reversion import find_reversion
from tests.fleets import ROOT, fleet_of, paths

FIELD = ROOT / "tests" / "field"
FAN = FIELD / "fan_speed.csv", "--value", "dp_pa", "--threshold", 250
LIVES = ["rul_q05", "rul_q50", "rul_q95"]


def test_a_filter_whose_reading_follows_the_fan(run):
    table, _ = run("predict", *FAN, "--condition", "fan_pct", "--at", "fan_pct=100")
    assert_allclose(table["rul_q50"], [189, 181, 160, 206], rtol=0.25)
    assert table["note"].count() == 0
    assert "--condition fan_pct" in " ".join(jaxrul.read_fleet(FAN[0], value="dp_pa").notes)


def conditioned(seed):
    """A table, and each unit's true life to 150 at a speed of 100."""
    random = np.random.default_rng(seed)
    times, rates = np.tile(np.arange(60.0), (6, 1)), random.normal(0.5, 0.05, (6, 1))
    speed = (
        random.choice([60.0, 80.0, 100.0], times.shape) if seed % 2 else random.uniform(50, 100, times.shape)
    )
    wear = 50 + rates * times
    if seed % 4 < 2:
        values = wear * (speed / 100) ** random.uniform(1, 2)
    else:
        values = wear + random.uniform(-0.6, 0.6) * (speed - 100) + 0.004 * (speed - 100) ** 2
    columns = {
        "unit": np.repeat(np.arange(6), 60),
        "time": times,
        "value": values + random.normal(0, 0.5, times.shape),
    }
    frame = pl.DataFrame({name: np.ravel(one) for name, one in (columns | {"speed": speed}).items()})
    return frame, 100 / rates[:, 0] - 59


@pytest.mark.slow
def test_fresh_conditions():
    passed = 0
    for seed in range(10):
        frame, truth = conditioned(seed)
        fleet = Fleet.from_frame(frame, condition="speed")
        table = jaxrul.predict(
            jaxrul.fit(fleet, "auto", threshold=150.0).model, fleet, 150.0, at={"speed": 99.0}
        )
        passed += np.allclose(table["rul_q50"], truth, rtol=0.25)
    assert passed >= 9


@pytest.fixture(scope="module")
def fitted():
    frame = conditioned(1)[0]
    fleet = Fleet.from_frame(frame, condition="speed")
    return frame, fleet, jaxrul.fit(fleet, "linear").model


def test_lives_are_at_each_units_last_condition_unless_one_is_planned(fitted):
    frame, fleet, model = fitted
    table, last = jaxrul.predict(model, fleet, 150.0), frame.filter(time=59)
    assert_allclose(table["level"], last["value"], atol=2.0)
    for unit, speed in enumerate(last["speed"]):
        planned = jaxrul.predict(model, fleet, 150.0, at={"speed": speed})
        assert_allclose(planned.select(LIVES).row(unit), table.select(LIVES).row(unit), rtol=1e-9)
    with pytest.warns(UserWarning, match="from 60 to 100"):
        jaxrul.predict(model, fleet, 150.0, at={"speed": 130})


def test_a_state_and_the_scorer_carry_the_condition(fitted, tmp_path):
    frame, fleet, model = fitted
    expected = jaxrul.predict(model, fleet, 150.0).select(LIVES)
    jaxrul.save_state(jaxrul.advance(model, fleet.until(30)), tmp_path / "state.parquet")
    later = Fleet.from_frame(frame.filter(pl.col("time") > 25), condition="speed")
    state = jaxrul.advance(model, later, jaxrul.load_state(tmp_path / "state.parquet", model))
    assert_allclose(jaxrul.predict(model, state, 150.0).select(LIVES), expected, rtol=1e-6)
    scorer = jaxrul.Scorer(model, 150.0, anomalies=False)
    speeds = {"speed": frame["speed"].to_numpy().reshape(6, 60)}
    assert_allclose(
        jax.jit(scorer.step)(scorer.init(6), *fleet.to_arrays(), speeds)[1].quantiles, expected, rtol=5e-3
    )


def test_a_backtest_a_new_units_life_and_the_report_take_a_condition(fitted, tmp_path):
    _, fleet, model = fitted
    # At any speed, the wear has grown by 30 % when it is 15 above its start.
    tested, rates = jaxrul.backtest(fleet, "130%", "linear", folds=2), 100 / (conditioned(1)[1] + 59)
    assert_allclose(tested.predictions["life"], 15 / rates[tested.predictions["unit"]], rtol=0.2)
    life = jaxrul.new_life(fleet, 150.0, model=model, at={"speed": 100}).table["life"][1]
    assert life == pytest.approx(200, rel=0.15)
    page = jaxrul.report(fleet, 150.0, tmp_path / "page.html", model=model, at={"speed": 100}, backtest=False)
    assert "restated at speed=80" in page.read_text()


def test_a_condition_that_cannot_be_told_is_refused(fitted):
    frame, _, model = fitted
    for message, speed in {"fewer than 4": pl.col("unit"), "grows with age": pl.col("time")}.items():
        with pytest.raises(InputError, match=message):
            fit_condition(Fleet.from_frame(frame.with_columns(speed=speed), condition="speed"))
    with pytest.raises(InputError, match="needs the column 'speed'"):
        jaxrul.predict(model, Fleet.from_frame(frame), 150.0)


def test_a_slow_fade_under_dirt(run):
    table, notes = run("predict", FIELD / "soiling.csv", "--threshold", 0.8, "--time-unit", "years")
    assert 18 / 1.5 < table["rul_q50"][0] < 20 * 1.5 and table["note"][0] is None and "come and go" in notes


@pytest.mark.slow
def test_fresh_soiling():
    """Heavy dirt leaves the fade uncertain by 40 %, so single medians are not held to the truth."""
    ratios = []
    for seed in range(10):
        random, days = np.random.default_rng(seed), np.arange(1800.0)
        fade, rained = random.uniform(2e-5, 4e-5), random.random(1800) < 1 / random.uniform(15, 40)
        dirt = random.uniform(4e-4, 1e-3) * (days - np.maximum.accumulate(days * rained))
        fleet = fleet_of(days[None], (1 - fade * days - dirt + random.normal(0, 0.008, 1800))[None])
        lives = jaxrul.predict(jaxrul.fit(fleet, "auto", threshold=0.8).model, fleet, 0.8).select(LIVES)
        ratios.append(lives.to_numpy()[0] / ((0.2 - dirt.mean()) / fade - 1800))
    low, median, high = np.transpose(ratios)
    assert np.sum((low < 1) & (high > 1)) >= 9
    assert 1 / 1.5 < np.median(median) < 1.5


def test_only_what_reverts_is_taken_to():
    random, days = np.random.default_rng(0), np.tile(np.arange(2000.0), (3, 1))
    shocks = random.normal(size=days.shape)
    found = find_reversion(fleet_of(days, 0.01 * days + signal.lfilter([1], [1, -0.95], shocks)))
    assert 10 < found.time < 40 and found.sd == pytest.approx(3.2, rel=0.3)
    for values in (
        0.01 * days + shocks.cumsum(axis=1),
        0.01 * days + shocks,
        days % 100 + shocks,
        days**3 / 1e7 + shocks,
    ):
        assert find_reversion(fleet_of(days, values)) is None


@pytest.mark.parametrize(("end", "limit"), [("floor", 5.0), ("ceiling", 11.0)])
def test_readings_at_the_end_of_a_gauge_are_bounds(end, limit):
    times, values, _, drifts = paths(0, units=40, diffusion=0.1, noise=0.1)
    cut = np.clip(values, *((limit, None) if end == "floor" else (None, limit)))
    frame = fleet_of(times, cut).to_frame()
    assert any(f"--{end}" in note for note in Fleet.from_frame(frame).notes)
    fleet = Fleet.from_frame(frame, **{end: limit})
    assert not any(f"--{end}" in note for note in fleet.notes)
    # A bound that ends a history stands at the limit, which on average is half a step short of the level.
    short = 0.5 / (limit + 0.5) if end == "ceiling" else 0.0
    assert jaxrul.fit(fleet, "linear").model.drift == pytest.approx(drifts.mean() * (1 - short), rel=0.03)
    assert_allclose(jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 30.0)["time"], times[:, -1])


def test_units_that_start_alike_or_are_read_coarsely_make_no_pile():
    times, values, _, _ = paths(0, units=40)
    for some in (values - values[:, :1], np.round(values)):
        assert not fleet_of(times, some).notes
