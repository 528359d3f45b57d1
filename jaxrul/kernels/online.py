"""Bayes and EM updates from a unit's own readings, for a unit with no fleet to learn from."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import cast, guarded_divide, guarded_sqrt, is_traced, kernel
from .kalman import Belief, absorb
from .parameters import declared
from .processes import Wiener
from .readings import Readings
from .state import State
from .trends import Linear

Variant = Literal["once", "published"]


class OnlineFit(eqx.Module):
    """What `online_em` has learnt. Each array holds its value through gaps and padding.

    Attributes:
        model: With each unit's own diffusion, and the drift prior that its next reading would meet.
        state: Each unit's level and drift. `remaining_life` takes it with `model`.
        drift: μₖ, the posterior mean of the drift after each reading.
        drift_var: Its posterior variance.
        diffusion: σₖ, the estimate after each reading.
        path_mse: The mean over i ≤ k of (xᵢ − μᵢtᵢ)², with x and t counted from the unit's start, on the
            transformed scale. It is 0 until the first step.
    """

    model: Wiener
    state: State
    drift: Float[Array, "... reading"]
    drift_var: Float[Array, "... reading"]
    diffusion: Float[Array, "... reading"]
    path_mse: Float[Array, "... reading"]


class _Path(NamedTuple):
    """A unit's readings so far, as the sums that the updates need."""

    time: Array
    level: Array
    n: Array  # The number of steps.
    span: Array  # ΣΔt
    rise: Array  # ΣΔx
    scatter: Array  # Σ (Δx − Δt·rise/span)² / Δt


class _Estimate(NamedTuple):
    drift: Array
    drift_var: Array
    diffusion_var: Array


def online_em(
    model: Wiener, readings: Readings, *, variant: Variant = "once", steps: int = 1, history: bool = False
) -> OnlineFit:
    """Learn each unit's drift and diffusion from its own readings, at a constant cost for each.

    This is the cylinder algorithm of Li, Yuan, He and Wang. After reading k, Bayes' rule gives the drift's
    posterior N(μₖ, Σₖ), and EM gives σₖ² = the mean over j ≤ k of E[(Δxⱼ − λΔtⱼ)²]/Δtⱼ. Lives take σₖ
    as known, so they are too narrow over the first few readings.

    Args:
        model: The first guess: `drift` and `drift_cov` are the prior, and `diffusion` is σ₀. It needs a
            linear trend, and neither noise nor dof. If unsure of the drift, make `drift_cov` large: under a
            narrow prior that is wrong, the misfit is taken for diffusion.
        readings: Histories of shape (..., reading), with NaN for gaps.
        variant: "once" keeps the first prior, so each reading counts once and the state is what
            `kalman_filter` gives at σₖ. "published" makes each posterior the prior for all the readings
            again: it forgets a bad guess sooner, but Σₖ falls as 1/k² and its intervals are far too narrow.
        steps: EM steps for each reading. With 0, σ stays as given, which is Bayes with a fixed prior.
        history: Give `model` and `state` after every reading, on a new last batch axis.

    Returns:
        An `OnlineFit`: the `model` and `state` for `remaining_life`, and the `drift`, `drift_var`,
        `diffusion` and `path_mse` after each reading.
    """
    if variant not in ("once", "published"):
        raise ValueError(f'variant must be "once" or "published"; got {variant!r}')
    if not isinstance(steps, int) or steps < (variant == "published"):
        raise ValueError(f'steps must be a whole number of at least 1, or 0 for "once"; got {steps!r}')
    if not isinstance(model, Wiener) or not isinstance(model.trend, Linear) or model.dof is not None:
        raise ValueError(
            "online_em learns one drift and diffusion, so it needs a single Wiener model with a linear trend "
            "and no dof; try kalman_filter"
        )
    if not is_traced(model.noise) and np.any(model.noise):
        raise ValueError("online_em takes readings as exact, so noise must be 0; try kalman_filter")
    if variant == "published" and model.direction is None and not is_traced(model):
        # Its prior moves with the readings, and a dip must not turn the direction of wear.
        model = model.replace(direction="down" if np.all(model.drift < 0) else "up")
    return _online(model, readings, variant == "published", steps, history)


