"""The error-controlled integration behind every reported figure."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.batching.vmap import blockwise, lanes_for
from jaxepi.integrate.calendar import Calendar
from jaxepi.integrate.course import LONGEST_STEP, Course, Run
from jaxepi.integrate.effects import Effects, conditions
from jaxepi.integrate.firing import Firing
from jaxepi.integrate.march import march, recorded_steps
from jaxepi.integrate.policy import Controls, Policy, controls_around, controls_at
from jaxepi.integrate.schedule import (
    declared_jumps,
    dissect,
    repeating,
    schedule,
    warn_of_unknown_switches,
)
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Stepper
from jaxepi.integrate.steps import Field, Time, Vector
from jaxepi.model.base import Model, detached, evaluate_all, rates, state_layout, with_fields
from jaxepi.model.event import events_of
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import anywhere, is_double, precision, staging, tracing

if TYPE_CHECKING:
    import diffrax

MAX_STEPS = 100_000
_TIGHT = 1e-7  # the tolerance from which the eighth order pays
Result = TypeVar("Result")
# What is integrated beside the state: a function `(model, t, x, u)`, or a pytree that is called so.
Integrands = Any


class Integration(NamedTuple):
    """From time zero, saving the state and the integrals at `times`. The model is `latched`."""

    model: Model
    controls: Controls
    integrands: Integrands
    times: Float[Array, " times"]
    rtol: ArrayLike
    max_steps: int = MAX_STEPS
    max_step: ArrayLike = jnp.inf
    # The integrals that are saved for the time since the last of `times`. A difference of running
    # totals would lose a small one to rounding.
    restarted: Bool[ArrayLike, " integrals"] | None = None
    implicit: bool = True  # as for `Stepper`
    knots_follow_jumps: bool = False  # when differentiated, as those of an optimal policy do
    batch_order: int = 5  # of the explicit method, for members side by side
    room: int = 0  # for the times of each event
    watched: Integrands | None = None  # its greatest values at events are logged
    output_peaks: bool = False  # whether to find the peaks of the model's outputs


def batch_order(rtol: ArrayLike) -> int:
    """Only a tolerance that is known while tracing can choose the method."""
    return 8 if tracing() and not is_traced(rtol) and is_double() and rtol <= _TIGHT else 5  # type: ignore[operator]


def integrate(job: Integration, adjoint: "diffrax.AbstractAdjoint | None" = None) -> Run:
    """It has every derivative, and `vmap` runs it with members side by side."""

    def forward(job: Integration) -> Run:
        # Its steps are its own, so it could fail where the plain run does not.
        run = march(_course(job, differentiated=True))
        ends = {name: getattr(run, name) for name in ("final", "peak", "peak_time")}
        saved = nan_unless(jnp.isfinite(run.saved), run.saved)
        masked: dict[str, Any] = {k: nan_unless(run.code == Code.OK, v) for k, v in ends.items()}
        return run._replace(saved=saved, **masked)

    def by_diffrax(job: Integration, general: bool) -> Run:
        from jaxepi.integrate.by_diffrax import by_diffrax  # slow to import

        record, code = recorded_steps(_course(detached(job), differentiated=True))
        run = by_diffrax(_course(job, differentiated=True), record, adjoint, general=general)
        if run.log is None:
            return run
        sound = (code != Code.ENDLESS_EVENT) & (code != Code.OVERDRAWN)
        saved, final = nan_unless(sound, run.saved), nan_unless(sound, run.final)
        return run._replace(saved=saved, final=final, code=jnp.where(sound, run.code, code))

    run = blockwise(
        lambda job: march(_course(job)),
        job,
        lanes_for(state_layout(job.model).size),
        lambda job: march(_course(job, order=job.batch_order), unroll=True),
        forward=forward,
        reverse=functools.partial(by_diffrax, general=False),
        general=functools.partial(by_diffrax, general=True),
    )
    ordered = (jnp.diff(job.times, prepend=0.0) >= 0).all()
    code = jnp.where((run.code == Code.OK) & ~ordered, Code.NOT_FINITE, run.code)
    return run._replace(
        saved=nan_unless(jnp.isfinite(run.saved), run.saved),
        peak=nan_unless(code == Code.OK, run.peak),
        peak_time=nan_unless(code == Code.OK, run.peak_time),
        code=code.astype(jnp.int32),
    )


def explicit_first(attempt: Callable[[bool], tuple[Result, Bool[Array, ""]]]) -> Result:
    """The result of `attempt(implicit)`, which also says whether it was too stiff.

    The implicit method is compiled only once it is needed, unless the caller is being compiled.
    """
    if not staging():
        result, too_stiff = attempt(False)
        if not anywhere(too_stiff):
            return result
    return attempt(True)[0]


def augmented_field(
    model: Model, controls: Callable[[Time], Values], integrands: Integrands
) -> Field:
    """The vector field of the flat state, followed by the integrands of running totals."""

    def both(t: Time, x: Values, u: Values) -> tuple[Values, Vector]:
        return rates(model, t, x, u), integrands(model, t, x, u)

    return _flat_field(state_layout(model), both, controls)


def _flat_field(
    layout: Layout, both: Callable[..., Any], controls: Callable[[Time], Values]
) -> Field:
    def field(t: Time, y: Vector) -> Vector:
        change, integrands = both(t, layout.unflatten(y), controls(t))[:2]
        return jnp.concatenate([*layout.pieces(change), integrands])

    return field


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


def _firing(job: Integration, differentiated: bool) -> Firing | None:
    model, end, layout = job.model, job.times[-1], state_layout(job.model)

    def watched(t: Time, y: Vector) -> Vector:
        if job.watched is None:
            return jnp.zeros(1)
        return job.watched(model, t, layout.unflatten(y), controls_at(model, job.controls, t))

    if not events_of(model):
        return None
    return Firing(Effects(model, end), end, job.room, watched, differentiated)


def _course(job: Integration, differentiated: bool = False, order: int = 5) -> Course:
    model, controls, end, layout = job.model, job.controls, job.times[-1], state_layout(job.model)
    functions = {} if isinstance(controls, Policy) else controls

    def along_a_run(t: Time, x: Values, u: Values) -> tuple[Any, ...]:
        u = {**u, **controls_around(model, functions, t)(t)} if functions else u
        change, *rest = evaluate_all(model, t, x, u)
        found = change, job.integrands(model, t, x, u), rest, conditions(model, t, x)
        return (*found, model._outputs(t, x, u)) if job.output_peaks else found

    def outputs(t: Time, y: Vector) -> Vector:
        found = model._outputs(t, layout.unflatten(y), controls_at(model, controls, t))
        return Layout.of(found).flatten(found)

    code, staggered = dissect(model, along_a_run), None
    switches, delay = code.switching_times(), float(precision().eps) ** 0.7 * end
    firing = _firing(job, differentiated)
    calendar = firing.effects.calendar if firing and firing.effects.dated.any() else None
    if differentiated:
        warn_of_unknown_switches(model.name, code)
        if len(switches) or code.outline.local_gaps:
            staggered, switches = code.staggered(delay)
    jumps = [jnp.concatenate([switches, *declared_jumps(model)])]
    if isinstance(controls, Policy):
        if differentiated and job.knots_follow_jumps:
            controls = _following(controls, jumps[0], calendar, 2 * delay)
        jumps.append(controls.t)

    def field_around(t: Time) -> Field:
        around = controls_around(model, controls, t)
        if staggered is None:
            field = augmented_field(model, around, job.integrands)
        else:
            field = _flat_field(layout, staggered, around)
        return _differentiable(field, stepper) if differentiated and code.outline.steep else field

    y0 = jnp.append(layout.flatten(model.initial_state()), jnp.zeros(code.shapes[1].shape))
    restarted = None if job.restarted is None else jnp.pad(job.restarted, (layout.size, 0))
    jumps += [] if restarted is None else [job.times]
    stepper = Stepper.of(model, len(y0), job.rtol, end, job.implicit, order)
    stops = schedule(code, jumps, end, jnp.minimum(LONGEST_STEP * end, job.max_step))
    after = repeating(code, calendar, end, delay if differentiated else None)
    repeats = None if after is None else lambda t, y: after(t, layout.unflatten(y))
    parts = stepper, stops, y0, job.times, restarted, field_around, job.max_steps, repeats, firing
    return Course(*parts, outputs if job.output_peaks else None)
