"""A life as seen some time after its state, and on another clock."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import checkpointed_cond, guarded_log, kernel, log_add, log_subtract
from .base import Life
from .pace import Pace

_SURELY_FAILED = 0.999


class RestatedLife(Life):
    """max(L − wait, 0) / acceleration, for the whole life L given that it is not in the mass `excluded`.

    With a `pace`, it is the time by which that has added up to L − wait.
    """

    whole: Life
    wait: Array
    acceleration: Array
    pace: Pace | None
    excluded: Array
    passed: Array  # The mass of the whole life's density before `wait`.
    p_failed: Array
    p_never: Array

    def _own_time(self, time: Array) -> Array:
        return self.wait + (self.acceleration * time if self.pace is None else self.pace.exposure(jnp, time))

    def _time_for(self, exposure: Array) -> Array:
        return exposure / self.acceleration if self.pace is None else self.pace.time(jnp, exposure)

    def _slope(self, time: Array) -> Array:
        return (self.acceleration if self.pace is None else self.pace.at(jnp, time)) / (1 - self.excluded)

    def _tails(self, time: Array) -> tuple[Array, Array]:
        before, after = self.whole._tails(self._own_time(time))
        return (before - self.passed) / (1 - self.excluded), after / (1 - self.excluded)

    def _log_tails(self, time: Array) -> tuple[Array, Array]:
        before, after = self.whole._log_tails(self._own_time(time))
        kept = jnp.log1p(-self.excluded)
        return log_subtract(before, guarded_log(self.passed)) - kept, after - kept

    def _log_masses(self) -> tuple[Array, Array]:
        failed, never = self.whole._log_masses()
        failed = log_add(log_subtract(failed, guarded_log(self.excluded)), guarded_log(self.passed))
        return jnp.where(self.excluded > 0, guarded_log(self.p_failed), failed), never - jnp.log1p(
            -self.excluded
        )

    def _density(self, time: Array) -> Array:
        return self.whole._density(self._own_time(time)) * self._slope(time)

    def _log_density(self, time: Array) -> Array:
        return self.whole._log_density(self._own_time(time)) + jnp.log(self._slope(time))

    def _solve(self, below: Array, above: Array) -> Array:
        kept = 1 - self.excluded
        time = self.whole._solve(jnp.where(below > 0, below * kept + self.passed, below), above * kept)
        return self._time_for(jnp.maximum(time - self.wait, 0.0))

    def _typical(self) -> tuple[Array, Array]:
        centre, width = self.whole._typical()
        left = jnp.maximum(centre - self.wait, centre * width)
        return self._time_for(left), jnp.minimum(width * centre / left, 1.0)

    def _has_moment(self, order: int) -> Array:
        return self.whole._has_moment(order)


@kernel
def restated_life(whole: Life, wait: Array, acceleration: Array, running: Any) -> RestatedLife:
    """What is left of a life after a wait, where the life's own clock runs at `acceleration` times ours.

    Units that are `running` are known not to have failed at the state, unless they are past all doubt.
    """
    excluded = jnp.where(running & (whole.p_failed < _SURELY_FAILED), whole.p_failed, 0.0)
    waited = wait > 0
    passed = checkpointed_cond(
        jnp.any(waited),
        lambda: jnp.where(waited, jnp.maximum(whole._tails(jnp.where(waited, wait, 1.0))[0], 0.0), 0.0),
        lambda: jnp.zeros_like(whole.p_failed),
    )
    failed = jnp.minimum((whole.p_failed - excluded + passed) / (1 - excluded), 1.0)
    return RestatedLife(
        whole=whole,
        wait=wait,
        acceleration=acceleration,
        pace=None,
        excluded=excluded,
        passed=passed,
        p_failed=failed,
        p_never=whole.p_never / (1 - excluded),
    )
