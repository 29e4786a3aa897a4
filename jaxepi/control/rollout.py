"""The forward pass: integrate under a control law, recording each step for the backward pass.

Steps are error-controlled, so that a method cannot lower the cost by exploiting a step that is too
long, and stiffness may come and go with the control.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.control.problem import Problem
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number, Time, Vector
from jaxepi.tracing.flow import fetch

if TYPE_CHECKING:
    from jaxepi.integrate.loops import Attempt

Index = Int[Array, ""]
Law = Callable[[Index, Vector, Input], Input]  # of the interval, the state and the control before
# There is room for four steps an interval, or 2,048. A large model has two, or what fills 8 MB.
_STEPS_PER_INTERVAL, _FEWEST_STEPS, _NUMBERS = (2, 4), 2048, 2**20
# Stiff steps that are taken explicitly before the implicit method is worth compiling.
_PATIENCE = 200
_FIRST_STEP = 1e-3  # as a share of the horizon


class Steps(NamedTuple):
    """What a backward pass needs of the forward one.

    Members of a batch share the numbering of rows, so that none is scattered or gathered. One that
    stood still while others stepped has a row of no length.
    """

    nodes: Float[Array, "intervals+1 d"]  # the extended state at each knot
    first: Int[Array, " intervals+1"]  # each interval's first step
    rows: Float[Array, "steps 3+d"]  # for each: time, length, whether stiff, extended state
    rtol: Number

    def at_side(self, problem: Problem, mesh: Mesh, k: Index, side: int) -> Vector:
        """The state at the start (side 0) or the end of interval k."""
        node = get(self.nodes, k + side)
        return node if side else problem.entering(mesh.knots, k, node)

    def count_in(self, k: Index) -> Index:
        return get(self.first, k + 1) - get(self.first, k)

    def step(self, k: Index, back: Index) -> tuple[Time, Time, Flag, Vector]:
        """A step of interval k, counting back from its last. Past the first, one of no length."""
        real = back < self.count_in(k)
        row = get(self.rows, jnp.where(real, get(self.first, k + 1) - 1 - back, 0))
        return row[0], jnp.where(real, row[1], 0.0), real & (row[2] > 0), row[3:]


class Adjoint(NamedTuple):
    costates: Float[Array, "intervals+1 d"]
    gradient: Inputs
    error: Number  # in the cost: the steps' own error estimates, each weighted by its costate


class Path(NamedTuple):
    controls: Inputs
    merit: Number  # the cost with the constraints' terms; infinite after a failure
    code: Int[Array, ""]
    steps: Steps
    adjoint: Adjoint | None = None  # if the method has it anyway

    def fetched(self) -> "Path":
        """What only kernels read stays on the device."""
        return Path(*fetch(self[:3]), *self[3:])


class _Rows(NamedTuple):
    """The record of steps while it is being written."""

    table: Array
    free: Index  # the next row
    taken: Index  # the steps of this member


def blank_path(problem: Problem, mesh: Mesh) -> Path:
    z0, zero = problem.start(), jnp.zeros((), jnp.int32)
    least, most = (count * mesh.capacity for count in _STEPS_PER_INTERVAL)
    room = max(least, min(max(most, _FEWEST_STEPS), _NUMBERS // len(z0)))
    steps = Steps(
        jnp.tile(z0, (mesh.capacity + 1, 1)),
        jnp.zeros(mesh.capacity + 1, jnp.int32),
        jnp.zeros((room, 3 + len(z0))),
        jnp.zeros(()),
    )
    controls = jnp.tile(problem.box.lower, (mesh.capacity, 1))
    return Path(controls, jnp.zeros(()), zero, steps)


def _noted(rows: _Rows, step: "Attempt") -> tuple[_Rows, Array]:
    before, room = step.before, len(rows.table) - 1
    facts = jnp.stack([before.t, step.after.t - before.t, step.kept * step.trial.stiff])
    # The row after the last kept step is free, so a write there needs no guard.
    table = put(rows.table, rows.free, jnp.concatenate([facts, before.y]))
    free, taken = rows.free + eqxi.unvmap_any(step.kept), rows.taken + step.kept
    greedy = (4 * taken > 3 * room) & eqxi.unvmap_any(4 * taken < room)  # it would stop the others
    return _Rows(table, free, taken), jnp.where((free >= room) | greedy, Code.TOO_MANY_STEPS, 0)


def rollout(problem: Problem, mesh: Mesh, law: Law, rtol: Number, blank: Path) -> Path:
    """Integrate with the law's control held over each interval, writing over `blank`."""
    from jaxepi.integrate.event_solver import EventSolver, StopController
    from jaxepi.integrate.loops import in_lockstep, started  # which import diffrax

    z0, stepper, schedule = problem.start(), problem.stepper(rtol), problem.schedule

    def stepping(u: Input, start: Time, end: Time) -> tuple[EventSolver, StopController]:
        def next_stop(t: Time, z: Vector) -> Time:
            return jnp.minimum(end, schedule.next_stop(t))

        own, first = stepper.with_room(end - start), _FIRST_STEP * problem.horizon
        solver = EventSolver(own, lambda _: problem.field(u), has_memory=False)
        return solver, StopController(own, schedule, next_stop, _PATIENCE, first)

    def interval(k: Index, carry: tuple) -> tuple:
        before, rows, controls, nodes, first, penalties = carry
        last = get(controls, jnp.maximum(k - 1, 0))
        u, end = law(k, before.y, last), get(mesh.knots, k + 1)
        if mesh.period is not None:
            u = jnp.where(mesh.decides(k), u, last)
        solver, controller = stepping(u, before.t, end)
        z = problem.entering(mesh.knots, k, before.y)
        next_end = controller.next_end(before.t, z, before.controller_state)
        before = before._replace(y=z, next_end=next_end)
        at, rows = in_lockstep(solver, controller, before, end, _noted, rows)
        if problem.has_path_penalty:
            sides = enumerate((z, at.y))
            penalties += sum(problem.path_penalty(k, mesh.interval(k), *side, u) for side in sides)
        first = put(first, k + 1, rows.free)
        return at, rows, put(controls, k, u), put(nodes, k + 1, at.y), first, penalties

    zero, nil, (nodes, first, table, _) = jnp.int32(0), jnp.zeros(()), blank.steps
    solver, controller = stepping(problem.box.lower, nil, problem.horizon)
    at = started(solver, controller, nil, z0, solver.init(None, nil, nil, z0, None))
    start = at, _Rows(table, zero, zero), blank.controls, nodes, first, nil
    at, rows, controls, nodes, first, penalties = lax.fori_loop(zero, mesh.span, interval, start)
    merit, code = problem.merit(at.y) + penalties, at.controller_state.code
    code = jnp.where((code == Code.OK) & ~jnp.isfinite(merit), Code.NOT_FINITE, code)
    steps = Steps(nodes, first, rows.table, stepper.default_controller.rtol)
    return Path(controls, jnp.where(code == Code.OK, merit, jnp.inf), code.astype(jnp.int32), steps)


@compiled
def follow(problem: Problem, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
    return rollout(problem, mesh, lambda k, *_: get(controls, k), rtol, blank_path(problem, mesh))
