"""JAX keeps its settings for each thread apart, so a worker thread must be handed its caller's."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def inheriting(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`work`, to be run on any thread under this one's JAX settings and default device."""
    jax = sys.modules.get("jax")  # Reading files imports no JAX, and then there is nothing to hand on.
    if jax is None:
        return work
    # Each public setting, such as `jax.default_device`, is a context manager of one class.
    settings = {one: one.value for one in list(vars(jax).values()) if type(one) is type(jax.enable_x64)}

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            return work(*args, **kwargs)

    return run
