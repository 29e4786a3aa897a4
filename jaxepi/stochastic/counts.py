"""Binomial and Poisson counts by inversion: exact for a mean below 8, and beyond that within 1e-3
in probability. A CPU takes them in tiles, and spares each tile the work that it does not need."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, UInt32

from jaxepi.stochastic.variates import once, uniform
from jaxepi.tracing.flow import on_cpu

Flat = Float[Array, " counts"]
# Single precision has vector logarithms. Only the mean itself needs all its digits.
Rough = Float32[Array, " counts"]
# Below each mean, a count passes its number of terms less than once in 1e8.
_TINY, _FEW_TERMS = 0.4, 8
_SMALL, _TERMS = 8.0, 28
_TILE = 512


def _by_terms(u: Rough, mean: Rough, p: Rough, terms: int) -> Rough:
    """Counts the tails that are above u. They are summed from the far end, to keep their digits."""
    per_mean = jnp.where(p > 1e-6, jnp.log1p(-p) / jnp.maximum(p, 1e-6), -1.0)
    masses, odds, growth = [jnp.exp(mean * per_mean)], p / (1 - p), (mean + p) / (1 - p)
    for k in range(1, terms + 1):
        ratio = growth * (1 / k) - odds
        if k == _FEW_TERMS + 1:  # so that a count does not depend on the others in its tile
            ratio = jnp.where(mean < _TINY, 0.0, ratio)
        masses.append(masses[-1] * ratio)
    tails = itertools.accumulate(masses[:0:-1])
    return sum(((u < tail).astype(jnp.int32) for tail in tails), jnp.int32(0)).astype(jnp.float32)


def _beyond_mean(u: Rough, mean: Rough, p: Rough) -> Rough:
    """The quantile's expansion about the normal's (Giles 2016; Giles and Beentjes 2024)."""
    z, q = -np.float32(2**0.5) * lax.erf_inv(jnp.maximum(2 * u - 1, -1 + 2.0**-24)), 1 - p
    sd = jnp.sqrt(jnp.maximum(mean * q, 1.0))
    tails = z * (14 * p * q - 2 - (1 + 2 * p * q) * z * z) / (72 * sd)
    return sd * z + (2 + 2 * p + (q - p) * z * z) * (1 / 6) + tails


def _any_size(u: Rough, mean: Rough, p: Rough) -> Rough:
    """A small count, or what a large one has beyond its mean."""
    return jnp.where(mean < _SMALL, _by_terms(u, mean, p, _TERMS), _beyond_mean(u, mean, p))


def _tile(u: Rough, mean: Rough, p: Rough) -> Rough:
    """`_any_size`, with only the work that these means need."""
    small = mean < _SMALL
    need = jnp.where(small, (mean > 0) + (mean >= _TINY).astype(jnp.int32), 0).max()
    ways = [functools.partial(_by_terms, terms=terms) for terms in (_FEW_TERMS, _TERMS)]
    found = lax.switch(need, [lambda *_: jnp.zeros_like(u), *ways], u, mean, p)
    return lax.cond(
        small.all(), lambda: found, lambda: jnp.where(small, found, _beyond_mean(u, mean, p))
    )


def _in_tiles(*rough: Rough) -> Rough:
    if (size := len(rough[0])) <= _TILE:
        return _tile(*rough)
    tiles = [jnp.pad(x, (0, -size % _TILE)).reshape(-1, _TILE) for x in rough]
    return lax.map(lambda tile: _tile(*tile), tiles).ravel()[:size]


def _count(bits: UInt32[Array, " counts"], mean: Flat, p: Flat) -> Flat:
    """Binomial, for a `p` of at most a half; or with `p` zero, Poisson."""
    rough = uniform(bits, jnp.float32), mean.astype(jnp.float32), p.astype(jnp.float32)
    found = (_in_tiles if on_cpu() else _any_size)(*rough).astype(float)
    return jnp.where(rough[1] < _SMALL, found, jnp.maximum(jnp.floor(mean + found), 0.0))


def taken(bits: UInt32[Array, " counts"], people: Flat, mean: Flat, expected: Flat) -> Flat:
    """Of these people, each with the chance `mean / expected`. Infinitely many give Poisson's."""
    share = jnp.where(mean > 0, mean / jnp.maximum(expected, mean), 0.0)
    rarer = jnp.minimum(share, 1 - share)
    found = _count(bits, jnp.where(people < jnp.inf, people * rarer, mean), rarer)
    found = jnp.minimum(found, people)
    return once(jnp.where(share > 0.5, people - found, found))
