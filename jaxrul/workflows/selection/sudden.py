"""The hazard of sudden failure, learnt from failures that were recorded short of the limit."""

from dataclasses import replace

import numpy as np

from ...kernels.processes import Process
from ...kernels.processes.hazard import Hazard
from ..arrays import Floats
from ..data.fleet import Fleet
from ..data.limits import written
from ..data.observed import positions
from ..data.stress import Exposure
from ..notes import Note
from ..scoring.histories import histories_under
from ..scoring.questions import limits_under
from ..scoring.snapshot import snapshot_of
from ..scoring.stresses import exposure_ages

_FALSE_ALARM = 0.01  # The chance of a hazard for a fleet that only wears out.
_SLACK = 0.1  # The share of its age by which a recorded failure may precede wear-out, and still be one.
_WINDOW = 0.01  # The share of its age over which the hazard of wear-out is taken at a failure.
_PRIOR_SD = 1.0  # Of the change in the log hazard for each standard deviation of age or level.

SUDDEN_NOTE = (
    "About {sudden:.0f} of the {failed:,} recorded failures came suddenly, short of the limit. "
    "A life ends at the first of wear-out and such a failure."
)


def learn_hazard(
    model: Process, recorded: Fleet, threshold: object, anomalies: bool
) -> tuple[Hazard | None, list[str]]:
    """The hazard and a note on it, if some failure came where the model gives wear-out next to no chance.

    No failure's cause is known, so each counts by the sum of the two hazards. Other lives are censored.

    Args:
        model: The fitted wear, with any limit that it has learnt.
        recorded: A unit for each life, with its threshold, and its readings up to any failure.
        threshold: As `fit` takes it.
        anomalies: False takes every reading for wear.
    """
    if recorded.failed is None or np.isnan(recorded.failed).all() or model.basis is not None:
        return None, []
    lives = recorded.select(recorded.lengths > 0)
    known = snapshot_of(model, replace(lives, failed=None), anomalies=anomalies)
    assert lives.failed is not None
    last = known.now()
    failed = ~np.isnan(lives.failed)
    end = np.fmax(last, np.where(failed, lives.failed, last if lives.removed is None else lives.removed))
    state = known.filtered.likeliest
    limits = limits_under(model, lives, state, threshold if written(threshold) else None, known.direction)
    ages = end[:, None] * [1.0, 1 + _WINDOW, 1 + _SLACK]
    scores = known.scores(limits, last, (), ages - last[:, None])
    by_then, just_after, well_after = np.asarray(scores.p_horizon).T
    if not np.any(well_after[failed] < _FALSE_ALARM / max(failed.sum(), 1)):
        return None, []

    # A row for each step between readings, and for each life one from its last reading to its end.
    sound = histories_under(model, replace(lives, adjusted=None), None, anomalies).lives(shifts=True)
    exposures = Exposure(model.exposure, sound).readings(sound).times
    later = np.flatnonzero(positions(sound) > 0)
    latest, final, after_window = exposure_ages(model, state, np.vstack([last, ages.T[:2]]), {})
    final_levels = scores.level + scores.rate * (end - last)
    starts = np.append(exposures[later - 1], latest)
    spans = np.append(exposures[later], final) - starts
    levels = np.append(sound.values[later - 1] + sound.values[later], scores.level + final_levels) / 2
    at_risk = np.array([starts + spans / 2, levels, spans])
    at_risk = at_risk[:, np.isfinite(at_risk).all(axis=0) & (spans > 0)]

    with np.errstate(divide="ignore", invalid="ignore"):
        wear_out = np.maximum(just_after - by_then, 0.0) / (1 - by_then) / (after_window - final)
    # A failure that was recorded when the unit had most likely worn out is wear-out, whatever the hazard.
    events = np.array([final, final_levels, wear_out])[:, failed & (by_then < 0.5) & np.isfinite(wear_out)]
    if not events.size or not at_risk.size:
        return None, []
    hazard = _likeliest(at_risk, events)
    return hazard, [Note(SUDDEN_NOTE, sudden=float(hazard.failures), failed=int(failed.sum()))]


def _likeliest(at_risk: Floats, events: Floats) -> Hazard:
    """Maximises Σ log(hazard + wear-out's) over failures − Σ hazard·span over rows, with a ridge on slopes.

    Args:
        at_risk: Rows of ages, levels and spans.
        events: Rows of ages, levels and the hazards of wear-out.
    """
    from scipy.optimize import minimize

    ages, levels, spans = at_risk
    blank = Hazard(1.0, 0.0, 0.0, ages.max(), levels.min(), levels.max(), 1.0)
    terms = np.array(blank.terms(np, ages, levels))
    centre = np.average(terms, axis=1, weights=spans)
    spread = np.sqrt(np.diag(np.cov(terms, aweights=spans, ddof=0)))
    spread[spread == 0] = 1.0

    def design(rows: Floats) -> Floats:
        scaled = (np.column_stack(blank.terms(np, rows[0], rows[1])) - centre) / spread
        return np.column_stack([np.ones(len(scaled)), scaled])

    risk = design(at_risk)
    ended = design(events)
    total = spans.sum()
    precision = np.array([0, 1, 1]) / _PRIOR_SD**2

    def loss(theta: Floats) -> tuple[float, Floats]:
        expected = np.exp(risk @ theta) * spans / total
        sudden = np.exp(ended @ theta)
        either = sudden + events[2] * total
        value = expected.sum() - np.log(either).sum() + precision @ theta**2 / 2
        return value, expected @ risk - (sudden / either) @ ended + precision * theta

    theta = minimize(loss, [np.log(len(ended)), 0.0, 0.0], jac=True).x
    slopes = theta[1:] / spread
    return blank.replace(
        rate=np.exp(theta[0] - slopes @ centre) / total,
        age_power=slopes[0],
        level_slope=slopes[1],
        failures=np.exp(risk @ theta) @ spans / total,
    )
