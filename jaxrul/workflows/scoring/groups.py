"""Gives each unit its group's rate, as the covariates through which a model takes it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.processes import Process
from ...kernels.processes.service import GROUP_COVARIATES, GROUP_RATE
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.lives import owners_of
from ..errors import InputError
from ..notes import Caution

_NEW_GROUP = "The fit did not see group {units:names}, whose units start from the average group's rate."


def refuse_groups(model: Any, fleet: Fleet | None, task: str) -> None:
    if getattr(model, "groups", None) is not None or (fleet is not None and "group" in fleet.labels):
        raise InputError(f"{task} does not take groups. Fit and read the data without --group (group=).")


def stresses_of(model: Process) -> tuple[str, ...]:
    """The model's covariates that are columns of the data."""
    return tuple(name for name in model.covariates if name not in GROUP_COVARIATES)


def with_covariates(fleet: Fleet, covariates: Mapping[str, Floats]) -> Fleet:
    """The fleet with only these covariates, which a unit's earlier lives share, and without its groups."""
    labels = {role: column for role, column in fleet.labels.items() if role != "group"}
    earlier = fleet.earlier
    if earlier is not None:
        owners = owners_of(earlier, fleet)
        earlier = with_covariates(earlier, {name: column[owners] for name, column in covariates.items()})
    return replace(fleet, covariates=dict(covariates), stress=None, labels=labels, earlier=earlier)


def with_group_rates(model: Any, fleet: Fleet) -> tuple[Fleet, list[str]]:
    """The fleet as this model takes it, and a note on any group that the model has not seen."""
    groups = getattr(model, "groups", None)
    labels = fleet.labels.get("group")
    if groups is None and labels is not None:
        raise InputError("The model was fitted without groups. Fit it with --group (in Python, group=).")
    if groups is None or (labels is None and (GROUP_RATE in fleet.covariates or not model.covariates)):
        return fleet, []
    if labels is None:
        raise InputError(f"The model has a rate for each {groups.column!r}. Read the fleet with group=.")
    if not model.covariates:
        return with_covariates(fleet, {}), []
    distinct = labels.unique(maintain_order=True)
    places = labels.replace_strict(distinct, np.arange(len(distinct)), return_dtype=pl.Int64).to_numpy()
    covariates = {name: column[places] for name, column in groups.covariates(distinct.to_list()).items()}
    new = distinct.filter(~distinct.is_in(groups.labels))
    note = Caution(_NEW_GROUP, units=new.to_list())
    return with_covariates(fleet, covariates), [note] if len(new) else []
