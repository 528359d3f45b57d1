"""What was inferred, skipped or left out on the way to an answer."""

import string
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Self

_MOST_LISTED = 5


class _Wording(string.Formatter):
    """`{count:row}` gives "1 row" or "2,000 rows". `{units:list}` quotes a few labels; `:names` does not."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "list":
            return listed(value, _MOST_LISTED)
        if format_spec == "names":
            return listed(value, _MOST_LISTED, str)
        if len(format_spec) > 1 and format_spec.replace(" ", "").isalpha():
            return counted(value, format_spec)
        return format(value, format_spec)


class Note(str):
    """A finding as its kind and its values. It reads as a sentence, which no code parses.

    Attributes:
        kind: The sentence with a field for each value, as in "Skipped {count:row} (first: {first})."
        values: By name. Where batches have notes of one kind, `count` is summed, `units` are joined, and
            `first`, an example, is the first batch's. Notes that differ in any other value stay apart.
    """

    kind: str
    values: dict[str, Any]

    def __new__(cls, kind: str, **values: Any) -> Self:
        note = super().__new__(cls, _Wording().format(kind, **values))
        note.kind = kind
        note.values = values
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.kind,), self.values

    def replaced(self, **values: Any) -> Self:
        """The same finding with other values."""
        return type(self)(self.kind, **{**self.values, **values})


class Caution(Note):
    """A note that may make an answer wrong. A call that returns only a table gives it as a warning."""


def merged(notes: Iterable[str]) -> list[str]:
    """The notes of several batches as those of one fleet, in the order in which each first came."""
    found: dict[Any, str] = {}
    for note in notes:
        if not isinstance(note, Note):
            found[note] = note
            continue
        fixed = [str(value) for name, value in note.values.items() if name not in ("count", "units", "first")]
        key = note.kind, *fixed
        if isinstance(before := found.get(key), Note):
            added = [name for name in ("count", "units") if name in note.values]
            note = before.replaced(**{name: before.values[name] + note.values[name] for name in added})
        found[key] = note
    return list(found.values())


def warn(notes: Iterable[str]) -> None:
    """Give each `Caution` as a warning."""
    for note in notes:
        if isinstance(note, Caution):
            warnings.warn(str(note), stacklevel=2)


def shown(cell: object) -> str:
    """A cell quoted for a message, cut if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[object], most: int = 12, show: Callable[[object], str] = shown) -> str:
    """Names quoted for a message, the first few if they are many."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 row", "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option(name: str, value: str | None = None) -> str:
    """An option as both kinds of user spell it: "--date-order dmy (date_order='dmy' in Python)"."""
    flag = "--" + {"threshold": "threshold-column"}.get(name, name).replace("_", "-")
    return f"{flag} ({name}= in Python)" if value is None else f"{flag} {value} ({name}={value!r} in Python)"
