"""What a fit learns of the sensors or the conditions from which its readings follow."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.fleet import Fleet
from ..data.lives import every_life, until_failure
from ..data.stress import changing
from ..errors import InputError
from ..fitting.result import Fit
from ..preprocessing.conditions import describe_condition, fit_condition
from ..progress import silent
from ..scoring.measurement import restated
from .memberships import around_fit


@around_fit
def learns_measurement(plain: Callable[..., Fit], fleet: Any, *arguments: Any, **options: Any) -> Fit:
    """Lets a fit of wear start from sensors, or from readings that follow a condition."""
    if not isinstance(fleet, Fleet) or fleet.channels is None:
        return plain(fleet, *arguments, **options)
    if options.get("distributed"):
        raise InputError("A distributed fit takes no sensors or conditions. Read the fleet without them.")
    if fleet.sensors:
        from ..fitting.sensors import fit_sensors

        _check_sensors(fleet, *arguments, **options)
        return fit_sensors(until_failure(every_life(fleet, None)), options.get("progress", silent))
    if options.get("exposure") or changing(fleet, fleet.covariates):
        raise InputError("A condition cannot be fitted together with a stress that changes.")
    condition = fit_condition(fleet)
    wear, threshold = restated(condition, fleet, options.get("threshold"), {})
    result = plain(wear, *arguments, **options | {"threshold": threshold})
    if result.model.exposure is not None:
        raise InputError(f"The kind {result.kind!r} takes covariates or conditions, but not both.")
    # A threshold moves with the planned condition, so one bound cannot judge it.
    model = result.model.replace(condition=condition, threshold_bound=None)
    return replace(result, model=model, notes=(*result.notes, describe_condition(condition)))


def _check_sensors(fleet: Fleet, kind: str | None = None, **options: Any) -> None:
    if options.get("threshold") is not None or fleet.thresholds is not None:
        raise InputError(
            "A health index learns its limit from the failures, so --sensors takes no threshold."
        )
    if fleet.labels.get("group") is not None or fleet.covariates:
        raise InputError(
            "--sensors takes no group or covariate. Give a load as a --condition or as a sensor."
        )
    given = [name for name in ("trend", "free", "fixed", "start", "l1", "l2") if np.any(options.get(name))]
    if kind not in (None, "auto", "linear") or given or options.get("direction") == "down":
        raise InputError(
            "A health index is learnt to rise in a straight line, so it takes no other kind or option."
        )
