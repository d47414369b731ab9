"""Table 1 of Chen (2004) beside the published figures, for both designs and for further seeds.

python -m experiments.table1 [--seeds 10] [--replicates 2000]

Exits 1 if a row of the first table is outside the tolerances.
"""

import argparse
import sys

import pandas as pd

from jaxncc.simulation.table1 import KEYS, mean_gaps, report, table1


def markdown(table: pd.DataFrame) -> str:
    """A line for each censoring and estimator, and a column for each β, as the paper lays it out."""

    def cell(row: pd.Series) -> str:
        names = ("mean", "empirical_variance", "estimated_variance")
        ours, paper = (", ".join(f"{row[side + name]:.3f}" for name in names) for side in ("", "published_"))
        return f"{ours} [{paper}]".replace("-", "−")

    lines = ["| Censoring | Estimator | m | β = 0 | β = 1 | β = 2 |", "|---" * 6 + "|"]
    for (censoring, estimator, m), rows in table.groupby(["censoring", "estimator", "controls"], sort=False):
        cells = [censoring, estimator.title(), str(m or ""), *rows.apply(cell, axis=1)]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def closeness(seed: int, table: pd.DataFrame) -> str:
    """The largest gaps among the rows that are judged, and the rows that differ."""
    judged = table[table["verdict"] != "heavy-tailed"]
    variance = max(
        ((judged[name] - judged[f"published_{name}"]).abs() / judged[f"published_{name}"]).max()
        for name in ("empirical_variance", "estimated_variance")
    )
    censored = (judged["censored"] - judged["published_censored"]).abs().max()
    differing = judged.loc[judged["verdict"] == "differs", KEYS].to_numpy()
    named = "; ".join("{}, β = {}, {}, m = {}".format(*row) for row in differing)
    return (
        f"| {seed} | {len(judged) - len(differing)} of {len(judged)} | {mean_gaps(judged).abs().max():.1f} "
        f"| {variance:.0%} | {censored:.3f} | {named} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="seeds 1 to this are run")
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    first = table1(replicates=options.replicates)
    print(report(first, "reproducing"), markdown(first), sep="\n\n", end="\n\n")
    print(report(table1(design="printed", replicates=options.replicates), "printed"), end="\n\n")
    print("| Seed | Rows that agree | Mean, in errors | Variance | Censored | Rows that differ |")
    print("|---" * 6 + "|", closeness(1, first), sep="\n", flush=True)
    for seed in range(2, options.seeds + 1):
        print(closeness(seed, table1(replicates=options.replicates, seed=seed)), flush=True)
    sys.exit(int((first["verdict"] == "differs").any()))


if __name__ == "__main__":
    main()
