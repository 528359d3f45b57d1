"""Fits several measures of one fleet."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...kernels.processes.service import Dependence
from ..batching.backend import double_precision
from ..data.fleet import Fleet
from ..errors import InputError
from ..fitting.result import Fit
from ..scoring.measures import check_names, measured_correlation
from .fit import fit
from .sudden import SUDDEN_NOTE


@double_precision()
def fit_measures(
    fleets: Mapping[str, Fleet], thresholds: Mapping[str, Any], kind: str | None = None, **options: Any
) -> dict[str, Fit]:
    """Fit a model to each measure, and measure how far they wear together.

    Args:
        fleets: By the name of each measure, its readings, as `read_fleet` gives them with `measure=`.
        thresholds: By the same names, the limits, in any form that `predict` takes.
        kind: As for `fit`.
        options: Any other arguments of `fit`.

    Returns:
        By the same names, each `Fit`. Their models share a `dependence`. `save` takes a mapping of them.
    """
    check_names(fleets, thresholds)
    fits = {}
    time_unit = None
    for name, fleet in fleets.items():
        try:
            fits[name] = fit(fleet.in_time_unit(time_unit), kind, threshold=thresholds[name], **options)
        except InputError as error:
            raise InputError(f"The measure {name!r} cannot be fitted. {error}") from None
        time_unit = fits[name].model.time_unit
    models = {name: result.model for name, result in fits.items()}
    dependence = Dependence(measured_correlation(models, fleets, thresholds, options.get("anomalies", True)))
    # A failure that is short of one measure's limit is most often at another's, and so is not sudden.
    return {
        name: replace(
            one,
            model=one.model.replace(dependence=dependence, hazard=None),
            notes=tuple(note for note in one.notes if getattr(note, "kind", None) != SUDDEN_NOTE),
        )
        for name, one in fits.items()
    }
