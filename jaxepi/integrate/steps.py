"""What a step of an ODE is, whichever solver takes it, and the rate that tells stiffness.

Nothing here imports diffrax, which is slow to import and is needed only to compile a run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.integrate.linear import short_loop

Vector = Float[Array, " n"]
Time = Float[Array, ""]
Number = Float[Array, ""]
Flag = Bool[Array, ""]
Field = Callable[[Time, Vector], Vector]
Solve = Callable[[Vector], Vector]

LARGEST_DENSE = 128  # components, beyond which no Jacobian is formed


class Step(NamedTuple):
    """The end of a step, the estimate of its error, and the coefficients for `within_step`."""

    y: Vector
    error: Vector
    dense: Float[Array, "rows n"]


TakeStep = Callable[[Field, Time, Time, Vector], Step]  # from a time, over a length, from a state


def end_margin(t0: Time, t1: Time) -> Time:
    """Return how far a step keeps from its ends, where a rate may jump."""
    rounding = 8 * jnp.finfo(t0.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    return lax.stop_gradient(jnp.minimum(rounding, (t1 - t0) / 2))


def inside(t: Time, h: Time, fraction: ArrayLike) -> Time:
    """Return the time at this fraction of a step, kept off its ends."""
    margin = end_margin(t, t + h)
    return t + margin + fraction * (h - 2 * margin)


def within_step(y0: Vector, step: Step, s: Array | np.ndarray) -> Array:
    """Return the state at the fraction `s` of a step: the chord + s (1 - s) polynomial(s)."""
    return y0 * (1 - s) + (step.y + horner(list(step.dense), s) * (1 - s)) * s


def horner(coefficients: Sequence[Vector], s: Array | np.ndarray) -> Array:
    """The lowest power comes first."""
    return functools.reduce(lambda total, c: c + s * total, reversed(coefficients))


def finite(slopes: Array) -> Array:
    """An infinite slope, as of sqrt at zero, is left to the error estimate."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)


def first_probe(size: int) -> Vector:
    """A fixed vector with no symmetry that a model could share."""
    turns = 0.3 + 0.618034 * jnp.arange(size, dtype=float)
    return 2 * (turns - jnp.floor(turns)) - 1


def fastest_rate(
    field: Field, t: Time, y: Vector, probe: Vector, watched: int
) -> tuple[Float[Array, ""], Vector]:
    """An estimate of the Jacobian's spectral radius, and the next probe.

    Power iteration, carried from step to step, follows the fastest rate among the first `watched`
    components. It also sees modes that are at rest, which would corrupt gradients but not states.
    Two products make a round, as eigenvalues of host-vector models come in pairs of either sign.
    """
    mask = jnp.arange(len(y)) < watched
    probe = jnp.where(mask, probe + 1e-6 * first_probe(len(y)), 0.0)

    def multiply(_: Array, v: Vector) -> Vector:
        image = jax.jvp(lambda point: field(t, point), (y,), (v,))[1]
        return jnp.where(mask & jnp.isfinite(image), image, 0.0)

    image = lax.stop_gradient(short_loop(2, multiply, probe))
    rate_squared = jnp.abs(image).max()
    probe = image * (1 / jnp.where(rate_squared > 0, rate_squared, 1.0))
    return jnp.sqrt(rate_squared), probe
