"""A large fleet's first pass, which has no guards, against the filter that has them all."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrul import LogLinear, Mixture, Power, Scorer, Wiener
from jaxrul.kernels.processes.service import UsualSteps
from jaxrul.kernels.scoring.state import OPENING
from jaxrul.workflows.batching.backend import double_precision
from jaxrul.workflows.batching.chunks import MANY_UNITS
from jaxrul.workflows.scoring.filtering import filter_histories
from tests.fleets import fleet_of, paths

LINE = Wiener(1.0, 0.4, 0.04, 0.3)
LOGARITHM = Wiener(0.04, 0.02, 1e-4, 0.02, box_cox=0.0)
MODELS = {
    "mixture": Mixture([LINE, LINE.replace(trend=Power(1.1), drift=0.8), LOGARITHM], [0.5, 0.3, 0.2]),
    "student": LINE.replace(dof=6.0, start=20.0, usual_steps=UsualSteps(1, 0.2, 0.4, 0.4, resolution=0.5)),
    "covariate": LINE.replace(effect=LogLinear(["load"], [0.2], [1.0])),
}


def ragged(units):
    times, values, *_ = paths(0, units, 20)
    values[::50, 12:] += 2.0
    values[np.arange(20) >= np.arange(units)[:, None] % 27] = np.nan
    return times + 1, values + 21


@pytest.mark.parametrize("name", MODELS)
def test_it_gives_the_guarded_filters_state(name):
    (times, values), scorer = ragged(200), Scorer(MODELS[name], direction="up")
    unread, loads = scorer.plain_state(200, None, OPENING * (name == "student")), np.linspace(0.5, 1.5, 200)
    lean, guarded = (
        scorer.filter(unread, times, values, {"load": loads}, screening=screening).state
        for screening in (True, False)
    )
    assert np.ptp(guarded.screen.cusum) > 2
    for found, expected in zip(jax.tree.leaves(lean), jax.tree.leaves(guarded), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_a_reading_that_a_member_cannot_take_goes_to_the_switching_filter():
    times, values, *_ = paths(1, MANY_UNITS, 8)
    values = values + 20
    values[7] -= 1.0 + values[7].min()
    fleet, scorer = fleet_of(times, values), Scorer(MODELS["mixture"], direction="up")
    with double_precision():
        filtered, switched, _ = filter_histories(scorer, fleet, False)
    levels = [state.level[7, 0] for state in filtered.likeliest.hypotheses.members]
    assert 7 in switched and np.isfinite(levels).tolist() == [True, True, False]
