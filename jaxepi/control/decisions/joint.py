"""Decisions and controls as one programme, where there are constraints.

In a least-time or least-peak problem, the controls alone have either no feasible policy or no cost
to tell policies apart, so they cannot be optimised for each decision in turn. Here the mesh is
small, and is refined by Pontryagin's condition as any other is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxepi.compiling.jit import compiled
from jaxepi.control.adjoint import adjoint
from jaxepi.control.constraints import feasible
from jaxepi.control.decisions.explore import TRUSTED, scale_of, spread
from jaxepi.control.decisions.nested import hold_changes
from jaxepi.control.decisions.programme import Point, descend, multipliers, point_of
from jaxepi.control.decisions.shooting import Shot, shoot, steering
from jaxepi.control.descent import History
from jaxepi.control.evidence import Candidate
from jaxepi.control.excess import shares
from jaxepi.control.mesh import Mesh, pieces_for_cost, split
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import extremal
from jaxepi.control.optimum import Optimum
from jaxepi.control.pontryagin import Gaps, gaps
from jaxepi.control.prepare import trim
from jaxepi.control.problem import Problem
from jaxepi.control.request import Request
from jaxepi.control.rollout import follow
from jaxepi.control.solve import conclude, guessed, mesh_for
from jaxepi.errors import ModelError
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.status import Code
from jaxepi.model.base import as_float, as_leaves, with_fields
from jaxepi.tracing.flow import fetch, first_of, report

# Each iteration costs the cube of the number of variables.
_VARIABLES, _MOST_VARIABLES, _FIRST_INTERVALS = 256, 1024, 24
_SCANNED, _ROUNDS, _ACCURACY = 12, 14, 1e-5
_AIM = 0.002  # the share of the tolerance that the mesh is refined to, while that is cheap


@compiled
def _pontryagin(
    problem: Problem, mesh: Mesh, controls: Any, gradient: Any
) -> tuple[Gaps, Any, Any]:
    """The gaps, with the programme's own gradient, the costates, and the status code."""
    path = follow(problem, mesh, controls, as_float(1e-8))
    backward = adjoint(problem, mesh, path)
    found = gaps(extremal(problem, mesh, path, backward), gradient, off_mesh=mesh.period is None)
    return found, backward.costates, path.code


