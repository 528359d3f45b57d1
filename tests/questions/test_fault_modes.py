"""A learnt limit whose levels form two clusters."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrul
from jaxrul.kernels.processes.service import LearntLimit
from jaxrul.workflows.fitting.failure_levels import censored_clusters
from tests.fleets import ROOT, fleet_of, paths

LIVES = ["rul_q05", "rul_q50", "rul_q95"]


def test_two_clusters_are_found_and_one_is_not():
    random, exact, failed = np.random.default_rng(0), np.zeros(40), np.ones(40, bool)
    one, two = (
        sum(
            bool(censored_clusters(random.normal(gap * (np.arange(40) % 2), 1), exact, failed))
            for _ in range(50)
        )
        for gap in (0, 8)
    )
    assert one <= 2 and two == 50


def test_running_units_count_toward_the_further_cluster():
    random = np.random.default_rng(1)
    limits, reached = (
        random.normal(np.where(random.random(2000) < 0.6, 20, 10), 1),
        random.uniform(0, 28, 2000),
    )
    found = censored_clusters(np.minimum(limits, reached), np.zeros(2000), limits <= reached)
    assert_allclose(found[:4], [10, 20, 0.6, 1], rtol=0.08)


def test_a_life_is_the_mixture_over_modes_given_that_the_unit_still_runs():
    """With almost no scatter, the life is the distance to the limit."""
    limit = LearntLimit(15.0, 5.0, low=10.0, high=20.0, p_high=0.3, cluster_spread=1.0)
    model = jaxrul.Wiener(1.0, 0.01, direction="up", limit=limit)
    levels = np.array([[2.0], [10.0], [15.0]])
    table = jaxrul.predict(model, fleet_of(levels, levels))

    def survival(level):
        return 0.7 * stats.norm.sf(level, 10) + 0.3 * stats.norm.sf(level, 20)

    left = survival(levels + table.select(LIVES).to_numpy()) / survival(levels)
    assert_allclose(left, np.tile([0.95, 0.5, 0.05], (3, 1)), atol=3e-3)
    scorer = jaxrul.Scorer(model, anomalies=False)
    scores = jax.jit(scorer.step)(scorer.init(3), levels, levels)[1]
    assert_allclose(scores.quantiles, table.select(LIVES), rtol=5e-3)
    assert_allclose(scores.threshold, 15.0)


def two_modes(seed, units, sign):
    """Histories that end at failure, as a frame; and each unit's life."""
    times, values, levels, _ = paths(seed, units, 90, drift_sd=0.12, diffusion=0.2, noise=0.3)
    random = np.random.default_rng(seed + 1000)
    limits = random.normal(np.where(random.random(units) < 0.45, 42, 25), 1.5)
    highest = np.maximum.accumulate(levels, axis=1)
    lives = np.array([np.interp(*unit) for unit in zip(limits, highest, times, strict=True)])
    columns = {"unit": np.arange(units).repeat(90), "time": times.ravel(), "value": sign * values.ravel()}
    frame = pl.DataFrame(columns | {"failed": lives.repeat(90)})
    return frame.filter(pl.col("time") <= pl.col("failed")), lives


@pytest.mark.parametrize(("kind", "sign"), [("linear", -1), ("auto", 1)])
def test_intervals_cover_as_they_claim(kind, sign, tmp_path):
    fit = jaxrul.fit(jaxrul.Fleet.from_frame(two_modes(0, 100, sign)[0], failed="failed"), kind)
    assert any("two clusters" in note for note in fit.notes)
    jaxrul.save(fit.model, tmp_path / "model.json")
    frame, lives = two_modes(1, 1000, sign)
    now = lives.max() * np.random.default_rng(2).uniform(0.05, 0.6, 1000)
    fleet = jaxrul.Fleet.from_frame(frame.drop("failed")).until(now).select(now < lives)
    table = jaxrul.predict(jaxrul.load(tmp_path / "model.json"), fleet)
    left = lives[now < lives] - table["time"].to_numpy()
    covered = (table["rul_q05"].to_numpy() <= left) & (left <= table["rul_q95"].to_numpy())
    assert 0.85 <= covered.mean() <= 0.95


def test_the_saved_sample_opens():
    limit = jaxrul.load(ROOT / "tests" / "saved" / "4" / "fault_modes.json").limit
    assert (limit.low, limit.high, limit.p_high, limit.cluster_spread) == (10, 20, 0.3, 1)
