"""Writes files whole or not at all, and tables as CSV, Parquet, JSON or a workbook."""

import errno
import itertools
import math
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import polars as pl
from polars.io.plugins import register_io_source

from ...workflows.errors import InputError
from .folders import STDIN, would_be_read
from .formulas import escape

TABLE_SUFFIXES = (".csv", ".parquet", ".json", ".xlsx")
_SHEET_ROWS = 2**20 - 1  # Under the header. More go on to another sheet.
_PIECE = 50_000  # Rows of CSV at a time.

Parts = Sequence[Callable[[], pl.DataFrame]]


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path beside `path`, which replaces it if the block ends without an error.

    A reader sees the old file or the new one, never a part. A file that is replaced keeps its
    permissions and, where allowed, its owner, and a link keeps pointing at it. A file that cannot be
    renamed over, such as one mounted into a container, is overwritten once the new content is complete.
    """
    target = check_writable(path)
    beside = os.access(target.parent, os.W_OK)
    name = f".{target.stem[:40]}.{os.urandom(6).hex()}.tmp{target.suffix}"
    temporary = target.with_name(name) if beside else Path(tempfile.gettempdir(), name)
    needed = False
    try:
        # Unlike mkstemp's 0600, 0666 follows the user's umask.
        temporary.touch(0o666 if beside else 0o600, exist_ok=False)
        old = target.stat() if beside and target.exists() else None
        if old is not None:
            temporary.chmod(stat.S_IMODE(old.st_mode) | stat.S_IWUSR)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            _keep_owner(temporary, old)
        if not (beside and _renamed(temporary, target)):
            with temporary.open("rb") as new, target.open("rb+") as file:
                needed = True
                shutil.copyfileobj(new, file)
                file.truncate()
                os.fsync(file.fileno())
            needed = False
    except (OSError, pl.exceptions.ComputeError) as error:  # Polars reports a full disk in either way.
        rescue = f" It may be half written. The whole of it is in {temporary}." if needed else ""
        raise InputError(f"Cannot write {path}: {_cause(error)}.{rescue}") from None
    finally:
        if not needed:
            with suppress(OSError):
                temporary.unlink()
    with suppress(OSError):  # Makes the rename durable. Windows and some network drives cannot.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).partition("\n")[0]


def _keep_owner(path: Path, old: os.stat_result) -> None:
    """Only root may give a file away, but any member of its group may keep that."""
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)


def _renamed(temporary: Path, target: Path) -> bool:
    """False if the target is a mount point, or is another user's in a folder such as /tmp."""
    try:
        os.replace(temporary, target)
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EXDEV, errno.EPERM):
            raise
        return False
    return True


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would replace."""
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied.")
    return target


def refuse_overwrite(
    out: str | os.PathLike[str] | None, inputs: Iterable[str | os.PathLike[str] | None]
) -> None:
    """Raises if writing `out` would replace an input, under any name, or add to a folder of inputs."""
    if out is None:
        return
    for source in inputs:
        if source is None:
            continue
        if os.path.isdir(source) and would_be_read(Path(out), Path(source)):
            raise InputError(f"{out} is among the data in the folder {source}. Write it somewhere else.")
        if _same_file(source, out):
            raise InputError(f"Writing {out} would overwrite the input {source}. Choose another name.")


def _same_file(source: str | os.PathLike[str], out: str | os.PathLike[str]) -> bool:
    try:
        found = os.fstat(sys.stdin.fileno()) if str(source) == STDIN else os.stat(source)
        return os.path.samestat(found, os.stat(out))
    except (OSError, ValueError):  # One is not there yet, such as a state file on its first run.
        return os.path.realpath(source) == os.path.realpath(out)


def check_table_path(path: str | os.PathLike[str] | None) -> None:
    """Raises now what `write_table` would raise after the work is done."""
    if path is None:
        return
    if Path(path).suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(
            f"Cannot tell what to write to {path}. End its name in .xlsx, .csv, .parquet or .json."
        )
    check_writable(path)


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str] | None) -> None:
    """Writes a table in the format that the extension names, or as CSV to standard output for None.

    An infinite number is `inf` in CSV and, because JSON has no infinity, the largest number there. In CSV,
    text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_fleet` removes.
    """
    write_parts([lambda: frame], path)


def write_parts(parts: Parts, path: str | os.PathLike[str] | None) -> None:
    """`write_table` for a table whose parts are fetched one at a time."""
    if path is None:
        return _print_csv(parts)
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".csv":
            _write_csv(parts, file.write)
        elif suffix == ".json":
            _write_json(parts, file)
        elif suffix == ".xlsx":
            _write_workbook(pl.concat([part() for part in parts]), file)
        elif len(parts) == 1:
            parts[0]().write_parquet(file)
        else:
            register_io_source(lambda *_: (part() for part in parts), schema=parts[0]().schema).sink_parquet(
                file
            )


def _write_workbook(frame: pl.DataFrame, file: IO[bytes]) -> None:
    """Labels and other text are never taken for numbers, formulas or links. Infinity is the text inf."""
    import xlsxwriter

    frame = frame.with_columns(pl.col("^(unit|cause|group)$").cast(pl.String))
    timed = any(isinstance(dtype, pl.Datetime) for dtype in frame.dtypes)
    settings = {"remove_timezone": True, "default_date_format": "yyyy-mm-dd" + " hh:mm" * timed}
    with xlsxwriter.Workbook(file, {"constant_memory": True, **settings}) as book:
        for rows in list(frame.iter_slices(_SHEET_ROWS)) or [frame]:
            sheet = book.add_worksheet()
            sheet.set_column(0, frame.width - 1, 17)
            sheet.freeze_panes(1, 1)
            sheet.autofilter(0, 0, rows.height, frame.width - 1)
            for row, cells in enumerate(itertools.chain([frame.columns], rows.iter_rows())):
                for column, cell in enumerate(cells):
                    if isinstance(cell, str) or (isinstance(cell, float) and not math.isfinite(cell)):
                        sheet.write_string(row, column, str(cell))
                    else:
                        sheet.write(row, column, cell)


def _write_json(parts: Parts, file: IO[bytes]) -> None:
    finite = pl.col(pl.Float64).clip(-sys.float_info.max, sys.float_info.max)
    arrays = (_with_iso_times(part().with_columns(finite)).write_json() for part in parts)
    file.write(b"[")
    for index, records in enumerate(filter(None, (array[1:-1] for array in arrays))):
        file.write(b"," * bool(index) + records.encode())
    file.write(b"]")


def _with_iso_times(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        frame[name].dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if dtype.time_zone else ""))
        for name, dtype in frame.schema.items()
        if isinstance(dtype, pl.Datetime)
    )


def _for_csv(frame: pl.DataFrame) -> pl.DataFrame:
    texts = [column for column in frame if column.dtype in (pl.String, pl.Categorical, pl.Enum)]
    frame = _with_iso_times(frame.with_columns(escape(column.cast(pl.String)) for column in texts))
    return frame.rename(
        dict(zip(frame.columns, escape(pl.Series(frame.columns, dtype=pl.String)), strict=True))
    )


def _write_csv(parts: Parts, write: Callable[[bytes], object]) -> None:
    # Python does the writing, so that a closed pipe is a BrokenPipeError. Bytes keep it UTF-8 everywhere.
    for index, part in enumerate(parts):
        frame = _for_csv(part())
        for start in range(0, max(frame.height, 1), _PIECE):
            write(frame.slice(start, _PIECE).write_csv(include_header=not (index or start)).encode())


def _print_csv(parts: Parts) -> None:
    binary = getattr(sys.stdout, "buffer", None)
    try:
        sys.stdout.flush()
        _write_csv(parts, binary.write if binary else lambda text: sys.stdout.write(text.decode()))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        with suppress(OSError):  # Or Python would try again on its way out.
            sys.stdout.close()
        raise InputError(f"Cannot write to standard output: {_cause(error)}.") from None
