"""The fleet's likelihood and its gradient, for many parameter vectors at once.

The filter runs with the drift held at 0, which gives each unit's weighted sums of squares. The random
drift is then integrated out, and its mean profiled out, in closed form. Only the few parameters that
the filter sees are differentiated through it, forwards, so memory follows the units, not the readings.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from ...kernels.arrays import kernel
from ...kernels.boxcox import box_cox
from ...kernels.kalman import Belief, absorb, dot
from ...kernels.parameters import Numbers
from ...kernels.tiles import over_tiles
from ...kernels.trends import increments
from ...kernels.vectorised import fast_log
from ..batching.devices import Devices
from .data import Block
from .layout import Layout

LEAST_DIFFUSION = 1e-7
"""Scaled. It keeps the likelihood finite for readings that lie exactly on a trend."""


NORMAL_DOF = 1e9
"""A `dof` that stands for none."""


class Switches(NamedTuple):
    """What differs between the objectives of a batch, besides the parameters."""

    in_user_units: Numbers  # For each parameter.
    profile: Numbers  # Whether to replace the mean drift by its best value.
    use_dof: Numbers
    use_box_cox: Numbers
    held_out: Numbers  # The fold to leave out.
    l1: Numbers
    l2: Numbers


class Sizes(NamedTuple):
    youngest: Numbers
    span: Numbers
    step: Numbers
    rise: Numbers
    typical: Numbers


class Sums(NamedTuple):
    """Per unit. With e the innovation, f its slope in the drift and r its variance: Σe²/r, Σfe/r, Σff/r."""

    yy: Array
    fy: list[Array]
    ff: list[list[Array]]
    log_det: Array


class Outcome(NamedTuple):
    loss: Numbers  # Penalties less the log-likelihood.
    gradient: Numbers
    log_likelihood: Numbers
    held_out: Numbers  # The log-likelihood of the fold left out.
    drift: Numbers
    information: Numbers  # The precision of the mean drift.
    to_scaled: Numbers  # For each parameter, the factor from the user's units.


def _term_sizes(trend: Any, sizes: Sizes) -> Array:
    """How far each term moves over the ages in the data, with its sign."""
    steps = sizes.span * jnp.linspace(0.0, 1.0, 17)[1:]
    growth = jnp.stack(increments(trend, sizes.youngest + jnp.zeros(16), steps))
    size = jnp.take_along_axis(growth, jnp.argmax(jnp.abs(growth), axis=1)[:, None], axis=1)[:, 0]
    return jnp.where(size == 0, 1.0, size)


def _sums(
    layout: Layout, inner: dict[str, Array], per_term: Array, switches: Switches, block: Block, sizes: Sizes
) -> Sums:
    """Filter with σ²·step + γ² = 1 at the mean step; the true size of the variances factors out."""
    trend = layout.trend(inner["shape"])
    noise_var = inner.get("noise_share", jnp.zeros(()))

    def level(value: Array) -> Array:
        if "box_cox" not in inner:
            return value / sizes.rise
        ratio = jnp.where(switches.use_box_cox & ~jnp.isnan(value), value / sizes.typical, 1.0)
        return (
            jnp.where(switches.use_box_cox, box_cox(ratio, inner["box_cox"]) * sizes.typical, value)
            / sizes.rise
        )

    def visit(index: Array, carry: tuple[Belief, Sums]) -> tuple[Belief, Sums]:
        belief, sums = carry
        age = block.ages[index]
        step = block.steps[index]
        value = block.values[index]
        growth = [term * per_term[j] for j, term in enumerate(increments(trend, age, step))]
        present = ~jnp.isnan(value)
        belief, seen = absorb(
            belief._replace(drift=[jnp.zeros(())] * layout.k),
            growth,
            step * ((1 - noise_var) / sizes.step),
            noise_var,
            level(jnp.where(present, value, sizes.typical)),
            present,
        )
        weighted = [jnp.where(seen.used, f * seen.precision, 0.0) for f in seen.loading]
        sums = Sums(
            sums.yy + seen.error**2 * seen.precision,
            [old + w * seen.error for old, w in zip(sums.fy, weighted, strict=True)],
            [[sums.ff[i][j] + w * seen.loading[j] for j in range(i + 1)] for i, w in enumerate(weighted)],
            sums.log_det + fast_log(seen.variance),
        )
        return belief._replace(drift=[]), sums

    zero = jnp.zeros_like(block.first)
    terms = range(layout.k)
    first = level(block.first)
    belief = Belief(first, [], zero if layout.known_start else zero + noise_var, [zero for _ in terms], None)
    empty = Sums(zero, [zero for _ in terms], [[zero] * (i + 1) for i in terms], zero)
    _, sums = jax.lax.fori_loop(0, jnp.max(block.lengths).astype(int), visit, (belief, empty))
    return sums._replace(ff=[[sums.ff[max(i, j)][min(i, j)] for j in terms] for i in terms])


def _sums_and_slopes(
    layout: Layout, sizes: Sizes, block: Block, unpacked: "_Unpacked", switches: Switches
) -> tuple[Sums, Sums]:
    """A tile's sums, and on a first axis their slopes in each parameter that the filter sees."""
    flat, unravel = jax.flatten_util.ravel_pytree(unpacked.inner)

    def sums(point: Array) -> Sums:
        return _sums(layout, unravel(point), 1 / unpacked.term_sizes, switches, block, sizes)

    return jax.vmap(lambda direction: jax.jvp(sums, (flat,), (direction,)), out_axes=(None, 0))(
        jnp.eye(flat.size)
    )


