"""What an accelerator would do differently, found by lowering and by a mock, since none is at hand."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxrul
from jaxrul.workflows.batching import backend as settings
from jaxrul.workflows.batching.devices import Devices
from tests.fleets import simulated

LINEAR = jaxrul.Wiener(1.0, 0.4, drift_cov=0.04, noise=0.3)
CURVED = jaxrul.Wiener(
    [1.0, 0.1],
    0.4,
    drift_cov=[[0.04, 0.0], [0.0, 0.01]],
    noise=0.3,
    trend=jaxrul.Sigmoid(1.0, 2.0) + jaxrul.Power(1.5),
    dof=8.0,
    box_cox=0.9,
)
MIXTURE = jaxrul.Mixture([LINEAR, CURVED], [0.5, 0.5])


def every_kernel(key, times, values):
    readings = jaxrul.Readings(times, values)
    state = jaxrul.kalman_filter(MIXTURE, readings)
    life = jaxrul.remaining_life(MIXTURE, state, 9.0)
    straight = jaxrul.kalman_filter(LINEAR, readings)
    last_exit = jaxrul.remaining_life(LINEAR, straight, 9.0, "last-exit")
    trainable = jaxrul.TrainableWiener(CURVED)
    index, sensors = jaxrul.HealthIndex(3, [1.0, 4.0], key=key), jnp.stack([values] * 3, axis=-1)
    return (
        jaxrul.innovations(CURVED, readings),
        jaxrul.forecast(MIXTURE, jaxrul.update(MIXTURE, state, 5.0, 5.0), 6.0),
        jaxrul.online_em(jaxrul.Wiener(1.0, 0.4, drift_cov=0.04), readings),
        (life.quantile(0.5), last_exit.mean(horizon=9.0), jaxrul.life_nll(last_exit, 2.0)),
        jaxrul.crps(last_exit, 2.0, horizon=9.0),
        (last_exit.cdf(2.0), last_exit.variance(horizon=9.0), jaxrul.exit_delay(LINEAR).cdf(times)),
        jaxrul.last_exit_convolution(times, 1.0, 1.0, 2.0, 20.0),
        jaxrul.simulate_lives(key, MIXTURE, state, 9.0, n=16).first_passage,
        jaxrul.simulate_cdf(key, LINEAR, straight, 9.0, times[0], n=16).cdf("last-exit"),
        jaxrul.simulate_readings(key, CURVED, times).values,
        eqx.filter_grad(lambda one: jaxrul.log_likelihood(one(), readings).sum())(trainable),
        eqx.filter_grad(lambda one: one(times, sensors).sum())(index),
        index.update(index.initial_memory((2,)), times[:, 0], sensors[:, 0]),
    )


def test_no_kernel_multiplies_matrices_in_default_precision():
    with jax.enable_x64(False):
        key, column = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((2, 4), jnp.float32)
        traced = jax.jit(lambda *inputs: eqx.filter(every_kernel(*inputs), eqx.is_array))
        text = traced.trace(key, column, column).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot|dot_general|convolution)\b.*", text)
    assert len(products) > 10
    assert not [line for line in products if "HIGHEST" not in line]


@pytest.fixture
def single_precision_backend(monkeypatch):
    """JAX's default backend is one whose device takes no array of ours."""
    real = jax.local_devices
    monkeypatch.setattr(jax, "default_backend", lambda: "metal")
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else ["gpu"]
    )
    settings.workflow_backend.cache_clear()
    yield
    settings.workflow_backend.cache_clear()


def test_without_float64_workflows_run_on_the_cpu_and_say_so_once(single_precision_backend):
    cpu = jax.devices("cpu")[0]
    with pytest.warns(UserWarning, match="metal backend has no float64, so this runs on the CPU") as said:
        fleet = simulated(0)
        assert jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 30.0)["rul_q50"].min() > 0
        with settings.double_precision():
            assert jax.config.jax_default_device == cpu
            assert list(Devices()._mesh.devices) == [cpu]
    assert len(said) == 1 and jax.config.jax_default_device is None


def test_a_backend_with_float64_is_kept(single_precision_backend, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices("cpu"))
    assert settings.workflow_backend() is None
