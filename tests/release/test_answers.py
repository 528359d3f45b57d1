import json

import pytest
from numpy.testing import assert_allclose

from tests.release.answers import FILE, QUESTIONS, ask

RELEASED = json.loads(FILE.read_text())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "fit, multimode")) for name in QUESTIONS]
)
def test_the_releases_answers_hold(name):
    tolerance = 1e-9 if name.startswith("kernels") else 1e-4
    found = ask(name)
    for part, expected in RELEASED[name].items():
        assert_allclose(found[part], expected, rtol=tolerance, atol=tolerance / 100, err_msg=part)
