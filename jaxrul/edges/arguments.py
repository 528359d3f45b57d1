"""The public forms of workflows that take a small table, which may also be given as a file."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from ..workflows.decisions import demand as planning
from ..workflows.scoring import advancing, partitions
from ..workflows.scoring import predict as predicting
from .files.reading import small_table

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def reads_files(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with any file that is given to `events` or `schedule` opened for it."""

    @functools.wraps(function)
    def with_tables(*arguments: Any, **options: Any) -> Result:
        tables = {name: small_table(options[name]) for name in ("events", "schedule") if name in options}
        return function(*arguments, **options | tables)

    with_tables.__module__ = __name__  # So that it can be pickled.
    return with_tables


advance = reads_files(advancing.advance)
demand = reads_files(planning.demand)
predict = reads_files(predicting.predict)
predict_table = reads_files(partitions.predict_table)
predict_batches = reads_files(partitions.predict_batches)
