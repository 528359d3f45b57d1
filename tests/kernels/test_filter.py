import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrul
from jaxrul import Readings, Wiener

pytestmark = pytest.mark.quick

CURVED = jaxrul.Sigmoid(0.8, 4.0) + jaxrul.Power(1.4)
MODELS = {
    "linear": Wiener(0.5, 0.3, 0.04, 0.2),
    "no noise": Wiener(0.5, 0.3, 0.04),
    "student": Wiener(0.5, 0.3, 0.04, 0.2, dof=4.0, box_cox=0.4),
    "two terms": Wiener([2.0, 0.2], 0.3, [[0.5, -0.02], [-0.02, 0.01]], 0.2, CURVED),
    "known start": Wiener(0.5, 0.3, 0.04, 0.2, start=3.0),
}


def ragged():
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.2, 2.0, (4, 9)), axis=1)
    values = 3 + 0.5 * times + 0.3 * random.normal(size=times.shape)
    values[0, [0, 4]] = values[1, 5:] = times[1, 5:] = values[2, 1:] = np.nan
    return times, values


def dense(model, times, values):
    """The likelihood, level and level variance from the joint covariance of all readings."""
    t, raw = times[~np.isnan(values)], values[~np.isnan(values)]
    y = np.asarray(model.transform(raw))
    mean, cov = map(np.asarray, model.drift_prior())
    known = model.start is not None
    t0, y0, own = (0.0, float(model.start), 0.0) if known else (t[0], y[0], model.noise**2)
    t, y, raw = (t, y, raw) if known else (t[1:], y[1:], raw[1:])
    if not len(t):
        return 0.0, y0, own
    growth = np.array(model.trend(t)).reshape(len(t), -1) - np.array(model.trend(t0)).ravel()
    hidden = own + growth @ cov @ growth.T + model.diffusion**2 * np.minimum.outer(t - t0, t - t0)
    seen, residual = hidden + model.noise**2 * np.eye(len(t)), y - y0 - growth @ mean
    gain, scale = np.linalg.solve(seen, hidden[-1]), 1.0
    if model.dof is None:
        likelihood = stats.multivariate_normal(cov=seen).logpdf(residual)
    else:
        likelihood = stats.multivariate_t(shape=seen, df=float(model.dof)).logpdf(residual)
        scale = (model.dof + residual @ np.linalg.solve(seen, residual)) / (model.dof + len(t))
    if model.box_cox is not None:
        likelihood += (model.box_cox - 1) * np.log(raw).sum()
    return likelihood, y0 + growth[-1] @ mean + gain @ residual, scale * (hidden[-1, -1] - gain @ hidden[-1])


def assert_same(first, second):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-13), first, second)


