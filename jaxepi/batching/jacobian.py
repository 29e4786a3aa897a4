"""Forward-mode Jacobians with the directions side by side, as lanes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.batching.lanes import Lanes
from jaxepi.batching.vmap import lanes_for
from jaxepi.tracing.flow import on_cpu

_VECTOR = 4  # numbers in one instruction


def jacobian(
    function: Callable[[Float[Array, " n"]], tuple[Float[Array, " k"], Array]],
    point: Float[Array, " n"],
) -> tuple[Float[Array, "k n"], Array]:
    """As `jax.jacfwd` with `has_aux`, and up to twice as fast on a CPU. It has no derivative."""
    size = len(point)
    if lanes_for(size) == 1:
        return jax.jacfwd(function, has_aux=True)(point)
    lanes = size + -size % _VECTOR * on_cpu()
    program = jax.make_jaxpr(lambda v: jax.jvp(function, (point,), (v,), has_aux=True)[1:])(point)
    slopes, beside = Lanes(lanes).prepared(program, [point], [True])([jnp.eye(size, lanes)])
    return slopes[:, :size], beside[..., 0]
