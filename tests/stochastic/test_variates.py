"""The generator against JAX's, and the samplers against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import linalg, stats

from jaxepi.stochastic import counts as sampler
from jaxepi.stochastic.counts import taken
from jaxepi.stochastic.multinomial import Dice, Source, multinomial
from jaxepi.stochastic.variates import threefry

EVEN = jnp.asarray((np.arange(2**17) + 0.5) * 2**15, jnp.uint32)  # bits, evenly spread


def counted(bits, n, p, mean):
    """Binomial, or without `n`, Poisson."""
    given = (np.inf, mean, np.inf) if n is None else (n, n * p, n)
    return jax.jit(taken)(bits, *(np.full(len(bits), x, float) for x in given))


def test_the_generator_is_threefry():
    key, counters = np.array([0xDEADBEEF, 7], np.uint32), np.arange(8, dtype=np.uint32) ** 9
    found = threefry(tuple(jnp.asarray(key)), counters[:4], counters[4:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, counters))


@pytest.mark.parametrize("mean", [0, 1e-4, 0.39, 0.41, 7.9, 8.1, 60, 1e7])
@pytest.mark.parametrize("p", [0, 1e-6, 0.2, 0.5, 0.97, 1])
def test_counts_have_their_distribution(mean, p):
    n = round(mean / p) if p else None
    truth = stats.binom(n, p) if p else stats.poisson(mean)
    draws = counted(EVEN, n, p, mean)
    values, counts = np.unique(draws, return_counts=True)
    assert np.abs(np.cumsum(counts) / len(EVEN) - truth.cdf(values)).max() < 1e-3
    assert np.mean(draws) == pytest.approx(truth.mean(), rel=2e-4, abs=1e-5)
    assert 0 <= values[0] <= values[-1] <= (n if p else np.inf)


@pytest.mark.parametrize(("n", "p", "mean"), [(None, 0, 1e-3), (None, 0, 5), (20, 0.25, None)])
def test_the_rarest_bits_give_no_wild_count(n, p, mean):
    truth = stats.binom(n, p) if n else stats.poisson(mean)
    bits = np.unique(np.geomspace(1, 2**22, 400).astype(np.uint32))
    np.testing.assert_array_equal(counted(bits, n, p, mean), truth.isf((bits // 2 + 0.5) / 2**31))


def test_a_count_does_not_depend_on_its_neighbours_or_the_device(monkeypatch):
    rng = np.random.default_rng(0)
    mean = np.sort(np.append(np.zeros(600), 10 ** rng.uniform(-3, 3, 20_000)))
    people = rng.integers(2000, 9000, len(mean)).astype(float)
    given = rng.integers(2**32, size=len(mean), dtype=np.uint32), people, mean, people
    in_order, mixed = jax.jit(taken)(*given), rng.permutation(len(mean))
    np.testing.assert_array_equal(jax.jit(taken)(*(x[mixed] for x in given)), in_order[mixed])
    monkeypatch.setattr(sampler, "on_cpu", lambda: False)
    np.testing.assert_array_equal(jax.jit(lambda *given: taken(*given))(*given), in_order)


def test_counts_are_multinomial_and_independent_between_sources():
    shares, runs = np.array([0.1, 0.3, 0.55]), 40_000
    means = 30 * jnp.asarray(shares)
    sources = [
        Source(jnp.full(2, 30.0), [jnp.tile(means[:1, None], 2), jnp.tile(means[1:, None], 2)]),
        Source(jnp.array(jnp.inf), [jnp.array([3.0])]),
    ]

    def draw(run):
        found = multinomial(Dice((run, jnp.uint32(1)), jnp.uint32(0), jnp.uint32(0)), sources)
        return jnp.append(jnp.concatenate(found[0]).T, found[1][0])

    found = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(runs, dtype=jnp.uint32)))
    within = 30 * (np.diag(shares) - np.outer(shares, shares))
    assert found.mean(0) == pytest.approx([3, 9, 16.5, 3, 9, 16.5, 3], abs=0.05)
    assert np.cov(found.T) == pytest.approx(linalg.block_diag(within, within, 3), abs=0.2)
    assert found[:, :3].sum(1).max() == 30
