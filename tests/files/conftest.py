from pathlib import Path

import numpy as np
import pytest

from jaxrul import read_fleet


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Reading compiles nothing, so this whole folder is in the quick tier."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.quick)


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as the content of a file."""

    def read_content(content, name="wear.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_fleet(path, **options)

    return read_content


@pytest.fixture(params=["short", "long"])
def rows(request):
    """A clean fleet as (unit, time, value) text, with whole hours on a shared grid."""
    if request.param == "long":
        # Labels that look like readings, a start at 0, thousands of hours, and digits that vary in number.
        wear = np.random.default_rng(1).gamma(8, 0.065, (15, 17))
        wear[:, 0] = 0
        wear = wear.cumsum(axis=1).round(4)
        return [(str(101 + u), str(250.0 * t), str(wear[u, t])) for u in range(15) for t in range(17)]
    wear = np.random.default_rng(0).uniform(0.2, 0.9, (4, 9)).cumsum(axis=1).round(4)
    return [(str(9 + u), str(500.0 * t), str(wear[u, t])) for u in range(4) for t in range(9)]


@pytest.fixture
def assert_clean(rows):
    """Asserts that a fleet holds exactly `rows`, which are in order."""

    def check(fleet):
        found = [(str(u), t, v) for u, t, v in fleet.to_frame().select("unit", "time", "value").rows()]
        assert found == [(u, float(t), float(v)) for u, t, v in rows]
        assert len(fleet) == len({u for u, _, _ in rows})

    return check
