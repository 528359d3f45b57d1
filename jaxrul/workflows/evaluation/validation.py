"""Simulate each case, and hold each formula's CDF to the Dvoretzky-Kiefer-Wolfowitz bound."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from ...kernels.failure import Direction, FailureRule
from ...kernels.filter import initial_state, new_units
from ...kernels.processes import GrowingProcess, Mixture, Process, members_of, sign_of
from ...kernels.simulation.growing import GROWING_STEPS
from ...kernels.simulation.lives import CURVED_STEPS, MOST_STEPS, Outcome, simulate_cdf
from ...kernels.simulation.sampled import REFINEMENT, SAMPLED_STEPS, sampled_cdfs
from ..batching.backend import double_precision, local_devices
from ..data.direction import check_direction
from ..errors import InputError
from ..progress import Progress, silent
from .formulas import Case, Cdf, Formula, Times, is_sampled, make_case, paper_study
from .synthetic import key_from

_POINTS = 512
_PIECE = 1_000_000  # Paths between two reports of progress.
_LINEAR_STEPS = (5, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How far each formula's CDF is from that of simulated paths.

    Attributes:
        table: A row for each comparison: case, outcome, formula, steps, the largest `gap`, the time `at`
            which it lies, its `bound`, and whether it `passed`.
        curves: The CDFs behind each row: case, outcome, formula, steps, time, simulated and expected.
        n: The paths in each simulation.
        confidence: At least the chance that true formulas pass, all together.
        bound: √(log(2m/(1 − confidence))/(2n)), for m comparisons. A row's own bound adds 2.5e-3 for a
            curved trend, whose formula is numerical.
    """

    table: pl.DataFrame
    curves: pl.DataFrame
    n: int
    confidence: float
    bound: float

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    def summary(self) -> str:
        """The verdict, and the comparison that is nearest its bound or furthest past it."""
        worst = self.table.sort(pl.col("gap") / pl.col("bound")).row(-1, named=True)
        failed = (~self.table["passed"]).sum()
        total = self.table.height
        verdict = f"FAILED: {failed} of {total} comparisons are outside"
        verdict = verdict if failed else f"Passed: all {total} comparisons are inside"
        return (
            f"{verdict} the {100 * self.confidence:.10g} % DKW bound for {self.n:,} paths.\n"
            f"Largest CDF gap {worst['gap']:.2e}, bound {worst['bound']:.2e} "
            f"({worst['case']}: {worst['outcome']}, {worst['formula']}, {worst['steps']} steps)."
        )

    def __repr__(self) -> str:
        return self.summary()


