"""A process of one's own: a Wiener process whose drift is itself a random walk.

    python examples/wandering_drift.py
    jaxrul --import examples/wandering_drift.py predict DATA --threshold X --model model.json

dX = λ dt + diffusion·dB and dλ = wander·dW, and a reading is X plus noise. It uses public names alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxrul
from jaxrul import Parameter, State

KNOTS = np.sinh(np.linspace(-4, 4, 256))  # The times of a life's table, in standard deviations of its log.
STARTS = (np.arange(16) + 0.5) / 16  # The quantiles of the present level over which a life is averaged.


@jaxrul.register
class WanderingDrift(jaxrul.Process):
    drift: jax.Array = Parameter("A new unit's mean rate of wear").field()
    drift_sd: jax.Array = Parameter("How that differs between units", "positive").field()
    wander: jax.Array = Parameter("How far a rate strays, per square root of time", "positive").field()
    diffusion: jax.Array = Parameter("How far a level strays, per square root of time", "positive").field()
    noise: jax.Array = Parameter("The error of one reading", "non-negative").field()

    def first_state(self, time, level, level_sd):
        if level is None:
            time = level = time * jnp.nan
        return State.from_moments(time, level, self.drift, level_sd**2, 0 * level_sd, self.drift_sd**2)

    def forecast(self, state, time):
        step = jnp.maximum(time - state.time, 0.0)
        drift, covariance, drift_var = drift_moments(state)
        gained = self.wander**2 * step
        spread = self.diffusion**2 + 2 * covariance + step * (drift_var + gained / 3)
        return State.from_moments(
            state.time + step,
            state.level + drift * step,
            drift,
            state.level_var + step * spread,
            covariance + step * (drift_var + gained / 2),
            drift_var + gained,
        )

    def sample(self, key, state, ages):
        steps = jnp.diff(ages - state.time, axis=0, prepend=0.0)
        z = jax.random.normal(key, (3, len(ages) + 1, *ages.shape[1:]), ages.dtype)
        drift, _, drift_var = drift_moments(state)
        surprise = jnp.sqrt(drift_var) * z[0, 0]
        start = state.level + state.coupling[..., 0] * surprise + jnp.sqrt(state.level_spread) * z[1, 0]
        changes = self.wander * jnp.sqrt(steps) * z[0, 1:]
        mean_rates = drift + surprise + jnp.cumsum(changes, axis=0) - changes / 2
        scatter = jnp.sqrt(steps * (self.diffusion**2 + (self.wander * steps) ** 2 / 12))
        return start + jnp.cumsum(mean_rates * steps + scatter * z[1, 1:], axis=0) + self.noise * z[2, 1:]

    @eqx.filter_jit
    @jax.numpy_rank_promotion("allow")
    def life(self, state, rule, method, horizon):
        """By Durbin's approximation, which is close while the drift is unlikely to turn back."""
        if rule.last_exit:
            raise ValueError("a drift that wanders always comes back, so there is no last exit")
        drift, covariance, drift_var = drift_moments(state)
        gap = rule.sign * (rule.threshold - state.level)
        sd = jnp.sqrt(state.level_var) + 1e-9 * jnp.abs(gap)
        alive = norm.cdf(gap / sd)
        reach = jnp.maximum(gap, sd)
        typical = reach / jnp.sqrt(drift**2 + drift_var)
        width = jnp.minimum(jnp.sqrt(self.forecast(state, state.time + typical).level_var) / reach, 0.5)
        times = typical * jnp.exp(jnp.tensordot(KNOTS, width, 0))

        def density(start):
            """That of the log of the life, from this quantile of the levels short of the threshold."""
            error = rule.sign * norm.ppf(jnp.maximum(start * alive, 1e-30)) / sd
            known = State.from_moments(
                state.time,
                state.level + state.level_var * error,
                drift + covariance * error,
                0 * sd,
                0 * sd,
                jnp.maximum(drift_var - (covariance / sd) ** 2, 0.0),
            )
            later = self.forecast(known, state.time + times)
            pull = (rule.threshold - later.level) / later.level_var
            speed = later.drift[..., 0] + (later.level_drift_cov[..., 0] + self.diffusion**2) * pull
            there = norm.pdf(rule.threshold, later.level, jnp.sqrt(later.level_var))
            return times * there * jnp.maximum(rule.sign * speed, 0.0)

        densities = jax.lax.map(density, STARTS).mean(axis=0)
        areas = (densities[1:] + densities[:-1]) / 2 * jnp.diff(jnp.log(times), axis=0)
        cdf = 1 - alive + alive * jnp.cumsum(areas, axis=0)
        return jaxrul.tabulated_life(jnp.moveaxis(times[1:], 0, -1), jnp.moveaxis(cdf, 0, -1), 1 - alive)


def drift_moments(state):
    return state.drift[..., 0], state.level_drift_cov[..., 0], state.drift_cov[..., 0, 0]


def main():
    truth = WanderingDrift(drift=1.0, drift_sd=0.15, wander=0.04, diffusion=0.2, noise=0.2)
    fleet = jaxrul.simulate_fleet(truth, units=60, times=np.arange(30.0))
    fit = jaxrul.fit(fleet, WanderingDrift(drift=0.5, drift_sd=0.5, wander=0.1, diffusion=0.1, noise=0.1))
    print(fit.summary())
    print(jaxrul.predict(fit.model, fleet, 50.0).head())
    print(jaxrul.validate(fit.model, 20.0, n=50_000))


if __name__ == "__main__":
    main()
