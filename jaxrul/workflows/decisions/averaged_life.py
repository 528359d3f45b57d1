"""A new unit's life from the posterior over the shape of wear, the effect of stress and the start."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ...kernels.failure import Direction, direction_sign
from ...kernels.processes.effects import LogLinear
from ..batching.devices import Devices
from ..batching.padding import standard_size
from ..data.fleet import Fleet
from ..data.limits import is_band, unit_limits, written
from ..data.observed import positions
from ..data.sampling import spread_sample
from ..data.stress import checked_laws, on_scale, with_laws
from ..errors import InputError
from ..fitting.data import borrowed_ages, covariate_matrix, measure, wild_readings
from ..fitting.destructive import STEADY_SCATTER, bounded, describe_piles, specimen_shapes
from ..fitting.exposure import StressSteps, stress_steps
from ..fitting.line import has_one_step
from ..fitting.population import Design
from ..fitting.shapes import SHAPES, FittedShape, Shape, Study, fit_shapes
from ..notes import Note
from ..preprocessing.seasons import SeasonChoice, check_season
from ..preprocessing.standstills import describe_standstill
from ..scoring.histories import read_histories
from ..selection.fit import fit
from ..selection.learnt_limit import LIMIT_NOTES
from ..selection.wear import direction_notes, learns_limit, recorded_lives
from .jackknife import named_kind
from .posterior_lives import Limit, new_level, posterior_lives
from .question import LEAST_UNITS, TOO_FEW, TWO_READINGS, LifeEstimate, LifeQuestion, one_threshold

_MOST_UNITS = 256
_MOST_READINGS = 4096
_MOST_SPECIMENS = 4096


def followed_units(
    fleet: Fleet, asked: LifeQuestion, start: float | None, season: SeasonChoice
) -> LifeEstimate:
    """From units that were each read several times."""
    check_season(season)
    if start is not None and not np.isfinite(start):
        raise InputError(f"The start must be a finite level, not {start}.")
    if asked.names and season not in ("auto", "none"):
        raise InputError("A season cannot be fitted together with exposure to stress.")
    lives, direction, notes = _sound_lives(fleet, asked, "none" if asked.names else season)
    failed = recorded_lives(fleet, None).failed
    failures = 0 if failed is None else np.count_nonzero(~np.isnan(failed))
    learnt = None
    if failures or learns_limit(fleet, asked.threshold):
        learnt = fit(
            fleet,
            threshold=asked.threshold,
            direction=direction,
            covariates=asked.names,
            laws=asked.laws,
            exposure=True,
            anomalies=asked.anomalies,
            season=season,
            progress=asked.progress,
        )
    if learnt is not None and learnt.model.hazard is not None:  # The posterior is of wear-out alone.
        return named_kind(fleet, "auto", asked, {"start": start, "season": season})
    if learnt is not None and learnt.model.limit is not None:
        found = learnt.model.limit
        limit = Limit(
            (float(found.level),), spread=float(found.spread), error=float(found.spread) / failures**0.5
        )
        notes += [note for note in learnt.notes if isinstance(note, Note) and note.kind in LIMIT_NOTES]
    else:
        limit = _stated_limit(fleet, asked.threshold, direction)

    sample = _thinned(lives)
    if len(sample) < np.sum(lives.lengths > 1):
        notes.append(f"The fit used a random {len(sample):,} of the units, and the limits are theirs.")
    level = _common_start(sample) if start is None else start
    if level is not None:
        sample = sample.where((sample.times > 0) | (sample.values != level))
    shape = standard_size(len(sample), 4), standard_size(int(sample.lengths.max()))
    stress = stress_steps(sample, asked.names, checked_laws(asked.laws, asked.names), shape)
    design = Design(stress.steps, stress.stresses, stress.values, np.zeros(shape))
    study = Study(design, direction_sign(direction), level, exact_start=start is not None)
    estimate = _averaged(study, SHAPES, stress, limit, asked, notes)
    if np.count_nonzero(fleet.lengths) < LEAST_UNITS:
        return LifeEstimate(estimate.lives, estimate.effect, [*estimate.notes, TOO_FEW])
    return estimate


def _sound_lives(
    fleet: Fleet, asked: LifeQuestion, season: SeasonChoice
) -> tuple[Fleet, Direction, list[str]]:
    """The lives without their anomalies, the direction of wear, and notes on both."""
    recorded = recorded_lives(fleet, asked.threshold)
    histories, direction, reason = read_histories(
        recorded, asked.direction, asked.anomalies, season, Devices()
    )
    # A change of stress, or a harsh one, looks like a level shift until its effect is known.
    lives = histories.lives(shifts=bool(asked.names))
    if has_one_step(lives):
        raise InputError(TWO_READINGS)
    measure(lives, (), Devices())
    notes = direction_notes(direction, reason, asked.threshold)
    dropped = len(recorded.times) - len(lives.times)
    if not asked.names:
        sign = None if is_band(asked.threshold) else direction_sign(direction)
        notes += histories.notes() + describe_standstill(lives, sign)
    elif dropped:
        notes.append(f"{dropped:,} of the readings were not taken for wear, and are left out.")
    return lives, direction, notes + wild_readings(lives) + borrowed_ages(lives)


def specimens(
    fleet: Fleet, asked: LifeQuestion, kind: str, floor: float | None, ceiling: float | None
) -> LifeEstimate:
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
    count = np.count_nonzero(bounds)
    if count:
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
    stress = stress_steps(single, asked.names, checked_laws(asked.laws, asked.names), (size, 1))
    bounds = np.pad(bounds[rows], (0, size - len(rows)))[:, None]
    design = Design(stress.steps, stress.stresses, stress.values, bounds)
    study = Study(design, direction_sign(direction), level, fanning=kind not in STEADY_SCATTER)
    given = written(asked.threshold)
    limit = Limit(given.numbers, True) if given else _stated_limit(fleet, asked.threshold, direction)
    return _averaged(study, shapes, stress, limit, asked, notes)


def _stated_limit(fleet: Fleet, threshold: Any, direction: Direction) -> Limit:
    limits = unit_limits(fleet, threshold, direction)
    given = written(threshold)
    if given:
        return Limit(given.numbers, given.is_share)
    return Limit((one_threshold(limits.level),))


def _thinned(fleet: Fleet) -> Fleet:
    """A sample of the units, and evenly spaced readings of each, with its first and its last."""
    sample = spread_sample(fleet, _MOST_UNITS)
    lengths = np.repeat(sample.lengths, sample.lengths)
    position = positions(sample)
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
    notes: list[str],
) -> LifeEstimate:
    """The posterior's median and its central interval."""
    laws = checked_laws(asked.laws, asked.names)
    use = np.array([[asked.planned[name] for name in asked.names]])
    use = on_scale(use, asked.names, laws)[0] if asked.names else use[0]
    least = min(np.nanmin(study.design.values), np.inf if study.start is None else study.start)
    if least <= 0 or min(limit.levels) <= 0:
        shapes = tuple(shape for shape in shapes if not shape.logarithmic) or shapes
    fitted = fit_shapes(study, shapes, asked.progress)
    _check_short_of_limit(fitted[0], study, limit)
    use = (use - stress.centre) / stress.spread
    draws, effects = posterior_lives(fitted, study, limit, use, asked.shares, asked.failure == "last-exit")
    levels = [0.5, (1 - asked.confidence) / 2, (1 + asked.confidence) / 2]
    lives = np.quantile(draws, levels, axis=0, method="inverted_cdf")
    effects /= stress.spread
    effect = None
    if asked.names:
        effect = with_laws(LogLinear(asked.names, np.median(effects, axis=0), stress.centre), laws)
    listed = ", ".join(f"{one.shape} {one.probability:.0%}" for one in fitted if one.probability >= 0.005)
    return LifeEstimate(
        lives[0], effect, [f"The shape of wear is: {listed}.", *notes], lives[1:], effects.std(axis=0)
    )


def _check_short_of_limit(fitted: FittedShape, study: Study, limit: Limit) -> None:
    start = new_level(fitted, study)
    levels = np.multiply(limit.levels, start if limit.is_share else 1.0)
    if len(levels) == 1 and study.sign * (levels[0] - start) <= 0:
        raise InputError(
            f"Wear goes {'up' if study.sign > 0 else 'down'}, but new units read about {start:.4g}, which is "
            "already past the threshold. Check the threshold and the direction."
        )
