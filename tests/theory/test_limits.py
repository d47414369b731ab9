from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxncc
from jaxncc import DataError, DataWarning, theory
from jaxncc.theory.integrands import Method
from jaxncc.theory.integration import Integrals, check_integrals, error, integrate, program
from tests.theory import finite

NORMAL = jaxncc.Scenario(subject=lambda key: jax.random.normal(key), beta=1, baseline=0.2, horizon=1, n=500)
THREE = NORMAL.replace(
    subject=lambda key: jax.random.normal(key, (3,)),
    covariates=lambda x, t: jnp.stack([x[0], x[0] + x[1] > 0.5, t * jnp.exp(x[2] / 2)]),
    censoring=lambda key, x: 2 * jax.random.uniform(key),
    beta=[0.5, 1, -0.5],
)
CLASSIC = (Method("cox"), Method("chen"), Method("thomas"))


def lopsided(z, t, beta):
    """Its Jacobian is not symmetric, and it uses every argument."""
    return z / (1 + (z[0] - t) ** 2 / 9) + 0.2 * z[::-1] * beta


def damped(z, t, risk, mb):
    return (1 + t) / (1 + z[1] ** 2 + risk / mb + 0.1 * risk)


def covariances(methods, scenarios, controls, points):
    """(scenarios, rules, methods, designs, d, d), from one program."""
    rest = np.array(controls), np.array(1)
    with jax.enable_x64(True):
        run = program(partial(integrate, methods, points), scenarios[0], *rest)
        return np.array([run(scenario, *rest).covariance for scenario in scenarios])


def test_every_limit_equals_a_literal_sum():
    options = [{}, {"h": lopsided}, {"h": lopsided, "detrend": False}, {"weight": damped}]
    methods = (Method("cox"), Method("thomas"), *(Method("chen", **each) for each in options))
    found = covariances(methods, [finite.SCENARIO], [3], 256)[0, :, :, 0]
    sums = [finite.cox, finite.thomas, *(finite.pooled(**each) for each in options)]
    for ours, doubt, parts in zip(found[0], error(found), sums, strict=True):
        right = finite.covariance(parts)
        assert_allclose(ours, right, rtol=0, atol=0.005 * right.diagonal().min())
        assert np.all(np.abs(ours - right).diagonal() < 3 * doubt.diagonal())
    for other in found[0, 3:]:
        assert np.linalg.eigvalsh(other - found[0, 2]).min() > 0


