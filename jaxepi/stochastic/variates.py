"""Random numbers as plain arithmetic on arrays, which XLA fuses and vectorises.

On a CPU `jax.random` runs its generator as a loop of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, UInt32

Key = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
once = jax.lax.optimization_barrier  # or XLA would compute the value again for each of its uses


@jax.jit  # so that it is traced once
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
