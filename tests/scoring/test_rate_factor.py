"""The factor on the rate of wear of a whole fleet."""

import io
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxrul
from jaxrul import InputError, Scorer, Wiener
from jaxrul.edges.cli import app
from jaxrul.workflows.tables import batches
from tests.fleets import ROOT, fleet_of

FIELD = ROOT / "tests" / "field"
MODEL = Wiener(1.0, 0.3, 0.01, 0.3, direction="up")
AGES = np.tile(np.arange(100.0), (30, 1))
LIVES = ["rul_q05", "rul_q50", "rul_q95"]

pytestmark = pytest.mark.filterwarnings("ignore:The whole fleet now wears")


def readings(factors, seed=0):
    """Of units that follow the model, but for these factors on each step's wear."""
    random = np.random.default_rng(seed)
    steps = random.normal(1, 0.1, (30, 1)) * factors + random.normal(0, 0.3, AGES.shape)
    return steps.cumsum(axis=1) + random.normal(0, 0.3, AGES.shape)


def run(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    return result.exit_code, result.stdout, result.stderr


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_lives_follow_a_change_of_every_rate(factor):
    values = readings(np.where(AGES > 91, factor, 1.0))
    with pytest.warns(UserWarning, match="The whole fleet now wears"):
        table = jaxrul.predict(MODEL, fleet_of(AGES, values), 200.0)
    rates = factor * (values[:, 91] - values[:, 0]) / 91
    assert_allclose(table["rul_q50"], (200 - values[:, -1]) / rates, rtol=0.15)
    assert table["note"].count() <= 1


@pytest.mark.parametrize(
    "values",
    [
        readings(1.0),
        readings(np.where((AGES > 91) & (np.arange(30)[:, None] < 6), 3.0, 1.0)),
        readings(1.0) + 5.0 * (AGES > 95),
        readings(1 + np.random.default_rng(1).normal(0, 1.5, 100) + 2.0 * (AGES > 95)),
    ],
    ids=["steady", "a few speed up", "a survey's offset", "shared weather"],
)
def test_the_factor_is_exactly_one_until_the_evidence_is_strong(values):
    assert jaxrul.advance(MODEL, fleet_of(AGES, values)).rate_factor == 1.0


@pytest.mark.parametrize("dated", [False, True])
def test_a_state_keeps_the_factor_long_after_and_follows_it_back(dated, tmp_path):
    ages = np.datetime64("2024-01-01") + AGES.astype("timedelta64[D]") if dated else AGES
    model = MODEL.replace(time_unit="days" if dated else None)
    fleet = fleet_of(ages, readings(np.where((AGES > 20) & (AGES <= 85), 2.0, 1.0)))
    state = None
    factors = []
    for age in (20, 30, 45, 60, 75, 85, 99):
        state = jaxrul.advance(model, fleet.until(age), state, threshold=300.0)
        table = jaxrul.predict(model, state, 300.0)
        jaxrul.save_state(state, tmp_path / "state.parquet")
        state = jaxrul.load_state(tmp_path / "state.parquet", model)
        assert_frame_equal(jaxrul.predict(model, state, 300.0), table)
        assert jaxrul.advance(model, fleet.until(age), state).rate_factor == state.rate_factor
        factors.append(state.rate_factor)
    assert_allclose(factors, [1, 2, 2, 2, 2, 2, 1], rtol=0.1)
    assert factors[0] == factors[-1] == 1.0
    assert np.median(table["rul_q50"] / (300 - table["level"])) == pytest.approx(1.0, rel=0.1)


def test_a_scorer_takes_the_factor_as_a_faster_clock():
    values = readings(np.where(AGES > 49, 2.0, 1.0))
    scorer = Scorer(MODEL, 200.0, anomalies=False)
    state = scorer.with_rate_factor(scorer.update(scorer.init(30), AGES[:, :50], values[:, :50]), 2.0)
    found = scorer.step(state, AGES[:, 50:], values[:, 50:])[1]
    exposures = AGES + np.maximum(AGES - 49, 0)
    assert_allclose(
        2 * found.quantiles, scorer.step(scorer.init(30), exposures, values)[1].quantiles, rtol=1e-6
    )


def test_a_factor_can_be_given_or_checked():
    fleet = fleet_of(AGES, readings(np.where(AGES > 91, 2.0, 1.0)))
    with warnings.catch_warnings(action="error"):
        one, two = (jaxrul.predict(MODEL, fleet, 200.0, rate_factor=factor) for factor in (1, 2))
    assert_allclose(one.select(LIVES), 2 * two.select(LIVES).to_numpy(), rtol=1e-4)
    assert_frame_equal(jaxrul.predict_table(fleet.to_frame(), MODEL, 200.0).select(LIVES), one.select(LIVES))
    with pytest.raises(jaxrul.ModelContradicted) as raised:
        jaxrul.predict(MODEL, fleet, 200.0, check=True)
    assert_frame_equal(raised.value.table, jaxrul.predict(MODEL, fleet, 200.0))
    for options in ({"rate_factor": 0}, {"rate_factor": "2"}, {"check": True, "anomalies": False}):
        with pytest.raises(InputError, match="rate factor"):
            jaxrul.predict(MODEL, fleet, 200.0, **options)


def test_a_streamed_file_takes_one_factor_from_a_sample(tmp_path, monkeypatch):
    fleet_of(AGES, readings(np.where(AGES > 91, 2.0, 1.0))).to_frame().write_csv(tmp_path / "fleet.csv")
    jaxrul.save(MODEL, tmp_path / "model.json")
    command = (
        "predict",
        tmp_path / "fleet.csv",
        "--threshold",
        200,
        "--model",
        tmp_path / "model.json",
        "--check",
    )
    whole = run(*command)
    monkeypatch.setattr(batches, "ROWS", 1200)
    streamed = run(*command)
    assert whole[0] == streamed[0] == 3 and streamed[2].count("The whole fleet") == 1
    assert_frame_equal(*(pl.read_csv(io.StringIO(one[1])) for one in (whole, streamed)))


def test_a_check_fails_once_every_rate_has_doubled(tmp_path):
    run("fit", FIELD / "drift_1_history.csv", "--threshold", 10, "--out", tmp_path / "model.json")
    flags = (
        "--threshold",
        10,
        "--model",
        tmp_path / "model.json",
        "--state",
        tmp_path / "state.parquet",
        "--check",
    )
    code, _, notes = run("predict", FIELD / "drift_1_history.csv", *flags)
    assert code == 0 and "whole fleet" not in notes
    code, table, notes = run("predict", FIELD / "drift_2_new.csv", *flags)
    assert code == 3 and "times as fast" in notes
    assert pl.read_csv(io.StringIO(table))["rul_q50"][0] == pytest.approx(26.6, rel=0.2)
