"""How loops are shaped for each backend. No setting here changes an answer by more than rounding.

A CPU wants little work at a time, so that it stays in cache, and branches for nothing. A GPU pays for each
kernel that it launches, and waits for the host at each branch and each loop whose length the data decide.
"""

import functools
import os
from typing import Any, NamedTuple

import jax

from ..forks import check_not_forked

Options = dict[str, Any]


class Settings(NamedTuple):
    """One backend's column of the table.

    Attributes:
        tiled: Whether units go through a loop a tile at a time, which suits a cache.
        chunk_factor: The units in a workflow's chunk, as a multiple of those that fit a CPU's cache.
        readings_per_pass: The filter's steps that are unrolled into one pass over memory. Above 1, a
            gradient keeps only the state between passes, and works the rest out again.
        units_per_block: The units that go together, of the few that need costly work.
        newton_steps_per_check: The steps of a search between tests of whether all have ended.
        paths_per_chunk: The simulated paths in flight on one device, over all units.
        steps_per_pass: A path's steps that are unrolled into one pass over memory.
        static_steps: Whether each number of steps compiles a walk of its own, with no branch in it.
    """

    tiled: bool
    chunk_factor: int
    readings_per_pass: int
    units_per_block: int
    newton_steps_per_check: int
    paths_per_chunk: int
    steps_per_pass: int
    static_steps: bool


CPU = Settings(
    tiled=True,
    chunk_factor=1,
    readings_per_pass=1,
    units_per_block=2**9,
    newton_steps_per_check=1,
    paths_per_chunk=2**14,
    steps_per_pass=4,
    static_steps=False,
)
GPU = Settings(
    tiled=False,
    chunk_factor=64,
    readings_per_pass=10,
    units_per_block=2**14,
    newton_steps_per_check=4,
    paths_per_chunk=2**21,
    steps_per_pass=8,
    static_steps=True,
)

forced_settings = jax.make_user_context(None)
"""`with forced_settings(GPU):` traces with those settings on any backend. JAX's caches know of it."""


def settings(device: object = None) -> Settings:
    """The settings for a device, or else for JAX's default one. Any accelerator has the GPU's."""
    device = device or jax.default_device.value or jax.default_backend()
    return forced_settings.value or (CPU if getattr(device, "platform", device) == "cpu" else GPU)


def is_tuned() -> bool:
    """Whether tiles and wide vectors apply: on one CPU device, unless JAXRUL_NO_TILES is set."""
    check_not_forked()  # Every kernel asks this before it runs.
    return settings().tiled and jax.device_count() == 1 and not os.environ.get("JAXRUL_NO_TILES")


def cpu_options(**wanted: bool | int | str) -> Options:
    """XLA's options for a CPU, and these. Its releases add and remove them, so unknown ones are left out."""
    options: Options = {
        # XLA stops at 256 bits unless told. Processors with 512 run the hot loops up to twice as fast.
        "xla_cpu_prefer_vector_width": 512 if is_tuned() else 256,
        # XLA would hand sums to a library, which a loop that is compiled as one function cannot do.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    return {name: value for name, value in (options | wanted).items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
