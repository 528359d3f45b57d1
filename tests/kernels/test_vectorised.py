import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrul.kernels.vectorised import fast_expm1, fast_log, fast_log1p

SIZES, NEAR = np.logspace(-300, 300, 999), np.linspace(-0.9, 0.9, 2001)
CASES = [
    (fast_log, np.log, jnp.log, [*SIZES, *(1 + NEAR), 0.0, -1.0]),
    (fast_log1p, np.log1p, jnp.log1p, [*SIZES, *-SIZES, *NEAR, -1.0]),
    (fast_expm1, np.expm1, jnp.expm1, [*SIZES, *-SIZES, *NEAR, *(700 * NEAR), -np.inf]),
]


@pytest.mark.parametrize(("fast", "exact", "library", "points"), CASES, ids=["log", "log1p", "expm1"])
def test_values_and_slopes_are_right_to_rounding(fast, exact, library, points):
    x = np.array([*points, np.inf, np.nan])
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(fast)(x), exact(x), rtol=1.5e-15)
    inner = np.linspace(0.01, 3, 50)
    slopes = [jax.vmap(jax.grad(jax.grad(one)))(inner) for one in (fast, library)]
    assert_allclose(*slopes, rtol=1e-13)
