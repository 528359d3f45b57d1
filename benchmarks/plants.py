"""Demand against what simulated plants then need, and its speed.

python -m benchmarks.plants seasoned|young [PLANTS] [KIND] [FIRST_SEED]
python -m benchmarks.plants speed
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import polars as pl

import jaxrul
from benchmarks.harness import timed

LIMIT = 10.0
HORIZON = 26.0  # Weeks, as are all times.
STEP = 0.125


class Plant(NamedTuple):
    """What is known today, and what then happens."""

    readings: pl.DataFrame
    events: pl.DataFrame | None
    schedule: pl.DataFrame | None
    today: float
    failures: int  # Within the horizon, of present parts and their replacements.
    lives: np.ndarray  # What is left of each position's part, or NaN if it was removed.


def seasoned_plant(seed: int, positions: int = 60, today: float = 156.0) -> Plant:
    """Three years of fortnightly readings under changing loads, with all four events and sudden failures."""
    rng = np.random.default_rng(seed)
    mean_rate = rng.uniform(0.12, 0.2)
    planned = rng.uniform(0.6, 1.6)
    rates = rng.normal(mean_rate, 0.15 * mean_rate, positions)
    levels = np.zeros(positions)
    loads = np.ones(positions)
    serving = np.ones(positions, bool)
    lives = np.full(positions, np.nan)
    readings = []
    events = []
    failures = 0

    def record(event: str, units: np.ndarray, time: float) -> None:
        events.extend((unit, time, event) for unit in np.flatnonzero(units).tolist() if time <= today)

    for time in np.arange(0, today + 400, STEP):
        if time <= today and time % 2 == 0:
            values = levels + rng.normal(0, 0.05, positions)
            readings += [(unit, time, values[unit], loads[unit]) for unit in np.flatnonzero(serving).tolist()]
        if time < today and time % 12 == 0:
            loads = rng.uniform(0.5, 1.5, positions)
        if time == today + 8:
            loads[:] = planned
        exposure = STEP * np.exp(0.7 * (loads - 1))
        levels += rates * exposure + 0.08 * np.sqrt(exposure) * rng.normal(size=positions)
        # Events fall between readings, and upkeep ends today.
        when = time + STEP / 2
        sudden = rng.random(positions) < 0.002 * np.exp(0.2 * levels) * exposure
        failed = serving & (sudden | (levels >= LIMIT))
        upkeep = np.where(serving & ~failed & (time < today), rng.random(positions) / STEP, 1.0)
        replaced = failed | (upkeep < 0.002)
        removed = (upkeep >= 0.002) & (upkeep < 0.0026)
        adjusted = (upkeep >= 0.0026) & (upkeep < 0.005) & (levels > 3)
        for event, units in (
            ("failed", failed),
            ("replaced", replaced),
            ("removed", removed),
            ("adjusted", adjusted),
        ):
            record(event, units, when)
        serving &= ~removed
        levels[adjusted] -= 2.0
        levels[replaced] = 0.0
        rates[replaced] = rng.normal(mean_rate, 0.15 * mean_rate, replaced.sum())
        if when > today:
            failures += int(failed.sum()) * (when <= today + HORIZON)
            lives[failed & np.isnan(lives)] = when - today
    return Plant(
        pl.DataFrame(readings, ["unit", "time", "value", "load"], orient="row"),
        pl.DataFrame(events, ["unit", "time", "event"], orient="row"),
        pl.DataFrame({"time": [today + 8], "load": [planned]}),
        today,
        failures,
        lives,
    )


def young_plant(seed: int, positions: int = 40, today: float = 15.0) -> Plant:
    """Straight wear, under a third of the way to the limit. Every fifth plant speeds up from today on."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.14, 0.22) * rng.normal(1, 0.15, positions)
    times = np.arange(0, today + 400, STEP)
    rises = rates[:, None] * STEP + 0.08 * STEP**0.5 * rng.normal(size=(positions, len(times)))
    paths = np.cumsum(rises, axis=1) - rises
    now = int(today / STEP)
    if seed % 5 == 0:
        scale = rng.uniform(2, 6)  # The further wear over which the rate doubles.
        since = np.clip((paths[:, now:] - paths[:, [now]]) / scale, None, 10)
        paths[:, now:] = paths[:, [now]] + scale * np.expm1(since)
    lives = times[np.argmax(paths >= LIMIT, axis=1)] - today
    read = np.flatnonzero((times <= today) & (times % 1 == 0))
    readings = {
        "unit": np.repeat(np.arange(positions), len(read)),
        "time": np.tile(times[read], positions),
        "value": (paths[:, read] + rng.normal(0, 0.05, (positions, len(read)))).ravel(),
    }
    # A replacement would not reach the limit within the horizon.
    return Plant(pl.DataFrame(readings), None, None, today, int(np.sum(lives <= HORIZON)), lives)


