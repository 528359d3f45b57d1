"""The null model of `auto`, noise about a constant level, and the members for readings that it explains."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cross_validation import FittedKind, fitted_readings
from .samples import Split
from .settings import SETTINGS

_NEGLIGIBLE = 1e-3  # A `Wiener` needs some diffusion, however little.

NOTE = (
    "These readings show no wear beyond their noise. The lives say only how soon wear that is too slow to "
    "see could reach the threshold."
)


class NullModel(NamedTuple):
    aic: float
    noise: float


def best_null(split: Split, kinds: list[FittedKind]) -> NullModel | None:
    """The null model, unless some kind fits the same readings clearly better."""
    training = fitted_readings(split)
    fleet = training.fleet
    means = np.add.reduceat(fleet.values, fleet.offsets[:-1]) / fleet.lengths
    variance = np.sum((fleet.values - means.repeat(fleet.lengths)) ** 2) / training.steps
    aic = 2 + training.steps * (1 + np.log(2 * np.pi * variance)) + np.sum(np.log(fleet.lengths))
    best = min((kind.aic for kind in kinds if not kind.training.cut), default=-np.inf)
    return None if best + SETTINGS.evidence < aic else NullModel(float(aic), float(np.sqrt(variance)))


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
