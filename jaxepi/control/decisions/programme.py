"""A nonlinear programme in a box, solved by SciPy's SLSQP, and its multipliers."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from jaxepi.control.constraints import feasible
from jaxepi.control.decisions.shooting import Outcome
from jaxepi.tracing.flow import is_double

_WORST = 3  # members and groups of each constraint that the programme sees, the worst first
_FAILED = 1e6  # what stands for the scaled cost of a run that failed
_PRICE = 100.0  # of a relative excess, as a multiple of the cost's scale
_ROUNDING = 1e-12  # by which SLSQP stops short of a bound


class Point(NamedTuple):
    """A point, with the programme's value and slopes there."""

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    excess: np.ndarray
    jacobian: np.ndarray
    owners: np.ndarray  # of each excess, its place among one member's, laid out flat

    @property
    def violation(self) -> float:
        return float(self.excess.max(initial=0.0))

    def merit(self, scale: float) -> float:
        """An exact penalty function, beyond an excess that is too small to count."""
        value = self.cost / scale + _PRICE * max(self.violation - feasible() / 10, 0.0)
        return value if np.isfinite(self.cost + self.violation) else np.inf


Evaluate = Callable[[np.ndarray], Point]


def point_of(x: np.ndarray, found: Outcome, slopes: Outcome, weights: np.ndarray) -> Point:
    """`weights` make the members' costs one."""
    excess, jacobian, owners, first = [], [], [], 0
    for values, rows, grouped in zip(found[1:], slopes[1:], (True, True, False), strict=True):
        places = first + np.arange(values[0].size).reshape(values.shape[1:])
        first += places.size
        # Slots down the rows, and across them the candidates for being worst.
        shape = len(values), -1, values.shape[-1] if grouped and values.size else 1
        slots = np.asarray(values).reshape(shape).transpose(1, 0, 2)
        table = slots.reshape(len(slots), shape[0] * shape[2])
        order = np.argsort(-np.nan_to_num(table, nan=np.inf), 1, kind="stable")[:, :_WORST]
        members, groups = np.divmod(order, shape[2])
        index = np.arange(len(table))[:, None] * shape[2] + groups
        excess.append(np.take_along_axis(table, order, 1).ravel())
        flat = np.asarray(rows).reshape(len(values), places.size, len(x))
        jacobian.append(flat[members.ravel(), index.ravel()])
        owners.append(places.ravel()[index.ravel()])
    joined = map(np.concatenate, (excess, jacobian, owners))
    return Point(x, float(weights @ found.cost), weights @ slopes.cost, *joined)


def descend(
    evaluate: Evaluate,
    start: Point,
    scale: float,
    accuracy: float,
    iterations: int,
    units: np.ndarray | None = None,
    rows: np.ndarray | slice = slice(None),
) -> tuple[Point, list[float]]:
    """The best point that is met within the unit box, and the cost at each iteration.

    `units` are the sizes of moves that matter alike; a variable with none stays as it is. `rows`
    are the constraints that count.
    """
    units = np.ones(len(start.x)) if units is None else units
    moved, latest, best, costs = units > 0, start, start, [start.cost]
    unit = units[moved]

    def at(z: np.ndarray) -> Point:
        nonlocal latest, best
        x = start.x.copy()
        inside = np.clip(z * unit, 0, 1)
        x[moved] = np.where(np.minimum(inside, 1 - inside) < _ROUNDING, inside.round(), inside)
        if not np.array_equal(x, latest.x):
            latest = evaluate(x)
            best = min(best, latest, key=lambda point: point.merit(scale))
        return latest

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        point = at(z)
        value = np.nan_to_num(point.cost / scale, nan=_FAILED, posinf=_FAILED, neginf=_FAILED)
        return float(value), _finite(point.gradient[moved] * unit / scale)

    # An excess of thousands is as a logarithm, and is far better predicted by its slope.
    def slack(z: np.ndarray) -> np.ndarray:
        # The two sides of an equality must leave some room between them.
        return feasible() / 100 - _finite(np.arcsinh(at(z).excess[rows]))

    def slack_slopes(z: np.ndarray) -> np.ndarray:
        point = at(z)
        damping = np.hypot(1, point.excess[rows])[:, None]
        return -_finite(point.jacobian[rows][:, moved] * unit / damping)

    rules = [{"type": "ineq", "fun": slack, "jac": slack_slopes}] if start.excess[rows].size else []
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of its own clipping
        minimize(
            cost,
            start.x[moved] / unit,
            jac=True,
            method="SLSQP",
            bounds=Bounds(0 * unit, 1 / unit),
            constraints=rules,
            options={
                "ftol": accuracy if is_double() else max(accuracy, 1e-6),
                "maxiter": iterations,
            },
            callback=lambda z: costs.append(latest.cost),
        )
    return best, costs


def _finite(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.where(np.isfinite(values), values, 0.0), float)


def multipliers(point: Point, scale: float, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that best meet the Karush-Kuhn-Tucker conditions, and the gradient that is left once
    they and the bounds have taken their share."""
    active, moved = point.excess > -10 * feasible(), units > 0
    sides = (point.x > 1 - 1e-7) * 1.0 - (point.x < 1e-7)
    bounds = np.diag(sides)[:, moved & (sides != 0)]
    columns = np.hstack([_finite(point.jacobian[active].T), bounds]) * units[:, None]
    target, prices = -_finite(point.gradient) * units / scale, np.zeros(len(point.excess))
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-12)
    solved = (
        nnls(columns / sizes, target, maxiter=50 * len(sizes))[0] / sizes if len(sizes) else sizes
    )
    prices[active] = solved[: active.sum()] * scale
    return prices, (columns @ solved - target) / np.where(moved, units, 1.0) * scale
