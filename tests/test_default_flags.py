"""Other tests compile in haste. These run the code that users get, with XLA's own settings."""

import io
import os

import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrul
from tests.fleets import ROOT, finish, start_python

AS_USERS = os.environ | {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}


@pytest.mark.slow
def test_the_reference_cases():
    chosen = "likelihood_and_state or (linear_lives and first-passage) or (exponential and float64)"
    arguments = "tests/kernels/test_reference.py", "-k", chosen, "-p", "no:cacheprovider"
    finish(start_python("-m", "pytest", *arguments, cwd=ROOT, env=AS_USERS))


def test_the_main_job():
    path = ROOT / "examples" / "fleet.csv"
    out, _ = finish(start_python("-m", "jaxrul", "predict", path, "--threshold", 10, env=AS_USERS))
    fleet, found = jaxrul.read_fleet(path), pl.read_csv(io.StringIO(out)).sort("unit")
    expected = jaxrul.predict(jaxrul.fit(fleet, "auto", threshold=10.0).model, fleet, 10.0).sort("unit")
    columns = "level", "rul_q05", "rul_q50", "rul_q95"
    assert_allclose(found.select(columns), expected.select(columns), rtol=1e-3)
