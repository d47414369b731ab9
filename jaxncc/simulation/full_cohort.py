"""Cox's estimate from a whole simulated cohort: Thomas' U on risk sets that are not sampled."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxncc.core import Estimate, newton
from jaxncc.core.thomas import conditional
from jaxncc.core.tiles import Tiles
from jaxncc.core.variance import conclude
from jaxncc.simulation.drawing import Sample
from jaxncc.simulation.scenario import Cohort, Scenario

BLOCK = 8  # risk sets evaluated at once


def fit_cox(cohort: Cohort, sample: Sample, scenario: Scenario, dtype: Any) -> Estimate:
    """Z(t) is evaluated a block of risk sets at a time, so memory is linear and padding costs nothing."""
    last = jax.vmap(scenario.z)(cohort.subject, cohort.exit)
    centre, spread = last.mean(axis=0), last.std(axis=0)
    scale = 1 / jnp.where(spread > 0, spread, 1)
    everyone = jnp.arange(scenario.n, dtype=jnp.int32)[:, None]
    count = jnp.sum(sample.mask[:, 0])
    cases = jnp.pad(sample.members[:, 0], (0, -len(sample.time) % BLOCK)).reshape(-1, BLOCK)
    ones = jnp.ones(BLOCK, dtype)

    def block(k: Array) -> Tiles:
        real = (k * BLOCK + jnp.arange(BLOCK) < count)[None]
        case = cases[k][None]
        time = cohort.exit[case]
        at_risk = cohort.exit[:, None] >= time
        if scenario.entry is not None:
            at_risk &= cohort.entry[:, None] < time
        if scenario.stratum is not None:
            at_risk &= cohort.stratum[:, None] == cohort.stratum[case]
        z = jax.vmap(jax.vmap(scenario.z, (None, 0), 1), (0, None), 1)(cohort.subject, time[0])
        z = jnp.where(at_risk[None], (z - centre[:, None, None]) * scale[:, None, None], 0).astype(dtype)
        is_case, offset = everyone == case, jnp.zeros((1, scenario.n, BLOCK), dtype)
        return Tiles(z[None], offset, (is_case & real)[None], (at_risk & ~is_case)[None], None, max_cases=1)

    def score(beta: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            return total + conditional(beta, (block(k),), ones)[0]

        return jax.lax.fori_loop(0, -(-count // BLOCK), add, jnp.zeros_like(beta))

    found = newton(score, (scenario.beta / scale).astype(dtype))
    return conclude(found, jnp.zeros((0, len(scale)), dtype), jnp.diag(scale).astype(dtype), "model")
