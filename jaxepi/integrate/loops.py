"""The two loops that drive a solver and a controller: diffrax's, and one of our own.

Ours is for what `diffeqsolve` cannot do. Under `vmap` its members stay in lockstep and write to
shared rows, so no table is copied or scattered, and `batching/lanes.py` can run it with members on
the last axis. It can also go on from where it stopped, as the optimiser's does at each knot.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.event_solver import (
    ControllerState,
    EventSolver,
    SolverState,
    StopController,
    Trial,
)
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Time, Vector
from jaxepi.tracing.flow import choose

Notes = TypeVar("Notes")


class Progress(NamedTuple):
    """A run between two steps."""

    t: Time
    next_end: Time
    y: Vector
    solver_state: SolverState
    controller_state: ControllerState
    made_jump: Flag


class Attempt(NamedTuple):
    """A step that was tried, for `in_lockstep` to take notes of."""

    before: Progress
    after: Progress
    kept: Flag
    trial: Trial
    path: diffrax.AbstractLocalInterpolation


def started(
    solver: EventSolver, controller: StopController, t: Time, y: Vector, state: SolverState
) -> Progress:
    order = solver.error_order(None)
    next_end, judged = controller.init(None, t, None, y, None, None, solver.func, order)
    return Progress(t, next_end, y, state, judged, jnp.array(False))


def in_lockstep(
    solver: EventSolver,
    controller: StopController,
    start: Progress,
    until: Time,
    note: Callable[[Notes, Attempt], tuple[Notes, Any]],
    notes: Notes,
    max_steps: int | None = None,
) -> tuple[Progress, Notes]:
    """Step until a time, calling `note` after each attempt. It may return a code that ends the run.

    The loop goes on while any member does. One that has finished takes steps of no length.
    """

    def unfinished(at: Progress) -> Flag:
        return (at.t < until) & (at.controller_state.code == Code.OK)

    def going(carry: tuple[Progress, Notes, Int[Array, ""]]) -> Flag:
        more = eqxi.unvmap_any(unfinished(carry[0]))
        return more if max_steps is None else more & (carry[2] < max_steps)

    def attempt(carry: tuple[Progress, Notes, Int[Array, ""]]) -> tuple:
        at, notes, attempts = carry
        t1 = jnp.where(live := unfinished(at), at.next_end, at.t)
        y, trial, dense, state, _ = solver.step(
            None, at.t, t1, at.y, None, at.solver_state, at.made_jump
        )
        keep, *times, jumped, judged, _ = controller.adapt_step_size(
            at.t, t1, at.y, y, None, trial, solver.error_order(None), at.controller_state
        )
        keep &= live
        t, next_end, judged = choose(live, (*times, judged), (*at[:2], at.controller_state))
        y, state, jumped = choose(keep, (y, state, jumped), (at.y, at.solver_state, at.made_jump))
        after = Progress(t, next_end, y, state, judged, jumped)
        path = solver.interpolation_cls(t0=at.t, t1=t1, **dense)
        notes, code = note(notes, Attempt(at, after, keep, trial, path))
        code = jnp.where(live & (judged.code == Code.OK), code, judged.code).astype(jnp.int32)
        return after._replace(controller_state=judged._replace(code=code)), notes, attempts + 1

    return lax.while_loop(going, attempt, (start, notes, jnp.int32(0)))[:2]


class Saved(NamedTuple):
    """The notes of a run that saves its state at given times."""

    rows: Float[Array, "times n"]
    filled: Int[Array, ""]

    def noted(self, times: Float[Array, " times"], step: Attempt) -> "Saved":
        """Add the times within a step, but for the last, which is the final state."""

        def is_due(row: Array) -> Flag:
            return step.kept & (row < len(times) - 1) & (get(times, row) <= step.after.t)

        def saved(at: Saved) -> Saved:
            # The next row is free, so a member with nothing due needs no guard.
            y = step.path.evaluate(get(times, at.filled))
            return Saved(put(at.rows, at.filled, y), at.filled + is_due(at.filled))

        if len(times) == 1:
            return self
        return lax.while_loop(lambda at: eqxi.unvmap_any(is_due(at.filled)), saved, self)


class _LeanAdjoint(diffrax.AbstractAdjoint):
    """Runs another adjoint's loop, without two things that `diffeqsolve` would add to the program.

    The times to save are put in here, in place of the first `SubSaveAt`, since `diffeqsolve` checks
    them by host callbacks, and a program with those can be neither exported nor stored. And the
    loop gets a constant end, leaving the controller to stop it, since from a traced one diffrax
    compiles a hundred calls of `nextafter`, which take as long as all the rest.
    """

    adjoint: diffrax.AbstractAdjoint
    times: Float[Array, " times"] | None

    def loop(self, *, saveat: Any, init_state: Any, t1: Any, **rest: Any) -> Any:  # type: ignore[override]
        if self.times is not None:
            saveat = eqx.tree_at(lambda s: s.subs[0], saveat, diffrax.SubSaveAt(ts=self.times))
            rows = jnp.full((len(self.times), len(init_state.y)), jnp.nan, init_state.y.dtype)
            init_state = eqx.tree_at(
                lambda s: (s.save_state[0].ts, s.save_state[0].ys), init_state, (rows[:, 0], rows)
            )
        never = jnp.asarray(math.inf, t1.dtype)
        return self.adjoint.loop(saveat=saveat, init_state=init_state, t1=never, **rest)


def by_diffeqsolve(
    solver: EventSolver,
    controller: diffrax.AbstractStepSizeController,
    t0: Time,
    start: tuple[Vector, SolverState],
    times: Float[Array, " times"] | None,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
    dense: bool = False,
) -> diffrax.Solution:
    """Solve from `t0`. The solution's `ys` hold the states at any `times`, then the last one."""
    last = [diffrax.SubSaveAt(t1=True)] * (1 if times is None else 2)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_no_field),
        solver,
        t0,
        t1=math.inf,
        dt0=None,
        y0=start[0],
        saveat=diffrax.SaveAt(subs=last, dense=dense, solver_state=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=_LeanAdjoint(adjoint, times),
        max_steps=max_steps,
        throw=False,
        solver_state=start[1],
        made_jump=jnp.array(False),
    )


def _no_field(t: Any, y: Vector, args: Any) -> Vector:
    """`EventSolver` has the field."""
    return jax.tree.map(jnp.zeros_like, y)
