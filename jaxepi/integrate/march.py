"""The stepping loop for values and forward derivatives, alone or with members side by side."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.course import SHORTEST_STEP, Course, Record, Run, Watch
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.status import Code
from jaxepi.integrate.stepper import Flag, next_length
from jaxepi.integrate.steps import Step, Time, Vector, within_step

# Stiff steps that are taken explicitly before the implicit method is worth compiling.
_PATIENCE = 500


class _State(NamedTuple):
    t: Time
    h: Time
    y: Vector
    watch: Watch
    live: Flag
    stiff_steps: Int[Array, ""]
    saved: Float[Array, "times n"]
    filled: Int[Array, ""]  # the rows saved so far
    record: Record
    kept: Int[Array, ""]


def march(course: Course, unroll: bool = False) -> Run:
    return _march(course, unroll, records=False)[0]


def recorded_steps(course: Course) -> Record:
    return lax.stop_gradient(_march(course, False, records=True)[1])


def _march(course: Course, unroll: bool, records: bool) -> tuple[Run, Record]:
    times, schedule, y0 = course.times, course.schedule, course.y0
    end, last = times[-1], len(times) - 1

    def save(at: _State, y: Vector, step: Step, h: Time, reached: Time) -> tuple[Array, Array]:
        def due(count: Array) -> Array:
            return (count < last) & (get(times, count) <= reached) & (reached > at.t)

        def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            saved, count = carry
            # The next row is free, so a member with nothing due needs no guard.
            row = within_step(y, step, (get(times, count) - at.t) / h)
            return put(saved, count, row), count + due(count)

        return lax.while_loop(lambda c: eqxi.unvmap_any(due(c[1])), one, (at.saved, at.filled))

    def attempt(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        at, attempts = carry
        proposed = at.h.astype(jnp.float32).astype(float) if records else at.h
        h, t = schedule.fitted(at.t, proposed, schedule.next_stop(at.t))
        h = jnp.where(at.live, h, 0.0)
        y, trial, watch = course.attempt(at.t, h, at.y, at.watch, unroll)
        keep = at.live & (trial.error < 1)
        new, old = (t, trial.step.y, watch), (at.t, at.y, at.watch)
        t, y1, watch = jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)
        saved = save(at, y, trial.step, h, t) if last else (at.saved, at.filled)
        h = next_length(trial.error, h, at.h)
        stiff_steps = at.stiff_steps if course.stepper.implicit else at.stiff_steps + trial.stiff
        live = at.live & (t < end) & (h >= SHORTEST_STEP) & (stiff_steps < _PATIENCE)
        record, kept = at.record, at.kept
        if records:
            entry = jnp.where(trial.stiff, -proposed, proposed) * keep
            record, kept = put(record, kept, entry.astype(jnp.float32)), kept + keep
        return _State(t, h, y1, watch, live, stiff_steps, *saved, record, kept), attempts + 1

    zero, blank = jnp.zeros((), jnp.int32), jnp.full((len(times), len(y0)), jnp.nan, float)
    record, watch = jnp.zeros(course.max_steps + 1 if records else (), jnp.float32), course.watch()
    start = _State(
        jnp.zeros(()), course.first_step, y0, watch, end > 0, zero, blank, zero, record, zero
    )
    at, _ = lax.while_loop(
        lambda carry: eqxi.unvmap_any(carry[0].live) & (carry[1] < course.max_steps),
        attempt,
        (start, zero),
    )
    finished = (at.t == end) & (end > 0)
    saved = put(at.saved, at.filled, jnp.where(finished, at.y, jnp.nan))
    code = jnp.where(finished, Code.OK, jnp.where(at.live, Code.TOO_MANY_STEPS, Code.NOT_FINITE))
    too_stiff = ~finished & (at.stiff_steps > 0)
    return Run(saved, at.t, at.y, *at.watch[1:], code.astype(jnp.int32), too_stiff), at.record
