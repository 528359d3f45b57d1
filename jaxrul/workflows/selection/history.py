"""A forecast at every reading where there is no model yet, so that the fit too may see only the past."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..arrays import Floats
from ..data.fleet import Fleet, check_fleet
from ..data.limits import thresholds_before_fit, written
from ..data.lives import clock_offsets
from ..data.observed import last_readings, rows_of
from ..errors import InputError
from ..notes import warn
from ..scoring.predict import answer
from ..scoring.questions import Question
from ..scoring.reading_history import lives_in_order
from ..scoring.table import Answer
from .fit import fit

_FIRST_FIT = 8  # In readings of the fleet. Each later fit has twice as many.


def predict_history(
    fleet: Fleet, threshold: Any = None, *, fitting: Mapping[str, Any] | None = None, **question: Any
) -> pl.DataFrame:
    """`predict(history=True)` with no model: each row is by a fit to readings that are no later than it.

    The model is fitted again each time that the fleet's readings have doubled, by date or else by age.
    Rows from before the first fit have no forecast.

    Args:
        fleet: The readings.
        threshold: As for `predict`.
        fitting: Arguments of `fit`, such as `{"kind": "linear"}`.
        question: Any of `predict`'s failure, method, quantiles, horizon, as_of, at, cost_ratio, progress
            and a table for schedule.

    Returns:
        A row for every reading, with the columns of `predict`.
    """
    table, notes = refitted_history(fleet, threshold, dict(fitting or {}), Question(**question))
    warn(notes)
    return table


def refitted_history(fleet: Fleet, threshold: Any, fitting: dict[str, Any], question: Question) -> Answer:
    """`predict_history`, with every note that it has."""
    check_fleet(fleet)
    question.check(threshold)
    fleet = fleet if question.as_of is None else fleet.until(fleet.age_at(question.as_of))
    if written(threshold) is None:
        fleet = replace(fleet, thresholds=thresholds_before_fit(fleet, threshold))
        threshold = None
    lives = lives_in_order(fleet, fleet.thresholds)
    (offsets,) = clock_offsets([lives])
    moments = lives.times + np.repeat(offsets, lives.lengths)
    # With no calendar, a renewed unit's young readings may be later than any other's old ones.
    taught = lives.units.is_first_distinct().to_numpy() | (lives.origins is not None)
    ordered = np.sort(moments[np.repeat(taught, lives.lengths)])
    cuts = _doublings(ordered, _FIRST_FIT)
    if lives.failed is not None:
        cuts = np.union1d(cuts, _doublings(np.sort((lives.failed + offsets)[lives.failed > 0]), 2))

    def until(moment: float) -> Fleet:
        last = last_readings(lives.where(moments <= moment))[0]
        return lives.until(np.fmax(last, moment - offsets))

    refusal = InputError(f"A history needs at least {_FIRST_FIT} readings to fit, or a saved model.")
    models = {}
    for index, cut in enumerate(cuts):
        question.progress("Fitting", index / len(cuts))
        past = until(cut)
        try:
            models[cut] = fit(past.select(taught & (past.lengths > 0)), threshold=threshold, **fitting).model
        except InputError as error:
            refusal = error
    if not models:
        raise refusal
    parts = []
    notes = []
    for (cut, model), end in zip(models.items(), [*list(models)[1:], np.inf], strict=True):
        seen = until(np.nextafter(end, -np.inf))
        rows = rows_of(seen, lives)
        found = answer(
            model,
            seen,
            threshold,
            question._replace(as_of=None),
            anomalies=fitting.get("anomalies", True),
            history=True,
        )
        table = found.table.with_columns(row=rows, early=moments[rows] < cut)
        parts.append(table.filter(~pl.col("early")) if parts else _blanked(table))
        notes += found.notes
    return Answer(pl.concat(parts).sort("row").drop("row", "early"), list(dict.fromkeys(notes)))


def _blanked(table: pl.DataFrame) -> pl.DataFrame:
    """The table with no forecast in the rows that are earlier than the first fit."""
    forecasts = pl.when(~pl.col("early")).then(
        pl.exclude("unit", "time", "date", "row", "early", "note", "status")
    )
    return table.with_columns(
        forecasts, note=pl.when("early").then(pl.lit("too early to fit a model")).otherwise("note")
    )


def _doublings(moments: Floats, first: int) -> Floats:
    """The moments, which are in order, at which there have been `first` of them, twice as many, and so on."""
    counts = first * 2 ** np.arange(len(moments).bit_length())
    return np.unique(moments[counts[counts <= len(moments)] - 1])
