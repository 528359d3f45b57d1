"""A file's content, unzipped and decoded. One pass checks the limits and settles the encoding."""

import codecs
import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ...workflows.errors import InputError
from ...workflows.notes import Caution, option
from . import limits

PARQUET, ZIP, GZIP = b"PAR1", b"PK\x03\x04", b"\x1f\x8b"

Opener = Callable[[], IO[bytes]]

_CHUNK = 1 << 20
_SAMPLE_BYTES = 1 << 14  # Of the lines that are not ASCII.
_FEW_SYLLABLES = 6  # Fewer Chinese characters than this may all be Korean syllables too.
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password. Save it as .xlsx or CSV",
    rb"\x28\xb5\x2f\xfd|\xfd7zXZ|BZh91AY": "compressed with zstd, xz or bzip2. Unpack it, or use gzip",
    rb"PARE\x15": "an encrypted Parquet file. Save it without encryption",
    rb"%PDF-": "a PDF. Export the table as CSV or .xlsx",
    rb"\x1f\x8b": "gzipped twice. Unpack it once",
}
# By a byte-order mark, or else because a table is mostly ASCII, so that in UTF-16 every other byte is zero.
_MARKS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8-sig",
    rb"([^\0]\0){4}": "utf-16-le",
    rb"(\0[^\0]){4}": "utf-16-be",
}
# Each is found by its common part, and read as its whole.
_CODE_PAGES = {"cp1252": "Windows-1252", "gb2312": "GBK", "euc_kr": "cp949"}
_UNLIKELY = {"cp1252": "[À-ÿ]{4}", "gb2312": "[ぁ-ヺ]", "euc_kr": "[一-龥]"}


def read_stream(stream: IO[Any], source: str) -> bytes:
    """Everything in a stream. It waits on disk until it passes the limit, so a refusal is cheap."""
    with tempfile.SpooledTemporaryFile(limits.SMALL_BYTES) as spool:
        while chunk := stream.read(_CHUNK):
            spool.write(chunk.encode() if isinstance(chunk, str) else chunk)
            limits.check_size(source, spool.tell())
        spool.seek(0)
        return spool.read()


@dataclass(frozen=True)
class Content:
    """Bytes that have passed the limits, and can be read again and again.

    Attributes:
        raw: Gives them as they are stored, which may be `zipped`.
        start: The first few.
        size, lines: How many there are, and about how many lines.
        unusual: Some of the lines that are not UTF-8.
    """

    source: str
    raw: Opener
    zipped: bool
    start: bytes
    size: int
    lines: int
    unusual: bytes

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self.raw() as file:
            yield gzip.GzipFile(fileobj=file) if self.zipped else file

    def read(self) -> bytes:
        limits.check_size(self.source, self.size)
        with self.open() as stream:
            return stream.read()

    def encoding(self, given: str | None, notes: list[str]) -> str:
        """By the byte-order mark, else as given, else UTF-8 if it fits, else what is likeliest."""
        known = next((name for mark, name in _MARKS.items() if re.match(mark, self.start)), given)
        try:
            start = codecs.decode(self.start, known or "latin-1", "ignore")
        except LookupError:
            raise InputError(
                f"The encoding {given!r} is unknown. Give {option('encoding')} a name such as cp1252."
            ) from None
        if re.search(r"[\0\x02-\x08\x0e-\x19].*[^\0\x1a]|^\0", start, re.DOTALL):
            raise InputError(
                f"{self.source} is a binary file, not a table of readings. Use CSV, .xlsx or Parquet."
            )
        if known or not self.unusual:
            return known or "utf-8"
        import charset_normalizer

        # The library takes much Chinese for Korean that has Chinese characters in it.
        matches = charset_normalizer.from_bytes(self.unusual, threshold=1, cp_isolation=list(_CODE_PAGES))
        match = next((one for one in matches if not re.search(_UNLIKELY[one.encoding], str(one))), None)
        if not match or 0 < len(set(re.findall("[가-힣]", str(match)))) < _FEW_SYLLABLES:
            raise InputError(
                f"{self.source}: the line {self.unusual[:60].splitlines()[0]!r} is not UTF-8, and "
                "the file has too few words to tell what it is. "
                f"Save it as UTF-8, or give {option('encoding')} a name such as gbk, cp949 or cp1251."
            )
        kind = "Read the text as {name}. If names look wrong, give {flag}."
        notes.append(Caution(kind, name=_CODE_PAGES[match.encoding], flag=option("encoding")))
        return _CODE_PAGES[match.encoding]

    @contextmanager
    def text(self, encoding: str) -> Iterator[IO[str]]:
        """The text from its start, with any line ending as a newline."""
        with self.open() as stream, io.TextIOWrapper(stream, encoding) as file:
            yield file


def inspect(raw: Opener, source: str) -> Content:
    """The content, if it is within the limits."""
    start = unusual = rest = b""
    size = lines = 0
    with raw() as file:
        zipped = file.read(len(GZIP)) == GZIP
        file.seek(0)
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        try:
            while chunk := stream.read(_CHUNK):
                start = start or _checked_start(chunk, source)
                size += len(chunk)
                limits.check_expansion(source, size, file.tell())
                if start.startswith((PARQUET, ZIP)):
                    continue
                chunk = rest + chunk
                end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
                rest = chunk[end:]
                limits.check(source, "bytes in one line", len(rest), limits.LINE_BYTES)
                lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))) or chunk.count(
                    b"\r"
                )
                if len(unusual) < _SAMPLE_BYTES and not chunk.isascii():
                    unusual += _unusual(chunk[:end])
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(
                f"{source} is a gzip file that is cut short or damaged. Copy it again."
            ) from None
    return Content(source, raw, zipped, start, size, lines + 1, unusual + _unusual(rest))


def _checked_start(chunk: bytes, source: str) -> bytes:
    for magic, what in _UNREAD.items():
        if re.match(magic, chunk):
            raise InputError(f"{source} is {what}.")
    return chunk[:_SAMPLE_BYTES]


def _unusual(lines: bytes) -> bytes:
    """The first of these lines that are not ASCII, unless all are UTF-8."""
    try:
        lines.decode()
    except UnicodeDecodeError:
        found = b"\n".join(line for line in lines.splitlines() if not line.isascii()) + b"\n"
        return found[: found.find(b"\n", _SAMPLE_BYTES) + 1 or None]
    return b""
