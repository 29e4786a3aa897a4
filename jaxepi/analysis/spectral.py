"""The spectral radius of a small matrix from products alone, which every backend has and can
differentiate."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.flat import eps
from jaxepi.integrate.linear import matmul, matvec
from jaxepi.tracing.flow import anywhere, cond, tracing, while_loop, xp

State = TypeVar("State")
_LONGEST_CHAIN = 16  # of like groups, one way, whose powers keep within floating point


def _squarings() -> int:
    return round(-np.log2(eps()))


def repeat(count: int, body: Callable[[Any, State], State], state: State) -> State:
    if tracing():
        return lax.fori_loop(0, count, body, state)
    for k in range(count):
        state = body(k, state)
    return state


def _cycles(matrix: Any) -> Any:
    """Whether each pair of states infect each other, by any route: the irreducible blocks."""
    linked = 1.0 * ((matrix != 0) | np.eye(len(matrix), dtype=bool))
    reach = repeat(len(matrix).bit_length(), lambda _, r: 1.0 * (r @ r > 0), linked)
    return reach * reach.T > 0


def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    value, underflowed = _gelfand(matrix)
    if len(matrix) <= _LONGEST_CHAIN:
        return value
    # Without the one-way links between its blocks, a matrix has the same eigenvalues.
    return cond(
        anywhere(underflowed),
        lambda: xp.where(underflowed, _gelfand(xp.where(_cycles(matrix), matrix, 0.0))[0], value),
        lambda: value,
    )


def _gelfand(matrix: Float[Array, "n n"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Gelfand's limit of |K^N|^(1/N), by repeated squaring, and whether the powers underflowed.

    Unlike power iteration it needs no gap in the spectrum: eigenvalues of either sign, ties
    between strains and reducible matrices all converge, with an error of order 1/N.
    """

    def square(k: Array, carry: tuple) -> tuple:
        power, logarithm, weight, nilpotent = carry
        # Signs are frozen, as an entry at zero may yet have a derivative.
        norm = (xp.where(power < 0, -1.0, 1.0) * power).sum()
        safe = xp.where(norm == 0, 1.0, norm)
        power = power / safe
        # Much later, a zero is only the underflow of a matrix whose top eigenvalue is defective.
        nilpotent = nilpotent | ((norm == 0) & (k <= len(matrix).bit_length()))
        return matmul(power, power), logarithm + weight * xp.log(safe), weight / 2, nilpotent

    start = matrix, xp.zeros((), matrix.dtype), xp.ones((), matrix.dtype), xp.array(False)
    power, logarithm, _, nilpotent = repeat(_squarings(), square, start)
    return xp.where(nilpotent, 0.0, xp.exp(logarithm)), (power == 0).all() & ~nilpotent


def perron_root(matrix: Float[Array, "n n"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The spectral radius of a matrix with no negative entry, and whether it is certain.

    It lies between the least and the greatest of (K v) / v (Collatz and Wielandt). These meet at
    once for the usual matrix of rank one, and otherwise as v follows the powers of K.
    """

    def bracket(power: Array) -> tuple[Array, Array]:
        v = power.sum(1)
        ratios = matvec(matrix, v) / v
        idle = (matrix == 0).all(1)
        low, high = xp.where(idle, np.inf, ratios).min(), xp.where(idle, 0.0, ratios).max()
        return high, high - low <= 16 * eps() * high

    def square(carry: tuple) -> tuple:
        power, value, certain, count = carry
        power = power * (1 / power.sum())
        power = matmul(power, power)
        closer, met = bracket(power)
        return power, xp.where(certain, value, closer), certain | met, count + 1

    _, value, certain, _ = while_loop(
        lambda carry: anywhere(~carry[2]) & (carry[3] < 16), square, (matrix, *bracket(matrix), 0)
    )
    return value, certain & xp.isfinite(value) & (matrix >= 0).all()


def perron_vectors(matrix: np.ndarray, root: float) -> tuple[np.ndarray, np.ndarray]:
    """Right and left eigenvectors, from the powers of K / root + I, which cannot cycle.

    Tied strains share them, where an eigensolver would pick one strain at random.
    """
    power = matrix / root + np.eye(len(matrix))
    for _ in range(_squarings()):
        last, power = power, power @ power
        power /= power.max()
        if power.trace() < 1e-100 and matrix[~(blocks := _cycles(matrix))].any():
            # Like groups in a one-way chain: one of them must stand for all.
            right, left = perron_vectors(np.where(blocks, matrix, 0.0), root)
            chosen = blocks[(right * left).argmax()]
            return right * chosen, left * chosen
        if np.allclose(power, last, 1e3 * eps(), 1e-200):
            break
    return power.sum(1), power.sum(0)
