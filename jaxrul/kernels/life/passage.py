"""First passage of −d + λl + σB(l) through 0, where (d, λ) is jointly normal or Student-t.

Every life under a linear trend is one of these, perhaps with time inverted; docs/mathematics.md
derives them. Time and distance are scaled to be near 1, and x is the log of scaled time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import special
from ..arrays import (
    LOG_ZERO,
    checkpointed_cond,
    epsilon,
    frozen,
    gauss_legendre,
    guarded_divide,
    guarded_log,
    guarded_sqrt,
    is_double,
    kernel,
    leading,
    log_add,
    log_subtract,
    tiny,
)
from ..elementary import rsqrt
from ..future import FuturePath
from ..vectorised import fast_expm1


class Passage(eqx.Module):
    """The law of (d, λ) and the Brownian variance. With `dof`, variances are squared scales."""

    distance: Array  # m = E[d]
    drift: Array  # μ = E[λ]
    distance_var: Array  # P
    drift_var: Array  # Σ
    cross: Array  # c = cov(−d, λ)
    det: Array  # PΣ − c², which callers have without the subtraction
    diffusion_var: Array  # σ²
    dof: Array | None

    @classmethod
    @kernel
    def of(cls, path: FuturePath) -> "Passage":
        """The law of a path whose trend is linear."""
        p = path.level_var
        b = path.coupling[..., 0]
        s = path.drift_cov[..., 0, 0]
        return cls(
            path.distance, path.drift[..., 0], p + b * s * b, s, b * s, p * s, path.diffusion_var, path.dof
        )

    def inverted(self) -> "Passage":
        """The path u·Y(1/u), again Brownian, in which distance and drift change places."""
        m = self.distance
        mu = self.drift
        p = self.distance_var
        s = self.drift_var
        return Passage(mu, m, s, p, self.cross, self.det, self.diffusion_var, self.dof)

    def reflected(self) -> "Passage":
        """The path −Y."""
        return eqx.tree_at(lambda law: (law.distance, law.drift), self, (-self.distance, -self.drift))

    def scaled(self) -> tuple["Passage", Array, Array]:
        """The law in units that centre its density near time 1; the unit of time; the width in log time."""
        law = frozen(self)
        m = law.distance
        mu = law.drift
        p = law.distance_var
        s = law.drift_var
        sigma2 = law.diffusion_var
        # Only paths that start below count, and of those that drift away only the nearest: exp(2λd/σ²)
        # tilts the law of d. So a start that is probably above, or is leaving, is really a near one.
        near = m + 2 * jnp.minimum(mu + 5 * jnp.sqrt(s), 0.0) * guarded_divide(p, sigma2)
        past = jnp.clip(guarded_divide(near, jnp.sqrt(p)), -1e12 if is_double(m) else -1e3, 0.0)
        reach = jnp.hypot(jnp.maximum(near, 0.0), jnp.sqrt(p) / jnp.hypot(1.0, past))
        reach = jnp.maximum(jnp.where(reach > 0, reach, jnp.where(m < 0, -m, 1.0)), tiny(m))
        speed = jnp.hypot(mu + guarded_divide(law.cross, p) * jnp.minimum(m, 0.0), jnp.sqrt(s))
        wander = sigma2 / reach / 2
        rate = wander + jnp.hypot(wander, speed)
        unit = jnp.maximum(reach / jnp.where(rate > 0, rate, 1.0), 1e-250 if is_double(m) else 1e-30)
        per = unit / reach
        law = Passage(
            self.distance / reach,
            self.drift * per,
            self.distance_var / reach / reach,
            self.drift_var * per * per,
            self.cross * per / reach,
            self.det * (per / reach) * (per / reach),
            # A path with no randomness at all still needs a density.
            self.diffusion_var * per / reach + (4 * epsilon(m)) ** 2,
            self.dof,
        )
        return law, unit, frozen(jnp.minimum(jnp.sqrt(law.variance(jnp.ones_like(unit))), 1.0))

    def variance(self, time: Array) -> Array:
        return self.distance_var + time * (self.diffusion_var + 2 * self.cross + time * self.drift_var)

    def _start_score(self) -> tuple[Array, Array]:
        """Where d is known, and elsewhere its mean over its scale."""
        known = self.distance_var <= 0
        bound = tiny(self.distance) ** -0.5
        return known, jnp.clip(self.distance * rsqrt(jnp.where(known, 1.0, self.distance_var)), -bound, bound)

    def started(self) -> Array:
        """P(d ≤ 0)."""
        known, z = self._start_score()
        return jnp.where(known, (self.distance <= 0).astype(z.dtype), special.cdf(-z, self.dof))

    def log_started(self) -> tuple[Array, Array]:
        """log P(d ≤ 0) and log P(d > 0)."""
        known, z = self._start_score()
        logs = special.log_cdf(jnp.stack([-z, z]), self.dof)
        certain = jnp.stack([self.distance <= 0, self.distance > 0])
        past, short = jnp.where(known, jnp.where(certain, jnp.zeros_like(logs), LOG_ZERO), logs)
        return past, short

    def density(self, x: Array) -> tuple[Array, Array]:
        """The density of x = log l, p(l)·E[d⁺ | Y(l) = 0], as exp(first) × second."""
        m = self.distance
        mu = self.drift
        p = self.distance_var
        c = self.cross
        sigma2 = self.diffusion_var
        time = jnp.exp(bounded(x))
        inverse_sd = rsqrt(self.variance(time))
        # Near the peak, expm1 keeps a narrow density smooth in single precision.
        lead = jnp.where(jnp.abs(x) < 0.5, mu * fast_expm1(bounded(x)) + (mu - m), mu * time - m)
        z = jnp.clip(lead * inverse_sd, -1e14, 1e14)
        share = time * inverse_sd * inverse_sd
        mean = share * (m * (sigma2 + c + self.drift_var * time) + mu * (p + c * time))
        spread = share * (p * sigma2 + self.det * time)
        if self.dof is not None:
            spread *= (self.dof + z * z) / (self.dof + 1)
        exponent, factor = positive_part(mean, spread, None if self.dof is None else self.dof + 1)
        return special.log_density(z, self.dof) + exponent, factor * inverse_sd

    def log_density(self, x: Array) -> Array:
        exponent, factor = self.density(x)
        return exponent + guarded_log(factor)

    def log_tail(self, x: Array, side: Array, width: Array) -> Array:
        """The log of the density's mass beyond x: before it for side −1, after it for side +1.

        Nodes spread out from x as sinh does, on the scale at which the density falls there, so the
        mass keeps its relative accuracy however far out x is.
        """
        x, side, width = jnp.broadcast_arrays(x, side, width)
        probes = frozen(x) + side * width * leading([0.0, 0.25], x)
        here, beyond = frozen(self).density(probes)[0]
        scale = 3 * width / jnp.hypot(1.0, jnp.maximum(4 * (here - beyond), 0.0))
        scale = jnp.maximum(scale, tiny(x))
        count, span, ratio = (64, 48.0, 600.0) if is_double(x) else (32, 26.0, 150.0)
        if self.dof is not None:
            # Student-t tails fall as a power of the distance from a narrow peak.
            ratio = jnp.maximum(ratio, jnp.exp(jnp.minimum(span / 2.4 / frozen(self.dof), 16.0)))
        end = jnp.arcsinh(jnp.minimum(span / scale, ratio))
        nodes, weights = (leading(part, x) for part in gauss_legendre(count))
        grown = fast_expm1(end * nodes)
        sinh = grown * (grown + 2) / (2 * grown + 2)
        exponent, factor = self.density(x + side * scale * sinh)
        top = frozen(jnp.max(exponent, axis=0))
        total = jnp.sum(jnp.exp(exponent - top) * factor * (grown + 1 - sinh) * weights, axis=0)
        return top + guarded_log(total) + jnp.log(scale * end)

    def log_mass(self, width: Array) -> Array:
        """The log of the whole density's mass."""
        before, after = self.log_tail(jnp.zeros_like(width), leading([-1.0, 1.0], width), width)
        return log_add(before, after)

    def log_never(self) -> Array:
        """The log probability of never crossing.

        It is P(d > 0) less the density's mass, and by time inversion also P(λ < 0) less the mass of the
        turned law. The form with the smaller first term loses fewer digits, and is exactly 0 when it
        should be.
        """
        turned = self.inverted().reflected()
        first = self.log_started()[1]
        second = turned.log_started()[1]
        law = jax.tree.map(lambda own, other: jnp.where(second < first, other, own), self, turned)
        law, _, width = law.scaled()
        start = jnp.where(second < first, second, first)
        # The difference is floored at the quadrature's own error, so that it stays a possible event.
        return log_subtract(start, jnp.minimum(law.log_mass(width), start - 8 * epsilon(start) * (1 - start)))


