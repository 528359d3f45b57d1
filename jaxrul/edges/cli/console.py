"""Notes and progress on standard error, and help that any console can show."""

import codecs
import io
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from typer.core import TyperCommand, TyperGroup

_PATIENCE = 1.0  # Work that ends sooner shows no progress.
_LOG_EVERY = 5.0
# The flags under each heading of `--help`. Those of no heading are the common ones, and come first.
_HEADINGS = {
    "The columns": "--unit --time --value --installed --wide --where --missing",
    "What counts as failure": "--threshold-column --failed --events --failure --measure --system --sensors",
    "The model": "--model --kind --direction --anomalies --season",
    "Loads, conditions and groups": "--covariate --law --condition --at --schedule --exposure --group",
    "Daily use": "--state --restart --check",
    "The readings": "--repeats --floor --ceiling --time-unit --time-zone",
    "How the file is written": "--sheet --header-row --separator --decimal --encoding --date-order --epoch",
}


def tolerate_any_encoding() -> None:
    """Spell out what the console's encoding lacks, as "sigma" for σ in cp1252, and never fail on it."""
    codecs.register_error("jaxrul.spell", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxrul.spell")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "")
    greek = name.startswith("GREEK SMALL LETTER")
    return name.split()[-1].lower() if greek else ascii(letter)[1:-1], error.start + 1


def _without_switch_types(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def _under_headings(parameters: list[Any]) -> list[Any]:
    headings = {flag: heading for heading, flags in _HEADINGS.items() for flag in flags.split()}
    for parameter in parameters:
        parameter.rich_help_panel = headings.get(parameter.opts[0], parameter.rich_help_panel)
    places = {flag: place for place, flag in enumerate(headings)}
    return sorted(parameters, key=lambda parameter: places.get(parameter.opts[0], len(places)))


class Command(TyperCommand):
    """A command whose help is in groups, and shows no type beside a switch, which takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = _without_switch_types(super().get_params(ctx))
        return _under_headings(parameters) if self.params[0].name == "data" else parameters


class Group(TyperGroup):
    """The program, whose own switches show no type either."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_switch_types(super().get_params(ctx))


def say(notes: str | Iterable[str]) -> None:
    for note in [notes] if isinstance(notes, str) else notes:
        print(printable(note), file=sys.stderr)


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a label cannot drive the terminal."""
    return "".join(c if c.isprintable() or c in "\n\u00a0\u3000" else repr(c)[1:-1] for c in text)


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yields `report(task, share_done)`: a bar on a terminal, and an occasional line elsewhere."""
    started = logged = time.monotonic()
    shown: dict[str, Any] = {}

    with ExitStack() as stack:

        def report(task: str, done: float) -> None:
            nonlocal logged
            now = time.monotonic()
            if now - started < _PATIENCE:
                return
            if not sys.stderr.isatty():
                if done < 1 and (task != shown.get("task") or now - logged > _LOG_EVERY):
                    shown["task"], logged = task, now
                    say(f"{task}: {done:.0%}")
                return
            if not shown:
                from rich.console import Console
                from rich.progress import Progress

                shown["bar"] = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                shown["row"] = shown["bar"].add_task(task, total=1.0)
            shown["bar"].update(shown["row"], description=task, completed=done)

        yield report