def judged(plant: Plant, kind: str) -> dict[str, float]:
    covariates = [] if plant.schedule is None else ["load"]
    fleet = jaxrul.Fleet.from_frame(plant.readings, covariates=covariates, events=plant.events)
    model = jaxrul.fit(fleet, kind, threshold=LIMIT).model
    asked = {"as_of": plant.today, "schedule": plant.schedule}
    row = jaxrul.demand(model, fleet, LIMIT, HORIZON, futures=1000, **asked).row(0, named=True)
    table = jaxrul.predict(model, fleet, LIMIT, **asked).filter(status="in service")
    lives = plant.lives[table["unit"].to_numpy()]
    return {
        "expected": row["expected"],
        "true": plant.failures,
        "demand covered": row["low"] <= plant.failures <= row["high"],
        "lives covered": np.mean(
            (table["rul_q05"].to_numpy() <= lives) & (lives <= table["rul_q95"].to_numpy())
        ),
    }


def _power_of_two(count: int, least: int = 8, multiple: int = 1) -> int:
    return 1 << (max(count, least) - 1).bit_length()


# Coarser padding changes no fit, and lets all plants share their compiled programs.
@mock.patch("jaxrul.workflows.fitting.exposure.standard_size", _power_of_two)
@mock.patch("jaxrul.workflows.fitting.data.standard_size", _power_of_two)
def study(sort: str, plants: int = 200, kind: str = "auto", first: int = 0) -> None:
    rows = []
    for seed in range(first, first + plants):
        rows.append(judged((young_plant if sort == "young" else seasoned_plant)(seed), kind))
        if len(rows) % 5 == 0 or len(rows) == plants:
            means = pl.DataFrame(rows).mean().row(0, named=True)
            print(
                f"{len(rows)} plants:",
                ", ".join(f"{name} {mean:.3f}" for name, mean in means.items()),
                flush=True,
            )


def speed(units: int = 100_000, readings: int = 50) -> None:
    rng = np.random.default_rng(0)
    times = rng.uniform(0.4, 2.0, (units, 1)) * np.arange(readings)
    walks = np.cumsum(0.05 * np.sqrt(np.diff(times, prepend=0)) * rng.normal(size=times.shape), axis=1)
    values = rng.normal(0.1, 0.015, (units, 1)) * times + walks + rng.normal(0, 0.05, times.shape)
    fleet = jaxrul.Fleet.from_arrays(np.repeat(np.arange(units), readings), times.ravel(), values.ravel())
    for kind in ("linear", "auto"):
        model = jaxrul.fit(fleet.select(slice(2000)), kind, threshold=LIMIT).model
        scoring = timed(partial(jaxrul.predict, model, fleet, LIMIT), 3)[1]
        drawing = timed(partial(jaxrul.demand, model, fleet, LIMIT, [13, HORIZON], futures=1000), 3)[1]
        members = len(model.components)
        print(
            f"{kind}, {members} members: predict {scoring:.2f} s, demand {drawing / scoring:.1f} times that"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if sys.argv[1] == "speed":
        speed()
    else:
        study(sys.argv[1], *(int(one) if one.isdigit() else one for one in sys.argv[2:]))
