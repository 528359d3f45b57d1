"""The periods by which the report counts demand."""

import datetime
import itertools
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...workflows.arrays import Floats
from ...workflows.data.fleet import Fleet
from ..display import number

_MOST = 8
_EVEN = 4  # Where there is no calendar.
_CALENDAR = {"1d": "%d %b", "1w": "Week of %d %b", "1mo": "%b %Y", "1q": "Q%q %Y", "1y": "%Y"}


class Periods(NamedTuple):
    names: list[str]
    ends: Floats  # As times from now. The last is the horizon.


def periods_until(fleet: Fleet, as_of: Any, horizon: float) -> Periods:
    """The shortest of days, weeks, months, quarters and years that are few enough; or else equal parts."""
    if fleet.origins is not None:
        unit = fleet.select([0, 0])
        age = unit.age_at(as_of)
        ends: Any = unit.dates(age + np.array([0, horizon]))
        now, last = ends
        for every, form in _CALENDAR.items() if last is not None else ():
            first = pl.Series([now]).dt.truncate(every)[0]
            span: Any = pl.datetime_range if isinstance(now, datetime.datetime) else pl.date_range
            starts = span(first, last, every, closed="left", eager=True)
            if 1 < len(starts) <= _MOST:
                names = starts.dt.to_string(form).to_list()
                if first < now:
                    names[0] += f", from {now:%d %b}"
                if starts.dt.offset_by(every)[-1] > last:
                    names[-1] += f", until {last:%d %b}"
                ends = [unit.age_at(start)[0] - age[0] for start in starts[1:]]
                return Periods(names, np.array([*ends, horizon]))
    edges = np.linspace(0, horizon, _EVEN + 1)
    return Periods(
        [f"{number(start)} to {number(end)}" for start, end in itertools.pairwise(edges)], edges[1:]
    )
