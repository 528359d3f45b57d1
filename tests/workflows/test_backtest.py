"""Backtests of anyone's method, with units that have not yet failed."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import jaxrul
from tests.fleets import ROOT, fleet_of, paths

LIMIT = 12.0


def inverse_gaussian(rate):
    """The exact forecaster of units with this rate and a diffusion of 0.6."""
    gaps = np.linspace(0.01, 2 * LIMIT, 200)[:, None]
    ages = np.geomspace(1e-3, 1e2, 1000)
    cdfs = stats.invgauss.cdf(ages, 0.36 / (gaps * rate), scale=gaps**2 / 0.36)

    def method(training, asked, threshold, probabilities):
        lives = interpolate.make_interp_spline(
            gaps[:, 0], [np.interp(probabilities, cdf, ages) for cdf in cdfs], k=1
        )
        return lives(threshold - asked.values[asked.offsets[1:] - 1])

    return method


def steady(units, readings):
    return fleet_of(*paths(0, units, readings, drift_sd=0.0, diffusion=0.6, noise=0.0)[:2])


def test_a_method_of_ones_own_scores_as_the_kind_that_it_wraps_and_sees_no_future():
    fleet = steady(9, 14)
    calls = []

    def wrapped(training, asked, threshold, probabilities):
        calls.append((training, asked))
        table = jaxrul.predict(jaxrul.fit(training, "plain").model, asked, threshold, quantiles=probabilities)
        return table.select(pl.selectors.starts_with("rul_q")).to_numpy()

    own = jaxrul.backtest(fleet, LIMIT, wrapped, folds=3)
    built_in = jaxrul.backtest(fleet, LIMIT, "plain", folds=3)
    assert own.censored.height and own.scores["forecast"][0] == "wrapped"
    assert_allclose(own.predictions["rul_q95"].sort(), built_in.predictions["rul_q95"].sort(), rtol=1e-5)
    assert_allclose(own.predictions["pit"].sort(), built_in.predictions["pit"].sort(), atol=0.005)
    assert_allclose(own.compare(built_in).drop("score"), 0, atol=1e-4)
    rows = pl.concat([own.predictions, own.censored]).sort("fold", "fraction", "unit")
    assert (rows["fold"] == rows["unit"] % 3).all()
    for (training, asked), some in zip(calls, rows.partition_by("fold", "fraction"), strict=True):
        assert not set(training.units) & set(asked.units) and asked.units.equals(some["unit"])
        assert np.all(np.nanmax(asked.to_arrays()[0], axis=1) <= (some["fraction"] * some["life"]).to_numpy())


@pytest.mark.parametrize("last_age", [10.0, "random"])
def test_with_few_failures_the_true_method_beats_a_gloomy_one_a_hopeful_one_and_age_alone(last_age):
    whole = steady(3000, 30)  # About 250 fail by age 10, which the hopeful method's small loss needs.
    fleet = whole.until(np.random.default_rng(1).uniform(5, 14, 3000) if last_age == "random" else last_age)
    true, *others = (jaxrul.backtest(fleet, LIMIT, method=inverse_gaussian(rate)) for rate in (1, 1.6, 0.5))
    assert true.n_never_crossed > 2400 and 0.8 < true.coverage < 0.97
    for other in (*others, None):
        assert (true.compare(other).filter(pl.col("score").is_in(["error", "crps"]))["difference"] < 0).all()
    assert all(true.error < other.error and other.coverage < true.coverage for other in others)
    assert true.error == pytest.approx(jaxrul.backtest(whole, LIMIT, inverse_gaussian(1)).error, rel=0.3)


def test_the_true_kind_beats_age_alone_when_few_units_cross():
    result = jaxrul.backtest(jaxrul.read_fleet(ROOT / "tests" / "field" / "few_cross.csv"), 7.0, "linear")
    model, age = result.scores.select("error", "crps").rows()
    assert np.all(np.less(model, age)) and "less that of age alone: -" in result.summary()


def test_a_comparison_is_the_paired_t_interval_of_the_units_means():
    fleet = steady(20, 30)
    one, other = (jaxrul.backtest(fleet, LIMIT, inverse_gaussian(rate)) for rate in (1.0, 1.2))
    means = [result.predictions.group_by("unit").mean().sort("unit")["error"] for result in (one, other)]
    expected = one.error - other.error, *stats.ttest_rel(*means).confidence_interval(0.9)
    assert_allclose(one.compare(other, 0.9).row(0)[1:], expected)
    with pytest.raises(jaxrul.InputError, match="share no known life"):
        one.compare(jaxrul.backtest(fleet, LIMIT - 1, inverse_gaussian(1.0)))


def test_last_exits_are_the_truth_and_the_forecast():
    fleet = fleet_of(*paths(2, 9, 14, drift_sd=0.0, diffusion=2.0, noise=0.0)[:2])
    observed = jaxrul.observed_lives(fleet, 6.0)
    result = jaxrul.backtest(fleet, 6.0, "plain", failure="last-exit", folds=3, anomalies=False)
    rows = result.predictions.join(observed, "unit")
    assert_allclose(rows["life"], rows["last_exit"])
    late = rows.filter(pl.col("last_exit") > pl.col("first_passage")).row(0, named=True)
    model = jaxrul.fit(fleet.select(np.arange(9) % 3 != late["fold"]), "plain", anomalies=False).model
    seen = fleet.select([late["unit"]]).until(late["time"])
    table = jaxrul.predict(model, seen, 6.0, failure="last-exit", anomalies=False)
    assert late["rul_q50"] == pytest.approx(table["rul_q50"][0], rel=1e-4)


def test_a_method_must_answer_in_the_right_shape_and_a_gap_is_a_miss():
    fleet = steady(6, 30)
    with pytest.raises(jaxrul.InputError, match=r"shape \(unit, probability\)"):
        jaxrul.backtest(fleet, LIMIT, lambda training, asked, threshold, probabilities: np.ones(len(asked)))
    with pytest.raises(jaxrul.InputError, match="its own fitting"):
        jaxrul.backtest(fleet, LIMIT, "linear", method=inverse_gaussian(1.0))
    silent = jaxrul.backtest(fleet, LIMIT, lambda _, asked, __, p: np.full((len(asked), len(p)), np.nan))
    assert (silent.error, silent.coverage) == (1, 0) and "count as misses" in silent.summary()
