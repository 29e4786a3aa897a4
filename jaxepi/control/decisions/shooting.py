"""The cost and constraints of decisions and controls, with their slopes, by one integration.

Slopes are forward derivatives of the error-controlled run, so they are right across events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.compiling.jit import compiled
from jaxepi.control.choices import Choices
from jaxepi.control.constraints import Constraints
from jaxepi.control.problem import Totals
from jaxepi.control.stops import all_jumps
from jaxepi.control.verify import sample_times
from jaxepi.integrate.options import AUTO, Solver, explicit_first, give_up_if_stiff
from jaxepi.integrate.policy import Policy, unchecked_policy
from jaxepi.integrate.run import MAX_STEPS, Integration
from jaxepi.integrate.schedule import dissect
from jaxepi.integrate.solve import integrate
from jaxepi.integrate.steps import Number, Time, Vector, inside
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.goal import sense
from jaxepi.model.latched import latched
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import fetch

_WINDOWS, _SAMPLES_ALONE, _SAMPLES = 32, 32, 8  # and how many in a window, or in an interval


class Steering(NamedTuple):
    """Controls on a mesh whose knots keep their places between the stops, as those move."""

    before: Int[Array, " knots"]  # the rank of the stop before each knot
    after: Int[Array, " knots"]
    share: Float[Array, " knots"]  # of the way between them
    controls: Float[Array, "intervals m"]  # to which the variables are added
    basis: Float[Array, "free m"]  # what a unit of each variable adds
    changes: Float[Array, " changes"]  # the times at which held controls may change, if they are


class Shot(NamedTuple):
    model: Model
    choices: Choices
    constraints: Constraints
    rtol: Number
    room: int
    steering: Steering | None = None
    draws: Values | None = None
    member: Values | None = None  # one of them. The mesh is the same for all.
    solver: Solver = AUTO


class Outcome(NamedTuple):
    """Of one member. An excess is relative, and must not be positive."""

    cost: Number
    path: Float[Array, "intervals 3 paths"]  # the greatest excess at the start, inside, at the end
    at_events: Float[Array, " paths"]
    ends: Vector


class Remarks(NamedTuple):
    room: Float[Array, "intervals paths"]  # the mean that is left under path constraints
    knots: Vector
    code: Int[Array, ""]


class _PathExcess(NamedTuple):
    constraints: Constraints
    horizon: Time

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Vector:
        return self.constraints.excess("path", model, self.horizon, t, x, u)


def _stops(model: Model, end: Time, room: int, changes: Array) -> Vector:
    """In order, from zero to the end."""
    times = jnp.concatenate([*all_jumps(model, dissect(model), end, room), changes])
    times = jnp.sort(jnp.where(times < end, jnp.where(times < 0, 0.0, times), end))
    return jnp.concatenate([jnp.zeros(1), times, end[None]])


@compiled
def stops_at(shot: Shot, point: Vector, changes: Array) -> Vector:
    model, end = shot.choices.applied(shot.model, point)
    return _stops(latched(model), end, shot.room, changes)


def steering(shot: Shot, point: Any, knots: Any, controls: Any, basis: Any, changes: Any) -> Any:
    """For a mesh that passes through the stops at this point, and is padded with the horizon."""
    stops = np.asarray(stops_at(shot._replace(steering=None, draws=None), point, changes))
    last = len(stops) - 1
    before = np.searchsorted(stops, knots + 1e-9 * stops[-1], side="right") - 1
    after = np.minimum(before + 1, last)
    after = np.where(stops[after] < stops[-1], after, last)
    share = (knots - stops[before]) / np.where(after > before, stops[after] - stops[before], np.inf)
    before[0], share[0] = 0, 0.0
    return Steering(before, after, np.maximum(share, 0.0), controls, basis, changes)  # type: ignore[arg-type]


def _policy(shot: Shot, model: Model, end: Time, variables: Array) -> tuple[Vector, Policy | dict]:
    """The windows in which constraints are examined, and the controls."""
    if (steer := shot.steering) is None:
        stops = _stops(model, end, shot.room, jnp.zeros(0))
        return jnp.sort(jnp.append(stops, end * np.arange(1, _WINDOWS) / _WINDOWS)), {}
    stops = _stops(model, end, shot.room, steer.changes)
    knots = stops[steer.before] + steer.share * (stops[steer.after] - stops[steer.before])
    rows = jnp.arange(len(knots) - 1)
    if len(steer.changes):
        rows = jnp.searchsorted(steer.changes, lax.stop_gradient(knots[1:] + knots[:-1]) / 2)
    controls = steer.controls
    if variables.size:
        controls += (variables @ steer.basis)[jnp.minimum(rows, len(variables) - 1)]
    return knots, unchecked_policy(knots, control_layout(model).unflatten(controls))


def _highest_inside(samples: Float[Array, "intervals samples paths"]) -> Array:
    """The greatest inner sample, raised to the top of a parabola where the summit is smooth."""
    before, here, after = samples[:, :-2], samples[:, 1:-1], samples[:, 2:]
    bend = 2 * here - before - after
    beside = jnp.pad(bend, ((0, 0), (1, 1), (0, 0)), "reflect")
    smooth = bend < 4 * jnp.minimum(beside[:, :-2], beside[:, 2:])
    summit = smooth & (bend > 0) & (jnp.abs(after - before) < 2 * bend)
    rise = (after - before) ** 2 / (8 * jnp.where(summit, bend, 1.0))
    return (here + jnp.where(summit, rise, 0.0)).max(1)


def outcome(shot: Shot, point: Vector, variables: Array) -> tuple[Outcome, Remarks]:
    """Of the shot's member."""
    nominal, end = shot.choices.applied(shot.model, point)
    model = latched(nominal.replace(shot.member or {}))
    meshed = model if shot.steering is None else latched(nominal)
    rules, excess = shot.constraints, _PathExcess(shot.constraints, end)
    (knots, controls), layout = _policy(shot, meshed, end, variables), state_layout(model)
    count, paths = len(knots) - 1, rules.size("path")
    fractions = np.linspace(0, 1, 1 + (_SAMPLES_ALONE if shot.steering is None else _SAMPLES))
    times = sample_times(knots, fractions, end) if paths else end[None]
    times = lax.stop_gradient(lax.cummax(lax.stop_gradient(times)) - times) + times
    job = Integration(model, controls, Totals(rules, end), times, shot.rtol, MAX_STEPS)
    run = integrate(job._replace(solver=shot.solver, watched=excess if paths else None))
    final, cost = run.result, run.with_cost(model, end).cost

    def sample(t: Time, z: Vector) -> Vector:
        u = controls(t) if isinstance(controls, Policy) else model.held
        return excess(model, t, layout.unflatten(z), u)

    samples = jnp.zeros((count, len(fractions), 0))
    if paths:
        starts, lengths = knots[:-1, None], jnp.diff(knots)[:, None]
        samples = jax.vmap(sample)(inside(starts, lengths, fractions).ravel(), run.saved[:-1])
        samples = jnp.where(lengths[..., None] > 1e-9 * end, samples.reshape(count, -1, paths), -1)
    path = jnp.stack([samples[:, 0], _highest_inside(samples), samples[:, -1]], 1)
    at_events = jnp.maximum(run.log.highest, -1) if run.log and paths else -jnp.ones(paths)
    found = Outcome(sense(model) * cost, path, at_events, rules.at_end(model, end, final))
    return found, Remarks(-samples.mean(1), knots, run.code)


@compiled
def _sloped(shot: Shot, point: Vector, variables: Array) -> tuple:
    def member(values: Values) -> tuple:
        own = shot._replace(member=values)

        def flat(x: Vector) -> tuple[Outcome, tuple]:
            parts = x[: len(point)], x[len(point) :].reshape(variables.shape)
            found = outcome(own, *parts)
            return found[0], found

        return jax.jacfwd(flat, has_aux=True)(jnp.append(point, variables))

    if shot.draws is None:
        return jax.tree.map(lambda x: x[None], member({}))
    return lax.map(member, shot.draws)


def shoot(shot: Shot, point: Any, variables: Any) -> tuple[Outcome, Outcome, Remarks]:
    """The outcomes with members first, and their slopes along a last axis: decisions first."""

    def attempt(solver: Solver) -> tuple[Outcome, Outcome, Remarks]:
        slopes, (found, remarks) = fetch(_sloped(shot._replace(solver=solver), point, variables))
        give_up_if_stiff(remarks.code)
        return found, slopes, remarks

    return explicit_first(attempt, shot.solver)