@pytest.mark.parametrize("base", [jaxncc.Scenario.load("paper-random"), THREE], ids=["one", "three"])
def test_the_proposition(base):
    m = np.array([1, 2, 5])
    scenarios = [base.replace(beta=scale * base.beta) for scale in (0, -1, 1, 2)]
    cox, chen, thomas = np.linalg.inv(covariances(CLASSIC, scenarios, m, 512)[:, 0]).swapaxes(0, 1)
    assert np.linalg.eigvalsh(cox - chen).min() > 1e-4
    assert np.linalg.eigvalsh(chen - thomas)[1:].min() > 1e-5
    for sampled in (chen, thomas):
        assert_allclose(sampled[0], (m / (m + 1))[:, None, None] * cox[0], rtol=1e-5, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*integration error above")
def test_the_error_estimate_is_the_size_of_the_real_error():
    """At β = 0 a standard normal covariate has Σ_C = the share who fail."""
    null = NORMAL.replace(beta=0)
    found = [theory.limit(null, "cox", points=256, seed=seed) for seed in range(6)]
    real = np.array([each.covariance[0, 0] + 1 / np.expm1(-0.2) for each in found])
    claimed = np.array([each.error[0, 0] for each in found])
    assert 1 / 3 < np.linalg.norm(real) / np.linalg.norm(claimed) < 2
    assert found[0].information @ found[0].covariance == pytest.approx(1)
    assert found[0].covariance.dtype == np.float64 and not jax.config.jax_enable_x64


def test_the_unit_of_time_and_a_far_horizon_do_not_matter():
    near, days, far = (
        theory.limit(NORMAL.replace(beta=0.3, baseline=rate, horizon=end), "cox", points=256).covariance
        for rate, end in [(20, 1), (20 / 365, 365), (20, 1000)]
    )
    assert_allclose(days, near, rtol=1e-9)
    assert_allclose(far, near, rtol=0.01)


def test_gradients_equal_finite_differences(x64):
    def variance(numbers):
        scenario = NORMAL.replace(beta=numbers[0], baseline=numbers[1])
        return theory.limit(scenario, h=theory.bounded_influence(numbers[2]), points=256).covariance[0, 0]

    at, both = np.array([0.7, 0.3, 1.5]), jax.jit(jax.value_and_grad(variance))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    # The grid of times follows the cases, and the gradient holds it still.
    assert_allclose(both(at)[1], differences, rtol=2e-3)


def test_single_precision_transforms_are_refused():
    with pytest.raises(DataError, match="enable_x64"):
        jax.eval_shape(lambda beta: theory.limit(NORMAL.replace(beta=beta), "cox", points=256), 1.0)


def test_a_program_is_shared_only_by_what_computes_the_same():
    numbers = {"a": np.array(1.0), "b": np.array(2.0)}
    assert program(lambda own: 3 * own["a"], numbers)(numbers) == 3
    assert program(lambda own: 3 * own["b"], numbers)(numbers) == 6
    renamed = {"c": np.array(5.0), "d": np.array(7.0)}
    assert program(lambda own: {"e": 3 * own["d"]}, renamed)(renamed) == {"e": 21}
    table = np.arange(1000.0)
    for shift in (0, 1):
        moved = table + shift
        assert program(lambda k, moved=moved: jnp.asarray(moved)[k], np.array(500))(500) == 500 + shift


def test_a_scenario_outside_the_theory_is_named():
    scenario = NORMAL.replace(
        covariates=lambda x, t, spread: spread * x,
        baseline=lambda x, t, rate, frailty: rate * jnp.exp(frailty * x),
        stratum=lambda x, levels: (levels * jax.scipy.special.ndtr(x)).astype(int),
        parameters={"spread": 1, "rate": 0.2, "frailty": 0, "levels": 1},
    )
    for change, message in [
        ({"spread": 0}, "does not vary"),
        ({"rate": 0}, "no cases"),
        ({"frailty": 1}, "baseline differs within a stratum"),
        ({"levels": 9}, "at least 9 strata.*Raise points"),
    ]:
        with pytest.raises(DataError, match=message):
            theory.limit(scenario.replace(**change), "cox", points=256)


def test_a_function_without_a_variance_is_named():
    with pytest.raises(DataError, match=r"weight must be finite and not negative.*less the drift"):
        theory.limit(NORMAL, weight=lambda z, t, risk, mb: z[0], points=256)


def test_a_doubtful_integral_warns():
    by_rule = np.array([1, 1.1, *np.ones(8)]).reshape(10, 1, 1, 1, 1)
    with pytest.warns(DataWarning, match="'mine'.*integration error above 3%"):
        check_integrals(Integrals(by_rule, 0.1, True, 1), {"mine": Method("chen")}, NORMAL, 256)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": "samuelsen"}, "no theory here for 'samuelsen'"),
        ({"estimator": theory.identity}, "Give a function as h="),
        ({"estimator": "thomas", "h": theory.identity}, "None of the estimators takes 'h'"),
        ({"h": theory.identity, "weight": theory.optimal_weight}, "h= cannot go with weight="),
        ({"weight": 2}, "take a function"),
        ({"h": lambda z, t, beta: z[0]}, r"returned shape \(\)"),
        ({"h": lambda z, t, beta: np.tanh(z)}, "JAX cannot trace h"),
        ({"detrend": "no"}, "detrend= must be True or False"),
        ({"points": 1000}, "power of 2"),
        ({"points": 2**20}, "at most 524,288"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(DataError, match=message):
        theory.limit(NORMAL, **{"points": 256, **arguments})


def test_a_program_may_close_over_a_random_key():
    def drawn(seed):
        key = jax.random.key(seed)
        return program(lambda x: x + jax.random.uniform(key), np.zeros(()))(np.zeros(()))

    for seed in (1, 2):
        assert drawn(seed) == jax.random.uniform(jax.random.key(seed))
