"""Where R0 crosses one, and which way the endemic branch leaves (Castillo-Chavez and Song 2004)."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.continuation import Tracer
from jaxepi.analysis.reduction import Reduction
from jaxepi.analysis.system import HostSystem
from jaxepi.analysis.threshold import Threshold, host_threshold
from jaxepi.compiling.jit import compiled
from jaxepi.model.base import Model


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


def threshold_with(model: Model, parameter: str, value: float) -> Threshold:
    return host_threshold(HostSystem(model.replace({parameter: value})))


def find_threshold(
    model: Model, parameter: str, value: float, span: tuple[float, float] | None
) -> float | None:
    """The value nearest the present one at which R0 is one."""
    from scipy.optimize import brentq  # which is slow to import

    if span is None:
        decades = 10.0 ** np.arange(-14, 14.1, 0.25)
        near_one = (
            1 - decades[decades < 1]
        )  # a share, such as coverage, may have to be almost total
        grid = np.concatenate([(value or 1.0) * decades, np.linspace(0, 1, 21), near_one])
    else:
        grid = spread(span)
    grid = np.unique(grid)

    @functools.cache
    def excess(p: float) -> float:
        return float(threshold_with(model, parameter, p).value) - 1

    remoteness = np.abs(np.arange(len(grid) - 1) + 0.5 - np.searchsorted(grid, value))
    for k in np.argsort(remoteness, kind="stable"):
        if np.sign(excess(grid[k])) * np.sign(excess(grid[k + 1])) <= 0:
            return brentq(excess, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-14, disp=False)
    return None


@compiled
def _bends(model: Model, parameter: str, reduction: Reduction, point: Any, along: Any) -> Array:
    """The derivative of the Jacobian along a direction, in the compartments and the parameter."""

    def residual(w: Array) -> Array:
        return reduction.residual(model.replace({parameter: w[-1]}), w[:-1])

    return jax.jvp(jax.jacfwd(residual), (point,), (along,))[1][:, :-1]


def centre(tracer: Tracer, threshold: float) -> Centre | None:
    """The coefficients a and b, or `None` if zero is not a simple eigenvalue."""
    model, parameter, reduction = tracer.system.model, tracer.parameter, tracer.reduction
    y = threshold_with(model, parameter, threshold).disease_free.x[reduction.active]
    point, sick = np.append(y, threshold), tracer.infected[:-1]
    extended = tracer.linearise(point)[1]
    slopes, push = extended[:, :-1], extended[:, -1]
    block, rest = slopes[np.ix_(sick, sick)], slopes[np.ix_(~sick, ~sick)]
    rates = np.sort(np.abs(np.concatenate([np.linalg.eigvals(block), np.linalg.eigvals(rest)])))
    # A repeated zero can show as eigenvalues as large as the root of rounding.
    singular = np.linalg.matrix_rank(rest) < len(rest) if len(rest) else False
    if singular or (len(rates) > 1 and rates[1] <= 1e-11 * np.abs(slopes).max()):
        return None
    v, w, shift = np.zeros((3, len(y)))
    for vector, matrix in ((w, block), (v, block.T)):
        values, vectors = np.linalg.eig(matrix)
        vector[sick] = np.abs(vectors[:, np.argmin(np.abs(values))])
    w /= w.sum()
    v /= v @ w
    w[~sick] = -np.linalg.solve(rest, slopes[np.ix_(~sick, sick)] @ w[sick])
    shift[~sick] = -np.linalg.solve(rest, push[~sick])  # of the disease-free state
    a, b = (
        v[:, None] * np.asarray(_bends(model, parameter, reduction, point, along)) * w
        for along in (np.append(w, 0.0), np.append(shift, 1.0))
    )
    return Centre(y, w, float(a.sum()), float(b.sum()), abs(a.sum()) <= 1e-11 * np.abs(a).sum())
