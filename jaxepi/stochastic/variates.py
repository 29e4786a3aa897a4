"""Random numbers as plain arithmetic on arrays, which XLA fuses and vectorises.

On a CPU `jax.random` runs its generator, and its binomial sampler, as loops of their own.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float32, UInt32

Key = tuple[UInt32[Array, ""], UInt32[Array, ""]]
Rough = Float32[Array, "..."]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SMALL_MEAN, _TERMS = 8.0, 28  # a count with that mean passes so many once in 1e8


def threefry(key: Key, counter: ArrayLike, stream: ArrayLike) -> tuple[Array, Array]:
    """JAX's own generator, Threefry-2x32 (Salmon and others 2011): 64 bits for each counter."""
    words = [*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)]
    a, b = jnp.asarray(counter, jnp.uint32) + words[0], jnp.asarray(stream, jnp.uint32) + words[1]
    for k in range(1, 6):
        for turn in _ROTATIONS[(k - 1) % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn)))
        a, b = a + words[k % 3], b + words[(k + 1) % 3] + np.uint32(k)
    return a, b


def uniform(bits: Array, dtype: DTypeLike = float) -> Array:
    """Between zero and one, and neither."""
    value = ((bits >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def _by_terms(u: Rough, mean: Rough, p: Rough) -> Rough:
    """Counts the tails that are above u. It works from the far end, where floats are dense."""
    per_mean = jnp.where(p > 1e-6, jnp.log1p(-p) / jnp.maximum(p, 1e-6), -1.0)
    mass, tail = jnp.exp(mean * per_mean), -jnp.expm1(mean * per_mean)
    count, odds = jnp.zeros_like(u), 1 / (1 - p)
    for k in range(_TERMS):
        mass = mass * ((mean - k * p) * (odds * (1 / (k + 1))))
        # Past the mean a tail is a few times its first term, and any more is rounding.
        count += (u < tail) & ((k < mean) | (u < 8 * mass))
        tail -= mass
    return count


def _beyond_mean(u: Rough, mean: Rough, p: Rough) -> Rough:
    """The quantile's expansion about the normal's (Giles 2016; Giles and Beentjes 2024)."""
    z, q = -np.float32(2**0.5) * lax.erf_inv(jnp.maximum(2 * u - 1, -1 + 2.0**-24)), 1 - p
    sd = jnp.sqrt(jnp.maximum(mean * q, 1.0))
    tails = z * (14 * p * q - 2 - (1 + 2 * p * q) * z * z) / (72 * sd)
    return sd * z + (2 + 2 * p + (q - p) * z * z) * (1 / 6) + tails


def _count(bits: Array, mean: Array, p: ArrayLike) -> Array:
    # Single precision has vector logarithms. Only the mean itself needs all its digits.
    rough = uniform(bits, jnp.float32), mean.astype(jnp.float32), jnp.asarray(p, jnp.float32)
    large = jnp.maximum(jnp.floor(mean + _beyond_mean(*rough).astype(float)), 0.0)
    return jnp.where(mean < _SMALL_MEAN, _by_terms(*rough).astype(float), large)


def poisson(bits: Array, mean: Array) -> Array:
    return _count(bits, mean, 0.0)


def binomial(bits: Array, n: Array, p: Array) -> Array:
    """By inversion: exact for a mean below 8, and beyond that within 1e-3 in probability."""
    rarer = jnp.minimum(p, 1 - p)
    count = jnp.minimum(_count(bits, n * rarer, rarer), n)
    return jnp.where(p > 0.5, n - count, count)
