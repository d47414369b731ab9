"""Power by theory against power by simulation, and the picture of docs/power.md.

Run: python -m experiments.power [replicates]
"""

import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import jaxncc
from jaxncc.results.figures import save_figure

IMAGES = Path(__file__).parents[1] / "docs" / "images"

# The hazard ratio, the prevalence or None for a standard normal exposure, the event rate and n.
STUDIES = [
    (1.0, 0.3, 0.05, 4000),
    (1.0, None, 0.05, 4000),
    (1.3, None, 0.05, 4000),
    (1.5, 0.3, 0.05, 4000),
    (1.8, 0.3, 0.05, 4000),
    (0.5, 0.3, 0.05, 4000),
    (2.5, 0.05, 0.05, 4000),
    (1.8, None, 0.0125, 4000),
    (4.0, 0.1, 0.0125, 4000),
]


def exposure(key: jax.Array, prevalence: jax.Array) -> jax.Array:
    """Binary, or normal at a prevalence of 0, so that one program serves every study."""
    draw = jax.random.normal(key)
    return jnp.where(prevalence > 0, jax.scipy.special.ndtr(draw) < prevalence, draw)


def compare(ratio: float, prevalence: float | None, rate: float, n: int, replicates: int) -> pd.DataFrame:
    """One study's power by theory and by simulation. A fit that failed does not reject."""
    plan = jaxncc.power(
        hazard_ratio=ratio,
        event_rate=rate,
        prevalence=prevalence,
        sd=None if prevalence else 1,
        n=n,
        controls=[1, 4],
    )
    scenario = jaxncc.Scenario(
        subject=exposure,
        parameters={"prevalence": prevalence or 0},
        beta=math.log(ratio),
        baseline=plan.baseline,
        horizon=1,
        n=n,
    )
    run = jaxncc.simulate(scenario, replicates=replicates, controls=[1, 4], estimators=["thomas", "chen"])
    both = plan.to_frame().merge(run.summary(), on=["estimator", "controls"], suffixes=("", "_run"))
    return both[["estimator", "controls", "cases", "power"]].assign(
        simulated=both["power_run"] * (1 - both["failure_rate"]),
        error=both["power_se"],
        se=both["se"],
        simulated_se=both["empirical_variance"] ** 0.5,
        ratio=ratio,
        exposure=prevalence or "normal",
        noted=bool(plan.notes),
    )


def main(replicates: int = 2000) -> None:
    plan = jaxncc.power(hazard_ratio=3, event_rate=0.01, prevalence=0.1, controls=[1, 2, 4])
    save_figure(plan.plot(), IMAGES / "power.png")
    table = pd.concat(compare(*study, replicates) for study in STUDIES)
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
