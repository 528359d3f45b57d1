"""Writes the files that whole commands are timed on: `python -m benchmarks.large_fleets FOLDER`."""

import datetime
import sys
from pathlib import Path

import numpy as np
import polars as pl

import jaxrul
from benchmarks.fleets import fleet_of, readings

UNITS, LENGTH, THRESHOLD = 1_000_000, 50, 80


def sorted_rows(units, first=0, outliers=0.0):
    times, values = readings(units, LENGTH, seed=first)
    wild = np.random.default_rng(1).random(values.shape) < outliers
    values[wild] += np.random.default_rng(2).choice([-1, 1], wild.sum()) * 20.0
    labels = first + np.arange(units).repeat(LENGTH)
    return pl.DataFrame({"unit": labels, "time": times.ravel(), "value": values.ravel()})


def as_log(rows):
    """In order of time, with text labels and timestamps."""
    elapsed = pl.duration(milliseconds=(pl.col("time") * 86_400_000).cast(pl.Int64))
    start = pl.lit(datetime.datetime(2024, 1, 1))
    return rows.sort("time").with_columns(unit=pl.format("pump-{}", "unit"), time=start + elapsed)


def main(folder, ten_million=False):
    model = jaxrul.fit(fleet_of(*readings(2000, LENGTH, seed=1)), "linear", threshold=THRESHOLD).model
    jaxrul.save(model, folder / "model.json")
    jaxrul.save(model.replace(time_unit="days"), folder / "dated.json")
    rows = sorted_rows(UNITS)
    rows.write_parquet(folder / "sorted.parquet")
    last = rows.gather_every(LENGTH, LENGTH - 1)
    last.with_columns(pl.col("time", "value") + 1).write_parquet(folder / "next.parquet")
    rows.head(len(rows) // 10).write_parquet(folder / "tenth.parquet")
    as_log(rows).write_parquet(folder / "log.parquet")
    as_log(rows.head(10_000_000)).write_csv(folder / "log.csv")
    sorted_rows(UNITS, outliers=0.002).write_parquet(folder / "outliers.parquet")
    if ten_million:
        (folder / "tenfold").mkdir()
        for part in range(10):
            sorted_rows(UNITS, part * UNITS).write_parquet(folder / "tenfold" / f"part-{part}.parquet")


if __name__ == "__main__":
    main(Path(sys.argv[1]), "tenfold" in sys.argv[2:])
