"""Many L-BFGS searches in step. Optax gives the directions, and each has its own line search.

The loop is on the host, so the objective compiles once and alone, and a search that meets NaN backs off
or stops without being mistaken for one that converged.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...kernels.arrays import kernel
from ...kernels.parameters import Numbers
from ..arrays import Floats, Mask
from ..batching.padding import padded

if TYPE_CHECKING:
    import optax

_LONGEST_STEP = 2.0
_MOST_TRIALS = 14


class Minimum(NamedTuple):
    point: Floats
    loss: Floats
    converged: Mask


def _lbfgs() -> "optax.GradientTransformation":
    import optax  # Only tracing needs it, and a run with a warm cache traces nothing.

    return optax.scale_by_lbfgs(memory_size=20)


@kernel
def _empty_memory(point: Floats) -> list[Array]:
    return jax.tree.leaves(jax.vmap(_lbfgs().init)(point))


@kernel
def _directions(
    memory: list[Array], point: Numbers, gradient: Numbers, moved: Numbers, fresh: Numbers
) -> tuple[list[Array], Array]:
    def one(memory: list[Array], point: Array, gradient: Array, moved: Array, fresh: Array) -> PyTree:
        memory = [jnp.where(fresh, jnp.zeros_like(leaf), leaf) for leaf in memory]
        state = jax.tree.unflatten(jax.tree.structure(_lbfgs().init(point)), memory)
        direction, after = _lbfgs().update(gradient, state, point)
        return jax.tree.map(functools.partial(jnp.where, moved), jax.tree.leaves(after), memory), direction

    return jax.vmap(one)(memory, point, gradient, moved, fresh)


def minimise(
    function: Callable[[Floats], tuple[Floats, Floats]],
    point: Floats,
    most_steps: int,
    tolerance: float = 1e-9,
    report: Callable[[float], None] | None = None,
    patience: int = 2,
) -> Minimum:
    """Minimise each row of `point`. `function` gives every row's losses and gradients.

    A search has converged when its quadratic model promises less than `tolerance`, `patience` times running,
    or when rounding stops even a steepest-descent search while little is promised.
    """

    def guarded(point: Floats) -> tuple[Floats, Floats]:
        loss, gradient = function(point)
        sound = np.isfinite(loss) & np.isfinite(gradient).all(axis=1)
        return np.where(sound, loss, np.inf), np.where(sound[:, None], gradient, 0.0)

    searches = len(point)
    point = point.copy()
    loss, gradient = guarded(point)
    # So that few sizes are compiled.
    shape = 8 if searches <= 8 else 64 * -(-searches // 64), 16 * -(-point.shape[1] // 16)
    memory = _empty_memory(np.zeros(shape))
    direction = np.zeros_like(point)
    active = np.isfinite(loss)
    converged = np.zeros(searches, bool)
    moved = active.copy()
    fresh = active.copy()
    step, low, high, promise = np.zeros((4, searches))
    trials, calm = np.zeros((2, searches), int)

    for count in range(most_steps):
        if moved.any():
            widened = (np.pad(part, [(0, 0), (0, shape[1] - part.shape[1])]) for part in (point, gradient))
            memory, found = _directions(
                memory, *(padded(part, shape[0]) for part in (*widened, moved, fresh))
            )
            direction[moved] = -np.asarray(found)[:searches, : point.shape[1]][moved]
            gain = -np.sum(gradient * direction, axis=1)
            promise = np.where(moved & (~fresh | (count == 0)), np.abs(gain), promise)
            calm = np.where(
                moved, np.where(np.abs(gain) < tolerance + 1e-14 * np.abs(loss), calm + 1, 0), calm
            )
            converged |= active & moved & ((calm >= patience) | ~gradient.any(axis=1))
            active &= ~converged
            longest = _LONGEST_STEP / np.maximum(np.abs(direction).max(axis=1), 1e-300)
            step[moved] = np.minimum(longest, 1.0)[moved]
            low[moved] = 0.0
            high[moved] = np.inf
            trials[moved] = 0
        if report:
            report(max(count / most_steps, float(np.mean(~active))))
        if not active.any():
            break

        # A weak Wolfe search, which keeps the curvature that L-BFGS remembers positive.
        trial = point + np.where(active, step, 0.0)[:, None] * direction
        new_loss, new_gradient = guarded(trial)
        slope, new_slope = (np.sum(g * direction, axis=1) for g in (gradient, new_gradient))
        with np.errstate(invalid="ignore", divide="ignore"):
            fell = (slope < 0) & (new_loss <= loss + 1e-4 * step * slope + 1e-14 * np.abs(loss))
            parabola = np.nan_to_num(-slope * step / (2 * (new_loss - loss - slope * step)), nan=0.1)
        flattened = new_slope >= 0.9 * slope
        far = step * np.abs(direction).max(axis=1) >= _LONGEST_STEP
        trials += 1
        moved = active & fell & (flattened | far | (trials >= _MOST_TRIALS))
        point[moved] = trial[moved]
        loss[moved] = new_loss[moved]
        gradient[moved] = new_gradient[moved]
        low = np.where(fell, step, low)
        high = np.where(fell, high, step)
        shorter = np.where(low > 0, (low + high) / 2, step * np.clip(parabola, 0.1, 0.5))
        step = np.where(np.isinf(high), 4 * step, shorter)

        # A search that fails is tried once more with an empty memory.
        failed = active & ~moved & ((trials >= _MOST_TRIALS) | ~(slope < 0) | (calm > 0) & ~fell)
        ended = failed & (fresh | (calm > 0))
        converged |= ended & (promise < 1e-4)
        active &= ~ended
        fresh = np.where(moved, new_slope <= slope, fresh) | (failed & ~ended)
        moved |= failed & ~ended
    return Minimum(point, loss, converged)


def curvature(gradients: Callable[[Floats], Floats], point: Floats, nudges: Floats) -> Floats:
    """The Hessian along each pair of `nudges`, which are rows, by central differences of the gradient."""
    ahead, behind = np.split(gradients(point + np.concatenate([nudges, -nudges])), 2)
    hessian = (ahead - behind) @ nudges.T / 2
    return (hessian + hessian.T) / 2
