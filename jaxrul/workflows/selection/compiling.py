"""Compiles the programs that score a small fleet on other threads, while `auto` fits it."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import polars as pl

from ...kernels.backends import is_tuned
from ...kernels.processes import Mixture, Wiener
from ...kernels.scoring.scorer import Scorer
from ...kernels.trends import Power
from ..batching.backend import double_precision
from ..data.fleet import Fleet
from ..scoring.filtering import Filtered, filter_histories
from ..scoring.lives import score
from ..threads import beside


def _any_mixture() -> Scorer:
    members = [Wiener(1.0, 1.0, trend=Power(2.0)), Wiener(1.0, 1.0)]
    return Scorer(Mixture(members, [0.5, 0.5]), 9.0, direction="up")


@functools.cache
@double_precision()
def _score_a_unit() -> None:
    scorer = _any_mixture()
    score(scorer, Filtered.of(scorer.init(1)))


@functools.cache
@double_precision()
def _filter_a_unit() -> None:
    """Only the plain filter. The switching filter waits until a unit needs it."""
    fleet = Fleet(pl.Series([0]), np.array([0, 2]), np.array([1.0, 2.0]), np.array([1.0, 2.0]))
    filter_histories(_any_mixture(), fleet, False)


@contextmanager
def compiling_ahead(wanted: bool) -> Iterator[None]:
    """Whichever kinds are chosen, for this fleet or the next, their programs are then at hand.

    No answer depends on this, so a job that fails gives only a warning.
    """
    jobs = [_score_a_unit, _filter_a_unit] if wanted and is_tuned() else []
    with ExitStack() as stack:
        futures = [stack.enter_context(beside(job)) for job in jobs]
        yield
    for error in filter(None, (future.exception() for future in futures)):
        warnings.warn(f"Compiling ahead failed, which costs only time: {error!r}", stacklevel=1)
