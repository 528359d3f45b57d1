"""Each candidate of `auto`, fitted with part of the sample held out, and its forecasts of that part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.processes import Wiener
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.sampling import spread_sample
from ..errors import InputError
from ..fitting.data import SMALL
from ..fitting.maximum import fit_plan
from ..fitting.plan import Plan
from ..progress import Progress
from .candidates import CandidateFitter, Option, options_for
from .curve import fit_curve
from .phases import fit_phases
from .samples import Split, thinned, until_failed
from .uncertainty import Estimate, with_uncertainty
from .validation import crossing_gaps, forecast_probabilities

_REFIT_UNITS, _CURVE_UNITS = 10_000, 1000  # More would change no forecast.
_CURVE_PARAMETERS = 5  # What a curve counts as in the weights. Its points are means, and vary little.


@dataclass(frozen=True)
class FittedKind:
    """One option, fitted to one set of readings."""

    option: Option
    cut: bool  # Whether readings after a unit's failure were left out.
    estimate: Estimate
    units: int
    readings: int
    averaged: int  # Each reading that was fitted is the mean of this many.
    doubt: float  # The split's.
    n_parameters: int
    converged: bool = True
    margin: float = 0.0  # In standard deviations of the noise.
    probabilities: Any = None  # Its validation forecasts, if it could make them,
    error: float = np.nan  # and their score.

    @property
    def name(self) -> str:
        return self.option.name + " until failure" * self.cut

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.estimate.log_likelihood

    @property
    def complexity(self) -> int:
        return (
            _CURVE_PARAMETERS + len(self.option.free) if self.option.growth == "curve" else self.n_parameters
        )

    @cached_property
    def model(self) -> Wiener:
        return with_uncertainty(self.estimate, self.doubt, self.readings, self.margin, self.averaged)

    def tried(self, split: Split, held_out: list[Estimate | None]) -> "FittedKind":
        """With its validation forecasts, each by the fit that the split names for it."""
        if split.lone or not all(held_out):
            return self

        def scored(margin: float) -> FittedKind:
            models = [
                with_uncertainty(one, self.doubt, self.readings, margin, self.averaged)
                for one in held_out
                if one
            ]
            probabilities = forecast_probabilities(split.validation, models, split.fits, split.sign)
            return replace(
                self, margin=margin, probabilities=probabilities, error=split.validation.crps(probabilities)
            )

        own, noise = scored(0.0), self.estimate.model.noise * self.averaged**0.5
        if not (split.crossed and noise > 0) or not len(
            gaps := crossing_gaps(split.sample, own.model, split.sign)
        ):
            return own
        # A margin moves failure from the level to the readings, so it enters only where it clearly helps.
        margin = float(np.mean(gaps) / noise)
        return early if margin > 0.05 and (early := scored(margin)).error < 0.95 * own.error else own

    def on_whole(
        self, fleet: Fleet, split: Split, covariates: tuple[str, ...], progress: Progress
    ) -> "FittedKind":
        """The same option, fitted again to a fleet that is larger than the sample."""
        option, curve = self.option, not self.option.in_family
        fleet = spread_sample(fleet, _CURVE_UNITS if curve else _REFIT_UNITS)
        fleet, averaged = thinned(until_failed(fleet, split.sign) if self.cut else fleet, SMALL)
        sizes = {"units": len(fleet), "readings": len(fleet.times) - len(fleet), "averaged": averaged}
        if curve:
            return replace(self, estimate=_fit_as_curve(option, fleet, split.sign) or self.estimate, **sizes)
        fixed = {"box_cox": 0.0} if option.logarithmic else {}
        plan = Plan(self.estimate.model.trend, frozenset(option.free), fixed, covariates, seeded=True)
        fit: Any = fit_plan(fleet, plan, option.name, 0.0, 0.0, Devices(), progress)
        # With many units, the mean drift's variance is about drift_cov / units.
        estimate = Estimate(fit.model, np.asarray(fit.model.drift_cov) / fit.n_units, fit.log_likelihood)
        return replace(self, estimate=estimate, converged=fit.converged, **sizes)


def _fit_as_curve(option: Option, fleet: Fleet, sign: int) -> Estimate | None:
    return (
        fit_curve(fleet, sign, bool(option.free)) if option.growth == "curve" else fit_phases(fleet, option)
    )


def _kinds(
    options: list[Option],
    record: Fleet,
    cut: bool,
    averaged: int,
    split: Split,
    fleet: Fleet,
    covariates: tuple[str, ...],
    report: Callable[[float], None],
) -> list[FittedKind]:
    has_zero = bool(np.any(fleet.values == 0))
    fitter = CandidateFitter(options, record, split.unit_folds, covariates, has_zero)
    thetas, converged, fits = fitter.search(lambda done: report(done / 2))
    held_out = [[one] for one in fits]
    if split.folds:
        held_out = fitter.refit(thetas, split.folds, lambda done: report((1 + done) / 2))
    elif split.early is not None:
        try:
            fitter = CandidateFitter(
                options, record.until(split.early), split.unit_folds, covariates, has_zero
            )
            early = fitter.search(lambda done: report((1 + done) / 2))[2]
        except InputError:  # The early readings are too few, or show no wear.
            early = fits
        held_out = [list(pair) for pair in zip(fits, early, strict=True)]
    sizes = len(record), len(record.times) - len(record), averaged, split.doubt
    return [
        FittedKind(option, cut, estimate, *sizes, option.n_parameters(len(covariates)), bool(ended)).tried(
            split, others
        )
        for option, estimate, ended, others in zip(options, fits, converged, held_out, strict=True)
        if estimate
    ]


def _curves(fleet: Fleet, split: Split) -> list[FittedKind]:
    found = []
    for option in (Option("plain curve", "curve", ()), Option("curve", "curve", ("drift_cov",))):
        parts = (fleet, *(fleet.select(split.unit_folds != fold) for fold in range(split.folds)))
        whole, *held_out = [fit_curve(part, split.sign, bool(option.free)) for part in parts]
        if whole and all(held_out):
            points = int(np.sum(whole.model.trend.ages <= fleet.times.max()))
            sizes = len(fleet), len(fleet.times) - len(fleet), 1, split.doubt, points + len(option.free)
            found.append(FittedKind(option, False, whole, *sizes).tried(split, held_out or [whole]))
    return found


def _two_phases(
    options: list[Option], record: Fleet, cut: bool, averaged: int, split: Split
) -> list[FittedKind]:
    found, sizes = [], (len(record), len(record.times) - len(record), averaged, split.doubt)
    for option in options:
        if whole := fit_phases(record, option):
            early = None if split.early is None else fit_phases(record.until(split.early), option)
            kind = FittedKind(option, cut, whole, *sizes, option.n_parameters(0))
            found.append(kind.tried(split, [whole, early or whole]))
    return found


def fitted_readings(split: Split, fleet: Fleet) -> tuple[Fleet, int]:
    """The readings that are fitted, and how many each is the mean of."""
    return thinned(fleet, int(np.clip(8192 // len(split.sample), 32, SMALL)))


def fitted_kinds(
    split: Split, fleet: Fleet, covariates: tuple[str, ...], progress: Progress
) -> list[FittedKind]:
    """Every candidate that has a finite likelihood. They must suit the `fleet` that was sampled."""
    records, cut, found = [split.dense], until_failed(split.dense, split.sign), []
    # Readings after failure steady a trend, but may follow another law. Validation tells which.
    if len(cut.times) < 0.9 * len(split.dense.times) and not split.lone:
        records.append(cut)
    for index, (record, averaged) in enumerate(fitted_readings(split, one) for one in records):

        def report(done: float, index: int = index) -> None:
            progress("Fitting candidates", (index + done) / len(records))

        report(0.0)
        options = options_for(record, fleet, len(covariates), split)
        family, others = ([one for one in options if one.in_family == wanted] for wanted in (True, False))
        found += _kinds(family, record, index > 0, averaged, split, fleet, covariates, report)
        found += _two_phases(others, record, index > 0, averaged, split)
        # A measured curve says little about ages that no unit has reached, and takes readings as exact.
        if not (index or split.censored or covariates or averaged > 1) and len(record) >= 3:
            found += _curves(record, split)
    return found
