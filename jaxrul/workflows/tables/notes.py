"""The notes of several batches as those of one fleet."""

import re
from collections.abc import Iterable

from ..notes import counted

_COUNT = re.compile(
    r"\b([0-9][0-9,]*) (cell|comment line|reading|renewal|repeated time|repetition|row|unit)s?\b"
)
# The first place at which something was seen, and lists of labels.
_EXAMPLES = re.compile(r"\(first: .*\)|'[^']*'(, '[^']*')*( and [0-9,]+ more)?")


def merged_notes(notes: Iterable[str]) -> list[str]:
    """One of each kind of note, with the sum of the counts and the first batch's examples."""
    alike: dict[str, list[str]] = {}
    for note in notes:
        counts = _COUNT.search(note) is not None
        kind = _EXAMPLES.sub("", _COUNT.sub(r"\2", note)) if counts else note
        alike.setdefault(kind, []).append(note)
    return [_summed(some) for some in alike.values()]


def _summed(notes: list[str]) -> str:
    if len(notes) == 1:
        return notes[0]
    counts = [[int(number.replace(",", "")) for number, _ in _COUNT.findall(note)] for note in notes]
    totals = iter(map(sum, zip(*counts, strict=False)))
    summed = _COUNT.sub(lambda found: counted(next(totals), found[2]), notes[0], len(min(counts, key=len)))
    # A list of labels is only the first batch's.
    return re.sub(r"('[^']*'(?:, '[^']*')*)(?: and [0-9,]+ more)?(?=\)?[.:,] |\)?\.$)", _as_examples, summed)


def _as_examples(found: re.Match[str]) -> str:
    before = found.string[: found.start()]
    return found[1] + " and others" if re.search(r"(units?:? \(?|readings? of )$", before) else found[0]
