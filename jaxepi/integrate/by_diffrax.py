"""Recorded steps, repeated by `diffrax.diffeqsolve`, whose loops have reverse derivatives.

Those loops take steps again from checkpoints, in code that rounds differently. If lengths were
chosen anew, a stiff model's would differ, and the pieces of the gradient would not meet.
"""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.course import Course, Record, Run, Watch
from jaxepi.integrate.firing import NONE, Log, after_events
from jaxepi.integrate.linear import get
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.steps import Step, Time, Vector, within_step

_CHECKPOINTS = 128


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: Vector
    step: Step
    events: tuple[Vector, Time] | None  # the jump at its end, and the span of the run

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Vector:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        span = self.t1 - self.t0
        y = within_step(self.y0, self.step, (t0 - self.t0) / jnp.where(span == 0, 1.0, span))
        return y if self.events is None else after_events(y, t0, self.t1, *self.events)


class _Solver(diffrax.AbstractSolver):
    """Its state is the number of the step, the peaks so far, and the log of events."""

    course: Course
    record: Record
    first: tuple[Watch, Log | None]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quartic]] = _Quartic

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> tuple:
        return jnp.zeros((), jnp.int32), *self.first

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        (k, watch, log), course, record = solver_state, self.course, self.record
        y0, step, watch = course.repeat(t0, t1 - t0, y0, watch, get(record.lengths, k) < 0)
        y, events = step.y, None
        if log is not None:
            crossed = jnp.array(NONE) if record.crossed is None else get(record.crossed, k)
            y, watch, log = course.fire(t0, t1, y, crossed, watch, log)
            events = y - step.y, course.stepper.span
        dense = {"y0": y0, "step": step, "events": events}
        return y, None, dense, (k + 1, watch, log), diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)


class _Controller(diffrax.AbstractStepSizeController):
    """Its state is the number of the step. One that ends on a jump moves with it."""

    course: Course
    record: Record

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Time, y: Vector, k: Array) -> Time:
        lengths, cuts, _ = self.record
        proposed = jnp.abs(get(lengths, k)).astype(float)
        return self.course.fitted(t, y, proposed, None if cuts is None else get(cuts, k))[1]

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, *_: Any) -> tuple[Time, Array]:  # type: ignore[override]
        first = jnp.zeros((), jnp.int32)
        return self._end(t0, y0, first), first

    def adapt_step_size(self, t0: Any, t1: Any, y0: Vector, y1: Vector, *rest: Any) -> Any:  # type: ignore[override]
        k, results = rest[-1], diffrax.RESULTS
        ended = get(self.record.lengths, k) == 0
        result = results.where(ended, results.dt_min_reached, results.successful)
        return True, t1, self._end(t1, y1, k + 1), False, k + 1, result


def by_diffrax(
    course: Course, record: Record, adjoint: diffrax.AbstractAdjoint | None, *, general: bool
) -> Run:
    """`general` asks for a loop that has derivatives of every kind, though slowly."""
    if general:
        adjoint = diffrax.DirectAdjoint()
    elif adjoint is None or isinstance(adjoint, diffrax.ForwardMode):
        adjoint = diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
    # diffrax raises on times out of order; the caller reports them in the status.
    times, end = course.times, course.times[-1]
    times = jnp.where((lax.stop_gradient(jnp.diff(times, prepend=0.0)) >= 0).all(), times, end)
    y0, watch, log = course.start()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: course.field_around(jnp.asarray(t))(jnp.asarray(t), y)),
        _Solver(course, record, (watch._replace(memory=None), log)),  # type: ignore[arg-type]
        t0=0.0,
        t1=end,
        dt0=None,
        y0=y0,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)], solver_state=True
        ),
        stepsize_controller=_Controller(course, record),
        adjoint=adjoint,
        max_steps=course.max_steps,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    finished = solution.result == diffrax.RESULTS.successful
    code = jnp.where(finished, Code.OK, Code.NOT_FINITE).astype(jnp.int32)
    _, (_, *peaks, output_peaks), log = cast(Any, solution.solver_state)
    final, peak, peak_time = (nan_unless(finished, x) for x in (solution.ys[1][0], *peaks))
    ends = solution.ts[1][0], final, peak, peak_time
    return Run(solution.ys[0], *ends, code, jnp.array(False), log, output_peaks)
