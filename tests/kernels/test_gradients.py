import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul

TIMES = np.array([[0.0, 1.0, 1.0, 2.5, 4.0], [0.0, 2.0, 3.0, np.nan, np.nan], [np.nan] * 5])
VALUES = np.array([[1.0, 1.6, 1.6, 2.1, 3.2], [1.2, np.nan, 2.4, np.nan, np.nan], [np.nan] * 5])
"""A zero step, a gap, padding, and a unit with no reading, which must not spoil the others."""


def measures(family, failure):
    def measure(p):
        drift, diffusion, drift_sd, noise, threshold, extra = p
        settings = {
            "student": {"dof": 4 * extra, "box_cox": extra / 2},
            "curved": {"trend": jaxrul.Power(extra)},
        }
        model = jaxrul.Wiener(drift, diffusion, drift_sd**2, noise, **settings.get(family, {}))
        readings = jaxrul.Readings(TIMES, VALUES)
        life = jaxrul.remaining_life(model, jaxrul.kalman_filter(model, readings), threshold, failure)
        values = [
            jaxrul.log_likelihood(model, readings),
            life.log_prob(1.5),
            life.cdf(1.5),
            life.quantile(0.6),
        ]
        return jnp.stack(values)[:, :2].sum(axis=1)

    return measure


@pytest.mark.parametrize(
    ("family", "failure", "tolerance"),
    [
        ("normal", "first-passage", 1e-6),
        ("student", "last-exit", 1e-6),
        pytest.param("curved", "first-passage", 1e-2, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences_and_stay_finite_at_zero(family, failure, tolerance):
    measure = measures(family, failure)

    @jax.jit
    def both(point):
        value, pull_back = jax.vjp(measure, point)
        return value, jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(4))

    point = np.array([0.5, 0.3, 0.15, 0.25, 3.6, 1.3])
    differences = (
        np.array([both(point + step)[0] - both(point - step)[0] for step in 1e-6 * np.eye(6)]).T / 2e-6
    )
    assert_allclose(both(point)[1], differences, rtol=tolerance, atol=tolerance)
    for zeros in ([2], [3], [2, 3]):
        edge = point.copy()
        edge[zeros] = 0.0
        assert all(np.isfinite(part).all() for part in both(edge))


def test_lives_run_under_vmap():
    def median(drift):
        model = jaxrul.Wiener(drift, 0.3, 0.01)
        return jaxrul.remaining_life(model, jaxrul.initial_state(model, 0.0, 1.0), 2.0).quantile(0.5)

    drifts = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.vmap(median))(drifts), median(drifts[:, None]), rtol=1e-9)
