"""Arnoldi's process, and the restarted, flexible GMRES that is built on it (Saad 1993).

Implicit steps and the analysis of large models both use them. An iteration here costs only the
basis built so far, whereas those of JAX and lineax work on all of it, and most of our systems need
only a few iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.integrate.linear import get, matvec, put
from jaxepi.integrate.steps import Vector

Operator = Callable[[Vector], Vector]
Basis = Float[Array, "room n"]


def norm(v: Vector) -> Float[Array, ""]:
    return jnp.sqrt(v @ v)


def unit(v: Vector) -> Vector:
    return v * (1 / jnp.where(norm(v) > 0, norm(v), 1.0))


def arnoldi_step(basis: Basis, k: Array, image: Vector, passes: int = 1) -> tuple[Basis, Vector]:
    """Orthogonalises `image` against rows 0 to k of the basis, and stores it as row k + 1.

    Returns the basis and column k of the Hessenberg matrix. Each pass is one of modified
    Gram-Schmidt.
    """

    def project_out(j: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        (rest, column), j = carry, j if passes == 1 else j % (k + 1)
        overlap = get(basis, j) @ rest
        return rest - overlap * get(basis, j), put(column, j, get(column, j) + overlap)

    rest, column = lax.fori_loop(0, passes * (k + 1), project_out, (image, jnp.zeros(len(basis))))
    return put(basis, k + 1, unit(rest)), put(column, k + 1, norm(rest))


class _Cycle(NamedTuple):
    """The state of GMRES between restarts, with the QR factors of the Hessenberg matrix."""

    filled: Int[Array, ""]
    basis: Basis
    directions: Basis  # the rows of the basis, preconditioned
    rotation: Float[Array, "room room"]  # Q, transposed
    triangle: Float[Array, "room room"]  # R, transposed
    residual: Float[Array, ""]

    def extended(self, direction: Vector, image: Vector) -> "_Cycle":
        k, index = self.filled, jnp.arange(len(self.basis))
        basis, column = arnoldi_step(self.basis, k, image)
        below, column = get(column, k + 1), matvec(self.rotation, jnp.where(index > k, 0.0, column))
        # A Givens rotation clears the entry below the diagonal. Both are zero in a whole basis.
        length = jnp.sqrt(get(column, k) ** 2 + below**2)
        length = jnp.where(length == 0, 1.0, length)
        cosine, sine = get(column, k) / length, below / length
        row, new = get(self.rotation, k), index == k + 1
        pair = jnp.stack([cosine * row + sine * new, cosine * new - sine * row])
        return _Cycle(
            k + 1,
            basis,
            put(self.directions, k, direction),
            lax.dynamic_update_slice_in_dim(
                self.rotation, pair, k, 0, allow_negative_indices=False
            ),
            put(self.triangle, k, jnp.where(index == k, length, column)),
            self.residual * sine,
        )

    def added_to(self, x: Vector, first_residual: Array) -> Vector:
        """Adds the best combination of the directions, which back substitution finds."""

        def substitute(done: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            (x, target), j = carry, self.filled - 1 - done
            weight = get(target, j) / get(get(self.triangle, j), j)
            return x + weight * get(self.directions, j), target - weight * get(self.triangle, j)

        start = x, first_residual * self.rotation[:, 0]
        return lax.fori_loop(0, self.filled, substitute, start)[0]


def flexible_gmres(
    matrix: Operator,
    precondition: Callable[[Vector, Array], Vector],
    b: Vector,
    guess: Vector,
    scale_of: Operator,
    tolerance: ArrayLike,
    iterations: ArrayLike,
    restart: int = 40,
    digits: float = 0.6,
) -> tuple[Vector, Bool[Array, ""]]:
    """Solves `matrix(x) = b` until the length of `residual / scale_of(x)` is within the tolerance.

    Returns x and whether it converged. The preconditioner is also given the number of iterations
    so far, and need not be linear. It acts on the right, so a poor one cannot hide a residual.
    The basis is built anew after `restart` iterations, or once it has gained the share `digits` of
    the precision's digits, beyond which rounding stalls it. Under `vmap` all members iterate
    together, because holding one back would copy its basis each time.
    """
    identity, zero = jnp.eye(restart + 1), jnp.zeros((), jnp.int32)

    def cycle(carry: tuple) -> tuple:
        x, _, spent = carry
        scale = scale_of(x)
        residual = (b - matrix(x)) / scale
        size, rows = norm(residual), jnp.tile(unit(residual), (restart + 1, 1))
        goal = jnp.maximum(tolerance, size * float(jnp.finfo(b.dtype).eps) ** digits)

        def iterate(at: _Cycle) -> _Cycle:
            direction = precondition(get(at.basis, at.filled) * scale, spent + at.filled)
            return at.extended(direction, matrix(direction) / scale)

        at = lax.while_loop(
            lambda at: eqxi.unvmap_any(at.residual > goal) & (at.filled < restart),
            iterate,
            _Cycle(zero, rows, rows, identity, identity, size),
        )
        return at.added_to(x, size), at.residual, spent + at.filled

    x, residual, _ = lax.while_loop(
        lambda carry: eqxi.unvmap_any((carry[1] > tolerance) & (carry[2] < iterations)),
        cycle,
        (guess, jnp.array(jnp.inf, b.dtype), zero),
    )
    return x, residual <= tolerance


def gmres(
    matrix: Operator,
    precondition: Operator,
    b: Vector,
    scale_of: Operator,
    tolerance: ArrayLike,
    iterations: ArrayLike,
) -> Vector:
    """Runs `flexible_gmres` from the preconditioner's guess, and returns NaN if it fails."""
    x, converged = flexible_gmres(
        matrix, lambda v, _: precondition(v), b, precondition(b), scale_of, tolerance, iterations
    )
    return jnp.where(converged, x, jnp.nan)
