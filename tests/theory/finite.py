"""Eight kinds of subject, and their limits as literal sums that share no code with the package."""

from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

import jaxncc

LEVEL = np.array([[0, 1], [1, 0], [2, 1.5], [-1, 0.5], [3, 0], [2, 2], [1, -1], [4, 1]])
SLOPE = np.array([[1, 0], [0, 0], [-1, 1], [0.5, 0], [0, 1], [-2, 0], [0, 0], [-1, -1]])
ENTRY = np.array([0, 0, 0.25, 0, 0, 0.5, 0, 0])
END = np.array([1, 0.75, 1, 1, 1, 1, 1, 0.5])
BETA = np.array([0.8, -0.5])


def baseline(kind, t):
    return (0.5 + t) * 0.1 ** (kind // 4)


# Two strata, late entry, censoring, covariates that change, and sets of one control or of `controls`.
SCENARIO = jaxncc.Scenario(
    subject=lambda key: jnp.floor(8 * jax.random.uniform(key)).astype(int),
    covariates=lambda kind, t: jnp.asarray(LEVEL)[kind] + t * jnp.asarray(SLOPE)[kind],
    baseline=baseline,
    entry=lambda kind: jnp.asarray(ENTRY)[kind],
    censoring=lambda key, kind: jnp.asarray(END)[kind],
    stratum=lambda kind: kind // 4,
    allocation=lambda key, controls: jnp.where(jax.random.bernoulli(key, 0.25), 1, controls),
    beta=BETA,
    horizon=1,
    n=1000,
    controls=3,
)
SIZES = {1: 0.25, 3: 0.75}


def at_risk(kind, t):
    def hazard(s):
        return baseline(kind, s) * np.exp(BETA @ (LEVEL[kind] + s * SLOPE[kind]))

    return np.exp(-quad(hazard, ENTRY[kind], t)[0]) / 8 if ENTRY[kind] < t <= END[kind] else 0.0


def covariance(parts):
    """A⁻¹ B A⁻ᵀ, where `parts(z, p, t)` gives A and B for one subject at risk and a baseline hazard of 1."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    total = 0
    for begin, end in pairwise(np.linspace(0, 1, 5)):
        for t, dt in zip(begin + (end - begin) * (nodes + 1) / 2, weights * (end - begin) / 2, strict=True):
            for kinds in np.arange(8).reshape(2, 4):
                y = np.array([at_risk(kind, t) for kind in kinds])
                own = parts(LEVEL[kinds] + t * SLOPE[kinds], y / y.sum(), t)
                total = total + np.array(own) * y.sum() * baseline(kinds[0], t) * dt
    bread = np.linalg.inv(total[0])
    return bread @ total[1] @ bread.T


def scatter(mass, left, right):
    """Σ mass (left − its mean)(right − its mean)′."""
    return (mass * (left - mass @ left / mass.sum()).T) @ (right - mass @ right / mass.sum())


def cox(z, p, t):
    return [scatter(p * np.exp(z @ BETA), z, z)] * 2


def thomas(z, p, t):
    """Section 2: the mean information of a set, over every choice of its members."""
    sets = [(list(each), m) for m in SIZES for each in product(range(4), repeat=m + 1)]
    terms = (SIZES[m] * p[s].prod() * scatter(np.exp(z[s] @ BETA), z[s], z[s]) / (m + 1) for s, m in sets)
    return [sum(terms)] * 2


def pooled(h=None, weight=lambda z, t, risk, mb: mb / (risk + mb), detrend=True):
    """Section 5's equation, or (3.3)."""

    def parts(z, p, t):
        mass = p * np.exp(z @ BETA)
        members = (chance * (mass / mass.sum() + m * p) / (m + 1) for m, chance in SIZES.items())
        shown = z - sum(members) @ z if detrend else z
        risk = np.exp(shown @ BETA)
        mb = sum(m * chance for m, chance in SIZES.items()) * p @ risk
        if h is None:
            w = np.array([weight(row, t, own, mb) for row, own in zip(shown, risk, strict=True)])
            values = w[:, None] * (z - (w * mass) @ z / (w @ mass))
        else:
            values = np.array([h(row, t, BETA) for row in shown])
        values = values - mass @ values / mass.sum()
        return scatter(mass, values, z), (mass * (risk + mb) / mb * values.T) @ values

    return parts
