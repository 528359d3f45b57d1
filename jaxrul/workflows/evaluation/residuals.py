"""Checks of a model on its own one-step forecast errors."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ...kernels.processes import Mixture, Process, Wiener, bare, heaviest
from ..arrays import Floats
from ..batching.backend import double_precision
from ..data.fleet import Fleet, check_fleet
from ..data.sampling import spread_sample
from ..data.stress import Exposure
from ..errors import InputError
from ..fitting.filtering import fleet_innovations
from ..notes import counted
from ..scoring.groups import with_group_rates
from ..scoring.histories import histories_under
from ..scoring.questions import check_model
from . import statistics

_READINGS = 20_000  # With more, the tests only find faults too small to matter.
_LEAST_UNITS = 20
_FARTHEST = 1e6  # A score whose powers still fit in a float.
_UNKNOWN = "Cannot tell: this check needs more readings that differ from each other."
_PASSES = {
    "Shapiro-Wilk": "The forecast errors are bell-shaped, as the model assumes.",
    "Kolmogorov-Smirnov": "The forecast errors are unbiased and of the size that the model says.",
    "Ljung-Box": "One forecast error says nothing about the next, so no pattern is left in the readings.",
    "Variance against time step": "Scatter grows with the time between readings as the model says.",
}
_SCHEMA = {
    "check": pl.String,
    "statistic": pl.Float64,
    "p_value": pl.Float64,
    "passed": pl.Boolean,
    "meaning": pl.String,
}


@dataclass(frozen=True, eq=False, repr=False)
class FitCheck:
    """What `check_fit` found.

    Attributes:
        table: A row for each check: check, statistic, p_value, passed and meaning. The middle three are
            null where there are too few readings to tell.
        innovations: A row for each forecast: unit, time, step (since the reading before) and innovation,
            which is N(0, 1) if the model is right.
        autocorrelation: Of the innovations within units, at lags of 1, 2, … readings. It may be empty.
        notes: What was sampled or left out.
    """

    table: pl.DataFrame
    innovations: pl.DataFrame
    autocorrelation: Floats
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        passed = self.table["passed"]
        return f"FitCheck({passed.sum()} of {len(passed)} passed, {passed.null_count()} undecided)"

    def summary(self) -> str:
        """The checks as a few lines of text."""
        units = self.innovations["unit"].n_unique()
        lines = [f"Checks on {len(self.innovations):,} forecast errors of {counted(units, 'unit')}"]
        for check, _, p_value, passed, meaning in self.table.iter_rows():
            outcome = "" if passed is None else f": {'passed' if passed else 'FAILED'} (p = {p_value:.2g})"
            lines += [f"{check}{outcome}", f"  {meaning}"]
        return "\n".join([*lines, *self.notes])


@double_precision()
def check_fit(
    model: Process, fleet: Fleet, *, significance: float = 0.01, anomalies: bool = True
) -> FitCheck:
    """Test whether the model's standardised forecast errors are independent and standard normal.

    The checks are those of Li and others (2025): Shapiro-Wilk, Kolmogorov-Smirnov, Ljung-Box, and variance
    against time step. They look one reading ahead, so passing does not vouch for a distant forecast:
    `backtest` judges that. A mixture is judged by its heaviest member, and a large fleet by a fixed sample.

    Args:
        model: From `fit` or `load`, or made by hand.
        fleet: The readings.
        significance: The chance that each check fails a model that is right.
        anomalies: False takes every reading for wear.

    Returns:
        A `FitCheck`, with a `table` of the checks, the `innovations` and a `summary()`.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> jaxrul.check_fit(jaxrul.fit(fleet, "linear").model, fleet)
        FitCheck(4 of 4 passed, 0 undecided)
    """
    check_fleet(fleet)
    fleet = with_group_rates(model, fleet)[0]
    check_model(model, fleet)
    if not 0 < significance < 1:
        raise InputError(f"The significance lies between 0 and 1, not at {significance}.")
    notes = []
    chosen = isinstance(model, Mixture)
    if isinstance(model, Mixture):
        notes.append(f"The checks are of the mixture's heaviest member (weight {model.weights.max():.2f}).")
    fleet = histories_under(model, fleet, None, anomalies).lives()
    fleet = Exposure(model.exposure, fleet).readings(fleet)
    model = bare(heaviest(model))
    if len(fleet.times) > _READINGS:
        whole = np.count_nonzero(fleet.lengths > 1)
        fleet = spread_sample(fleet, max(_LEAST_UNITS, _READINGS * len(fleet) // len(fleet.times)))
        if len(fleet) < whole:
            notes.append(f"The checks are on a sample of {len(fleet):,} of the {whole:,} units.")

    owners = np.repeat(np.arange(len(fleet)), fleet.lengths)
    first = np.diff(owners, prepend=-1) > 0
    steps = np.where(first, fleet.times, np.diff(fleet.times, prepend=0.0))
    scores = _normal_scores(model, fleet)
    kept = ~np.isnan(scores)
    lost = np.count_nonzero(~kept & ~first)
    if lost:
        notes.append(f"Left out {lost:,} readings that the model cannot forecast.")
    scores = np.clip(scores[kept], -_FARTHEST, _FARTHEST)
    owners = owners[kept]
    steps = steps[kept]

    lags = statistics.correlogram(scores, owners)
    verdicts = (
        statistics.shapiro_wilk(scores),
        statistics.kolmogorov_smirnov(scores),
        statistics.ljung_box(lags),
        statistics.variance_against_step(scores, steps, lags),
    )
    rows = []
    for (check, praise), verdict in zip(_PASSES.items(), verdicts, strict=True):
        if verdict is None:
            rows.append((check, None, None, None, _UNKNOWN))
        else:
            passed = verdict.p_value >= significance
            fault = verdict.meaning if chosen else f"{verdict.meaning} Try {verdict.kinds}."
            rows.append((check, *verdict[:2], passed, praise if passed else fault))
    errors = {"unit": fleet.units.gather(owners), "time": fleet.times[kept], "step": steps}
    return FitCheck(
        pl.DataFrame(rows, _SCHEMA, orient="row"),
        pl.DataFrame({**errors, "innovation": scores}),
        lags.values,
        tuple(notes),
    )


def _normal_scores(model: Process, fleet: Fleet) -> Floats:
    """Each reading's innovation as a standard normal score, or NaN."""
    scores = fleet_innovations(model, fleet)
    if not isinstance(model, Wiener) or model.dof is None:
        return scores
    seen = np.append(0, np.cumsum(~np.isnan(scores)))
    earlier = seen[:-1] - seen[fleet.offsets[:-1]].repeat(fleet.lengths)
    return _from_student(scores, float(model.dof) + earlier)


def _from_student(t: Floats, dof: Floats) -> Floats:
    """The normal deviate with the same tail area. The lower tail keeps its digits, so both go by it."""
    from scipy import special

    tail = np.maximum(special.stdtr(dof, -np.abs(t)), np.finfo(float).tiny)
    return -np.sign(t) * special.ndtri(tail)
