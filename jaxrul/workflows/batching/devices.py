"""Spreads units over devices, and over the hosts of a `jax.distributed` job."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from .backend import local_devices, workflow_backend


@dataclass(frozen=True)
class Devices:
    """This process's devices, or with `distributed` every process's. Each process holds its own units."""

    distributed: bool = False

    @cached_property
    def _mesh(self) -> Mesh:
        devices = jax.devices(workflow_backend()) if self.distributed else local_devices()
        return Mesh(np.array(devices), ("unit",), axis_types=(AxisType.Auto,))

    @property
    def local_count(self) -> int:
        """Arrays given to `place` need a multiple of this many units."""
        return len(self._mesh.local_devices)

    def place(self, array: NDArray[Any], axis: int = 0) -> jax.Array:
        """Put this process's units on its devices, as its share of one array."""
        if self._mesh.size == 1:
            return jax.device_put(array)
        sharding = NamedSharding(self._mesh, PartitionSpec(*[None] * axis, "unit"))
        if self.distributed:
            return jax.make_array_from_process_local_data(sharding, array)
        return jax.device_put(array, sharding)

    def share(self, tree: Any) -> Any:
        """Ask, inside `jit`, that every process gets the whole of these arrays."""
        if not self.distributed:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self._mesh, PartitionSpec()))

    def gather(self, values: Any) -> NDArray[Any]:
        """Every process's `values`, stacked on a new first axis."""
        if not self.distributed:
            return np.asarray(values)[None]
        from jax.experimental import multihost_utils

        # As bytes, since they travel by the default backend, which may have no float64.
        own = np.asarray(values)
        every = np.array(multihost_utils.process_allgather(np.frombuffer(own.tobytes(), np.uint8)))
        return np.frombuffer(every, own.dtype).reshape(len(every), *own.shape)

    def gather_json(self, message: Any) -> list[Any]:
        """Every process's `message`, which may be of any length."""
        text = json.dumps(message).encode()
        padded = np.frombuffer(text.ljust(int(self.greatest(len(text)))), np.uint8)
        return [json.loads(row.tobytes()) for row in self.gather(padded)]

    def total(self, values: Any) -> NDArray[Any]:
        return self.gather(values).sum(axis=0)

    def greatest(self, values: Any) -> NDArray[Any]:
        return self.gather(values).max(axis=0)
