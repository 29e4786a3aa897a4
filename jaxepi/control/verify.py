"""A policy's true cost and constraints, by an integration that no method takes part in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.compiling.jit import compiled
from jaxepi.control.constraints import feasible
from jaxepi.control.problem import Problem, Totals
from jaxepi.control.replay import Accounts, replay
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.policy import Policy, unchecked_policy
from jaxepi.integrate.run import Run
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.steps import Number, Vector, inside
from jaxepi.model.base import control_layout
from jaxepi.model.goal import sense
from jaxepi.model.latched import unlatched
from jaxepi.tracing.flow import fetch, precision, xp

_SAMPLES = 8
_FRACTIONS = np.linspace(0, 1, _SAMPLES + 1)


class Verdict(NamedTuple):
    cost: Number
    nodes: Float[Array, "knots d"]
    at_knots: Float[Array, "intervals 2 paths"]
    excess: Vector  # the worst of each constraint: path, total, final
    code: Int[Array, ""]


def _highest(samples: Float[Array, "intervals samples paths"]) -> Vector:
    """The greatest of evenly spaced samples, raised to the top of a parabola through a summit."""
    before, here, after = samples[:, :-2], samples[:, 1:-1], samples[:, 2:]
    curvature = 2 * here - before - after
    summit = (jnp.abs(after - before) < 2 * curvature) & (curvature > 0)
    rise = (after - before) ** 2 / (8 * jnp.where(summit, curvature, 1.0))
    return jnp.maximum(samples.max((0, 1)), (here + jnp.where(summit, rise, 0.0)).max((0, 1)))


def verify(problem: Problem, policy: Policy, tolerance: Number) -> Verdict:
    """The policy's mesh ends at the horizon, and includes the model's jumps."""
    run = replay(*_arguments(problem, policy, tolerance))
    give_up_if_stiff(code := fetch(run.code))
    at_knots, worst = xp.zeros((len(policy.t) - 1, 2, 0)), xp.zeros(0)
    if problem.constraints.any:
        at_knots, worst = fetch(_excess(problem._replace(multipliers=None), policy, run))
    nodes = fetch(run.saved)[:: _stride(problem)]
    cost = run.cost if sense(problem.model) > 0 else -fetch(run.cost)
    return Verdict(cost, nodes, at_knots, worst, code)


def _stride(problem: Problem) -> int:
    """The rows saved for each interval. With events its end differs from the start of the next."""
    return _SAMPLES + problem.has_events if problem.constraints.path else 1


def sample_times(knots: Vector, fractions: np.ndarray, horizon: Number) -> Vector:
    """Within each interval, and then the horizon. An interval ends just before any event there."""
    starts, ends = knots[:-1, None], knots[1:, None]
    latest = xp.maximum(starts, ends - 3 * float(precision().eps) ** 0.75 * horizon)
    return xp.append(xp.minimum(starts + (ends - starts) * fractions, latest), knots[-1])


def compile_replay_ahead(problem: Problem, intervals: int) -> None:
    held = problem.model.held
    values = {name: np.zeros((intervals, *u.shape)) for name, u in held.items()}
    policy = unchecked_policy(np.zeros(intervals + 1), values)
    replay.ahead(*_arguments(problem, policy, xp.ones(())))


def _knots(problem: Problem, policy: Policy) -> Float[Array, " knots"]:
    """The last are the horizon itself, which may have a derivative."""
    t = xp.asarray(policy.t)
    return xp.where(t < t[-1], t, problem.horizon)


def _arguments(problem: Problem, policy: Policy, tolerance: Number) -> tuple[Any, ...]:
    model, constraints, times = problem.model, problem.constraints, _knots(problem, policy)
    if constraints.path:
        times = sample_times(times, _FRACTIONS[: _stride(problem)], problem.horizon)
    rtol = xp.minimum(0.01 * tolerance, 0.005 * feasible() if constraints.any else 5e-7)
    counted = xp.zeros(len(unlatched(model).compartments), bool)
    accounts = Accounts(Totals(constraints, problem.horizon), model.held, counted)
    return model, accounts, policy, times, rtol, problem.solver


@compiled
def _excess(problem: Problem, policy: Policy, run: Run) -> tuple[Array, Vector]:
    knots = _knots(problem, policy)
    starts, lengths = knots[:-1, None], jnp.diff(knots)[:, None]
    at_knots, worst = jnp.zeros((len(starts), 2, 0)), jnp.zeros(0)
    if problem.constraints.path:

        def excess(t: Array, z: Vector) -> Vector:
            return problem.path_excess(t, z, control_layout(problem.model).flatten(policy(t)))

        rows = _stride(problem) * np.arange(len(starts))[:, None] + np.arange(_SAMPLES + 1)
        samples = jax.vmap(jax.vmap(excess))(inside(starts, lengths, _FRACTIONS), run.saved[rows])
        samples = jnp.where(lengths[..., None] > 0, samples, -1e9)
        at_knots, worst = samples[:, ::_SAMPLES], _highest(jax.lax.stop_gradient(samples))
    ends = problem.constraints.at_end(problem.model, problem.horizon, run.final)
    return at_knots, nan_unless(run.code == Code.OK, jnp.append(worst, ends))
