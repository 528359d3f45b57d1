"""Seeded fleets in which each unit has its own scales, its own zero variances and its own awkward history."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrul

CONDITIONS = ("sound", "near", "failed", "never", "padded", "single", "empty", "infinite")
READINGS = 5
PARAMETERS = ("drift", "diffusion", "drift_cov", "noise", "shape", "threshold", "values")


class Units(NamedTuple):
    condition: np.ndarray  # An index into CONDITIONS.
    age: np.ndarray  # At the last reading.
    rise: np.ndarray  # The size of the wear so far.
    spreads: np.ndarray  # The diffusion, the drift's spread and the noise, as shares of the rise.
    exponent: np.ndarray
    times: np.ndarray
    values: np.ndarray
    threshold: np.ndarray


def draw_units(seed, copies=2):
    """Every condition with every set of zero variances, at ages from 1e-3 to 1e6."""
    rng, count = np.random.default_rng(seed), 8 * len(CONDITIONS) * copies
    condition, zeros = np.divmod(np.arange(count) // copies, 8)
    name = np.array(CONDITIONS)[condition]
    age = 10 ** rng.permutation(np.linspace(-3, 6, count))
    rise = 10 ** rng.uniform(-2, 2, count)
    spreads = 10 ** rng.uniform(-2, -0.5, (count, 3)) * (zeros[:, None] >> np.arange(3) & 1)
    shares = np.linspace(0, 1, READINGS)
    wear = shares + 0.02 * rng.uniform(-1, 1, (count, READINGS))
    times, values = age[:, None] * shares, rise[:, None] * (2 + wear)
    values[name == "never"] = values[name == "never", ::-1]
    values[name == "padded", 1] = values[name == "padded", 3:] = times[name == "padded", 3:] = np.nan
    values[name == "single", :-1] = values[name == "empty"] = np.nan
    broken = np.flatnonzero(name == "infinite")
    values[broken, rng.integers(READINGS, size=len(broken))] = rng.choice([-np.inf, np.inf], len(broken))
    times[broken[::4], -1] = np.inf
    gap = np.select([name == "near", name == "failed"], [0.03, -rng.uniform(0.05, 0.9, count)], 1.0)
    return Units(condition, age, rise, spreads, rng.uniform(0.7, 2.5, count), times, values, rise * (3 + gap))


def model_of(family, units, factors):
    """Each unit's own model. `factors` multiply its parameters, so that derivatives have no units."""
    if family == "mixture":  # A quantile at a member's weight would lie on a plateau of the CDF.
        return jaxrul.Mixture([model_of(name, units, factors) for name in ("box-cox", "auto")], [0.3, 0.7])
    age, rise, shape = units.age, units.rise, factors["shape"]
    sign = jnp.where(units.condition == CONDITIONS.index("never"), -1, 1).astype(age.dtype)
    trend, growth, options = jaxrul.Linear(), [age], {}
    if family in ("power", "auto", "curved-student"):
        trend, growth = jaxrul.Power(units.exponent * shape), [age**units.exponent]
    if family == "stages":
        trend = jaxrul.Sigmoid(6 * shape / age, age / 2) + jaxrul.Exponential(units.exponent * shape / age)
        growth = [2 + 0 * age, 2 * jnp.expm1(units.exponent)]
    if family in ("student", "curved-student"):
        options = {"dof": 5 * shape}
    if family == "box-cox":
        options = {"box_cox": 1 + (shape - 1) / 2}
    if family == "auto":
        options = {"skew": 0.8 * shape, "bend": 0.1 * shape / rise, "margin": 0.01 * rise * shape}
    rate = rise[:, None] / jnp.stack(growth, axis=-1)
    drift = (sign * factors["drift"])[:, None] * rate
    diffusion = factors["diffusion"] * units.spreads[:, 0] * rise / jnp.sqrt(age)
    variance = factors["drift_cov"][:, None] * (units.spreads[:, 1:2] * rate) ** 2
    if family in ("gamma", "inverse-gaussian"):
        process = jaxrul.Gamma if family == "gamma" else jaxrul.InverseGaussian
        least = 0.02 * rise / jnp.sqrt(age)  # These processes have no diffusion of 0.
        return process(drift[:, 0], diffusion + least, variance[:, 0])
    drift_cov = variance[..., None] * jnp.eye(len(growth), dtype=age.dtype)[None]
    noise = factors["noise"] * units.spreads[:, 2] * rise
    return jaxrul.Wiener(drift, diffusion, drift_cov, noise, trend, **options)


def measures(family, question, units, factors):
    """What a loss may be made of, by name. Each has one dimensionless number for each unit."""
    model = model_of(family, units, factors)
    readings = jaxrul.Readings(units.times, units.values + ((factors["values"] - 1) * units.rise)[:, None])
    state = jaxrul.kalman_filter(model, readings)
    options = {
        "first-passage": {},
        "tangent": {"method": "tangent"},
        "last-exit": {"failure": "last-exit"},
        "horizon": {"failure": "last-exit", "horizon": 2 * units.age},
    }[question]
    life = jaxrul.remaining_life(
        model, state, units.threshold * factors["threshold"], direction="up", **options
    )
    time = 0.8 * units.age
    return {
        "log_likelihood": jaxrul.log_likelihood(model, readings),
        "level": state.level / units.rise,
        "p_failed": life.p_failed,
        "p_never": life.p_never,
        "quantile": life.quantile(0.4) / units.age,
        "cdf": life.cdf(time),
        "log_prob": life.log_prob(time),
        "log_survival": life.log_survival(time),
    }