def bounded(x: Array) -> Array:
    """Log time, kept where squares of time are finite."""
    limit = 140.0 if is_double(x) else 27.0
    return jnp.clip(x, -limit, limit)


def positive_part(mean: Array, spread: Array, dof: Array | None) -> tuple[Array, Array]:
    """E[V⁺] as exp(first) × second, for V with this mean and squared scale."""
    known = spread <= tiny(spread) ** 1.5 + (mean * tiny(spread) ** 0.4) ** 2
    sd = guarded_sqrt(jnp.where(known, 0.0, spread))
    a = special.magnitude(guarded_divide(mean, sd))
    log_density = special.log_density(a, dof)
    if dof is None:
        ratio = special.overshoot_ratio(a)
    else:
        # The Student-t tail is costly, and for most units it changes no digit.
        bound = jnp.exp(log_density) * (dof + a * a) / (dof - 1)
        matters = ~known & ((mean < 0) | (bound > 1e3 * epsilon(a) * a * (1 if is_double(a) else 1e-3)))
        ratio = checkpointed_cond(
            jnp.any(matters), lambda: special.overshoot_ratio(a, dof), lambda: jnp.zeros_like(log_density)
        )
    factor = jnp.where(mean < 0, sd * ratio, mean + sd * ratio * jnp.exp(log_density))
    return jnp.where(mean < 0, log_density, 0.0), factor
