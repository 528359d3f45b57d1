"""Shares, bands and learnt limits, each against a second route, and carried in a state."""

import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize, stats

import jaxrul
from jaxrul import Fleet, InputError, Wiener
from jaxrul.kernels.processes.service import LearntLimit
from jaxrul.workflows.fitting.failure_levels import censored_normal
from tests.fleets import fleet_of, paths

LIVES = ["rul_q05", "rul_q50", "rul_q95"]
MODEL = Wiener(1.0, 0.4, 0.04, 0.3, direction="up")


def in_batches(model, fleet, threshold, cuts, file):
    state = None
    for start, end in zip((-np.inf, *cuts), (*cuts, np.inf), strict=True):
        batch = fleet.where(fleet.times > start).until(end)
        jaxrul.save_state(state := jaxrul.advance(model, batch, state, threshold=threshold), file)
        assert not any("another threshold" in note for note in state.notes)
        state = jaxrul.load_state(file, model)
    return jaxrul.predict(model, state, threshold)


def test_the_starting_level_is_the_least_squares_one():
    times, values, *_ = paths(0)
    found = jaxrul.predict(MODEL, fleet_of(times, values + 50), "150%")["threshold"] / 1.5 - 50
    for t, y, start in zip(times[:, :9], values[:, :9], found, strict=True):
        weights = np.linalg.inv(0.4**2 * np.minimum.outer(t, t) + 0.3**2 * np.eye(9))
        line = np.column_stack([np.ones(9), t])
        best = np.linalg.solve(line.T @ weights @ line, line.T @ weights @ y)
        if (y - line @ best) @ weights @ (y - line @ best) < 2.5 * 7:
            assert start == pytest.approx(best[0], abs=1e-9)
    assert np.abs(found.to_numpy() - values[:, 0]).min() > 0


@pytest.mark.parametrize("threshold", ["125%", "49.9:62", "99%:125%"])
def test_batches_give_the_table_of_one_run(threshold, tmp_path):
    times, values, *_ = paths(1)
    fleet = fleet_of(times, values + 50)
    whole = jaxrul.predict(MODEL, fleet, threshold)
    assert 0 < whole["first_crossed"].null_count() < len(fleet)
    assert_frame_equal(in_batches(MODEL, fleet, threshold, (2, 5, 12), tmp_path / "state.parquet"), whole)


@pytest.mark.parametrize("threshold", ["125%", "49.9:62"])
def test_an_empty_partition_has_the_new_columns(threshold):
    times, values, *_ = paths(1)
    frame = fleet_of(times, values + 50).to_frame()
    full, empty = (
        jaxrul.predict_table(one, MODEL, threshold, cost_ratio=5) for one in (frame, frame.head(0))
    )
    assert full.schema == empty.schema and full["replace_in"].null_count() == 0


def test_a_renewal_has_its_own_start_and_a_fault_code_is_none():
    times = np.arange(60.0)
    values = np.where(times < 40, 50 + times, 53 + times - 40)
    faulty = np.where(times == 0, -9999, 50 + times)
    table = jaxrul.predict(MODEL, fleet_of(np.tile(times, (2, 1)), np.stack([values, faulty])), "300%")
    assert_allclose(table["threshold"], [159, 153])


def test_a_unit_that_starts_at_zero_spoils_no_other():
    times, values, *_ = paths(2)
    values[1:] += 50
    values[0] -= 5
    with pytest.warns(UserWarning, match="No life for unit 0. Its starting level"):
        assert jaxrul.predict(MODEL, fleet_of(times, values), "200%")["rul_q50"].null_count() == 1


def test_the_exit_from_a_band_follows_the_sine_series():
    starts, drift, sigma, width = np.array([0.3, 1.0, 1.6]), 0.2, 0.7, 2.0
    model, fleet = Wiener(drift, sigma, direction="up"), Fleet.from_arrays([0, 1, 2], [0.0] * 3, starts)
    table = jaxrul.predict(model, fleet, "0:2", horizon=1.0)
    wave, tilt = np.arange(1, 2001)[:, None] * np.pi / width, drift / sigma**2

    def survival(time):
        mass = wave * (1 - np.cos(wave * width) * np.exp(tilt * width)) / (tilt**2 + wave**2)
        decay = np.exp(-tilt * starts - (wave**2 + tilt**2) * sigma**2 * time / 2)
        return 2 / width * np.sum(np.sin(wave * starts) * mass * decay, axis=0)

    for name, p in zip(LIVES, (0.05, 0.5, 0.95), strict=True):
        assert_allclose(1 - survival(table[name].to_numpy()), p, atol=2e-3)
    assert_allclose(table["p_horizon"], 1 - survival(1.0), atol=2e-3)
    assert_allclose(table["p_upper"], np.expm1(-2 * tilt * starts) / np.expm1(-2 * tilt * width), atol=2e-3)
    assert table["side"].to_list() == ["lower", "upper", "upper"] and table["p_never"].max() == 0


