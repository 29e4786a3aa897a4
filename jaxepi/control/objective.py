"""The cost of controls on a mesh, as the search sees it: a few compiled kernels."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.compiling.jit import compiled, pinned
from jaxepi.control.adjoint import adjoint
from jaxepi.control.box import Inputs
from jaxepi.control.excess import Excess, excess_of
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.pontryagin import Extremal, Gaps, curvature, gaps
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Adjoint, Path, follow
from jaxepi.control.verify import compile_replay_ahead
from jaxepi.integrate.linear import get
from jaxepi.integrate.steps import Number
from jaxepi.tracing.flow import fetch


class Optimality(NamedTuple):
    cost: Number  # without the constraints' terms
    gaps: Gaps
    step_error: Number  # what the steps' errors may have added to the cost
    gradient: Inputs
    costates: Array


class Objective(Protocol):
    """One model's cost, or the risk over many. Small results come as `xp` takes them."""

    @property
    def problem(self) -> Problem: ...

    def constraint_counts(self) -> tuple[int, int]:
        """Of path constraints, and of the others."""

    def augmented(self, multipliers: Multipliers) -> Self: ...

    def follow(self, mesh: Mesh, controls: Inputs, rtol: Number) -> Path: ...

    def slopes(self, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
        """The merit's gradient, and the Hamiltonian's curvature in each control."""

    def excess(self, mesh: Mesh, path: Path) -> Excess: ...

    def optimality(self, mesh: Mesh, path: Path) -> Optimality: ...


class Cost:
    """The `Objective` of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.argument = problem, pinned(problem)

    def constraint_counts(self) -> tuple[int, int]:
        constraints = self.problem.constraints
        return constraints.size("path"), constraints.size("total", "final")

    def augmented(self, multipliers: Multipliers) -> "Cost":
        constrained = self.problem.constraints.any
        return Cost(self.problem._replace(multipliers=multipliers)) if constrained else self

    def follow(self, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
        def meanwhile(path: Path) -> None:
            _slopes.ahead(self.argument, mesh, path)
            self.compile_ahead(mesh, path)

        ahead = None if self.problem.constraints.any else meanwhile
        return follow.overlapping(ahead, self.argument, mesh, controls, rtol).fetched()

    def slopes(self, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
        return fetch(_slopes(self.argument, mesh, path))

    def excess(self, mesh: Mesh, path: Path) -> Excess:
        return fetch(excess_of(self.argument, mesh, path))

    def optimality(self, mesh: Mesh, path: Path) -> Optimality:
        found = _optimality(self.argument, mesh, path)
        return Optimality(*fetch(found[:-1]), found.costates)

    def compile_ahead(self, mesh: Mesh, path: Path) -> None:
        """Start on the kernels that will examine a path of this shape."""
        _optimality.ahead(self.argument, mesh, path)
        if self.problem.constraints.any:
            excess_of.ahead(self.argument, mesh, path)
        compile_replay_ahead(self.problem, mesh.capacity)


def extremal(problem: Problem, mesh: Mesh, path: Path, backward: Adjoint) -> Extremal:
    series = path.controls, path.steps.nodes, backward.costates

    def across(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return problem.entering(mesh.knots, *row[:2]), problem.arriving(mesh.knots, *row)

    rows = jnp.arange(mesh.capacity + 1), *series[1:]
    jumps = lax.map(across, rows) if problem.has_events else None
    return Extremal(problem.lagrangian, problem.box, mesh, *series, jumps)


@compiled
def _slopes(problem: Problem, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
    backward = adjoint(problem, mesh, path)
    return backward.gradient, curvature(extremal(problem, mesh, path, backward))


@compiled
def _optimality(problem: Problem, mesh: Mesh, path: Path) -> Optimality:
    backward = path.adjoint or adjoint(problem, mesh, path)
    along = extremal(problem, mesh, path, backward)
    found = gaps(along, backward.gradient, off_mesh=mesh.period is None)
    cost = problem.cost(get(path.steps.nodes, mesh.used))
    return Optimality(cost, found, backward.error, backward.gradient, backward.costates)
