"""Forecast NASA's turbofan benchmark from all its sensors.

    python examples/turbofan.py DATA_DIR [--subset FD001] [--seed N] [--json]

DATA_DIR holds train_FD001.txt, test_FD001.txt and RUL_FD001.txt from C-MAPSS: simulated engines, by Saxena,
Goebel, Simon and Eklund (PHM 2008). The model learns from the training file alone. Each test engine is scored
once, at its last cycle.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import polars as pl

import jaxrul

CAP = 125.0  # The benchmark's customary ceiling on remaining life.
SETTINGS = ["altitude", "mach", "throttle"]
COLUMNS = ["unit", "cycle", *SETTINGS, *(f"s{number}" for number in range(1, 22))]


def scores(table, truth):
    def phm08(error):
        """The benchmark's score, which punishes a late forecast more than an early one."""
        return np.sum(np.expm1(np.where(error > 0, error / 10, -error / 13)))

    low, median, high = table.select("rul_q05", "rul_q50", "rul_q95").to_numpy().T
    errors = {"capped": np.minimum(median, CAP) - np.minimum(truth, CAP), "uncapped": median - truth}
    figures = {"coverage": np.mean((low <= truth) & (truth <= high)), "width": np.mean(high - low)}
    for name, error in errors.items():
        figures |= {f"rmse_{name}": np.sqrt(np.mean(error**2)), f"score_{name}": phm08(error)}
    return {name: float(value) for name, value in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data_dir", type=Path, metavar="DATA_DIR")
    parser.add_argument("--subset", default="FD001")
    parser.add_argument("--seed", type=int, default=0, help="shuffles the engines, and so their folds")
    parser.add_argument("--json", action="store_true", help="print the figures as one JSON object")
    args = parser.parse_args()
    try:
        train, test, truth = (
            np.loadtxt(args.data_dir / f"{kind}_{args.subset}.txt") for kind in ("train", "test", "RUL")
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))

    engines = train[:, 0].astype(int)
    train[:, 0] = np.random.default_rng(args.seed).permutation(engines.max() + 1)[engines]
    training = pl.DataFrame(train, COLUMNS, orient="row").with_columns(
        failed=pl.col("cycle").max().over("unit")
    )
    # FD002 and FD004 fly at six operating points, and the others at one.
    columns = {"sensors": COLUMNS[5:], "condition": SETTINGS if np.ptp(train[:, 2]) > 1 else []}

    fit = jaxrul.fit(jaxrul.Fleet.from_frame(training, failed="failed", **columns), "linear")
    table = jaxrul.predict(
        fit.model, jaxrul.Fleet.from_frame(pl.DataFrame(test, COLUMNS, orient="row"), **columns)
    )

    figures = scores(table, truth)
    if args.json:
        print(json.dumps({"subset": args.subset, "seed": args.seed} | figures))
    else:
        print(*fit.notes, *(f"{name:15}{value:10.2f}" for name, value in figures.items()), sep="\n")


if __name__ == "__main__":
    main()
