"""How many of a fleet's present units will have failed."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ...kernels.processes import Process
from ...kernels.simulation.renewals import Endings
from ..arrays import Floats
from ..batching.backend import double_precision
from ..batching.chunks import some
from ..errors import InputError
from ..scoring.predict import source_of, tabulate
from .futures import FUTURES, Futures, draw_futures, loadings, seed_of, under


@dataclass(frozen=True, eq=False)
class FailureCount:
    """The number of units that will have failed by the horizon, those already past the threshold included.

    Attributes:
        already: The part of `expected` that has failed by now.
        coverage: The probability that the count lies from `low` to `high`.
    """

    expected: float
    already: float
    coverage: float
    _units: int
    _futures: Futures

    def __add__(self, other: "FailureCount") -> "FailureCount":
        added = ("expected", "already", "_units", "_futures")
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in added})

    def _point(self, name: str) -> int:
        return min(int(self._futures.summary(self._futures.parts, self.coverage)[name]), self._units)

    @property
    def low(self) -> int:
        return self._point("low")

    @property
    def median(self) -> int:
        return self._point("median")

    @property
    def high(self) -> int:
        return self._point("high")

    @property
    def probabilities(self) -> Floats:
        """P(count = 0), P(count = 1), and so on."""
        counts = np.round(self._futures.parts).clip(0, self._units).astype(np.int64)
        return np.bincount(counts, self._futures.weights, self._units + 1).astype(float)

    def __repr__(self) -> str:
        return (
            f"Expect {self.expected:,.1f} of {self._units:,} units to have failed by the horizon "
            f"({self.coverage:.0%} interval {self.low:,} to {self.high:,}), of which {self.already:,.1f} "
            f"already have. The median is {self.median:,}."
        )


def _independent(p: Floats) -> Futures:
    """The exact law of a sum of independent coins: multiply their polynomials in pairs, by FFT."""
    size = 1 << max(len(p) - 1, 0).bit_length()
    padded = np.concatenate([p, np.zeros(size - len(p))])
    laws = np.stack([1 - padded, padded], axis=1)
    while len(laws) > 1:
        degree = 2 * (laws.shape[1] - 1)
        spectra = np.fft.rfft(laws, 2 * degree, axis=1)
        laws = np.fft.irfft(spectra[::2] * spectra[1::2], 2 * degree, axis=1)[:, : degree + 1]
    counts = np.arange(len(p) + 1.0)
    return Futures(counts, 0 * counts, np.maximum(laws[0, : len(p) + 1], 0.0))


def _chances(table: pl.DataFrame) -> Floats:
    return table.select("p_failed", "^p_horizon.*$").to_numpy()


@double_precision()
def failure_counts(table: pl.DataFrame, coverage: float = 0.9) -> list[FailureCount]:
    """The count by now, and by each horizon of a table from `predict`. A silent unit is in none."""
    chances = _chances(table)
    counted = ~np.isnan(chances[:, -1])
    if "status" in table:
        counted &= table["status"].ne_missing("silent").to_numpy()
    source = source_of(table)
    if source is None:
        each = [_independent(column) for column in chances[counted].T]
    else:
        known, threshold, question = source
        waits = np.append(0.0, question.horizon)
        order = np.argsort(waits, kind="stable")
        ahead = waits.max() / np.fmax(table["time"].to_numpy() + waits.max(), waits.max() or 1.0)
        again = question._replace(quantiles=(0.5,) * ("cause" in table), cost_ratio=None)

        def scored(model: Process) -> Floats:
            if model is known.model:
                return chances
            return _chances(tabulate(known._replace(model=model), threshold, again).table)

        def present(member: Process) -> Endings:
            failed, sudden = (one[:, order] for one in under(member, known.model, scored))
            times = np.broadcast_to(waits[order], failed.shape)
            none = np.zeros_like(failed)
            return some(Endings(times, failed, sudden, none, none, loadings(known.model, ahead)), counted)

        drawn = draw_futures(
            known.model, present, None, np.argsort(order), FUTURES, seed_of(table["unit"]), known.rate.error
        )
        each = [Futures(parts, 0 * parts, drawn.weights) for parts in drawn.parts.T]
    totals = chances[counted].sum(axis=0).tolist()
    units = int(counted.sum())
    return [
        FailureCount(total, totals[0], coverage, units, one) for total, one in zip(totals, each, strict=True)
    ]


def expected_failures(table: pl.DataFrame, coverage: float = 0.9) -> FailureCount:
    """The count of failures in a table from `predict(..., horizon=...)`, where no unit is replaced.

    The interval is that of `demand`'s futures, in which all units share the model's doubts. That takes the
    very table that `predict` gave. In any other, such as one that was filtered or read from a file, units are
    taken to fail independently, which for a young fleet is far too sure. For one calendar horizon, give
    `predict` an `as_of`.

    Args:
        table: From `predict`, with the column `p_horizon`.
        coverage: The probability that the interval holds, between 0 and 1.

    Returns:
        A `FailureCount`: the `expected` count, its `median`, its interval from `low` to `high`, the part that
        has failed `already`, and the `probabilities` of each count.

    Examples:
        >>> fleet = jaxrul.read_fleet("examples/fleet.csv")
        >>> table = jaxrul.predict(jaxrul.fit(fleet, "linear").model, fleet, 10.0, horizon=1000.0)
        >>> count = jaxrul.expected_failures(table)
        >>> count.low, count.high
        (5, 8)
    """
    if "p_horizon" not in table.columns:
        raise InputError("The table has no p_horizon: give predict a horizon.")
    if not 0 < coverage < 1:
        raise InputError(f"The coverage lies between 0 and 1; got {coverage}.")
    several = table.select("^p_horizon.*$").width > 1
    return failure_counts(table.select(pl.exclude("^p_horizon_.*$")) if several else table, coverage)[1]
