"""The same steps driven by `diffrax.diffeqsolve`, whose loops have reverse derivatives."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import diffrax
import jax.numpy as jnp
from jax import lax

from jaxepi.integrate.course import SHORTEST_STEP, Course, Run, Watch
from jaxepi.integrate.schedule import Schedule
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import next_length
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
    """In place of each component's error it hands `_Controller` the norm of them."""

    course: Course

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quartic]] = _Quartic

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Watch:
        return self.course.watch()

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y0, trial, watch = self.course.attempt(t0, t1 - t0, y0, solver_state)
        dense = {"y0": y0, "step": trial.step}
        return trial.step.y, trial.error, dense, watch, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)


class _Controller(diffrax.AbstractStepSizeController):
    """Its state is the length proposed for the step."""

    schedule: Schedule
    first_step: Time

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Time, h: Time) -> Time:
        return self.schedule.fitted(t, h, self.schedule.next_stop(t))[1]

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Time, Time]:  # type: ignore[override]
        return self._end(t0, self.first_step), self.first_step

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any) -> Any:  # type: ignore[override]
        *_, error, _, proposed = rest
        keep, h = error < 1, next_length(error, t1 - t0, proposed)
        t, results = jnp.where(keep, t1, t0), diffrax.RESULTS
        result = results.where(h < SHORTEST_STEP, results.dt_min_reached, results.successful)
        return keep, t, self._end(t, h), False, h, result


def by_diffrax(course: Course, adjoint: diffrax.AbstractAdjoint | None, *, general: bool) -> Run:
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
        _Solver(course),
        t0=0.0,
        t1=end,
        dt0=None,
        y0=course.y0,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)], solver_state=True
        ),
        stepsize_controller=_Controller(course.schedule, course.first_step),
        adjoint=adjoint,
        max_steps=course.max_steps,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    finished = solution.result == diffrax.RESULTS.successful
    code = jnp.where(finished, Code.OK, Code.NOT_FINITE).astype(jnp.int32)
    _, *peaks = cast(Watch, solution.solver_state)
    final, peak, peak_time = (nan_unless(finished, x) for x in (solution.ys[1][0], *peaks))
    return Run(solution.ys[0], solution.ts[1][0], final, peak, peak_time, code, jnp.array(False))
