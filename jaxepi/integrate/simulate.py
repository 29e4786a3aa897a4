"""`simulate`: a model's trajectory, with error control."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.diagnose import explain_failure, warn_if_negative, warn_of_missed_start
from jaxepi.integrate.effects import trigger_layout
from jaxepi.integrate.options import Solver, checked_stepping, explicit_first, give_up_if_stiff
from jaxepi.integrate.policy import Controls, Policy, controls_at
from jaxepi.integrate.run import MAX_STEPS, Integration, Run
from jaxepi.integrate.solve import batch_order, integrate
from jaxepi.integrate.status import Code, Status, nan_unless
from jaxepi.integrate.steps import Time, Vector
from jaxepi.integrate.trajectory import DenseOutput, Trajectory
from jaxepi.model.base import Model, as_float, state_layout, with_fields
from jaxepi.model.latched import latched, latches_of
from jaxepi.model.layout import Values
from jaxepi.model.validate import check_model, end_time, is_traced
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import tracing
from jaxepi.tracing.program import Traced

if TYPE_CHECKING:
    import diffrax

_POINTS, _RTOL = 501, 1e-9
# Dense output first has room for so many steps, or for fewer if those would hold more numbers.
_DENSE_STEPS, _DENSE_NUMBERS = 4096, 2**22
_FIRINGS = 256  # of each event, that a first run has room to list


def simulate(
    model: Model,
    until: float | None = None,
    *,
    times: ArrayLike | None = None,
    controls: Controls | None = None,
    rtol: float = _RTOL,
    max_steps: int = MAX_STEPS,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    throw: bool = True,
    max_step: float | None = None,
    solver: "diffrax.AbstractSolver | str | None" = None,
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
    dt0: float | None = None,
    t0: float = 0.0,
    dense: bool = False,
) -> Trajectory:
    """Integrate a model with diffrax, and return its trajectory.

    Args:
        model: the model.
        until: the last time; by default the model's horizon. 501 even times are returned.
        times: the increasing times to return, in place of `until`.
        controls: a `Policy`, or a number or function of time for each control named. Others keep
            their held value.
        rtol: the relative error allowed in each compartment in one step.
        max_steps: the limit on the number of steps. At its default, there is room for only
            4,096 in the gradient of a large batch, and in `dense` output under a transformation.
        adjoint: the diffrax adjoint by which a gradient is taken. By default a gradient in up to
            three inputs is taken in forward mode, and any other with 128 checkpoints. Forward and
            higher derivatives work whichever is named.
        throw: raise `SolveError` on failure. Under `jit`, `vmap` or `grad` nothing is raised:
            `status` reports the failure and the missing values are NaN.
        max_step: the longest step. It is needed only for a pulse narrower than 1/5,000 of the
            span, whose ends are not known as jumps.
        solver: any diffrax solver for one ODE, or its name. The default is Tsit5, with `Rodas5P`
            on the steps that are stiff.
        stepsize_controller: any diffrax controller, in place of the default and its `rtol`. Steps
            still end on the model's switches and events.
        dt0: the first step. For a solver that estimates no error, such as Euler's, every step.
        t0: the time at which the initial values hold. Dates, tables and the horizon do not move.
        dense: keep the solver's interpolation, for `Trajectory.evaluate`.
    """
    check_model(model)
    if not is_traced(rtol) and not 0 < rtol < 1:
        raise ModelError(f"`rtol` must lie between 0 and 1, not {rtol}.")
    own_rtol = is_traced(rtol) or rtol != _RTOL
    stepping = checked_stepping(solver, stepsize_controller, dt0, adjoint, own_rtol)
    times = output_times(model, until, times, t0)
    controls = checked_controls(model, controls)
    longest = _argument(longest_step(max_step, times[-1] - t0, max_steps))
    job = Integration(model, controls, running_cost, times, _argument(rtol), max_steps, longest)
    job = job._replace(start=_argument(t0), dense=bool(dense), room=_FIRINGS, **stepping)
    job = job._replace(
        batch_order=batch_order(rtol, job.solver), dt0=None if dt0 is None else _argument(dt0)
    )
    if dense and max_steps == MAX_STEPS:
        fitting = max(_DENSE_NUMBERS // state_layout(model).size, 256)
        job = job._replace(max_steps=min(_DENSE_STEPS, fitting))

    def attempt(solver: Solver) -> tuple[Trajectory, Run]:
        path, run = run_simulation(job._replace(solver=solver))
        give_up_if_stiff(run.code)
        return path, run

    def solved() -> tuple[Trajectory, Run]:
        # Steps that are not chosen by error control would be unstable before stiffness showed.
        is_adaptive = hasattr(job.controller, "rtol") or job.controller is None
        return explicit_first(attempt, job.solver) if is_adaptive else attempt(job.solver)

    path, run = solved()
    out_of_steps = Code.TOO_MANY_STEPS, Code.ENDLESS_EVENT
    while job.max_steps < max_steps and not tracing() and int(run.code) in out_of_steps:
        job = job._replace(max_steps=min(8 * job.max_steps, max_steps))
        path, run = solved()
    if is_traced(path):
        return path
    if run.log is not None:
        most = int(np.max(run.log.counts))
        if most > job.room and path.status:
            job = job._replace(room=16 ** math.ceil(math.log(most, 16)))
            path, run = solved()
        path = with_fields(path, {"events": _listed(path.events)})
        warn_of_missed_start(model, t0)
    warn_if_negative(path.t, path.states, path.axes)
    if throw and not path.status:
        raise SolveError(explain_failure(model, run, controls_at(model, controls, run.end)), path)
    return path


def _listed(events: Values) -> Values:
    """Without the rows that only gave the log a fixed shape."""
    logs = {name: np.asarray(times) for name, times in events.items()}
    used = {name: np.isfinite(t).reshape(len(t), -1).any(1) for name, t in logs.items()}
    return OrderedDict((name, jax.device_put(t[used[name]])) for name, t in logs.items())


def _argument(value: Any) -> Array:
    """A kernel takes a NumPy array in a tenth of the time that `as_float` needs to move one."""
    return as_float(value) if is_traced(value) else cast(Array, np.array(value, float))


def longest_step(max_step: float | None, span: ArrayLike, max_steps: int) -> float:
    if max_step is None:
        return np.inf
    if is_traced(max_step, span):
        return max_step
    if not max_step > 0:
        raise ModelError(f"`max_step` must be a positive time, not {max_step}.")
    if (needed := np.asarray(span) / max_step) >= max_steps:
        raise ModelError(
            f"Steps of at most {max_step:g} would number {needed:,.0f}, and the limit, "
            f"`max_steps`, is {max_steps:,}."
        )
    return max_step


def output_times(
    model: Model, until: float | None, times: ArrayLike | None, t0: float = 0.0
) -> Array:
    if not is_traced(t0) and not (
        isinstance(t0, ArrayLike) and np.ndim(t0) == 0 and np.isfinite(t0)
    ):
        raise ModelError(f"`t0` must be one finite time, not {t0!r}.")
    if times is None:
        end = end_time(model, until, "until", t0)
        return _argument((jnp if is_traced(end, t0) else np).linspace(t0, end, _POINTS))
    if until is not None:
        raise ModelError("Give `until` or `times`, not both.")
    times = _argument(times)
    if times.ndim != 1 or len(times) == 0:
        raise ModelError("`times` must be a list of one or more times.")
    if not is_traced(times, t0):
        given = np.asarray(times)
        if not (np.all(np.diff(given, prepend=t0) >= 0) and t0 < given[-1] < np.inf):
            first = f"t0 = {t0:g}" if t0 else "zero"
            raise ModelError(f"`times` must be finite and increase from {first} or later.")
    return times


def checked_controls(model: Model, controls: Controls | None) -> Controls:
    given = (
        controls.values if isinstance(controls, Policy) else ({} if controls is None else controls)
    )
    if not isinstance(given, Mapping):
        raise ModelError(
            "`controls` takes an optimum's `policy`, or a number or a function of time for each "
            f"name, not a {type(given).__name__}. A rule that follows the state is an event."
        )
    for name, value in given.items():
        if name not in model.held:
            raise ModelError(
                f"{name!r} is not a control of {model.name}.{suggest(name, model.held)}"
            )
        if not callable(value) and not is_traced(value) and not np.isfinite(value).all():
            raise ModelError(f"The control {name} has a value that is not finite.")
    if isinstance(controls, Policy):
        return controls
    return {
        name: _traced(name, u) if callable(u) else _constant(name, u, np.shape(model.held[name]))
        for name, u in given.items()
    }


def _constant(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    constant = as_float(value)
    sides = zip_longest(constant.shape[::-1], shape[::-1], fillvalue=0)
    if not all(side in (0, own) or (side == 1 and own) for side, own in sides):
        raise ModelError(
            f"The control {name} has the shape {shape}, not {constant.shape}. For values that "
            "change in time, give a function of time or a `Policy`."
        )
    return constant


def _traced(name: str, function: Callable[[Time], ArrayLike]) -> Traced:
    try:
        return Traced.of(lambda t: jnp.asarray(function(t), float), np.zeros((), float))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"The function for the control {name} must be JAX code: write jnp.where(t > 10, a, b) "
            "in place of `if`, (a < t) & (t < b) in place of a < t < b, and jnp in place of np."
        ) from error


def running_cost(model: Model, t: Time, x: Values, u: Values) -> Vector:
    return jnp.asarray(model.running_cost(t, x, u), float).reshape(1)


@compiled
def run_simulation(job: Integration) -> tuple[Trajectory, Run]:
    """The job's first integrand must be the running cost."""
    model, times, latches = latched(job.model), job.times, latches_of(job.model)
    run, layout = integrate(job._replace(model=model)), state_layout(model)
    series = layout.unflatten(run.saved)
    events = {} if run.log is None else trigger_layout(model).unflatten(run.log.times)
    cost = run.with_cost(model, times[-1]).cost
    code = jnp.where((run.code == Code.OK) & ~jnp.isfinite(cost), Code.NOT_FINITE, run.code)
    path = Trajectory(
        times,
        OrderedDict((name, x) for name, x in series.items() if name not in latches),
        jax.vmap(lambda t: controls_at(model, job.controls, t))(times),
        nan_unless(code == Code.OK, cost),
        Status(code),
        layout.unflatten(run.peaks.value),  # type: ignore[union-attr]
        tuple(model.axes.items()),
        events=OrderedDict(events),
        outputs=jax.vmap(lambda t, x: model._outputs(t, x, controls_at(model, job.controls, t)))(
            times, series
        ),
        parameters=OrderedDict((name, series[name]) for name in latches),
        _dense=None if run.dense is None else DenseOutput(run.dense, layout, job.start, run.end),
    )
    return path, run._replace(saved=run.saved[-1:], dense=None)
