"""The dominant eigenvalue of a large model, with the evidence that it is right."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.analysis.flat import eps
from jaxepi.analysis.krylov import Product, rightmost
from jaxepi.analysis.operators import Operator, speed
from jaxepi.integrate.steps import Vector


def accuracy() -> float:
    """1e-7 in double precision: the most that the error of an eigenvalue may be estimated at."""
    return eps() ** 0.45


class Mode(NamedTuple):
    """A x = value B x and w A = value w B, for x and w with no negative entry and w B x = 1."""

    value: Any
    right: Any
    left: Any


def _rayleigh(
    a: Operator, b: Product, transposed_b: Product, right: Vector, left: Vector
) -> tuple[Mode, Float[Array, ""]]:
    """The two-sided Rayleigh quotient, and an estimate of its error.

    The error is exactly w (A - value B) x for the true w. With sizes in place of signed terms this
    also exposes a vector of mixed signs, and the false eigenvalues of a far from normal matrix.
    """
    right, left = jnp.abs(right), jnp.abs(left)
    left /= left @ b(right)
    value = left @ (a @ right)
    error = jnp.maximum(
        jnp.abs(left) @ jnp.abs(a @ right - value * b(right)),
        right @ jnp.abs(a.T @ left - value * transposed_b(left)),
    )
    return Mode(value, right, left), error


def generation_mode(new: Operator, transfers: Operator) -> Mode:
    """The spectral radius of F V^-1, for F = `new` and V = -`transfers`; NaN if not converged."""

    def vector(new: Operator, transfers: Operator) -> Vector:
        solve, start = transfers.resolvent(0.0), jnp.ones(len(transfers.diagonal))

        def generation(x: Vector) -> Vector:
            following, solved = solve(new @ x, 0.0)
            return jnp.where(solved, following, jnp.nan)

        return rightmost(generation, start, power_steps=4).vector

    right, left = vector(new, transfers), vector(new.T, transfers.T)
    mode, error = _rayleigh(
        new, lambda x: -(transfers @ x), lambda w: -(transfers.T @ w), right, left
    )
    converged = error <= accuracy() * mode.value
    # Rounding may keep a chain of infection that ends from ending at exactly zero.
    dies_out = (right == 0).all() | (~converged & (jnp.abs(mode.value) + error < eps()))
    value = jnp.where(converged, mode.value, jnp.nan)
    return Mode(*(jnp.where(dies_out, 0.0, part) for part in mode._replace(value=value)))


def growth_rate(slopes: Operator, units: Vector) -> Float[Array, ""]:
    """The rightmost eigenvalue of F - V; NaN if not converged. `units` are typical sizes."""

    def vector(a: Operator, units: Vector) -> Vector:
        found = rightmost(lambda v: (a @ (units * v)) / units, jnp.ones_like(units), digits=0.85)
        return units * found.vector

    right, left = vector(slopes, units), vector(slopes.T, 1 / units)
    mode, error = _rayleigh(slopes, lambda x: x, lambda w: w, right, left)
    allowed = accuracy() * jnp.abs(mode.value) + eps() ** 0.65 * speed(slopes)
    return jnp.where(error <= allowed, mode.value, jnp.nan)
