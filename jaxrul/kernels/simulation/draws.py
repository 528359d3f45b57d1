"""Random numbers addressed by unit, path, step and purpose.

A path is then the same in any chunk and on any device, and a step can be drawn again instead of stored.
The generator is JAX's own, Threefry-2x32 with 20 rounds, written out because XLA's CPU backend runs the
built-in one as a loop that it cannot fuse. A variate takes 32 bits, whatever the paths' dtype.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex64, Float, Float32, UInt32

from ..backends import settings

PURPOSES = 2**10
MOST_STEPS = 2**32 // PURPOSES - 4

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# √2·erf⁻¹(x)/x as a ratio of polynomials in w = −log(1 − x²), fitted to 4e-7 for w up to 21.6.
_ABOVE = (3.09437398e-05, 0.000932977333, 0.0112814315, 0.0863879472, 0.441420104, 1.25331419)
_BELOW = (1.10731699e-06, 0.000170601023, 0.00202910377, 0.0322232518, 0.0904040054, 1.0)


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two random words for each pair of counter words."""
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = jnp.broadcast_arrays(counter[0] + keys[0], counter[1] + keys[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits)))
        x = x + keys[group % 3]
        y = y + (keys[(group + 1) % 3] + np.uint32(group))
    return x, y


def uniform(word: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """Uniform on (0, 1], from the upper 31 bits."""
    return ((word >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def normal(word: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """Standard normal, by inversion. It reaches 6.3 standard deviations."""
    tail = uniform(word)
    w = -jnp.log(tail * (2 - tail))
    above, below = (
        functools.reduce(lambda total, term: total * w + term, terms) for terms in (_ABOVE, _BELOW)
    )
    size = above / below * jnp.maximum(1 - tail, 2.0**-26)  # Never 0, so that it can divide.
    return jnp.where(word & np.uint32(1) == 0, size, -size)


class Stream(NamedTuple):
    """The random numbers of some paths of each unit."""

    key: UInt32[Array, "2 unit 1"]
    path: UInt32[Array, "1 path"]

    def draw(self, step: Any, purpose: Any) -> Complex64[Array, "... unit path"]:
        """A standard normal and, as the imaginary part, a standard exponential. `step` may differ by path.

        They travel as one number because XLA's CPU loops have one output, and two would run Threefry twice.
        """
        step, purpose = (jnp.asarray(index).astype(jnp.uint32) for index in (step, purpose))
        words = threefry((self.key[0], self.key[1]), (self.path, step * np.uint32(PURPOSES) + purpose))
        return jax.lax.complex(normal(words[0]), -jnp.log(uniform(words[1])))

    def draws(self, step: Any, first: Any, count: int) -> Complex64[Array, "count ... unit path"]:
        """The draws of several purposes. On a CPU, a loop keeps the generator from being copied."""
        purposes = first + jnp.arange(count, dtype=jnp.int32)
        draw = functools.partial(self.draw, step)
        return jax.vmap(draw)(purposes) if settings().static_steps else jax.lax.map(draw, purposes)

    def log_gamma(self, step: Any, shape: Float[Array, "unit path"]) -> Float[Array, "unit path"]:
        """The log of a Gamma(shape, rate shape) variable, by Marsaglia and Tsang's rejection method."""
        d = shape + 2 / 3  # For shape + 1, which a power of a uniform brings back down.

        def propose(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, kept, drawn = search
            z = drawn.real.astype(d.dtype)
            exponential = drawn.imag.astype(d.dtype)
            log_v = 3 * jnp.log1p(z / jnp.sqrt(9 * d))
            # Nearly every draw is due to pass at a shape so large that rounding spoils the test.
            accepted = (z * z / 2 + d * (log_v - jnp.expm1(log_v)) > -exponential) | ~(d < 1e6)
            return attempt + 1, jnp.where(jnp.isinf(kept) & accepted, log_v, kept), self.draw(step, attempt)

        boost, first = self.draws(step, 0, 2)
        _, log_v, _ = jax.lax.while_loop(
            lambda search: jnp.any(jnp.isinf(search[1])) & (search[0] < PURPOSES),
            propose,
            (jnp.int32(2), jnp.full_like(d, jnp.inf), first),
        )
        return log_v + jnp.log(d / shape) - boost.imag.astype(d.dtype) / shape
