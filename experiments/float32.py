"""The error of `precision="float32"`: the same studies fitted in single and in double precision.

python -m experiments.float32 [--replicates 2000]
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import jaxncc

RUNS: dict[str, dict[str, Any]] = {
    "Table 1": {
        "scenario": "paper-fixed",
        "beta": [0, 1, 2],
        "vary": {"random_censoring": [0, 1]},
        "controls": [1, 2, 3],
        "bandwidth": 0.05,
        "detrend": False,
    },
    "`four-strata`": {"scenario": "four-strata"},
}


def compare(double: pd.DataFrame, single: pd.DataFrame) -> list[str]:
    """Errors over the fits that converged in both precisions, and the fits that did in only one."""
    error = ((single["estimate"] - double["estimate"]).abs() / np.sqrt(double["variance"])).dropna()
    variance = (single["variance"] / double["variance"] - 1).abs().dropna()
    figures = [error.median(), error.quantile(0.99), error.max(), variance.quantile(0.99)]
    disputed = (single["status"] == "converged") != (double["status"] == "converged")
    return [f"{len(double):,}", *(f"{figure:.0e}" for figure in figures), str(disputed.sum())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    print("Median, 99% and largest are of the estimate's error, in standard errors.\n")
    print("| Run | Estimator | Fits | Median | 99% | Largest | Variance, 99% | Converged in one only |")
    print("|---" * 8 + "|")
    for name, settings in RUNS.items():
        double, single = (
            jaxncc.simulate(**settings, replicates=replicates, precision=precision).to_frame()
            for precision in ("float64", "float32")
        )
        for estimator, fits in double.groupby("estimator", sort=False):
            cells = [name, str(estimator).title(), *compare(fits, single.loc[fits.index])]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
