"""One step of a run, as a diffrax solver and a diffrax controller that wrap the user's.

`EventSolver` takes the inner solver's step, and then sees to peaks and events. `StopController`
lets the inner controller judge that step, and then ends the next one on any switch, date or
threshold in its way. Every loop calls these two, so that all give the same steps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.integrate.calendar import same_instant
from jaxepi.integrate.error_control import TroughSafeController
from jaxepi.integrate.events import NONE, Crossings, EventHandler, Fired, Log
from jaxepi.integrate.linear import get
from jaxepi.integrate.peaks import Peaks, output_peaks, state_peaks
from jaxepi.integrate.runge_kutta import StepPolynomial
from jaxepi.integrate.schedule import STRETCH, Schedule
from jaxepi.integrate.status import Code
from jaxepi.integrate.stepper import Stepper, as_step, term_on_step
from jaxepi.integrate.steps import LARGEST_DENSE, Field, Flag, Number, Step, Time, Vector
from jaxepi.integrate.stiffness import SwitchOnStiffness
from jaxepi.tracing.flow import choose, first_of, precision

_SHORTEST_STEP = 1e-30
_RESULTS = diffrax.RESULTS


class Record(NamedTuple):
    """The steps that a run kept, by row, so that they can be taken again."""

    ends: Float[Array, " rows"]
    stiff: Bool[Array, " rows"] | None
    jumped: Bool[Array, " rows"] | None  # whether the solver's own state was out of date
    crossed: Int[Array, " rows"] | None  # the trigger that fired at the step's end
    length: Int[Array, ""]


class SolverState(NamedTuple):
    inner: Any
    restart: Flag  # whether the inner solver's state is out of date, as it is after an event
    peaks: Peaks | None = None
    output_peaks: Peaks | None = None
    log: Log | None = None
    crossings: Crossings | None = None
    row: Int[Array, ""] | None = None  # of the record that is followed


class Trial(NamedTuple):
    """What `EventSolver` tells `StopController`, in the place of an error estimate.

    diffrax turns all of it into floats.
    """

    y0: Vector  # the ends of the inner solver's own step, without any event
    y1: Vector
    error: Vector
    stiff: Number
    crossed: Number
    cut: Time  # the length at which it must be tried again; infinite if it passed no threshold
    longest: Time  # of the next step
    fault: Number  # a status code


class StepWithEvents(StepPolynomial):
    """The dense output of a step. At the step's end it gives the state after any events there."""

    jump: Vector | None = None
    instant: Time | None = None

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Vector:
        y = super().evaluate(t0, t1)
        if self.jump is None or self.instant is None or t1 is not None:
            return y
        return jnp.where(t0 >= self.t1 - self.instant, y + self.jump, y)


