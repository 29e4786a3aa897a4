"""A policy's true cost and constraints, by an integration that no method takes part in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.control.constraints import FEASIBLE
from jaxepi.control.problem import Problem, Totals
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.solve import MAX_STEPS, Integration, integrate
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Flag, Number
from jaxepi.integrate.steps import Vector, inside
from jaxepi.model.base import control_layout

_SAMPLES = 8


class Verdict(NamedTuple):
    cost: Number
    nodes: Float[Array, "knots d"]
    at_knots: Float[Array, "intervals 2 paths"]
    excess: Vector  # the worst of each constraint: path, total, final
    code: Int[Array, ""]
    too_stiff: Flag


def _highest(samples: Float[Array, "intervals samples paths"]) -> Vector:
    """The greatest of evenly spaced samples, raised to the top of a parabola through a summit."""
    before, here, after = samples[:, :-2], samples[:, 1:-1], samples[:, 2:]
    curvature = 2 * here - before - after
    summit = (jnp.abs(after - before) < 2 * curvature) & (curvature > 0)
    rise = (after - before) ** 2 / (8 * jnp.where(summit, curvature, 1.0))
    return jnp.maximum(samples.max((0, 1)), (here + jnp.where(summit, rise, 0.0)).max((0, 1)))


def verify(problem: Problem, policy: Policy, tolerance: Number) -> Verdict:
    """The policy's mesh ends at the horizon, and includes the model's jumps."""
    model, constraints = problem.model, problem.constraints
    knots = jnp.where(policy.t < policy.t[-1], policy.t, problem.horizon)
    starts, lengths, paths = knots[:-1, None], jnp.diff(knots)[:, None], constraints.size("path")
    count = _SAMPLES if paths else 1
    fractions = np.linspace(0, 1, count + 1)
    times = jnp.append(jnp.minimum(starts + lengths * fractions[:-1], knots[1:, None]), knots[-1])
    rtol = jnp.minimum(0.01 * tolerance, 0.005 * FEASIBLE if constraints.any else 5e-7)
    totals, steps = Totals(constraints, problem.horizon), MAX_STEPS + 4 * len(knots)
    run = integrate(
        Integration(model, policy, totals, times, rtol, steps, implicit=problem.implicit)
    )
    at_knots, worst = jnp.zeros((len(starts), 2, 0)), jnp.zeros(0)
    if paths:

        def excess(t: Array, z: Vector) -> Vector:
            return problem.path_excess(t, z, control_layout(model).flatten(policy(t)))

        rows = count * np.arange(len(starts))[:, None] + np.arange(count + 1)
        samples = jax.vmap(jax.vmap(excess))(inside(starts, lengths, fractions), run.saved[rows])
        samples = jnp.where(lengths[..., None] > 0, samples, -1e9)
        at_knots, worst = samples[:, ::count], _highest(jax.lax.stop_gradient(samples))
    finished = run.code == Code.OK
    worst = nan_unless(finished, jnp.concatenate([worst, problem.end_excess(run.final)]))
    cost = nan_unless(finished, problem.cost(run.final))
    return Verdict(cost, run.saved[::count], at_knots, worst, run.code, run.too_stiff)
