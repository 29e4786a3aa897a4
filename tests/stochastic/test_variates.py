"""The generator against JAX's, and the samplers against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxepi.stochastic.variates import binomial, poisson, threefry

EVEN = jnp.asarray((np.arange(2**17) + 0.5) * 2**15, jnp.uint32)  # bits, evenly spread


def test_the_generator_is_threefry():
    key, counters = np.array([0xDEADBEEF, 7], np.uint32), np.arange(8, dtype=np.uint32) ** 9
    found = threefry(tuple(jnp.asarray(key)), counters[:4], counters[4:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, counters))


@pytest.mark.parametrize("mean", [0, 1e-4, 0.3, 7.9, 8.1, 60, 1e7])
@pytest.mark.parametrize("p", [0, 1e-6, 0.2, 0.5, 0.97, 1])
def test_counts_have_their_distribution(mean, p):
    n = round(mean / p) if p else None
    truth = stats.binom(n, p) if p else stats.poisson(mean)
    draws = jax.jit(binomial)(EVEN, float(n), float(p)) if p else jax.jit(poisson)(EVEN, 1.0 * mean)
    values, counts = np.unique(draws, return_counts=True)
    assert np.abs(np.cumsum(counts) / len(EVEN) - truth.cdf(values)).max() < 1e-3
    assert np.mean(draws) == pytest.approx(truth.mean(), rel=2e-4, abs=1e-5)
    assert 0 <= values[0] <= values[-1] <= (n if p else np.inf)
