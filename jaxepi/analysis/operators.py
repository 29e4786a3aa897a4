"""Blocks of a Jacobian: a matrix if the model is small, and only its products if it is large.

Both kinds have the same methods, so each algorithm of the analysis is written once.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.flat import Matrix, eps, generic_state
from jaxepi.analysis.krylov import Product, norm, solve
from jaxepi.analysis.spectral import repeat
from jaxepi.integrate import linear
from jaxepi.integrate.linear import matmul, matvec
from jaxepi.integrate.steps import Vector
from jaxepi.tracing.flow import xp

# From a right-hand side and a negligible residual, to the solution and whether it converged.
Solve = Callable[[Vector, Any], tuple[Vector, Any]]

_PROBES = 24  # for each compartment, to estimate a diagonal
_MOST_RELAXATIONS = 60


def range_of_rates() -> float:
    """Rates further below the fastest than this cannot be told from a conservation law."""
    return eps() ** -0.7


def inverse(matrix: Matrix) -> Matrix:
    """With no row exchanges, which would leak the rounding of large compartments into tiny ones."""
    if not isinstance(matrix, np.ndarray):
        return linear.inverse(matrix)
    sizes = np.abs(matrix)
    if (sizes.sum(0) <= (2 + eps() ** 0.5) * sizes.diagonal()).all():  # LAPACK then exchanges none
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(matrix)
    result = matrix.copy()
    for k, unit in enumerate(np.eye(len(matrix))):
        column = result[:, k].copy()
        result[:, k] = unit
        row = result[k] / column[k]
        result -= column[:, None] * row
        result[k] = row
    return result


def speed(slopes: "Operator") -> Float[Array, ""]:
    """The fastest rate, or one if nothing moves."""
    fastest = abs(slopes.diagonal).max(initial=0.0)
    return xp.where(fastest > 0, fastest, 1.0)


@dataclass(frozen=True)
class Dense:
    matrix: Matrix

    def __matmul__(self, v: Vector) -> Vector:
        return matvec(self.matrix, v)

    @property
    def T(self) -> "Dense":
        return Dense(self.matrix.T)

    @property
    def diagonal(self) -> Vector:
        return xp.diag(self.matrix)

    def columns(self) -> Matrix:
        return self.matrix

    def empty_columns(self) -> Bool[Array, " columns"]:
        return (self.matrix == 0).all(0)

    def turnover(self, x: Vector) -> Vector:
        """The size of the terms that make up `self @ x`."""
        return matvec(abs(self.matrix), x)

    def scale_rows(self, factors: Vector) -> "Dense":
        return Dense(xp.where(factors[:, None] == 0, 0.0, factors[:, None] * self.matrix))

    def positive(self) -> "Dense":
        return Dense(xp.where(xp.isfinite(self.matrix) & (self.matrix > 0), self.matrix, 0.0))

    def off_diagonal(self) -> "Dense":
        return Dense(xp.where(np.eye(len(self.matrix), dtype=bool), 0.0, self.matrix))

    def resolvent(self, shift: Any) -> Solve:
        """Solves (diag(shift) - self) x = b."""
        inverted = inverse(np.eye(len(self.matrix)) * shift - self.matrix)
        return lambda b, floor: (matvec(inverted, b), np.True_)

    def projectors(self) -> tuple[Matrix, Matrix]:
        """P onto the null space along the other eigenvectors, and G, the group inverse negated.

        Under dx/dt = self @ x + b, a start x ends at P x + G b.
        """

        def purify(_: Array, p: Matrix) -> Matrix:
            square = matmul(p, p)
            return 3 * square - 2 * matmul(square, p)

        eye, fastest = xp.eye(len(self.matrix)), speed(self)
        neutral = repeat(7, purify, inverse(eye - self.matrix * range_of_rates() / fastest))
        return neutral, matmul(inverse(fastest * neutral - self.matrix), eye - neutral)

    def long_run(self, v: Vector) -> tuple[Vector, Vector, Any]:
        """P v and G v, and whether they were found."""
        neutral, response = self.projectors()
        return matvec(neutral, v), matvec(response, v), np.True_


@dataclass(frozen=True)
class MatrixFree:
    """`rows` and `groups` give the size of each compartment down the rows and along the columns."""

    product: Product
    transposed: Product
    rows: Sequence[int]
    groups: Sequence[int]
    diagonal: Any = None  # an estimate

    def with_diagonal(self) -> "MatrixFree":
        """For random signs s on one compartment, s (s A) lies about the diagonal of A, within the
        sum of the column's other entries. People are conserved, so that sum is at most the
        diagonal itself, and the middle of the range is a safe estimate. It is exact if groups do
        not exchange people."""
        labels = _labels(self.groups)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "i1"), (_PROBES, len(labels)))

        def probe(k: Array, extremes: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            own = labels == k // _PROBES
            s = jnp.where(own, jnp.asarray(signs)[k % _PROBES], 0).astype(float)
            seen, (low, high) = s * self.transposed(s), extremes
            return jnp.where(own & (seen < low), seen, low), jnp.where(
                own & (seen > high), seen, high
            )

        far = jnp.full(len(labels), jnp.inf)
        low, high = lax.fori_loop(0, _PROBES * len(self.groups), probe, (far, -far))
        return replace(self, diagonal=(low + high) / 2)

    def __matmul__(self, v: Vector) -> Vector:
        return self.product(v)

    @property
    def T(self) -> "MatrixFree":
        return MatrixFree(self.transposed, self.product, self.groups, self.rows, self.diagonal)

    def columns(self) -> Float[Array, "rows compartments"]:
        """The sum of each compartment's columns."""
        labels = _labels(self.groups)
        return lax.map(lambda k: self @ (labels == k).astype(float), np.arange(len(self.groups))).T

    def empty_columns(self) -> Bool[Array, " columns"]:
        return self.transposed(generic_state(jnp.zeros(sum(self.rows)))) == 0

    def turnover(self, x: Vector) -> Vector:
        return jnp.abs(self.diagonal) * x + jnp.abs(self @ x - self.diagonal * x)

    def scale_rows(self, factors: Vector) -> "MatrixFree":
        return replace(
            self,
            product=lambda v: factors * self.product(v),
            transposed=lambda v: self.transposed(factors * v),
            diagonal=factors * self.diagonal,
        )

    def positive(self) -> "MatrixFree":
        """Entries are out of reach, so the caller sees to it that none is negative."""
        return self

    def off_diagonal(self) -> "MatrixFree":
        return replace(
            self,
            product=lambda v: self.product(v) - self.diagonal * v,
            transposed=lambda v: self.transposed(v) - self.diagonal * v,
        ).with_diagonal()

    def resolvent(self, shift: Any) -> Solve:
        return lambda b, floor: solve(
            lambda v: shift * v - self @ v, shift - self.diagonal, b, floor
        )

    def long_run(self, v: Vector) -> tuple[Vector, Vector, Any]:
        """By implicit Euler steps: v ends at P v, and the integral of v - P v is G v."""
        fastest, size = speed(self), norm(v)

        def step(carry: tuple) -> tuple:
            v, excess, elapsed, length, before, _, count = carry
            rate = self @ v
            change, solved = self.resolvent(1 / length)(rate, 0.0)
            at_rest = norm(rate) <= eps() ** 0.83 * fastest * size
            # Steps lengthen only while progress is slow, as long ones let rounding shift totals.
            longer = length * jnp.where(norm(rate) < 0.05 * before, 1.0, 10.0)
            moved = v + change, excess - elapsed * change, elapsed + length
            return *moved, longer, norm(rate), at_rest & solved, jnp.where(solved, count + 1, 2**30)

        zero = jnp.zeros(())
        start = v, jnp.zeros_like(v), zero, 10 / fastest, zero, jnp.array(False), 0
        end, excess, *_, found, _ = lax.while_loop(
            lambda carry: ~carry[-2] & (carry[-1] < _MOST_RELAXATIONS), step, start
        )
        return end, excess, found


Operator = Dense | MatrixFree


def _labels(sizes: Sequence[int]) -> Array:
    return jnp.asarray(np.repeat(np.arange(len(sizes), dtype="i4"), sizes))


def products(
    function: Product, point: Vector, rows: Sequence[int], groups: Sequence[int]
) -> MatrixFree:
    product = jax.linearize(function, point)[1]
    transposed = jax.linear_transpose(product, point)
    return MatrixFree(product, lambda v: transposed(v)[0], rows, groups)
