"""The arguments of `fit`, as its stages take them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...kernels.failure import Direction
from ...kernels.processes import GROWTH_KINDS, Mixture, Process
from ..data.direction import check_direction
from ..data.fleet import Fleet
from ..errors import InputError
from ..fitting.maximum import Penalty
from ..preprocessing.seasons import SeasonChoice, check_season
from ..progress import Progress


def as_names(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def covariate_names(fleet: Fleet, given: Iterable[str] | None) -> tuple[str, ...]:
    """Those that were asked for, or else all of the fleet's."""
    return as_names(fleet.covariates if given is None else given)


class FitOptions(NamedTuple):
    """`fit` documents each."""

    kind: str
    threshold: Any
    direction: Direction | None
    trend: Any
    free: tuple[str, ...]
    fixed: Mapping[str, Any]
    covariates: tuple[str, ...] | None
    laws: Mapping[str, str] | None
    exposure: bool
    start: float | None
    l1: Penalty
    l2: Penalty
    method: str
    distributed: bool
    anomalies: bool
    season: SeasonChoice
    progress: Progress
    process: Process | None = None  # The start of a fit, where `kind` is only its name.

    @property
    def is_general(self) -> bool:
        """Whether the model is fitted through its own filter, and so has no plan."""
        return self.kind in GROWTH_KINDS or self.process is not None

    @property
    def needs_wiener(self) -> bool:
        """Whether anything is set that only a named kind of Wiener process takes."""
        given = self.trend is not None, self.start is not None, self.method == "em"
        return any((*given, self.l1, self.l2, self.distributed))

    @property
    def needs_kind(self) -> bool:
        """Whether anything is set that `auto` would choose."""
        return self.needs_wiener or bool(self.free or self.fixed)

    def check(self) -> None:
        check_direction(self.direction)
        check_season(self.season)
        for name, weight in (("l1", self.l1), ("l2", self.l2)):
            if weight != "cv" and not (isinstance(weight, int | float) and 0 <= weight < np.inf):
                raise InputError(f"{name} must be a number of at least 0, or 'cv'; not {weight!r}.")
        if self.method not in ("gradient", "em"):
            raise InputError(f"The method is 'gradient' or 'em', not {self.method!r}.")
        if self.process is not None and (
            isinstance(self.process, Mixture) or self.process.shape or self.free
        ):
            raise InputError("The start of a fit is one model for all units, and all but `fixed` is free.")
        if self.is_general and self.needs_wiener:
            raise InputError(
                f"The kind {self.kind!r} takes no trend, start, penalties, EM or distributed fit."
            )
        if self.kind == "auto" and self.needs_kind:
            raise InputError(
                "The kind 'auto' chooses the model itself. Name another kind to set the trend, the start, "
                "free or fixed parameters, penalties, the method or a distributed fit."
            )
        if self.method == "em" and (self.l1 or self.l2 or self.distributed):
            raise InputError("EM takes no penalties and runs in one process. Use the method 'gradient'.")
