"""The search over a few numbers: a scan of the box, descents, and probes as evidence.

A rule's cost has kinks and jumps where a threshold is just reached, at which slopes prove nothing.
So the evidence is what any of a ladder of probes around the result can still save.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.control.constraints import feasible
from jaxepi.control.decisions.programme import Evaluate, Point, descend, multipliers
from jaxepi.integrate.status import Code
from jaxepi.tracing.flow import report

TRUSTED = 0.1  # the share of a range over which a slope is taken to hold


class Effort(NamedTuple):
    scanned: int  # points for each decision
    starts: int
    probes: tuple[float, ...]  # as shares of each range
    accuracy: float  # of a descent, as a share of the tolerance
    rounds: int = 20


CHEAP = Effort(48, 3, (1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3), 1e-6)
DEAR = Effort(6, 1, (3e-3, 3e-2), 0.02)  # where each point is an optimisation


class Explored(NamedTuple):
    point: Point
    scale: float
    prices: np.ndarray
    residual: float
    costs: list[float]

    def code(self, tolerance: float) -> Code:
        if not np.isfinite(self.point.cost):
            return Code.NOT_FINITE
        if not self.point.violation <= 3 * feasible():
            return Code.INFEASIBLE
        return Code.OK if self.residual <= tolerance else Code.NOT_OPTIMAL


def spread(first: np.ndarray, each: int) -> np.ndarray:
    """The first guess, then Roberts's (2018) additive sequence, which fills a box evenly."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (len(first) + 1))
    steps = np.arange(each * min(len(first), 6))[:, None] / ratio ** np.arange(1, len(first) + 1)
    return np.vstack([first, (0.5 + steps) % 1])


def scale_of(points: list[Point]) -> tuple[float, float]:
    """A typical cost, and the least that errors are measured against."""
    sizes = [abs(point.cost) for point in points if np.isfinite(point.cost) and point.cost]
    typical = float(np.quantile(sizes, 0.25)) if sizes else 1.0
    return typical, 1e-3 * typical


def explore(
    evaluate: Evaluate, first: np.ndarray, tolerance: float, effort: Effort, iterations: int
) -> Explored:
    report("scanning the decisions")
    scanned = [evaluate(x) for x in spread(first, effort.scanned)]
    (scale, least), units = scale_of(scanned), np.ones(len(first))
    ranked = sorted(scanned, key=lambda point: point.merit(scale))
    starts = ranked[: effort.starts] + scanned[: effort.starts > 1]
    if not np.isfinite(ranked[0].merit(scale)):
        return Explored(scanned[0], scale, 0 * scanned[0].excess, np.nan, [])

    def descent(start: Point) -> tuple[Point, list[float]]:
        return descend(evaluate, start, scale, effort.accuracy * tolerance, iterations)

    report("descending in the decisions")
    best, costs = min(map(descent, starts), key=lambda found: found[0].merit(scale))
    for left in reversed(range(effort.rounds)):
        scale = max(abs(best.cost), least)
        prices, slope = multipliers(best, scale, units)
        other = min(_probes(evaluate, best, slope, effort), key=lambda point: point.merit(scale))
        residual = max(best.merit(scale) - other.merit(scale), 0.0)
        if not (left and residual > tolerance / 2 and len(costs) < iterations):
            break
        best, more = descent(other)
        costs += more
    if prices.any():  # probes cannot follow a curved constraint
        residual = max(residual, TRUSTED**2 * np.abs(slope).sum() / scale)
    return Explored(best, scale, prices, residual, costs)


def _probes(evaluate: Evaluate, at: Point, slope: np.ndarray, effort: Effort) -> list[Point]:
    directions = [*np.eye(len(at.x)), *-np.eye(len(at.x))]
    if len(at.x) > 1 and slope.any():
        directions.append(-slope / np.abs(slope).max())
    tried = {tuple(np.clip(at.x + size * d, 0, 1)) for d in directions for size in effort.probes}
    return [at, *(evaluate(np.array(x)) for x in sorted(tried - {tuple(at.x)}))]