class EventSolver(diffrax.AbstractSolver):
    """Wraps any solver, to keep its steps off jumps, follow peaks and apply events.

    It ignores diffrax's `terms`, since a policy's piece is looked up once for a whole step.

    Attributes:
        field_around: gives the vector field on the step from a time.
        events: the model's, if it has any.
        entering: changes the state with which a step starts, as totals that restart do.
        outputs: the model's outputs, if their peaks are wanted.
        in_lanes: whether it runs with members side by side.
        finds_peaks: if not, the peaks in its state mean nothing.
        has_memory: whether a user's solver may carry its state from one step to the next.
        record: steps to follow, whose stiffness and thresholds need not be found again.
        pullback: takes a step in the inner solver's place, so as to change its derivative.
    """

    stepper: Stepper
    field_around: Callable[[Time], Field] = eqx.field(static=True)
    events: EventHandler | None = eqx.field(static=True, default=None)
    entering: Callable[[Time, Vector], Vector] | None = eqx.field(static=True, default=None)
    outputs: Callable[[Time, Vector], Vector] | None = eqx.field(static=True, default=None)
    in_lanes: bool = eqx.field(static=True, default=False)
    finds_peaks: bool = eqx.field(static=True, default=True)
    has_memory: bool = eqx.field(static=True, default=True)
    record: Record | None = None
    pullback: Callable[..., Step] | None = eqx.field(static=True, default=None)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., StepWithEvents]] = StepWithEvents

    def error_order(self, terms: Any) -> Any:
        return self.stepper.solver.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return self.field_around(t0)(t0, y0)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> SolverState:
        """Return the state for steps alone. `start` adds peaks and events to it."""
        term = diffrax.ODETerm(lambda t, y, args: self.func(None, t, y, None))
        inner = self.stepper.solver.init(term, t0, t1, y0, None)
        return SolverState(jax.tree.map(jnp.asarray, inner), jnp.array(True))

    def start(self, t: Time, y0: Vector) -> tuple[Vector, SolverState]:
        """Return the state after the events that are dated `t`, and the solver's own."""
        y, log, peaks, crossings = y0, None, Peaks.at(t, y0), None
        if self.events is not None:
            y, log, peaks = self.events.at_start(self.field_around(t), t, y0)
            if self.events.has_thresholds and self.record is None:
                crossings = Crossings.at_start(self.events, t, y0, y)
        state = self.init(None, t, t, y, None)._replace(peaks=peaks, log=log, crossings=crossings)
        if self.outputs is not None:
            lowest = jnp.full(jax.eval_shape(self.outputs, t, y).shape, -jnp.inf, float)
            state = state._replace(output_peaks=Peaks.at(t, lowest))
        return y, state._replace(row=None if self.record is None else jnp.int32(0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        return _step(self, t0, t1, y0, solver_state, jnp.asarray(made_jump))

    def fault(self, state: SolverState) -> Int[Array, ""]:
        """Return the status code of the events so far."""
        overdrawn = state.log is not None and state.log.overdrawn != NONE
        endless = state.crossings is not None and state.crossings.endless
        return first_of([(overdrawn, Code.OVERDRAWN), (endless, Code.ENDLESS_EVENT)], Code.OK)

    def longest_step(self, state: SolverState) -> Time:
        if self.events is None or state.crossings is None:
            return jnp.array(jnp.inf, float)
        return state.crossings.longest_step(self.events)

    def _inner_step(
        self, field: Field, t0: Time, t1: Time, y0: Vector, state: SolverState
    ) -> tuple[Step, Any, Flag]:
        """Return the inner solver's step, its next state, and whether the step was stiff."""
        solver, term, inner = self.stepper.solver, term_on_step(field, t0, t1), state.inner
        stiff = jnp.array(False)
        if self.record is not None and self.record.stiff is not None:
            stiff = get(self.record.stiff, state.row)  # type: ignore[arg-type]
        if self.pullback is not None:
            return self.pullback(self.stepper, term, t0, t1, y0), inner, stiff
        if not isinstance(solver, SwitchOnStiffness):
            restart = state.restart | (not self.has_memory)
            inner = choose(restart, solver.init(term, t0, t1, y0, None), inner)
            found = solver.step(term, t0, t1, y0, None, inner, False)
            step, (inner, result) = as_step(solver, t0, t1, y0, found), found[3:]
            error = jnp.where(result == _RESULTS.successful, step.error, jnp.inf)
            return step._replace(error=error), inner, stiff
        if self.record is None:
            found = solver.step(term, t0, t1, y0, None, inner, False)
            inner, stiff = found[3], found[3].stiff
        else:
            found = solver.step_as(stiff, term, t0, t1, y0, None)
        return as_step(solver, t0, t1, y0, found), inner, stiff


# Traced once, though diffrax asks for it several times.
@eqx.filter_jit(inline=True)  # type: ignore[call-overload]
def _step(
    solver: EventSolver, t0: Time, t1: Time, y0: Vector, state: SolverState, made_jump: Flag
) -> Any:
    events, record, h = solver.events, solver.record, t1 - t0
    field, state = solver.field_around(t0), state._replace(restart=state.restart | made_jump)
    y0 = y0 if solver.entering is None else solver.entering(t0, y0)
    step, inner, stiff = solver._inner_step(field, t0, t1, y0, state)
    if len(y0) > LARGEST_DENSE and solver.finds_peaks:
        step = lax.optimization_barrier(step)  # or XLA would add up the stages again for each use
    new = state._replace(inner=inner, restart=jnp.array(False))
    if state.peaks is not None and solver.finds_peaks:
        new = new._replace(peaks=state_peaks(state.peaks, t0, h, y0, step, solver.in_lanes))
    if solver.outputs is not None and state.output_peaks is not None:
        raised = output_peaks(state.output_peaks, solver.outputs, t0, h, y0, step)
        new = new._replace(output_peaks=raised)

    y1, crossed, cut = step.y, jnp.int32(NONE), jnp.array(jnp.inf, float)
    dense = {"y0": y0, "y1": step.y, "dense": step.dense}
    if record is not None and state.row is not None:
        crossed = crossed if record.crossed is None else get(record.crossed, state.row)
        new = new._replace(row=state.row + 1)
    if events is not None:
        assert new.log is not None and new.peaks is not None
        if (crossings := state.crossings) is not None:
            cut, crossings = crossings.searched(events, t0, h, y0, step)
            crossed = jnp.where(cut < jnp.inf, NONE, crossings.next)
        y1, log, peaks = events.fire(field, t0, t1, crossed, Fired(step.y, new.log, new.peaks))
        crossings = crossings and crossings.settled(events, t1, y1, crossed)
        restart = new.restart | (log.counts != new.log.counts).any()
        new = new._replace(restart=restart, peaks=peaks, log=log, crossings=crossings)
        dense |= {"jump": y1 - step.y, "instant": same_instant(events.span)}
    facts = stiff, crossed, cut, solver.longest_step(new), solver.fault(new)
    trial = Trial(y0, step.y, step.error, *(jnp.asarray(fact, float) for fact in facts))
    return y1, lax.stop_gradient(trial), dense, new, _RESULTS.successful


def _going_on(when: Flag) -> diffrax.RESULTS:
    """Any other result than success ends diffrax's loop. The status code says why."""
    return _RESULTS.where(when, _RESULTS.successful, _RESULTS.event_occurred)


class ControllerState(NamedTuple):
    inner: Any
    target: Time  # where the inner controller wants the step to end
    stiff_steps: Int[Array, ""]
    code: Int[Array, ""]


class StopController(diffrax.AbstractStepSizeController):
    """Wraps any controller, to end steps on stops and thresholds, and to keep a status code.

    A controller that is not adaptive keeps its own grid of times, to which the stops are added.

    Attributes:
        schedule: limits each step near a pulse.
        next_stop: gives the first stop after a time, in a state.
        patience: the stiff steps after which a solver with no implicit method gives up.
        dt0: the first step. `diffeqsolve` would check it by a host callback.
    """

    stepper: Stepper
    schedule: Schedule
    next_stop: Callable[[Time, Vector], Time] = eqx.field(static=True)
    patience: int = eqx.field(static=True)
    dt0: Any = None
    first_longest: Any = jnp.inf
    first_code: Any = 0

    def starting(self, solver: EventSolver, state: SolverState) -> "StopController":
        """Return a copy that knows what the events at the start have done."""
        longest, code = solver.longest_step(state), solver.fault(state)
        return dataclasses.replace(self, first_longest=longest, first_code=code)

    def wrap(self, direction: Any) -> "StopController":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, *rest: Any) -> Any:  # type: ignore[override]
        *_, func, error_order = rest
        term = diffrax.ODETerm(lambda t, y, _: lax.stop_gradient(func(terms, t, y, None)))
        start = lax.stop_gradient((t0, end := self.schedule.stops[-1], y0, self.dt0))
        target, inner = self.stepper.controller.init(
            term, *start, None, self.stepper.solver.func, error_order
        )
        target = lax.stop_gradient(jnp.asarray(target, float))
        code = first_of([(end > t0, self.first_code)], Code.NOT_FINITE)
        state = ControllerState(jax.tree.map(jnp.asarray, inner), target, jnp.int32(0), code)
        return self.next_end(t0, y0, state, self.first_longest), state

    def next_end(self, t: Time, y: Vector, state: ControllerState, longest: Any = jnp.inf) -> Time:
        """Return the end of the step from `t`. It moves with `t`, or with a stop that it meets."""
        now = lax.stop_gradient(t)
        h = jnp.maximum(state.target - now, 2 * precision().eps * jnp.abs(now))
        stretch = STRETCH if isinstance(self.stepper.controller, TroughSafeController) else 1.0
        h, end = self.schedule.fitted(t, h, self.next_stop(t, y), stretch)
        return jnp.where(longest < h, t + longest, end)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Vector, y1: Vector, *rest: Any) -> Any:  # type: ignore[override]
        (args, trial, error_order, old), (start, end) = rest, lax.stop_gradient((t0, t1))
        finite = jnp.isfinite(trial.y1) & jnp.isfinite(trial.error)
        after, error = choose(finite, (trial.y1, trial.error), (trial.y0, jnp.inf))
        good, _, target, jumped, inner, result = self.stepper.controller.adapt_step_size(
            start, end, trial.y0, after, args, error, error_order, old.inner
        )
        good, rounding = jnp.asarray(good), 100 * precision().eps * jnp.abs(end)
        overshot, was_cut = good & (trial.cut < jnp.inf), end < old.target - rounding
        if self.stepper.is_adaptive:  # a step that a stop cut short must not shorten the next
            target = jnp.where(good & was_cut, jnp.maximum(target, old.target), target)
        unchanged = overshot if self.stepper.is_adaptive else overshot | was_cut
        inner, target = choose(unchanged, (old.inner, old.target), (inner, target))

        stuck = ~good & (end - start <= jnp.maximum(rounding / 25, _SHORTEST_STEP))
        stuck |= (good & ~finite.all()) | (result != _RESULTS.successful)
        keep = good & ~overshot & ~stuck & (old.code == Code.OK)
        stiff_steps = old.stiff_steps
        if self.stepper.may_give_up:
            stiff_steps += trial.stiff.astype(jnp.int32)
        faults = [(old.code != Code.OK, old.code), (stiff_steps >= self.patience, Code.STIFF)]
        code = first_of([*faults, (stuck, Code.NOT_FINITE)], jnp.where(keep, trial.fault, 0.0))
        new = ControllerState(inner, lax.stop_gradient(jnp.asarray(target)), stiff_steps, code)

        t, y = choose(keep, (t1, y1), (t0, y0))
        longest = jnp.where(overshot, trial.cut, jnp.where(keep, trial.longest, jnp.inf))
        jumped |= t1 >= self.next_stop(t0, y0)
        result = _going_on((code == Code.OK) & (t < self.schedule.stops[-1]))
        return keep, t, self.next_end(t, y, new, longest), jumped, new, result


