"""Each candidate of `auto`, fitted with part of the sample held out, and its forecasts of that part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ...kernels.processes import Wiener
from ..arrays import Floats
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import steps
from ..data.sampling import spread_sample
from ..errors import InputError
from ..fitting.data import SMALL
from ..fitting.maximum import fit_plan
from ..fitting.plan import Plan
from ..progress import Progress
from .candidates import CURVES, CandidateFitter, Option, options_for
from .curve import fit_curve
from .phases import fit_phases
from .samples import Split, thinned, until_failed
from .settings import SETTINGS
from .uncertainty import Estimate, with_uncertainty
from .validation import crossing_gaps, forecast_probabilities

# A large fleet's final fit takes this many units. More would change no forecast.
REFIT_UNITS = 10_000
_CURVE_UNITS = 1000


class Training(NamedTuple):
    """The readings that a candidate is fitted to."""

    fleet: Fleet
    averaged: int  # Each is the mean of this many.
    cut: bool  # Whether readings after a unit's failure were left out.
    noise: float = 0.0  # That of single readings, where these are far fewer.

    @staticmethod
    def of(dense: Fleet, most: int, cut: bool) -> "Training":
        """At most so many readings of each unit. Means hide the noise, which neighbouring steps show."""
        fleet, averaged = thinned(dense, most)
        if averaged == 1:
            return Training(fleet, averaged, cut)
        changes = steps(dense, dense.values)
        return Training(fleet, averaged, cut, max(-np.cov(changes[1:], changes[:-1])[0, 1], 0.0) ** 0.5)

    @property
    def steps(self) -> int:
        return len(self.fleet.times) - len(self.fleet)


@dataclass(frozen=True)
class FittedKind:
    """One option, fitted to one set of readings."""

    option: Option
    training: Training
    split: Split
    estimate: Estimate
    n_parameters: int
    converged: bool = True
    margin: float = 0.0  # In standard deviations of the noise.
    probabilities: Floats | None = None  # Its validation forecasts, if it could make them,
    error: float = np.nan  # and their score.

    @property
    def name(self) -> str:
        return self.option.name + " until failure" * self.training.cut

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.estimate.log_likelihood

    @property
    def complexity(self) -> int:
        if self.option.growth == "curve":
            return SETTINGS.curve_parameters + len(self.option.free)
        return self.n_parameters

    @cached_property
    def model(self) -> Wiener:
        return self._predictive(self.estimate, self.margin)

    def _predictive(self, estimate: Estimate, margin: float) -> Wiener:
        training = self.training
        model = with_uncertainty(
            estimate, self.split.variance_inflation, training.steps, margin, training.averaged
        )
        if model.box_cox is None and model.noise < training.noise:
            return model.replace(noise=training.noise)
        return model

    def validated(self, held_out: list[Estimate | None]) -> "FittedKind":
        """With its validation forecasts, each by the fit that the split names for it."""
        split = self.split
        if split.lone or not all(held_out):
            return self

        def scored(margin: float) -> FittedKind:
            models = [self._predictive(one, margin) for one in held_out if one]
            found = forecast_probabilities(split.validation, models, split.fits, split.sign)
            return replace(self, margin=margin, probabilities=found, error=split.validation.crps(found))

        plain = scored(0.0)
        noise = self.estimate.model.noise * self.training.averaged**0.5
        if not (split.crossed and noise > 0):
            return plain
        gaps = crossing_gaps(split.sample, plain.model, split.sign)
        if not (len(gaps) and gaps.mean() > SETTINGS.least_margin * noise):
            return plain
        early = scored(float(gaps.mean() / noise))
        return early if early.error < SETTINGS.margin_score * plain.error else plain

    def on_whole(self, fleet: Fleet, covariates: tuple[str, ...], progress: Progress) -> "FittedKind":
        """The same option, fitted again to a fleet that is larger than the sample."""
        option = self.option
        fleet = spread_sample(fleet, REFIT_UNITS if option.in_family else _CURVE_UNITS)
        if self.training.cut:
            fleet = until_failed(fleet, self.split.sign)
        training = Training.of(fleet, SMALL, self.training.cut)
        if not option.in_family:
            estimate = _fit_as_curve(option, training.fleet, self.split.sign)
            return replace(self, training=training, estimate=estimate or self.estimate)
        fixed = {"box_cox": 0.0} if option.logarithmic else {}
        plan = Plan(self.estimate.model.trend, frozenset(option.free), fixed, covariates, seeded=True)
        fit = fit_plan(training.fleet, plan, option.name, 0.0, 0.0, Devices(), progress)
        model = cast(Wiener, fit.model)
        # With many units, the mean drift's variance is about drift_cov / units.
        estimate = Estimate(model, model.drift_cov / fit.n_units, fit.log_likelihood)
        return replace(self, training=training, estimate=estimate, converged=fit.converged)


def _fit_as_curve(option: Option, fleet: Fleet, sign: int) -> Estimate | None:
    if option.growth == "curve":
        return fit_curve(fleet, sign, bool(option.free))
    return fit_phases(fleet, option)


def _curved_kinds(options: list[Option], training: Training, split: Split) -> list[FittedKind]:
    """The options that are saved as a `Curve`, fitted one at a time."""
    fleet = training.fleet
    found = []
    for option in options:
        whole = _fit_as_curve(option, fleet, split.sign)
        if whole is None:
            continue
        held_out: list[Estimate | None] = [whole]
        if split.folds:
            rests = (fleet.select(split.unit_folds != fold) for fold in range(split.folds))
            held_out = [_fit_as_curve(option, rest, split.sign) for rest in rests]
        elif split.early is not None:
            held_out.append(_fit_as_curve(option, fleet.until(split.early), split.sign) or whole)
        if option.growth == "curve":
            count = int(np.sum(whole.model.trend.ages <= fleet.times.max())) + len(option.free)
        else:
            count = option.n_parameters(0)
        if all(held_out):
            found.append(FittedKind(option, training, split, whole, count).validated(held_out))
    return found


def _family_kinds(
    fitter: Callable[[Fleet], CandidateFitter],
    training: Training,
    split: Split,
    report: Callable[[float], None],
) -> list[FittedKind]:
    """The options that share one trend, fitted side by side."""

    def report_second(done: float) -> None:
        report((1 + done) / 2)

    whole = fitter(training.fleet)
    thetas, converged, fits = whole.search(lambda done: report(done / 2))
    held_out = [[one] for one in fits]
    if split.folds:
        held_out = whole.refit(thetas, split.folds, report_second)
    elif split.early is not None:
        try:
            early = fitter(training.fleet.until(split.early)).search(report_second)[2]
        except InputError:  # The early readings are too few, or show no wear.
            early = fits
        held_out = [list(pair) for pair in zip(fits, early, strict=True)]
    return [
        FittedKind(option, training, split, estimate, space.n_parameters, bool(ended)).validated(others)
        for option, space, estimate, ended, others in zip(
            whole.options, whole.spaces, fits, converged, held_out, strict=True
        )
        if estimate
    ]


def fitted_readings(split: Split, cut: bool = False) -> Training:
    fleet = until_failed(split.dense, split.sign) if cut else split.dense
    return Training.of(fleet, int(np.clip(8192 // len(split.sample), 32, SMALL)), cut)


def fitted_kinds(
    split: Split, fleet: Fleet, covariates: tuple[str, ...], progress: Progress
) -> list[FittedKind]:
    """Every candidate that has a finite likelihood. They must suit the `fleet` that was sampled."""
    # Readings after failure steady a trend, but may follow another law. Validation tells which.
    before_failure = len(until_failed(split.dense, split.sign).times) / len(split.dense.times)
    cuts = [False, True] if before_failure < SETTINGS.most_before_failure and not split.lone else [False]
    has_zero = bool(np.any(fleet.values == 0))

    def kinds(cut: bool) -> list[FittedKind]:
        def report(done: float) -> None:
            progress("Fitting candidates", (cut + done) / len(cuts))

        def fitter(some: Fleet) -> CandidateFitter:
            return CandidateFitter(family, some, split.unit_folds, covariates, has_zero)

        report(0.0)
        training = fitted_readings(split, cut)
        options = options_for(training.steps, fleet, len(covariates), split)
        family = [one for one in options if one.in_family]
        curved = [one for one in options if not one.in_family]
        # A measured curve says little about ages that no unit has reached, and takes readings as exact.
        if not (cut or split.censored or covariates or training.averaged > 1) and len(training.fleet) > 2:
            curved += CURVES
        return _family_kinds(fitter, training, split, report) + _curved_kinds(curved, training, split)

    return [kind for cut in cuts for kind in kinds(cut)]
