"""`jaxrul simulate`: a fleet of readings drawn from a model."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...workflows.errors import InputError
from .console import say
from .options import panel

if TYPE_CHECKING:
    from ...kernels.processes import Wiener

_TRENDS = "linear, power:EXPONENT, exponential:RATE or sigmoid:STEEPNESS:MIDPOINT"


def _parameter(help: str) -> Any:
    return panel("The model, unless --model gives it")(help=help)


def simulate(
    model: Annotated[Path | None, typer.Option(help="A saved model to draw from.")] = None,
    units: Annotated[int, typer.Option(help="The number of units.")] = 20,
    readings: Annotated[int, typer.Option(help="Readings of each unit, the first at age 0.")] = 50,
    interval: Annotated[float, typer.Option(help="The time between readings.")] = 1.0,
    jitter: Annotated[float, typer.Option(help="Readings come early by up to this share of it.")] = 0.0,
    start: Annotated[
        float | None, typer.Option(help="The level at age 0. By default the model's, or 0.")
    ] = None,
    threshold: Annotated[float | None, typer.Option(help="Stop reading a unit once it is past this.")] = None,
    direction: Annotated[
        Literal["up", "down"] | None, typer.Option(help="The way to the threshold. By default the model's.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same fleet.")] = 0,
    out: Annotated[
        Path | None, typer.Option(help=".csv, .parquet or .json. By default CSV is printed.")
    ] = None,
    trend: Annotated[list[str] | None, _parameter(f"{_TRENDS}. Repeat it to add terms.")] = None,
    drift: Annotated[
        list[float] | None, _parameter("The mean drift, one for each term. By default 1.")
    ] = None,
    drift_sd: Annotated[list[float] | None, _parameter("Its standard deviation between units.")] = None,
    diffusion: Annotated[float | None, _parameter("σ, in value per √time. By default 1.")] = None,
    noise: Annotated[float | None, _parameter("The standard deviation of a reading.")] = None,
    dof: Annotated[float | None, _parameter("Degrees of freedom: variances differ between units.")] = None,
    box_cox: Annotated[float | None, _parameter("The Box-Cox power. Units then start at 1.")] = None,
) -> None:
    """Write a fleet of simulated readings, with the columns unit, time and value."""
    import numpy as np

    from ...workflows.evaluation.synthetic import MOST_READINGS, simulate_fleet
    from ..files.writing import check_table_path, refuse_overwrite, write_table

    check_table_path(out)
    refuse_overwrite(out, [model])
    if not 1 <= readings <= MOST_READINGS:
        raise InputError(f"--readings must be from 1 to {MOST_READINGS:,}, not {readings}.")
    if not 0 < interval < math.inf:
        raise InputError(f"--interval must be finite and above 0, not {interval}.")
    scalars = {"diffusion": diffusion, "noise": noise, "dof": dof, "box_cox": box_cox}
    scalars = {name: value for name, value in scalars.items() if value is not None}
    if model is None:
        chosen = _build(trend or ["linear"], drift, drift_sd, scalars)
    elif trend or drift or drift_sd or scalars:
        raise InputError("Give either --model or the model's parameters, not both.")
    else:
        from ..files.models import load

        chosen = load(model)
    times = interval * np.arange(readings)
    fleet = simulate_fleet(
        chosen, units, times, start=start, jitter=jitter, threshold=threshold, direction=direction, seed=seed
    )
    write_table(fleet.to_frame(), out)
    say(fleet.notes)
    if out is not None:
        say(f"Wrote {len(fleet.times):,} readings of {len(fleet):,} units to {out}.")


def _build(
    terms: list[str], drift: list[float] | None, drift_sd: list[float] | None, scalars: dict[str, float]
) -> "Wiener":
    import numpy as np

    from ...kernels.processes import Wiener

    drift = drift or [1.0] * len(terms)
    drift_sd = drift_sd or [0.0] * len(terms)
    if len(drift) != len(terms) or len(drift_sd) != len(terms):
        raise InputError(
            f"Give --drift and --drift-sd once for each term of the trend, which has {len(terms)}."
        )
    if not all(0 <= sd < 1e150 for sd in drift_sd):
        raise InputError(f"--drift-sd must be finite and at least 0, not {', '.join(map(str, drift_sd))}.")
    first, *rest = map(_term, terms)
    try:
        settings: dict[str, Any] = {"diffusion": 1.0, **scalars}
        direction = "down" if all(mean < 0 for mean in drift) else "up"
        return Wiener(
            drift, drift_cov=np.diag(drift_sd) ** 2, trend=sum(rest, first), direction=direction, **settings
        )
    except ValueError as error:
        raise InputError(f"The model is impossible: {error}.") from None


def _term(text: str) -> Any:
    from ...kernels.trends import built_in_trends

    name, *numbers = text.lower().split(":")
    try:
        return built_in_trends()[name.capitalize()](*map(float, numbers))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"Cannot read the trend {text!r}. Write {_TRENDS}.") from None