def _integrate_drift(sums: Sums, root: Array) -> Sums:
    """Average over λ − μ ~ N(0, root·rootᵀ), one independent direction at a time."""
    yy, fy, ff, log_det = sums
    terms = range(len(fy))
    for column in terms:
        direction = [root[i, column] for i in terms]
        pull = [dot(row, direction) for row in ff]
        along = dot(fy, direction)
        spread = 1 + dot(pull, direction)
        yy = yy - along**2 / spread
        log_det = log_det + fast_log(spread)
        fy = [fy[i] - pull[i] * along / spread for i in terms]
        ff = [[ff[i][j] - pull[i] * pull[j] / spread for j in terms] for i in terms]
    return Sums(yy, fy, ff, log_det)


def _misfit(sums: Sums, drift: Array) -> Array:
    mean = list(drift)
    return jnp.maximum(sums.yy - 2 * dot(sums.fy, mean) + dot([dot(row, mean) for row in sums.ff], mean), 0.0)


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan on a small positive matrix. It spares the start-up cost of LAPACK."""
    rows = jnp.concatenate([matrix + jnp.diag(1e-13 * jnp.diag(matrix) + 1e-200), vector[:, None]], axis=1)
    for i in range(len(vector)):
        pivot = rows[i] / rows[i, i]
        rows = (rows - rows[:, i : i + 1] * pivot).at[i].set(pivot)
    return rows[:, -1]


def _best_drift(layout: Layout, sums: Sums, weights: Array, switches: Switches) -> tuple[Array, Array]:
    """Weighted least squares, and its precision. An L1 penalty is met by coordinate descent."""
    precision = jnp.array([[jnp.sum(weights * entry) for entry in row] for row in sums.ff])
    target = jnp.array([jnp.sum(weights * entry) for entry in sums.fy])
    matrix = precision + 2 * switches.l2 * jnp.eye(layout.k)
    drift = _solve(matrix, target)

    def sweep(_: int, drift: Array) -> Array:
        for i in range(layout.k):
            pull = target[i] - matrix[i] @ drift + matrix[i, i] * drift[i]
            drift = drift.at[i].set(
                jnp.sign(pull) * jnp.maximum(jnp.abs(pull) - switches.l1, 0.0) / matrix[i, i]
            )
        return drift

    return jax.lax.fori_loop(0, 500, sweep, drift) if layout.penalised else drift, precision


class _Unpacked(NamedTuple):
    """One parameter vector, taken apart."""

    scaled: dict[str, Array]
    to_scaled: Array
    power: Array
    term_sizes: Array
    total_var: Array
    inner: dict[str, Array]  # What the filter sees.


def _unpack(layout: Layout, sizes: Sizes, vector: Array, switches: Switches) -> _Unpacked:
    raw = layout.split(vector)
    power = jnp.where(switches.use_box_cox, raw["box_cox"][0], 1.0)
    per_level = sizes.typical ** (1 - power) / sizes.rise
    term_sizes = _term_sizes(layout.trend(raw["shape"]), sizes)
    per_drift = per_level * term_sizes
    to_scaled = layout.join(
        drift=per_drift,
        drift_root=per_drift[layout.root_rows],
        diffusion=per_level * jnp.sqrt(sizes.step),
        noise=per_level,
    )
    p = layout.split(jnp.where(switches.in_user_units, vector * to_scaled, vector))

    noise_var = p["noise"][0] ** 2
    total_var = p["diffusion"][0] ** 2 + LEAST_DIFFUSION**2 + noise_var
    inner = {"shape": p["shape"]}
    if layout.noise:
        inner["noise_share"] = noise_var / total_var
    if layout.box_cox:
        inner["box_cox"] = power
    return _Unpacked(p, to_scaled, power, term_sizes, total_var, inner)


def _loss(
    vector: Array, switches: Switches, filtered: tuple[Sums, Sums], layout: Layout, units: Block, sizes: Sizes
) -> tuple[Array, tuple[Array, ...]]:
    p, to_scaled, power, term_sizes, total_var, inner = _unpack(layout, sizes, vector, switches)
    # The sums enter as their own linearisation, so that a reverse pass stops short of the filter.
    flat = jax.flatten_util.ravel_pytree(inner)[0]
    change = flat - jax.lax.stop_gradient(flat)
    growth = jax.lax.stop_gradient(term_sizes) / term_sizes
    sums = jax.tree.map(
        lambda value, slope: value + sum(change[i] * slope[i] for i in range(flat.size)), *filtered
    )
    n = units.lengths
    log_values = units.log_values
    covariates = units.covariates
    folds = units.folds

    speed = jnp.exp(jnp.sum(covariates * p["effect"], axis=-1))
    sums = Sums(
        sums.yy / total_var,
        [entry * growth[i] * speed / total_var for i, entry in enumerate(sums.fy)],
        [
            [entry * growth[i] * growth[j] * speed**2 / total_var for j, entry in enumerate(row)]
            for i, row in enumerate(sums.ff)
        ],
        sums.log_det + n * jnp.log(total_var),
    )
    sums = _integrate_drift(sums, layout.root(p["drift_root"]))

    # At its optimum the mean drift adds nothing to the gradient, so it is found outside the derivative.
    used = folds != switches.held_out
    dof = p["dof"][0]
    still, still_dof = jax.lax.stop_gradient((sums, dof))
    best = _best_drift(layout, still, used.astype(float), switches)
    if layout.dof:

        def reweigh(_: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
            weights = jnp.where(
                switches.use_dof, (still_dof + n) / (still_dof + _misfit(still, best[0])), 1.0
            )
            return _best_drift(layout, still, used * weights, switches)

        best = jax.lax.fori_loop(0, 25, reweigh, best)
    drift = p["drift"] + jax.lax.stop_gradient(jnp.where(switches.profile, best[0] - p["drift"], 0.0))

    q = _misfit(sums, drift)
    each = -q / 2
    if layout.dof:
        constant = gammaln((dof + n) / 2) - gammaln(dof / 2) - n / 2 * jnp.log(dof / 2)
        each = jnp.where(
            switches.use_dof & (dof < NORMAL_DOF), constant - (dof + n) / 2 * jnp.log1p(q / dof), each
        )
    each += (
        (power - 1) * log_values - sums.log_det / 2 - n * (jnp.log(sizes.rise) + math.log(2 * math.pi) / 2)
    )
    likelihood = jnp.sum(jnp.where(used, each, 0.0))
    penalty = switches.l1 * jnp.sum(jnp.abs(drift)) + switches.l2 * (
        jnp.sum(drift**2) + jnp.sum(p["drift_root"] ** 2)
    )
    return penalty - likelihood, (likelihood, jnp.sum(jnp.where(used, 0.0, each)), drift, best[1], to_scaled)


@kernel
def evaluate(
    layout: Layout,
    vectors: Numbers,
    batch: Switches,
    blocks: tuple[Block, ...],
    sizes: Sizes,
    devices: Devices,
) -> Outcome:
    unpacked = jax.vmap(partial(_unpack, layout, sizes))(vectors, batch)

    def filtered(block: Block) -> tuple[Sums, Sums]:
        def tile(units: Block) -> tuple[Sums, Sums]:
            return jax.vmap(partial(_sums_and_slopes, layout, sizes, units))(unpacked, batch)

        tiles = over_tiles(tile, block, jnp.sum(block.lengths[:, 0] > 0))
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], block.first.size), tiles
        )

    def per_unit(*leaves: Array) -> Array:
        return jnp.concatenate(
            [leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]) for leaf in leaves]
        )

    def outcome(vector: Array, switches: Switches, sums: tuple[Sums, Sums]) -> Outcome:
        (loss, extras), gradient = jax.value_and_grad(_loss, has_aux=True)(
            vector, switches, sums, layout, units, sizes
        )
        return Outcome(loss, gradient, *extras)

    units = jax.tree.map(per_unit, *(block._replace(ages=None, steps=None, values=None) for block in blocks))
    sums = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *map(filtered, blocks))
    return devices.share(jax.vmap(outcome)(vectors, batch, sums))
