"""The forward pass: integrate under a control law, recording each step for the backward pass.

Steps are error-controlled, so that a method cannot lower the cost by exploiting a step that is too
long, and stiffness may come and go with the control.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.control.problem import Problem
from jaxepi.integrate.course import SHORTEST_STEP
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.status import Code
from jaxepi.integrate.stepper import Flag, Memory, Number, Stepper, next_length
from jaxepi.integrate.steps import Time, Vector
from jaxepi.tracing.flow import fetch

Index = Int[Array, ""]
Law = Callable[[Index, Vector, Input], Input]  # of the interval, the state and the control before
# There is room for four steps an interval, or 2,048. A large model has two, or what fills 8 MB.
_STEPS_PER_INTERVAL, _FEWEST_STEPS, _NUMBERS = (2, 4), 2048, 2**20
# Stiff steps that are taken explicitly before the implicit method is worth compiling.
_PATIENCE = 200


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
    too_stiff: Flag  # it was given up, for want of the implicit method
    steps: Steps
    adjoint: Adjoint | None = None  # if the method has it anyway

    def fetched(self) -> "Path":
        """What only kernels read stays on the device."""
        return Path(*fetch(self[:4]), *self[4:])


class _Cursor(NamedTuple):
    t: Time
    h: Time
    z: Vector
    memory: Memory
    taken: Index  # by this member
    row: Index  # the next that is free
    stiff_steps: Index
    code: Int[Array, ""]
    rows: Array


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
    return Path(controls, jnp.zeros(()), zero, jnp.array(False), steps)


def _attempt(problem: Problem, stepper: Stepper, u: Input, end: Time, at: _Cursor) -> _Cursor:
    live = (at.t < end) & (at.code == Code.OK)
    h, t = problem.schedule.fitted(at.t, at.h, jnp.minimum(end, problem.schedule.next_stop(at.t)))
    h = jnp.where(live, h, 0.0)
    trial = stepper.attempt(problem.field(u), at.t, h, at.z, at.memory, end - at.t)
    keep = live & (trial.error < 1)
    h_next, taken = jnp.where(live, next_length(trial.error, h, at.h), at.h), at.taken + keep
    stiff_steps = at.stiff_steps if stepper.implicit else at.stiff_steps + trial.stiff
    code = jnp.where(
        live & ~keep & (at.t + h_next <= at.t + SHORTEST_STEP), Code.NOT_FINITE, at.code
    )
    row, room = at.row + eqxi.unvmap_any(keep), len(at.rows) - 1
    greedy = (4 * taken > 3 * room) & eqxi.unvmap_any(4 * taken < room)  # it would stop the others
    exhausted = live & ((row >= room) | greedy | (stiff_steps >= _PATIENCE))
    code = jnp.where(exhausted, Code.TOO_MANY_STEPS, code).astype(jnp.int32)
    new, old = (t, trial.step.y, trial.memory), (at.t, at.z, at.memory)
    t, z, memory = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)
    # The row after the last kept step is free, so a write there needs no guard.
    record = jnp.concatenate([jnp.stack([at.t, h * keep, trial.stiff & keep]), at.z])
    return _Cursor(
        t, h_next, z, memory, taken, row, stiff_steps, code, put(at.rows, at.row, record)
    )


def rollout(problem: Problem, mesh: Mesh, law: Law, rtol: Number, blank: Path) -> Path:
    """Integrate with the law's control held over each interval, writing over `blank`."""
    z0, stepper = problem.start(), problem.stepper(rtol)

    def interval(k: Index, carry: tuple) -> tuple:
        before, controls, nodes, first, penalties = carry
        last = get(controls, jnp.maximum(k - 1, 0))
        u, end = law(k, before.z, last), get(mesh.knots, k + 1)
        if mesh.period is not None:
            u = jnp.where(mesh.decides(k), u, last)
        before = before._replace(z=problem.entering(mesh.knots, k, before.z))
        at = lax.while_loop(
            lambda at: eqxi.unvmap_any((at.t < end) & (at.code == Code.OK)),
            lambda at: _attempt(problem, stepper, u, end, at),
            before,
        )
        if problem.has_path_penalty:
            sides = enumerate((before.z, at.z))
            penalties += sum(problem.path_penalty(k, mesh.interval(k), *side, u) for side in sides)
        first = put(first, k + 1, at.row)
        return at, put(controls, k, u), put(nodes, k + 1, at.z), first, penalties

    zero, nil, (nodes, first, rows, _) = jnp.zeros((), jnp.int32), jnp.zeros(()), blank.steps
    at = _Cursor(nil, 1e-3 * problem.horizon, z0, stepper.memory(z0), zero, zero, zero, zero, rows)
    at, controls, nodes, first, penalties = lax.fori_loop(
        zero, mesh.span, interval, (at, blank.controls, nodes, first, nil)
    )
    merit = problem.merit(at.z) + penalties
    code = jnp.where((at.code == Code.OK) & ~jnp.isfinite(merit), Code.NOT_FINITE, at.code)
    return Path(
        controls,
        jnp.where(code == Code.OK, merit, jnp.inf),
        code.astype(jnp.int32),
        at.stiff_steps >= _PATIENCE,
        Steps(nodes, first, at.rows, stepper.rtol),
    )


@compiled
def follow(problem: Problem, mesh: Mesh, controls: Inputs, rtol: Number) -> Path:
    return rollout(problem, mesh, lambda k, *_: get(controls, k), rtol, blank_path(problem, mesh))
