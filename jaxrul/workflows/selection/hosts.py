"""Makes the hosts of a distributed fit agree before they add their sums together.

A host that raised alone, or took another branch, would leave the others waiting for ever. So all that one
host might refuse is checked here, and every host hears of it. Later branches depend only on shared sums.
"""

import functools
from collections import Counter
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..batching.devices import Devices
from ..data.direction import any_thresholds
from ..data.fleet import Fleet, check_fleet
from ..data.lives import every_life
from ..errors import InputError
from ..fitting.data import LARGEST, covariate_matrix, with_start
from ..fitting.result import Covariance, Fit, extended
from ..tables import clock
from .options import FitOptions, covariate_names
from .wear import fit_wear

_LOCAL = ("threshold", "covariates", "progress")  # The options that hosts need not match.


def fit_between_hosts(fleet: Fleet, options: FitOptions) -> Fit:
    """Every host fits in one time unit, or every host raises the same `InputError`."""
    hosts = _agreed(fleet, options)
    options.check()
    # The longest history sets the unit, as it would if one host had read them all.
    units = {host["time unit"] for host in hosts} - {None}
    time_unit = max(units, key=clock.MICROSECONDS.__getitem__, default=None)
    result = fit_wear(fleet.in_time_unit(time_unit), options._replace(covariates=hosts[0]["covariates"]))
    if len(units) > 1:
        note = f"The hosts' ages were in {' and '.join(sorted(units))}. The model is in {time_unit}."
        result = extended(result, result.model, [note])
    # Standard errors need every host, and often only one goes on to ask for a summary.
    return replace(result, _errors=functools.partial(Covariance, *result._covariance))


def _agreed(fleet: Fleet, options: FitOptions) -> list[dict[str, Any]]:
    """Every host's description of its call, if they match."""
    counts = set(Counter(device.process_index for device in jax.devices()).values())
    if len(counts) > 1:
        raise InputError(f"Every host needs the same number of devices, but they have {sorted(counts)}.")
    try:
        own = _describe(fleet, options)
    except (TypeError, ValueError) as error:
        own = {"refusal": str(error)}
    hosts = Devices(distributed=True).gather_json(own)
    for rank, host in enumerate(hosts):
        if "refusal" in host:
            raise InputError(f"On host {rank}: {host['refusal']}")
    for rank, host in enumerate(hosts):
        for what, first in hosts[0]["must match"].items():
            other = host["must match"].get(what)
            if other != first:
                raise InputError(
                    f"The hosts differ in {what}: host 0 has {first}, and host {rank} has {other}. "
                    "Read the data and call fit in the same way on each."
                )
    return hosts


def _describe(fleet: Fleet, options: FitOptions) -> dict[str, Any]:
    """What this host has inferred and been given. Raises what the fit would raise on this host alone."""
    check_fleet(fleet)
    if fleet.channels is not None:
        raise InputError("A distributed fit takes no sensors or conditions. Read the fleet without them.")
    if fleet.labels:
        raise InputError("A distributed fit takes no systems or groups. Read the fleet without them.")
    names = covariate_names(fleet, options.covariates)
    lives = every_life(fleet, any_thresholds(fleet, options.threshold))
    covariate_matrix(lives, names)
    if options.laws or options.exposure or (names and lives.stress is not None) or lives.failed is not None:
        raise InputError("Known failures, laws of stress and stress that changes are fitted in one process.")
    with_start(lives, options.start)
    largest = np.abs(lives.values).max(initial=0.0)
    if largest > LARGEST:
        raise InputError(f"No model fits a value as large as {largest:g}. If it is a code, give missing=.")
    arguments = options._asdict() | {"free": sorted(options.free)}
    times = "plain ages" if fleet.time_unit is None else "durations" if fleet.origins is None else "dates"
    facts = {
        "their times": times,
        "their time zone": "none" if fleet.time_zone is None else "one",  # Any zone gives the same instants.
        "age 0": "an installation column" if fleet.installed else "no installation column",
        "their covariates": sorted(names),
        "their thresholds": "none" if lives.thresholds is None else "some",
        **{f"{name}=": _spelled(value) for name, value in arguments.items() if name not in _LOCAL},
    }
    time_unit = fleet.time_unit if len(lives.times) else None
    return {"must match": facts, "time unit": time_unit, "covariates": names}


def _spelled(value: Any) -> str:
    """An argument with its numbers in full, which the `repr` of a trend leaves out."""
    if not jax.tree.leaves(value):
        return "none"
    parts = [type(value).__name__] if hasattr(value, "__dataclass_fields__") else []
    for path, leaf in jax.tree.leaves_with_path(value):
        array = np.asarray(leaf)
        numeric = array.dtype.kind in "iuf"
        text = array.astype(float).tolist() if numeric else getattr(leaf, "__name__", leaf)
        parts.append(f"{jax.tree_util.keystr(path)} {text}".strip())
    return " ".join(parts)
