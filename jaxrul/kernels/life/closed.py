"""The closed CDF of a normal `Passage` whose start is surely below the threshold: Φ(z) + R."""

import jax.numpy as jnp
from jaxtyping import Array

from .. import special
from ..arrays import is_double, tiny
from ..elementary import rsqrt
from .passage import Passage


class ClosedForm:
    """Averages the inverse Gaussian CDF over all (d, λ). `holds` says where d ≤ 0 adds nothing to it.

    With B = σ² + 2c and Δ = B² − 4PΣ, R = (σ²/√Δ)·exp(κ)·Φ(−w), where w = N(l)/√(Δ·variance(l)) for a
    line N, and κ = (w² − z²)/2 is constant. For Δ < 0, w is imaginary, and the real part of R is
    (σ²/√−Δ)·φ(z)·dawson(N(l)/√(−Δ·variance(l))).
    """

    def __init__(self, law: Passage) -> None:
        m = law.distance
        mu = law.drift
        p = law.distance_var
        s = law.drift_var
        sigma2 = law.diffusion_var
        b = sigma2 + 2 * law.cross
        # Δ/B², which stays in range when the diffusion is tiny.
        shape = (sigma2 / b) * (1 + 2 * law.cross / b) - 4 * (law.det / b) / b
        self.real = shape > 0
        self.regular = jnp.abs(shape) > 1e-6
        root = b * jnp.sqrt(jnp.where(self.regular, special.magnitude(shape), 1.0))
        self.law = law
        self.ratio = sigma2 / root
        self.intercept = (2 * mu * p + m * b) / root
        self.slope = (mu * b + 2 * m * s) / root
        self.tilt = jnp.exp(jnp.minimum(2 * ((mu * mu * p + mu * m * b + m * m * s) / root) / root, 30.0))

    def _mirror(self, peak: Array, w: Array) -> Array:
        """R, from φ(z)."""
        real = peak * special.mills_ratio(special.magnitude(w))
        real = jnp.where(w < 0, self.tilt - real, real)
        return self.ratio * jnp.where(self.real, real, peak * special.dawson(w))

    def _split(self, z: Array, w: Array) -> tuple[Array, Array, Array]:
        """The CDF, the survival probability and φ(z)."""
        peak = jnp.exp(special.log_density(z))
        tail = peak * special.mills_ratio(special.magnitude(z))
        mirror = self._mirror(peak, w)
        return jnp.where(z < 0, tail, 1 - tail) + mirror, jnp.where(z < 0, 1 - tail, tail) - mirror, peak

    def holds(self) -> Array:
        """Where the error, which is at most the size of the two terms at time 0, is below rounding."""
        m = self.law.distance
        p = self.law.distance_var
        inverse_sd = rsqrt(p + tiny(p))
        peak = jnp.exp(special.log_density(m * inverse_sd))
        error = peak * special.mills_ratio(special.magnitude(m * inverse_sd))
        error += jnp.abs(self._mirror(peak, self.intercept * inverse_sd))
        return self.regular & (m > 0) & (error < (1e-14 if is_double(p) else 1e-8))

    def never(self) -> Array:
        """The survival probability at infinity."""
        mu = self.law.drift
        s = self.law.drift_var
        fixed = s <= tiny(s)
        inverse_sd = rsqrt(jnp.where(fixed, 1.0, s))
        _, survival, _ = self._split(mu * inverse_sd, self.slope * inverse_sd)
        return jnp.maximum(
            jnp.where(fixed, jnp.where(mu < 0, 1 - self.ratio * self.tilt, 0.0), survival), 0.0
        )

    def _time_of(self, z: Array) -> Array:
        """The time at which Φ(z) is the CDF's first term: a root of a quadratic. NaN if there is none."""
        law = self.law
        square = z * z
        first = law.drift**2 - square * law.drift_var
        last = law.distance**2 - square * law.distance_var
        middle = law.distance * law.drift + square * (law.diffusion_var / 2 + law.cross)
        root = middle + jnp.sqrt(jnp.maximum(middle * middle - first * last, 0.0))
        return jnp.where(law.drift > 0, jnp.where(z < 0, last / root, root / first), jnp.nan)

    def rough_quantile(self, below: Array) -> Array:
        """About the time at which the CDF is `below`. R is taken as a shift of z."""
        z = special.rough_deviate(jnp.minimum(below, 1 - below)) * jnp.where(below < 0.5, -1.0, 1.0)
        time = self._time_of(z)
        w = (self.intercept + self.slope * time) * rsqrt(self.law.variance(time))
        shift = self.ratio * w / (w * w + 1)
        return self._time_of(z - shift / jnp.maximum(1 - z * shift / 2, 0.5))

    def at(self, time: Array) -> tuple[Array, Array, Array]:
        """The CDF, the survival probability, and the density times the time."""
        law = self.law
        m = law.distance
        mu = law.drift
        p = law.distance_var
        c = law.cross
        limit = 1e60 if is_double(time) else 1e12
        time = jnp.clip(time, 1 / limit, limit)
        inverse_sd = rsqrt(law.variance(time))
        cdf, survival, peak = self._split(
            (mu * time - m) * inverse_sd, (self.intercept + self.slope * time) * inverse_sd
        )
        mean = m * (law.diffusion_var + c + law.drift_var * time) + mu * (p + c * time)
        return cdf, survival, peak * inverse_sd * (time * inverse_sd * inverse_sd) * mean