def test_the_exit_from_a_band_matches_simulation_when_level_and_drift_are_uncertain():
    model, random, n, step = (
        Wiener(0.0, 0.3, 0.04, 0.1, direction="up"),
        np.random.default_rng(0),
        40_000,
        0.02,
    )
    row = jaxrul.predict(model, Fleet.from_arrays(0, [0.0], [0.5]), "-1:1").row(0, named=True)
    level, drift, lives, ups = random.normal(0.5, 0.1, n), random.normal(0, 0.2, n), [], 0
    for turn in range(1, 2500):
        after = level + drift * step + 0.3 * step**0.5 * random.normal(size=len(level))
        gaps = [np.maximum(1 - side * level, 0) * np.maximum(1 - side * after, 0) for side in (1, -1)]
        up, down = (random.uniform(size=len(level)) < np.exp(-2 * gap / 0.3**2 / step) for gap in gaps)
        lives, ups = lives + [(turn - 0.5) * step] * int(np.sum(up | down)), ups + up.sum()
        level, drift = after[~(up | down)], drift[~(up | down)]
    reached = [np.sum(np.array(lives) <= row[name]) / n for name in LIVES]
    assert_allclose([*reached, ups / n], [0.05, 0.5, 0.95, row["p_upper"]], atol=4 * 0.5 / n**0.5)


def test_a_spread_limit_averages_the_lives_to_each_limit_still_ahead():
    levels = np.array([5.0, 17.0, 22.0])
    model = Wiener(1.0, 0.5, direction="up", limit=LearntLimit(20.0, 2.0))
    table = jaxrul.predict(model, Fleet.from_arrays([0, 1, 2], [0.0] * 3, levels))
    for level, lives in zip(levels, table.select(LIVES).rows(), strict=True):
        gaps = stats.truncnorm.ppf((np.arange(4000) + 0.5) / 4000, (level - 20) / 2, np.inf, 20 - level, 2)
        reached = [stats.invgauss.cdf(life, 0.25 / gaps, scale=gaps**2 / 0.25).mean() for life in lives]
        assert_allclose(reached, [0.05, 0.5, 0.95], atol=5e-3)
    assert table["p_failed"].max() == 0


def test_units_still_running_are_censored_as_scipy_has_it():
    random = np.random.default_rng(0)
    limits, reached = random.normal(20, 2, 200), random.uniform(10, 26, 200)
    failed = limits < reached
    expected = stats.norm.fit(stats.CensoredData(limits[failed], right=reached[~failed]))
    assert_allclose(censored_normal(np.minimum(limits, reached), np.zeros(200), failed), expected, rtol=1e-4)


def worn_out(units=60):
    """Histories that end at a limit of N(12, 1.5²), or at the last of 16 readings."""
    times, values, levels, _ = paths(3, units=units)
    limits = np.random.default_rng(4).normal(12, 1.5, units)
    tops = np.maximum.accumulate(levels, axis=1)
    failed = np.array([np.interp(*one, right=np.nan) for one in zip(limits, tops, times, strict=True)])
    return fleet_of(times, np.where(times > failed[:, None], np.nan, values), failed=np.repeat(failed, 16))


def test_known_failures_teach_the_limit(tmp_path):
    fleet = worn_out()
    jaxrul.save(jaxrul.fit(fleet, "linear").model, tmp_path / "model.json")
    model = jaxrul.load(tmp_path / "model.json")
    assert model.limit.level == pytest.approx(12, abs=3 * 1.5 / 45**0.5)
    assert model.limit.spread == pytest.approx(1.5, abs=3 * 1.5 / 90**0.5)
    table, failed = jaxrul.predict(model, fleet), ~np.isnan(fleet.failed)
    assert_allclose(table["p_failed"], failed)
    assert_allclose(table["first_crossed"].to_numpy(), fleet.failed)
    assert_frame_equal(in_batches(model, fleet, None, (6,), tmp_path / "state.parquet"), table)
    # As of an earlier age, later failures are not yet known.
    assert jaxrul.predict(model, fleet, as_of=5)["note"].null_count() == len(fleet)