@pytest.mark.parametrize("name", MODELS)
def test_filter_matches_a_dense_covariance(name):
    model, (times, values) = MODELS[name], ragged()
    readings = Readings(times, values)
    state = jaxrul.kalman_filter(model, readings)
    found = np.stack([jaxrul.log_likelihood(model, readings), state.level, state.level_var], axis=1)
    assert_allclose(
        found, [dense(model, *unit) for unit in zip(times, values, strict=True)], rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize("name", MODELS)
def test_one_reading_at_a_time_equals_the_batch(name):
    model, (times, values) = MODELS[name], ragged()
    history = jaxrul.kalman_filter(model, Readings(times, values), history=True)
    state = jaxrul.initial_state(model)
    for index in range(times.shape[1]):
        state = jaxrul.update(model, state, times[:, index], values[:, index])
        assert_same(state, history[:, index])
    assert_same(state, jaxrul.kalman_filter(model, Readings(times, values)))


def test_a_run_goes_on_from_a_state_and_skips_older_readings():
    model, (times, values) = MODELS["student"], ragged()
    early = jaxrul.kalman_filter(model, Readings(times, np.where(times < 6, values, np.nan)))
    late = np.where(times < 6, np.nan, values)
    late[3, 0] = 99.0
    resumed = jaxrul.kalman_filter(model, Readings(times, late), state=early)
    assert_same(resumed, jaxrul.kalman_filter(model, Readings(times, values)))


def test_a_zero_step_is_skipped_only_without_noise():
    repeated, single = (
        Readings([0.0, 1.0, 1.0], [0.0, 1.0, 1.4]),
        Readings([0.0, 1.0, 1.0], [0.0, 1.0, np.nan]),
    )
    assert_same(*(jaxrul.kalman_filter(MODELS["no noise"], readings) for readings in (repeated, single)))
    assert_allclose(
        jaxrul.log_likelihood(MODELS["linear"], repeated),
        dense(MODELS["linear"], np.array([0.0, 1.0, 1.0]), np.array([0.0, 1.0, 1.4]))[0],
    )


def test_parameters_may_differ_by_unit_and_vmap_agrees():
    times, values = ragged()
    drift, exponent = np.array([0.2, 0.4, 0.6, 0.8]), np.array([0.8, 1.0, 1.2, 1.4])
    batch = jaxrul.log_likelihood(
        Wiener(drift[:, None], 0.3, 0.04, 0.2, jaxrul.Power(exponent)), Readings(times, values)
    )

    def one(drift, exponent, t, y):
        return jaxrul.log_likelihood(Wiener(drift, 0.3, 0.04, 0.2, jaxrul.Power(exponent)), Readings(t, y))

    assert_allclose(jax.jit(jax.vmap(one))(drift, exponent, times, values), batch, rtol=1e-12)


def test_a_users_module_is_a_trend():
    import equinox as eqx

    class Square(eqx.Module):
        def __call__(self, t):
            return t**2

    readings, settings = Readings(*ragged()), ([0.4, 0.01], 0.3, 0.01, 0.2)
    own, built_in = (Wiener(*settings, jaxrul.Linear() + term) for term in (Square(), jaxrul.Power(2.0)))
    assert_same(jaxrul.kalman_filter(own, readings), jaxrul.kalman_filter(built_in, readings))


def test_a_mixture_start_is_reweighted_by_bayes_rule():
    model, weights = Wiener(0.5, 0.3, noise=0.2), np.array([0.3, 0.7])
    start = jaxrul.initial_state(model, [0.0, 2.0], [0.5, 0.4], weights=weights)
    joint = weights * stats.norm.pdf(1.2, [0.5, 2.5], np.sqrt(np.array([0.25, 0.16]) + 0.09 + 0.04))
    assert_allclose(jaxrul.update(model, start, 1.0, 1.2).weights, joint / joint.sum())
    assert_allclose(
        jaxrul.kalman_filter(model, Readings([1.0], [1.2]), state=start).weights, joint / joint.sum()
    )
    assert_allclose(jaxrul.log_likelihood(model, Readings([1.0], [1.2]), state=start), np.log(joint.sum()))


def test_a_unit_that_one_member_cannot_take_falls_to_the_others():
    mixture = jaxrul.Mixture([MODELS["linear"], MODELS["student"]], [0.5, 0.5])
    readings = Readings([0.0, 1.0], [[1.0, 2.0], [1.0, -2.0]])
    state = jaxrul.kalman_filter(mixture, readings)
    assert_allclose(state.weights, [[0.5, 0.5], [1.0, 0.0]])
    assert_allclose(state.level[1], jaxrul.kalman_filter(MODELS["linear"], readings).level[1])
    assert_allclose(state[1].drift, state.members[0].drift[1])
    slopes = jax.grad(lambda model: jaxrul.log_likelihood(model, readings).sum())(mixture)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_forecast_moves_the_mean_and_widens_the_law():
    model = MODELS["linear"]
    now = jaxrul.kalman_filter(model, Readings(*ragged()))
    later, step = jaxrul.forecast(model, now, 30.0), 30.0 - now.time
    assert_allclose(later.level, now.level + now.drift[:, 0] * step)
    growth = step * (0.09 + 2 * now.level_drift_cov[:, 0] + step * now.drift_cov[:, 0, 0])
    assert_allclose(later.level_var, now.level_var + growth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drift": [1.0, 2.0]}, "drift must be 0-d"),
        ({"drift_cov": [1.0]}, "drift_cov must be 0-d"),
        ({"diffusion": -1.0}, "diffusion"),
        ({"noise": np.nan}, "noise"),
        ({"dof": 0.0}, "dof"),
        ({"trend": jaxrul.Power(-1.0)}, "exponent"),
        ({"trend": CURVED, "drift_cov": [[1.0, 2.0], [2.0, 1.0]]}, "semi-definite"),
    ],
)
def test_impossible_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Wiener(**{"drift": 1.0, "diffusion": 1.0, **arguments})


def test_float32_keeps_tiny_variances_or_says_that_it_cannot():
    def drift(per_time, per_value):
        speed = per_value / per_time
        model = Wiener(speed, 0.3 * per_value / per_time**0.5, 0.04 * speed**2, 0.1 * per_value)
        t = np.arange(12, dtype=np.float32)
        return (
            float(jaxrul.kalman_filter(model, Readings(t * per_time, 1.3 * t * per_value)).drift[0]) / speed
        )

    assert_allclose([drift(1e6, 1e-6), drift(1e-6, 1e9)], drift(1, 1), rtol=1e-5)
    with pytest.raises(ValueError, match="drift_cov is beyond the range of float32"):
        drift(1e12, 1e-9)


def test_built_readings_may_be_mapped_over():
    readings, model = Readings(np.arange(3.0), np.eye(3)), MODELS["linear"]
    mapped = jax.vmap(lambda one: jaxrul.log_likelihood(model, one))(readings)
    assert_allclose(mapped, jaxrul.log_likelihood(model, readings), rtol=1e-12)


def test_kernels_follow_the_readings_dtype():
    times, values = ragged()
    state = jaxrul.kalman_filter(MODELS["student"], Readings(times, jnp.asarray(values, jnp.float32)))
    assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {np.dtype(np.float32)}
