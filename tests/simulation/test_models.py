"""Every kind of model: the reference cases, exact curved laws, and mixtures."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import jaxrul
from jaxrul import Exponential, Power, Sigmoid
from jaxrul.kernels.trends import parts
from tests.reference import CASES, CURVED, FAILURES, LINEAR, model_of, name_of
from tests.simulation.laws import POINTS, dkw, padded, passage_and_exit

LONGEST = max(len(case["times"]) for case in CASES)
N, REFERENCE_PATHS = 200_000, 2_000_000


def unit_of(case):
    """The model, state and threshold, from readings padded so that the cases share one filter."""
    model, gap = model_of(case), [np.nan] * (LONGEST - len(case["times"]))
    readings = jaxrul.Readings(np.array(case["times"] + gap), np.array(case["values"] + gap))
    return model, jaxrul.kalman_filter(model, readings), case["threshold"]


def times_of(case):
    lives = [case["expect"][failure] for failure in FAILURES if failure in case["expect"]]
    return padded([0.0, np.inf, *(time for life in lives for time in life["at"])])


def largest_gap(case, found):
    """Between the case's CDFs and masses and those found at `times_of(case)`."""
    gaps = []
    for failure in set(FAILURES) & set(case["expect"]):
        expected = case["expect"][failure]
        cdf = dict(zip(times_of(case), np.asarray(found.cdf(failure)), strict=True))
        gaps += [cdf[time] - value for time, value in zip(expected["at"], expected["cdf"], strict=True)]
        if case in LINEAR:
            gaps += [cdf[0.0] - expected["p_failed"], 1 - cdf[np.inf] - expected["p_never"]]
    return np.abs(gaps).max()


@pytest.mark.parametrize("case", LINEAR, ids=name_of)
def test_linear_reference_cases(case):
    key = jax.random.key(LINEAR.index(case))
    found = jaxrul.simulate_cdf(key, *unit_of(case), times_of(case), N, case["direction"])
    assert largest_gap(case, found) < dkw(N)


class Daniels(eqx.Module):
    """A path crosses ½ when Brownian motion meets the curve on which three Gaussian images cancel."""

    def __call__(self, t):
        return t * jnp.log((1 + jnp.sqrt(1 + 8 * jnp.exp(-1 / jnp.maximum(t, 1e-3)))) / 4)


def with_every_term(model, state, threshold):
    """The same unit under a trend of four terms, the others with no drift, so that all compile once."""
    terms = {type(term): term for term in (Sigmoid(1.0, 0.0), Exponential(1.0), Power(1.0), Daniels())}
    place = np.eye(4)[[list(terms).index(type(term)) for term in parts(model.trend)]]
    first, *rest = (terms | {type(term): term for term in parts(model.trend)}).values()
    state = jax.tree.map(np.asarray, state)
    state = dataclasses.replace(
        state,
        drift=state.drift @ place,
        coupling=state.coupling @ place,
        drift_spread=place.T @ state.drift_spread @ place,
    )
    return jaxrul.Wiener(0.0, model.diffusion, trend=sum(rest, first)), state, threshold


@pytest.mark.parametrize("case", CURVED, ids=name_of)
def test_curved_reference_cases(case):
    key = jax.random.key(CURVED.index(case))
    found = jaxrul.simulate_cdf(key, *with_every_term(*unit_of(case)), times_of(case), N, case["direction"])
    assert largest_gap(case, found) < math.hypot(dkw(N), dkw(REFERENCE_PATHS))


def test_curved_error_falls_as_the_square_of_the_step():
    case, n = next(case for case in CURVED if case["name"] == "two modes, threshold on the plateau"), 400_000
    unit, noise = with_every_term(*unit_of(case)), math.hypot(dkw(n), dkw(REFERENCE_PATHS))
    coarse, fine = (
        largest_gap(case, jaxrul.simulate_cdf(jax.random.key(steps), *unit, times_of(case), n, steps=steps))
        for steps in (6, 24)
    )
    assert coarse > 4 * noise
    assert fine < coarse / 16 + noise


