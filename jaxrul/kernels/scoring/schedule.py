"""The stress to come, as the pace of each unit's clock."""

from collections.abc import Mapping
from typing import Any

from ..life.pace import Pace
from ..processes.effects import LogLinear
from .stacking import namespace
from .state import ScorerState


def scheduled(
    state: ScorerState,
    effect: LogLinear,
    planned: Mapping[str, Any],
    schedule: Mapping[str, Any],
    relative: bool,
) -> ScorerState:
    """The state with the pace that each unit's clock will have.

    Args:
        state: It has each unit's last stress.
        effect: How stress sets the pace.
        planned: The stress until the schedule says otherwise, where that is not the last.
        schedule: "time", in order, and covariates, each of shape (step,) or (unit, step). NaN is the stress
            from before the schedule.
        relative: Whether the pace is 1 at that stress, as it is where covariates scale the drift.
    """
    xp = namespace((state, effect, dict(planned), dict(schedule)))
    clock = state.clock
    times = xp.atleast_2d(xp.asarray(schedule["time"], clock.time.dtype))
    shape = len(clock.time), times.shape[1]

    def column(name: str) -> Any:
        before = xp.broadcast_to({**clock.covariates, **planned}[name], shape[:1])[:, None].astype(
            times.dtype
        )
        later = xp.broadcast_to(xp.asarray(schedule.get(name, xp.nan), times.dtype), shape)
        return xp.concatenate([before, xp.where(xp.isnan(later), before, later)], axis=1)

    rates = effect.factor(xp, xp.stack([column(name) for name in effect.names], axis=-1)).astype(times.dtype)
    times = xp.broadcast_to(times, shape)
    pace = Pace(xp.concatenate([times[:, :1], times], axis=1), rates / rates[:, :1] if relative else rates)
    return state._replace(clock=clock._replace(pace=pace))
