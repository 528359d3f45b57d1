"""Lets `jax.export.deserialize` read an export of `Scorer.step` after a bare `import jaxrul`.

An export names the types of its arguments, and JAX must know them. But importing jaxrul imports no JAX. So
once JAX is there, each name gets a placeholder that loads the real type on first use. JAX has no public way
to do this; if its registry moves, an export is read once `jaxrul.Scorer` has been used.
"""

import functools
import importlib
import sys
from collections.abc import Sequence
from contextlib import suppress

_NAMES = (
    "Scores ScorerState Recent Rows Clock RateChange Phases Screen Hypothesis Events Departure Opening State "
    "AnalogueState"
)


def registry() -> dict[str, tuple]:
    """JAX's table of the types that an export may name: each one's class, parser and constructor."""
    with suppress(ImportError, AttributeError):
        return importlib.import_module("jax._src.export._export").deserialization_registry
    return {}


def _build(name: str, stored: bytes, children: Sequence[object]) -> object:
    importlib.import_module("jaxrul.kernels.scoring.scores")
    _, parse, construct = registry()[name]
    return construct(parse(stored), children)


class Placeholders:
    """An entry of `sys.meta_path` that finds no module, and only waits for `jax.export` to be imported."""

    @staticmethod
    def find_spec(module: str, *_: object) -> None:
        if module == "jax.export":
            for name in map("jaxrul.{}".format, _NAMES.split()):
                registry().setdefault(name, (None, bytes, functools.partial(_build, name)))


if "jax.export" in sys.modules:
    Placeholders.find_spec("jax.export")
else:
    sys.meta_path.insert(0, Placeholders)
