import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import jaxncc
from jaxncc import DataError, DataWarning, theory
from tests.studies import BY_SET, random_study

NORMAL = jaxncc.Scenario(subject=lambda key: jax.random.normal(key), beta=1, baseline=0.2, horizon=1, n=500)


@pytest.fixture(scope="module")
def learned():
    return theory.learn(NORMAL, points=4096, steps=150)


def test_flat_weights_become_the_papers(learned):
    rows = learned.efficiency.to_frame().set_index("estimator")
    assert rows.loc["start", "efficiency"] < 0.8
    assert 1 / 1.01 < rows.loc["learned", "efficiency"] <= 1 + 1e-12
    assert len(learned.history) == 151 and learned.history[-1] < 0.8 * learned.history[0]
    odds = np.array([0.2, 1, 5])
    weights = np.array([learned.weight(None, 0.0, each, 1.0) for each in odds])
    assert_allclose(weights / weights[1], 2 / (1 + odds), rtol=0.1)


def test_the_plot_lays_them_over_the_papers(learned):
    ax = learned.plot()
    (odds, paper), (shown, found) = (line.get_xydata().T for line in ax.lines)
    assert_allclose(paper, 1 / (1 + odds))
    assert np.abs(found - 1 / (1 + shown)).mean() < 0.02
    plt.close(ax.figure)


def test_the_result_plugs_into_fit(learned):
    study = random_study(1, strata=(300,), controls=(1, 1), beta=(1.0,))
    found = jaxncc.fit("case ~ x0", study, **BY_SET, weight=learned.weight)
    paper = jaxncc.fit("case ~ x0", study, **BY_SET, variance="sandwich")
    # With 1% more variance, an estimate differs from the optimal one by about a tenth of a standard error.
    assert abs(found.params - paper.params).item() < 0.3 * paper.bse.item()
    assert_allclose(found.bse, paper.bse, rtol=0.05)


def test_an_h_is_learned_and_a_step_too_far_is_reported():
    """The parameter falls by 1.5 a step, until its square root is NaN."""

    def h(params, z, t, beta):
        return jnp.tanh(z / jnp.sqrt(params["square"]))

    falling = optax.stateless(lambda slope, params: {"square": jnp.asarray(-1.5)})
    with pytest.warns(DataWarning, match="not finite at step 3"):
        found = theory.learn(NORMAL, h=h, start={"square": 4}, optimizer=falling, steps=4, points=1024)
    assert found.params == {"square": 4 - 1.5 * np.nanargmin(found.history)} != {"square": 4}
    assert found.weight is None
    assert found.h(np.ones(1), 0, 0) == pytest.approx(np.tanh(found.params["square"] ** -0.5))
    with pytest.raises(DataError, match="Only a learned weight"):
        found.plot()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weight": lambda params, z, t, risk, mb: 1.0}, "Give start="),
        ({"start": 1.0}, "Give start="),
        ({"h": lambda params, z, t, beta: z, "start": np.nan}, "start must be a finite"),
        ({"h": lambda z, t, beta: z, "start": 1.0}, "JAX cannot trace h"),
        ({"optimizer": "adam"}, "one of optax's"),
        ({"steps": 0}, "steps must be a whole number"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(DataError, match=message):
        theory.learn(NORMAL, points=256, **arguments)
