"""The forward-backward sweep exactly as Lenhart and Workman (2007) give it, with no safeguard."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Input, Inputs
from jaxepi.control.descent import History
from jaxepi.control.evidence import Candidate, examine
from jaxepi.control.excess import Excess
from jaxepi.control.hamiltonian import costate_equations
from jaxepi.control.lagrangian import Outcome
from jaxepi.control.mesh import mesh_through
from jaxepi.control.minimise import one_at_a_time
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import Cost
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import follow
from jaxepi.errors import ModelError
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Number, Time, Vector
from jaxepi.limits import MAX_INTERVALS
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.goal import sense
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import precision
from jaxepi.tracing.program import stamp

Series = Float[Array, "times size"]


class TextbookSweep(eqx.Module):
    """The classical sweep: RK4 on an even mesh, new controls averaged with the old, and a stop
    when states, costates and controls all change little. It may oscillate or overflow.

    Attributes:
        steps: the number of RK4 steps.
        change: stop when the sum of changes in each series is below this share of its sum.
        weight: the share of the new control in the average.
        costate_equations: replaces `jaxepi.costate_equations`, to try a derivation by hand.
        control_update: replaces `jaxepi.control_update`; its result is clipped to the bounds.
    """

    steps: int = eqx.field(static=True, default=1000)
    change: float = eqx.field(static=True, default=1e-3)
    weight: float = eqx.field(static=True, default=0.5)
    costate_equations: Callable[..., Values] = eqx.field(static=True, default=costate_equations)
    control_update: Callable[..., Values] | None = eqx.field(static=True, default=None)

    name: ClassVar[str] = "sweep"
    max_iterations: ClassVar[int] = 500

    def __check_init__(self) -> None:
        if not (isinstance(self.steps, int) and 1 <= self.steps <= MAX_INTERVALS):
            raise ModelError(f"`steps` must be from 1 to {MAX_INTERVALS:,}, not {self.steps}.")
        if not (0 < self.weight <= 1 and 0 < self.change < 1):
            raise ModelError("`weight` must be in (0, 1], and `change` in (0, 1).")


class _State(NamedTuple):
    controls: Inputs
    states: Series
    costates: Series
    history: History
    done: Bool[Array, ""]


def _runge_kutta(
    slope: Callable[[Time, Vector, Vector], Vector], times: Array, start: Vector, forcing: Series
) -> Series:
    """RK4 over the times, with the forcing averaged at the middle of each step."""

    def step(y: Vector, ends: tuple) -> tuple[Vector, Vector]:
        t0, t1, w0, w1 = ends
        h = t1 - t0

        def stage(k: Vector, s: Number) -> tuple[Vector, Vector]:
            k = slope(t0 + s * h, y + s * h * k, (1 - s) * w0 + s * w1)
            return k, k

        _, k = lax.scan(stage, jnp.zeros_like(y), jnp.array([0.0, 0.5, 0.5, 1.0]))
        y = y + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        return y, y

    _, rest = lax.scan(step, start, (times[:-1], times[1:], forcing[:-1], forcing[1:]))
    return jnp.concatenate([start[None], rest])


def stamp_of(options: TextbookSweep, model: Model) -> str:
    """Of the laws that are given by hand, which may read globals."""
    if options.costate_equations is costate_equations and options.control_update is None:
        return ""

    def laws(model: Model, t: Time) -> object:
        x, update = model.initial_state(), options.control_update
        return options.costate_equations(model, t, x, model.held, x), update and update(
            model, t, x, x
        )

    return stamp(laws, model, np.zeros(()))


@functools.partial(compiled, whole_models=True)
def textbook_sweep(
    problem: Problem,
    options: TextbookSweep,
    guess: Inputs,
    tolerance: Number,
    max_iterations: int,
    stamp: str,
) -> Candidate:
    """The sweep's result, and whether it was too stiff to examine. Its controls are linear between
    knots."""
    model, box, n = problem.model, problem.box, problem.compartments
    states_of, controls_of = state_layout(model), control_layout(model)
    times = problem.horizon * (jnp.arange(options.steps + 1) / options.steps)
    z0 = problem.start()

    def forward(controls: Inputs) -> Series:
        return _runge_kutta(lambda t, z, u: problem.field(u)(t, z), times, z0, controls)

    def costate_slope(t: Time, costate: Vector, point: Vector) -> Vector:
        x, u = states_of.unflatten(point), controls_of.unflatten(box.interior(point[len(z0) :]))
        return states_of.flatten(
            options.costate_equations(model, t, x, u, states_of.unflatten(costate))
        )

    def respond(t: Time, z: Vector, costate: Vector, u: Input) -> Input:
        if options.control_update is None:
            weights = sense(model) * jnp.append(costate, 1.0)
            return one_at_a_time(lambda v: problem.hamiltonian(t, z, v, weights), box, u)[0]
        law = options.control_update(model, t, states_of.unflatten(z), states_of.unflatten(costate))
        return box.clip(controls_of.flatten({**model.held, **law}))

    def iterate(old: _State) -> _State:
        states = forward(old.controls)
        final = sense(model) * jax.grad(problem.cost)(states[-1])[:n]
        points = jnp.concatenate([states, old.controls], 1)
        costates = _runge_kutta(costate_slope, times[::-1], final, points[::-1])[::-1]
        response = lax.map(lambda at: respond(*at), (times, states, costates, old.controls))
        controls = box.clip(options.weight * response + (1 - options.weight) * old.controls)
        new = jnp.concatenate([controls, states[:, :n], costates], 1)
        before = jnp.concatenate([old.controls, old.states[:, :n], old.costates], 1)
        settled = jnp.all(jnp.abs(new - before).sum(0) <= options.change * jnp.abs(new).sum(0))
        finite = jnp.isfinite(new).all()
        controls = jnp.where(finite, controls, old.controls)
        history = old.history.append(problem.cost(states[-1]))
        return _State(controls, states, costates, history, settled | ~finite)

    blank = jnp.zeros((len(times), len(z0)))
    last = lax.while_loop(
        lambda state: ~state.done & (state.history.length < max_iterations),
        iterate,
        _State(guess, blank, blank[:, :n], History.empty(max_iterations), jnp.array(False)),
    )
    cost = problem.cost(forward(last.controls)[-1])

    # The evidence does not rely on RK4, nor on costate equations given by hand.
    mesh = mesh_through(problem, times[1:-1], options.steps)
    stepwise = jax.vmap(lambda u: jnp.interp(mesh.middles, times, u), 1, 1)(last.controls)
    path = follow(problem, mesh, stepwise, jnp.asarray(1e-8, float))
    none = Multipliers.zero(mesh.capacity, 0, 0, 1.0)
    outcome = Outcome(path, last.history.append(cost), none, Excess.like(none))
    least_scale = 1e-3 * jnp.abs(last.history.costs[0]) + precision().tiny
    found, _ = examine(Cost(problem), mesh, outcome, least_scale)
    overflowed = ~(jnp.isfinite(cost) & jnp.isfinite(last.costates).all())
    code = jnp.select(
        [path.code == Code.STIFF, overflowed, ~last.done, ~(found.residual <= tolerance)],
        [Code.STIFF, Code.SWEEP_OVERFLOW, Code.ITERATION_LIMIT, Code.NOT_OPTIMAL],
        path.code,
    )
    rows = jnp.searchsorted(mesh.knots, (times[1:] + times[:-1]) / 2) - 1
    return found._replace(
        slope=found.slope[rows],
        curvature=found.curvature[rows],
        mesh=mesh._replace(knots=times, used=jnp.asarray(options.steps, jnp.int32)),
        controls=last.controls,
        costates=sense(model) * last.costates,
        cost=cost,
        multipliers=Multipliers.zero(options.steps, 0, 0, 1.0),
        code=code.astype(jnp.int32),
    )
