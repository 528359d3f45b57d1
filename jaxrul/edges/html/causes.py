"""The report's table of first failures: of systems, or of units that have several measures."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from ...workflows.data.fleet import Fleet
from ...workflows.scoring.advancing import FleetState
from ...workflows.scoring.measures import check_names, predict_measures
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


def readings_of(fleet: Fleet | FleetState) -> Fleet:
    """Of a state, those that it remembers."""
    return fleet._snapshot.fleet if isinstance(fleet, FleetState) else fleet


def as_parts(fleet: Fleet) -> Fleet:
    """The fleet as parts that belong to no system."""
    labels = {role: column for role, column in fleet.labels.items() if role == "group"}
    return replace(fleet, labels=labels, earlier=fleet.earlier and as_parts(fleet.earlier))


def measure_causes(
    models: Any, fleets: Mapping[str, Any], thresholds: Any, fitting: dict[str, Any], **question: Any
) -> tuple[Causes, Any, Fleet | FleetState, Any]:
    """The units' lives; and the model or fit, the fleet and the limit of the commonest cause."""
    check_names(fleets, thresholds, models or fleets)
    moments = [moment(readings_of(fleet), question["as_of"])[1] for fleet in fleets.values()]
    as_of = question["as_of"] = None if moments[0] is None else max(moments)
    models = models or fit_measures(
        {name: moment(one, as_of)[0] for name, one in fleets.items()}, thresholds, **fitting
    )
    bare = {name: getattr(one, "model", one) for name, one in models.items()}
    table = predict_measures(bare, fleets, thresholds, **question)
    name = max(fleets, key=lambda name: (table["cause"] == name).sum())
    return Causes.of(table, name), models[name], fleets[name], thresholds[name]
