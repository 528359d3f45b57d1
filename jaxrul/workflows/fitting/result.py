"""The outcome of a fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.model import Direction, Model, Wiener
from ...kernels.trends import Elementary, parts
from .layout import shape_values
from .plan import shape_names


class Candidate(NamedTuple):
    """A model that `auto` weighed. `forecast_error` is the score that it got on held-out data."""

    name: str
    weight: float
    forecast_error: float
    log_likelihood: float
    aic: float


def named_parameters(model: Wiener) -> dict[str, float]:
    """A model's parameters, with the drift covariance as standard deviations and correlations."""
    k = model.n_terms
    mean, cov = np.broadcast_to(model.drift, k), np.asarray(model.drift_cov)
    cov = cov if cov.ndim else cov * np.eye(k)
    sd, suffixes = np.sqrt(np.diag(cov)), [""] if k == 1 else [f"[{i}]" for i in range(k)]
    named: dict[str, Any] = {f"drift{suffix}": value for suffix, value in zip(suffixes, mean, strict=True)}
    named |= {f"drift_sd{suffix}": value for suffix, value in zip(suffixes, sd, strict=True)}
    for i, j in zip(*np.triu_indices(k, 1), strict=True):
        named[f"drift_correlation[{i},{j}]"] = cov[i, j] / sd[i] / sd[j] if sd[i] and sd[j] else 0.0
    named |= {"diffusion": model.diffusion, "noise": model.noise, "dof": model.dof, "box_cox": model.box_cox}
    named["margin"], count = model.margin, 0
    for part, names, values in zip(
        parts(model.trend), shape_names(model.trend), shape_values(model.trend), strict=True
    ):
        if not isinstance(part, Elementary):
            names = [f"trend[{count + i}]" for i in range(len(values))]
        named |= dict(zip(names, values, strict=True))
        count += len(values)
    if model.effect is not None:
        named |= {
            f"effect[{n}]": value
            for n, value in zip(model.effect.names, model.effect.coefficients, strict=True)
        }
    return {name: float(value) for name, value in named.items() if value is not None}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model and how well it fits.

    Attributes:
        log_likelihood: Of each unit's later readings given its first, in the user's units.
        converged: Whether the search ended at a maximum. If not, `notes` says why.
        n_readings: The readings in the likelihood, which BIC counts.
        members: For `auto`, every candidate with its weight, likelihood and AIC. The fit's own
            likelihood and parameter count are then those of the heaviest.
        penalties: The L1 and L2 weights that were used.
        trace: For EM, the log-likelihood after each step.
    """

    model: Model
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
    _errors: Callable[[], dict[str, float]] = field(default=dict)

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
        return named_parameters(self.model) if isinstance(self.model, Wiener) else {}

    @cached_property
    def standard_errors(self) -> Mapping[str, float]:
        """From the observed information. A parameter that is held, or on a bound, has none."""
        return self._errors()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "standard_errors": self.standard_errors, "_errors": dict}

    def __repr__(self) -> str:
        return f"Fit({self.kind}, log_likelihood={self.log_likelihood:.6g}, converged={self.converged})"

    def summary(self) -> str:
        """The fit as a few lines of text."""
        ending = "converged" if self.converged else "DID NOT CONVERGE"
        units = f"{self.n_units:,} unit{'s' * (self.n_units != 1)}"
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
            width = max(map(len, self.parameters))
            lines.append(f"{'':{width}}      estimate  standard error")
            for name, value in self.parameters.items():
                error = self.standard_errors.get(name)
                lines.append(f"{name:{width}}  {value:12.6g}  {'-' if error is None else f'{error:.3g}':>14}")
        return "\n".join([*lines, "", *self.notes]).rstrip()
