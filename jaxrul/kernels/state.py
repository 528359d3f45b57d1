"""What the filter knows about each unit."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import guarded_divide
from .parameters import Declared


class UnitStates(Declared):
    """Arrays whose leading axes are units. Index it to take some of them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.level.shape  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def dtype(self) -> Any:
        """What kernels compute in. Workflows give NumPy float64, which is float32 to JAX unless x64 is on."""
        return jax.dtypes.canonicalize_dtype(self.level.dtype)  # pyright: ignore[reportAttributeAccessIssue]

    def __getitem__(self, index: Any) -> Self:
        chosen = index if isinstance(index, tuple) else (index,)
        batch = len(self.shape)
        return jax.tree.map(lambda leaf: leaf[chosen + (slice(None),) * (leaf.ndim - batch)], self)


class State(UnitStates):
    """The law of a unit's level X and drift λ at the age of its last reading.

    It is kept as λ ~ N(drift, scale·drift_spread) and X | λ ~ N(level + couplingᵀ(λ − drift),
    scale·level_spread), a form in which no variance comes from a subtraction. With `dof` the law is
    Student-t and the variances are its squared scales. A unit with no reading has NaN time and level.

    Attributes:
        time: The age that the state describes.
        level: The mean of X, on the transformed scale.
        drift: The mean of λ.
        level_spread: The variance of X given λ, before `scale`.
        coupling: How the mean of X moves with λ, of shape (..., k).
        drift_spread: The covariance of λ before `scale`, of shape (..., k, k).
        scale: The factor on every variance, σ² and γ² included: (dof + q)/(dof + n), or 1 without `dof`.
        dof: The model's degrees of freedom plus the number of readings used, or None.
    """

    time: Float[Array, "..."]
    level: Float[Array, "..."]
    drift: Float[Array, "... k"]
    level_spread: Float[Array, "..."]
    coupling: Float[Array, "... k"]
    drift_spread: Float[Array, "... k k"]
    scale: Float[Array, "..."]
    dof: Float[Array, "..."] | None

    @staticmethod
    def from_moments(
        time: Array, level: Array, drift: Array, level_var: Array, level_drift_cov: Array, drift_var: Array
    ) -> "State":
        """The normal law of a level and one drift, for a process of your own. The arrays broadcast.

        Args:
            time: The age that it describes.
            level, drift: The means.
            level_var, level_drift_cov, drift_var: The variances, and the covariance.
        """
        moments = jnp.broadcast_arrays(time, level, drift, level_var, level_drift_cov, drift_var)
        time, level, drift, level_var, level_drift_cov, drift_var = moments
        coupling = guarded_divide(level_drift_cov, drift_var)
        spread = jnp.maximum(level_var - coupling * level_drift_cov, 0.0)
        terms = drift[..., None], spread, coupling[..., None], drift_var[..., None, None]
        return State(time, level, *terms, jnp.ones_like(level), None)

    def _without_level(self) -> "State":
        """The same drift, with a level that the next reading will set."""
        unknown = jnp.full_like(self.level, jnp.nan)
        return self.replace(time=unknown, level=unknown, coupling=jnp.zeros_like(self.coupling))

    @property
    def drift_cov(self) -> Float[Array, "... k k"]:
        return self.scale[..., None, None] * self.drift_spread

    @property
    def level_drift_cov(self) -> Float[Array, "... k"]:
        return jnp.sum(self.drift_cov * self.coupling[..., None, :], axis=-1)

    @property
    def level_var(self) -> Float[Array, "..."]:
        return self.scale * self.level_spread + jnp.sum(self.level_drift_cov * self.coupling, axis=-1)


class MixtureState(UnitStates):
    """Weighted states: one for each member of a `Mixture`, or for each part of a Gaussian-mixture start.

    Attributes:
        members: The states, each with the batch's shape.
        weights: Each unit's weights. A member that cannot take the unit's readings has weight 0.
        level: The weighted level: in the user's units for a `Mixture`, whose members' scales differ.
    """

    members: tuple[State, ...]
    weights: Float[Array, "... member"]
    level: Float[Array, "..."]

    @property
    def time(self) -> Float[Array, "..."]:
        return self.members[0].time

    @property
    def drift(self) -> Float[Array, "... k"]:
        """The drift of each unit's heaviest member, where the members have as many terms."""
        if len({member.drift.shape for member in self.members}) > 1:
            raise AttributeError("the members have different numbers of drifts: use .members[i].drift")
        heaviest = jnp.argmax(self.weights, axis=-1)[..., None, None]
        drifts = jnp.stack([member.drift for member in self.members], axis=-1)
        return jnp.take_along_axis(drifts, heaviest, axis=-1)[..., 0]


AnyState = State | MixtureState
