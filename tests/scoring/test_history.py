"""A row for every reading, and the scikit-learn estimator that is built on it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

import jaxrul
from jaxrul.sklearn import RemainingLife
from tests.anomalies.test_field import FIELD, table_of
from tests.fleets import fleet_of, paths
from tests.scoring.test_scorer import MODEL, history, with_anomalies


@pytest.mark.parametrize("stressed", [False, True])
def test_each_row_is_the_table_of_the_readings_up_to_it(stressed):
    times, values = (one[:6] for one in history())
    model, loads = MODEL, {}
    if stressed:
        model = MODEL.replace(exposure=jaxrul.LogLinear(["load"], [0.05], [1.0]))
        loads = {"load": np.random.default_rng(0).choice([1.0, 2.0], times.size)}
    fleet = fleet_of(times, with_anomalies(times, values), covariates=loads)
    table = jaxrul.predict(model, fleet, 66.0, horizon=3.0, history=True)
    assert table.height == times.size and table.columns[-3:-1] == ["note", "rate"]
    for reading in (0, 5, 11, 12, 13, 17, 23):
        expected = jaxrul.predict(model, fleet.until(times[:, reading]), 66.0, horizon=3.0)
        assert_frame_equal(table[reading::24].drop("rate"), expected, rel_tol=1e-7)
    assert table["rate"][5 * 24 + 23] == pytest.approx(np.polyfit(times[5], values[5], 1)[0], rel=0.15)


def test_the_command_gives_earlier_lives_their_rows(tmp_path):
    fleet = jaxrul.read_fleet(FIELD / "replaced_with_dates.csv", installed="installed")
    jaxrul.save(jaxrul.fit(fleet, "linear").model, tmp_path / "model.json")
    flags = (
        FIELD / "replaced_with_dates.csv",
        "--threshold",
        10,
        "--installed",
        "installed",
        "--model",
        tmp_path / "model.json",
    )
    rows, last = table_of(*flags, "--history", "--horizon", "30,90"), table_of(*flags, "--horizon", "30,90")
    assert rows.height == pl.read_csv(flags[0]).height and rows.sort("unit", "date").equals(rows)
    assert_allclose(rows.group_by("unit", maintain_order=True).last()["p_horizon_90"], last["p_horizon_90"])


@pytest.fixture
def readings():
    """Shuffled rows, and the time that each one's unit then had left to a wear of 25."""
    times, values, _, drifts = paths(0, units=9, diffusion=0.1, noise=0.1)
    frame = pd.DataFrame(
        {"asset": np.repeat([*"abcdefghi"], 16), "age": times.ravel(), "wear": values.ravel()}
    )
    order = np.random.default_rng(0).permutation(len(frame))
    return frame.iloc[order], (25 / drifts[:, None] - times).ravel()[order]


def test_the_estimator_answers_in_the_rows_order(readings):
    frame, left = readings
    estimator = RemainingLife(25.0, unit="asset", time="age", value="wear", kind="linear").fit(frame)
    fleet = jaxrul.Fleet.from_frame(frame, unit="asset", time="age", value="wear")
    expected = jaxrul.predict(estimator.model_, fleet, 25.0, history=True)["rul_q50"].to_numpy()
    assert_allclose(estimator.predict(frame), expected[frame.index])
    assert estimator.score(frame, left) > 0.8

    features = clone(estimator).set_output(transform="pandas").fit_transform(frame)
    assert list(features) == ["level", "rate", "rul_q05", "rul_q50", "rul_q95"] and features.index.equals(
        frame.index
    )

    odd = pd.concat([frame, frame[:1], frame[:1].assign(age=99.0, wear=np.nan)])
    odd["age"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(odd["age"], "D")
    found = clone(estimator).fit(odd).predict(pl.from_pandas(odd))
    assert_allclose(found, [*expected[frame.index], expected[frame.index[0]], np.nan], rtol=1e-4)


def test_the_estimator_works_in_a_pipeline_and_a_grid_search(readings):
    frame, left = readings
    estimator = RemainingLife(25.0, unit="asset", time="age", value="wear", quantiles=[0.5], kind="linear")
    pipeline = make_pipeline(estimator, LinearRegression())
    search = GridSearchCV(
        pipeline, {"remaininglife__kind": ["plain", "linear"]}, cv=GroupKFold(3), error_score="raise"
    )
    search.fit(frame, left, groups=frame["asset"])
    assert search.best_params_ == {"remaininglife__kind": "linear"}


def test_training_features_are_from_models_that_did_not_see_their_unit(readings):
    frame = readings[0]
    estimator = RemainingLife(25.0, "linear", unit="asset", time="age", value="wear")
    features = estimator.fit_transform(frame)
    later = (frame["asset"] == "a") & (frame["age"] > frame["age"].median())
    changed = estimator.fit_transform(frame.assign(wear=frame["wear"] + later * 0.02 * frame["age"]))
    earlier = (frame["asset"] == "a") & ~later
    assert_allclose(changed[earlier], features[earlier])
    assert not np.allclose(changed[frame["asset"] == "b"], features[frame["asset"] == "b"])


def test_the_estimator_keeps_scikit_learns_contract(readings):
    frame, left = readings
    estimator = RemainingLife(25.0, "linear", unit="asset", time="age", value="wear").fit(frame)
    assert list(estimator.feature_names_in_) == ["asset", "age", "wear"]
    with pytest.raises(ValueError, match="feature names"):
        estimator.predict(frame.rename(columns={"wear": "heat"}))
    assert estimator.score(frame.assign(wear=frame["wear"].mask(frame.index == 5)), left) > 0.8


def test_the_estimator_takes_a_meter_that_restarts_on_the_same_ages():
    ages = np.concatenate([np.arange(16.0), np.arange(6.0)])
    wear = ages + np.random.default_rng(0).normal(0, 0.1, len(ages))
    frame = pd.DataFrame({"unit": "a", "time": ages, "value": wear})
    assert_allclose(RemainingLife(25.0, "linear").fit(frame).predict(frame), 25 - ages, rtol=0.1)
