"""jaxrul's modules inside a Flax NNX model. It needs the `flax` extra."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from flax import nnx  # pyright: ignore[reportMissingImports]

__all__ = ["ToNNX"]


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A module with 0 for each leaf. It is no pytree, so NNX does not look inside."""

    module: Any


class ToNNX(nnx.Module):
    """An Equinox module as an NNX one, with an `nnx.Param` for each of its floating-point arrays.

    One `nnx.Param` cannot hold a whole module: `nnx.Optimizer` loses the module's type on its first update.

    Args:
        module: Such as a `TrainableWiener`, a `HealthIndex` or a `CovariateDrift`.
    """

    def __init__(self, module: Any) -> None:
        leaves, structure = jax.tree.flatten(module)
        # Equinox's tree definitions do not survive copying, but the modules themselves do.
        self.skeleton = nnx.static(_Skeleton(jax.tree.unflatten(structure, [0] * len(leaves))))
        self.leaves = nnx.List(nnx.Param(leaf) if eqx.is_inexact_array(leaf) else leaf for leaf in leaves)

    @property
    def module(self) -> Any:
        """The Equinox module with the parameters as they are now."""
        leaves = [leaf[...] if isinstance(leaf, nnx.Param) else leaf for leaf in self.leaves]
        return jax.tree.unflatten(jax.tree.structure(self.skeleton.module), leaves)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the module.

        Args:
            args, kwargs: The module's own.

        Returns:
            What the module gives: for a `TrainableWiener`, a model.
        """
        return self.module(*args, **kwargs)
