"""Events during a run: locating thresholds, resetting the state, and the derivatives of both.

Events act at the end of a step. A step that passes a threshold is taken again, cut short to where
its dense output puts the crossing, until that lies within the event tolerance of its end. Triggers
then fire one to a step, that tolerance apart, so that each has its own derivative and one may set
off the next.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.effects import Effects, Triggers
from jaxepi.integrate.peaks import Peaks
from jaxepi.integrate.steps import Field, Flag, Step, Time, Vector, within_step
from jaxepi.tracing.flow import choose, is_double, precision

Index = Int[Array, ""]
NONE = -1
_NEAR = 1e4  # event tolerances, within which a condition counts as being at its threshold
_SAMPLES = 16  # in each step. A condition that holds only between two of them is missed.
_BISECTIONS = 32
_LONGEST_BURST = 50  # firings at one instant, beyond two for each trigger


class Log(NamedTuple):
    counts: Int[Array, " triggers"]
    times: Float[Array, "room triggers"]  # of the first firings; NaN past the last
    highest: Vector  # of what is watched, on either side of any event
    lag: Time  # of the last firing
    overdrawn: Index  # the event that left a compartment negative, or NONE


class Fired(NamedTuple):
    y: Vector
    log: Log
    peaks: Peaks


def _only_derivatives(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def _drifted(field: Field, t: Time, y: Vector, rate: Vector, lag: Time) -> Vector:
    return y + lag * field(t + lag / 2, y + lag / 2 * rate)


class EventHandler:
    """Applies the events that are due, and logs them.

    An event's time may move with what is differentiated. So the state drifts to it by a `lag`
    that is zero but has derivatives, jumps, and drifts back under the new rates. This is the
    saltation matrix, and is right to the second order.

    `watched(t, y)` is a vector whose greatest values at events are wanted.
    """

    def __init__(
        self,
        effects: Effects,
        span: Time,
        room: int,
        watched: Callable[[Time, Vector], Vector],
        differentiated: bool,
    ) -> None:
        self.effects, self._room, self._watched = effects, room, watched
        self.span, self._differentiated = span, differentiated
        self.has_thresholds = not effects.dated.all()
        # A threshold is located to within this time.
        self.tolerance = float(precision().eps) ** 0.7 * lax.stop_gradient(span)

    def at_start(self, field: Field, t: Time, y: Vector) -> Fired:
        """Return the state after the events that are dated at the start."""
        zero, count, none = jnp.zeros(()), len(self.effects.owner), jnp.array(NONE, jnp.int32)
        highest = jnp.full(jax.eval_shape(self._watched, t, y).shape, -jnp.inf, float)
        times = jnp.full((self._room, count), jnp.nan, float)
        log = Log(jnp.zeros(count, jnp.int32), times, highest, zero, none)
        start = Fired(
            y * jnp.where(self.effects.calendar.is_sound, 1, jnp.nan), log, Peaks.at(t, y)
        )
        if not self.effects.dated.any():
            return start
        return self.fire(field, self.effects.calendar.just_before(t), t, none, start)

    def fire(self, field: Field, t0: Time, t: Time, crossed: Index, at: Fired) -> Fired:
        """The events dated after `t0` and up to `t`, and the trigger that has `crossed`."""
        effects, field = self.effects, jax.jit(field, inline=True)
        due, dates = effects.calendar.due(t0, t)
        fired = due[effects.owner] | (jnp.arange(len(effects.owner)) == crossed)

        def in_turn(k: Index, at: Fired) -> Fired:
            own = fired & (effects.owner == k)

            def happen() -> Fired:
                return choose(own.any(), self._one(field, k, t, own, due[k], dates[k], at), at)

            return lax.cond(eqxi.unvmap_any(own.any()), happen, lambda: at)

        lag = jnp.where(t - t0 > 2 * self.tolerance, 0.0, at.log.lag)
        at = at._replace(log=at.log._replace(lag=lag))
        return lax.cond(
            eqxi.unvmap_any(fired.any()),
            lambda: lax.fori_loop(0, len(effects.dated), in_turn, at),
            lambda: at,
        )

    def _one(
        self, field: Field, k: Index, t: Time, own: Triggers, dated: Flag, date: Time, at: Fired
    ) -> Fired:
        effects, before, log, lag = self.effects, at.y, at.log, at.log.lag
        if self._differentiated:
            drifted = functools.partial(_drifted, field, t, at.y, field(t, at.y))
            lag = self._lag_of_crossing(drifted, t, at.y, own, lag) if self.has_thresholds else lag
            lag = jnp.where(dated, _only_derivatives(date - t), lag)
            before, t = drifted(lag), t + lag
        branches = [functools.partial(effects.applied, name) for name in effects.triggers.names]
        y = after = lax.switch(k, branches, t, before, own)
        if self._differentiated:
            y = _drifted(field, t, after, field(t, after), -lag)

        old, new = before[: effects.compartments], after[: effects.compartments]
        allowed = float(precision().eps) ** 0.5 * jnp.abs(old)
        overdrawn = (new < jnp.minimum(old, 0.0) - allowed).any() & (log.overdrawn == NONE)
        sides = jnp.maximum(self._watched(t, before), self._watched(t, after))
        log = Log(
            log.counts + own,
            jnp.where(own & (jnp.arange(self._room)[:, None] == log.counts), t, log.times),
            jnp.maximum(log.highest, sides),
            lag,
            jnp.where(overdrawn, k, log.overdrawn).astype(jnp.int32),
        )
        top = jnp.where(after > before, after, before)
        return Fired(y, log, choose(top >= at.peaks.value, Peaks.at(t, top), at.peaks))

    def _lag_of_crossing(
        self, drifted: Callable[[Time], Vector], t: Time, y: Vector, own: Triggers, cause: Time
    ) -> Time:
        """A condition that another event made true moves with that `cause`."""

        def gap(lag: Time, y: Vector) -> Time:
            return jnp.where(own, self.effects.gaps(t + lag, y), 0.0).sum()

        zero = jnp.zeros(())
        value, slope = lax.stop_gradient(
            jax.jvp(lambda lag: gap(lag, drifted(lag)), (zero,), (zero + 1,))
        )
        crossing = jnp.abs(value) < _NEAR * self.tolerance * jnp.abs(slope)
        slope = jnp.where(crossing, slope, 1.0)
        lag = -_only_derivatives(gap(zero, y)) / slope
        lag -= _only_derivatives(gap(lag, drifted(lag))) / slope
        return jnp.where(crossing, lag, cause)


class Crossings(NamedTuple):
    """What is known of the threshold events between two steps."""

    armed: Triggers  # their conditions are false
    waiting: Triggers  # their conditions have become true, and they have yet to fire
    last: Time  # of the latest firing
    burst: Int[Array, ""]  # how many have followed each other at once

    @classmethod
    def at_start(cls, events: EventHandler, t: Time, before: Vector, after: Vector) -> "Crossings":
        """Make them from the states before and after the events that are dated at the start."""
        armed = ~(events.effects.gaps(t, before) >= 0)
        blank = cls(armed, jnp.zeros_like(armed), lax.stop_gradient(t), jnp.zeros((), jnp.int32))
        return blank.settled(events, t, after, jnp.array(NONE))

    def searched(
        self, events: EventHandler, t: Time, h: Time, y: Vector, step: Step
    ) -> tuple[Time, "Crossings"]:
        """Return the length to which a step must be cut, and the crossings at its end.

        The length is infinite unless the step has overshot a threshold.
        """
        t, h, y, step = lax.stop_gradient((t, h, y, step))
        change = step._replace(y=step.y - y)  # so that what is constant has no rounding

        def holds(s: Time) -> Triggers:
            return events.effects.gaps(t + s * h, y + within_step(0 * y, change, s)) >= 0

        true = jax.vmap(holds)(jnp.arange(1, _SAMPLES + 1) / _SAMPLES)
        rises = true & jnp.concatenate([self.armed[None], ~true[:-1]])
        first = jnp.where(rises.any(1), np.arange(_SAMPLES), _SAMPLES - 1).min()
        rising = (rises & (np.arange(_SAMPLES) == first)[:, None]).any(0)

        def halved(_: Index, ends: tuple[Time, Time]) -> tuple[Time, Time]:
            middle = (ends[0] + ends[1]) / 2
            past = (holds(middle) & rising).any()
            return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

        ends = first.astype(float) / _SAMPLES, (first.astype(float) + 1) / _SAMPLES
        _, share = lax.cond(
            eqxi.unvmap_any(rising.any()),
            lambda: lax.fori_loop(0, _BISECTIONS, halved, ends),
            lambda: ends,
        )
        overshot = (1 - share) * h > events.tolerance
        cut = jnp.where(overshot, share * h + events.tolerance / 2, jnp.inf)
        return cut, self._replace(armed=~true[-1], waiting=self.waiting | rises.any(0))

    def longest_step(self, events: EventHandler) -> Time:
        return jnp.where(self.waiting.any(), events.tolerance, jnp.inf)

    @property
    def next(self) -> Index:
        return jnp.where(self.waiting.any(), self.waiting.argmax(), NONE).astype(jnp.int32)

    def settled(self, events: EventHandler, t: Time, y: Vector, fired: Index) -> "Crossings":
        """After the events at `t`, which may have made other conditions true."""
        t, y = lax.stop_gradient((t, y))
        true = events.effects.gaps(t, y) >= 0
        waiting = (self.waiting & (jnp.arange(len(true)) != fired)) | (true & self.armed)
        at_once = t - self.last < (1e3 if is_double() else 8) * events.tolerance
        return Crossings(
            ~true,
            waiting,
            jnp.where(fired == NONE, self.last, t),
            jnp.where(fired == NONE, self.burst, (self.burst + 1) * at_once),
        )

    @property
    def endless(self) -> Flag:
        return self.burst > _LONGEST_BURST + 2 * len(self.armed)
