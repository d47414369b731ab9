import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import jaxncc
from jaxncc import DataError, theory

# So few fail that the exposed stay a quarter of those at risk.
RARE = jaxncc.Scenario(
    subject=lambda key: jax.random.bernoulli(key, 0.25),
    beta=1,
    baseline=1e-7,
    horizon=1,
    n=10**9,
    terms=["<b>$x$"],
)
BETAS = np.array([-1, 0, 1.5])


@pytest.fixture(scope="module")
def curves():
    yield theory.efficiency(RARE, beta=BETAS, controls=[1, 4], h=theory.identity, points=256)
    plt.close("all")


def test_a_rare_disease_has_the_textbook_variances(curves):
    frame = curves.to_frame().set_index(["estimator", "controls"]).sort_index(kind="stable")
    exposed, unexposed = 0.25 * np.exp(BETAS), 0.75
    cox = 1e7 * (1 / exposed + 1 / unexposed)
    assert_allclose(frame.loc[("cox", 0), "variance"], cox, rtol=1e-5)
    assert_allclose(frame.loc[("cox", 0), "se"], np.sqrt(cox / RARE.n), rtol=1e-5)
    # McNemar's discordant pairs.
    pairs = 1e7 * (1 / (exposed * 0.75) + 1 / (unexposed * 0.25))
    assert_allclose(frame.loc[("thomas", 1), "variance"], pairs, rtol=1e-5)
    for m in (1, 4):
        # Woolf's 2 × 2 table. With a binary exposure every h gives its odds ratio.
        table = cox + 1e7 / (m * (exposed + unexposed) * 0.25 * 0.75)
        for label in ("chen", "h"):
            assert_allclose(frame.loc[(label, m), "variance"], table, rtol=1e-5)
            assert_allclose(frame.loc[(label, m), "efficiency"], cox / table, rtol=1e-5)


def test_a_sampled_reference_is_matched_by_design(curves):
    frame = curves.to_frame(reference="thomas")
    variance = frame.pivot(index=["beta", "controls"], columns="estimator", values="variance").dropna(
        subset="chen"
    )
    ratio = frame.query("estimator == 'chen'")["efficiency"]
    assert_allclose(ratio, variance["thomas"] / variance["chen"])
    assert frame.query("estimator == 'cox'")["efficiency"].isna().all()


def test_the_plot_draws_the_table(curves):
    frame = curves.to_frame()
    for x, label, rows in [
        (None, "chen, m = 4", "controls == 4"),
        ("controls", "chen, β = 1.5", "beta == 1.5"),
    ]:
        ax = curves.plot(x)
        ax.figure.canvas.draw()
        lines = dict(zip((text.get_text() for text in ax.get_legend().texts), ax.lines[1:], strict=True))
        wanted = frame.query(f"estimator == 'chen' and {rows}")[[x or "beta", "efficiency"]]
        assert_allclose(lines[label].get_xydata(), wanted)


def test_names_stay_text(curves):
    assert "<b>$x$" in repr(curves)
    assert "&lt;b&gt;" in curves._repr_html_() and "<b>" not in curves._repr_html_()
    assert r"\$x\$" in curves.plot().get_xlabel()


@pytest.mark.parametrize("argument", ["x", "term", "reference"])
def test_an_unknown_choice_is_named(curves, argument):
    with pytest.raises(DataError, match=f"{argument} must be .* not 'other'"):
        curves.plot(**{argument: "other"})


def test_a_label_is_not_taken_twice():
    with pytest.raises(DataError, match="would take the label"):
        theory.efficiency(RARE, estimators={"h": "chen"}, h=theory.identity)
