"""Whole commands, each in a new process.

python -m benchmarks.scale small FIRST.csv THRESHOLD NEXT.csv THRESHOLD    start-up, cold and warm
python -m benchmarks.scale large [FOLDER]      a million units, against a hand-written loop
python -m benchmarks.scale daily [FOLDER]      one more reading of each, with --state
python -m benchmarks.scale tenfold [FOLDER]    ten million units, against one million

The fleets are written to FOLDER, unless they are there already. They take 3 GB, or 10 GB with `tenfold`.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

THRESHOLD, TURNS = 80, 3


def measure(*arguments, cache):
    """The seconds and peak gigabytes of a Python process."""
    start, environment = time.perf_counter(), os.environ | {"JAXRUL_CACHE_DIR": str(cache)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def small(scratch, first, threshold, second, other):
    """Medians of three runs, each cold one with a cache of its own."""
    snippets = re.findall(r"```python\n(.*?)```", Path("README.md").read_text(), re.DOTALL)
    example = next(snippet for snippet in snippets if "read_fleet" in snippet)
    report = "-m", "jaxrul", "report", first, "--threshold", threshold, "--out", scratch / "page.html"
    work = {
        "import jax": [("-c", "import jax")],
        "predict": [
            ("-m", "jaxrul", "predict", first, "--threshold", threshold),
            ("-m", "jaxrul", "predict", second, "--threshold", other),
        ],
        "README": [("-c", example)] * 2,
        "report": [report] * 2,
    }
    importing = None
    for name, commands in work.items():
        runs = [
            [measure(*command, cache=scratch / f"{name}{turn}")[0] for command in commands]
            for turn in range(TURNS)
        ]
        medians = [statistics.median(seconds) for seconds in zip(*runs, strict=True)]
        importing = importing or medians[0]
        figures = [
            f"{when} {seconds:.1f} s, {seconds / importing:.2g} ×;"
            for when, seconds in zip(("cold", "next"), medians, strict=False)
        ]
        print(name, *figures, flush=True)


def _written(folder, scratch, *tenfold):
    if not (folder / ("tenfold" if tenfold else "outliers.parquet")).exists():
        measure("-m", "benchmarks.large_fleets", folder, *tenfold, cache=scratch)


def _predict(folder, scratch, data, model="model.json"):
    saved = ("--model", folder / model) if model else ()
    out = scratch / "out.parquet"
    return "-m", "jaxrul", "predict", folder / data, "--threshold", THRESHOLD, *saved, "--out", out


def _by_hand(folder, scratch):
    inputs = folder / "sorted.parquet", folder / "model.json", THRESHOLD
    return Path(__file__).with_name("by_hand.py"), *inputs, scratch / "rival.parquet"


def _in_turns(commands, scratch, turns=TURNS):
    """Each command's median seconds and peak memory, once the caches are warm. They take turns."""
    runs = [[measure(*command, cache=scratch) for command in commands.values()] for _ in range(turns + 1)]
    seconds, peaks = {}, {}
    for name, own in zip(commands, zip(*runs[1:], strict=True), strict=True):
        seconds[name] = statistics.median(taken for taken, _ in own)
        peaks[name] = max(peak for _, peak in own)
    return seconds, peaks


def _show(rows, seconds, peaks):
    print("| Work | Time | Ratio | To | Peak memory |\n" + "|---" * 5 + "|")
    for name, other in rows.items():
        ratio = f"{seconds[name] / seconds[other]:.2g} ×" if other else ""
        print(f"| {name} | {seconds[name]:.1f} s | {ratio} | {other or ''} | {peaks[name]:.2f} GB |")


def large(scratch, folder=None):
    folder = Path(folder or scratch)
    _written(folder, scratch)
    parsing = f"import polars; polars.read_csv({str(folder / 'log.csv')!r}, try_parse_dates=True)"
    work = {
        "by hand": (_by_hand(folder, scratch), None),
        "sorted": (_predict(folder, scratch, "sorted.parquet"), "by hand"),
        "a tenth": (_predict(folder, scratch, "tenth.parquet"), "sorted"),
        "outliers": (_predict(folder, scratch, "outliers.parquet"), "sorted"),
        "log": (_predict(folder, scratch, "log.parquet", "dated.json"), "by hand"),
        "auto": (_predict(folder, scratch, "sorted.parquet", None), "by hand"),
        "read_csv": (("-c", parsing), None),
        "CSV": (_predict(folder, scratch, "log.csv", "dated.json"), "read_csv"),
    }
    commands = {name: command for name, (command, _) in work.items()}
    _show({name: other for name, (_, other) in work.items()}, *_in_turns(commands, scratch))


def daily(scratch, folder=None):
    """Each run goes on from a state of the sorted file, which is made once."""
    folder = Path(folder or scratch)
    _written(folder, scratch)
    saved, state = folder / "state.parquet", scratch / "state.parquet"
    if not saved.exists():
        measure(*_predict(folder, scratch, "sorted.parquet"), "--state", saved, cache=scratch)
    commands = {
        "by hand": _by_hand(folder, scratch),
        "copying": ("-c", f"import shutil; shutil.copy({str(saved)!r}, {str(state)!r})"),
        "daily": (*_predict(folder, scratch, "next.parquet"), "--state", state),
    }
    _show({"by hand": None, "daily": "by hand"}, *_in_turns(commands, scratch))


def tenfold(scratch, folder=None):
    folder = Path(folder or scratch)
    _written(folder, scratch, "tenfold")
    one, ten = (_predict(folder, scratch, data) for data in ("sorted.parquet", "tenfold"))
    seconds, peaks = _in_turns({"sorted": one}, scratch)
    seconds["tenfold"], peaks["tenfold"] = measure(*ten, cache=scratch)
    _show({"sorted": None, "tenfold": "sorted"}, seconds, peaks)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"small": small, "large": large, "daily": daily, "tenfold": tenfold}[sys.argv[1]](
            Path(name), *sys.argv[2:]
        )
