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
from jaxepi.integrate.linear import get
from jaxepi.integrate.schedule import Schedule
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.steps import Step, Time, Vector, within_step

_CHECKPOINTS = 128


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: Vector
    step: Step

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Vector:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        span = self.t1 - self.t0
        return within_step(self.y0, self.step, (t0 - self.t0) / jnp.where(span == 0, 1.0, span))


class _Solver(diffrax.AbstractSolver):
    """Its state is the number of the step, and the peaks so far."""

    course: Course
    record: Record

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quartic]] = _Quartic

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> tuple[Array, Watch]:
        return jnp.zeros((), jnp.int32), self.course.watch()._replace(memory=None)  # type: ignore[arg-type]

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        k, watch = solver_state
        y0, step, watch = self.course.repeat(t0, t1 - t0, y0, watch, get(self.record, k) < 0)
        return step.y, None, {"y0": y0, "step": step}, (k + 1, watch), diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)


class _Controller(diffrax.AbstractStepSizeController):
    """Its state is the number of the step. One that ends on a jump moves with it."""

    schedule: Schedule
    record: Record

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Time, k: Array) -> Time:
        proposed = jnp.abs(get(self.record, k)).astype(float)
        return self.schedule.fitted(t, proposed, self.schedule.next_stop(t))[1]

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Time, Array]:  # type: ignore[override]
        first = jnp.zeros((), jnp.int32)
        return self._end(t0, first), first

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:  # type: ignore[override]
        k, results = rest[-1], diffrax.RESULTS
        result = results.where(get(self.record, k) == 0, results.dt_min_reached, results.successful)
        return True, t1, self._end(t1, k + 1), False, k + 1, result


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
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: course.field_around(jnp.asarray(t))(jnp.asarray(t), y)),
        _Solver(course, record),
        t0=0.0,
        t1=end,
        dt0=None,
        y0=course.y0,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)], solver_state=True
        ),
        stepsize_controller=_Controller(course.schedule, record),
        adjoint=adjoint,
        max_steps=course.max_steps,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    finished = solution.result == diffrax.RESULTS.successful
    code = jnp.where(finished, Code.OK, Code.NOT_FINITE).astype(jnp.int32)
    _, *peaks = cast(Any, solution.solver_state)[1]
    final, peak, peak_time = (nan_unless(finished, x) for x in (solution.ys[1][0], *peaks))
    return Run(solution.ys[0], solution.ts[1][0], final, peak, peak_time, code, jnp.array(False))
