import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrul
from tests.learning.compiling import quick_jit

INF, NAN = np.inf, np.nan
# First passage over a distance of 10, at drift 1 and diffusion 0.5.
LAW = stats.invgauss(10 / 400, scale=400)


quick_nll, quick_crps = quick_jit(jaxrul.life_nll), quick_jit(jaxrul.crps)


def life_of(drift, diffusion=0.5, level_sd=0.0, dtype=jnp.float64):
    """The life of one unit, 10 below its threshold."""
    model = jaxrul.Wiener(jnp.asarray(drift, dtype), jnp.asarray(diffusion, dtype))
    return jaxrul.remaining_life(
        model, jaxrul.initial_state(model, jnp.zeros((), dtype), level_sd), 10.0, direction="up"
    )


def nll(life, *cases):
    """Cases are (observed, upper). They are padded to one length, so that the loss compiles once."""
    lower, upper = np.array([*cases, *[(NAN, NAN)] * (8 - len(cases))]).T
    return np.asarray(quick_nll(life, lower, upper))[: len(cases)]


def crps(life, observed, horizon):
    observed, horizon = (np.resize(np.asarray(column, float), 6) for column in (observed, horizon))
    return np.asarray(quick_crps(life, observed, horizon=horizon))


def test_exact_and_censored_lives_mix_in_one_batch():
    cases = {
        (9, 9): LAW.logpdf(9),
        (9, INF): LAW.logsf(9),
        (9, 11): np.log(LAW.cdf(11) - LAW.cdf(9)),
        (0, 8): LAW.logcdf(8),
        (1, 2): np.log(LAW.cdf(2) - LAW.cdf(1)),
        (40, 41): np.log(LAW.sf(40) - LAW.sf(41)),
        (9, 9 + 2**-40): LAW.logpdf(9) - 40 * np.log(2),
        (NAN, 3): 0.0,
    }
    np.testing.assert_allclose(nll(life_of(1.0), *cases), -np.array([*cases.values()]), rtol=1e-9)


def test_a_mass_at_infinity_counts_as_survival_and_does_not_swamp_an_interval():
    # Given that it crosses, a path that drifts away takes as long as one that drifts closer.
    log_crosses = -2 * 1.0 * 10 / 0.5**2
    away = nll(life_of(-1.0), (9, 11), (40, 41), (9, INF), (INF, INF))
    np.testing.assert_allclose(away[:2], nll(life_of(1.0), (9, 11), (40, 41)) - log_crosses, rtol=1e-9)
    np.testing.assert_allclose(away[2:], 0.0, atol=1e-12)


def test_a_mass_at_zero_counts_only_where_the_interval_includes_it():
    life = life_of(1.0, level_sd=8.0)
    failed = stats.norm.sf(10 / 8)

    def crosses_by_five(distance):
        shape = (distance / 0.5) ** 2
        return stats.norm.pdf(distance, 10, 8) * stats.invgauss.cdf(5, distance / shape, scale=shape)

    by_five = failed + integrate.quad(crosses_by_five, 0, 20)[0]
    expected = [failed, by_five, by_five - failed, 1 - failed, 1.0]
    losses = nll(life, (0, 0), (-1, 5), (0, 5), (0, INF), (-1, INF))
    np.testing.assert_allclose(np.exp(-losses), expected, rtol=1e-7)


def test_impossible_outcomes_are_infinite_and_senseless_ones_nan():
    np.testing.assert_array_equal(nll(life_of(1.0), (0, 0), (-2, -1), (5, 4), (5, NAN)), [INF, INF, NAN, NAN])


def test_crps_is_its_defining_integral():
    def direct(observed, horizon):
        end = min(observed, horizon)
        early = integrate.quad(lambda time: LAW.cdf(time) ** 2, 0, end)[0]
        return early + integrate.quad(lambda time: LAW.sf(time) ** 2, end, min(horizon, 60))[0]

    observed, horizon = [0, 3, 9.5, 12, INF, 9.5], [20, 20, 20, 10, 20, INF]
    expected = [direct(*case) for case in zip(observed, horizon, strict=True)]
    np.testing.assert_allclose(crps(life_of(1.0), observed, horizon), expected, rtol=1e-7)


