"""The rule by which `auto` weighs its candidates: by their validation forecasts, or by their likelihood."""

import numpy as np

from ..arrays import Floats
from .cross_validation import FittedKind
from .samples import Split
from .settings import SETTINGS


def is_line(kind: FittedKind) -> bool:
    return kind.model.is_straight and kind.model.box_cox is None


def fullest_line(kinds: list[FittedKind]) -> FittedKind:
    """The fullest kind that wears at a steady rate."""
    return max(filter(is_line, kinds), key=lambda kind: kind.complexity)


def without_weak_curves(kinds: list[FittedKind], evidence: float) -> list[FittedKind]:
    """The straight kinds, and the curved ones that beat by this AIC every line through the same readings."""

    def wins(kind: FittedKind) -> bool:
        lines = [one for one in kinds if is_line(one) and one.training is kind.training]
        return all(kind.aic + evidence < line.aic for line in lines)

    return [kind for kind in kinds if is_line(kind) or wins(kind)]


def _transformed(kinds: list[FittedKind]) -> Floats:
    """A penalty: a transform is favoured mostly by how the scatter grows, which says little of the shape."""
    return np.array([float(kind.model.box_cox is not None) for kind in kinds])


def _evidence_needed(kind: FittedKind) -> float:
    """The AIC by which it must beat a simpler shape. In a fleet, validation also tests a simple curve."""
    if not kind.option.in_family:
        return SETTINGS.strong_evidence
    return SETTINGS.evidence * (kind.split.lone and not is_line(kind))


def _needless_curvature(kinds: list[FittedKind]) -> Floats:
    """A penalty: half of any AIC that a kind loses to a simpler one of the same readings.

    A curve must beat the line with the same variances, and a second phase every single one by far.
    """

    def is_simpler(other: FittedKind, kind: FittedKind) -> bool:
        if kind.option.in_family:
            return other.option.name in ("plain", "linear") and other.option.free == kind.option.free
        alike = "box_cox" not in other.option.free and other.option.logarithmic <= kind.option.logarithmic
        return other.option.in_family and alike

    penalties = []
    for kind in kinds:
        simpler = [
            other.aic for other in kinds if other.training is kind.training and is_simpler(other, kind)
        ]
        penalties.append(max(kind.aic + _evidence_needed(kind) - min(simpler, default=np.inf), 0) / 2)
    return np.array(penalties)


def _noise_as_diffusion(kinds: list[FittedKind]) -> Floats:
    """A penalty on a kind without noise, where taking noise for wear inflates its diffusion severalfold."""
    inflation = kinds[0].model.diffusion / fullest_line(kinds).model.diffusion
    penalty = 2 * np.log(inflation) if inflation > SETTINGS.harmless_diffusion_ratio else 0.0
    return np.array([0.0 if "noise" in kind.option.free else penalty for kind in kinds])


def _log_weights(kinds: list[FittedKind], held: Split) -> Floats:
    """A row for each vote. Weights fall with a kind's error, the faster the more units validate it."""
    sizes = np.array([kind.complexity for kind in kinds])
    if held.lone:  # One unit has too few forecasts to validate anything.
        losses = np.array([kind.aic + held.length * _evidence_needed(kind) for kind in kinds]) / 2
        tempered = SETTINGS.tempering * np.log1p((losses - losses.min()) / SETTINGS.tempering)
        return -(tempered + held.length * _needless_curvature(kinds))[None]
    if not held.censored:
        errors = np.array([[kind.error for kind in kinds]])
        return (
            -2 * np.sqrt(held.validation_units) * np.log(errors + 1e-12) - SETTINGS.parameter_penalty * sizes
        )
    # In-sample scores favour flexible trends, and the early fit can be wild. So each has its own vote.
    errors = np.array(
        [
            [held.validation.crps(np.asarray(kind.probabilities), held.fits == fit) for kind in kinds]
            for fit in np.unique(held.fits)
        ]
    )
    penalties = SETTINGS.young_parameter_penalty * sizes + _transformed(kinds)
    penalties += _needless_curvature(kinds) + _noise_as_diffusion(kinds)
    return -np.sqrt(held.validation_units) * np.log(errors + 1e-12) - penalties


def mixed_probabilities(chosen: list[tuple[FittedKind, float]]) -> Floats:
    """The validation forecasts of a mixture."""
    return np.sum([weight * np.asarray(kind.probabilities) for kind, weight in chosen], axis=0)


def weigh(kinds: list[FittedKind], held: Split, large: bool) -> list[tuple[FittedKind, float]]:
    """A few of the kinds, with weights that sum to 1."""
    from scipy.special import softmax

    weights = softmax(_log_weights(kinds, held), axis=1).sum(axis=0)
    weights[np.argsort(-weights, kind="stable")[SETTINGS.most_candidates :]] = 0.0
    weights[weights < SETTINGS.least_relative_weight * weights.max()] = 0.0
    chosen = [(kinds[index], weights[index] / weights.sum()) for index in np.flatnonzero(weights)]
    if large:  # Every member costs a large fleet time, so the simplest that forecasts as well stands alone.
        good_enough = SETTINGS.single_member_score * held.validation.crps(mixed_probabilities(chosen))
        for kind in sorted(kinds, key=lambda kind: kind.complexity):
            if kind.error <= good_enough and "noise" in kind.option.free:
                return [(kind, 1.0)]
    return chosen
