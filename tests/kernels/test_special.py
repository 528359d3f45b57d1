import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special
from scipy import stats

from jaxrul.kernels import special
from jaxrul.kernels.boxcox import box_cox, inverse_box_cox


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_mills_ratio_has_no_holes(dtype, tolerance):
    a = np.concatenate([np.linspace(0, 60, 6001), np.logspace(2, 12, 50)]).astype(dtype)
    expected = np.sqrt(np.pi / 2) * scipy_special.erfcx(a.astype(float) / np.sqrt(2))
    assert_allclose(special.mills_ratio(jnp.asarray(a)), expected, rtol=tolerance)


def test_log_cdf_and_its_slope_far_in_the_tail():
    z = np.array([-1e4, -300.0, -37.6, -5.0, 0.0, 3.0])
    assert_allclose(special.log_cdf(jnp.asarray(z)), stats.norm.logcdf(z), rtol=1e-12)
    slopes = [float(mpmath.npdf(value) / mpmath.ncdf(value)) for value in z]
    assert_allclose(jax.vmap(jax.grad(special.log_cdf))(z), slopes, rtol=1e-7)


@pytest.mark.parametrize("dof", [0.7, 1.5, 4.0, 30.0, 1e5])
def test_student_t(dof):
    z = np.array([-30.0, -8.0, -1.0, -1e-4, 0.0, 0.5, 6.0])
    nu = jnp.full(z.shape, dof)
    assert_allclose(special.log_density(jnp.asarray(z), nu), stats.t.logpdf(z, dof), rtol=1e-9)
    assert_allclose(special.log_cdf(jnp.asarray(z), nu), stats.t.logcdf(z, dof), rtol=1e-7, atol=1e-14)
    slope = jax.vmap(jax.grad(special.cdf, 1))(z, nu)
    assert_allclose(
        slope,
        (stats.t.cdf(z, dof * 1.0001) - stats.t.cdf(z, dof * 0.9999)) / (2e-4 * dof),
        rtol=1e-4,
        atol=1e-7,
    )


@pytest.mark.parametrize("power", [-1.0, 0.0, 1e-7, 0.31, 2.0])
def test_box_cox_and_its_inverse(power):
    y, nu = jnp.array([0.01, 1.0, 40.0]), jnp.full(3, power)
    assert_allclose(box_cox(y, nu), scipy_special.boxcox(np.asarray(y), power), rtol=1e-12)
    assert_allclose(inverse_box_cox(box_cox(y, nu), nu), y, rtol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_dawsons_integral_and_its_slope(dtype, tolerance):
    from scipy.special import dawsn

    y = np.concatenate([np.linspace(-30, 30, 1000), np.geomspace(30, 1e12, 200)]).astype(dtype)
    expected = 2**0.5 * dawsn(y.astype(float) / 2**0.5)
    np.testing.assert_allclose(special.dawson(y), expected, rtol=tolerance)
    slopes = jax.vmap(jax.grad(special.dawson))(y[:1000])
    np.testing.assert_allclose(slopes, (1 - y * expected)[:1000], atol=100 * tolerance)
