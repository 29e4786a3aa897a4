"""Following a branch of equilibria through folds, by pseudo-arclength continuation.

A point is the active compartments followed by the parameter. Length is measured in relative
change, so a branch may span many decades.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.flat import EPS, flat_start
from jaxepi.analysis.reduction import Reduction
from jaxepi.analysis.stability import spectrum
from jaxepi.analysis.system import HostSystem
from jaxepi.analysis.timing import time_at
from jaxepi.compiling.jit import compiled
from jaxepi.model.base import Model, state_layout

_LONGEST = 0.06
_MOST_POINTS = 4000
_TOLERANCE = EPS**0.6
FAINTEST = 1e-8  # infection below this share of the population is the disease-free state


class Point(NamedTuple):
    w: np.ndarray
    tangent: np.ndarray
    eigenvalues: np.ndarray
    physical: bool  # no compartment and no flow is negative

    @property
    def unstable(self) -> int:
        return int((self.eigenvalues.real > 0).sum())


class Curve(NamedTuple):
    points: list[Point]
    folds: list[np.ndarray]
    hopf: list[np.ndarray]
    complete: bool


@compiled
def _linearise(model: Model, parameter: str, reduction: Reduction, w: Any) -> Array:
    """The Jacobian, with further columns for the residual and for the least flow."""

    def residual(w: Array) -> tuple[Array, Array]:
        value = reduction.residual(model.replace({parameter: w[-1]}), w[:-1])
        return value, value

    moved = model.replace({parameter: w[-1]})
    x = flat_start(moved).at[reduction.active].set(jnp.maximum(w[:-1], 0.0))
    flows = moved.flows(
        time_at(moved, reduction.instant), state_layout(model).unflatten(x), moved.held
    )
    least = jnp.array([0.0, *(jnp.min(jnp.asarray(flow[2])) for flow in flows)]).min()
    slopes, value = jax.jacfwd(residual, has_aux=True)(w)
    return jnp.column_stack([slopes, value, jnp.full_like(value, least)])


@dataclass(frozen=True)
class Tracer:
    system: HostSystem
    parameter: str
    reduction: Reduction
    span: tuple[float, float]
    value: float  # of the parameter, in the model as given

    @property
    def infected(self) -> np.ndarray:
        return np.append(self.system.sick[self.reduction.active], False)

    def linearise(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The residual, its Jacobian, and whether any flow is negative."""
        table = np.asarray(_linearise(self.system.pinned, self.parameter, self.reduction, w))
        return table[:, -2], table[:, :-2], table[0, -1] < 0

    @cached_property
    def signed_flows(self) -> bool:
        """Whether the model writes net flows, so that a negative one is no fault."""
        return self.linearise(np.append(self.system.start[self.reduction.active], self.value))[2]

    def size(self, w: np.ndarray) -> np.ndarray:
        low, high = self.span
        floor = 0.0 if low > 0 else 0.01 * (high - low)
        return np.abs(w) + np.append(np.full(len(w) - 1, 1e-13 * np.abs(w[:-1]).max()), floor)

    def correct(self, guess: np.ndarray, direction: np.ndarray) -> Point | None:
        """The equilibrium in the plane through `guess` that is normal to `direction`."""
        size, w = self.size(guess), guess
        normal = direction / size / np.linalg.norm(direction / size)
        for _ in range(12):
            rate, slopes, negative = self.linearise(w)
            if not (np.isfinite(rate).all() and np.isfinite(slopes).all()):
                return None
            rows = np.abs(slopes * size).max(1) + 1e-300
            matrix = np.vstack([slopes * size / rows[:, None], normal])
            right = np.zeros((len(w), 2))
            right[:-1, 0], right[-1, 1] = -rate / rows, 1.0
            try:
                change, tangent = np.linalg.solve(matrix, right).T
            except np.linalg.LinAlgError:
                return None
            w = w + size * change
            if np.abs(change).max() < _TOLERANCE or np.abs(right[:, 0]).max() < 1e-15:
                physical = (w[:-1] > -1e-12 * w[:-1].max()).all() and (
                    self.signed_flows or not negative
                )
                eigenvalues = spectrum(slopes[:, :-1], self.reduction.laws)
                return Point(
                    w, size * tangent / np.linalg.norm(tangent), eigenvalues, bool(physical)
                )
        return None

    def advance(self, point: Point, length: float) -> Point | None:
        guess = point.w + length * point.tangent
        found = self.correct(guess, point.tangent)
        if (
            found is None
            or np.linalg.norm((found.w - guess) / self.size(guess)) > 0.3 * length + 1e-7
        ):
            return None
        return found

    def _bisect(self, point: Point, length: float, sign: Callable[[Point], object]) -> Point:
        near, far, found = 0.0, length, point
        for _ in range(32):
            middle = self.advance(point, (near + far) / 2)
            if middle is None:
                break
            found = middle
            same = sign(middle) == sign(point)
            near, far = ((near + far) / 2, far) if same else (near, (near + far) / 2)
        return found

    def follow(self, start: Point) -> Curve:
        """Follow the tangent until the branch leaves the span, loses its infection, or closes."""
        points, length = [start], _LONGEST / 4
        folds: list[np.ndarray] = []
        hopf: list[np.ndarray] = []
        infected = self.infected
        while len(points) < _MOST_POINTS:
            last = points[-1]
            point = self.advance(last, length)
            if point is None or not point.physical:
                length /= 3
                if length < 1e-7:
                    return Curve(points, folds, hopf, point is not None)
                continue
            if not self.span[0] <= point.w[-1] <= self.span[1]:
                edge = self._bisect(last, length, lambda p: self.span[0] <= p.w[-1] <= self.span[1])
                length = float(np.linalg.norm((edge.w - last.w) / self.size(last.w)))
                point, leaving = edge, True
            else:
                leaving = False
            turn = last.tangent[-1] * point.tangent[-1] / self.size(point.w)[-1] ** 2
            if turn < -1e-22:
                points.append(self._bisect(last, length, lambda p: p.tangent[-1] > 0))
                folds.append(points[-1].w)
            elif abs(point.unstable - last.unstable) == 2:
                crossing = self._bisect(last, length, lambda p: p.unstable)
                critical = crossing.eigenvalues[np.argmin(np.abs(crossing.eigenvalues.real))]
                if abs(critical.imag) > 1e3 * abs(critical.real):
                    points.append(crossing)
                    hopf.append(crossing.w)
            points.append(point)
            faint = point.w[infected].sum() < FAINTEST * point.w[:-1].max()
            fading = faint and point.tangent[infected].sum() < 0
            closed = len(points) > 20 and self.distance(point.w, start.w) < 0.6 * length
            if leaving or fading or closed:
                return Curve(points, folds, hopf, True)
            length = min(1.5 * length, _LONGEST * np.sqrt(len(point.w)) / 2, 0.25)
        return Curve(points, folds, hopf, False)

    def distance(self, w: np.ndarray, others: np.ndarray) -> float:
        return float(np.linalg.norm((np.atleast_2d(others) - w) / self.size(w), axis=1).min())
