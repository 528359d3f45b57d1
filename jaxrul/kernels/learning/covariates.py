"""Drift that depends on a unit's covariates, through any Equinox module."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..arrays import cast, floating, kernel
from ..processes import Mixture


class CovariateDrift(eqx.Module):
    """Gives each unit its own prior drift from covariates x that stay fixed over its life.

        link="log"        λ = exp(g(x))·λ₀    keeps the sign, and the spread grows with the mean
        link="identity"   λ = g(x) + λ₀       in the drift's own units, and the spread stays

    Here λ₀ ~ N(drift, drift_cov) is the model's. Readings then update λ as usual. With a linear g, the log
    link is the log-linear law of accelerated tests. Scale covariates to about 1 first.

    Attributes:
        network: g, such as `eqx.nn.Linear` or `eqx.nn.MLP`. It maps one unit's covariates to one number,
            or to one for each of the trend's k terms.
        link: "log" or "identity", as above.
    """

    network: Callable[[Array], Array]
    link: Literal["log", "identity"] = eqx.field(static=True, default="log")

    def __check_init__(self) -> None:
        if not callable(self.network):
            raise TypeError(f"network must be a module such as eqx.nn.Linear; got {self.network!r}")
        if self.link not in ("log", "identity"):
            raise ValueError(f'link must be "log" or "identity"; got {self.link!r}')

    def __call__(self, model: Any, covariates: Float[ArrayLike, "... covariate"]) -> Any:
        """The model of units with these covariates. Pad them with any finite number, not with NaN."""
        if isinstance(model, Mixture):
            return model.replace(members=[self(member, covariates) for member in model.members])
        x = floating(covariates)
        if x.ndim == 0:
            raise ValueError("covariates need a last axis, with one number for each covariate")
        return eqx.tree_at(lambda model: (model.drift, model.drift_cov), model, _prior(self, model, x))


@kernel
def _prior(module: CovariateDrift, model: Any, x: Array) -> tuple[Array, Array]:
    mean, cov = cast(model.drift_prior(), x.dtype)
    network = cast(module.network, x.dtype)
    k = model.n_terms
    effect = jax.vmap(lambda unit: jnp.ravel(network(unit)))(x.reshape((-1, x.shape[-1])))
    count = effect.shape[-1]
    if count not in (1, k):
        raise ValueError(f"the network must give one number, or one for each of {k} terms; got {count}")
    effect = effect.reshape((*x.shape[:-1], count))
    if module.link == "identity":
        return mean + effect, cov
    factor = jnp.exp(effect)
    return mean * factor, cov * factor[..., :, None] * factor[..., None, :]