@double_precision()
def validate(
    model: Process | None = None,
    threshold: float | None = None,
    *,
    start: float | None = None,
    age: float = 0.0,
    direction: Direction | None = None,
    horizon: float | None = None,
    formulas: Mapping[Outcome, Cdf] | None = None,
    n: int = 1_000_000,
    steps: int | Sequence[int] | None = None,
    confidence: float = 0.999,
    seed: int = 0,
    progress: Progress = silent,
) -> Validation:
    """Compare life formulas with simulated paths. Without a model it runs the last-exit paper's study.

    CDFs are compared at 512 times that follow the probability, 0 and infinity among them. A process of
    your own is checked against the paths of its `sample`, with no `noise`, at every fourth step.

    Args:
        model, threshold: The lives to check are those of one new unit of this model.
        start, age: Its level and age. The level is by default that of `simulate_fleet`.
        direction: "up" or "down": the way to the threshold.
        horizon: T_max, which adds the last crossing before it.
        formulas: Your own CDFs to check too, by outcome. Each maps a NumPy vector of times to probabilities.
        n: Paths in each simulation, rounded up to fill equal pieces of at most a million.
        steps: One count or several, each simulated anew. By default 5 and 50, or 256 for a curved trend,
            or 512 for a process of your own.
        confidence: At least the chance that true formulas pass, all together.
        seed: The same seed gives the same draws.
        progress: Called with the task's name and the share done.

    Returns:
        A `Validation`, with each formula's distance from the simulation and the curves compared.
    """
    if not (isinstance(n, int | np.integer) and n >= 1):
        raise InputError(f"The number of paths must be a whole number of at least 1, not {n!r}.")
    if not 0 < confidence < 1:
        raise InputError(f"The confidence must be between 0 and 1, such as 0.999, not {confidence}.")
    key = key_from(seed)
    counts = _step_counts(steps, model)
    progress("Evaluating formulas", 0.0)
    if model is not None:
        cases = [_own_case(model, threshold, start, age, direction, horizon, formulas or {})]
    elif age or any(setting is not None for setting in (threshold, start, direction, horizon, formulas)):
        raise InputError("The paper's study has its own settings. To choose them, give a model too.")
    else:
        cases = paper_study()

    pieces = -(-n // _PIECE)
    size = -(-n // pieces)
    runs = len(cases) * len(counts) * pieces
    done = 0
    comparisons = len(counts) * sum(len(case.formulas) for case in cases)
    bound = math.sqrt(math.log(2 * comparisons / (1 - confidence)) / (2 * size * pieces))
    rows = []
    curves = []
    for case in cases:
        for count in counts:
            times = _telling_times(case, -(-count // REFINEMENT) + 2 if is_sampled(case.model) else _POINTS)
            expected = [_evaluate(formula, times) for formula in case.formulas]
            simulated = np.zeros((len(expected), len(times)))
            for _ in range(pieces):
                progress("Simulating", done / runs)
                simulated += _simulate(jax.random.fold_in(key, done), case, times, size, count) / pieces
                done += 1
            for formula, truth, found in zip(case.formulas, expected, simulated, strict=True):
                names = case.name, formula.outcome, formula.name, count
                label = dict(zip(("case", "outcome", "formula", "steps"), names, strict=True))
                gaps = np.abs(found - truth)
                limit = bound + formula.tolerance
                gap = float(gaps.max())
                at = float(times[gaps.argmax()])
                rows.append({**label, "gap": gap, "at": at, "bound": limit, "passed": gap <= limit})
                curves.append(pl.DataFrame({**label, "time": times, "simulated": found, "expected": truth}))
    progress("Simulating", 1.0)
    return Validation(pl.DataFrame(rows), pl.concat(curves), size * pieces, confidence, bound)


def _step_counts(steps: int | Sequence[int] | None, model: Process | None) -> list[int]:
    if steps is None and model is not None and is_sampled(model):
        return [SAMPLED_STEPS]
    if steps is None and isinstance(model, GrowingProcess):
        return [GROWING_STEPS]
    if steps is None:
        linear = model is None or model.is_straight
        return list(_LINEAR_STEPS) if linear else [CURVED_STEPS]
    counts = np.ravel(steps)
    if not (counts.size and counts.dtype.kind in "iu" and np.all((counts >= 1) & (counts <= MOST_STEPS))):
        raise InputError(f"The steps must be whole numbers from 1 to {MOST_STEPS:,}, not {steps!r}.")
    return list(dict.fromkeys(counts.tolist()))


def _own_case(
    model: Process,
    threshold: float | None,
    start: float | None,
    age: float,
    direction: Direction | None,
    horizon: float | None,
    formulas: Mapping[Outcome, Cdf],
) -> Case:
    if threshold is None:
        raise InputError("A model's lives need a threshold. Give the value at which a unit fails.")
    if model.shape:
        raise InputError("The model has parameters for several units. Validate one unit's model at a time.")
    for name, level in (("threshold", threshold), ("start", start)):
        if level is not None and not all(np.isfinite(m.transform(level)) for m in members_of(model)):
            raise InputError(
                f"The {name} cannot be {level}. Give a finite level, above 0 for a Box-Cox model."
            )
    if not 0 <= age < math.inf or (age and start is None):
        raise InputError(
            f"The age must be finite and at least 0, and needs the level at that age; got {age}."
        )
    if horizon is not None and not 0 < horizon < math.inf:
        raise InputError(f"The horizon must be finite and above 0, not {horizon}.")
    if horizon is not None and isinstance(model, GrowingProcess):
        raise InputError("Wear that only grows crosses once, so it takes no horizon.")
    if is_sampled(model) and (horizon is not None or "exit-delay" in formulas):
        raise InputError("Only the first passage and the last exit of a process of your own can be checked.")
    check_direction(direction)
    known = ["first-passage", "last-exit", "exit-delay"] + ([] if horizon is None else ["last-crossing"])
    unknown = set(formulas) - set(known)
    if unknown:
        raise InputError(
            f"Formulas can be for {', '.join(known)}, not {unknown.pop()!r}; last-crossing needs a horizon."
        )

    state = new_units(model, float) if start is None else initial_state(model, float(start), time=age)
    level = model.reading(state)
    case = make_case(f"from {float(level):g} to {threshold:g}", model, state, threshold, direction, horizon)
    return case._replace(
        formulas=case.formulas + [Formula(what, "yours", cdf) for what, cdf in formulas.items()]
    )


def _telling_times(case: Case, points: int) -> Times:
    """Times between which the library's CDFs rise about equally, in whatever unit time is."""
    guides = [formula for formula in case.formulas if formula.name not in ("convolution", "yours")]
    x = np.linspace(-100.0, 100.0, _POINTS)
    for _ in range(5):
        cdfs = np.clip(np.nan_to_num([_evaluate(formula, np.exp(x)) for formula in guides]), 0.0, 1.0)
        rise = np.abs(np.diff(np.arcsin(2 * cdfs - 1))).sum(axis=0)  # The arcsine gives tails their due.
        # A small even share places the times when there is no density at all.
        effort = np.append(0.0, np.cumsum(rise + 5e-4 * np.diff(x)))
        x = np.interp(np.linspace(0.0, effort[-1], _POINTS), effort, x)
    x = np.interp(np.linspace(0, _POINTS - 1, points), np.arange(_POINTS), x)
    return np.concatenate([[0.0], np.exp(x[1:-1]), [np.inf]])


def _evaluate(formula: Formula, times: Times) -> Times:
    values = np.asarray(formula.cdf(times), np.float64)
    if values.shape != times.shape:
        raise InputError(f"The {formula.outcome} formula must give one probability for each time.")
    return values


def _simulate(key: jax.Array, case: Case, times: Times, n: int, steps: int) -> Times:
    if is_sampled(case.model):
        quiet = [one.replace(noise=0.0) if np.any(one.noise) else one for one in members_of(case.model)]
        model = case.model.replace(members=quiet) if isinstance(case.model, Mixture) else quiet[0]
        rule = FailureRule.of(case.threshold, sign_of(model, case.direction), "first-passage", float)
        first, last = np.asarray(sampled_cdfs(key, model, case.state, rule, jnp.asarray(times[1:-1]), n))
        return np.stack([first if formula.outcome == "first-passage" else last for formula in case.formulas])
    unit = case.model, case.state, case.threshold
    found = simulate_cdf(
        key, *unit, times, n, case.direction, horizon=case.horizon, steps=steps, devices=local_devices()
    )
    return np.stack([np.asarray(found.cdf(formula.outcome)) for formula in case.formulas])
