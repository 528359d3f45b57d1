"""A new unit's life from the posterior over the shape of wear, the effect of stress and the start."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes import heaviest
from ...kernels.processes.effects import LogLinear
from ...kernels.scoring.limits import Limits
from ..arrays import Floats
from ..batching.devices import Devices
from ..batching.padding import standard_size
from ..data.fleet import Fleet
from ..data.limits import is_band, thresholds_before_fit, unit_limits, written
from ..data.lives import every_life, until_failure
from ..data.observed import positions
from ..data.sampling import spread_sample
from ..data.stress import on_scale, with_laws
from ..errors import InputError
from ..fitting.data import borrowed_ages, covariate_matrix, measure, wild_readings
from ..fitting.destructive import STEADY_SCATTER, bounded, describe_piles, specimen_shapes
from ..fitting.exposure import StressSteps, stress_steps
from ..fitting.line import NO_INTERVAL, has_one_step
from ..fitting.population import Design
from ..fitting.shapes import SHAPES, FittedShape, Shape, Study, fit_shapes
from ..preprocessing.seasons import SeasonChoice, check_season
from ..preprocessing.standstills import describe_standstill
from ..progress import Progress
from ..scoring.histories import read_histories
from ..scoring.new_units import shared_limits
from ..selection.fit import fit
from .posterior_lives import Limit, new_level, posterior_lives

_MOST_UNITS, _MOST_READINGS, _MOST_SPECIMENS = 256, 4096, 4096


class LifeQuestion(NamedTuple):
    threshold: Any
    direction: Direction | None
    names: tuple[str, ...]  # The covariates,
    laws: tuple[str, ...] | None  # their laws,
    planned: Mapping[str, float]  # and the new unit's values of them.
    shares: Floats
    last_exit: bool


class Averaged(NamedTuple):
    lives: Floats  # (draw, quantile)
    effect: LogLinear | None
    effect_errors: Floats
    notes: list[str]


def followed_units(
    fleet: Fleet,
    asked: LifeQuestion,
    progress: Progress,
    anomalies: bool,
    start: float | None = None,
    season: SeasonChoice = "auto",
) -> Averaged:
    """From units that were each read several times."""
    check_season(season)
    if start is not None and not np.isfinite(start):
        raise InputError(f"The start must be a finite level, not {start}.")
    if asked.names and season not in ("auto", "none"):
        raise InputError("A season cannot be fitted together with exposure to stress.")
    recorded = until_failure(every_life(fleet, thresholds_before_fit(fleet, asked.threshold)))
    histories, direction, reason = read_histories(
        recorded, asked.direction, anomalies, "none" if asked.names else season, Devices()
    )
    # A change of stress, or a harsh one, looks like a level shift until its effect is known.
    lives, sign = histories.lives(shifts=bool(asked.names)), direction_sign(direction)
    if has_one_step(lives):
        raise InputError(
            f"{NO_INTERVAL}, nor how units differ. `jaxrul predict` gives the straight-line life."
        )
    measure(lives, (), Devices())
    band = is_band(asked.threshold)
    notes = [] if band else [f"Wear goes {direction}: {reason}."]
    if not asked.names:
        notes += histories.notes() + describe_standstill(lives, None if band else sign)
    elif dropped := len(recorded.times) - len(lives.times):
        notes.append(f"{dropped:,} of the readings were not taken for wear, and are left out.")
    notes += wild_readings(lives) + borrowed_ages(lives)

    if asked.threshold is None and fleet.thresholds is None and fleet.failed is not None:
        options = {"direction": direction, "anomalies": anomalies, "season": season, "progress": progress}
        laws = dict(zip(asked.names, asked.laws or (), strict=False))
        learnt = fit(fleet, "auto", covariates=asked.names, laws=laws, exposure=True, **options)  # pyright: ignore[reportArgumentType]
        found: Any = heaviest(learnt.model).limit
        error = found.spread / np.sqrt(np.sum(~np.isnan(recorded.failed)))  # pyright: ignore[reportArgumentType, reportCallIssue]
        limit = Limit((float(found.level),), spread=float(found.spread), error=float(error))
        notes += [
            note
            for note in learnt.notes
            if note.startswith(("Units fail at", "That spread", "The levels at failure"))
        ]
    else:
        limit = _stated_limit(fleet, asked.threshold, direction)

    sample = _thinned(lives)
    if len(sample) < np.sum(lives.lengths > 1):
        notes.append(f"The fit used a random {len(sample):,} of the units, and the limits are theirs.")
    level = _common_start(sample) if start is None else start
    if level is not None:
        sample = sample.where((sample.times > 0) | (sample.values != level))
    rows, columns = standard_size(len(sample), 4), standard_size(int(sample.lengths.max()))
    stress = stress_steps(sample, asked.names, asked.laws, (rows, columns))
    design = Design(stress.steps, stress.stresses, stress.values, np.zeros((rows, columns)))
    study = Study(design, sign, level, exact_start=start is not None)
    return _averaged(study, SHAPES, stress, limit, asked, progress, notes)


def specimens(
    fleet: Fleet,
    asked: LifeQuestion,
    progress: Progress,
    kind: str,
    floor: float | None,
    ceiling: float | None,
) -> Averaged:
    """From a destructive test."""
    if is_band(asked.threshold):
        raise InputError(
            "Specimens that are read once show only the average's drift, so give the limit on its side."
        )
    stresses = np.repeat(covariate_matrix(fleet, asked.names), fleet.lengths, axis=0)
    values, bounds = bounded(fleet.values, floor, ceiling)
    shapes = specimen_shapes(replace(fleet, values=values), kind, asked.names, stresses)
    direction = asked.direction or ("up" if np.polyfit(fleet.times, values, 1)[0] > 0 else "down")
    notes = [f"Each unit is read once, so this is taken for a destructive test. Wear goes {direction}."]
    if count := np.count_nonzero(bounds):
        notes.append(f"{count:,} readings are at an end of the gauge's range, and count only as bounds.")
    notes += describe_piles(fleet, floor, ceiling)

    level = None if np.any(bounds[fleet.times == 0]) else _common_start(fleet)
    rows = np.flatnonzero((fleet.times > 0) | (level is None))
    if len(rows) > _MOST_SPECIMENS:
        rows = np.random.default_rng(0).choice(rows, _MOST_SPECIMENS, replace=False)
        notes.append(f"The fit used a random {len(rows):,} of the specimens, and the limits are theirs.")
    single = Fleet(
        pl.Series(rows),
        np.arange(len(rows) + 1),
        fleet.times[rows],
        values[rows],
        covariates=dict(zip(asked.names, stresses[rows].T, strict=True)),
    )
    size = standard_size(len(rows))
    stress = stress_steps(single, asked.names, asked.laws, (size, 1))
    bounds = np.pad(bounds[rows], (0, size - len(rows)))[:, None]
    design = Design(stress.steps, stress.stresses, stress.values, bounds)
    study = Study(design, direction_sign(direction), level, fanning=kind not in STEADY_SCATTER)
    given = written(asked.threshold)
    limit = Limit(given.numbers, True) if given else _stated_limit(fleet, asked.threshold, direction)
    return _averaged(study, shapes, stress, limit, asked, progress, notes)


def _stated_limit(fleet: Fleet, threshold: Any, direction: Direction) -> Limit:
    limits = unit_limits(fleet, threshold, direction)
    if given := written(threshold):
        return Limit(given.numbers, given.is_share)
    return Limit((float(shared_limits(Limits(limits.level)).level[0]),))


def _thinned(fleet: Fleet) -> Fleet:
    """A sample of the units, and evenly spaced readings of each, with its first and its last."""
    sample = spread_sample(fleet, _MOST_UNITS)
    lengths, position = np.repeat(sample.lengths, sample.lengths), positions(sample)
    most = min(_MOST_READINGS // len(sample), 256)
    cells = position * (most - 1) // (lengths - 1)
    return sample.where((position == 0) | (np.diff(cells, prepend=0) > 0))


def _common_start(fleet: Fleet) -> float | None:
    """The value that all readings at age 0 share. It is a convention, such as 100 %, and has no noise."""
    new = fleet.values[fleet.times == 0]
    return float(new[0]) if len(new) > 2 and not np.ptp(new) else None


def _averaged(
    study: Study,
    shapes: tuple[Shape, ...],
    stress: StressSteps,
    limit: Limit,
    asked: LifeQuestion,
    progress: Progress,
    notes: list[str],
) -> Averaged:
    use = np.array([[asked.planned[name] for name in asked.names]])
    use = on_scale(use, asked.names, asked.laws)[0] if asked.names else use[0]
    least = min(np.nanmin(study.design.values), np.inf if study.start is None else study.start)
    if least <= 0 or min(limit.levels) <= 0:
        shapes = tuple(shape for shape in shapes if not shape.logarithmic) or shapes
    fitted = fit_shapes(study, shapes, progress)
    _check_short_of_limit(fitted[0], study, limit)
    lives, effects = posterior_lives(
        fitted, study, limit, (use - stress.centre) / stress.spread, asked.shares, asked.last_exit
    )
    effects, effect = effects / stress.spread, None
    if asked.names:
        effect = with_laws(LogLinear(asked.names, np.median(effects, axis=0), stress.centre), asked.laws)
    listed = ", ".join(f"{one.shape} {one.probability:.0%}" for one in fitted if one.probability >= 0.005)
    return Averaged(lives, effect, effects.std(axis=0), [f"The shape of wear is: {listed}.", *notes])


def _check_short_of_limit(fitted: FittedShape, study: Study, limit: Limit) -> None:
    start = new_level(fitted, study)
    levels = np.multiply(limit.levels, start if limit.is_share else 1.0)
    if len(levels) == 1 and study.sign * (levels[0] - start) <= 0:
        raise InputError(
            f"Wear goes {'up' if study.sign > 0 else 'down'}, but new units read about {start:.4g}, which is "
            "already past the threshold. Check the threshold and the direction."
        )
