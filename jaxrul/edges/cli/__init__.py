"""The `jaxrul` command. Command modules import JAX and Polars only when they run."""

import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ... import __version__
from ...workflows.errors import InputError
from ...workflows.threads import share_the_gpu
from .backtest import backtest
from .console import Command, Group, say, tolerate_any_encoding
from .demand import demand
from .fit import fit
from .life import life
from .memory import share_arenas
from .predict import predict
from .report import report
from .simulate import simulate
from .validate import validate

app = typer.Typer(cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (predict, fit, backtest, report, demand, life, simulate, validate):
    app.command(cls=Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    imports: Annotated[
        list[str] | None,
        typer.Option(
            "--import", metavar="FILE.py", help="Run this file or module first, to register your own classes."
        ),
    ] = None,
) -> None:
    """How long each unit of a fleet has left, from readings of its wear."""
    for name in imports or ():
        module = name
        if name.endswith(".py"):
            sys.path.insert(0, str(Path(name).resolve().parent))
            module = Path(name).stem
        try:
            found = importlib.import_module(module)
        except (ImportError, SyntaxError, TypeError, ValueError) as error:
            raise InputError(f"Cannot import {name}: {error}.") from None
        if name.endswith(".py") and Path(found.__file__ or "").resolve() != Path(name).resolve():
            raise InputError(f"Cannot import {name}: it is missing, or has the name of another module.")


def main() -> None:
    """Run the command line. Bad input exits 2 with one message."""
    gc.set_threshold(200_000)  # Importing and tracing make many objects, and nearly all of them last.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Matrices are small, and idle threads spin.
    share_arenas()
    share_the_gpu()
    tolerate_any_encoding()
    if threading.current_thread() is threading.main_thread():  # An exit removes half-written files.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    try:
        app(prog_name="jaxrul")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # Or Python would search them all for cycles on its way out.
