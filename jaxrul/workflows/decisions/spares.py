"""How many failures to expect across a fleet."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..arrays import Floats
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class FailureCount:
    """The number of units that will have failed by the horizon, those already past the threshold included.

    Attributes:
        already: The part of `expected` that has failed by now.
        probabilities: P(count = 0), P(count = 1), and so on.
    """

    expected: float
    low: int
    high: int
    coverage: float
    already: float
    probabilities: Floats

    def __str__(self) -> str:
        return (
            f"Expect {self.expected:,.1f} of {len(self.probabilities) - 1:,} units to have failed "
            f"by the horizon ({self.coverage:.0%} interval {self.low:,} to {self.high:,}), "
            f"of which {self.already:,.1f} already have."
        )


def _count_law(p: Floats) -> Floats:
    """The exact law of a sum of independent coins: multiply their polynomials in pairs, by FFT."""
    size = 1 << max(len(p) - 1, 0).bit_length()
    padded = np.concatenate([p, np.zeros(size - len(p))])
    laws = np.stack([1 - padded, padded], axis=1)
    while len(laws) > 1:
        degree = 2 * (laws.shape[1] - 1)
        spectra = np.fft.rfft(laws, 2 * degree, axis=1)
        laws = np.fft.irfft(spectra[::2] * spectra[1::2], 2 * degree, axis=1)[:, : degree + 1]
    return np.maximum(laws[0, : len(p) + 1], 0.0)


def expected_failures(table: pl.DataFrame, coverage: float = 0.9) -> FailureCount:
    """The count of failures in a table from `predict(..., horizon=...)`.

    Units are taken to fail independently, and are not replaced. An error that all units share, such as
    a wrong model, makes the true interval wider. For one calendar horizon, give `predict` an `as_of`.

    Args:
        table: From `predict`, with the column `p_horizon`.
        coverage: The probability that the interval holds, between 0 and 1.

    Returns:
        A `FailureCount`: the `expected` count, its interval from `low` to `high`, the part that has failed
        `already`, and the `probabilities` of each count.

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
    p = table["p_horizon"].drop_nulls().to_numpy()
    law = _count_law(p)
    low, high = np.searchsorted(np.cumsum(law), [(1 - coverage) / 2, (1 + coverage) / 2]).clip(max=len(p))
    return FailureCount(float(p.sum()), int(low), int(high), coverage, float(table["p_failed"].sum()), law)