def _extend(path: _Path, time: Array, level: Array, present: Array) -> tuple[_Path, Array]:
    """The path with one more reading, and where that made a step."""
    first = present & jnp.isnan(path.time)
    moved = present & (time > path.time)
    dt = jnp.where(moved, time - path.time, 0.0)
    dx = jnp.where(moved, level - path.level, 0.0)
    span = path.span + dt
    # Welford's update, since Σ Δx²/Δt − rise²/span cancels when the diffusion is small.
    miss = dx - dt * guarded_divide(path.rise, path.span)
    scatter = path.scatter + miss * guarded_divide(miss, dt) * guarded_divide(path.span, span)
    time = jnp.where(first | moved, time, path.time)
    level = jnp.where(first | moved, level, path.level)
    return _Path(time, level, path.n + moved.astype(dt.dtype), span, path.rise + dx, scatter), moved


def _bayes(prior: _Estimate, path: _Path, diffusion_var: Array) -> _Estimate:
    """The paper's (10) and (11). Only the ends of an exact path bear on its drift, so it is one reading."""
    zero = jnp.zeros_like(path.span)
    belief = Belief(zero, [prior.drift], zero, [zero], [[prior.drift_var]])
    after, _ = absorb(belief, [path.span], diffusion_var * path.span, zero, path.rise, path.span > 0)
    assert after.drift_spread is not None
    return _Estimate(after.drift[0], after.drift_spread[0][0], diffusion_var)


def _maximise(posterior: _Estimate, path: _Path) -> _Estimate:
    """The paper's (18)."""
    gap = guarded_divide(path.rise, path.span) - posterior.drift
    squares = path.scatter + path.span * (gap**2 + posterior.drift_var)
    return posterior._replace(diffusion_var=guarded_divide(squares, path.n))


@kernel
def _online(model: Wiener, readings: Readings, published: bool, steps: int, history: bool) -> OnlineFit:
    model = cast(model, readings.dtype)
    before = model.unread(readings)
    zero = jnp.zeros_like(before.level)
    # Under a trace, noise could not be refused, so it spoils the answer instead.
    diffusion_var = jnp.where(model.noise == 0, model.diffusion**2, jnp.nan) + zero
    guess = _Estimate(before.drift[..., 0], before.drift_spread[..., 0, 0], diffusion_var)

    def visit(carry: Any, reading: tuple[Array, Array]) -> tuple[Any, Any]:
        path, known, squares = carry
        time, value = reading
        present = ~jnp.isnan(value) & ~jnp.isnan(time)
        path, moved = _extend(path, time, model.transform(jnp.where(present, value, 1.0)), present)

        def improve(_: int, now: _Estimate) -> _Estimate:
            return _maximise(_bayes(now if published else guess, path, now.diffusion_var), path)

        found = jax.lax.fori_loop(0, steps, improve, known)
        found = found if published else _bayes(guess, path, found.diffusion_var)
        known = jax.tree.map(lambda new, old: jnp.where(moved, new, old), found, known)
        squares += jnp.where(moved, (path.rise - known.drift * path.span) ** 2, 0.0)
        return (path, known, squares), (path.time, path.level, known, guarded_divide(squares, path.n))

    opening = _Path(before.time, before.level, zero, zero, zero, zero), guess, zero
    (path, known, _), trail = jax.lax.scan(visit, opening, readings._by_reading())
    times, levels, each, path_mse = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), trail)
    if history:
        axes = {name: getattr(model, name) for name, one in declared(model).items() if not one.axes}
        model = model.replace(**jax.tree.map(lambda leaf: leaf[..., None], axes))
        guess = jax.tree.map(lambda leaf: leaf[..., None], guess)
        known = each
        state = _state(times, levels, each)
    else:
        state = _state(path.time, path.level, known)
    prior = known if published else guess
    model = model.replace(
        drift=prior.drift[..., None],
        drift_cov=prior.drift_var[..., None, None],
        diffusion=guarded_sqrt(known.diffusion_var),
    )
    return OnlineFit(model, state, each.drift, each.drift_var, guarded_sqrt(each.diffusion_var), path_mse)


def _state(time: Array, level: Array, known: _Estimate) -> State:
    zero = jnp.zeros_like(level)
    drift = known.drift[..., None]
    spread = known.drift_var[..., None, None]
    return State(time, level, drift, zero, zero[..., None], spread, zero + 1, None)
