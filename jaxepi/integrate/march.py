"""The stepping loop for values and forward derivatives, alone or with members side by side."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.course import SHORTEST_STEP, Course, Record, Run, Watch
from jaxepi.integrate.firing import NONE, Log, after_events
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.stepper import Flag, next_length
from jaxepi.integrate.steps import Step, Time, Vector, within_step
from jaxepi.integrate.thresholds import Alarms
from jaxepi.tracing.flow import choose, first_of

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
    log: Log | None
    alarms: Alarms | None


def march(course: Course, unroll: bool = False) -> Run:
    return _march(course, unroll, records=False)[0]


def recorded_steps(course: Course) -> tuple[Record, Int[Array, ""]]:
    """And how the run ended."""
    run, record = _march(course, False, records=True)
    return lax.stop_gradient(record), run.code


def _with_events(course: Course, old: _State, new: _State) -> tuple[_State, Int[Array, ""]]:
    """After a step that may have been kept. Also gives the threshold that fired."""
    assert course.firing is not None and new.log is not None
    alarms, kept = new.alarms, new.t > old.t
    crossed = jnp.array(NONE, jnp.int32) if alarms is None else jnp.where(kept, alarms.next, NONE)
    y, watch, log = course.fire(old.t, new.t, new.y, crossed, new.watch, new.log)
    if alarms is not None:
        alarms = choose(kept, alarms.settled(course.firing, new.t, y, crossed), alarms)
    return new._replace(y=y, watch=watch, log=log, alarms=alarms), crossed


def _fault(at: _State) -> Int[Array, ""]:
    """Of the events."""
    assert at.log is not None
    endless = at.alarms is not None and at.alarms.endless
    faults = (at.log.overdrawn != NONE, Code.OVERDRAWN), (endless, Code.ENDLESS_EVENT)
    return first_of(faults, Code.OK)


def _march(course: Course, unroll: bool, records: bool) -> tuple[Run, Record]:
    times, firing = course.times, course.firing
    end, last = times[-1], len(times) - 1

    def save(at: _State, y: Vector, step: Step, h: Time, new: _State) -> tuple[Array, Array]:
        def due(count: Array) -> Array:
            return (count < last) & (get(times, count) <= new.t) & (new.t > at.t)

        def one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            saved, count = carry
            # The next row is free, so a member with nothing due needs no guard.
            row = within_step(y, step, (get(times, count) - at.t) / h)
            if firing is not None:
                row = after_events(row, get(times, count), new.t, new.y - step.y, end)
            return put(saved, count, row), count + due(count)

        return lax.while_loop(lambda c: eqxi.unvmap_any(due(c[1])), one, (at.saved, at.filled))

    def attempt(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        at, attempts = carry
        proposed = at.h.astype(jnp.float32).astype(float) if records else at.h
        cut = None if at.alarms is None else at.alarms.cut
        h, t = course.fitted(at.t, at.y, proposed, cut)
        h = jnp.where(at.live, h, 0.0)
        y, trial, watch = course.attempt(at.t, h, at.y, at.watch, unroll)
        keep, alarms = at.live & (trial.error < 1), at.alarms
        if firing is not None and alarms is not None:
            overshot, searched = alarms.searched(firing, at.t, h, y, trial.step)
            keep, alarms = keep & ~overshot, choose(keep, searched, alarms)
        t, y1, watch = choose(keep, (t, trial.step.y, watch), (at.t, at.y, at.watch))
        new, crossed = at._replace(t=t, y=y1, watch=watch, alarms=alarms), None
        if firing is not None:
            new, crossed = _with_events(course, at, new)
        saved, filled = save(at, y, trial.step, h, new) if last else (at.saved, at.filled)

        h = next_length(trial.error, h, at.h)
        stiff_steps = at.stiff_steps if course.stepper.implicit else at.stiff_steps + trial.stiff
        live = at.live & (t < end) & (h >= SHORTEST_STEP) & (stiff_steps < _PATIENCE)
        live = live if firing is None else live & (_fault(new) == Code.OK)
        if records:
            length = (jnp.where(trial.stiff, -proposed, proposed) * keep).astype(jnp.float32)
            entry = Record(length) if cut is None else Record(length, cut, crossed)
            record = jax.tree.map(lambda rows, row: put(rows, at.kept, row), at.record, entry)
            new = new._replace(record=record, kept=at.kept + keep)
        new = new._replace(h=h, live=live, stiff_steps=stiff_steps, saved=saved, filled=filled)
        return new, attempts + 1

    y0, watch, log = course.start()
    zero, blank = jnp.zeros((), jnp.int32), jnp.full((len(times), len(y0)), jnp.nan, float)
    rows = course.max_steps + 1 if records else ()
    record, alarms = Record(jnp.zeros(rows, jnp.float32)), None
    if firing is not None and firing.has_thresholds:
        record = Record(record.lengths, jnp.zeros(rows), jnp.zeros(rows, jnp.int32))
        alarms = Alarms.at_start(firing, course.y0, y0)
    t, h, live = jnp.zeros(()), course.first_step, end > 0
    start = _State(t, h, y0, watch, live, zero, blank, zero, record, zero, log, alarms)
    start = start if firing is None else start._replace(live=live & (_fault(start) == Code.OK))
    at, _ = lax.while_loop(
        lambda carry: eqxi.unvmap_any(carry[0].live) & (carry[1] < course.max_steps),
        attempt,
        (start, zero),
    )
    finished = (at.t == end) & (end > 0)
    saved = put(at.saved, at.filled, jnp.where(finished, at.y, jnp.nan))
    code = jnp.where(finished, Code.OK, jnp.where(at.live, Code.TOO_MANY_STEPS, Code.NOT_FINITE))
    too_stiff = ~finished & (at.stiff_steps > 0)
    if at.log is not None:
        crowded = at.live & (at.log.counts.sum() > course.max_steps // 10)
        fault = jnp.where(crowded, Code.ENDLESS_EVENT, _fault(at))
        code = jnp.where(fault == Code.OK, code, fault)
        saved = nan_unless((fault == Code.OK) | (times < at.t)[:, None], saved)
    ends = at.t, at.y, at.watch.highest, at.watch.when
    run = Run(saved, *ends, code.astype(jnp.int32), too_stiff, at.log, at.watch.output_peaks)
    return run, at.record
