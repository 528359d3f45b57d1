"""The gamma and inverse Gaussian processes, against SciPy and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import special, stats

import jaxrul
from jaxrul import Gamma, InverseGaussian
from jaxrul.kernels.life.band import untouched_share
from jaxrul.workflows.batching import programs
from tests.fleets import fleet_of

TIMES, GAPS = np.geomspace(0.01, 300, 60)[:, None], np.array([0.05, 1.0, 10.0, 200.0])
SHARES = (np.arange(4000) + 0.5)[:, None, None] / 4000


def life_of(model, gaps=GAPS):
    return jaxrul.remaining_life(model, jaxrul.initial_state(model, -gaps), 0.0)


def test_gamma_lives_are_the_incomplete_gamma_and_beta_functions():
    assert_allclose(life_of(Gamma(2.0, 1.0)).cdf(TIMES), special.gammaincc(4 * TIMES, 2 * GAPS), atol=1e-4)
    for variance, error in ((0.1, 1e-4), (4.0, 2e-3)):
        shape = 2 + 4 / variance
        expected = special.betainc(shape, 4 * TIMES, 1 / (1 + 2 * GAPS / (shape - 1)))
        assert_allclose(life_of(Gamma(2.0, 1.0, variance)).cdf(TIMES), expected, atol=error)


def test_inverse_gaussian_lives_are_scipys_averaged_over_the_rate():
    for variance in (0.0, 0.1):
        rates = 1 / (0.5 + variance**0.5 / 4 * special.ndtri(SHARES if variance else SHARES[:1]))
        expected = stats.invgauss.sf(GAPS, rates / (8 * TIMES[::4]), scale=8 * TIMES[::4] ** 2).mean(axis=0)
        assert_allclose(life_of(InverseGaussian(2.0, 1.0, variance)).cdf(TIMES)[::4], expected, atol=2e-4)


@pytest.mark.parametrize("process", [Gamma, InverseGaussian])
def test_the_likelihood_integrates_the_rate_out(process):
    times, values = np.array([0, 1, 1.5, 4.0]), np.array([1, 2.5, 4.2, 9.0])
    steps, wear, shares = np.diff(times), np.diff(values), SHARES[:, 0]
    if process is Gamma:
        densities = stats.gamma.pdf(wear, 4 * steps, scale=1 / stats.gamma.ppf(shares, 42, scale=1 / 20.5))
    else:
        rates = 1 / stats.norm.ppf(shares, 0.5, 0.1**0.5 / 4)
        densities = stats.invgauss.pdf(wear, rates / (8 * steps), scale=8 * steps**2)
    found = jaxrul.log_likelihood(process(-2.0, 1.0, 0.1), jaxrul.Readings(times, -values))
    assert found == pytest.approx(np.log(densities.prod(axis=1).mean()), abs=1e-4)


@pytest.mark.parametrize("process", [Gamma, InverseGaussian])
def test_validate_passes(process):
    assert jaxrul.validate(process(2.0, 1.0, 0.1), 10.0, n=10_000).table["passed"].all()


def test_new_kernels_work_under_jit_vmap_and_grad():
    def measure(drift):
        life = life_of(Gamma(drift, 1.0, 0.1), np.array(5.0))
        return life.cdf(2.0) + untouched_share(drift, jnp.array(3.0), jnp.array(4.0))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(measure)))(jnp.array([2 - 1e-5, 2.0, 2 + 1e-5]))
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-5)


def test_a_gamma_fit_is_scipys_and_is_saved_and_scored(tmp_path):
    wear = np.random.default_rng(0).gamma(3.0, 0.5, (12, 15))
    values = np.cumsum(np.pad(wear, [(0, 0), (1, 0)]), axis=1)
    times = np.tile(np.arange(16.0), (12, 1))
    fleet, (shape, _, scale) = fleet_of(times, values), stats.gamma.fit(wear.ravel(), floc=0)
    jaxrul.save(jaxrul.fit(fleet, "gamma").model, tmp_path / "model.json")
    model = jaxrul.load(tmp_path / "model.json")
    assert_allclose([model.drift, model.diffusion], [shape * scale, shape**0.5 * scale], rtol=1e-4)
    table = jaxrul.predict(model, fleet, 40.0)
    reached = special.gammaincc(shape * table["rul_q05"].to_numpy(), (40 - values[:, -1]) / scale)
    assert_allclose(reached, 0.05, atol=2e-4)
    state = jaxrul.advance(
        model, fleet, jaxrul.advance(model, fleet.until(7), threshold=40.0), threshold=40.0
    )
    assert_frame_equal(jaxrul.predict(model, state, 40.0), table)
    band = jaxrul.predict(model, fleet, "20:40")
    assert_allclose(band["rul_q50"], np.where(values[:, -1] > 20, table["rul_q50"], 0.0))
    assert set(band["side"]) == {"lower", "upper"}
    assert jaxrul.check_fit(model, fleet).table["passed"].all()

    values[3, 9] = values[3, 8] - 0.01
    with pytest.warns(UserWarning, match="unit 3. One of its readings goes backwards"):
        assert jaxrul.predict(model, fleet_of(times, values), 40.0)["rul_q50"].null_count() == 1


def test_fits_of_like_fleets_share_one_program():
    def fit(seed):
        values = np.cumsum(np.random.default_rng(seed).gamma(4.0, 0.5 + seed, (10, 12)), axis=1)
        fleet = fleet_of(np.tile(np.arange(12.0), (10, 1)), values)
        return jaxrul.fit(fleet, "gamma", fixed={"drift_cov": 0.01 * (1 + seed)}, anomalies=False).model

    first, compiled = fit(0), set(programs._programs)
    second = fit(1)
    assert set(programs._programs) == compiled
    assert_allclose([first.drift, second.drift], [2.0, 6.0], rtol=0.15)
    assert_allclose([first.drift_cov, second.drift_cov], [0.01, 0.02])
