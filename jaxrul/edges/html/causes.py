"""The report's table of first failures: of systems, or of units that have several measures."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from ...workflows.data.fleet import Fleet
from ...workflows.scoring.measures import check_names, predict_measures
from ...workflows.scoring.predict import predict
from ...workflows.selection.measures import fit_measures
from ..display import most_urgent_first
from ..plots.curves import moment

_ROWS = 50


class Causes(NamedTuple):
    """The most urgent first failures. The rest of the page is about the parts, or about one `measure`."""

    rows: list[dict[str, Any]]
    total: int
    measure: str | None = None

    @staticmethod
    def of(table: pl.DataFrame, measure: str | None = None) -> "Causes":
        return Causes(most_urgent_first(table).head(_ROWS).to_dicts(), table.height, measure)


def system_causes(model: Any, fleet: Fleet, threshold: Any, **question: Any) -> tuple[Causes, Fleet]:
    """The systems' lives, and the fleet as parts that belong to none."""
    causes = Causes.of(predict(model, fleet, threshold, **question))

    def apart(lives: Fleet) -> Fleet:
        labels = {role: column for role, column in lives.labels.items() if role == "group"}
        return replace(lives, labels=labels, earlier=lives.earlier and apart(lives.earlier))

    return causes, apart(fleet)


def measure_causes(
    models: Any, fleets: Mapping[str, Fleet], thresholds: Any, fitting: dict[str, Any], **question: Any
) -> tuple[Causes, Any, Fleet, Any]:
    """The units' lives; and the model or fit, the fleet and the limit of the commonest cause."""
    check_names(fleets, thresholds, models or fleets)
    moments = [moment(fleet, question["as_of"])[1] for fleet in fleets.values()]
    as_of = question["as_of"] = None if moments[0] is None else max(moments)
    models = models or fit_measures(
        {name: moment(one, as_of)[0] for name, one in fleets.items()}, thresholds, **fitting
    )
    bare = {name: getattr(one, "model", one) for name, one in models.items()}
    table = predict_measures(bare, fleets, thresholds, **question)
    name = max(fleets, key=lambda name: (table["cause"] == name).sum())
    return Causes.of(table, name), models[name], fleets[name], thresholds[name]
