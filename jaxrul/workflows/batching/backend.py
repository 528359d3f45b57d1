"""The devices that workflows compute on, in double precision."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from ...forks import check_not_forked
from ...kernels.arrays import running_kernels_with
from ..errors import InputError
from ..threads import share_the_gpu
from . import programs


def _has_float64(device: Any) -> bool:
    """Some backends refuse float64, and others imitate it with fewer digits or a smaller range."""
    number = np.float64(2.0**600 * (1 + 2.0**-52))
    try:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return float(jax.device_put(number, device) - 2.0**600) == 2.0**548
    except (RuntimeError, TypeError, ValueError):
        return False


@functools.cache
def workflow_backend() -> str | None:
    """None for JAX's default backend, or "cpu" if that has no float64."""
    share_the_gpu()
    default = jax.default_backend()
    if default == "cpu" or _has_float64(jax.local_devices()[0]):
        return None
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError(f"The {default} backend has no float64. Add cpu to JAX_PLATFORMS.") from None
    warnings.warn(f"The {default} backend has no float64, so this runs on the CPU.", stacklevel=2)
    return "cpu"


def local_devices() -> list[Any]:
    """The devices of this process that workflows compute on: the caller's default one, or else all."""
    chosen = jax.default_device.value
    if chosen is not None and workflow_backend() is None:
        return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]
    return jax.local_devices(backend=workflow_backend())


def device_names() -> str:
    """Those devices in words, such as "cpu" or "2 × NVIDIA H100"."""
    devices = local_devices()
    return devices[0].device_kind if len(devices) == 1 else f"{len(devices)} × {devices[0].device_kind}"


@contextmanager
def double_precision() -> Iterator[None]:
    """Float64 and NumPy's promotion rules, for this thread and this block only. It is a decorator too."""
    check_not_forked()
    with (
        jax.default_device(local_devices()[0]) if workflow_backend() else nullcontext(),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        running_kernels_with(programs.run),
    ):
        yield
