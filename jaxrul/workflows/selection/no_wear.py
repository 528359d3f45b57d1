"""The null model of `auto`, noise about a constant level, and the members for readings that it explains."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cross_validation import FittedKind, fitted_readings
from .samples import Split

_SOME_EVIDENCE = 4.0  # In AIC. The best of a dozen kinds seldom gains as much on noise.
_NEGLIGIBLE = 1e-3  # A `Wiener` needs some diffusion, however little.

NOTE = (
    "These readings show no wear beyond their noise. The lives say only how soon wear that is too slow to "
    "see could reach the threshold."
)


class NullModel(NamedTuple):
    aic: float
    noise: float


def fit_null(split: Split) -> NullModel:
    """On the readings of the kinds that are not cut, so that their likelihoods compare."""
    record = fitted_readings(split, split.dense)[0]
    lengths = record.lengths[record.lengths > 0]
    means = np.add.reduceat(record.values, np.cumsum(lengths) - lengths) / lengths
    steps = len(record.values) - len(lengths)
    variance = np.sum((record.values - means.repeat(lengths)) ** 2) / steps
    deviance = steps * (1 + np.log(2 * np.pi * variance)) + np.sum(np.log(lengths))
    return NullModel(aic=float(2 + deviance), noise=float(np.sqrt(variance)))


def shows_wear(kinds: list[FittedKind], null: NullModel) -> bool:
    """Whether any kind fits clearly better than noise alone."""
    best = min((kind.aic for kind in kinds if not kind.cut), default=-np.inf)
    return best + _SOME_EVIDENCE < null.aic


def weighted_lines(line: FittedKind, null: NullModel) -> list[tuple[FittedKind, float]]:
    """The `line`, and the general path model: the same drift, with all of the scatter as noise.

    The line has all the diffusion that noise could hide. The other takes the null model's Akaike weight.
    """
    from scipy.special import expit

    model = line.estimate.model.replace(diffusion=_NEGLIGIBLE * line.model.diffusion, noise=null.noise)
    general_path = replace(
        line,
        option=line.option._replace(name="general path"),
        estimate=line.estimate._replace(model=model, hidden_diffusion=0.0),
    )
    share = float(expit((line.aic - null.aic) / 2))
    return [(general_path, share), (line, 1 - share)]
