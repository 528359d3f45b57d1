"""First failures on a grid of times for each system, as workflows compute them for many systems at once.

Systems are on the last axis of every array. A score is the normal deviate of a life's CDF, given that the
life is neither 0 nor infinite. It is nearly straight in log time.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from .. import special
from ..arrays import cast, kernel
from ..tiles import TILE, in_tiles
from ..vectorised import fast_expm1
from .first import cause_shares, factor_average, first_probabilities, total_along

_SURVEY = -4.0, -2.25, -0.5, 1.25, 3.0  # Scores of the worst part, between which rough times are found.
_POINTS = 5  # Through which a quantile is interpolated.
_TIME_ERROR = 3e-4  # The most that this may be estimated to miss by, in log time
_SCORE_ERROR = 1.5e-3  # and in score.
_COARSE = 0.01  # A gap gets more times if `_cause_errors` is above this.

PartCdfs = Float[Array, "time part system"]
OnGrid = Float[Array, "time system"]


def _in_tiles(function: Callable[[Any], Any], columns: PyTree, parts: int = 1) -> Any:
    return in_tiles(function, columns, TILE if parts <= 8 else TILE // 8, axis=-1)


@kernel
def exact_on_grid(cdf: PartCdfs, correlation: Array | None, nodes: int) -> tuple[OnGrid, OnGrid]:
    """Each system's CDF and survival probability, by the rule that is accurate far into the tails."""
    cdf = cdf.swapaxes(1, 2)
    return first_probabilities(cdf, 1 - cdf, correlation, nodes)


def _on_grid(cdf: PartCdfs, correlation: Array | None, nodes: int, reach: float) -> tuple[Array, ...]:
    def measure(hazards: Array) -> tuple[Array, Array, Array]:
        total = total_along(hazards, 1)
        return -fast_expm1(-total), jnp.exp(-total), cause_shares(hazards, 1)

    given = cast((cdf, 1 - cdf, correlation), cdf.dtype if correlation is None else jnp.float32)
    return cast(factor_average(measure, *given, nodes, reach), cdf.dtype)


@kernel
def first_on_grid(
    cdf: PartCdfs, correlation: Array | None, nodes: int, reach: float
) -> tuple[OnGrid, OnGrid, Float[Array, "part system"]]:
    """Each system's CDF and survival probability at ascending times, and `cause_shares` between them.

    The rule over the common factor is coarser than float32, which is three times as quick, so it uses that.
    """
    return _in_tiles(lambda tile: _on_grid(tile, correlation, nodes, reach), cdf, cdf.shape[1])


@kernel
def rough_first_times(
    parts: Float[Array, "4 part system"], correlation: Array | None, nodes: int, reach: float, wanted: Array
) -> Float[Array, "score system"]:
    """The log times at which each system would have these scores, if its parts' lives were log-normal.

    Args:
        parts: Their CDFs at 0 and at infinity, and the mean and standard deviation of their log lives.
        correlation, nodes, reach: As for `first_on_grid`.
        wanted: The scores.
    """
    return _in_tiles(
        lambda tile: _rough_times(tile, correlation, nodes, reach, wanted), parts, parts.shape[1]
    )


def _rough_times(parts: Array, correlation: Array | None, nodes: int, reach: float, wanted: Array) -> Array:
    failed, top, centre, width = parts
    counted = (top > failed) & jnp.isfinite(centre + width) & (width > 0)
    mass, centre, width = (
        jnp.where(counted, *one) for one in ((top - failed, 0.0), (centre, 0.0), (width, 1.0))
    )
    likely = jnp.where(mass > mass.max(axis=0) / 2, centre, jnp.inf)
    times = jnp.nan_to_num(jnp.stack([jnp.min(likely + z * width, axis=0) for z in _SURVEY]), posinf=0.0)
    shares = special.cdf(jnp.clip((times[:, None] - centre) / width, -12.0, 12.0).astype(jnp.float32))
    cdfs = jnp.concatenate([failed[None], failed + mass * shares, top[None]])
    cdf, survival, _ = _on_grid(cdfs, correlation, nodes, reach)
    before = cdf[1:-1] - cdf[0]
    after = survival[1:-1] - survival[-1]
    tail = special.rough_deviate(jnp.fmax(jnp.minimum(before, after) / jnp.abs(before + after), 1e-30))
    scores = jnp.where(before < after, -tail, tail)
    # A line through each pair of those points. The first and the last go on a little.
    found = times[0]
    last = len(_SURVEY) - 2
    for step in range(last + 1):
        share = (wanted[:, None] - scores[step]) / jnp.maximum(scores[step + 1] - scores[step], 1e-9)
        found += jnp.clip(share, 0 if step else -2, 1 if step < last else 3) * (times[step + 1] - times[step])
    return found


