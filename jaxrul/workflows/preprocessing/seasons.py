"""Finds the periodic part of the readings, and takes it out: the calendar's waves, and any other cycle."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ...kernels.processes.service import Season
from ..arrays import Floats, Mask
from ..batching.devices import Devices
from ..data.fleet import Fleet
from ..data.observed import steps
from ..data.sampling import spread_sample
from ..errors import InputError
from ..tables import clock
from .cycles import find_cycle, without_swing_of
from .whitening import whitened

SeasonChoice = Literal["auto", "yearly", "daily", "none"]

_PERIODS = {"yearly": 365.2425, "daily": 1.0}
_UNITS = 60
_READINGS = 60_000
_EVIDENCE = 40.0  # Twice the gain in log-likelihood that a wave must bring. Chance gives about 2.
_LEAST_SPAN = 1.2  # In periods. Over less, a swing cannot be told from a bend in the wear.
_ORDERS = np.array([1, 2, 3])  # Of a season's harmonics.
_OVER_DECOYS = 4.0  # A season's gain, over what a wave of another period then adds.
_ROUNDING = 1e-12
_DECOYS = (0.41, 0.7, 1.6)  # Periods that no season has, as shares of its own.


def check_season(season: str) -> None:
    if season not in ("auto", "none", *_PERIODS):
        raise InputError(f"The season is auto, yearly, daily or none, not {season!r}.")


def _days(fleet: Fleet) -> Floats:
    """The instant of each reading, in days since 1970."""
    assert fleet.origins is not None and fleet.time_unit is not None
    day = clock.MICROSECONDS["days"]
    return np.repeat(fleet.origins / day, fleet.lengths) + fleet.times * (
        clock.MICROSECONDS[fleet.time_unit] / day
    )


def with_waves(fleet: Fleet, season: Season | None, times: float) -> Fleet:
    """The fleet with the calendar's waves added to its readings this many `times`: −1 takes them out."""
    if season is None or not season.is_dated:
        return fleet
    if fleet.origins is None:
        raise InputError(
            "The model has a seasonal swing, so the readings need dates. Or fit with --season none."
        )
    return replace(fleet, values=fleet.values + times * season(_days(fleet)))


def without_season(fleet: Fleet, season: Season | None) -> Fleet:
    """The readings less their periodic part, as `Scorer` takes it out."""
    if season is None:
        return fleet
    fleet = replace(
        with_waves(fleet, season, -1), earlier=fleet.earlier and without_season(fleet.earlier, season)
    )
    return fleet if season.cycle is None else without_swing_of(season.cycle, fleet)


def _only(season: Season, waves: Mask) -> Season:
    return Season(season.days[waves], season.cosines[waves], season.sines[waves])


def describe_season(season: Season) -> str:
    swings = []
    for name, period in _PERIODS.items():
        own = _only(season, np.isin(season.days, period / _ORDERS))
        if own.is_dated:
            swings.append(f"a {name} swing of ±{np.ptp(own(np.linspace(0, period, _UNITS))) / 2:.3g}")
    cycle = season.cycle
    if cycle is not None:
        swings.append(
            f"a swing of ±{np.ptp(cycle.shape) / 2:.3g} that recurs every {cycle.period:.4g} units of time"
        )
    return f"The readings have {' and '.join(swings)}. Levels are without it, and a life ends at a peak."


class _Regression:
    """The readings' steps against waves. Each unit has its own rate, and all share a cubic bend.

    Errors are a random walk plus noise, since a test that took them for either alone would see false waves.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.days = _days(fleet)
        self.fleet = fleet
        self.gaps = steps(fleet, fleet.times)
        self.changes = steps(fleet, fleet.values)
        age = (fleet.times - fleet.times.min()) / np.ptp(fleet.times)
        self.bends = [steps(fleet, age**power) for power in (2, 3)]

    def fit(self, periods: list[float]) -> tuple[float, Floats]:
        """Twice the negative log-likelihood, and the waves' cosines and sines. It is inf if they alias."""
        angles = [2 * np.pi / period * self.days for period in periods]
        waves = [steps(self.fleet, wave(angle)) for angle in angles for wave in (np.cos, np.sin)]
        columns = np.column_stack([self.gaps, *self.bends, *waves, self.changes])
        heads = self.fleet.offsets[:-1] - np.arange(len(self.fleet))
        found = []
        for share in np.geomspace(1e-6, 1e2, 9):  # Of the walk over a typical step, to the noise.
            white, log_det = whitened(self.fleet, columns, share * self.gaps / np.median(self.gaps), 1.0)
            own = np.add.reduceat(white[:, :1] * white, heads)
            sums = (white.T @ white - (own / own[:, :1]).T @ own)[1:, 1:]
            sizes = np.linalg.lstsq(sums[:-1, :-1], sums[:-1, -1], rcond=_ROUNDING)[0]
            misfit = max(
                sums[-1, -1] - sizes @ sums[:-1, -1],
                _ROUNDING * np.sum(white[:, -1] ** 2),
                np.finfo(float).tiny,
            )
            # The rates count in the determinant too, as restricted maximum likelihood has it.
            log_det += np.log(own[:, 0]).sum()
            found.append(((len(self.gaps) - len(own) - 2) * np.log(misfit) + log_det, sizes[2:]))
        return min(found, key=lambda one: one[0])

    def shows(self, period: float) -> bool:
        """Whether readings fall at enough phases of this period to show a wave."""
        angles = 2 * np.pi / period * self.days
        return bool(np.linalg.eigvalsh(np.cov(np.cos(angles), np.sin(angles)))[0] > 0.03)


