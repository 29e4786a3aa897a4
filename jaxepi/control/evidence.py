"""Controls, with what is known of their optimality."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.control.box import Box, Input, Inputs
from jaxepi.control.descent import History
from jaxepi.control.lagrangian import Outcome
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import Objective
from jaxepi.integrate.steps import Number
from jaxepi.tracing.flow import xp


class Candidate(NamedTuple):
    mesh: Mesh
    controls: Inputs
    cost: Number
    scale: Number  # what the errors are relative to
    costates: Float[Array, "intervals+1 d"]
    multipliers: Multipliers
    history: History
    residual: Number
    mesh_error: Number
    code: Int[Array, ""]
    box: Box
    slope: Inputs  # of the Hamiltonian in each control
    curvature: Inputs
    final: Input  # its minimiser at the horizon


class Advice(NamedTuple):
    """Where a candidate falls short. Errors are relative to its scale."""

    mesh_errors: Float[Array, " intervals"]  # what a finer mesh offers on each interval
    step_error: Number  # what the steps' errors may have left in the cost
    response: Inputs  # the controls that minimise the Hamiltonian


def examine(
    objective: Objective, mesh: Mesh, outcome: Outcome, least_scale: Number
) -> tuple[Candidate, Advice]:
    path, history, multipliers, excess = outcome
    optimality = objective.augmented(multipliers).optimality(mesh, path)
    cost, gaps, step_error, gradient, costates = optimality
    cost = xp.where(xp.isfinite(path.merit), cost, np.inf)
    scale, multipliers = xp.maximum(abs(cost), least_scale), excess.updated(multipliers)
    residual, mesh_errors = gaps.on_mesh.sum() / scale, gaps.off_mesh / scale
    if not excess.is_empty:
        residual += excess.complementarity(mesh, multipliers) / scale
        mesh_errors += excess.value_of_slack(mesh, multipliers) / scale
    lengths = xp.where(mesh.lengths > 0, mesh.lengths, np.inf)[:, None]
    slopes = objective.problem.box, gradient / lengths, gaps.curvature / lengths, gaps.final
    judged = residual, mesh_errors.sum(), path.code, *slopes
    found = Candidate(mesh, path.controls, cost, scale, costates, multipliers, history, *judged)
    return found, Advice(mesh_errors, step_error / scale, gaps.response)
