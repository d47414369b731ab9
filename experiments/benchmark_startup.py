"""Whole-process time of `jaxncc fit`, against importing the libraries that it needs.

python -m experiments.benchmark_startup [--study FILE] [--repeats 7]

FILE is a sample of nwtco by Epi::ccwc, matched on study. By default one of the same shape is made.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.studies import wilms

FORMULA = "Fail ~ C(histol) + C(stage) + age"


def seconds(words: list[str], cache: Path) -> float:
    began = time.perf_counter()
    environment = os.environ | {"JAXNCC_CACHE": str(cache)}
    subprocess.run([sys.executable, *words], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        study = options.study or Path(folder, "study.csv")
        if options.study is None:
            wilms().rename(columns={"case": "Fail"}).to_csv(study, index=False)
        fit = ["-m", "jaxncc", "fit", str(study), FORMULA, "--matched-on", "study"]
        commands = {
            '`python -c "import jax, pandas, formulaic"`': ["-c", "import jax, pandas, formulaic"],
            "`jaxncc fit`, empty cache": fit,
            "`jaxncc fit`, again": fit,
            "`jaxncc --help`": ["-m", "jaxncc", "--help"],
        }
        rounds = [
            [seconds(words, Path(folder, f"cache-{turn}")) for words in commands.values()]
            for turn in range(options.repeats)
        ]
    medians = np.median(rounds, axis=0)
    print("| Command | Seconds | Ratio |\n|---|---|---|")
    for name, took in zip(commands, medians, strict=True):
        print(f"| {name} | {took:.2f} | {took / medians[0]:.2f} |")


if __name__ == "__main__":
    main()
