"""Checks of a question against its model and its fleet, before a `Scorer` is asked it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...kernels.failure import Direction, Failure, Method, check_choices, direction_sign
from ...kernels.processes import Process, heaviest, members_of
from ...kernels.scoring.arguments import check_threshold_bound
from ...kernels.scoring.limits import Limits
from ...kernels.scoring.scorer import Scorer
from ...kernels.scoring.state import ScorerState
from ..arrays import Floats
from ..data.direction import check_direction, infer_direction
from ..data.fleet import Fleet, check_fleet
from ..data.limits import is_band, is_share, unit_limits
from ..data.observed import ends
from ..errors import InputError
from ..notes import Caution
from ..progress import Progress, silent
from .groups import with_group_rates
from .lives import starting_levels
from .measurement import check_measurement
from .rate_factor import RateFactor
from .stresses import check_steady


class Question(NamedTuple):
    """What `predict` asks of every unit, besides its threshold. That function describes each field."""

    failure: Failure = "first-passage"
    method: Method = "accurate"
    quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    horizon: Any = None
    as_of: Any = None
    at: Mapping[str, float] | None = None
    cost_ratio: float | None = None
    progress: Progress = silent
    schedule: Any = None
    rate: RateFactor | None = None  # By default, the one that the readings show.

    def check(self, threshold: Any) -> None:
        check_question(self.failure, self.method, self.quantiles, self.horizon, threshold, self.cost_ratio)

    def of_scorer(self) -> dict[str, Any]:
        """Those that `Scorer` takes by name."""
        return {name: getattr(self, name) for name in ("failure", "method", "horizon", "cost_ratio")}


def check_model(model: Any, fleet: Fleet) -> None:
    if not isinstance(model, Process):
        raise InputError(
            f"Expected a Wiener or another model, not {type(model).__name__}. A fit has it as .model."
        )
    if model.shape != ():
        raise InputError(
            "The model's parameters differ from unit to unit. Use kalman_filter and remaining_life."
        )
    check_measurement(model, fleet)
    if missing := [name for name in model.covariates if name not in fleet.covariates]:
        raise InputError(f"The model needs the covariate {missing[0]!r}. Read the fleet with covariates=.")
    if model.season is not None and model.season.is_dated and fleet.origins is None:
        raise InputError(
            "The model has a seasonal swing, so the readings need dates. Or fit with --season none."
        )


def checked_fleet(model: Process, fleet: Fleet, direction: Direction | None) -> tuple[Fleet, list[str]]:
    """The fleet as the model takes it, in its unit of time; and any notes on that."""
    check_fleet(fleet)
    fleet, notes = with_group_rates(model, fleet)
    check_model(model, fleet)
    check_direction(direction)
    check_steady(model, fleet)
    if model.time_unit is None and fleet.time_unit is not None:
        kind = "The model has no time unit, so it is taken to be in {unit}. If not, set --time-unit."
        notes.append(Caution(kind, unit=fleet.time_unit))
    return fleet.in_time_unit(model.time_unit), notes


def check_question(
    failure: str,
    method: str,
    quantiles: Sequence[float],
    horizon: Any,
    threshold: Any = None,
    cost_ratio: float | None = None,
) -> None:
    try:
        check_choices(failure, method)
    except ValueError as error:
        raise InputError(f"The {error}.") from None
    if not all(0 < p < 1 for p in quantiles):
        raise InputError(f"Quantiles lie between 0 and 1; got {list(quantiles)}.")
    if horizon is not None:
        _check_horizon(horizon)
    if is_band(threshold) and failure == "last-exit":
        raise InputError(
            "With two limits a life ends at the first exit from the band, so there is no last exit."
        )
    if cost_ratio is not None and not 1 < cost_ratio < np.inf:
        raise InputError(
            f"The cost ratio, a failure's cost in planned replacements, is above 1; not {cost_ratio}."
        )


def _check_horizon(horizon: Any) -> None:
    try:
        times = np.asarray(horizon, float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not times.size or times.ndim > 1:
        raise InputError(f"The horizon is a time, or a list of times; not {horizon!r}.")
    if not np.all((times >= 0) & (times < np.inf)):
        raise InputError(
            f"The horizon must be finite and at least 0, not {times[~(times >= 0) | np.isinf(times)][0]}."
        )
    if len(np.unique(times)) < times.size:
        raise InputError(f"Each horizon gives a column, so none may repeat; got {list(horizon)}.")


def model_direction(model: Process, fleet: Fleet, thresholds: Floats | None) -> Direction:
    """The model's own direction. For one made by hand: the way its mean path goes."""
    if model.direction is not None:
        return model.direction
    change = heaviest(model).mean_rate(fleet.times.min(initial=0.0), fleet.times.max(initial=0.0))
    if change > 0 or change < 0:
        return "up" if change > 0 else "down"
    return infer_direction(fleet, thresholds)[0]


def scorer_for(
    model: Process, fleet: Fleet, threshold: Any = None, *arguments: Any, **options: Any
) -> Scorer:
    """A `Scorer` of this fleet, at its planned stress. A model with no time unit takes the fleet's."""
    if model.season is not None and model.time_unit is None:
        model = model.replace(time_unit=fleet.time_unit)
    return Scorer(model, threshold, *arguments, at=fleet.planned, **options)


def limits_under(
    model: Process, fleet: Fleet, state: ScorerState, threshold: Any, direction: Direction
) -> Limits:
    """Each unit's limits, by what the model has learnt of failure and a state with one hypothesis knows."""
    starts = None
    if is_share(threshold):
        if np.any(np.isnan(state.hypotheses.events.first_time[:, 0]) & ~np.isnan(state.clock.time)):
            raise InputError(
                f"The state is from a release that kept no starting levels, so {threshold} of them is not "
                "known. Score the whole history into a new state."
            )
        starts = starting_levels(Scorer(model, direction=direction), state)
    if model.sensors is not None and not isinstance(threshold, Limits | None):
        raise InputError("A health index has learnt its limit from the failures, so it takes no threshold.")
    limits = unit_limits(fleet, threshold, direction, starts, model.limit)
    check_bound(model, fleet, limits, direction)
    return limits


def check_bound(model: Process, fleet: Fleet, limits: Limits, direction: Direction) -> None:
    """Refuse limits that are far beyond those for which `auto` chose the model."""
    starts = limits.starts
    if starts is None and model.threshold_bound is not None and model.threshold_bound.factor:
        starts = ends(fleet, fleet.values)[1]  # No start is kept, so the wear still to go is judged.
    try:
        check_threshold_bound(model, limits._replace(starts=starts), direction_sign(direction))
    except ValueError as error:
        raise InputError(f"T{str(error)[1:]}.") from None


def check_thresholds(model: Process, limits: Limits) -> None:
    lowest = limits.level if limits.opposite is None else np.fmin(limits.level, limits.opposite)
    least = np.fmin.reduce(lowest, initial=np.inf)
    powers = [member.box_cox for member in members_of(model)]
    if all(power is not None and (least < 0 or (least == 0 and power <= 0)) for power in powers):
        raise InputError(f"A Box-Cox model needs a threshold above 0, not {least:g}.")