def test_a_backtest_takes_recorded_failures_for_the_truth():
    fleet = worn_out()
    tested = jaxrul.backtest(fleet, kind="linear", folds=2)
    assert set(tested.predictions["life"]) == set(fleet.failed[~np.isnan(fleet.failed)])
    assert tested.coverage > 0.8 and tested.error < tested.scores["error"][1]


def test_failures_may_be_dates_and_are_checked():
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(day) for day in (0, 10, 20, 5, 15, 25)]
    frame = pl.DataFrame({"unit": [*"aaabbb"], "time": days, "value": [1.0, 2, 3, 1, 2, 4]})
    dated = frame.with_columns(ended=pl.Series([None, None, "2024-01-31", None, None, None]))
    fleet = Fleet.from_frame(dated, failed="ended")
    assert_allclose(fleet.in_time_unit("hours").failed, [720, np.nan])
    with pytest.raises(InputError, match="Only one unit has failed"):
        jaxrul.fit(fleet, "linear")
    for no, yes in ((0, 1), (False, True), ("No", "Yes"), (None, "TRUE")):
        with pytest.raises(InputError, match="is a flag"):
            Fleet.from_arrays([*"aaabbb"], [0, 10, 20] * 2, frame["value"], failed=[no, no, yes, no, no, no])
    with pytest.raises(InputError, match="column 'ended': 'soon' is not a date"):
        Fleet.from_frame(frame.with_columns(ended=pl.lit("soon")), failed="ended")


def test_the_time_to_replace_minimises_the_cost_rate():
    ages, gaps, ratio = np.array([10.0, 40.0, 3.0]), np.array([20.0, 5.0, 30.0]), 8.0
    model = Wiener(1.0, 0.8, direction="up")
    found = jaxrul.predict(model, Fleet.from_arrays([0, 1, 2], ages, 50 - gaps), 50, cost_ratio=ratio)
    direct = jaxrul.replacement_wait(
        jaxrul.remaining_life(model, jaxrul.initial_state(model, 50 - gaps), 50), ages, ratio
    )
    assert_allclose(found["replace_in"], direct, rtol=1e-6)
    for age, gap, wait in zip(ages, gaps, found["replace_in"], strict=True):
        law = stats.invgauss(0.64 / gap, scale=gap**2 / 0.64)

        def cost(wait, law=law, age=age):
            return (1 + (ratio - 1) * law.cdf(wait)) / (
                age + law.sf(np.linspace(0, wait, 2001)).mean() * wait
            )

        assert wait == pytest.approx(optimize.minimize_scalar(cost, bounds=(0, gap)).x, rel=0.01)


@pytest.mark.slow
def test_turbofans_from_one_sensor_and_failure_times(data_dir):
    train, test, truth = (
        np.loadtxt(data_dir / "cmapss" / f"{name}_FD001.txt") for name in ("train", "test", "RUL")
    )
    units = train[:, 0].astype(int)
    model = jaxrul.fit(
        Fleet.from_arrays(units, train[:, 1], train[:, 15], failed=np.bincount(units)[units]), "auto"
    ).model
    low, median, high = (
        jaxrul.predict(model, Fleet.from_arrays(test[:, 0].astype(int), test[:, 1], test[:, 15]))
        .select(LIVES)
        .to_numpy()
        .T
    )
    assert np.sqrt(np.mean((np.minimum(median, 125) - np.minimum(truth, 125)) ** 2)) <= 17
    assert 0.85 <= np.mean((low <= truth) & (truth <= high)) <= 0.95


def test_a_large_fleets_tables_agree_with_quadrature_for_a_spread_limit():
    model = Wiener(1.0, 0.5, 0.04, 0.3, direction="up", limit=LearntLimit(20.0, 2.0))
    levels = np.linspace(1.0, 28.0, 600)
    fleet = Fleet.from_arrays(np.arange(600), np.zeros(600), levels)
    large, small = (
        jaxrul.predict(model, one, horizon=3.0) for one in (fleet, fleet.select(slice(0, 600, 3)))
    )
    assert_allclose(large["p_horizon"][::3], small["p_horizon"], atol=2e-3)
    assert_allclose(large["rul_q50"][::3], small["rul_q50"], rtol=5e-3)
