"""JAX's private and experimental interfaces. Any release may remove one, which then costs only speed."""

import importlib
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any


def _find(module: str, name: str, fallback: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return fallback


def _unavailable(*_: object) -> None:
    raise NotImplementedError


set_xla_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata", lambda results, **_: results)
"""The results of a call, with hints for XLA on the call."""

outside_any_trace = _find("jax._src.core", "trace_state_clean", lambda: False)
"""Whether it is certain that no `jit`, `vmap` or `grad` is tracing this call."""

least_cached_seconds = _find("jax._src.config", "persistent_cache_min_compile_time_secs", nullcontext)
"""Within this context, what this thread compiles in less time stays out of JAX's own cache on disk."""

serialize = _find("jax.experimental.serialize_executable", "serialize", _unavailable)
deserialize = _find("jax.experimental.serialize_executable", "deserialize_and_load", _unavailable)
