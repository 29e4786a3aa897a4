"""Linear solves and eigenvectors of large matrices that are known only by their products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex

from jaxepi.analysis.flat import eps
from jaxepi.integrate.gmres import Operator as Product
from jaxepi.integrate.gmres import arnoldi_step, flexible_gmres, norm, unit
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.steps import Vector

_DIGITS = 0.83  # the share of the precision's digits that a solve gains
_MOST_ITERATIONS = 600
_MEMORY = 2**21  # numbers in the basis of GMRES, which has 30 to 300 rows
# After `_PATIENCE` iterations, orthogonalising costs more than sweeping, so each takes more sweeps.
_SWEEPS, _PATIENCE, _LATE_SWEEPS = 24, 30, 400
# The basis for an eigenvalue grows at each restart, so that an easy problem stays cheap.
_LENGTHS = (20, 30, 60, 120)


def _jacobi(product: Product, diagonal: Vector, b: Vector, most: ArrayLike) -> tuple[Vector, Array]:
    """Returns a rough solution after at most so many sweeps, and the length of its residual."""

    def sweep(carry: tuple) -> tuple:
        x, residual, _, limit, count = carry
        x += residual / diagonal
        residual = b - product(x)
        size = norm(residual)
        # Shedding may swell the residual at first. Growth after that is divergence.
        limit = jnp.where(count < 4, jnp.maximum(limit, 100 * size), limit)
        return x, residual, size, limit, count + 1

    def unfinished(carry: tuple) -> Array:
        *_, size, limit, count = carry
        return (size > eps() ** _DIGITS * start) & (size <= limit) & (count < most)

    start = norm(b)
    x, _, size, *_ = lax.while_loop(unfinished, sweep, (jnp.zeros_like(b), b, start, start, 0))
    return x, size


def solve(
    product: Product, diagonal: Vector, b: Vector, floor: ArrayLike
) -> tuple[Vector, Bool[Array, ""]]:
    """Solves `product(x) = b`, and says whether it converged. A residual below `floor` is zero.

    A Jacobi sweep moves people one compartment on, so sweeps alone solve a short chain of stages.
    Where they do not suffice, they are the preconditioner of GMRES.
    """
    diagonal = jnp.where(diagonal == 0, 1.0, diagonal)
    goal = jnp.maximum(eps() ** _DIGITS * norm(b), floor)

    def precondition(v: Vector, iteration: Array) -> Vector:
        # Without damping, many sweeps would diverge where the diagonal is underestimated.
        late = iteration >= _PATIENCE
        damped = jnp.where(late, 2.0, 1.0) * diagonal
        return _jacobi(product, damped, v, jnp.where(late, _LATE_SWEEPS, _SWEEPS))[0]

    def by_gmres() -> tuple[Vector, Array]:
        limits = goal, _MOST_ITERATIONS, int(np.clip(_MEMORY // len(b), 30, 300)), _DIGITS
        x, _ = flexible_gmres(product, precondition, b, jnp.zeros_like(b), jnp.ones_like, *limits)
        # A singular system gives a huge x, whose rounding must not excuse any residual.
        rounding = jnp.minimum(100 * eps() ** _DIGITS * norm(diagonal * x), eps() ** 0.2 * norm(b))
        return x, norm(b - product(x)) <= 100 * goal + rounding

    x, residual = _jacobi(product, diagonal, b, _SWEEPS)
    return lax.cond(residual <= goal, lambda: (x, jnp.array(True)), by_gmres)


class Ritz(NamedTuple):
    """An estimate of an eigenvalue, with the real part of its eigenvector."""

    value: Complex[Array, ""]
    vector: Vector
    converged: Bool[Array, ""]


def _ritz(length: int, digits: float, hessenberg: Array, size: Array) -> Ritz:
    """Returns the rightmost Ritz value, with its vector as coordinates in the basis."""
    used, scale = jnp.arange(length) < size, jnp.abs(hessenberg).max()
    # If the basis ended early, the unused part gets eigenvalues far to the left.
    padding = jnp.diag(jnp.where(used, 0.0, -2 * length * scale))
    square = jnp.where(used[:, None], hessenberg[:length, :length], 0.0) + padding
    values, vectors = jnp.linalg.eig(jnp.where(jnp.isfinite(scale), square, 0.0))
    best = values.real.argmax()
    residual = hessenberg[size, size - 1] * jnp.abs(vectors[size - 1, best])
    coordinates = jnp.pad(vectors[:, best].real, (0, len(hessenberg) - length))
    coordinates = jnp.where(jnp.isfinite(scale), coordinates, jnp.nan)
    return Ritz(values[best], coordinates, residual <= eps() ** digits * scale)


def rightmost(
    product: Product, start: Vector, digits: float = 0.67, power_steps: int = 0, restarts: int = 60
) -> Ritz:
    """Finds the rightmost eigenvalue by Arnoldi's method, restarted from its Ritz vector.

    It stops when the residual has lost the share `digits` of the precision's digits. Steps of the
    power method may come first, which take the start to exactly zero if a short power of the
    matrix is zero.
    """

    def extend(carry: tuple) -> tuple:
        basis, columns, _, k = carry
        # With only one pass, rounding brings false eigenvalues.
        basis, column = arnoldi_step(basis, k, product(get(basis, k)), passes=2)
        return (
            basis,
            put(columns, k, column),
            get(column, k + 1) > eps() ** 0.8 * norm(column),
            k + 1,
        )

    def power_step(hessenberg: Array, _: Array) -> Ritz:
        return Ritz(jnp.zeros((), complex), hessenberg[:, 0], jnp.array(False))

    def cycle(carry: tuple) -> tuple:
        found, basis, count = carry
        stage = jnp.clip(count + 1, 0, len(_LENGTHS))
        length, empty = jnp.array((1, *_LENGTHS))[stage], jnp.zeros((len(basis) - 1, len(basis)))
        first = put(basis, 0, unit(found.vector)), empty, jnp.array(True), 0
        basis, columns, _, size = lax.while_loop(lambda c: c[2] & (c[3] < length), extend, first)
        stages: list[Callable] = [
            power_step,
            *(functools.partial(_ritz, n, digits) for n in _LENGTHS),
        ]
        found = lax.switch(stage, stages, columns.T, size)
        vector = lax.fori_loop(
            0, size + 1, lambda k, v: v + get(found.vector, k) * get(basis, k), 0 * start
        )
        return found._replace(vector=vector), basis, count + 1

    def unfinished(carry: tuple) -> Array:
        found, _, count = carry
        return ~found.converged & (norm(found.vector) > 0) & (count < restarts)

    guess = Ritz(jnp.zeros((), complex), start, jnp.array(False))
    basis = jnp.zeros((_LENGTHS[-1] + 1, len(start)))
    return lax.while_loop(unfinished, cycle, (guess, basis, -power_steps))[0]
