"""Lives of wear that only grows, by drawing its steps until it passes the threshold."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..arrays import cast, guarded_sqrt, kernel
from ..failure import FailureRule
from ..processes.growth import GrowingProcess
from ..state import State

GROWING_STEPS = 64


@kernel
def growing_lives(
    key: PRNGKeyArray, model: GrowingProcess, state: State, rule: FailureRule, n: int, steps: int
) -> tuple[Float[Array, "n ..."], Float[Array, "n ..."]]:
    """First passages and last exits.

    Each path takes about `steps` steps, and fails at a uniform time within the one that crosses.
    """
    model = cast(model, state.dtype)
    keys = jax.random.split(key, 4)
    zero = jnp.zeros((n, *jnp.broadcast_shapes(state.shape, model.shape, rule.threshold.shape)), state.dtype)
    level = state.level + guarded_sqrt(state.level_spread) * jax.random.normal(
        keys[0], zero.shape, zero.dtype
    )
    distance = rule.sign * (rule.threshold - level)
    toward = rule.sign * model.drift > 0
    rate = model.draw_rates(
        keys[1], jnp.abs(state.drift[..., 0]) + zero, state.drift_spread[..., 0, 0] + zero
    )
    # The second term is the wait for one jump that covers a short distance.
    near = jnp.where(distance > 0, distance, 1.0) / rate
    step = (near + jnp.minimum((model.diffusion / model.drift) ** 2 / 4, 30 * near)) / steps

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, left, taken = carry
        return (
            turn + 1,
            left - model.draw_wear(jax.random.fold_in(keys[2], turn), rate, step),
            taken + (left > 0).astype(zero.dtype),
        )

    start = (jnp.asarray(0), jnp.where(toward, distance, 0.0), zero)
    taken = jax.lax.while_loop(lambda carry: jnp.any(carry[1] > 0), move, start)[2]
    lives = jnp.where(toward, step * (taken - jax.random.uniform(keys[3], zero.shape, zero.dtype)), jnp.inf)
    first = jnp.where(jnp.isnan(distance), jnp.nan, jnp.where(distance > 0, lives, 0.0))
    return first, jnp.where(toward | jnp.isnan(first), first, jnp.inf)


@kernel
def shares_by(lives: Float[Array, "n ..."], times: Float[Array, "time ..."]) -> Float[Array, "time ..."]:
    """The share of the lives that are finite and at most each time."""
    shares = jax.lax.map(lambda time: jnp.mean((lives <= time) & (lives < jnp.inf), 0, lives.dtype), times)
    return jnp.where(jnp.isnan(lives[0]), jnp.nan, shares)
