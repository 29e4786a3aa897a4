"""Saying why an optimisation cannot succeed, or did not."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Input, Inputs
from jaxepi.control.constraints import Constraints, feasible, sides
from jaxepi.control.optimum import Optimum
from jaxepi.control.problem import Problem
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.status import Code
from jaxepi.model.base import Model, control_layout
from jaxepi.model.constraint import Constraint
from jaxepi.model.goal import decided
from jaxepi.model.layout import Values


@compiled
def _sides_at_start(model: Model, trials: Inputs) -> Values:
    def both(rule: Constraint, flat: Input) -> Array:
        x, u = model.initial_state(), control_layout(model).unflatten(flat)
        return jnp.stack(jnp.broadcast_arrays(*sides(model, rule, jnp.zeros(()), x, u)))

    rules = model.constraints
    return {name: jax.vmap(partial(both, rule), 0, 1)(trials) for name, rule in rules.items()}


def refuse_doomed_start(problem: Problem) -> None:
    """A path constraint that is broken at time zero, and that no control enters, cannot be met."""
    if problem.has_events:  # one at time zero may mend it
        return
    model, box = problem.model, problem.box
    shares = np.cos(np.arange(3)[:, None] + 2.4 * np.arange(len(box.lower))) ** 2
    at_start = _sides_at_start(model, box.lower + shares * box.width)
    for name, scale in problem.constraints.path.items():
        left, right = np.asarray(at_start[name])
        doomed = (np.ptp(left - right, axis=0) == 0) & (
            left[0] - right[0] > feasible() * np.asarray(scale)
        )
        if doomed.any():
            raise ModelError(
                f"The constraint '{name}' is infeasible: it is already broken at time zero, where "
                f"it needs {left[0][doomed][0]:.6g} <= {right[0][doomed][0]:.6g}, and no control "
                "can change the initial state."
            )


def explain(model: Model, best: Optimum) -> str:
    """The model has the strategy's settings."""
    model, code = decided(model, best.decisions), int(best.status.code)
    message = f"The optimisation of {model.name} did not converge: {best.status.message}"
    if code == Code.INFEASIBLE:
        scales = Constraints.of(model, best.t[-1], best.policy(0.0)).scales()
        broken = [
            f"'{name}' by {-np.min(best.slack[name]):.4g}"
            for name, scale in scales.items()
            if not np.all(best.slack[name] >= -feasible() * scale)
        ]
        return (
            f"{model.name} appears infeasible: {best.status.message}. The nearest, which is "
            f"returned, exceeds {' and '.join(broken) or 'them only by a hair'}."
        )
    if not np.isfinite(best.cost):
        try:
            simulate(model, float(best.t[-1]), controls=best.policy)
        except SolveError as error:
            return f"{message}. {error}"
    if code == Code.SWEEP_OVERFLOW:
        return f"{message}. Use more steps, or the safeguarded sweep."
    return (
        f"{message} (cost {best.cost:.8g}, residual {best.residual:.1e}, "
        f"mesh error {best.mesh_error:.1e})."
    )