def _harmonics(regression: _Regression, known: list[float], longest: float, wanted: bool) -> list[float]:
    """The periods of the waves that this cycle has. If it is `wanted`, the first needs no evidence."""
    found = []
    best = without = regression.fit(known)[0]
    for period in longest / _ORDERS:
        if not regression.shows(period):
            break
        loss = regression.fit([*known, *found, period])[0]
        if loss > best - _EVIDENCE and (found or not wanted):
            break
        found = [*found, period]
        best = loss
    if wanted or not found:
        return found
    # An outage or one survey's offset moves all units at once too, but leaves as much for other periods.
    rest = best - min(regression.fit([*known, *found, longest * share])[0] for share in _DECOYS)
    return found if without - best > _OVER_DECOYS * rest else []


def find_season(read: Fleet, lives: Fleet, choice: str, devices: Devices) -> Season | None:
    """The periodic part, or None.

    Args:
        read: The readings as they came. A cycle is sought in these, since its resets pass for anomalies.
        lives: The same, cleared of anomalies.
        choice: As `fit` takes it.
        devices: Hosts agree on the calendar's waves, and look for no cycle.
    """
    waves = _find_waves(lives, choice, devices)
    if choice != "auto" or devices.distributed:
        return waves
    cycle = find_cycle(with_waves(read, waves, -1))
    if cycle is None:
        return waves
    if waves is None:
        return Season([], [], [], cycle)
    # Waves of the cycle's own period are only what its units have in common, so it is fitted without them.
    days = cycle.period * clock.MICROSECONDS[read.time_unit or "days"] / clock.MICROSECONDS["days"]
    others = _only(waves, (waves.days > 2 * days) | (waves.days * (1 + _ORDERS[-1]) < days))
    whole = find_cycle(with_waves(read, others, -1))
    return waves.replace(cycle=cycle) if whole is None else others.replace(cycle=whole)


def _find_waves(fleet: Fleet, choice: str, devices: Devices) -> Season | None:
    """The yearly and daily waves that the units share, or None."""
    if choice in _PERIODS and fleet.origins is None:
        raise InputError(f"A {choice} season needs dates, but the times are plain numbers.")
    if choice == "none" or fleet.origins is None:
        return None
    periods = [period / order for period in _PERIODS.values() for order in _ORDERS]
    sample = spread_sample(fleet, _UNITS)
    sizes = np.zeros((len(periods), 2))
    if len(sample.times) > _READINGS:  # At random, since a stride could meet one time of day.
        sample = sample.where(
            np.random.default_rng(0).random(len(sample.times)) * len(sample.times) < _READINGS
        )
        sample = spread_sample(sample, _UNITS)
    chosen: list[float] = []
    if len(sample.times) > 2 * (len(sample) + 1 + len(_ORDERS)):
        regression = _Regression(sample)
        for name, period in _PERIODS.items():
            if choice == name or (choice == "auto" and np.ptp(regression.days) >= _LEAST_SPAN * period):
                chosen += _harmonics(regression, chosen, period, choice == name)
        waves = regression.fit(chosen)[1] if chosen else np.zeros(0)
        sizes[[periods.index(period) for period in chosen]] = waves.reshape(-1, 2)
    if choice != "auto" and not devices.total(len(chosen)):
        raise InputError(
            f"The readings are too few, or too close in their time of the cycle, to show a {choice} swing."
        )
    every = devices.gather(sizes)
    seen = every.any(axis=2).sum(axis=0)
    if not np.any(seen):
        return None
    return Season(np.array(periods)[seen > 0], *(every.sum(axis=0)[seen > 0] / seen[seen > 0, None]).T)
