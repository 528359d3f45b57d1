"""With no direction a kernel follows the drift, and float32 never blurs times in silence."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.processes import sign_of

KEY, EPOCH = jax.random.key(0), 1.7e9
MODELS = {
    "line": lambda sign: jaxrul.Wiener(sign, 0.3),
    "gamma": lambda sign: jaxrul.Gamma(sign, 0.3),
    "mixture": lambda sign: jaxrul.Mixture([jaxrul.Wiener(sign, 0.3), jaxrul.Wiener(-sign, 0.3)], [0.9, 0.1]),
}


@pytest.mark.parametrize("name", MODELS)
def test_falling_wear_mirrors_rising_wear(name):
    def answers(sign, direction):
        model = MODELS[name](sign)
        question = model, jaxrul.initial_state(model, 0.0), 10.0 * sign
        drawn = jaxrul.simulate_lives(KEY, *question, 64, direction).first_passage
        return jaxrul.remaining_life(*question, direction=direction).cdf(10.0), np.median(drawn)

    assert_allclose(answers(-1.0, None), answers(1.0, "up"), rtol=1e-9)


def test_the_direction_is_that_of_each_units_mean_path():
    def failed(model):
        return jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0), -1.0).p_failed.tolist()

    assert failed(jaxrul.Wiener([[1.0], [-1.0], [0.0]], 0.3)) == [1, 0, 1]
    decay = jaxrul.Wiener(5.0, 0.3, trend=jaxrul.Exponential(-0.1))
    late = jaxrul.Wiener(-5.0, 0.3, trend=jaxrul.Sigmoid(1.0, 1000.0))
    assert [float(sign_of(model, None)) for model in (decay, late)] == [-1, -1]


@pytest.mark.parametrize(
    "times", [EPOCH + np.arange(6), EPOCH + 86_400 * np.arange(6), 2_460_000 + np.arange(6) / 24]
)
def test_times_that_float32_would_blur_are_refused(times):
    values, scorer = np.arange(6, dtype=np.float32), jaxrul.Scorer(jaxrul.Wiener(1.0, 0.3), 10.0)
    with pytest.raises(ValueError, match="too large for float32"):
        jaxrul.Readings(times, values)
    with pytest.raises(ValueError, match="too large for float32"):
        scorer.update(scorer.init(1), times[None], values[None])
    assert (
        jaxrul.Readings(times - times[0], values).shape == jaxrul.Readings(times, values.astype(float)).shape
    )


def test_epoch_seconds_in_float32_are_refused_by_a_step_and_are_nan_under_a_trace():
    model = jaxrul.Wiener(1e-3, 0.01)
    with pytest.raises(ValueError, match="too large for float32"):
        jaxrul.update(model, jaxrul.initial_state(model, jax.numpy.float32(0), time=EPOCH), EPOCH + 3600, 4.0)
    times = np.float32([[EPOCH], [0.0], [0.0]] + np.arange(6.0) * [[3600.0], [3600.0], [EPOCH]])
    found = jax.jit(lambda times: jaxrul.log_likelihood(model, jaxrul.Readings(times, 1e-3 * times)))(times)
    assert np.isfinite(found).tolist() == [False, True, True]
