"""The CPU-only tuning changes no answer."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.arrays import kernel
from jaxrul.kernels.tiles import tile_by_tile
from jaxrul.workflows.batching import programs
from jaxrul.workflows.batching.backend import double_precision
from tests.fleets import paths, simulated

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, jaxrul.Power(1.1), dof=8.0)


def test_many_units_filter_alike_with_and_without_tiles(monkeypatch):
    times, values, _, _ = paths(0, units=17_001, readings=64)
    values[::7, :3] = values[::5, -9:] = np.nan

    def answers():
        readings = jaxrul.Readings(times, values)
        slopes = jax.grad(lambda model: jaxrul.log_likelihood(model, readings).sum())(MODEL)
        mapped = jax.jit(jax.vmap(lambda drift: jaxrul.log_likelihood(MODEL.replace(drift=drift), readings)))
        within_jit = mapped(np.array([0.9, 1.1]))
        return (
            jaxrul.kalman_filter(MODEL, readings),
            jaxrul.log_likelihood(MODEL, readings),
            slopes,
            within_jit,
        )

    tiled = answers()
    monkeypatch.setenv("JAXRUL_NO_TILES", "1")
    assert eqx.tree_equal(tiled, answers(), rtol=1e-10, atol=1e-12)


class Ramps(eqx.Module):
    knots: jax.Array

    def __call__(self, t):
        return jnp.sum(jnp.sort(jax.nn.softplus(t - self.knots)))


def test_a_trend_that_xla_cannot_tile_filters_many_units():
    model = MODEL.replace(trend=Ramps(jnp.linspace(0.0, 9.0, 40)), drift=0.02, drift_cov=1e-5)
    times, values, _, _ = paths(0, units=17_001, readings=6)
    few = jaxrul.log_likelihood(model, jaxrul.Readings(times[:9], values[:9]))
    for likelihood in (jaxrul.log_likelihood, jax.jit(jaxrul.log_likelihood)):
        assert_allclose(likelihood(model, jaxrul.Readings(times, values))[:9], few, rtol=1e-10)


def test_readings_do_not_change_with_the_array_that_they_came_from():
    values = np.ones((2**14, 64))
    readings = jaxrul.Readings(np.arange(64.0), values)
    values[:] = 2
    assert readings.values.max() == 1


def test_a_fit_is_alike_with_and_without_tiles(monkeypatch):
    fleet = simulated(0, units=40)
    tiled = jaxrul.fit(fleet, "linear")
    monkeypatch.setenv("JAXRUL_NO_TILES", "1")
    monkeypatch.setattr(programs, "_programs", {})
    jax.clear_caches()
    assert_allclose(
        list(jaxrul.fit(fleet, "linear").parameters.values()), list(tiled.parameters.values()), rtol=1e-6
    )


def test_a_program_that_xla_cannot_tile_runs_without_tiles():
    @kernel
    def ordered(rows):
        return tile_by_tile(jnp.sort, rows)

    rows = np.random.default_rng(0).normal(size=(512, 5))
    with double_precision(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose(ordered(rows), np.sort(rows))
    if jax.__version__.startswith("0.10."):  # A later release may manage a sort.
        assert ["costs only time" in str(one.message) for one in caught] == [True]


def test_the_tiled_filter_lowers_for_cuda():
    def level(times, values):
        return jaxrul.kalman_filter(MODEL, jaxrul.Readings(times, values)).level

    shape = jax.ShapeDtypeStruct((20_000, 10), np.float32)
    assert jax.export.export(jax.jit(level), platforms=["cuda"])(shape, shape).out_avals[0].shape == (20_000,)
