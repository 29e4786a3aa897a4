"""The sample-average approximation of a robust problem: one policy tried on many members."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.compiling.jit import compiled
from jaxepi.control.adjoint import adjoint
from jaxepi.control.box import Input, Inputs
from jaxepi.control.excess import Excess, excess_of
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import Optimality, extremal
from jaxepi.control.pontryagin import Extremal, curvature, gaps
from jaxepi.control.problem import Problem
from jaxepi.control.request import Request
from jaxepi.control.rollout import Path, follow
from jaxepi.control.verify import Verdict, verify
from jaxepi.decision.risk import Costs, smooth_tail_mean
from jaxepi.integrate.linear import get
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.steps import Number, Time
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import fetch, on_cpu, precision

_SMOOTHING = 0.02  # of the tail's edge, as a share of the spread of costs


class _Record(NamedTuple):
    """In place of the members' steps, which would fill memory, what lets each be run again."""

    costs: Costs
    rtol: Number


class SampleAverage(NamedTuple):
    """An `Objective`: the risk over the members, each of which has constraints of its own.

    `problem` is the nominal one. The constraints of all members stand side by side.
    """

    problem: Problem
    request: Request
    draws: Values
    level: Number
    multipliers: Multipliers | None = None

    @property
    def members(self) -> int:
        return len(next(iter(self.draws.values())))

    def constraint_counts(self) -> tuple[int, int]:
        size = self.problem.constraints.size
        return self.members * size("path"), self.members * size("total", "final")

    def augmented(self, multipliers: Multipliers) -> "SampleAverage":
        return self._replace(multipliers=multipliers) if self.problem.constraints.any else self

    def follow(self, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
        meanwhile = functools.partial(self.compile_ahead, mesh)
        return _follow.overlapping(meanwhile, self, mesh, controls, rtol).fetched()

    def slopes(self, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
        return fetch(_slopes(self, mesh, path))

    def excess(self, mesh: Mesh, path: Path) -> Excess:
        return fetch(_excess(self, mesh, path))

    def optimality(self, mesh: Mesh, path: Path) -> Optimality:
        return fetch(_optimality(self, mesh, path))

    def compile_ahead(self, mesh: Mesh, path: Path) -> None:
        _slopes.ahead(self, mesh, path)
        _optimality.ahead(self, mesh, path)

    def verdicts(self, policy: Policy) -> Verdict:
        return fetch(_verdicts(self, policy))

    def through_every_date(self) -> Problem:
        """The nominal problem with the members' stops too, since events must fall on knots."""
        schedule = self.problem.schedule
        if not self.problem.has_events:
            return self.problem
        stops = np.unique(np.append(schedule.stops, np.asarray(_stops(self))))
        stops = np.pad(stops, (0, 2 ** len(stops).bit_length() - len(stops)), "edge")
        return self.problem._replace(schedule=schedule._replace(stops=stops))  # type: ignore[arg-type]

    def risk(self, costs: Costs) -> Number:
        spread = jnp.sqrt(costs.var() + (1e-3 * costs.mean()) ** 2 + precision().tiny ** 0.5)
        return smooth_tail_mean(costs, self.level, _SMOOTHING * spread)

    def each(self, function: Callable[..., Any], *columns: Any) -> Any:
        """`function(problem, *row)` for each member."""
        every, count = self.multipliers, self.members

        def member(values: Values, own: Any, *row: Any) -> Any:
            problem = self.request._replace(model=self.request.model.replace(values)).problem()
            multipliers = every and Multipliers._make([*own, every.penalty])
            box = self.problem.box.holding(problem.model, self.request.free)
            problem = problem._replace(box=box, solver=self.problem.solver)
            return function(problem._replace(multipliers=multipliers), *row)

        split = every and [by_member(x, count) for x in every[:-1]]
        inputs: tuple[Any, ...] = (self.draws, split, *columns)
        if on_cpu():  # where one after another is faster
            return jax.lax.map(lambda row: member(*row), inputs)
        return jax.vmap(member)(*inputs)

    def backward(self, mesh: Mesh, path: Path, function: Callable[..., Any]) -> Any:
        """`function(problem, mesh, path, adjoint)` for each member, weighted as in the risk."""
        record: Any = path.steps

        def member(problem: Problem, weight: Number) -> Any:
            own = follow(problem, mesh, problem.box.clip(path.controls), record.rtol)
            weighted = problem._replace(weight=weight)
            return function(weighted, mesh, own, adjoint(weighted, mesh, own))

        return self.each(member, jax.grad(self.risk)(record.costs))


def by_member(values: Array, members: int) -> Array:
    """From members side by side on the last axis, to a leading axis of members."""
    return values.reshape(*values.shape[:-1], members, values.shape[-1] // members).transpose(
        values.ndim - 1, *range(values.ndim - 1), values.ndim
    )


def _side_by_side(values: Array) -> Array:
    moved = jnp.moveaxis(values, 0, -2)
    return moved.reshape(*moved.shape[:-2], moved.shape[-2] * moved.shape[-1])


@compiled
def _stops(sample: SampleAverage) -> Array:
    return sample.each(lambda problem: problem.schedule.stops)


@compiled
def _follow(sample: SampleAverage, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
    def member(problem: Problem) -> tuple[Array, ...]:
        path = follow(problem, mesh, problem.box.clip(controls), rtol)
        cost = problem.cost(get(path.steps.nodes, mesh.used))
        return cost, path.merit - cost, path.code

    costs, penalties, codes = sample.each(member)
    merit = jnp.where(codes.any(), jnp.inf, sample.risk(costs) + penalties.sum())
    return Path(controls, merit, codes.max(), _Record(costs, rtol))  # type: ignore[arg-type]


@compiled
def _slopes(sample: SampleAverage, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
    found = sample.backward(mesh, path, lambda *a: (a[-1].gradient, curvature(extremal(*a))))
    return found[0].sum(0), found[1].sum(0)


@compiled
def _excess(sample: SampleAverage, mesh: Mesh, path: Path) -> Excess:
    def member(problem: Problem) -> Excess:
        own = follow(problem, mesh, problem.box.clip(path.controls), path.steps.rtol)
        return excess_of(problem, mesh, own)

    return jax.tree.map(_side_by_side, sample.each(member))


@compiled
def _optimality(sample: SampleAverage, mesh: Mesh, path: Path) -> Optimality:
    def lagrangian(k: Array, t: Time, z: Array, u: Input, costates: Array) -> Number:
        def member(problem: Problem, z: Array, costate: Array) -> Number:
            return problem.lagrangian(k, t, z, problem.box.clip(u), costate)

        return sample.each(member, z, costates).sum()

    series, found = sample.backward(mesh, path, lambda *a: (extremal(*a)[-3:], a[3]))
    series = jax.tree.map(lambda x: x.swapaxes(0, 1), series)
    along = Extremal(lagrangian, sample.problem.box, mesh, path.controls, *series)
    gap = gaps(along, found.gradient.sum(0), off_mesh=mesh.period is None)
    record: Any = path.steps
    sums = found.error.sum(), found.gradient.sum(0), found.costates.sum(0)
    return Optimality(sample.risk(record.costs), gap, *sums)


@compiled
def _verdicts(sample: SampleAverage, policy: Policy) -> Verdict:
    return sample.each(lambda problem: verify_member(sample.request, problem, policy))


def verify_member(request: Request, problem: Problem, policy: Policy) -> Verdict:
    """A policy's free controls on another problem, whose model keeps its own held ones."""
    values = {
        name: jnp.where(request.free[name], u, problem.model.held[name])
        for name, u in policy.values.items()
    }
    return verify(problem, Policy(policy.t, values), request.tolerance)
