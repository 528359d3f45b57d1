import numpy as np
import pytest

from jaxrul.workflows.tables.ordering import grouping


@pytest.mark.parametrize("units", [5, 2**16, 2**17 + 3])
def test_grouping_is_a_stable_sort(units):
    codes = np.random.default_rng(0).permutation(np.tile(np.arange(units, dtype=np.int32), 3))
    assert np.array_equal(grouping(codes), np.argsort(codes, stable=True))
