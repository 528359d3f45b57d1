import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Fleet, InputError
from jaxrul.workflows.fitting.pooling import pool
from tests.fleets import paths


def batches(seed, rates, units=20):
    frames = []
    for index, (label, rate) in enumerate(rates.items()):
        times, values = paths([seed, index], units, drift=rate, drift_sd=0.1)[:2]
        unit = [f"{label}{number}" for number in range(units) for _ in times[0]]
        frames.append(pl.DataFrame({"unit": unit, "time": times.ravel(), "value": values.ravel()}))
        frames[-1] = frames[-1].with_columns(batch=pl.lit(label))
    return pl.concat(frames)


NEW = pl.DataFrame({"unit": ["a", "b", "c"], "time": 0.0, "value": 0.0, "batch": ["A", "B", "C"]})


@pytest.fixture(scope="module")
def twofold():
    fleet = Fleet.from_frame(batches(0, {"A": 1.0, "B": 2.0}), group="batch")
    return fleet, jaxrul.fit(fleet, "linear")


def test_a_new_unit_starts_from_its_group_and_a_new_group_from_the_fleet(twofold):
    table = jaxrul.predict(twofold[1].model, Fleet.from_frame(NEW, group="batch"), 40.0)
    assert_allclose(table["rul_q50"], [40, 20, 40 / 1.5], rtol=0.15)
    assert table["rul_q05"][2] < 20 and table["rul_q95"][2] > 40
    assert table["rul_q05"][0] > table["rul_q95"][1]
    assert "Group A: 0.6" in twofold[1].summary()


def test_groups_that_do_not_differ_leave_the_forecast_alone():
    frame = batches(1, dict.fromkeys("ABCD", 1.0), 10)
    grouped, plain = Fleet.from_frame(frame, group="batch"), Fleet.from_frame(frame.drop("batch"))
    assert_frame_equal(
        *(jaxrul.predict(jaxrul.fit(one, "linear").model, one, 40.0) for one in (grouped, plain))
    )


def test_pooling_is_calibrated_and_beats_each_groups_own_mean():
    random, groups = np.random.default_rng(0), np.repeat(np.arange(12), np.tile([1, 2, 6], 4))
    covered, pooled_errors, own_errors, alarms = [], [], [], []
    for _ in range(200):
        true = random.normal(1, 0.15, 12)
        scatter, noise = random.normal(1, 0.2, len(groups)), random.normal(0, 0.1, len(groups))
        rates, variances = true[groups] * scatter + noise, np.full(len(groups), 0.01)
        found = pool(rates, variances, groups)
        covered.append(np.abs(found.rates - true) < 1.711 * np.sqrt(found.variances))  # Student's t, 24 df.
        pooled_errors.append(found.rates - true)
        own_errors.append(np.bincount(groups, rates) / np.bincount(groups) - true)
        alarms.append(pool(scatter + noise, variances, groups).differ)
    assert 0.85 < np.mean(covered) < 0.95 and np.mean(alarms) < 0.1
    assert np.std(pooled_errors) < 0.8 * np.std(own_errors)


def test_a_saved_model_and_a_state_keep_the_groups(run):
    frame = batches(0, {"A": 1.0, "B": 2.0})
    for name, rows in {"all": frame, "early": frame.filter(pl.col("time") < 4)}.items():
        rows.write_csv(f"{name}.csv")
    run("fit", "all.csv", "--group", "batch", "--kind", "linear", "--out", "model.json")
    daily = "--model", "model.json", "--threshold", 40
    run("predict", "early.csv", *daily, "--state", "state.parquet")
    found = (run("predict", "all.csv", *daily, *more)[0] for more in ([], ["--state", "state.parquet"]))
    assert_frame_equal(*(pl.read_csv(io.StringIO(out)) for out in found), rel_tol=1e-3)


def test_a_backtest_gains_from_groups():
    frame = batches(0, {"A": 1.0, "B": 2.0})
    fleets = Fleet.from_frame(frame, group="batch"), Fleet.from_frame(frame.drop("batch"))
    grouped, plain = (jaxrul.backtest(one, 11.0, "linear", fractions=[0.1], folds=2) for one in fleets)
    assert grouped.error < 0.7 * plain.error


def test_each_group_has_a_life_of_a_new_unit():
    fleet = Fleet.from_frame(batches(2, {"A": 1.0, "B": 2.0}, 5), group="batch")
    table = jaxrul.new_life(fleet, 40.0, "linear", quantiles=[0.5], anomalies=False).table
    assert table["group"].to_list() == ["A", "B"]
    assert_allclose(table["life"], [40, 20], rtol=0.15)
    assert (table["low"] < table["life"]).all() and table["high"][1] < table["low"][0]


def test_the_report_gives_each_groups_rate(twofold, tmp_path):
    page = jaxrul.report(
        twofold[0], 10.0, tmp_path / "page.html", model=twofold[1], most_units=20
    ).read_text()
    assert all(f"<td>{rate:.2f}</td>" in page for rate in twofold[1].model.groups.rates)
    assert "Untested" not in page and "last group rate" not in page


def test_refusals_name_the_cause(twofold):
    fleet, model, frame = twofold[0], twofold[1].model, batches(0, {"A": 1.0, "B": 2.0})
    loaded = frame.with_columns(load=pl.col("unit").str.len_chars())
    refusals = {
        "rate for each 'batch'": lambda: jaxrul.predict(model, Fleet.from_frame(NEW.drop("batch")), 40.0),
        "fitted without groups": lambda: jaxrul.predict(jaxrul.Wiener(1.0, 0.4), fleet, 40.0),
        "does not take groups": lambda: jaxrul.predict_table(frame, model, 40.0),
        "together with covariates": lambda: jaxrul.fit(
            Fleet.from_frame(loaded, group="batch", covariates=["load"]), "linear"
        ),
        "Too few groups": lambda: jaxrul.fit(
            Fleet.from_frame(frame.with_columns(batch="unit"), group="batch"), "linear"
        ),
        "one value for each unit": lambda: Fleet.from_frame(frame.with_columns(batch="time"), group="batch"),
    }
    for message, ask in refusals.items():
        with pytest.raises(InputError, match=message):
            ask()
