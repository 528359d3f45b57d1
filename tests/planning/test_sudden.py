"""Failures that come short of the limit: their hazard, and the first of it and wear-out."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate

import jaxrul
from jaxrul.kernels.processes.hazard import Hazard
from jaxrul.workflows.fitting.failure_levels import short_of_limit
from tests.fleets import ROOT

HAZARD = Hazard(0.002, 0.5, 0.2, oldest=130.0, lowest=0.0, highest=10.0, failures=20.0)
MODEL = jaxrul.Wiener(0.1, 0.05, 0.01**2, 0.05, direction="up", hazard=HAZARD)


def lives(seed, units, hazard, level=0.0, age=0.0, rate_sd=0.01, step=0.25):
    """Fine paths of wear, with each one's time of failure and whether it was sudden."""
    rng = np.random.default_rng(seed)
    times = np.arange(0, 200, step)
    rises = rng.normal(0.1, rate_sd, (units, 1)) * step + rng.normal(0, 0.05 * step**0.5, (units, len(times)))
    paths = level + np.cumsum(rises, axis=1) - rises
    struck = np.cumsum(hazard(age + times, paths) * step, axis=1) > rng.exponential(size=(units, 1))
    first = np.argmax(struck | (paths >= 10), axis=1)
    return times, paths, times[first], paths[np.arange(units), first] < 10


def recorded(seed, units, hazard):
    times, paths, ends, _ = lives(seed, units, hazard)
    rng = np.random.default_rng(seed)
    watched = rng.uniform(20, 250, units)
    unit, column = np.nonzero((times <= np.minimum(ends, watched)[:, None]) & (times % 2 == 0))
    values = paths[unit, column] + rng.normal(0, 0.05, len(unit))
    failed = np.where(ends <= watched, ends, np.nan)
    return jaxrul.Fleet.from_arrays(unit, times[column], values, failed=failed[unit])


def test_a_life_is_the_first_of_wear_out_and_a_sudden_failure():
    model = MODEL.replace(drift_cov=0.0, noise=0.0)
    fleet = jaxrul.Fleet.from_arrays("a", [0.0, 30.0], [0.0, 3.0])
    row = jaxrul.predict(model, fleet, 10.0, horizon=[20, 50, 70], anomalies=False).row(0, named=True)
    _, _, ends, sudden = lives(0, 10_000, lambda *now: HAZARD.at(np, *now), 3.0, 30.0, 0.0)
    error = 4 * 0.5 / len(ends) ** 0.5
    for horizon in (20, 50, 70):
        assert row[f"p_horizon_{horizon}"] == pytest.approx(np.mean(ends <= horizon), abs=error)
    assert np.mean(ends <= row["rul_q50"]) == pytest.approx(0.5, abs=error)
    assert row["p_sudden"] == pytest.approx(sudden.mean(), abs=error)
    assert row["p_wear"] == 1 - row["p_sudden"]


def test_the_life_has_its_density_and_a_gradient_in_the_hazard():
    def life_of(rate):
        model = eqx.tree_at(lambda one: one.hazard.rate, MODEL, rate)
        scorer = jaxrul.Scorer(model, 10.0, anomalies=False)
        return scorer.life(scorer.update(scorer.init(1), np.array([[0.0, 30]]), np.array([[0.0, 3]])))

    life = life_of(np.array(0.002))
    times = np.linspace(0, 80, 801)[:, None]
    assert integrate.simpson(np.asarray(life.pdf(times))[1:, 0], dx=0.1) == pytest.approx(
        float(life.cdf(80.0)[0] - life.cdf(0.1)[0]), rel=1e-4
    )
    slope = jax.jit(jax.grad(lambda rate: life_of(rate).cdf(50.0)[0]))(np.array(0.002))
    change = life_of(np.array(0.00201)).cdf(50.0) - life_of(np.array(0.00199)).cdf(50.0)
    assert slope == pytest.approx(float(change[0]) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("threshold", [10.0, None])
def test_the_fit_finds_a_hazard_that_grows_with_wear(threshold):
    fleet = recorded(1, 500, lambda age, level: 0.001 * np.exp(0.3 * level))
    model = jaxrul.fit(fleet, "linear", threshold=threshold).model
    for level in (2.0, 5.0, 8.0):  # About 140 sudden failures give each an error of about 12 %.
        assert model.hazard.at(np, 10 * level, level) == pytest.approx(0.001 * np.exp(0.3 * level), rel=0.36)
    assert threshold or model.limit.level == pytest.approx(10.0, abs=0.1)


@pytest.mark.parametrize("threshold", [10.0, None])
def test_a_fleet_that_only_wears_out_gets_no_hazard(threshold):
    fleet = recorded(2, 500, lambda age, level: 0 * level)
    assert jaxrul.fit(fleet, "linear", threshold=threshold).model.hazard is None


def test_the_saved_sample_has_its_hazard():
    model = jaxrul.load(ROOT / "tests" / "saved" / "5" / "hazard.json")
    assert eqx.tree_equal(model.hazard, HAZARD) and model.fit_size.lives == 60


def test_two_fault_modes_and_a_wide_limit_are_not_sudden_failures():
    rng = np.random.default_rng(3)
    for levels in (rng.normal(10, 2, 60), rng.normal(rng.choice([6, 10], 60), 0.3)):
        assert not short_of_limit(levels, np.full(60, 0.01), 0.0).any()


@pytest.fixture(scope="module")
def field():
    return jaxrul.read_fleet(ROOT / "tests" / "field" / "sudden.csv", failed="failed_at")


def test_a_running_unit_far_from_the_limit_may_fail_suddenly(field, tmp_path):
    jaxrul.save(jaxrul.fit(field, threshold=10.0).model, tmp_path / "model.json")
    table = jaxrul.predict(jaxrul.load(tmp_path / "model.json"), field, 10.0, horizon=26)
    chances = table.filter(table["p_failed"] < 0.5)["p_horizon"]
    assert len(chances) == 13 and chances.is_between(0.05, 0.15).all()


def test_b10_counts_sudden_failures(field):
    _, life, low, high = jaxrul.new_life(field, 10.0, quantiles=[0.1]).table.row(0)
    assert 20 <= life <= 50 and low < life < high
