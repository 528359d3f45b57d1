"""Which files of a folder are data."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from ...workflows.errors import InputError
from .text import PARQUET

STDIN = "-"
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".xlsx", ".xlsm", ".parquet", ".pq", ".jsonl", ".ndjson")
_PART = (
    r"[0-9]{6}_[0-9]+(_copy_[0-9]+)?|part-[\w-]+|[0-9]{8}_[0-9]{6}_[0-9]{5}_[\w-]+"  # Hive, Hadoop, Trino.
)
_NULL = "__HIVE_DEFAULT_PARTITION__"
_DATE = r"(19|20)[0-9]{2}([-_]?[01][0-9]([-_]?[0-3][0-9])?)?(/[0-9]{1,2}){0,3}"

Keys = dict[str, str | None]


def stem(path: Path) -> str:
    """A file's name without its extensions: "P7" for P7.csv.gz."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _is_bookkeeping(path: Path) -> bool:
    """Whether a program keeps this for itself, as Excel does ~$wear.xlsx and Spark does _SUCCESS."""
    name = path.name
    return name.startswith((".", "~$")) or (name.startswith("_") and not path.suffix and not path.is_dir())


def _is_data(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    if name.startswith((".", "_", "~$")) or stem(path).lower() in ("readme", "license"):
        return False
    if name.endswith(SUFFIXES):
        return True
    if "." in name or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError:
        return re.fullmatch(_PART, name) is not None  # Reading it will say what is wrong.
    return start == PARQUET or bool(start and re.fullmatch(_PART, name))


def _is_partition(parts: tuple[str, ...]) -> bool:
    """Whether nested folders part one table: they are named key=value, or after dates, as in 2020/01."""
    plain = "/".join(part for part in parts if "=" not in part)
    return not plain or re.fullmatch(_DATE, plain) is not None


def owner(path: Path) -> str:
    """The folder that a file is in, dates aside: "P7" for P7/log.csv and for P7/2020/01/log.csv."""
    parts = path.absolute().parent.parts
    for depth in range(2, min(len(parts), 5)):
        if re.fullmatch(_DATE, "/".join(parts[-depth:])):
            return parts[-depth - 1]
    return parts[-1]


def data_files(folder: Path, above: tuple[str, ...] = ()) -> tuple[list[Path], list[Path]]:
    """The data files in a folder and in its partitions, and what is left out."""
    files, others = [], []
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    for path in entries:
        if _is_bookkeeping(path):
            continue
        if path.is_dir() and _is_partition((*above, path.name)) and not path.is_symlink():
            inner, left_out = data_files(path, (*above, path.name))
            files += inner
            others += left_out
        else:
            (files if _is_data(path) and not path.is_dir() else others).append(path)
    return files, others


def refuse_deleted(folder: Path) -> None:
    """A Delta table keeps the files of rows that it has deleted, and only its log says which they are."""
    for log in folder.glob("_delta_log/*.*"):
        if log.suffix == ".parquet" or re.search(rb'"remove"|"deletionVector":\s*\{', log.read_bytes()):
            raise InputError(
                f"{folder} is a Delta table, whose log may have removed some of its files. "
                "Export its present version as Parquet, "
                "or give polars.scan_delta's frame to Fleet.from_frame."
            )


def partition(path: Path, folder: Path) -> Keys:
    """The columns that a file's place gives it: {"unit": "P7"} for unit=P7/part-0.parquet."""
    pairs = (part.split("=", 1) for part in path.relative_to(folder).parts[:-1] if "=" in part)
    return {unquote(key): None if value == _NULL else unquote(value) for key, value in pairs}


def would_be_read(path: Path, folder: Path) -> bool:
    """Whether a file at `path` is, or once written would be, among the folder's data."""
    path, folder = Path(os.path.realpath(path)), Path(os.path.realpath(folder))
    if path.is_relative_to(folder) and _is_data(path):
        return _is_partition(path.relative_to(folder).parts[:-1])
    return path.exists() and any(file.exists() and path.samefile(file) for file in data_files(folder)[0])
