"""Speed and memory of `jaxncc.sample`: against R's Epi::ccwc, and as the cohort grows.

python -m experiments.benchmark_sampling [--rows 1000000] [--repeats 7]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxncc
from experiments.measuring import in_new_process, peak_bytes, timed

ENTRY = {"start": "entry", "subject": "id"}
DESIGNS: dict[str, dict[str, Any]] = {
    "2 strata": {**ENTRY, "match": ["sex"]},
    "40 strata": {**ENTRY, "match": ["sex", "site"]},
    "strata of about 10": {**ENTRY, "match": ["family"]},
    "whole-year times": {"start": "entry_year", "stop": "exit_year", "subject": "id"},
    "short start/stop rows, 10 a subject": {"start": "opens", "stop": "closes", "subject": "person"},
    "counter-matched": {**ENTRY, "match": ["sex"], "counter_match": "exposed"},
    "one caliper": {**ENTRY, "match": ["sex"], "caliper": {"born": 1}},
    "two calipers": {**ENTRY, "match": ["sex"], "caliper": {"born": 1, "entry": 2}},
}
GROWN = ("2 strata", "40 strata")
CCWC = """
cohort <- read.csv(commandArgs(TRUE)[1])
took <- system.time(study <- suppressWarnings(
  Epi::ccwc(exit = exit, fail = died, controls = 5, data = cohort, silent = TRUE)))
cat(took[["elapsed"]], nrow(study))
"""


def cohort(n: int, options: dict[str, Any]) -> pd.DataFrame:
    """n rows in random order, 2% of them cases, with the columns that `options` need."""
    rng = np.random.default_rng(1)
    entry, ids = rng.uniform(40, 70, n), rng.permutation(n)
    frame = pd.DataFrame(
        {
            "id": ids,
            "entry": entry,
            "exit": entry + rng.uniform(0.1, 20, n),
            "died": (rng.permutation(n) < n // 50).astype(int),
            "sex": rng.integers(2, size=n),
            "site": rng.integers(20, size=n),
            "exposed": rng.random(n) < 0.1,
            "born": rng.uniform(1920, 1980, n),
        }
    )
    if "family" in options.get("match", ()):
        frame["family"] = ids // 10
    if options.get("stop") == "exit_year":
        frame["entry_year"], frame["exit_year"] = np.floor(frame.entry), np.ceil(frame.exit)
    if options.get("stop") == "closes":
        began = entry[ids // 10]
        frame["person"] = ids // 10
        frame["opens"], frame["closes"] = began + ids % 10 / 100, began + (ids % 10 + 1) / 100
    return frame


def measure(sizes: list[int], options: dict[str, Any], repeats: int) -> tuple[np.ndarray, float, int]:
    """Each size's median seconds, taken in turns; the process's peak gigabytes; the last study's rows."""
    warnings.simplefilter("ignore", jaxncc.DataWarning)
    frames, sample, seconds = [cohort(n, options) for n in sizes], jaxncc.sample, []

    def rows_drawn(frame: pd.DataFrame, seed: int) -> int:
        return len(sample(frame, **{"stop": "exit", "event": "died"} | options, controls=5, seed=seed))

    for seed in range(repeats):
        for frame in frames:
            took, rows = timed(rows_drawn, frame, seed)
            seconds.append(took)
    return np.median(np.reshape(seconds, (repeats, -1)), axis=0), peak_bytes() / 1e9, rows


def against_ccwc(repeats: int) -> None:
    (ours,), _, rows = in_new_process(measure, [100_000], {}, repeats)
    print("| 100,000 people, 2,000 cases, 5 controls | Rows drawn | Seconds | Ratio |\n|---|---|---|---|")
    print(f"| `jaxncc.sample` | {rows:,} | {ours:.3f} | 1 |")
    if shutil.which("Rscript") is None:
        print("Rscript was not found, so Epi::ccwc was not timed.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "cohort.csv"), Path(folder, "ccwc.R")
        cohort(100_000, {}).to_csv(data, index=False)
        script.write_text(CCWC)
        theirs, drawn = map(float, subprocess.check_output(["Rscript", script, data], text=True).split())
    print(f"| `Epi::ccwc` | {drawn:,.0f} | {theirs:.1f} | {theirs / ours:.0f} |")


def by_design(n: int, repeats: int) -> None:
    print(f"\n| Delayed entry, 2% cases, 5 controls | {n:,} rows, s | {10 * n:,} rows, s | Ratio | Peak GB |")
    print("|---|---|---|---|---|")
    for name, options in DESIGNS.items():
        seconds, peak, _ = in_new_process(measure, [n, 10 * n] if name in GROWN else [n], options, repeats)
        grown = f"{seconds[1]:.2f} | {seconds[1] / seconds[0]:.1f}" if name in GROWN else "|"
        print(f"| {name} | {seconds[0]:.2f} | {grown} | {peak:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="two designs also get 10 times this")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    against_ccwc(arguments.repeats)
    by_design(arguments.rows, arguments.repeats)


if __name__ == "__main__":
    main()
