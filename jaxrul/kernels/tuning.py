"""When the CPU's own tuning applies. Answers are the same without it, and JAXRUL_NO_TILES turns it off."""

import functools
import os

import jax
from jax._src import core

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256 bits unless told. Processors with 512 run the hot loops up to twice as fast."""


def tiling() -> bool:
    """Whether work is to go tile by tile. Accelerators, and several devices, want all units at once."""
    return (
        jax.default_backend() == "cpu" and jax.device_count() == 1 and not os.environ.get("JAXRUL_NO_TILES")
    )


@functools.cache
def _xla_knows_the_option() -> bool:
    try:
        jax.jit(lambda: (), compiler_options=WIDE_VECTORS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def widening() -> bool:
    """Whether a call may ask for wide vectors. One within a caller's `jit` cannot have options of its own."""
    outermost = getattr(core, "trace_state_clean", lambda: False)()
    return outermost and tiling() and _xla_knows_the_option()
