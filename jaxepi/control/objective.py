"""The cost of controls on a mesh, as the search sees it: a few compiled kernels."""

from typing import NamedTuple, Protocol, Self

from jaxtyping import Array

from jaxepi.compiling.flow import fetch
from jaxepi.compiling.jit import compiled
from jaxepi.control.adjoint import Adjoint, adjoint
from jaxepi.control.box import Inputs
from jaxepi.control.excess import Excess, excess_of
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.pontryagin import Extremal, Gaps, curvature, gaps
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Path, follow
from jaxepi.integrate.linear import get
from jaxepi.integrate.stepper import Number


class Optimality(NamedTuple):
    cost: Number  # without the constraints' terms
    gaps: Gaps
    step_error: Number  # what the steps' errors may have added to the cost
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


class Cost(NamedTuple):
    """The `Objective` of one problem."""

    problem: Problem

    def constraint_counts(self) -> tuple[int, int]:
        constraints = self.problem.constraints
        return constraints.size("path"), constraints.size("total", "final")

    def augmented(self, multipliers: Multipliers) -> "Cost":
        constrained = self.problem.constraints.any
        return Cost(self.problem._replace(multipliers=multipliers)) if constrained else self

    def follow(self, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
        return follow(self.problem, mesh, controls, rtol).fetched()

    def slopes(self, mesh: Mesh, path: Path) -> tuple[Inputs, Inputs]:
        backward = adjoint(self.problem, mesh, path)
        return fetch((backward.gradient, _curvature(self.problem, mesh, path, backward)))

    def excess(self, mesh: Mesh, path: Path) -> Excess:
        return fetch(excess_of(self.problem, mesh, path))

    def optimality(self, mesh: Mesh, path: Path) -> Optimality:
        backward = adjoint(self.problem, mesh, path)
        cost, found = fetch(_gaps(self.problem, mesh, path, backward))
        return Optimality(cost, found, fetch(backward.error), backward.costates)


def extremal(problem: Problem, mesh: Mesh, path: Path, backward: Adjoint) -> Extremal:
    series = path.controls, path.steps.nodes, backward.costates
    return Extremal(problem.lagrangian, problem.box, mesh, *series)


@compiled
def _curvature(problem: Problem, mesh: Mesh, path: Path, backward: Adjoint) -> Inputs:
    return curvature(extremal(problem, mesh, path, backward))


@compiled
def _gaps(problem: Problem, mesh: Mesh, path: Path, backward: Adjoint) -> tuple[Number, Gaps]:
    along = extremal(problem, mesh, path, backward)
    found = gaps(along, backward.gradient, off_mesh=mesh.period is None)
    return problem.cost(get(path.steps.nodes, mesh.used)), found
