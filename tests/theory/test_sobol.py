import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import kstest

from jaxncc.theory.sobol import sobol_keys


def draws(key):
    """Ordinary draws, and those that run out of Sobol dimensions."""
    first, second, third = jax.random.split(key, 3)
    deep = jax.random.split(jax.random.split(third, 20)[19], 20)[19]
    keys = [second, deep, jax.random.fold_in(third, 0), jax.random.fold_in(third, 1)]
    return jnp.concatenate([jax.random.uniform(first, (3,)), jax.vmap(jax.random.uniform)(jnp.stack(keys))])


def test_draws_are_uniform_independent_and_stratified(x64):
    found = np.asarray(jax.jit(lambda: jax.vmap(draws)(sobol_keys(1, 2, 1024)))())
    assert min(kstest(column, "uniform").pvalue for column in found.T) > 1e-3
    assert np.abs(np.corrcoef(found.T) - np.eye(7)).max() < 4 / np.sqrt(2048)
    for scramble in found.reshape(2, 1024, 7):
        cells = np.sort(np.floor(1024 * scramble[:, :4]), axis=0)
        assert np.all(cells == np.arange(1024)[:, None])
    assert not np.any(found[:1024] == found[1024:])
