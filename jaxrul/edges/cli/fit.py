"""`jaxrul fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ...workflows.errors import InputError
from . import options
from .console import printable, say
from .measures import Measures, read_measures, refuse_with_measures
from .reading import Source, reads_data

_advanced = options.panel("Other combinations")


def _fixed_values(settings: list[str]) -> dict[str, float | None]:
    fixed = {}
    for setting in settings:
        name, _, value = setting.partition("=")
        try:
            fixed[name.strip().replace("-", "_")] = None if value.lower() == "none" else float(value)
        except ValueError:
            raise InputError(f"--fix takes NAME=NUMBER, such as noise=0.1; not {setting!r}.") from None
    return fixed


def _penalty(flag: str, text: str | None) -> float | str:
    try:
        return "cv" if text == "cv" else float(text or 0)
    except ValueError:
        raise InputError(f"{flag} takes a number or cv; not {text!r}.") from None


@reads_data
def fit(
    source: Source,
    fitting: options.Fitting,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to save the model, as JSON.")
    ] = None,
    threshold: options.Threshold = None,
    measure: Measures = None,
    exposure: Annotated[
        bool,
        typer.Option("--exposure", help="Let covariates set the speed of the clock, as --schedule needs."),
    ] = False,
    free: Annotated[
        list[str] | None,
        _advanced(metavar="NAME", help="Also estimate drift_cov, noise, dof or box_cox. Repeatable."),
    ] = None,
    fix: Annotated[
        list[str] | None, _advanced(metavar="NAME=NUMBER", help="Hold a parameter. Repeatable.")
    ] = None,
    start: Annotated[float | None, _advanced(metavar="X", help="The known level at age 0.")] = None,
    l1: Annotated[
        str | None, _advanced("--l1", metavar="WEIGHT|cv", help="An L1 penalty on the drifts.")
    ] = None,
    l2: Annotated[
        str | None, _advanced("--l2", metavar="WEIGHT|cv", help="An L2 penalty on the drifts.")
    ] = None,
) -> None:
    """Fit a model to the readings, print it, and save it for later scoring."""
    from ..files.models import save
    from ..files.writing import refuse_overwrite

    refuse_overwrite(out, source.inputs)
    settings = {
        "free": [name.replace("-", "_") for name in free or ()],
        "fixed": _fixed_values(fix or []),
        "start": start,
        "exposure": exposure,
        **fitting.arguments(source),
        "l1": _penalty("--l1", l1),
        "l2": _penalty("--l2", l2),
    }
    if measure:
        refuse_with_measures(source, threshold=threshold)
        measured = read_measures(source, measure, fitting.anomalies, covariates=settings["covariates"])
        fits = measured.fitted(settings)
        model: Any = {name: result.model for name, result in fits.items()}
        summary = "\n\n".join(f"{name}: {result.summary()}" for name, result in fits.items())
    else:
        files = options.to_fit(source, threshold, settings, needs_threshold=False)
        result = options.fitted(options.read(files), threshold, settings)
        model = result.model
        summary = result.summary()
    if out is not None:
        save(model, out)
    print(printable(summary))
    say(f"Saved the model to {out}." if out else "The model was not saved: give --out model.json.")
