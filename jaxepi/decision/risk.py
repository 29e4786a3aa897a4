"""One number for the costs of many members."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.integrate.steps import Number

Costs = Float[Array, " members"]


def tail_mean(costs: Float[np.ndarray, " members"], level: float) -> float:
    """The mean of the dearest share 1 - level: the conditional value at risk."""
    return float(tail_weights(costs, level) @ costs)


def tail_weights(costs: Float[np.ndarray, " members"], level: float) -> np.ndarray:
    tail, rank = (1 - level) * len(costs), np.argsort(np.argsort(-costs, kind="stable"))
    return np.clip(tail - rank, 0, 1) / tail


def smooth_tail_mean(costs: Costs, level: Number, width: Number) -> Number:
    """Rockafellar and Uryasev's (2000) formula, with its hinge rounded over `width` so that the
    gradient does not jump when two members change places."""
    fixed, spread = lax.stop_gradient((costs, width))

    def halve(_: Array, bracket: tuple[Number, Number]) -> tuple[Number, Number]:
        middle = (bracket[0] + bracket[1]) / 2
        low = jax.nn.sigmoid((fixed - middle) / spread).mean() > 1 - level
        return jnp.where(low, middle, bracket[0]), jnp.where(low, bracket[1], middle)

    edge, _ = lax.fori_loop(0, 70, halve, (fixed.min() - 40 * spread, fixed.max() + 40 * spread))
    tail = edge + width * jax.nn.softplus((costs - edge) / width).mean() / (1 - level)
    return jnp.where(level > 0, tail, costs.mean())
