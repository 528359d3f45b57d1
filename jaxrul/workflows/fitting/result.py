"""The outcome of a fit."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.failure import Direction
from ...kernels.parameters import declared
from ...kernels.processes import Mixture, Process
from ..arrays import Floats
from ..notes import counted
from .plan import trend_parameters

STOPPED_SHORT = "The search stopped short of a maximum. Try a simpler kind, or fix a parameter."


class Candidate(NamedTuple):
    """A model that `auto` weighed. `forecast_error` is the score that it got on held-out data."""

    name: str
    weight: float
    forecast_error: float
    log_likelihood: float
    aic: float


class Covariance(NamedTuple):
    """That of the estimates with these names."""

    names: tuple[str, ...] = ()
    matrix: Floats = np.zeros((0, 0))


Described = Iterator[tuple[str, Any, str]]
"""Parameters' names, values and meanings."""


def _own_parameters(model: Any) -> Described:
    """A covariance is given as standard deviations and correlations."""
    for name, declaration in declared(model).items():
        value = getattr(model, name)
        if not declaration.axes or value is None:
            yield name, value, declaration.meaning
            continue
        k = np.shape(value)[-1] if np.ndim(value) else model.n_terms
        correlations = {}
        if declaration.domain == "covariance":
            cov = value if value.ndim else value * np.eye(k)
            value = np.sqrt(np.diag(cov))
            for i, j in zip(*np.triu_indices(k, 1), strict=True):
                correlations[f"[{i},{j}]"] = cov[i, j] / (value[i] * value[j] or np.inf)
        for i, one in enumerate(np.broadcast_to(value, k)):
            yield name.replace("_cov", "_sd") + f"[{i}]" * (k > 1), one, declaration.meaning
        for pair, one in correlations.items():
            yield name.replace("_cov", "_correlation") + pair, one, "How two of a unit's rates go together"


def described_parameters(model: Any) -> dict[str, tuple[float, str]]:
    """A single model's parameters and their meanings, with those of the drift first."""
    rows = sorted(_own_parameters(model), key=lambda row: not row[0].startswith("drift"))
    rows += [(name, value, own.meaning if own else "") for name, value, own in trend_parameters(model.trend)]
    for i, name in enumerate(model.covariates):
        effect = model.exposure or model.effect
        if name != effect.variance:
            rows.append((f"effect[{name}]", effect.coefficients[i], effect.law(i).coefficient))
    rows += [(f"limit[{name}]", value, meaning) for name, value, meaning in _own_parameters(model.limit)]
    return {
        name: (float(value), meaning)
        for name, value, meaning in rows
        if value is not None and name != "start"
    }


def named_parameters(model: Process) -> dict[str, float]:
    return {name: value for name, (value, _) in described_parameters(model).items()}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model and how well it fits.

    Attributes:
        model: What `predict` and `save` take.
        kind: The kind that was fitted.
        log_likelihood: Of each unit's later readings given its first, in the user's units.
        converged: Whether the search ended at a maximum. If not, `notes` says why.
        n_parameters: The parameters that were estimated, which AIC and BIC count.
        n_units: The units that were fitted.
        n_readings: The readings in the likelihood, which BIC counts.
        notes: What was found and chosen, as sentences.
        members: For `auto`, every candidate with its weight, likelihood and AIC. The fit's own
            likelihood and parameter count are then those of the heaviest.
        penalties: The L1 and L2 weights that were used.
        trace: For EM, the log-likelihood after each step.
    """

    model: Process
    kind: str
    log_likelihood: float
    converged: bool
    n_parameters: int
    n_units: int
    n_readings: int
    notes: tuple[str, ...] = ()
    members: tuple[Candidate, ...] = ()
    penalties: tuple[float, float] = (0.0, 0.0)
    trace: tuple[float, ...] = ()
    _errors: Callable[[], Covariance] = Covariance

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.n_parameters * math.log(self.n_readings) - 2 * self.log_likelihood

    @property
    def direction(self) -> Direction | None:
        return self.model.direction

    @property
    def parameters(self) -> Mapping[str, float]:
        """The estimates by name. A mixture has none: see its members."""
        return {} if isinstance(self.model, Mixture) else named_parameters(self.model)

    @cached_property
    def _covariance(self) -> Covariance:
        return self._errors()

    @property
    def covariance(self) -> Floats:
        """That of the estimates, from the observed information, in the order of `standard_errors`."""
        return self._covariance.matrix.copy()

    @property
    def standard_errors(self) -> Mapping[str, float]:
        """From the observed information. A parameter that is held, or on a bound, has none."""
        return dict(zip(self._covariance.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_covariance": self._covariance, "_errors": Covariance}

    def __repr__(self) -> str:
        shares = {member.name: member.weight for member in self.members if member.weight}
        values = "".join(f"{name}={value:.4g}, " for name, value in (shares or self.parameters).items())
        return (
            f"Fit({self.kind}, {values}log_likelihood={self.log_likelihood:.6g}, converged={self.converged})"
        )

    def summary(self) -> str:
        """The fit as a few lines of text."""
        ending = "converged" if self.converged else "DID NOT CONVERGE"
        units = counted(self.n_units, "unit")
        lines = [
            f"Kind {self.kind}, fitted to {self.n_readings:,} steps of {units}: {ending}",
            f"Log-likelihood {self.log_likelihood:.5f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
            "",
        ]
        if self.members:
            width = max(len(member.name) for member in self.members)
            lines.append(f"{'':{width}}  weight  forecast error  log-likelihood         AIC")
            for name, weight, error, likelihood, aic in self.members:
                score = "-" if math.isnan(error) else f"{error:.4g}"
                lines.append(f"{name:{width}}  {weight:6.2f}  {score:>14}  {likelihood:14.2f}  {aic:10.2f}")
        else:
            width = max(map(len, self.parameters), default=0)
            lines.append(f"{'':{width}}      estimate  standard error")
            for name, value in self.parameters.items():
                error = self.standard_errors.get(name)
                lines.append(f"{name:{width}}  {value:12.6g}  {'-' if error is None else f'{error:.3g}':>14}")
        return "\n".join([*lines, "", *self.notes]).rstrip()


def extended(fit: Fit, model: Process, notes: Iterable[str]) -> Fit:
    """The same fit, after a later stage has added to its model and its notes."""
    return replace(fit, model=model, notes=(*fit.notes, *notes))
