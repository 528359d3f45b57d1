"""The step that switches only for units that are awake, against the filter that switches throughout."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels import backends
from jaxrul.kernels.scoring.state import WINDOW, alarm_of, is_awake, without_recent
from jaxrul.workflows.batching.backend import double_precision
from jaxrul.workflows.batching.chunks import some
from jaxrul.workflows.scoring.filtering import Filtered, run_filter
from jaxrul.workflows.scoring.lives import score
from tests.fleets import fleet_of, paths

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
SCORER = jaxrul.Scorer(MODEL, 400.0)
UNITS, LENGTH, WIDTH, BLOCK = 24, 120, 40, 8


@pytest.fixture(scope="module")
def history():
    """The first eight units have anomalies. Unit 7's run of quick steps raises the alarm only for a while."""
    times, values, *_ = paths(0, UNITS, LENGTH)
    values[0, 3] += 40
    values[1, 45:47] -= 40
    values[2, 81:] += 9
    values[3, 90:] -= values[3, 90] - values[3, 0]
    values[4] += 1.5 * np.maximum(times[4] - times[4, 76], 0)
    values[5, -1] += 15
    values[6, -2:] += 15
    values[7] = times[7] + np.clip(np.arange(LENGTH) - 20, 0, 5) + 9 * (np.arange(LENGTH) >= 110)
    return times, values


@pytest.fixture(scope="module")
def in_parts():
    """Takes a history in parts of these widths, by one program whose blocks are smaller than the fleet."""
    blank = np.zeros((UNITS, WIDTH))
    with jax.enable_x64(True), backends.forced_settings(backends.CPU._replace(units_per_block=BLOCK)):
        traced = jax.jit(SCORER.step).trace(SCORER.init(UNITS), blank, blank)
    step = traced.lower().compile()

    def run(times, values, width):
        state = SCORER.init(UNITS)
        for start in range(0, times.shape[1], width):
            rows = np.full((2, UNITS, WIDTH), np.nan)
            part = np.array([times, values])[..., start : start + width]
            rows[..., : part.shape[-1]] = part
            state, scores = step(state, *rows)
        return jax.tree.map(np.asarray, (state, scores))

    return run


def assert_same(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("width", [1, 7, WINDOW])
def test_the_state_does_not_depend_on_how_the_readings_are_cut(history, in_parts, width):
    assert_same(in_parts(*history, width), in_parts(*history, WIDTH))


def test_gaps_and_rows_that_are_too_old_are_skipped(history, in_parts):
    times, values = (np.repeat(one, 3, axis=1) for one in history)
    values[:, 1::3] = np.nan
    times[:, 2::3] -= 0.1
    (state, scores), (clean, expected) = in_parts(times, values, WIDTH), in_parts(*history, WIDTH)
    assert_same((state.hypotheses, scores), (clean.hypotheses, expected))


def test_answers_do_not_depend_on_how_many_units_alarm(history, in_parts):
    few = in_parts(*history, WIDTH)
    assert is_awake(few[0].screen)[:8].all() and is_awake(few[0].screen).sum() < 2 * BLOCK
    copies = np.arange(UNITS) % 7
    every = in_parts(*some(history, copies), WIDTH)
    assert (alarm_of(every[0].screen) > 0).all()
    assert_same(every, some(few, copies))


def test_a_unit_sleeps_again_after_a_passing_alarm(history, in_parts):
    awake = [is_awake(in_parts(*some(history, np.s_[:, :end]), WIDTH)[0].screen)[7] for end in (20, 40, 100)]
    assert awake == [False, True, False]


def test_it_gives_the_table_of_predict_and_nearly_that_of_switching_throughout(history, in_parts):
    state, scores = in_parts(*history, WIDTH)
    fleet = fleet_of(*history)
    assert_allclose(scores.quantiles, jaxrul.predict(MODEL, fleet, 400.0).select("^rul_.*$"), rtol=1e-8)
    with double_precision():
        throughout = run_filter(SCORER, fleet, without_recent(SCORER.init(UNITS)))[0]
        expected = score(SCORER, Filtered.of(throughout)).quantiles
    slept = np.arange(UNITS) == 7  # What its first, passing alarm suggested is forgotten.
    assert_allclose(scores.quantiles[~slept], expected[~slept], rtol=5e-3)
