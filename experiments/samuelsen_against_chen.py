"""Precision and coverage of Samuelsen's estimator beside Chen's, on the same simulated studies.

python -m experiments.samuelsen_against_chen [--replicates 2000]
"""

import argparse
from typing import Any

import jaxncc

SCENARIOS: list[tuple[str, dict[str, Any]]] = [
    ("paper-fixed", {"beta": [0, 2], "controls": [1, 3]}),
    ("paper-random", {}),
    ("paper-random", {"n": 800}),
    ("rare-exposure", {}),
    ("uneven-sets", {}),
    ("four-strata", {}),
    ("sixty-strata", {}),
]
SAMPLED = ("thomas", "chen", "samuelsen")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    print("| Scenario | β | Controls | Censored | Chen | Samuelsen | Chen covers | Samuelsen covers |")
    print("|---" * 8 + "|")
    for name, changes in SCENARIOS:
        summary = jaxncc.simulate(name, replicates=replicates, estimators=SAMPLED, **changes).summary()
        for (beta, controls), rows in summary.groupby(["beta", "controls"]):
            thomas, *others = (rows.set_index("estimator").loc[estimator] for estimator in SAMPLED)
            label = f"`{name}`" + (f", n = {changes['n']}" if "n" in changes else "")
            cells = [label, f"{beta:g}", str(controls), f"{thomas.censored:.0%}"]
            cells += [f"{thomas.mse / other.mse:.2f}" for other in others]
            cells += [f"{other.coverage:.1%}" for other in others]
            print(f"| {' | '.join(cells)} |", flush=True)
    print("\nThe columns Chen and Samuelsen are Thomas' mean squared error over theirs.")


if __name__ == "__main__":
    main()
