"""A clock of exposure whose pace changes at known times."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float


class Pace(NamedTuple):
    """The exposure for each unit of time, in steps: `rates[k]` from `starts[k]` until the next start.

    The starts are in order, and every rate is positive. `xp` is NumPy or `jax.numpy`.
    """

    starts: Float[Array, "... step"]
    rates: Float[Array, "... step"]

    def since(self, xp: Any, time: Any) -> "Pace":
        """The same on a clock that is 0 at this time. The first step reaches back to it."""
        starts = xp.maximum(self.starts[..., 1:] - time[..., None], 0.0)
        return Pace(xp.concatenate([0 * starts[..., :1], starts], axis=-1), self.rates)

    def at(self, xp: Any, time: Any) -> Any:
        """The rate at a time from 0 on."""
        begun = (time[..., None] >= _like(self.starts, time)).astype(self.rates.dtype)
        current = begun - xp.concatenate([begun[..., 1:], 0 * begun[..., :1]], axis=-1)
        return xp.sum(current * _like(self.rates, time), axis=-1)

    def exposure(self, xp: Any, time: Any) -> Any:
        """∫ rate from 0 until a time."""
        starts, rates = (_like(one, time) for one in self)
        spent = xp.clip(time[..., None] - starts[..., :-1], 0.0, xp.diff(starts, axis=-1))
        return xp.sum(rates[..., :-1] * spent, axis=-1) + rates[..., -1] * xp.maximum(
            time - starts[..., -1], 0.0
        )

    def time(self, xp: Any, exposure: Any) -> Any:
        """The inverse of `exposure`."""
        reached = xp.cumsum(self.rates[..., :-1] * xp.diff(self.starts, axis=-1), axis=-1)
        starts = xp.concatenate([0 * reached[..., :1], reached], axis=-1)
        return Pace(starts, 1 / self.rates).exposure(xp, exposure)


def _like(steps: Any, time: Any) -> Any:
    """With the leading axes that the times have besides the batch's."""
    return steps[(None,) * (time.ndim + 1 - steps.ndim)]
