"""What is compared: a model, a start and a threshold, with the formulas that claim to give its lives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from ...kernels.arrays import gauss_legendre
from ...kernels.failure import Direction
from ...kernels.filter import initial_state
from ...kernels.life.horizon import last_exit_convolution
from ...kernels.life.remaining import exit_delay, remaining_life
from ...kernels.processes import GrowingProcess, Process, Wiener, members_of, sign_of
from ...kernels.simulation.lives import Outcome
from ...kernels.state import AnyState, State

Times = NDArray[np.float64]
Cdf = Callable[[Times], ArrayLike]

CURVED_TOLERANCE = 2.5e-3  # The stated accuracy of curved lives, which are numerical themselves.


class Formula(NamedTuple):
    outcome: Outcome
    name: str
    cdf: Cdf
    tolerance: float = 0.0


class Case(NamedTuple):
    name: str
    model: Process
    state: AnyState
    threshold: float
    direction: Direction | None
    horizon: float | None
    formulas: list[Formula]


def paper_study() -> list[Case]:
    """The simulations of Zhang and others (2022), with starts on and above the threshold too."""

    def case(name: str, drift: float = 1, sigma: float = 2, start: float = 0, until: float = 500.0) -> Case:
        model = Wiener(drift, sigma)
        return make_case(name, model, initial_state(model, start), 5.0, "up", until)

    model = Wiener(1.0, 2.0)
    mixed = initial_state(model, [1.0, 2.0, 3.0], [1.0, 1 / 2, 1 / 3], weights=[0.2, 0.6, 0.2])
    return [
        *(case(f"T_max {until:g}", until=until) for until in (20.0, 50.0, 500.0)),
        make_case("mixture start", model, mixed, 5.0, "up", 500.0),
        case("start on the threshold", start=5.0, until=20.0),
        case("start above the threshold", start=7.0, until=20.0),
        *(case(f"drift {drift:g}", drift=drift) for drift in (0.5, 2.0)),
        *(case(f"diffusion {sigma:g}", sigma=sigma) for sigma in (1.0, 4.0)),
    ]


def is_sampled(model: Process) -> bool:
    """Whether the simulator knows nothing of the process, so that only its own `sample` can check it."""
    return not isinstance(model, GrowingProcess) and not all(one.is_brownian for one in members_of(model))


def make_case(
    name: str,
    model: Process,
    state: AnyState,
    threshold: float,
    direction: Direction | None,
    horizon: float | None,
) -> Case:
    """The case with every formula that the library has for it."""
    linear = model.is_straight and not is_sampled(model)
    method = "closed form" if linear else "its own" if is_sampled(model) else "integral equation"
    # The simulation of wear that only grows has steps.
    tolerance = 0.0 if linear and not isinstance(model, GrowingProcess) else CURVED_TOLERANCE
    formulas = []
    for failure in ("first-passage", "last-exit"):
        # A user's process may refuse to give last exits.
        with suppress(*[ValueError, NotImplementedError] * bool(formulas and is_sampled(model))):
            life = remaining_life(model, state, threshold, failure, direction)
            formulas.append(Formula(failure, method, life.cdf, tolerance))
    if linear and horizon is not None:
        within = remaining_life(model, state, threshold, "last-exit", direction, horizon=horizon)
        formulas.append(Formula("last-crossing", method, within.cdf))
    if isinstance(model, Wiener) and _is_plain(model):
        sign = float(sign_of(model, direction))
        drift = sign * float(np.squeeze(model.drift))
        starts = _starts(model, state, threshold, sign)
        if horizon is not None or drift > 0:
            convolved = _convolution(starts, drift, float(model.diffusion), horizon or np.inf)
            formulas.append(Formula("last-crossing" if horizon else "last-exit", "convolution", convolved))
        if drift > 0 and all(distance >= 0 for distance, _ in starts):
            formulas.append(Formula("exit-delay", method, exit_delay(model, direction).cdf))
    return Case(name, model, state, threshold, direction, horizon, formulas)


def _is_plain(model: Wiener) -> bool:
    """Whether the drift and the diffusion are known, as the convolution needs."""
    known = model.dof is None and not np.any(model.drift_cov) and bool(model.diffusion > 0)
    return known and model.is_straight and model.margin is None


def _starts(model: Wiener, state: AnyState, threshold: float, sign: float) -> list[tuple[float, float]]:
    """Distances to the threshold and their weights: one for a point, and a Hermite rule for a Gaussian."""
    parts = [(state, 1.0)] if isinstance(state, State) else zip(state.members, state.weights, strict=True)
    starts = []
    for part, share in parts:
        sd = float(part.level_var) ** 0.5
        nodes, weights = np.polynomial.hermite_e.hermegauss(24 if sd else 1)
        distances = sign * float(model.transform(threshold) - part.level) + sd * nodes
        starts += zip(distances, float(share) * weights / weights.sum(), strict=True)
    return starts


def _convolution(starts: Sequence[tuple[float, float]], drift: float, sigma: float, horizon: float) -> Cdf:
    """The integral of the paper's density, over panels between the times asked for."""
    nodes, weights = gauss_legendre(8)

    def cdf(times: Times) -> Times:
        # In θ, with l = end·sin²θ, the density's 1/√ peaks at 0 and at the horizon are smooth.
        farthest = max(abs(distance) for distance, _ in starts)
        end = horizon if horizon < np.inf else 4 * farthest / drift + 100 * (sigma / drift) ** 2
        angles = np.arcsin(np.sqrt(np.clip(times, 0.0, end) / end))
        edges = np.sort(np.concatenate([angles, np.linspace(0.0, np.pi / 2, 65)]))
        widths = np.diff(edges)
        theta = edges[:-1, None] + widths[:, None] * nodes
        total = np.zeros(len(edges))
        for distance, share in starts:
            density = np.asarray(
                last_exit_convolution(end * np.sin(theta) ** 2, distance, drift, sigma, horizon)
            )
            mass = np.append(0.0, np.cumsum(widths * ((density * end * np.sin(2 * theta)) @ weights)))
            # From above the threshold, a path that never crosses has failed already.
            total += share * (mass + (1 - mass[-1] if distance < 0 else 0.0))
        return total[np.searchsorted(edges, angles)]

    return cdf
