"""An `Integration` as an initial value problem for diffrax, and the ways in which it is run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.backsolve import backsolved_step
from jaxepi.integrate.calendar import Calendar
from jaxepi.integrate.effects import Effects, conditions
from jaxepi.integrate.event_solver import (
    ControllerState,
    EventSolver,
    Record,
    ReplayController,
    SolverState,
    StopController,
)
from jaxepi.integrate.events import EventHandler
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.loops import Attempt, Progress, Saved, by_diffeqsolve, in_lockstep, started
from jaxepi.integrate.policy import Policy, controls_around, controls_at
from jaxepi.integrate.run import Integration, Run, augmented_field, flat_field
from jaxepi.integrate.schedule import declared_jumps, dissect, earlier, repeating, schedule
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Stepper
from jaxepi.integrate.steps import Field, Time, Vector
from jaxepi.integrate.stiffness import SwitchOnStiffness
from jaxepi.model.base import evaluate_all, state_layout, with_fields
from jaxepi.model.event import events_of
from jaxepi.model.latched import compartment_count
from jaxepi.model.layout import Layout, Values
from jaxepi.tracing.flow import precision
from jaxepi.tracing.program import without_repeats

# Stiff steps that are taken explicitly before the implicit method is worth compiling.
_PATIENCE = 500
_FEWEST_STEPS = 32
CHECKPOINTED = diffrax.RecursiveCheckpointAdjoint(checkpoints=128)  # the default for a gradient
_DOPRI8_MARGIN = 64  # on the tolerance, since its dense output is less accurate than its steps


class InitialValueProblem:
    """The solver, the controller and the initial state of one integration.

    If it is `differentiated`, coinciding switches are staggered and events carry the derivatives of
    their times. Its steps then differ a little from those of the plain run.
    """

    def __init__(
        self, job: Integration, differentiated: bool = False, in_lanes: bool = False
    ) -> None:
        model, controls, layout = job.model, job.controls, state_layout(job.model)
        self._job, self._span = job, (jnp.asarray(job.start, float), job.times[-1])
        start, end = self._span
        extent = jnp.maximum(jnp.abs(start), jnp.abs(end))  # which sets the rounding of times
        self.dissection = found = dissect(model, functools.partial(_along_a_run, job))
        switches, delay = found.switching_times(), float(precision().eps) ** 0.7 * extent
        events, staggered = _event_handler(job, extent, differentiated), None
        calendar = events.effects.calendar if events and events.effects.dated.any() else None
        if differentiated and (len(switches) or found.outline.local_gaps):
            staggered, switches = found.staggered(delay)
        jumps = [jnp.concatenate([switches, *declared_jumps(model)])]
        if isinstance(controls, Policy):
            if differentiated and job.knots_follow_jumps:
                controls = _following(controls, jumps[0], calendar, 2 * delay)
            jumps.append(controls.t)
        jumps += [] if job.restarted is None else [job.times]

        totals = jnp.zeros(found.shapes[1].shape)
        self._y0 = jnp.append(layout.flatten(model.initial_state()), totals)
        order = job.batch_order if in_lanes else 5
        rtol = job.rtol / _DOPRI8_MARGIN if order == 8 and len(job.times) > 1 else job.rtol
        choices = rtol, end - start, job.solver, job.controller
        stepper = Stepper.of(model, len(self._y0), *choices, in_lanes=in_lanes, order=order)

        def field_around(t: Time) -> Field:
            around = controls_around(model, controls, t)
            if staggered is None:
                field = augmented_field(model, around, job.integrands)
            else:
                field = flat_field(layout, staggered, around)
            if not differentiated:
                return field
            field = without_repeats(field)
            return _differentiable(field, stepper) if found.outline.steep else field

        longest = job.max_step
        if stepper.is_adaptive:
            longest = jnp.minimum(longest, (end - start) / _fewest_steps(job, stepper))
            if differentiated:  # a wave of no amplitude shows no error, but has a derivative
                longest = jnp.minimum(longest, 1 / found.highest_frequency())
        stops = schedule(found, jumps, end, longest, start)  # type: ignore[arg-type]
        stops = stops if stepper.is_adaptive else stops._replace(reach=None)
        next_repeat = repeating(found, calendar, extent, delay if differentiated else None)

        def next_stop(t: Time, y: Vector) -> Time:
            if next_repeat is None:
                return stops.next_stop(t)
            return earlier(stops.next_stop(t), next_repeat(t, layout.unflatten(y)), extent)

        entering = None if job.restarted is None else functools.partial(_with_totals_restarted, job)
        outputs = functools.partial(_outputs, job) if job.output_peaks else None
        self._solver = EventSolver(stepper, field_around, events, entering, outputs, in_lanes)
        # Only the plain run's status is seen, so no derivative may give up where that has not.
        patience = job.max_steps if differentiated and not job.dense else _PATIENCE
        self._controller = StopController(stepper, stops, next_stop, patience, job.dt0)

    def solved(self) -> Run:
        """Run it by `diffeqsolve`. The result has forward derivatives."""
        start = self._solver.start(self._span[0], self._y0)
        controller = self._controller.starting(self._solver, start[1])
        saved, t, y, state, judged, _ = self._by_diffeqsolve(
            self._solver, controller, start, diffrax.ForwardMode()
        )
        return self._concluded(saved, t, y, state, self._code_of(t, state, judged))

    def solved_in_lockstep(self) -> Run:
        """Run it by our own loop, for members side by side."""
        times = self._job.times
        blank = Saved(jnp.full((len(times), len(self._y0)), jnp.nan, float), jnp.int32(0))
        at, (rows, filled) = self._in_lockstep(
            self._solver, lambda s, step: (s.noted(times, step), 0), blank
        )
        code = self._code_of(at.t, at.solver_state, at.controller_state)
        saved = put(rows, filled, jnp.where(code == Code.OK, at.y, jnp.nan))
        return self._concluded(saved, at.t, at.y, at.solver_state, code)

    def recorded(self, rows: int) -> tuple[Record, Int[Array, ""]]:
        """Run it to find its steps. Return at most so many of them, and how the run ended."""
        solver, events = self._solver.stepper.solver, self._solver.events
        is_default = isinstance(solver, SwitchOnStiffness)
        blank = Record(
            jnp.zeros(rows + 1),
            jnp.zeros(rows + 1, bool) if self._solver.stepper.switches else None,
            None if is_default else jnp.zeros(rows + 1, bool),
            jnp.zeros(rows + 1, jnp.int32) if events and events.has_thresholds else None,
            jnp.int32(0),
        )

        def note(record: Record, step: Attempt) -> tuple[Record, Any]:
            # The row after the last kept step is free, so a write there needs no guard.
            row = step.after.t, step.trial.stiff, step.before.made_jump, step.trial.crossed
            tables = (
                None if table is None else put(table, record.length, entry.astype(table.dtype))
                for table, entry in zip(record, row, strict=False)
            )
            count = record.length + step.kept
            full = (count >= rows) & (step.after.t < self._span[1])
            return Record(*tables, count), jnp.where(full, Code.TOO_MANY_STEPS, Code.OK)  # type: ignore[call-arg,arg-type]

        at, record = self._in_lockstep(
            dataclasses.replace(self._solver, finds_peaks=False), note, blank
        )
        code = self._code_of(at.t, at.solver_state, at.controller_state)
        return lax.stop_gradient(record), code

    def replayed(
        self,
        recorded: tuple[Record, Int[Array, ""]],
        adjoint: diffrax.AbstractAdjoint,
        wanted: Run | None = None,
    ) -> Run:
        """Take recorded steps again by `diffeqsolve`, with the derivatives that the adjoint gives.

        `wanted` flags the parts of the result that will be used. The others may be wrong.
        """
        (record, code), saves = recorded, wanted is None or bool(wanted.saved)
        peaks = wanted is None or any(wanted.peaks or ())
        solver = dataclasses.replace(self._solver, record=record, finds_peaks=peaks)
        if isinstance(adjoint, diffrax.BacksolveAdjoint):
            step = functools.partial(backsolved_step, adjoint, compartment_count(self._job.model))
            solver, adjoint = dataclasses.replace(solver, pullback=step), CHECKPOINTED
        controller = ReplayController(record, self._controller.next_stop)
        start, rows = solver.start(self._span[0], self._y0), len(record.ends) - 1
        *found, _, dense = self._by_diffeqsolve(solver, controller, start, adjoint, rows, saves)
        return self._concluded(*found, code)._replace(dense=dense)  # type: ignore[call-arg]

    def _by_diffeqsolve(
        self,
        solver: EventSolver,
        controller: diffrax.AbstractStepSizeController,
        start: tuple[Vector, SolverState],
        adjoint: diffrax.AbstractAdjoint,
        max_steps: int | None = None,
        saves: bool = True,
    ) -> tuple:
        job = self._job
        times = job.times if saves and len(job.times) > 1 else None
        problem = solver, controller, self._span[0], start
        found: Any = by_diffeqsolve(*problem, times, adjoint, max_steps or job.max_steps, job.dense)
        t, y, dense = found.ts[-1][0], found.ys[-1][0], found.interpolation
        saved = found.ys[0]
        if times is None:
            saved = jnp.broadcast_to(nan_unless(t >= self._span[1], y), (len(job.times), len(y)))
        return saved, t, y, found.solver_state, found.controller_state, dense

    def _in_lockstep(
        self, solver: EventSolver, note: Callable[[Any, Attempt], Any], notes: Any
    ) -> tuple[Progress, Any]:
        t, end = self._span
        y, state = solver.start(t, self._y0)
        controller = self._controller.starting(solver, state)
        start = started(solver, controller, t, y, state)
        return in_lockstep(solver, controller, start, end, note, notes, self._job.max_steps)

    def _code_of(self, t: Time, state: SolverState, judged: ControllerState) -> Array:
        end, code = self._span[1], judged.code
        code = jnp.where((code == Code.OK) & (t < end), Code.TOO_MANY_STEPS, code)
        if state.log is not None:
            crowded = state.log.counts.sum() > self._job.max_steps // 10
            code = jnp.where((code == Code.TOO_MANY_STEPS) & crowded, Code.ENDLESS_EVENT, code)
        if self._solver.stepper.may_give_up:
            code = jnp.where((code != Code.OK) & (judged.stiff_steps > 0), Code.STIFF, code)
        return code.astype(jnp.int32)

    def _concluded(self, saved: Array, t: Time, y: Vector, state: SolverState, code: Array) -> Run:
        if state.log is not None:
            saved = nan_unless((code == Code.OK) | (self._job.times < t)[:, None], saved)
        return Run(saved, t, y, code, state.peaks, state.log, state.output_peaks)


def _fewest_steps(job: Integration, stepper: Stepper) -> Any:
    """Return how many steps a run takes at least, which is fewer at a loose tolerance.

    Error control sees only values, and only at a step's points, so it could step over a derivative
    that varies where the values rest. An event's condition, too, is tested at only a few points.
    """
    if events_of(job.model):
        return _FEWEST_STEPS
    by_tolerance = jnp.minimum(2 * stepper.default_controller.rtol**-0.2, _FEWEST_STEPS)
    return by_tolerance if job.controller is None else 1


def _along_a_run(job: Integration, t: Time, x: Values, u: Values) -> tuple[Any, ...]:
    """Evaluate all that the run does, so that its switches and pulses can be found."""
    model, functions = job.model, {} if isinstance(job.controls, Policy) else job.controls
    u = {**u, **controls_around(model, functions, t)(t)} if functions else u
    change, *rest = evaluate_all(model, t, x, u)
    found = change, job.integrands(model, t, x, u), rest, conditions(model, t, x)
    return (*found, model._outputs(t, x, u)) if job.output_peaks else found


def _outputs(job: Integration, t: Time, y: Vector) -> Vector:
    model = job.model
    found = model._outputs(t, state_layout(model).unflatten(y), controls_at(model, job.controls, t))
    return Layout.of(found).flatten(found)


def _with_totals_restarted(job: Integration, t: Time, y: Vector) -> Vector:
    restarted = jnp.pad(job.restarted, (state_layout(job.model).size, 0))  # type: ignore[arg-type]
    # Every time ends a step, so comparing with all of them would take quadratic time.
    following = get(job.times, jnp.searchsorted(job.times, t))
    return jnp.where(restarted & (following == t), 0.0, y)


def _event_handler(job: Integration, extent: Time, differentiated: bool) -> EventHandler | None:
    model, layout = job.model, state_layout(job.model)

    def watched(t: Time, y: Vector) -> Vector:
        if job.watched is None:
            return jnp.zeros(1)
        return job.watched(model, t, layout.unflatten(y), controls_at(model, job.controls, t))

    if not events_of(model):
        return None
    return EventHandler(Effects(model, extent), extent, job.room, watched, differentiated)


def _differentiable(field: Field, stepper: Stepper) -> Field:
    def same_values(t: Time, y: Vector) -> Vector:
        beside = field(t, stepper.off_zero(y))
        return lax.stop_gradient(field(t, y)) + (beside - lax.stop_gradient(beside))

    return same_values


def _following(
    policy: Policy, jumps: Float[Array, " jumps"], calendar: Calendar | None, near: Time
) -> Policy:
    """The policy with its inner knots at jumps moved onto them, derivatives and all."""
    t, nearest = policy.t, []
    if len(jumps):
        jumps = jnp.where(jnp.isfinite(jumps), jumps, -1 - near)
        nearest.append(jumps[jnp.abs(t[:, None] - jumps).argmin(1)])
    for times in nearest if calendar is None else [*nearest, calendar.nearest(t)]:
        moves = (jnp.abs(policy.t - times) < near) & (policy.t > 0) & (policy.t < policy.t[-1])
        t = jnp.where(moves, times, t)
    return with_fields(policy, {"t": t})
