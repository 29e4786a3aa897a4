"""Small dense linear algebra in plain array operations.

A call into LAPACK costs more than the arithmetic at these sizes, and keeps XLA from compiling
the solver's loop into one native function.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.tracing.flow import on_cpu

Carry = TypeVar("Carry")
_SMALL = 24
# From this size XLA hands a sum to a library, which takes ten times as long.
_LARGEST_REDUCTION = 4096


def short_loop(count: int, body: Callable[[Array, Carry], Carry], start: Carry) -> Carry:
    """A CPU compiles a loop faster than its copies. On a GPU each trip costs several launches."""
    return lax.fori_loop(0, count, body, start, unroll=not on_cpu() and 0 < count <= _SMALL)


def get(table: Array, i: Array | int) -> Array:
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


def put(table: Array, i: Array | int, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, i, 0, allow_negative_indices=False)


def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if a.shape[1] > _SMALL:
        return a @ b
    if a.size * b.shape[1] >= _LARGEST_REDUCTION:
        return sum((a[:, k, None] * b[k] for k in range(1, len(b))), a[:, :1] * b[0])
    return (a[:, :, None] * b[None]).sum(1)


def matvec(a: Float[Array, "i k"], v: Float[Array, " k"]) -> Float[Array, " i"]:
    return (a * v).sum(1)


def eliminate(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse by Gauss-Jordan elimination, and the least pivot.

    There is no pivoting: row exchanges would leak the rounding of large compartments into tiny
    ones. Callers notice a bad pivot, by its sign or through their error estimate.
    """
    index = jnp.arange(len(matrix))

    def cross(a: Array, k: Array | int) -> tuple[Array, Array]:
        return get(a, k), lax.dynamic_index_in_dim(a, k, 1, False, allow_negative_indices=False)

    # The pivot's row and column are carried apart, so that the update can be vectorised.
    def sweep(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        a, row, column, least = carry
        here, pivot = index == k, get(row, k)
        row = jnp.where(here, 1.0, row) * (1 / pivot)
        a = jnp.where(here[:, None], row, jnp.where(here, 0.0, a) - column[:, None] * row)
        return a, *cross(a, jnp.minimum(k + 1, len(a) - 1)), jnp.minimum(least, pivot)

    start: tuple[Array, ...] = matrix, *cross(matrix, 0), jnp.array(jnp.inf, matrix.dtype)
    inverted, *_, least = short_loop(len(matrix), sweep, start)
    return inverted, least


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return eliminate(matrix)[0]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


@jax.custom_jvp
def solve_with(
    matrix: Float[Array, "n n"], inverted: Float[Array, "n n"], b: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Solve `matrix @ x = b` given the inverse. Its derivative needs no matrix product."""
    return matvec(inverted, b)


@solve_with.defjvp
def _solve_with_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x = solve_with(*primals)
    return x, matvec(primals[1], tangents[2] - matvec(tangents[0], x))
