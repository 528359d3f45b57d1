"""The reader's argument and flags, shared by every command that takes data.

`--help` imports this module, so it imports neither JAX, Polars nor NumPy.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Concatenate, TypeVar

import typer

from ...workflows.errors import InputError
from ...workflows.threads import spare_the_gpu

if TYPE_CHECKING:
    from ...workflows.data.fleet import Fleet
    from ...workflows.data.large import LargeFleet

Result = TypeVar("Result")


@dataclass(frozen=True)
class Source:
    """The data named on the command line, not yet read.

    Attributes:
        paths: Files, folders, or "-" for standard input.
        options: The flags that were given, as arguments of `read_fleet`.
    """

    paths: tuple[Path, ...]
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def threshold_column(self) -> str | None:
        """The column of thresholds, if one was named."""
        return self.options.get("threshold")

    @property
    def inputs(self) -> list[Path | None]:
        """The files that no output may replace."""
        return [*self.paths, self.options.get("events")]

    def read(self, **overrides: Any) -> "Fleet":
        """The fleet. `overrides` are arguments of `read_fleet`, and win over the flags."""
        return self.open(**overrides).whole()

    def open(self, **overrides: Any) -> "LargeFleet":
        """Its files, with no row read yet."""
        from ..files.reading import open_fleet

        return open_fleet(self.paths, **{**self.options, **overrides})


def _flag(flag: str, metavar: str | None, text: str, kind: Any = str) -> Any:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text)]


_DATA = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA",
        help="Files of readings (CSV or other text, xlsx, Parquet, JSON Lines), a folder of them, "
        "or - for standard input.",
    ),
]
_FLAGS = {
    "unit": _flag("--unit", "COLUMN", "The column of unit labels, by name or position from 1, or 'none'."),
    "time": _flag("--time", "COLUMN", "The column of ages, dates or timestamps."),
    "value": _flag("--value", "COLUMN", "The column of wear readings."),
    "threshold": _flag("--threshold-column", "COLUMN", "A column with each unit's own threshold."),
    "installed": _flag("--installed", "COLUMN", "A column with each unit's installation date, its age 0."),
    "failed": _flag(
        "--failed",
        "COLUMN",
        "A column with the age or date of each failure, or 'none'. It needs no threshold.",
    ),
    "events": _flag(
        "--events", "FILE", "A table of unit, time and event: failed, replaced, removed or adjusted.", Path
    ),
    "system": _flag(
        "--system", "COLUMN", "Units that share this label are a system, which fails with the first."
    ),
    "group": _flag("--group", "COLUMN", "A batch, site or make. Groups may differ in their mean rate."),
    "sensors": _flag("--sensors", "A,B,...|all", "With --failed: fuse these columns into one health index."),
    "condition": _flag(
        "--condition",
        "COLUMN",
        "A column that moves the reading reversibly, such as a speed. Repeatable.",
        list[str],
    ),
    "floor": _flag("--floor", "X", "The gauge's lowest reading, which is only a bound.", float),
    "ceiling": _flag("--ceiling", "X", "The gauge's highest reading, which is only a bound.", float),
    "wide": _flag("--wide/--long", None, "A column for each unit, or a row for each reading.", bool),
    "time_unit": _flag("--time-unit", "UNIT", "With dates, the unit of ages and lives: hours, days, ..."),
    "time_zone": _flag("--time-zone", "ZONE", "The zone of local timestamps, such as Europe/Berlin."),
    "date_order": _flag("--date-order", "dmy|mdy|ymd", "How to read a date such as 01/02/2024."),
    "epoch": _flag("--epoch", "s|ms|us|ns|no", "Whether numeric times count from 1970, and in what."),
    "decimal": _flag("--decimal", "point|comma", "The decimal mark."),
    "separator": _flag("--separator", "CHAR", "What parts the cells: a character, 'tab' or 'space'."),
    "encoding": _flag("--encoding", "NAME", "The text encoding, such as cp1252 or gbk."),
    "header_row": _flag("--header-row", "ROW", "The row of column names, from 1, or 0 for none.", int),
    "sheet": _flag("--sheet", "SHEET", "The sheet of a workbook, by name or position from 1."),
    "where": _flag("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.", list[str]),
    "missing": _flag("--missing", "CODE", "A number or word that means no reading. Repeatable.", list[str]),
    "repeats": _flag("--repeats", "mean|max|min|last", "What several values at one time become."),
}
_PREFIX = "source_"  # Keeps these apart from a command's own parameters, such as `threshold`.


def _conditions(pairs: list[str]) -> dict[str, list[str]]:
    """The values that `--where` keeps of each column."""
    conditions: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not column.strip() or not equals:
            raise InputError(f"--where takes COLUMN=VALUE, such as parameter=wear, not {pair!r}.")
        conditions.setdefault(column.strip(), []).append(value)
    return conditions


def reads_data(command: Callable[Concatenate[Source, ...], Result]) -> Callable[..., Result]:
    """Swaps a command's first parameter, a `Source`, for the DATA argument and the reader's flags.

    A parameter whose type is a dataclass is likewise swapped for a flag for each of its fields.
    """
    signature = inspect.signature(command, eval_str=True)
    own = dict(list(signature.parameters.items())[1:])
    groups: dict[str, Any] = {
        name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)
    }
    for name, group in groups.items():
        del own[name]
        own |= inspect.signature(group).parameters
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter("data", keyword, annotation=_DATA),
        *(one.replace(kind=keyword) for one in own.values()),
        *(inspect.Parameter(_PREFIX + n, keyword, default=None, annotation=a) for n, a in _FLAGS.items()),
    ]

    @functools.wraps(command)
    def with_source(*, data: list[Path], **arguments: Any) -> Result:
        spare_the_gpu(data)
        flags = {name: arguments.pop(_PREFIX + name, None) for name in _FLAGS}
        given = {name: value for name, value in flags.items() if value is not None and value != []}
        if "sensors" in given:
            given["sensors"] = [name.strip() for name in given["sensors"].split(",")]
        if given.get("failed") == "none":
            del given["failed"]
            given["seek_failures"] = False
        if "where" in given:
            given["where"] = _conditions(given["where"])
        for name, group in groups.items():
            arguments[name] = group(**{one.name: arguments.pop(one.name) for one in fields(group)})
        return command(Source(tuple(data), given), **arguments)

    vars(with_source)["__signature__"] = signature.replace(parameters=parameters)
    with_source.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_source
