"""Posterior draws in `predict` and `Scorer`, and the covariance of a fit."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul import Mixture, Wiener
from tests.fleets import readings_of, simulated

FLEET = simulated(0, units=5)


def drawn(count, seed=0):
    drift, diffusion, spread = (
        np.random.default_rng(seed).lognormal(np.log([1, 0.4, 0.04]), 0.3, (count, 3)).T
    )
    return Wiener(drift[:, None], diffusion, spread[:, None, None], 0.3)


def test_a_life_is_the_mean_over_the_draws():
    draws = drawn(8)
    mixture = Mixture.from_draws(draws)
    table = jaxrul.predict(mixture, FLEET, 30.0, horizon=15.0, anomalies=False)
    each = Wiener(draws.drift[:, None], draws.diffusion[:, None], draws.drift_cov[:, None], 0.3)
    lives = jaxrul.remaining_life(each, jaxrul.kalman_filter(each, readings_of(FLEET)), 30.0)
    assert_allclose(table["p_horizon"], lives.cdf(15.0).mean(axis=0), atol=1e-6)
    assert_allclose(lives.cdf(table["rul_q05"].to_numpy()).mean(axis=0), 0.05, atol=1e-6)
    assert jaxrul.predict(Mixture.from_draws(each), FLEET, 30.0, horizon=15.0, anomalies=False).equals(table)


def test_a_trends_draws_are_taken_apart_and_saved(tmp_path):
    exponents = np.array([[1.0, 1.1, 1.2], [0.7, 0.8, 0.9]])
    mixture = Mixture.from_draws(Wiener([-1.0, -0.1], 0.3, trend=jaxrul.Linear() + jaxrul.Power(exponents)))
    jaxrul.save(mixture, tmp_path / "model.json")
    loaded = jaxrul.load(tmp_path / "model.json")
    assert [one.trend.terms[1].exponent for one in loaded.members] == exponents.ravel().tolist()
    assert loaded.direction == "down" and loaded.shape == ()
    with pytest.raises(ValueError, match="leading axis of draws"):
        Mixture.from_draws(Wiener(1.0, 0.3))


def test_a_scorer_traces_its_formulas_once_for_all_draws():
    def operations(count):
        scorer = jaxrul.Scorer(Mixture.from_draws(drawn(count)), 30.0, anomalies=False)
        program = jax.jit(scorer.step).lower(scorer.init(5), *FLEET.to_arrays()).as_text()
        return [program.count(f"stablehlo.{name} ") for name in ("multiply", "exponential", "while")]

    assert operations(3) == operations(24)


def test_the_covariance_is_the_inverse_of_the_observed_information():
    fleet = simulated(0, units=30)
    fit = jaxrul.fit(fleet, "linear")
    readings = readings_of(fleet)

    def loss(point):
        drift, drift_sd, diffusion, noise = point
        return -jaxrul.log_likelihood(Wiener(drift, diffusion, drift_sd**2, noise), readings).sum()

    assert list(fit.standard_errors) == ["drift", "drift_sd", "diffusion", "noise"]
    information = jax.jacfwd(jax.jacfwd(loss))(
        np.array([fit.parameters[name] for name in fit.standard_errors])
    )
    assert_allclose(fit.covariance @ information, np.eye(4), atol=5e-3)
    assert_allclose(pickle.loads(pickle.dumps(fit)).covariance, fit.covariance)
