"""A large fleet's lives come from programs in tiles, and a small one's from shared ones. They must agree."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrul
from jaxrul.kernels.processes.service import LearntLimit
from tests.fleets import simulated

LINE = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
POWER = LINE.replace(trend=jaxrul.Power(1.1), drift=0.8)
MODES = LearntLimit(23.0, 3.0, low=20.0, high=26.0, p_high=0.4, cluster_spread=1.0)
NETWORK = eqx.nn.MLP("scalar", "scalar", 4, 1, jax.nn.softplus, key=jax.random.key(0))


def case(name, model, threshold=24.0, **options):
    return pytest.param(model, threshold, options, id=name)


@pytest.mark.filterwarnings("error:Compiling in tiles failed")
@pytest.mark.parametrize(
    ("model", "threshold", "options"),
    [
        case("line", LINE),
        case("last exit", LINE, failure="last-exit"),
        case("cost", LINE, cost_ratio=5.0),
        case("band", LINE, "-4:24"),
        case("share", LINE, "300%"),
        case("fault modes", LINE.replace(limit=MODES), None),
        case("student", LINE.replace(dof=6.0, box_cox=0.9)),
        case("mixture", jaxrul.Mixture([POWER, POWER.replace(bend=0.02), LINE], [0.5, 0.2, 0.3])),
        case("curved band", POWER, "-4:24"),
        case("two terms", LINE.replace(trend=jaxrul.Linear() + jaxrul.Sigmoid(0.5, 10.0))),
        case("network", LINE.replace(trend=jaxrul.Linear() + NETWORK, drift=np.array([1.0, 0.1]))),
    ],
)
def test_a_unit_has_the_same_life_in_a_large_fleet_and_a_small_one(model, threshold, options):
    fleet = simulated(0, units=1100)
    values = fleet.values + 10.0 - np.repeat(fleet.values[fleet.offsets[:-1]], fleet.lengths)
    values[fleet.offsets[1:40:3] - 1] += 4.0  # These units have rival hypotheses.
    fleet = jaxrul.Fleet(fleet.units, fleet.offsets, fleet.times, values)
    fleet = fleet.until(fleet.times.max() * np.linspace(0.3, 1, 48)[np.arange(1100) % 48])
    large, small = (
        jaxrul.predict(model, one, threshold, horizon=[0.2, 1.0, 3.0, 9.0, 20.0], **options).head(48)
        for one in (fleet, fleet.select(slice(48)))
    )
    assert np.sum(small["rul_q50"].to_numpy() > 0) > 10
    assert_allclose(large["rul_q50"], small["rul_q50"], rtol=5e-3)
    assert_allclose(large.select("^p_.*$", "level"), small.select("^p_.*$", "level"), atol=2e-3)
    assert large["note"].equals(small["note"])
