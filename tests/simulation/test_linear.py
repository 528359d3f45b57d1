"""Linear trends are exact at any step, under every definition of failure."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxrul
from tests.simulation.laws import (
    assert_mean,
    dkw,
    dwell_transform,
    last_crossing_density,
    passage_and_exit,
    share_by,
)

N = 40_000
# One batch of units: distance, drift, σ, horizon and dwell.
UNITS = {
    "paper": (5.0, 1.0, 2.0, 20.0, 1.0),
    "short dwell": (5.0, 1.0, 2.0, 50.0, 0.02),
    "on the threshold": (0.0, 1.0, 2.0, 3.0, 4.0),
    "drifting away": (1.0, -0.5, 1.5, 4.0, 0.3),
    "no drift": (1.0, 0.0, 1.0, 2.0, 0.5),
    "other units": (5e-7, 1e-16, 2e-7 / 1e9**0.5, 2e10, 1e9),
    "above": (-2.0, 1.0, 2.0, 6.0, 1.5),
    "no diffusion": (3.0, 2.0, 0.0, 1.0, 0.25),
    "no dwell or horizon": (5.0, 1.0, 2.0, np.inf, 0.0),
    "unread": (np.nan, 1.0, 2.0, 20.0, 1.0),
}
WANDERING = list(UNITS)[:6]


@functools.cache
def batch(steps, sign=1.0):
    distance, drift, sigma, horizon, dwell = np.array(list(UNITS.values())).T
    model = jaxrul.Wiener(sign * drift[:, None], sigma)
    state, direction = jaxrul.initial_state(model, -sign * distance), "up" if sign > 0 else "down"
    lives = jaxrul.simulate_lives(
        jax.random.key(steps), model, state, 0.0, N, direction, horizon=horizon, dwell=dwell, steps=steps
    )
    return jax.tree.map(np.asarray, lives)


def unit(name, steps):
    return jax.tree.map(lambda draws: draws[:, list(UNITS).index(name)], batch(steps))


@pytest.fixture(params=[1, 10])
def steps(request):
    return request.param


@pytest.mark.parametrize("name", WANDERING)
def test_first_passage_and_last_exit(name, steps):
    (distance, drift, sigma, horizon, _), lives = UNITS[name], unit(name, steps)
    times = horizon * np.geomspace(1e-3, 30, 60)
    passage, exit = passage_and_exit(times, distance, drift, sigma)
    assert_allclose(share_by(lives.first_passage, times), passage, rtol=0, atol=dkw(N))
    assert_allclose(share_by(lives.last_exit, times), exit if drift > 0 else 0.0, rtol=0, atol=dkw(N))
    assert drift > 0 or np.all(lives.last_exit == np.inf)


def test_the_exit_delay_is_gamma_and_independent_of_first_passage(steps):
    lives = unit("paper", steps)
    delay, early = np.asarray(lives.exit_delay), lives.first_passage < 3.6
    for part in (delay[early], delay[~early]):
        assert stats.kstest(part, stats.gamma(0.5, scale=8.0).cdf).statistic < dkw(len(part))


@pytest.mark.parametrize("name", [*WANDERING, "above"])
def test_the_last_crossing_within_the_horizon(name, steps):
    (distance, drift, sigma, horizon, _), draws = UNITS[name], unit(name, steps).last_crossing
    times = horizon * np.linspace(0, 1, 11)
    pieces = [
        integrate.quad(last_crossing_density, *ends, (horizon, distance, drift, sigma))[0]
        for ends in zip(times, times[1:], strict=False)
    ]
    expected = np.cumsum([1 - sum(pieces) if distance < 0 else 0.0, *pieces])
    assert_allclose(share_by(draws, times), expected, rtol=0, atol=dkw(N))
    assert np.all((draws <= horizon) | (draws == np.inf))


@pytest.mark.parametrize("name", WANDERING)
def test_the_dwell_failure_has_no_grid_error(name, steps):
    (distance, drift, sigma, horizon, dwell), draws = UNITS[name], unit(name, steps).dwell_failure
    for rate in np.array([0.1, 1.0, 4.0]) / horizon:
        assert_mean(np.exp(-rate * draws), dwell_transform(rate, dwell, distance, drift, sigma))
    assert_mean(np.isfinite(draws), dwell_transform(0.0, dwell, distance, drift, sigma))


def test_a_start_above_the_threshold(steps):
    lives = unit("above", steps)
    assert np.all(lives.first_passage == 0)
    assert_mean(lives.last_exit == 0, 1 - np.exp(-1.0))
    assert_mean(lives.dwell_failure == 1.5, 1 - passage_and_exit(1.5, 2.0, -1.0, 2.0)[0])


@pytest.mark.parametrize("name", [*WANDERING, "above"])
def test_the_definitions_describe_the_same_paths(name, steps):
    (*_, horizon, dwell), lives = UNITS[name], unit(name, steps)
    first, last, slack = lives.first_passage, lives.last_exit, 1 + 1e-12
    assert np.all(first <= last)
    assert np.all(first + dwell <= lives.dwell_failure * slack)
    assert np.all(lives.dwell_failure <= (last + dwell) * slack)
    assert_array_equal(lives.last_crossing[last <= horizon], last[last <= horizon])
    assert_array_equal(lives.last_crossing == np.inf, first > horizon)


def test_limiting_cases(steps):
    sure, endless = unit("no diffusion", steps), unit("no dwell or horizon", steps)
    assert_allclose([sure.first_passage, sure.last_exit, sure.dwell_failure - 0.25], 1.5, rtol=1e-12)
    assert_allclose(endless.dwell_failure, endless.first_passage, rtol=1e-12)
    assert_array_equal(endless.last_crossing, endless.last_exit)
    assert all(np.isnan(draws).all() for draws in jax.tree.leaves(unit("unread", steps)))


def test_falling_values_are_the_mirror_image():
    for down, up in zip(jax.tree.leaves(batch(1, -1.0)), jax.tree.leaves(batch(1)), strict=True):
        assert_array_equal(down, up)


def test_the_reducing_form_counts_the_same_paths():
    model, key = jaxrul.Wiener(np.array([[1.0], [-0.2], [1.0]]), 2.0), jax.random.key(3)
    state, n = jaxrul.initial_state(model, np.array([0.0, 6.0, np.nan], np.float32)), 20_011
    times = np.array([[9.0, 1.0, 1.0], [0.0, 0.0, 0.0], [np.inf, -1.0, 2.0], [3.0, np.inf, 3.0]], np.float32)
    # With more paths, and so other chunks, the first n are the same.
    lives = jaxrul.simulate_lives(key, model, state, 5.0, n + 5000, "up")
    reduced = jaxrul.simulate_cdf(key, model, state, 5.0, times, n, "up")
    assert lives.last_exit.dtype == reduced.last_exit.dtype == np.float32
    for name in ("first_passage", "last_exit", "exit_delay"):
        draws, cdf = np.asarray(getattr(lives, name))[:n, None], getattr(reduced, name)
        assert_allclose(cdf[:, :2], ((draws <= times) & (draws < np.inf)).mean(axis=0)[:, :2], atol=1e-7)
        assert np.isnan(cdf[:, 2]).all()
    exact = passage_and_exit(9.0, 5.0, 1.0, 2.0)[1]
    assert abs(float(reduced.cdf("last-exit")[0, 0]) - exact) < dkw(n)
    assert_allclose(reduced.cdf_error("last-exit")[0, 0], (exact * (1 - exact) / n) ** 0.5, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 2.5}, "n must be"),
        ({"steps": 0}, "steps must be"),
        ({"horizon": -1.0}, "horizon must be"),
        ({"dwell": np.nan}, "dwell must be"),
        ({"direction": "left"}, "direction must be"),
    ],
)
def test_refusals(options, message):
    model = jaxrul.Wiener(1.0, 2.0)
    with pytest.raises(ValueError, match=message):
        jaxrul.simulate_lives(jax.random.key(0), model, jaxrul.initial_state(model, 0.0), 5.0, **options)