class ReplayController(diffrax.AbstractStepSizeController):
    """Takes the steps of a record again. Its state is the row that it has reached.

    diffrax's reverse pass takes steps again from checkpoints, in code that rounds differently. If
    their lengths were chosen anew, a stiff model's would differ, and the pieces of the gradient
    would not meet.
    """

    record: Record
    next_stop: Callable[[Time, Vector], Time] = eqx.field(static=True)

    def wrap(self, direction: Any) -> "ReplayController":
        return self

    def _end(self, t: Time, y: Vector, row: Array) -> Time:
        recorded, stop, now = get(self.record.ends, row), self.next_stop(t, y), lax.stop_gradient(t)
        arrives = recorded >= stop - 50 * precision().eps * jnp.abs(stop)
        end = jnp.where(arrives, stop, recorded + (t - now))
        return jnp.where(row < self.record.length, end, t)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, *_: Any) -> tuple[Time, Array]:  # type: ignore[override]
        return self._end(t0, y0, first := jnp.int32(0)), first

    def adapt_step_size(self, t0: Any, t1: Any, y0: Vector, y1: Vector, *rest: Any) -> Any:  # type: ignore[override]
        row = rest[-1] + 1
        jumped = self.record.jumped is not None and get(self.record.jumped, row)
        return True, t1, self._end(t1, y1, row), jumped, row, _going_on(row < self.record.length)