@kernel
def quantiles_on_grid(
    grid: tuple[OnGrid, OnGrid, OnGrid, Float[Array, "2 system"]], correlation: Array | None, wanted: Any
) -> tuple[Float[Array, "quantile system"], Float[Array, "gap system"]]:
    """Each system's quantiles, and 1 for each gap that needs more times. The first and last are outside.

    Args:
        grid: The log times; the CDF and the survival probability at 0, at those and at infinity; and the
            exact `p_failed` and `p_never`.
        correlation: That of the parts.
        wanted: The probabilities of the quantiles.
    """

    def assess(tile: tuple[Array, ...]) -> tuple[Array, Array]:
        times, cdf, survival, masses = tile
        p = wanted[:, None]
        scores = _scores(cdf[1:-1] - cdf[0], survival[1:-1] - survival[-1])
        needs = _cause_errors(survival, _roughness(times, scores), correlation) > _COARSE
        found, gap, accurate = _interpolated(times, scores, _scores(p - cdf[0], 1 - p - survival[-1]))
        failed = p <= masses[0]
        never = 1 - p <= masses[1]
        gap = jnp.where(accurate | failed | never, -1, gap)
        for own in gap:
            needs |= own == jnp.arange(len(needs))[:, None]
        return jnp.where(failed, 0.0, jnp.where(never, jnp.inf, jnp.exp(found))), needs

    return _in_tiles(assess, grid)


def _scores(before: Array, after: Array) -> Array:
    """The scores of times that have these masses of a life's density on each side."""
    tail = ndtri(jnp.fmax(jnp.minimum(before, after) / jnp.abs(before + after), 1e-300))
    return jnp.where(before < after, tail, -tail)


def _interpolated(times: OnGrid, scores: OnGrid, wanted: Array) -> tuple[Array, Array, Array]:
    """The time at which each life has each `wanted` score, by a polynomial through the nearest points.

    Returns:
        That time; how many times of the grid are before it; and whether it is accurate.
    """
    count = len(times)
    place = jnp.sum(scores[:, None] < wanted, axis=0, dtype=jnp.int32)
    low = jnp.clip(place - 1, 0, count - 2)
    first = jnp.clip(low - 2, 0, count - _POINTS)
    # The two points on either side come first, and then those that are further and further from them.
    order = jnp.array([[0, 1, 2, 3, 4], [1, 2, 0, 3, 4], [2, 3, 1, 4, 0], [3, 4, 2, 1, 0]], jnp.int32)
    nearest = first + order.T[:, low - first]
    lives = jnp.arange(times.shape[1])
    times = times[nearest, lives]
    scores = scores[nearest, lives]
    terms = [times[0]]
    slopes = times
    product = 1.0
    for degree in range(1, _POINTS):
        slopes = (slopes[1:] - slopes[:-1]) / (scores[degree:] - scores[:-degree])
        product = product * (wanted - scores[degree - 1])
        terms.append(slopes[0] * product)
    found = sum(terms)
    span = times[1] - times[0]
    rise = scores[1] - scores[0]
    error = jnp.abs(terms[-1]) + jnp.abs(terms[-2]) / 8
    smooth = (error < _TIME_ERROR) & (error * rise < _SCORE_ERROR * span)
    smooth &= (found >= times[0]) & (found <= times[1])
    straight = times[0] + jnp.clip(jnp.nan_to_num(terms[1]), 0.0, span)
    found = jnp.where(place == count, jnp.inf, jnp.where(smooth, found, straight))
    return found, place, (place > 0) & (place < count) & (smooth | (rise < _SCORE_ERROR) | (span < 1e-9))


def _roughness(times: OnGrid, scores: OnGrid) -> Array:
    """How far each gap's slope is from its neighbours', from 0 to 1. The gaps outside the grid have 1."""
    rises = jnp.diff(scores, axis=0)
    slopes = rises / jnp.diff(times, axis=0)
    changes = jnp.fmin(jnp.abs(jnp.diff(slopes, axis=0)) / jnp.minimum(slopes[1:], slopes[:-1]), 1.0)
    found = jnp.concatenate([changes[:1], jnp.maximum(changes[1:], changes[:-1]), changes[-1:]])
    # Much can hide in a wide gap, whatever its mean slope.
    return jnp.pad(jnp.maximum(found, jnp.minimum(rises - 1, 1.0)), [(1, 1), (0, 0)], constant_values=1.0)


def _cause_errors(survival: OnGrid, roughness: Array, correlation: Array | None) -> Array:
    """In proportion to the failures of each gap between two times that may be given the wrong cause.

    They need two parts to fail in the gap, and the parts' shares of the hazard to change in it.
    """
    failures = survival[:-1] - survival[1:]
    errors = failures * failures / (survival[:-1] + 1e-30) * roughness
    return errors if correlation is None else errors / (1 - correlation)
