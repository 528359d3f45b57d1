"""The users' own classes that a file may name. Only running `register` adds one, and no file does."""

from typing import TypeVar

import equinox as eqx

Class = TypeVar("Class", bound=type[eqx.Module])

REGISTERED: dict[str, type] = {}


def register(cls: Class) -> Class:
    """Let a trend or a process of your own be saved and loaded, in models and in states.

    A file holds the class's name and its fields, and never code. So a program must register the class before
    it loads the file; for the command line, see `jaxrul --import`. Of two with one name, the later counts.

    Args:
        cls: An Equinox module. Its fields hold arrays, numbers, text, None, trends, processes or other
            registered modules, or tuples of those.

    Returns:
        The same class, so that this serves as a decorator.
    """
    if not (isinstance(cls, type) and issubclass(cls, eqx.Module)):
        raise TypeError(f"register takes the class of a trend, a process or an Equinox module; got {cls!r}")
    REGISTERED[cls.__name__] = cls
    return cls
