"""When the CPU's own tuning applies. Answers are the same without it, and JAXRUL_NO_TILES turns it off."""

import functools
import os
from collections.abc import Mapping

import jax

from ..forks import check_not_forked
from .jax_internals import outside_any_trace

Options = Mapping[str, bool | int | str]

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256 bits unless told. Processors with 512 run the hot loops up to twice as fast."""

QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
"""It halves the time to compile."""

OWN_REDUCTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""XLA would hand sums to a library, which a call that is compiled as one function cannot do."""


def tiling() -> bool:
    """Whether work is to go tile by tile. Accelerators, and several devices, want all units at once."""
    check_not_forked()  # Every kernel asks this before it runs.
    return (
        jax.default_backend() == "cpu" and jax.device_count() == 1 and not os.environ.get("JAXRUL_NO_TILES")
    )


def known_options(options: Options) -> dict[str, bool | int | str]:
    """Those of some compiler options that this XLA accepts. Its releases add and remove them."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def widening() -> bool:
    """Whether a call may ask for wide vectors. One within a caller's `jit` cannot have options of its own."""
    return tiling() and outside_any_trace() and known_options(WIDE_VECTORS) == WIDE_VECTORS
