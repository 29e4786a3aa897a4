"""The error-controlled integration behind every reported figure."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.batching.vmap import blockwise, lanes_for
from jaxepi.compiling.flow import staging, tracing
from jaxepi.integrate.course import LONGEST_STEP, Course, Run
from jaxepi.integrate.march import march
from jaxepi.integrate.policy import Controls, Policy, controls_around
from jaxepi.integrate.schedule import (  # noqa: F401
    declared_jumps,
    dissect,
    jump_array,
    schedule,
    warn_of_unknown_switches,
)
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Stepper
from jaxepi.integrate.steps import Field, Time, Vector
from jaxepi.model.base import Model, evaluate_all, rates, state_layout
from jaxepi.model.layout import Values

if TYPE_CHECKING:
    import diffrax

MAX_STEPS = 100_000
Result = TypeVar("Result")
# What is integrated beside the state: a function `(model, t, x, u)`, or a pytree that is called so.
Integrands = Any


class Integration(NamedTuple):
    """From time zero, saving the state and the integrals at `times`."""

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


def integrate(job: Integration, adjoint: "diffrax.AbstractAdjoint | None" = None) -> Run:
    """It has every derivative, and `vmap` runs it with members side by side."""

    def by_diffrax(job: Integration, general: bool) -> Run:
        from jaxepi.integrate.by_diffrax import by_diffrax  # slow to import

        return by_diffrax(_course(job, differentiated=True), adjoint, general=general)

    run = blockwise(
        lambda job: march(_course(job)),
        job,
        lanes_for(state_layout(job.model).size),
        lambda job: march(_course(job), unroll=True),
        forward=lambda job: march(_course(job, differentiated=True)),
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
        if not (eqxi.unvmap_any(too_stiff) if tracing() else too_stiff):
            return result
    return attempt(True)[0]


def augmented_field(
    model: Model, controls: Callable[[Time], Values], integrands: Integrands
) -> Field:
    """The vector field of the flat state, followed by the integrands of running totals."""
    layout = state_layout(model)

    def field(t: Time, y: Vector) -> Vector:
        x, u = layout.unflatten(y), controls(t)
        return jnp.concatenate([*layout.pieces(rates(model, t, x, u)), integrands(model, t, x, u)])

    return field


def _differentiable(field: Field, stepper: Stepper) -> Field:
    def same_values(t: Time, y: Vector) -> Vector:
        beside = field(t, stepper.off_zero(y))
        return lax.stop_gradient(field(t, y)) + (beside - lax.stop_gradient(beside))

    return same_values


def _course(job: Integration, differentiated: bool = False) -> Course:
    model, controls, end = job.model, job.controls, job.times[-1]
    functions = {} if isinstance(controls, Policy) else controls

    def along_a_run(t: Time, x: Values, u: Values) -> object:
        u = {**u, **{name: jnp.asarray(f(t)) for name, f in functions.items() if callable(f)}}
        return evaluate_all(model, t, x, u), job.integrands(model, t, x, u)

    def field_around(t: Time) -> Field:
        field = augmented_field(model, controls_around(model, controls, t), job.integrands)
        return _differentiable(field, stepper) if differentiated and code.outline.steep else field

    code, start = dissect(model, along_a_run), model.initial_state()
    if differentiated:
        warn_of_unknown_switches(model.name, code)
    x0 = state_layout(model).flatten(start)
    y0 = jnp.append(x0, jnp.zeros(code.shapes[1].shape))
    jumps = declared_jumps(model) + ([controls.t] if isinstance(controls, Policy) else [])
    restarted = None if job.restarted is None else jnp.pad(job.restarted, (len(x0), 0))
    jumps += [] if restarted is None else [job.times]
    stepper = Stepper.of(model, len(y0), job.rtol, end, job.implicit)
    return Course(
        stepper,
        schedule(code, jumps, end, jnp.minimum(LONGEST_STEP * end, job.max_step)),
        y0,
        job.times,
        restarted,
        field_around,
        job.max_steps,
    )


def spoil(value: Array, valid: Array) -> Array:
    return nan_unless(valid, value)
