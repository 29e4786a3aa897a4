"""The search for endemic equilibria, from many starts at once."""

import numpy as np
from jaxtyping import Float

from jaxepi.analysis.flat import EPS
from jaxepi.analysis.reduction import Reduction
from jaxepi.analysis.system import HostSystem

_ITERATIONS = 90
_PACED = 70  # iterations, after which every step is Newton's
_SLOWING = 0.55  # of the pace, at each iteration
_FADED = EPS**0.8  # infection below this share of the largest compartment is none
_PATIENCE = 5  # iterations for which a start may have none
_WORK = 6144  # starts times compartments, within the limits below


def _newton(
    system: HostSystem, reduction: Reduction, y: np.ndarray, paces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `y`, a step of length 1 / pace, and whether it is already an equilibrium."""
    active, eye = reduction.active, np.eye(y.shape[1])
    plain, own = system.linearise(reduction.embed(system.start, y))
    if len(active) < plain.shape[1]:
        plain, own = plain[:, active], own[:, active[:, None], active]
    totals = reduction.laws.T @ reduction.laws
    rate, slopes = plain - (y - system.start[active]) @ totals, own - totals
    balanced = np.abs(rate) <= EPS**0.65 * np.einsum("pij,pj->pi", np.abs(slopes), y)
    # Judged without the terms for the totals, whose size would hide a fading infection.
    steady = np.abs(plain) <= EPS**0.35 * np.einsum("pij,pj->pi", np.abs(own), y)
    balanced = (balanced & (steady | ~system.sick[active])).all(1)
    size = y + EPS**0.5 * y.max(1, keepdims=True)
    matrix = (np.where(balanced, 0.0, paces)[:, None, None] * eye - slopes) * size[:, None]
    rows = np.einsum("pij->pi", np.abs(matrix))[..., None] + 1e-300
    # The shift lets a continuum of equilibria converge to one of its points.
    matrix, right = matrix / rows + 4 * EPS * eye, rate[..., None] / rows
    try:
        change = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        matrix[np.linalg.slogdet(matrix)[0] == 0] += EPS**0.5 * eye
        lost = ~np.isfinite(np.linalg.slogdet(matrix)[1])  # as where a rate is undefined
        matrix[lost], right[lost] = eye, np.nan
        change = np.linalg.solve(matrix, right)
    return size * change[..., 0], balanced


def _converge(
    system: HostSystem, reduction: Reduction, y: np.ndarray, paces: np.ndarray
) -> np.ndarray:
    """The equilibria that the starts reach, each polished by a step beyond the tolerance.

    A start takes implicit Euler steps of length 1 / pace, which lengthen into Newton's. Those find
    attractors and spirals. A start with no pace takes Newton's steps from the first, which find
    saddles too, deflated (Farrell et al. 2015) to keep off the disease-free state.
    """
    infected = system.sick[reduction.active]
    ends, was_balanced, faded = [y[:0]], np.zeros(len(y), bool), np.zeros(len(y))
    for i in range(_ITERATIONS):
        # A compartment that is only ever approaching zero is at zero.
        faint = (10 * EPS if i >= _ITERATIONS - 5 else EPS**1.4) * y.max(1, keepdims=True)
        y = np.where((y < faint) & ~was_balanced[:, None], 0.0, y)
        change, balanced = _newton(system, reduction, y, paces * _SLOWING**i * (i < _PACED))
        done = balanced & (was_balanced | (i == _ITERATIONS - 1))
        ends.append(y[done])
        growth = 1 + (change @ infected) / (y @ infected)
        change /= np.where((paces == 0) & (np.abs(growth) > 1e-3), growth, 1.0)[:, None]
        y = np.clip(y + change, 0.05 * y, 30 * y + 1e-3 * y.max(1, keepdims=True))
        faded = (faded + 1) * (y @ infected < _FADED * y.max(1))
        going = ~done & (y @ infected > 0) & (faded <= _PATIENCE) & np.isfinite(y).all(1)
        if not going.any():
            break
        y, paces, was_balanced, faded = y[going], paces[going], balanced[going], faded[going]
    return np.concatenate(ends)


def endemic_roots(
    system: HostSystem, reduction: Reduction, hint: np.ndarray | None
) -> Float[np.ndarray, "roots active"]:
    """Distinct equilibria with infection, most infected first. `hint` is a typical state."""
    infected = system.sick[reduction.active]
    x0 = system.start[reduction.active]
    typical = x0 if hint is None else hint[reduction.active]
    scale = max(x0.max(), typical.max()) or 1.0
    count = int(np.clip(_WORK // len(x0), 48, 512))
    rng = np.random.default_rng(0)
    depth = rng.uniform(0.3, 7, (count, 1))
    starts = scale * 10 ** (-depth * rng.uniform(0, 1, (count, len(x0))))
    starts[::2] = np.where(infected, starts[::2], typical + starts[::2])
    starts[::3] *= ~infected | (
        rng.random(starts[::3].shape) < 0.6
    )  # so that a strain may be absent
    starts[0] = x0 + 1e-6 * scale
    paces = np.where(rng.random(count) < 0.4, 10 ** rng.uniform(-3, 3, count), 0.0)
    paces[0] = 1e3
    ends = _converge(system, reduction, starts, paces)
    endemic = ends[:, infected].max(1) > _FADED * ends.max(1)
    bounded = ends.max(1) < 1e15 * scale
    roots: list[np.ndarray] = []
    ends = ends[endemic & bounded & (ends.max(1) > EPS * scale)]
    while len(ends):
        roots.append(root := ends[0])
        ends = ends[~np.isclose(ends, root, EPS**0.35, EPS**0.8 * root.max()).all(1)]
    roots.sort(key=lambda root: -root[infected].sum())
    return np.reshape(roots, (len(roots), len(x0)))