def test_a_users_own_trend_follows_its_exact_law():
    model, times = jaxrul.Wiener(1.0, 1.0, trend=Daniels()), np.geomspace(0.02, 500, POINTS)
    unit = with_every_term(model, jaxrul.initial_state(model, 0.0), 0.5)
    curve = 0.5 - times * np.log((1 + np.sqrt(1 + 8 * np.exp(-1 / times))) / 4)
    alive = sum(weight * ndtr((curve - image) / times**0.5) for image, weight in enumerate([1, -0.5, -0.5]))
    found = jaxrul.simulate_cdf(jax.random.key(0), *unit, times, N, "up")
    assert_allclose(found.first_passage, 1 - alive, rtol=0, atol=dkw(N))


def test_each_unit_gets_its_own_grid_in_single_precision():
    exponent, life = np.array([1.0, 1.0, 2.5, 2.5, 0.4]), np.array([1.0, 1e7, 1e-4, 1e4, 1.0])
    # The first two are the paper's linear model in disguise. The next two have no diffusion.
    sigma, sd = np.array([2.0, 2.0, 0.0, 0.0, 2.0]) / life**0.5, np.array([0.0, 0.0, 0.4, 0.4, 0.0])
    size, n = life**-exponent, 30_000
    model = jaxrul.Wiener(size[:, None], sigma, (sd * size)[:, None, None] ** 2, trend=Power(exponent))
    state, t = jaxrul.initial_state(model, np.float32(0.0)), np.geomspace(1, 40, POINTS)
    times = np.vstack([t[:, None] * life, np.full(5, np.inf)])
    found = jaxrul.simulate_cdf(jax.random.key(0), model, state, 5.0, times, n, horizon=20 * life)
    assert found.first_passage.dtype == np.float32
    first, last, within = map(np.asarray, (found.first_passage, found.last_exit, found.last_crossing))
    exact = passage_and_exit(t, 5.0, 1.0, 2.0)
    for unit in (0, 1):
        assert_allclose([first[:-1, unit], last[:-1, unit]], exact, rtol=0, atol=dkw(n))
        assert_allclose(within[-1, unit], passage_and_exit(20.0, 5.0, 1.0, 2.0)[0], rtol=0, atol=dkw(n))
    for unit in (2, 3):
        expected = stats.norm(1.0, 0.4).sf(np.append(5 / t**2.5, 0.0))
        assert_allclose([first[:, unit], last[:, unit]], [expected, expected], rtol=0, atol=dkw(n))
    # Slower than √t, every path arrives and none leaves for good.
    assert (first[-1, 4], last[-1, 4]) == (1, 0)


def test_a_mixture_weighs_members_with_their_own_transforms_and_tails():
    members = [
        jaxrul.Wiener(1.0, 2.0),
        jaxrul.Wiener(0.2, 0.3, dof=3.0, box_cox=0.0),
        jaxrul.Wiener(9.0, 0.1),
    ]
    model, times, n = jaxrul.Mixture(members, [0.3, 0.7, 0.0]), np.geomspace(0.3, 100, POINTS), 100_000
    found = jaxrul.simulate_cdf(jax.random.key(0), model, jaxrul.initial_state(model, 1.0), 6.0, times, n)
    sigmas = 0.3 / np.sqrt(stats.gamma(1.5, scale=1 / 1.5).ppf((np.arange(2000) + 0.5) / 2000))
    heavy = np.mean([passage_and_exit(times, math.log(6), 0.2, sigma) for sigma in sigmas], axis=0)
    expected = 0.3 * np.array(passage_and_exit(times, 5.0, 1.0, 2.0)) + 0.7 * heavy
    assert_allclose([found.first_passage, found.last_exit], expected, rtol=0, atol=dkw(n))
