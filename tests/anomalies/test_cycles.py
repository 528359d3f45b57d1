"""What has recurred will recur: regular clean-ups, seasons and random repairs."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul import Scorer, Wiener
from jaxrul.kernels.processes.service import Season
from jaxrul.workflows.preprocessing.cycles import find_cycle, without_swing_of
from tests.fleets import ROOT, fleet_of

FIELD = ROOT / "tests" / "field"
LIVES = ["rul_q05", "rul_q50", "rul_q95"]
AGES = np.tile(np.arange(1000.0), (12, 1))
SEEN = 110
RUNNING_IN = pytest.mark.xfail(
    strict=True, reason="With a run-in, three cycles do not show the swing's size."
)


def cleaned(seed, period=17.0, size=0.25):
    """Whole paths of stores that are cleaned at their own phases, and the first readings of them."""
    random = np.random.default_rng(seed)
    wear = np.cumsum(random.normal(random.normal(0.003, 0.0004, (12, 1)), 0.001, AGES.shape), axis=1)
    levels = (
        wear
        + size
        * random.uniform(0.8, 1.2, (12, 1))
        * ((AGES + random.integers(0, 17, (12, 1))) % period)
        / period
    )
    return levels, levels[:, :SEEN] + random.normal(0, 0.003, (12, SEEN))


def true_lives(levels, limit):
    return np.argmax(levels[:, SEEN:] >= limit, axis=1) + 1.0


def predicted(name, threshold):
    fleet = jaxrul.read_fleet(FIELD / f"{name}.csv")
    return jaxrul.predict(jaxrul.fit(fleet, threshold=threshold).model, fleet, threshold)


@pytest.fixture(scope="module")
def stores():
    levels, values = cleaned(0)
    fleet = fleet_of(AGES[:, :SEEN], values)
    return levels, fleet, jaxrul.fit(fleet, "linear", threshold=1.0)


def test_a_life_ends_at_the_first_peak_that_reaches_the_limit(stores):
    levels, fleet, fit = stores
    table = jaxrul.predict(fit.model, fleet, 1.0)
    low, median, high = table.select(LIVES).to_numpy().T
    truth = true_lives(levels, 1.0)
    assert "recurs every 17 units" in fit.summary() and table["note"].count() == 0
    assert np.sum((low <= truth) & (truth - 1 <= high)) >= 9 and np.all(np.abs(median - truth) < 2 * 17)


def test_a_state_carries_each_units_phase(stores, tmp_path):
    _, fleet, fit = stores
    jaxrul.save(fit.model, tmp_path / "model.json")
    model = jaxrul.load(tmp_path / "model.json")
    jaxrul.save_state(jaxrul.advance(model, fleet.until(60), threshold=1.0), tmp_path / "state.parquet")
    state = jaxrul.advance(model, fleet, jaxrul.load_state(tmp_path / "state.parquet", model), threshold=1.0)
    assert_frame_equal(jaxrul.predict(model, state, 1.0), jaxrul.predict(fit.model, fleet, 1.0))


@pytest.mark.slow
def test_the_scorer_takes_a_cycle_in_parts_and_differentiates(stores):
    _, fleet, fit = stores
    scorer = Scorer(fit.model, 1.0, anomalies=False)
    times, values = fleet.to_arrays()

    @jax.jit
    def medians(values):
        state = scorer.update(scorer.init(12), times[:, :55], values[:, :55])
        return scorer.step(state, times[:, 55:], values[:, 55:])[1].quantiles[:, 1]

    assert_allclose(medians(values), jaxrul.predict(fit.model, fleet, 1.0)["rul_q50"], rtol=1e-4)
    assert_allclose(medians(values.astype(np.float32)), medians(values), rtol=0.01)
    tilt = 1e-7 * times / SEEN
    slope = jnp.sum(jax.grad(lambda values: medians(values).sum())(values) * tilt)
    assert slope == pytest.approx((medians(values + tilt) - medians(values - tilt)).sum() / 2, rel=0.01)


@pytest.mark.parametrize("limit", [1.8, 4.0])
def test_the_law_of_a_life_under_a_swing_is_that_of_simulated_paths(limit):
    """The nearer limit is within the next peak, and the further is several cycles off."""
    model = Wiener(0.01, 0.02, season=Season([100.0], [0.0], [1.5]), time_unit="days")
    scorer = Scorer(model, limit, anomalies=False)
    life = scorer.life(scorer.update(scorer.init(1, np.datetime64("1970-01-01")), [[0.0]], [[0.3]]))
    days = np.arange(1, 4001) / 8
    steps = np.random.default_rng(0).normal(0.01 / 8, 0.02 / 8**0.5, (2000, len(days)))
    failed = (
        np.maximum.accumulate(0.3 + steps.cumsum(axis=1) + 1.5 * np.sin(2 * np.pi * days / 100), axis=1)
        >= limit
    )
    found = life.cdf(days[:, None])[:, 0]
    # Turning the swing into time at the mean rate is an approximation, which errs most on the way to a peak.
    assert np.abs(found - failed.mean(axis=0)).max() < 0.07
    assert float(np.sum(life.pdf(days[:, None]))) / 8 == pytest.approx(float(found[-1]), abs=0.02)


@pytest.mark.parametrize("period", [17.0, 19.37])
def test_the_period_is_found_and_the_swing_taken_out_despite_a_fault_code(period):
    values = cleaned(1, period)[1]
    values[3, 50] = -9999
    fleet = fleet_of(AGES[:, :SEEN], values)
    cycle = find_cycle(fleet)
    assert cycle.period == pytest.approx(period, rel=0.01)
    errors = without_swing_of(cycle, fleet).values.reshape(12, -1) - cleaned(1, size=0.0)[1]
    assert np.quantile(np.abs(errors - np.median(errors, axis=1, keepdims=True)), 0.95) < 0.25 / 20


def test_what_does_not_recur_is_no_cycle():
    random = np.random.default_rng(0)
    found = 0
    for units, readings in random.choice([1, 3, 20, 60], (150, 2)) + np.array([0, 9]):
        ages = AGES[:1, :readings].repeat(units, axis=0)
        shocks = random.normal(size=ages.shape)
        kinds = shocks, shocks.cumsum(axis=1), np.round(1.25 * ages), np.exp(ages / 20) + shocks
        found += find_cycle(fleet_of(ages, kinds[random.integers(4)])) is not None
    assert found <= 1


def test_repairs_that_recur_stay_in_the_life():
    random = np.random.default_rng(0)
    repairs = (random.random(AGES.shape) < 0.08) * random.uniform(0.6, 1.4, AGES.shape) * 0.03
    levels = np.cumsum(0.006 - repairs, axis=1)
    fleet = fleet_of(AGES[:, :SEEN], levels[:, :SEEN] + random.normal(0, 0.001, (12, SEEN)))
    fit = jaxrul.fit(fleet, "linear", threshold=1.0)
    assert (
        fit.model.usual_steps.repair == pytest.approx(0.03 - 0.006, rel=0.15) and "Repairs" in fit.summary()
    )
    assert fit.model.drift == pytest.approx(0.006 - 0.08 * 0.03, rel=0.2)
    assert fit.model.diffusion == pytest.approx(repairs.std(), rel=0.2)
    table = jaxrul.predict(fit.model, fleet, 1.0)
    truth = true_lives(levels, 1.0)
    low, _, high = table.select(LIVES).to_numpy().T
    assert np.sum((low < truth) & (truth < high)) >= 9 and table["note"].count() <= 1


@pytest.mark.parametrize(
    ("name", "threshold", "lives", "factor"),
    [
        pytest.param("recovering_stack", 3.15, [294], 1.5, marks=RUNNING_IN),
        ("monthly_retention", 1000, [225, 167, 139, 168], 1.25),
        ("backwash", 8, [592], 1.5),
        ("season_dated", 4.5, [161], 1.1),
    ],
)
def test_swings_from_service(name, threshold, lives, factor):
    ratios = predicted(name, threshold)["rul_q50"][: len(lives)].to_numpy() / lives
    assert np.all(np.abs(np.log(ratios)) < np.log(factor)), ratios


def test_space_that_is_given_back_in_full_never_runs_out():
    table = predicted("periodic_cleanup", 0)
    assert table["rul_q05"].min() > 72 and table["rul_q50"].min() > 100 * 48


def test_each_hemisphere_has_its_own_season():
    table = predicted("hemispheres", 4.5)
    assert table["note"].count() == 0
    units = pl.read_csv(FIELD / "hemispheres.csv", try_parse_dates=True).partition_by("unit")
    low, _, high = table.select(LIVES).to_numpy().T
    truth = np.array([life_by_least_squares(rows["time"], rows["value"], 4.5) for rows in units])
    assert (
        np.all((low - 7 < truth) & (truth < high + 7))
        and np.median(np.abs(table["rul_q50"].to_numpy() - truth)) < 14
    )


def life_by_least_squares(dates, values, limit):
    """The days until a line and a yearly wave through the readings reach the limit."""

    def terms(days):
        angles = 2 * np.pi * days / 365.2425
        return np.column_stack([np.ones_like(days), days, np.cos(angles), np.sin(angles)])

    days = (dates - dates.max()).dt.total_days().to_numpy().astype(float)
    path = terms(np.arange(5000.0)) @ np.linalg.lstsq(terms(days), values.to_numpy())[0]
    return np.argmax(np.sign(limit - path[0]) * (path - limit) >= 0)


@pytest.mark.parametrize(("name", "threshold"), [("season", 88), ("season_strong", 90)])
def test_a_fade_under_a_yearly_swing_ends_in_a_trough(name, threshold):
    table = predicted(name, threshold)
    units = pl.read_csv(FIELD / f"{name}.csv", try_parse_dates=True).partition_by("car")
    truth = [life_by_least_squares(rows["date"], rows["health"], threshold) for rows in units]
    # Where a trough only just reaches the limit, the median may be that of the next or the last.
    misses = np.abs(table["rul_q50"].to_numpy() - truth)
    assert np.median(misses) < 30 and misses.max() < 400 and table["note"].count() == 0


def test_a_saved_model_with_a_cycle_and_repairs_still_opens():
    model = jaxrul.load(ROOT / "tests" / "saved" / "5" / "cycle.json")
    assert model.season.cycle.shape.tolist() == [-1, 0, 1] and model.usual_steps.repair == 0.5
