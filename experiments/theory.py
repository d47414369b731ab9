"""The figures and pictures of docs/new-estimators.md and docs/theory.md.

Run: python -m experiments.theory [proposition] [agreement] [coverage] [learning] [curves]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxncc
from jaxncc import core, theory
from jaxncc.results.figures import save_figure

IMAGES = Path(__file__).parents[1] / "docs" / "images"
FUNCTIONS = {"h = z": theory.identity, "h = tanh z": theory.bounded_influence()}


def three_covariates(x: jax.Array, t: jax.Array) -> jax.Array:
    """A normal covariate, a binary one that goes with it, and one that grows."""
    return jnp.stack([x[0], x[0] + x[1] > 0.5, t * jnp.exp(x[2] / 2)])


THREE = jaxncc.Scenario(
    subject=lambda key: jax.random.normal(key, (3,)),
    covariates=three_covariates,
    censoring=lambda key, x: 2 * jax.random.uniform(key),
    beta=[0.5, 1, -0.5],
    baseline=0.15,
    horizon=1,
    n=5000,
    controls=2,
)


def proposition() -> pd.DataFrame:
    """The least eigenvalues of Σ_C − Σ and Σ − Σ_P, and how far Σ and Σ_P are from m/(m+1) Σ_C."""
    rows = []
    for base in (jaxncc.Scenario.load("paper-fixed"), THREE):
        for scale, m in [(0, 1), (0, 3), (1, 1), (1, 3), (2, 1), (2, 3)]:
            scenario = base.replace(beta=scale * base.beta, controls=m)
            cox, chen, thomas = (
                theory.limit(scenario, name).information for name in ("cox", "chen", "thomas")
            )
            gaps = [np.linalg.eigvalsh(gap)[0] for gap in (cox - chen, chen - thomas)]
            null = max(np.abs(each - m / (m + 1) * cox).max() for each in (chen, thomas))
            rows.append((len(base.beta), scale, m, *gaps, null))
    return pd.DataFrame(rows, columns=["terms", "scale", "m", "cox - chen", "chen - thomas", "from m/(m+1)"])


def agreement() -> pd.DataFrame:
    """n times the simulated variance at n = 5,000 beside its limit, and their gap in Monte Carlo errors."""
    estimators = {name: name for name in ("cox", "thomas", "chen")}
    estimators |= {label: {"h": h} for label, h in FUNCTIONS.items()}
    tables = []
    # The full-cohort fit takes quadratic time if Z changes with t, which limits the replicates.
    for name, scenario, replicates in [
        ("paper-fixed", jaxncc.Scenario.load("paper-fixed", n=5000), 1000),
        ("three, fixed in time", THREE.replace(covariates=lambda x, t: three_covariates(x, 0.5)), 2000),
    ]:
        limits = theory.efficiency(scenario, estimators=estimators).to_frame()
        run = jaxncc.simulate(scenario, replicates=replicates, estimators=estimators).summary()
        both = limits.merge(run, on=["estimator", "controls", "term"])
        simulated, error = (scenario.n * both[key] for key in ("empirical_variance", "empirical_variance_se"))
        tables.append(
            both[["estimator", "term", "variance", "variance_error", "failures"]].assign(
                simulated=simulated, error=error, gap=(simulated - both["variance"]) / error, scenario=name
            )
        )
    return pd.concat(tables)


def with_inverse_jacobian(h: Callable) -> Callable:
    """The estimator for `h`, with the variance that `fit` refuses to report for it."""

    def estimator(sets: core.RiskSets, pilot: core.Estimate) -> tuple[jax.Array, ...]:
        found = core.fit_chen(sets, h=h, pilot=pilot, ordered=True)
        jacobian = jax.jacfwd(lambda beta: core.chen_score(beta, sets, h=h))(found.beta)
        return found.beta, -jnp.linalg.inv(jacobian), found.status

    return estimator


def coverage() -> pd.DataFrame:
    """95% intervals at β = 1, m = 1 and n = 2,000."""
    estimators = {f"{label}, sandwich": {"h": h} for label, h in FUNCTIONS.items()}
    estimators |= {f"{label}, Jacobian": with_inverse_jacobian(h) for label, h in FUNCTIONS.items()}
    run = jaxncc.simulate("paper-fixed", n=2000, replicates=2000, estimators=estimators)
    return run.summary()[["estimator", "bias", "coverage", "coverage_se", "failures"]]


def network(params: dict, z: jax.Array, t: jax.Array, risk: jax.Array, mb: jax.Array) -> jax.Array:
    """A weight that is told neither the risk nor m b."""
    return jnp.exp(params["out"] @ jnp.tanh(params["in"] @ jnp.append(z, jnp.stack([t, 1.0]))))


def learning() -> pd.DataFrame:
    """Variances from flat weights, over Chen's."""
    flat = {"in": np.random.default_rng(1).normal(size=(16, 3)), "out": np.zeros(16)}
    runs = {
        "broken line, strong": theory.learn("strong"),
        "broken line, three": theory.learn(THREE),
        "network, strong": theory.learn(
            "strong", weight=network, start=flat, optimizer=optax.lbfgs(), steps=60
        ),
    }
    save_figure(runs["broken line, strong"].plot(), IMAGES / "learned-weight.png")
    table = pd.concat({name: run.efficiency.to_frame() for name, run in runs.items()}).droplevel(1)
    table = table[table["estimator"] != "chen"].reset_index(names="run")
    return table[["run", "estimator", "term"]].assign(
        ratio=1 / table["efficiency"], error=table["efficiency_error"] / table["efficiency"] ** 2
    )


def curves() -> pd.DataFrame:
    """The tutorial's picture."""

    def capped(z: jax.Array, t: jax.Array, risk: jax.Array, mb: jax.Array) -> jax.Array:
        return theory.optimal_weight(z, t, risk, mb) / jnp.maximum(1, jnp.linalg.norm(z))

    estimators = {"cox": "cox", "thomas": "thomas", "chen": "chen", "capped": {"weight": capped}}
    found = theory.efficiency(
        "paper-fixed", estimators=estimators, beta=np.linspace(0, 3, 13), controls=[1, 4]
    )
    save_figure(found.plot(), IMAGES / "efficiency.png")
    return found.to_frame().query("beta in (0, 1, 2)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (proposition, agreement, coverage, learning, curves)}
    for name in sys.argv[1:] or parts:
        print(name, parts[name]().to_string(index=False, float_format="{:.6g}".format), sep="\n", flush=True)
