"""A new unit's life under a named kind, with the limits of the grouped jackknife."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...kernels.processes import Process
from ...kernels.processes.effects import LogLinear
from ..data.fleet import Fleet
from ..errors import InputError
from ..scoring.stresses import EFFECT_NOTE, effect_of
from ..selection.fit import fit
from .plug_in import plug_in_quantiles
from .question import LEAST_UNITS, TOO_FEW, LifeEstimate, LifeQuestion

_KINDS_FOR_GROUPS = ("linear", "power", "exponential")
_REFITS = 30
_MANY_UNITS = 1000  # Above this many, a third as many refits.


def stress_effect(model: Process) -> LogLinear | None:
    """The effect of the covariates. That of groups is reported as their rates."""
    return effect_of(model) if model.groups is None else None


def named_kind(fleet: Fleet, kind: str, asked: LifeQuestion, fit_options: Mapping[str, Any]) -> LifeEstimate:
    """The posterior over shapes has no groups, so with those "auto" names the best kind by BIC."""
    from scipy.special import stdtrit

    options = {
        "threshold": asked.threshold,
        "direction": asked.direction,
        "covariates": asked.names,
        "laws": asked.laws,
        "anomalies": asked.anomalies,
        # If stress scaled the drift alone, the scatter of a harsh test would end lives at a mild stress.
        "exposure": True,
        **fit_options,
    }
    kinds = _KINDS_FOR_GROUPS if kind == "auto" else (kind,)
    first, *others = (fit(fleet, one, progress=asked.progress, **options) for one in kinds)
    whole = min([first, *(one for one in others if one.converged)], key=lambda one: one.bic)
    notes = [
        f"Fitted the kind {whole.kind}.",
        *(one for one in whole.notes if getattr(one, "kind", None) != EFFECT_NOTE),
    ]
    found = LifeEstimate(plug_in_quantiles(whole.model, fleet, asked), stress_effect(whole.model), notes)

    read = fleet.lengths > 0
    count = min(read.sum(), _REFITS if read.sum() <= _MANY_UNITS else _REFITS // 3)
    if count < LEAST_UNITS:
        notes.append(TOO_FEW)
        return found
    options["direction"] = whole.direction
    lives = []
    effects = []
    for left_out in range(count):
        asked.progress("Finding confidence limits", left_out / count)
        rest = fleet.select(~read | (np.cumsum(read) % count != left_out))
        try:
            model = fit(rest, whole.kind, **options).model
            lives.append(plug_in_quantiles(model, rest, asked))
        except InputError as error:
            notes.append(
                f"There are no confidence limits, since the fit needs every unit. Without one: {error}"
            )
            return found
        effect = stress_effect(model)
        effects.append([] if effect is None else effect.coefficients)

    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(lives)
        centre = np.log(found.lives)
        reach = stdtrit(count - 1, (1 + asked.confidence) / 2) * np.sqrt((count - 1) * logs.var(axis=0))
        # The bias of the estimate, but never so much of it that the limits would leave the estimate out.
        centre -= np.clip((count - 1) * (logs.mean(axis=0) - centre), -reach / 2, reach / 2)
    if np.isnan(reach).any():
        notes.append(
            "A life that is 0 or infinite, with every unit or without one, has no confidence limits."
        )
    errors = np.sqrt((count - 1) * np.var(effects, axis=0))
    return found._replace(limits=np.exp([centre - reach, centre + reach]), effect_errors=errors)
