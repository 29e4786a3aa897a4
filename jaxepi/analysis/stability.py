"""The local stability of an equilibrium."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import zip_longest

import numpy as np
from jaxtyping import Complex, Float

from jaxepi.display.rounding import listed
from jaxepi.display.summary import Summarised, Summary
from jaxepi.model.layout import Values

_LARGEST_POLYNOMIAL = 16


@dataclass(frozen=True, repr=False)
class Equilibrium(Summarised):
    """An equilibrium and its linearisation, without conservation laws and mere accumulators.

    Attributes:
        state: by compartment. One that accumulates for ever, or has no definite level, is left out.
        stable: whether there are eigenvalues, and each has a negative real part.
        eigenvalues: the least stable first. A large model has only the leading ones.
        polynomial: the characteristic polynomial, highest power first; `None` beyond degree 16.
        hurwitz: its Hurwitz determinants. The Routh-Hurwitz condition is that all are positive.
        notes: what had to be assumed.
    """

    state: Values
    stable: bool
    eigenvalues: Complex[np.ndarray, " n"]
    polynomial: Float[np.ndarray, " n+1"] | None
    hurwitz: Float[np.ndarray, " n"] | None
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        leading = [f"{z:.4g}" if z.imag else f"{z.real:.4g}" for z in self.eigenvalues[:3]]
        facts = {"state": listed(self.state), "leading eigenvalues": ", ".join(leading)}
        title = f"Equilibrium, {'stable' if self.stable else 'not stable'}"
        return Summary(title, facts, notes=self.notes)


def spectrum(slopes: np.ndarray, laws: np.ndarray) -> Complex[np.ndarray, " n"]:
    """Eigenvalues on the subspace that the conservation laws leave."""
    if len(laws):
        basis = np.linalg.svd(laws)[2][len(laws) :].T
        slopes = basis.T @ slopes @ basis
    return np.sort_complex(np.linalg.eigvals(slopes))[::-1]


def hurwitz_determinants(polynomial: np.ndarray) -> Float[np.ndarray, " n"]:
    """By Routh's array, in exact arithmetic, as the coefficients span many decades."""
    upper, lower = ([Fraction(c) for c in polynomial[start::2]] for start in (0, 1))
    determinants = np.full(len(polynomial) - 1, np.nan)
    product, largest = Fraction(1), Fraction(np.finfo(float).max)
    for k in range(len(determinants)):
        product *= lower[0]
        determinants[k] = max(-largest, min(product, largest))
        if product == 0:
            break
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=Fraction(0))
        upper, lower = lower, [a - upper[0] * b / lower[0] for a, b in pairs]
    return determinants


def describe(state: Values, eigenvalues: np.ndarray, notes: list[str]) -> Equilibrium:
    small = len(eigenvalues) <= _LARGEST_POLYNOMIAL
    polynomial = np.atleast_1d(np.poly(eigenvalues).real) if small else None
    hurwitz = None if polynomial is None else hurwitz_determinants(polynomial)
    stable = bool(len(eigenvalues) and (eigenvalues.real < 0).all())
    return Equilibrium(state, stable, eigenvalues, polynomial, hurwitz, tuple(notes))
