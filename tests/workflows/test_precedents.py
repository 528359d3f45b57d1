"""`auto`'s member that follows precedent, and its allowances for a young fleet."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrul
from jaxrul.kernels.processes.analogue import FORGETTING, Analogue
from tests.fleets import fleet_of, simulated


def knees(seed, units):
    """Wear that is slow until a knee, whose age differs from unit to unit."""
    random, times = np.random.default_rng(seed), np.tile(np.arange(1.0, 81.0), (units, 1))
    clock = times * random.lognormal(0, 0.3, (units, 1))
    values = 0.05 * clock + 0.02 * np.maximum(clock - 25, 0) ** 2 + 0.05 * random.normal(size=times.shape)
    return fleet_of(times, np.where(values < 14, values, np.nan))


@pytest.fixture(scope="module")
def model():
    return jaxrul.fit(knees(0, 40), "auto", threshold=10.0).model


@pytest.fixture(scope="module")
def analogue(model):
    return next(member for member in model.members if isinstance(member, Analogue))


def test_units_that_differ_in_pace_are_forecast_far_better_than_by_any_wiener_kind(model):
    new = knees(1, 100)
    lives = jaxrul.observed_lives(new, 10.0)["first_passage"].to_numpy()
    seen, others = (
        new.until(np.nan_to_num(0.5 * lives)),
        [one for one in model.members if type(one) is jaxrul.Wiener],
    )
    tables = [jaxrul.predict(one, seen, 10.0) for one in (model, *others)]
    errors = [
        np.nanmean(np.abs(table["time"].to_numpy() + table["rul_q50"].to_numpy() - lives) / lives)
        for table in tables
    ]
    assert errors[0] < 0.6 * min(errors[1:])
    left = (lives - tables[0]["time"].to_numpy())[known := ~np.isnan(lives)]
    low, high = tables[0].select("rul_q05", "rul_q95").to_numpy()[known].T
    assert np.mean((low < left) & (left < high)) > 0.8


def test_its_lines_are_weighted_least_squares_in_one_run_or_step_by_step(analogue):
    times, values = knees(2, 1).until(30).to_arrays()
    state = jaxrul.kalman_filter(analogue, jaxrul.Readings(times, values))
    for power, line in zip(FORGETTING, state.lines[0], strict=True):
        slope, _ = np.polyfit(times[0], values[0], 1, w=(np.arange(1, 31) / 30) ** (power / 2))
        assert_allclose(line[4] / line[3], slope, rtol=1e-8)
    early = jaxrul.kalman_filter(analogue, jaxrul.Readings(times[:, :-1], values[:, :-1]))
    assert eqx.tree_equal(jaxrul.update(analogue, early, times[:, -1], values[:, -1]), state, rtol=1e-10)


def test_it_is_saved_carried_and_leaves_other_thresholds_to_the_rest(model, tmp_path):
    jaxrul.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(jaxrul.load(tmp_path / "model.json"), model)
    new = knees(3, 5).until(20)
    jaxrul.save_state(jaxrul.advance(model, new.until(12)), tmp_path / "state.parquet")
    state = jaxrul.advance(model, new, jaxrul.load_state(tmp_path / "state.parquet", model))
    assert_allclose(
        jaxrul.predict(model, state, 10.0)["rul_q50"], jaxrul.predict(model, new, 10.0)["rul_q50"], rtol=1e-7
    )
    rest = [(one, weight) for one, weight in model.components if not isinstance(one, Analogue)]
    members, weights = zip(*rest, strict=True)
    without = jaxrul.Mixture(members, np.divide(weights, sum(weights)))
    unbounded = (one.replace(threshold_bound=None) for one in (model, without))  # As earlier releases saved.
    tables = (jaxrul.predict(one, new, 20.0, anomalies=False) for one in unbounded)
    assert_allclose(*(table["rul_q50"] for table in tables), rtol=1e-7)


@pytest.mark.slow
def test_its_lives_agree_with_simulation_and_have_gradients(analogue):
    model = jaxrul.Mixture(
        [analogue, jaxrul.Wiener(0.3, 0.2, 0.01, skew=1.0, bend=0.1, direction="up")], [0.7, 0.3]
    )
    times, values = knees(4, 1).until(22).to_arrays()

    def life(values):
        return jaxrul.remaining_life(
            model, jaxrul.kalman_filter(model, jaxrul.Readings(times[0], values)), 10.0
        )

    state, at = (
        jaxrul.kalman_filter(model, jaxrul.Readings(times[0], values[0])),
        np.array([15.0, 22.0, 30.0]),
    )
    drawn = jaxrul.simulate_lives(jax.random.key(0), model, state, 10.0, 40_000)
    assert_allclose(drawn.life().cdf(at), life(values[0]).cdf(at), atol=4 * 0.5 / 200)
    median = life(values[0]).quantile(0.5)
    chance, nudge = jax.jit(lambda values: life(values).cdf(median)), 1e-6 * np.eye(22)[15]
    expected = (chance(values[0] + nudge) - chance(values[0] - nudge)) / 2e-6
    assert_allclose(jax.grad(chance)(values[0])[15], expected, rtol=1e-4)


@pytest.mark.parametrize("spread", [0.1, 0.3, 0.7])
def test_a_skewed_pace_gives_nearly_a_log_normal_life(spread):
    model = jaxrul.Wiener(2.0, 0.0, (2 * spread) ** 2, skew=1.0)
    life, levels = (
        jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0), 10.0),
        np.array([0.05, 0.5, 0.95]),
    )
    expected = stats.lognorm(0.94 * np.log1p(1.175 * spread), scale=5.0)
    assert_allclose(expected.cdf(life.quantile(levels)), levels, atol=0.02)


@pytest.mark.parametrize("direction, sign", [("up", 1), ("down", -1)])
def test_a_bent_life_is_that_of_a_pace_that_grows_with_wear(direction, sign):
    model = jaxrul.Wiener(sign * 2.0, 1e-3, trend=jaxrul.Power(1.5), bend=0.4, direction=direction)
    state = jaxrul.kalman_filter(model, jaxrul.Readings(np.array([0.0, 1.0]), sign * np.array([0.0, 2.0])))
    path = integrate.solve_ivp(
        lambda t, x: 3 * t**0.5 * (1 + 0.4 * (x - 2)), (1, 9), [2.0], events=lambda t, x: x[0] - 30, rtol=1e-9
    )
    life = jaxrul.remaining_life(model, state, sign * 30.0)
    assert_allclose(life.quantile(0.5), path.t_events[0][0] - 1, rtol=1e-3)


def test_a_young_fleet_allows_for_a_bend_and_says_so():
    fleet = simulated(0, diffusion=0.02, noise=0.02)
    fit = jaxrul.fit(fleet, "auto", threshold=80.0)
    table, straight = (
        jaxrul.predict(model, fleet, 80.0) for model in (fit.model, jaxrul.fit(fleet, "linear").model)
    )
    assert "a shape that no unit has yet shown" in fit.summary()
    assert (table["rul_q05"] < 0.6 * straight["rul_q05"]).all()
    assert_allclose(table["rul_q50"], straight["rul_q50"], rtol=0.05)


@pytest.mark.slow
def test_more_readings_make_an_interval_no_wider():
    random, hours = np.random.default_rng(0), np.tile(np.arange(200_000) / 60, (4, 1))
    values = hours * random.normal(5.5e-4, 5e-5, (4, 1)) + 0.5 * random.normal(size=hours.shape)
    fleet = fleet_of(hours, values)
    table = jaxrul.predict(jaxrul.fit(fleet, "auto", threshold=10.0).model, fleet, 10.0)
    truth = 10 / np.polyfit(hours[0], values.T, 1)[0] - hours[0, -1]
    assert (table["rul_q95"] < 5 * table["rul_q05"]).all()
    assert_allclose(table["rul_q50"], truth, rtol=0.1)
