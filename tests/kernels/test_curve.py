"""The `Curve` trend, against SciPy's interpolator and the simulator."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator

import jaxrul

AGES, VALUES = np.array([0.0, 1, 1.5, 4, 5, 7, 10]), np.array([0.0, 2, 2.2, 2.2, 1.5, 6, 7.5])


def test_a_curve_is_pchip_inside_and_straight_outside():
    curve, inside = jaxrul.Curve(AGES, VALUES), np.linspace(1, 7, 61)
    assert_allclose(curve(inside), PchipInterpolator(AGES, VALUES)(inside), rtol=1e-12)
    assert_allclose(curve(np.array([-2.0, 0, 10, 14, 1e200])), [-4, 0, 7.5, 9.5, 5e199], rtol=1e-12)
    slopes = jax.vmap(jax.grad(curve))(AGES)
    assert_allclose(slopes[1:-1], PchipInterpolator(AGES, VALUES)(AGES[1:-1], 1), atol=1e-12)
    assert_allclose(slopes[np.array([0, -1])], [2, 0.5])


@pytest.mark.parametrize(
    ("ages", "values", "message"),
    [([0], [0], "two ages"), ([0, 1], [0, 1, 2], "a value for each"), ([0, 2, 1], [0, 1, 2], "rising")],
)
def test_impossible_curves_are_refused(ages, values, message):
    with pytest.raises(ValueError, match=message):
        jaxrul.Wiener(1.0, 1.0, trend=jaxrul.Curve(ages, values))


def test_a_falling_curve_with_a_margin_agrees_with_simulation():
    curve = jaxrul.Curve(AGES, -np.sort(VALUES))
    model = jaxrul.Wiener(1.0, 0.4, 0.02, trend=curve, margin=0.5, direction="down")
    state, times, paths = jaxrul.initial_state(model, 0.0), np.linspace(1, 12, 23), 200_000
    simulated = jaxrul.simulate_cdf(jax.random.key(0), model, state, -3.5, times, paths).first_passage
    bound = 2.5e-3 + np.sqrt(np.log(2 / 1e-3) / (2 * paths))
    assert_allclose(jaxrul.remaining_life(model, state, -3.5).cdf(times), simulated, atol=bound)
