"""Work for the few units that need it, against that work for all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrul
from jaxrul.kernels import backends
from jaxrul.kernels.blocks import where_needed

SMALL_BLOCKS = backends.CPU._replace(units_per_block=4)


@jax.jit
def patched(power, bases, needed):
    with backends.forced_settings(SMALL_BLOCKS):
        return where_needed(lambda power, base: base**power, power, bases, needed, jnp.zeros(needed.shape))


@pytest.mark.parametrize("share", [0.0, 0.1, 0.6, 1.0])
def test_values_and_slopes_are_those_of_a_selection(share):
    bases = np.arange(1.0, 12.0)[None]
    needed = np.random.default_rng(0).random((3, 11)) < share
    assert_allclose(patched(2.0, bases, needed), needed * bases**2)
    with backends.forced_settings(SMALL_BLOCKS):
        by_power, by_base = jax.grad(lambda *given: patched(*given, needed).sum(), (0, 1))(2.0, bases)
    assert_allclose(by_power, np.sum(needed * bases**2 * np.log(bases)))
    assert_allclose(by_base, 2 * bases * needed.sum(axis=0)[None])


def test_quantiles_that_newtons_steps_leave_are_searched_for():
    """Near the threshold there is no closed form, and in the far tails the first guess is poor."""
    model = jaxrul.Wiener(1.0, 1.0)
    distance = np.geomspace(0.01, 50, 12)
    state = jaxrul.initial_state(model, -distance, np.where(np.arange(12) % 3, 0.0, 0.5))
    p = np.array([[1e-9], [0.05], [0.6], [1 - 1e-6]])
    with backends.forced_settings(SMALL_BLOCKS):
        life = jaxrul.remaining_life(model, state, 0.0)
        found = np.asarray(life.quantile(p))
    assert 0 < life.closed.sum() < 12
    assert_allclose(life.cdf(found), np.maximum(p, np.asarray(life.p_failed)[None]), rtol=1e-8)
    exact = stats.invgauss.cdf(found, 1 / distance, scale=distance**2)
    assert_allclose(exact[:, 1::3], np.broadcast_to(p, (4, 4)), rtol=1e-8)
