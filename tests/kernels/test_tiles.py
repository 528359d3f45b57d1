"""The CPU-only tuning changes no answer."""

import warnings
from contextlib import nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.arrays import kernel
from jaxrul.kernels.tiles import in_tiles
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


@pytest.mark.parametrize("route", [double_precision, nullcontext], ids=["workflow", "kernel"])
def test_a_program_that_xla_cannot_tile_runs_without_tiles(route):
    @kernel
    def ordered(rows):
        return in_tiles(jnp.sort, rows)

    rows = np.random.default_rng(0).normal(size=(512, 5))
    with route(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_allclose([ordered(rows), ordered(rows)], [np.sort(rows)] * 2)
        assert_allclose(jax.jit(lambda: ordered(rows))(), np.sort(rows))
    if jax.__version__.startswith("0.10."):  # A later release may manage a sort.
        assert ["costs only time" in str(one.message) for one in caught] == [True]


@pytest.mark.parametrize(("count", "axis"), [(1, 0), (512, 0), (515, 0), (515, -1)])
def test_tiles_give_every_unit_its_own_answer(count, axis):
    units = np.moveaxis(np.arange(3.0 * count).reshape(count, 3), 0, axis)
    assert_allclose(kernel(lambda units: in_tiles(jnp.negative, units, axis=axis))(units), -units)


@pytest.mark.filterwarnings("ignore:Compiling in tiles failed")
def test_the_scorer_takes_a_trend_that_xla_cannot_tile_for_any_number_of_units():
    scorer = jaxrul.Scorer(jaxrul.Wiener(1.0, 0.4, trend=Ramps(jnp.arange(3.0))), 9.0, anomalies=False)
    times = np.tile(np.arange(4.0), (512, 1))
    for count in (1, 512):
        state = scorer.update(scorer.init(count), times[:count], times[:count] ** 2)
        assert_allclose(state.hypotheses.members[0].level, 9.0)


def test_only_an_export_for_the_cpu_has_its_tiles():
    def level(times, values):
        return jaxrul.kalman_filter(MODEL, jaxrul.Readings(times, values)).level

    shape, level = jax.ShapeDtypeStruct((20_000, 10), np.float32), jax.jit(level)
    for platform in ("cpu", "cuda"):
        text = jax.export.export(level, platforms=[platform])(shape, shape).mlir_module()
        assert ("xla_cpu_small_call" in text) == ("<128x10x" in text) == (platform == "cpu")