class _Stage(NamedTuple):
    """The programme on one mesh. Its variables are the decisions, then a row for each interval."""

    shot: Shot
    request: Request
    mesh: Mesh
    free: np.ndarray  # which controls are

    @property
    def decided(self) -> int:
        return len(self.shot.choices.names)

    @property
    def rows(self) -> np.ndarray:
        """The row of variables that each interval takes."""
        rows = np.arange(self.mesh.capacity) if self.mesh.period is None else self.mesh.period
        return np.minimum(rows, self.mesh.capacity - 1)

    @property
    def lengths(self) -> np.ndarray:
        """Of each row."""
        return np.bincount(self.rows, self.mesh.lengths, self.mesh.capacity)

    @property
    def units(self) -> np.ndarray:
        share = self.lengths / self.mesh.knots[-1]
        unit = np.where(share > 0, np.maximum(share, 1e-12) ** -0.5, 0.0)
        return np.append(np.ones(self.decided), np.repeat(unit, self.free.sum()))

    def variables(self, x: np.ndarray) -> np.ndarray:
        return x[self.decided :].reshape(self.mesh.capacity, -1)

    def controls(self, x: np.ndarray) -> np.ndarray:
        steer: Any = self.shot.steering
        return steer.controls + (self.variables(x) @ steer.basis)[self.rows]

    def packed(self, point: np.ndarray, controls: np.ndarray) -> np.ndarray:
        steer: Any = self.shot.steering
        variables = np.zeros((self.mesh.capacity, self.free.sum()))
        scaled = (controls - steer.controls)[:, self.free] / steer.basis.sum(1)
        variables[self.rows[::-1]] = scaled[::-1]
        return np.append(point, np.clip(variables, 0, 1))

    def switches(self, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Where a control would jump between its bounds: within an interval in which it is between
        them, or else where the Hamiltonian's slope in it changes sign."""
        if self.mesh.period is not None:
            return np.zeros(0)
        u, knots, middles = self.variables(x)[: self.mesh.used], self.mesh.knots, self.mesh.middles
        k, j = np.nonzero(np.abs(u[2:] - u[:-2]) > 0.999)
        within = knots[k + 1] + self.mesh.lengths[k + 1] * np.abs(u[k + 2, j] - u[k + 1, j])
        k, j = np.nonzero(np.abs(u[1:] - u[:-1]) > 0.999)
        before, after = (np.abs(slope[:, self.free][k + side, j]) + 1e-300 for side in (0, 1))
        return np.append(within, (middles[k] * after + middles[k + 1] * before) / (before + after))

    def starts(self, start: Point, before: Candidate) -> list[Point]:
        """Near a switch the cost is too flat for a descent to move it. So a control that keeps to
        its bounds is also tried as the slope of the Hamiltonian says."""
        u, used, old = self.variables(start.x).copy(), int(before.mesh.used), before.mesh.middles
        between = self.mesh.lengths @ (np.abs(u - 0.5) < 0.499) / self.mesh.knots[-1]
        switching = (between < 0.1) & ~np.asarray(before.curvature)[:, self.free].any(0)
        if self.mesh.period is not None or not switching.any():
            return [start]
        for j, slope in enumerate(np.asarray(before.slope)[:used, self.free].T):
            u[:, j] = (
                np.interp(self.mesh.middles, old[:used], slope) < 0 if switching[j] else u[:, j]
            )
        return [start, self.evaluate(np.append(start.x[: self.decided], u))]

    def evaluate(self, x: np.ndarray) -> Point:
        found, slopes, _ = shoot(self.shot, x[: self.decided], self.variables(x))
        return point_of(x, found, slopes, np.ones(1))

    def descend(self, start: Point, scale: float, iterations: int) -> tuple[Point, list[float]]:
        # An interval's end mostly repeats the start of the next, and spare ones say nothing.
        table = np.column_stack([start.excess, start.jacobian @ np.cos(np.arange(len(start.x)))])
        rows = np.zeros(len(table), bool)
        rows[np.unique(np.nan_to_num(table).round(9), return_index=True, axis=0)[1]] = True
        accuracy = _ACCURACY * float(self.request.tolerance)
        return descend(self.evaluate, start, scale, accuracy, iterations, self.units, rows)


class Joint:
    """`prepared` gives the request for the model and horizon at a point."""

    def __init__(
        self, shot: Shot, prepared: Callable[[Any, float], Request], most: int | None
    ) -> None:
        self._shot, self._prepared = shot, prepared
        request = self._request(shot.choices.first)
        if request.open_sides is not None:
            raise ModelError("With both decisions and constraints, controls need finite bounds.")
        problem = request.problem()
        self._shot = shot._replace(constraints=problem.constraints)
        self._box, self._free = problem.box, np.asarray(problem.box.width > 0)
        longest = shot.choices.longest(shot.model)
        self._changes = hold_changes(None if request.hold is None else float(request.hold), longest)
        fixed = int((problem.schedule.stops < problem.horizon).sum()) + len(self._changes)
        controls = max(int(self._free.sum()), 1)
        needed = _FIRST_INTERVALS + 2 * fixed if fixed < _FIRST_INTERVALS else 48 + fixed
        self._capacity = max(most or _VARIABLES // controls, needed)
        if self._capacity * controls > _MOST_VARIABLES:
            raise ModelError(
                f"With both decisions and constraints, intervals times free controls may be at "
                f"most {_MOST_VARIABLES:,}, and {shot.model.name} needs {self._capacity:,} times "
                f"{controls:,}. Fix the decisions in a strategy's `set`, and vary them in a loop."
            )

    def _request(self, point: np.ndarray) -> Request:
        model, end = self._shot.choices.applied(self._shot.model, point)
        return self._prepared(model, float(end))._replace(room=self._shot.room)

    def _stage(self, point: np.ndarray, inner: Any) -> _Stage:
        """On a mesh through the stops at this point, and these other knots."""
        request = self._request(point)
        problem, end, changes = request.problem(), float(request.horizon), self._changes
        if inner is None:
            inner = mesh_for(request._replace(hold=None), problem, _FIRST_INTERVALS).knots
        knots = [0.0, end]
        for t in (*problem.schedule.stops, *changes, *inner):  # the first of close ones stays
            if t < end and np.abs(np.subtract(knots, t)).min() > 1e-7 * end:
                knots += [t] * (len(knots) <= self._capacity)
        padded = np.append(np.sort(knots), np.full(self._capacity + 1 - len(knots), end))
        mesh = Mesh(padded, np.array(len(knots) - 1, np.int32))  # type: ignore[arg-type]
        if len(changes):
            mesh = mesh._replace(period=np.searchsorted(changes, mesh.middles).astype(np.int32))  # type: ignore[arg-type]
        base, basis = np.tile(self._box.lower, (mesh.capacity, 1)), np.diag(self._box.width)
        steer = steering(self._shot, point, padded, base, basis[self._free], changes)
        return _Stage(self._shot._replace(steering=steer), request, mesh, self._free)

    def _carried(
        self, old: _Stage, x: np.ndarray, finer: np.ndarray | None
    ) -> tuple[_Stage, Point]:
        """The same policy on its mesh as the decisions have moved it, or on `finer` knots."""
        point = x[: old.decided]
        knots = np.asarray(shoot(old.shot, point, old.variables(x))[2].knots[0])
        stage = self._stage(point, knots if finer is None else finer)
        rows = np.minimum(np.searchsorted(knots, stage.mesh.middles) - 1, old.mesh.used - 1)
        return stage, stage.evaluate(stage.packed(point, old.controls(x)[rows]))

    def _starts(self) -> tuple[list[tuple[_Stage, Point]], float, float]:
        """For each level of the controls, the best decisions of a scan. And the first guess."""
        first, box = self._shot.choices.first, self._box
        stage = self._stage(first, None)
        levels = [box.at(0.5), box.upper, box.lower]
        if stage.request.guess is not None:
            levels = [guessed(stage.request, stage.request.problem(), stage.mesh.middles)]
        points = spread(first, _SCANNED)
        scans = [[stage.evaluate(stage.packed(x, np.asarray(u))) for x in points] for u in levels]
        scale, least = scale_of([point for scan in scans for point in scan])
        starts = [min(scan, key=lambda point: point.merit(scale)) for scan in scans]
        starts += [scans[0][0]] * (starts[0] is not scans[0][0])
        return [self._carried(stage, start.x, None) for start in starts], scale, least

    def solve(self, iterations: int) -> Optimum:
        report("scanning the decisions")
        starts, scale, least = self._starts()
        tried = [(stage, *stage.descend(start, scale, iterations)) for stage, start in starts]
        stage, point, costs = min(tried, key=lambda each: each[1].merit(scale))
        tolerance = float(stage.request.tolerance)
        for left in reversed(range(_ROUNDS)):
            stage, point = self._carried(stage, point.x, None)
            scale = max(abs(point.cost), least)
            found, errors = self._examined(stage, point, scale, costs)
            report("{} intervals, cost {:.8g}", stage.mesh.used, point.cost)
            roomy = 4 * stage.mesh.used < stage.mesh.capacity and errors.sum() > _AIM * tolerance
            if (found.code == Code.OK and not roomy) or not (left and np.isfinite(point.cost)):
                break
            if (point.violation > 0.01 and left < _ROUNDS - 3) or len(costs) >= iterations:
                break
            target: Any = max(errors.sum() / 16, _AIM * tolerance / 2)
            finer = split(stage.mesh, pieces_for_cost(errors, target))[0]
            stage, start = self._carried(
                stage,
                point.x,
                np.append(stage.switches(point.x, np.asarray(found.slope)), finer.knots),
            )
            tries = (
                stage.descend(x, scale, iterations - len(costs)) for x in stage.starts(start, found)
            )
            point, more = min(tries, key=lambda each: each[0].merit(scale))
            costs += more
        best = stage.request.attempted(
            lambda problem: conclude(stage.request, self._own(problem), found, "auto", "constant")
        )
        decisions = as_leaves(self._shot.choices.values(point.x[: stage.decided]))
        return with_fields(trim(best, stage.request.hold), {"decisions": decisions})

    def _own(self, problem: Problem) -> Problem:
        """A limit that is a decision must not change what its excess is measured against."""
        return problem._replace(constraints=self._shot.constraints)

    def _examined(
        self, stage: _Stage, point: Point, scale: float, costs: list[float]
    ) -> tuple[Candidate, Any]:
        """The evidence, and what a finer mesh offers on each interval."""
        mesh, controls, count = stage.mesh, stage.controls(point.x), stage.decided
        outcome, _, remarks = shoot(stage.shot, point.x[:count], stage.variables(point.x))
        prices, left = multipliers(point, scale, stage.units)
        sizes = [part[0].size for part in outcome[1:]]
        path, at_events, ends = np.split(
            np.bincount(point.owners, prices, sum(sizes)), np.cumsum(sizes)[:2]
        )
        path = path.reshape(outcome.path.shape[1:])
        path[0, 0] += at_events
        sides = (path[:, ::2] + path[:, 1:2] / 2) / np.where(shares(mesh) > 0, shares(mesh), np.inf)
        own: Any = Multipliers(sides, ends, 0 * sides, np.array(1e-30))  # type: ignore[arg-type]
        slopes = stage.variables(point.gradient + prices @ point.jacobian)[stage.rows]
        part = mesh.lengths / np.where(mesh.lengths > 0, stage.lengths[stage.rows], np.inf)
        gradient = np.zeros_like(controls)
        gradient[:, self._free] = slopes * part[:, None] / self._box.width[self._free]

        def attempt(problem: Problem) -> tuple[Any, Any]:
            adjoined = self._own(problem)._replace(multipliers=own)
            gap, costates, code = fetch(_pontryagin(adjoined, mesh, controls, gradient))
            give_up_if_stiff(code)
            return gap, costates

        gap, costates = stage.request.attempted(attempt)
        errors = gap.off_mesh + (path.sum(1) * np.maximum(remarks.room[0], 0)).sum(1)
        errors = errors / scale * (mesh.period is None)
        residual = gap.on_mesh.sum() + prices @ np.abs(point.excess)
        residual = (residual + TRUSTED * np.abs(left[:count]).sum()) / scale
        tolerance, lengths = (
            stage.request.tolerance,
            np.where(part > 0, mesh.lengths, np.inf)[:, None],
        )
        faults = [
            (remarks.code[0] != Code.OK, remarks.code[0]),
            (not point.violation <= feasible(), Code.INFEASIBLE),
            (not residual <= tolerance, Code.NOT_OPTIMAL),
            (not errors.sum() <= tolerance, Code.MESH_LIMIT),
        ]
        history: Any = History(np.array(costs), np.array(len(costs)))  # type: ignore[arg-type]
        found: Any = (
            *(mesh, controls, np.array(point.cost), scale, costates, own, history),
            *(residual, errors.sum(), first_of(faults, Code.OK), self._box),
            *(gradient / lengths, gap.curvature / lengths, gap.final),
        )
        return Candidate(*found), errors
