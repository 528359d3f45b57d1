"""Remaining useful life from wear readings: Wiener degradation models in JAX.

Public names load on first use, so `jaxrul --help` never imports JAX. `__init__.pyi` lists them.
"""

import importlib as _importlib

import lazy_loader

# These watch the process from now on: its imports of JAX, its forks and its source files.
from . import exports, forks, installation  # noqa: F401

__version__ = "0.1.0"
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # It needs an extra, so it stays out of `__all__`.
    return _importlib.import_module(".sklearn", __name__) if name == "sklearn" else _public(name)
