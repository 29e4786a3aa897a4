"""The linear solves of an implicit step, for models too large for a dense Jacobian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.gmres import Operator, gmres
from jaxepi.integrate.preconditioner import Preconditioner
from jaxepi.integrate.rodas import GAMMA
from jaxepi.integrate.steps import Number, Solve, Vector, finite
from jaxepi.model.layout import Layout

_STAGE_TOLERANCE = 0.03  # as a share of rtol
# A stage can give up, and have its step shortened. A derivative has to follow the step.
_STAGE_ITERATIONS, _DERIVATIVE_ITERATIONS = 200, 4000
_UNITS_APART = 1e3  # by how much the two measures of a typical entry may differ


def krylov_solver(
    layout: Layout, floor: Vector, rtol: Number, increment: Operator, y: Vector
) -> Solve:
    """Solves (I / gamma - J) x = b by preconditioned GMRES. J is the increment's Jacobian.

    The unknowns are shares of each compartment's size, as the step's error is. A solve that does
    not converge gives NaN, so that its step is rejected. Derivatives are solves of their own.
    """
    n = layout.size
    size = lax.stop_gradient(jnp.abs(y) + floor)[:n]
    slope = _slope(lambda x: increment(jnp.concatenate([x, y[n:]])), y[:n])

    def product(v: Vector) -> Vector:
        return slope(v * size)[:n] * (GAMMA / size)

    inverse = Preconditioner.of(layout, size, lambda v: lax.stop_gradient(product(v)))

    def matrix(v: Vector) -> Vector:
        return v - jnp.where(inverse.sound, product(v), 0.0)

    def iterate(precondition: Operator, typical: Callable[[Vector], Array]) -> Callable:
        def solve(marked: Operator, right: Vector) -> Vector:
            stage = right[n] > 0

            def scale_of(x: Vector) -> Vector:
                scale = jnp.abs(x) + jnp.where(stage, 1.0, typical(jnp.abs(x)))
                return jnp.where(scale > 0, scale, 1.0)

            x = gmres(
                lambda v: marked(jnp.append(v, 0.0))[:n],
                precondition,
                right[:n],
                scale_of,
                jnp.where(stage, _STAGE_TOLERANCE, 1.0) * rtol,
                jnp.where(stage, _STAGE_ITERATIONS, _DERIVATIVE_ITERATIONS),
            )
            return jnp.append(x, right[n])

        return solve

    # A derivative has no natural size, so it is judged against its own typical entry: as a share
    # or in absolute terms, whichever is stricter, since an empty compartment may yet matter.
    def tangent(shares: Vector) -> Array:
        return jnp.minimum(shares.mean(), _UNITS_APART * (shares @ size) / size.sum())

    def costate(by_share: Vector) -> Array:
        return jnp.minimum(by_share.mean(), _UNITS_APART * size * (by_share / size).mean())

    def solve(b: Vector) -> Vector:
        # The right side ends with a one. Its derivative is zero, which marks a derivative's solve.
        shares = lax.custom_linear_solve(
            lambda v: jnp.append(matrix(v[:n]), v[n]),
            jnp.append(GAMMA * b[:n] / size, 1.0),
            iterate(inverse.solve, tangent),
            iterate(inverse.transposed, costate),
        )
        x = shares[:n] * size
        # Nothing depends on the integrals, so their rows need no solve.
        return jnp.concatenate([x, GAMMA * (b[n:] + finite(slope(x)[n:]))])

    return solve


def _slope(function: Operator, x: Vector) -> Operator:
    """Products with the Jacobian, less the columns of empty compartments that have an infinite
    slope, as under a square root. Those are left to the error estimate."""
    value, pullback = jax.vjp(function, x)
    steep = (x == 0) & ~jnp.isfinite(pullback(jnp.ones_like(value))[0])
    slope = jax.linearize(function, x + jnp.where(steep, jnp.finfo(x.dtype).tiny, 0.0))[1]
    return lambda v: slope(jnp.where(steep, 0.0, v))
