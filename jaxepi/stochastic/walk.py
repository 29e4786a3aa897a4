"""A stochastic run from start to end, and many side by side."""

import functools
from collections import OrderedDict
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxepi.compiling.jit import compiled
from jaxepi.control.constraints import feasible
from jaxepi.integrate.policy import Controls, Policy, controls_around
from jaxepi.integrate.schedule import declared_jumps, dissect, earlier, repeating, schedule
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.steps import Number, Time
from jaxepi.model.base import Model, evaluate_all
from jaxepi.model.latched import latched
from jaxepi.model.layout import Layout, Values
from jaxepi.stochastic.channels import is_whole
from jaxepi.stochastic.exact import WINDOWS, exactly
from jaxepi.stochastic.steps import Stride, in_steps
from jaxepi.stochastic.variates import Key, once, threefry
from jaxepi.stochastic.walker import Leg, Rules, Walker
from jaxepi.tracing.program import reads_time

FEWEST_PEOPLE = 10  # below which fractions mean proportions


class Walk(NamedTuple):
    model: Model
    controls: Controls
    times: Float[Array, " times"]
    stride: Stride | None  # None for the exact method
    room: int = 0  # for the times of each event


class Walked(NamedTuple):
    """After a failure, values are NaN."""

    states: Values  # at the times, with any parameters that events set
    peaks: Values
    cost: Number
    most_infected: Number
    infections: Float[Array, " populations"]
    extinct: Bool[Array, ""]
    last_infected: Time
    breaks: dict[str, Bool[Array, ""]]  # by constraint
    events: Values
    code: Int[Array, ""]
    culprit: Int[Array, ""]
    reached: Time


def in_proportions(start: Values) -> Bool[Array, ""]:
    fractions = sum(~is_whole(x).all() for x in start.values())
    return (fractions > 0) & (sum(x.sum() for x in start.values()) < FEWEST_PEOPLE)  # type: ignore[return-value]


def walk(job: Walk, key: Key) -> Walked:
    model, controls, end = latched(job.model), job.controls, job.times[-1]

    def along_a_run(t: Time, x: Values, u: Values) -> Any:
        functions = {} if isinstance(controls, Policy) else controls
        return evaluate_all(model, t, x, controls_around(model, functions, t)(t))

    sloped = isinstance(controls, Policy) and controls.interpolation == "linear"
    timed = sloped or reads_time(along_a_run, model.initial_state(), model.held)
    code, rules = dissect(model, along_a_run), Rules(model, end, key, timed, job.room)
    jumps = [code.switching_times(), *declared_jumps(model)]
    jumps += [controls.t] if isinstance(controls, Policy) else []
    longest = end / WINDOWS if job.stride is None else job.stride.step * 1.0001
    stops = schedule(code, jumps, end, longest)
    may_leap = timed or isinstance(controls, Policy) or bool(rules.effects)
    may_leap |= code.outline.state_switch
    next_repeat = repeating(code, rules.effects.calendar if rules.effects else None, end)
    values = rules.units.values

    def between_stops(until: Time, carry: tuple[Time, Walker]) -> tuple[Time, Walker]:
        since, at = carry
        t = jnp.maximum(since, 0.0)
        stop = jnp.where(since < 0, 0.0, jnp.minimum(stops.next_stop(t), until))
        stop = stop if next_repeat is None else earlier(stop, next_repeat(t, values(at.x)), end)

        def fitted(t: Time, x: Values, h: Time) -> tuple[Time, Time]:
            if next_repeat is None or not code.outline.latch_switch:
                return stops.fitted(t, h, stop)
            return stops.fitted(t, h, earlier(stop, next_repeat(t, values(x)), end))

        leg = Leg(t, stop, controls_around(model, controls, t), fitted)
        if job.stride is None:
            at = exactly(rules, leg, at)
        else:
            at = in_steps(rules, leg, at, job.stride, may_leap)
        return stop, rules.dated(at, since)

    def to_output(carry: tuple[Time, Walker], until: Time) -> tuple[tuple[Time, Walker], Values]:
        onward = functools.partial(between_stops, until)
        carry = lax.while_loop(lambda c: eqxi.unvmap_any(c[0] < until), onward, carry)
        at = carry[1]
        return carry, {name: nan_unless(at.sound, x) for name, x in values(at.x).items()}

    people = rules.units.individuals(job.model.initial_state())
    at = rules.start({**model.initial_state(), **{name: x.round() for name, x in people.items()}})
    at = at.failed(in_proportions(people), Code.NOT_PEOPLE)
    at = at.failed(~rules.channels.whole.all(), Code.NOT_WHOLE, rules.channels.whole.argmin())
    since = jnp.zeros(())
    if rules.effects is not None:
        at = at.failed(~rules.effects.calendar.is_sound, Code.INVALID_INPUT)
        # A first leg of no length fires the events of time zero, so that they compile only once.
        since = rules.effects.calendar.just_before(since)
    (_, at), states = lax.scan(to_output, (since, at), job.times)
    return _concluded(rules, at, OrderedDict((name, states[name]) for name in rules.layout.names))


def _concluded(rules: Rules, at: Walker, states: Values) -> Walked:
    model, end, constraints = rules.model, rules.end, rules.constraints
    last = rules.units.values(at.x)
    cost = at.totals[0] + model.terminal_cost(end, last)
    at = at.failed(~jnp.isfinite(cost), Code.NOT_FINITE)
    final = constraints.excess("final", model, end, end, last, model.held)
    excess = Layout.of(constraints.scales()).unflatten(
        jnp.concatenate([at.worst, at.totals[1:], final])
    )
    events = {}
    if rules.effects is not None and at.firings is not None:
        events = rules.effects.triggers.unflatten(at.firings.times)
    tallies = rules.units.values(at.peaks), cost, at.most_infected, at.infections
    peaks, cost, most, infections = jax.tree.map(lambda x: nan_unless(at.sound, x), tallies)
    return Walked(
        states,
        peaks,
        cost,
        most,
        infections,
        at.sound & (rules.channels.infected(at.x) == 0),
        at.last_infected,
        OrderedDict((name, (value > feasible()).any()) for name, value in excess.items()),
        OrderedDict(events),
        at.code,
        at.culprit,
        at.t,
    )


@compiled
def walk_together(job: Walk, key: UInt32[Array, " 2"], runs: UInt32[Array, " runs"]) -> Walked:
    """The runs with these numbers. Each has a key of its own, whatever others it goes with."""
    keys = once(threefry((key[0], key[1]), runs, 0))
    return jax.vmap(lambda own: walk(job, own))(keys)
