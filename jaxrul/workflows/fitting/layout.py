"""Where each parameter sits in the vector that the optimiser moves."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...kernels.processes.wiener import MOST_DOF
from ...kernels.trends import Sum, parts, term_count
from .plan import Plan, is_fitted, trend_parameters

SCALARS = {"diffusion": None, "noise": 0.0, "dof": MOST_DOF, "box_cox": 1.0}
"""The single numbers that the fast likelihood knows, each with its value where a model lacks it."""


class Layout(eqx.Module):
    """The static part of a fit. Its flags only spare work: an objective can switch off what is here."""

    template: Any
    k: int = eqx.field(static=True)
    shapes: int = eqx.field(static=True)
    covariates: int = eqx.field(static=True)
    noise: bool = eqx.field(static=True)
    dof: bool = eqx.field(static=True)
    box_cox: bool = eqx.field(static=True)
    known_start: bool = eqx.field(static=True)
    penalised: bool = eqx.field(static=True)

    def __init__(self, plans: list[Plan], penalised: bool = False) -> None:
        self.template = plans[0].trend
        self.k = term_count(plans[0].trend)
        self.shapes = len(trend_parameters(self.template))
        self.covariates = len(plans[0].covariates)
        self.known_start = plans[0].start is not None
        self.noise, self.dof, self.box_cox = (
            any(plan.uses(name) for plan in plans) for name in ("noise", "dof", "box_cox")
        )
        self.penalised = penalised

    @property
    def slices(self) -> dict[str, slice]:
        sizes = {"drift": self.k, "drift_root": self.k * (self.k + 1) // 2, **dict.fromkeys(SCALARS, 1)}
        sizes |= {"shape": self.shapes, "effect": self.covariates}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def size(self) -> int:
        return self.slices["effect"].stop

    @property
    def root_rows(self) -> np.ndarray:
        return np.tril_indices(self.k)[0]

    def split(self, vector: Any) -> dict[str, Any]:
        return {name: vector[where] for name, where in self.slices.items()}

    def join(self, **pieces: Array) -> Array:
        """A vector of ones, but for the pieces given."""
        return jnp.concatenate(
            [jnp.broadcast_to(pieces.get(name, 1.0), at.stop - at.start) for name, at in self.slices.items()]
        )

    def root(self, entries: Any) -> Any:
        """The lower-triangular factor of the drift covariance."""
        index = np.zeros((self.k, self.k), int)
        index[np.tril_indices(self.k)] = np.arange(len(entries))
        return entries[index] * np.tri(self.k)

    def trend(self, values: Any) -> Any:
        """The template with these values for its parameters."""
        taken = 0

        def fill(leaf: Any) -> Any:
            nonlocal taken
            if not eqx.is_inexact_array(leaf):
                return leaf
            taken += math.prod(leaf.shape)
            return values[taken - math.prod(leaf.shape) : taken].reshape(leaf.shape)

        terms = tuple(jax.tree.map(fill, part) if is_fitted(part) else part for part in parts(self.template))
        return Sum(terms) if isinstance(self.template, Sum) else terms[0]
