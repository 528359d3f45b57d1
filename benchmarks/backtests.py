"""`auto` against surpyval and a forest, all through `jaxrul.backtest`. It needs the `bench` extra.

python -m benchmarks.backtests DATA_DIR [NAME ...]    24 public fleets, by three protocols
python -m benchmarks.backtests DATA_DIR --further     the tasks on which to judge a change to `auto`

`--protocol folds`, `young` or `lone` runs only that one, and repeats.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import jaxrul

from .peers import forest, surpyval_path, surpyval_wiener

THRESHOLDS = {
    "gaas_laser": 6,
    "nasa_capacitor": 17,
    "alloy_a_crack": 1.4,
    "nasa_battery": 1.45,
    "calce_cs2": 0.77,
    "xjtu_sy_peak": 20,
    "nist_coating": -0.35,
    "nasa_milling": 0.45,
    "conveyor_belt": 8,
    "femto_bearing": 1.4,
    "isu_ilcc_battery": 0.8,
    "stanford_dynamic_battery": 0.85,
    "severson_battery": 0.95,
    "tju_battery": 0.8,
    "perovskite_film": 50,
    "nuaa_milling": 0.2,
    "rodriguez_picon_crack": 0.25,
    "stroebl_battery": 0.95,
    "harris_battery": 0.8,
    "hust_battery": 0.9,
    "xjtu_battery": 1.65,
    "virkler": 27,
    "baumhofer": 1.2,
    "filters": 200,
}
PROTOCOLS = {
    "folds": {},
    "young": {"young": True, "fractions": (0.4, 0.6, 0.8)},
    "lone": {"lone": True, "most_units": 6},
}
READINGS = 80
SCORES = ("error", "coverage", "interval_score")


def thinned(path):
    """About 80 readings of each unit, counting back from its last."""
    fleet = jaxrul.read_fleet(path, unit="unit", time="time", value="value")
    from_last = np.repeat(fleet.offsets[1:] - 1, fleet.lengths) - np.arange(len(fleet.times))
    return fleet.where(from_last % max(1, round(np.median(fleet.lengths) / READINGS)) == 0)


def results(fleet, threshold, protocol):
    """Each method's backtest. surpyval has the model that errs less, and its Wiener process if lone."""
    if protocol == "lone":
        fleet = fleet.select(jaxrul.observed_lives(fleet, threshold)["first_passage"].is_not_null())

    def run(method):
        with warnings.catch_warnings(action="ignore"):
            return jaxrul.backtest(fleet, threshold, method, **PROTOCOLS[protocol])

    models = [surpyval_wiener] if protocol == "lone" else [surpyval_wiener, surpyval_path]
    found = {"auto": run("auto"), "surpyval": min(map(run, models), key=lambda result: result.error)}
    return found | ({"forest": run(forest)} if protocol == "folds" else {})


def cell(method, result, ours):
    """The scores; and for a peer, the paired 95 % interval of our error less its own."""
    error, coverage, interval = 100 * np.array(result.scores.select(SCORES).row(0))
    text = f"{method} {error:.1f} / {coverage:.0f} / {interval:.0f}"
    if result is ours:
        return text
    _, _, low, high = ours.compare(result).row(0)
    return f"{text} ({100 * low:+.1f} to {100 * high:+.1f})"


def report(tasks, protocol):
    print(f"\n{protocol}: error / coverage / interval score (auto's error less the peer's), in per cent\n")
    rows = []
    for name, fleet, threshold in tasks:
        try:
            found = results(fleet, threshold, protocol)
        except jaxrul.InputError as error:
            print(f"| `{name}` | Refused: {error} |")
            continue
        ours = found["auto"]
        cells = " | ".join(cell(method, result, ours) for method, result in found.items())
        print(f"| `{name}` | {threshold} | {ours.predictions.height} | {cells} |", flush=True)
        rows += [one.scores[0].select(SCORES).with_columns(method=pl.lit(key)) for key, one in found.items()]
    means = (
        pl.concat(rows)
        .group_by("method", maintain_order=True)
        .agg(
            pl.col("error", "interval_score").log().mean().exp(),
            pl.mean("coverage"),
            under_70=(pl.col("coverage") < 0.7).sum(),
        )
    )
    print("\nRatios are auto's geometric mean over each method's.")
    ratios = {name: pl.first(name) / pl.col(name) for name in ("error", "interval_score")}
    print(means.with_columns(**ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--further", action="store_true")
    parser.add_argument("--protocol", action="append", choices=PROTOCOLS)
    options = parser.parse_args()
    if options.further:
        from . import further_tasks

        tasks = list(further_tasks.tasks(options.folder))
    else:
        names = options.names or THRESHOLDS
        tasks = [(name, thinned(options.folder / f"{name}.csv"), THRESHOLDS[name]) for name in names]
    for protocol in options.protocol or (["folds"] if options.further else PROTOCOLS):
        report(tasks, protocol)


if __name__ == "__main__":
    main()
