"""Where R0 crosses one, and which way the endemic branch leaves (Castillo-Chavez and Song 2004)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq

from jaxepi.analysis.disease_free import find_disease_free
from jaxepi.analysis.flat import infected_mask
from jaxepi.analysis.reduction import Reduction
from jaxepi.analysis.reproduction import compiled_threshold
from jaxepi.compiling.jit import compiled
from jaxepi.model.base import Model, as_float


class Centre(NamedTuple):
    state: np.ndarray  # disease-free, over the active compartments
    direction: np.ndarray  # the right null vector, with infected entries that add up to one
    a: float
    b: float
    flat: bool  # a cannot be told from zero


def spread(span: tuple[float, float]) -> np.ndarray:
    """Values that cover a range on a linear scale, and on a logarithmic one if it has one."""
    even = np.linspace(*span, 60)
    return np.union1d(even, np.geomspace(*span, 60)) if span[0] > 0 else even


def r0_at(model: Model, parameter: str, value: float) -> float:
    return float(compiled_threshold(model.replace({parameter: value})).value)


def find_threshold(
    model: Model, parameter: str, value: float, span: tuple[float, float] | None
) -> float | None:
    """The value nearest the present one at which R0 is one."""
    if span is None:
        decades = 10.0 ** np.arange(-14, 14.1, 0.25)
        near_one = (
            1 - decades[decades < 1]
        )  # a share, such as coverage, may have to be almost total
        grid = np.concatenate([(value or 1.0) * decades, np.linspace(0, 1, 21), near_one])
    else:
        grid = spread(span)
    grid = np.unique(grid)
    excess = np.array([r0_at(model, parameter, p) for p in grid]) - 1
    crossings = np.flatnonzero(np.sign(excess[:-1]) * np.sign(excess[1:]) <= 0)
    if not len(crossings):
        return None
    k = crossings[np.argmin(np.abs(crossings + 0.5 - np.searchsorted(grid, value)))]
    return brentq(
        lambda p: r0_at(model, parameter, p) - 1,
        grid[k],
        grid[k + 1],
        xtol=1e-300,
        rtol=1e-14,
        disp=False,
    )


@compiled
def _slopes(model: Model, parameter: str, reduction: Reduction, value: Array) -> tuple:
    """The disease-free state and its Jacobian, with their derivatives in the parameter."""

    def at(value: Array) -> tuple[Array, Array]:
        moved = model.replace({parameter: value})
        y = find_disease_free(moved).x[reduction.active]
        return y, jax.jacfwd(lambda y: reduction.residual(moved, y))(y)

    return jax.jvp(at, (value,), (jnp.ones_like(value),))


@compiled
def _bends(model: Model, reduction: Reduction, y: Array, w: Array) -> Array:
    """The derivative of the Jacobian along w."""
    return jax.jvp(jax.jacfwd(lambda y: reduction.residual(model, y)), (y,), (w,))[1]


def centre(model: Model, parameter: str, reduction: Reduction, threshold: float) -> Centre | None:
    """The coefficients a and b, or `None` if zero is not a simple eigenvalue."""
    (y, slopes), (_, drift) = jax.device_get(
        _slopes(model, parameter, reduction, as_float(threshold))
    )
    sick = infected_mask(model)[reduction.active]
    block, rest = slopes[np.ix_(sick, sick)], slopes[np.ix_(~sick, ~sick)]
    rates = np.sort(np.abs(np.concatenate([np.linalg.eigvals(block), np.linalg.eigvals(rest)])))
    if len(rates) > 1 and rates[1] <= 1e-11 * np.abs(slopes).max():
        return None
    v, w = np.zeros((2, len(y)))
    for vector, matrix in ((w, block), (v, block.T)):
        values, vectors = np.linalg.eig(matrix)
        vector[sick] = np.abs(vectors[:, np.argmin(np.abs(values))])
    w /= w.sum()
    v /= v @ w
    w[~sick] = -np.linalg.solve(rest, slopes[np.ix_(~sick, sick)] @ w[sick])
    terms = (
        v[:, None]
        * np.asarray(_bends(model.replace({parameter: threshold}), reduction, y, as_float(w)))
        * w
    )
    a = float(terms.sum())
    return Centre(y, w, a, float(v @ drift @ w), abs(a) <= 1e-11 * np.abs(terms).sum())
