import numpy as np
import pytest

from jaxncc.tables.ordering import sort_order

RNG = np.random.default_rng(0)
KEYS = {
    "signed": RNG.normal(size=500),
    "tied": RNG.integers(-3, 3, 500),
    "codes": RNG.integers(40, size=500, dtype=np.int8),
    "wide codes": RNG.integers(2**54, size=500),
    "last bits": 1 + RNG.integers(0, 900, 500) * np.finfo(float).eps,
    "beyond a float": 2**60 + RNG.integers(0, 50, 500),
    "special": RNG.choice([-np.inf, -0.0, 0.0, 5e-324, -1.0, np.inf], 500),
}


@pytest.mark.parametrize("name", KEYS)
def test_order_is_numpys_stable_order(name):
    key, other = KEYS[name], KEYS["codes"][::-1] // 8
    np.testing.assert_array_equal(sort_order(key), np.argsort(key, kind="stable"))
    np.testing.assert_array_equal(sort_order(other, key), np.lexsort((key, other)))


def test_many_close_values():
    values = np.round(RNG.normal(size=100_000), 3) + RNG.integers(3, size=100_000) * 1e-14
    np.testing.assert_array_equal(sort_order(values), np.argsort(values, kind="stable"))


def test_no_rows():
    assert sort_order(np.empty(0)).tolist() == []