def test_crps_of_a_sure_forecast_is_the_absolute_error():
    observed = np.array([0, 4, 10.5, 15, 30, NAN])
    np.testing.assert_allclose(crps(life_of(1.0, 1e-7), observed, 20), [10, 6, 0.5, 5, 10, 0], atol=1e-6)


def test_crps_of_a_unit_that_never_fails_needs_a_horizon():
    scores = crps(life_of(-1.0), [5, 25, 5], [20, 20, INF])[:3]
    np.testing.assert_allclose(scores, [15, 0, INF], atol=1e-12)


def log_survival(time, drift, diffusion):
    """The inverse Gaussian's, with SciPy's care for its far tail."""
    shape = (10 / diffusion) ** 2
    return stats.invgauss(10 / drift / shape, scale=shape).logsf(time)


@quick_jit
@jax.value_and_grad
def single_precision_nll(parameters, lower, upper):
    return jaxrul.life_nll(life_of(*parameters, dtype=jnp.float32), lower, upper)


def log_density(time, drift, diffusion):
    return np.log(10 / time) + stats.norm.logpdf(10, drift * time, diffusion * np.sqrt(time))


def log_between(lower, upper, drift, diffusion):
    top = max(log_density(time, drift, diffusion) for time in (lower, upper))
    scaled = integrate.quad(lambda time: np.exp(log_density(time, drift, diffusion) - top), lower, upper)
    return top + np.log(scaled[0])


@pytest.mark.parametrize(
    ("lower", "upper", "drift"),
    [
        (0.01, 0.01, 1),
        (5000, 5000, 1),
        (5000, INF, 1),
        (0.05, 0.1, 1),
        (2000, 2010, 1),
        (9, 9 + 2**-12, 1),
        (9, 9, -20),
        (9, 11, -20),
    ],
)
def test_single_precision_losses_and_gradients_hold_far_in_the_tails(lower, upper, drift):
    def exact(parameters):
        if lower == upper:
            return -log_density(lower, *parameters)
        return -(log_survival(lower, *parameters) if upper == INF else log_between(lower, upper, *parameters))

    parameters = np.array([drift, 0.5])
    loss, gradient = single_precision_nll(*(np.float32(part) for part in (parameters, lower, upper)))
    differences = [(exact(parameters + step) - exact(parameters - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert loss.dtype == gradient.dtype == jnp.float32
    np.testing.assert_allclose(loss, exact(parameters), rtol=1e-4)
    np.testing.assert_allclose(gradient, differences, rtol=1e-2)


def test_single_precision_crps_keeps_its_slope_after_a_far_miss():
    @quick_jit
    @jax.value_and_grad
    def score(inputs):
        drift, observed = inputs
        return jaxrul.crps(life_of(drift, 0.05, dtype=jnp.float32), observed, horizon=1e4)

    def exact(drift, observed):
        """Beyond all the mass it is |observed − E[L]| − E|L − L′|/2."""
        law = stats.invgauss(10 / drift / 4e4, scale=4e4)
        spread = integrate.quad(lambda time: law.cdf(time) * law.sf(time), 8, 12, epsabs=1e-12)[0]
        return abs(observed - 10 / drift) - spread

    for observed in (0.5, 5000.0):
        value, gradient = score(np.float32([1.0, observed]))
        slope = (exact(1 + 1e-4, observed) - exact(1 - 1e-4, observed)) / 2e-4
        np.testing.assert_allclose(value, exact(1.0, observed), rtol=1e-5)
        np.testing.assert_allclose(gradient, [slope, np.sign(observed - 10)], rtol=1e-3)
