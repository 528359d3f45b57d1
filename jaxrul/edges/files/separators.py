"""What parts the cells of a text file, and how a line is cut there."""

import csv
import re

from ...workflows.errors import InputError
from ...workflows.notes import option
from ...workflows.tables.cells import CLOCK, kind_of

SPACE = " "
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}
_QUOTED = r'"[^"]*"'
_WORD = r"\S+(?: [(\[][^)\]]*[)\]])?"  # "Wear (mm)" is one name.
_TIMESTAMP = rf"[0-9]+[-/.][0-9]+[-/.][0-9]+ {CLOCK}\S*"
# Cells between spaces: with timestamps whole, with date and time apart, and in aligned columns.
_SPACED = (f"{_QUOTED}|{_TIMESTAMP}|{_WORD}", f"{_QUOTED}|{_WORD}", rf"{_QUOTED}|\S+(?: \S+)*")


def separator_named(name: str) -> str:
    """The character that the user means."""
    separator = _NAMES.get(name.lower(), name)
    if len(separator.encode()) != 1 or separator in '"\n\r' or separator.isalnum():
        raise InputError(f"{option('separator')} is one punctuation mark, 'tab' or 'space', not {name!r}.")
    return separator


def split(lines: list[str], separator: str) -> list[list[str]]:
    """Some lines as rows of cells, leniently, for sniffing."""
    if separator == SPACE:
        return split_spaced(lines, spaced_pattern(lines))
    try:
        return list(csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in lines]


def split_spaced(lines: list[str], pattern: str) -> list[list[str]]:
    """Lines as rows of the cells that match `pattern`."""
    cells = (re.finditer(pattern, re.sub(r"^\s*#\s+", "#", line)) for line in lines)
    return [[cell[0].strip('"') for cell in row] for row in cells]


def spaced_pattern(lines: list[str]) -> str:
    """The pattern of a cell that gives the most lines, the header among them, one number of cells."""

    def agreement(pattern: str) -> int:
        widths = [len(row) for row in split_spaced(lines[:40], pattern) if len(row) > 1]
        return max(map(widths.count, widths), default=0)

    return max(_SPACED, key=agreement)


def candidates(lines: list[str]) -> list[str]:
    """The separators that most rows of readings have in them."""
    lines = _last_lines(lines)
    # Hive parts the cells of its text files with \x01.
    return [mark for mark in "\t;|,\x01 " if 2 * sum(mark in line for line in lines) >= len(lines)]


def _last_lines(lines: list[str]) -> list[str]:
    """A few lines that are surely below the header, cut if they are long."""
    lines = [line for line in lines if line.strip()]
    return [
        line if len(line) < 2000 else line[:1000] + line[-1000:] for line in lines[len(lines) // 2 :][-10:]
    ]


def sniff(lines: list[str]) -> str:
    """The separator that leaves the most numbers and dates, and then the fewest scraps of text."""
    present = [mark for mark in candidates(lines) if mark != SPACE]
    lines = _last_lines(lines)

    def score(separator: str) -> tuple[int, int]:
        rows = (row for row in split(lines, separator) if len(row) > 1)
        kinds = [kind_of(cell) for row in rows for cell in row[:30]]
        return len(kinds) - kinds.count("word") - kinds.count("gap"), -kinds.count("word")

    # Commas and spaces occur inside numbers and dates, so cutting there can leave more numbers than
    # the file has. A mark that never does wins as soon as it gives each row two.
    for mark in sorted(set(present) - {","}, key=lambda mark: (score(mark), mark), reverse=True):
        if score(mark)[0] > 1.5 * len(lines):
            return mark
    if not present:
        return SPACE
    best = max(present, key=score)
    (data, scraps), (spaced_data, spaced_scraps) = score(best), score(SPACE)
    return SPACE if spaced_data >= max(data, 1.5 * len(lines)) and spaced_scraps > scraps else best
