"""Restarted GMRES (Saad and Schultz, 1986), for systems that mostly need a few iterations.

An iteration costs only the basis built so far, where those of JAX and lineax work on all of it.
As against JAX's, it also says when it has failed, and rescales the residual as the solution shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.integrate.linear import get, matvec, put
from jaxepi.integrate.steps import Vector

Operator = Callable[[Vector], Vector]
_RESTART = 40
_DIGITS = 0.6  # the share of the digits that one cycle gains before rounding stalls it


class _Arnoldi(NamedTuple):
    """The Krylov basis, and the QR factors of the operator's Hessenberg matrix in it."""

    filled: Int[Array, ""]
    basis: Float[Array, "restart+1 n"]
    rotation: Float[Array, "restart+1 restart+1"]  # Q, transposed
    triangle: Float[Array, "restart+1 restart+1"]  # R, transposed
    residual: Float[Array, ""]


def _normalised(v: Vector) -> tuple[Vector, Float[Array, ""]]:
    norm = jnp.sqrt(v @ v)
    return v * (1 / jnp.where(norm > 0, norm, 1.0)), norm


def _extended(operator: Operator, at: _Arnoldi) -> _Arnoldi:
    k, index = at.filled, jnp.arange(_RESTART + 1)

    def project_out(j: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        overlap = get(at.basis, j) @ carry[0]
        return carry[0] - overlap * get(at.basis, j), put(carry[1], j, overlap)

    image = operator(get(at.basis, k))
    image, column = lax.fori_loop(0, k + 1, project_out, (image, jnp.zeros(_RESTART + 1)))
    direction, below = _normalised(image)
    column = matvec(at.rotation, column)
    # A Givens rotation clears the entry below the diagonal. Both are zero once the basis is whole.
    length = jnp.sqrt(get(column, k) ** 2 + below**2)
    length = jnp.where(length == 0, 1.0, length)
    cosine, sine = get(column, k) / length, below / length
    row, unit = get(at.rotation, k), index == k + 1
    pair = jnp.stack([cosine * row + sine * unit, cosine * unit - sine * row])
    return _Arnoldi(
        k + 1,
        put(at.basis, k + 1, direction),
        lax.dynamic_update_slice_in_dim(at.rotation, pair, k, 0, allow_negative_indices=False),
        put(at.triangle, k, jnp.where(index == k, length, column)),
        at.residual * sine,
    )


class _Iterate(NamedTuple):
    x: Vector
    correction: Vector  # not yet preconditioned, nor added
    converged: Bool[Array, ""]
    spent: Int[Array, ""]
    unfinished: Bool[Array, ""]


def gmres(
    matrix: Operator,
    precondition: Operator,
    b: Vector,
    scale_of: Operator,
    tolerance: ArrayLike,
    iterations: ArrayLike,
) -> Vector:
    """Solves `matrix(x) = b` until the length of `residual / scale_of(x)` is within the tolerance.

    The result is NaN if so many iterations do not suffice. Preconditioning is on the right, so a
    poor preconditioner cannot hide a residual. Under `vmap` all members iterate together, as
    holding one back would copy its basis each time.
    """
    identity, zero = jnp.eye(_RESTART + 1), jnp.zeros((), jnp.int32)

    def cycle(now: _Iterate) -> _Iterate:
        scale = scale_of(now.x)
        first, norm = _normalised((b - matrix(now.x)) / scale)
        goal = jnp.maximum(tolerance, norm * float(jnp.finfo(b.dtype).eps) ** _DIGITS)
        at = lax.while_loop(
            lambda at: eqxi.unvmap_any(at.residual > goal) & (at.filled < _RESTART),
            lambda at: _extended(lambda v: matrix(precondition(v * scale)) / scale, at),
            _Arnoldi(zero, jnp.tile(first, (_RESTART + 1, 1)), identity, identity, norm),
        )
        target = jnp.where(jnp.arange(_RESTART + 1) < at.filled, norm * at.rotation[:, 0], 0.0)
        weights = solve_triangular(at.triangle.T, target)
        step = lax.fori_loop(
            0, at.filled, lambda j, v: v + get(weights, j) * get(at.basis, j), jnp.zeros_like(b)
        )
        spent = now.spent + at.filled
        unfinished = eqxi.unvmap_any((at.residual > tolerance) & (spent < iterations))
        return _Iterate(now.x, step * scale, at.residual <= tolerance, spent, unfinished)

    # The first guess and the last correction share one copy of the preconditioner's code.
    def correct(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        now = carry[0]._replace(x=carry[0].x + precondition(carry[0].correction))
        return lax.cond(now.unfinished, cycle, lambda now: now, now), now.unfinished

    yes = jnp.array(True)
    start = _Iterate(jnp.zeros_like(b), b, ~yes, zero, yes)
    found, _ = lax.while_loop(lambda carry: carry[1], correct, (start, yes))
    return jnp.where(found.converged, found.x, jnp.nan)
