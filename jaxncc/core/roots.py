"""Thomas' and Chen's roots on standardised tiles. `jaxncc.fit` and the `fit_` functions both end here."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxncc.core.arrays import Arr
from jaxncc.core.chen import ChenData, Variant, chen_equation
from jaxncc.core.solver import Solution, newton
from jaxncc.core.thomas import conditional
from jaxncc.core.tiles import Blocks
from jaxncc.core.variance import set_scores


class Root(NamedTuple):
    """A solved estimating equation, in the solver's coordinates."""

    found: Solution
    scores: Arr  # φ_s, (sets, d)
    log_likelihood: Arr | None = None


def solve_thomas(blocks: Blocks, multiplier: Arr, start: Arr, ties: str) -> Root:
    """Solve U_P = 0."""
    found = newton(lambda beta: conditional(beta, blocks, multiplier, ties)[0], start)
    scores, log = jax.jacrev(lambda v: conditional(found.beta, blocks, v, ties), has_aux=True)(multiplier)
    return Root(found, scores.T, log)


def solve_chen(
    data: ChenData, multiplier: Arr, pilot: Arr, variant: Variant, solver: Callable[..., Solution] = newton
) -> Root:
    """Solve U = 0 from the pilot. One-step Chen's Jacobian and influences hold the weights at its root."""
    if variant.one_step:
        found = solver(lambda beta: chen_equation(beta, data, variant)(beta, multiplier), pilot)
        equation = chen_equation(found.beta, data, variant)
        found = found._replace(jacobian=jax.jacfwd(equation)(found.beta, multiplier))
    else:
        equation = chen_equation(pilot, data, variant)
        found = solver(lambda beta: equation(beta, multiplier), pilot)
    return Root(found, set_scores(lambda v: equation(found.beta, v), multiplier))
