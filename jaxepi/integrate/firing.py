"""Events at the end of a step: what they do to the state, its derivatives and the log."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.integrate.calendar import same_instant
from jaxepi.integrate.effects import Effects, Triggers
from jaxepi.integrate.stepper import Flag
from jaxepi.integrate.steps import Field, Time, Vector
from jaxepi.tracing.flow import choose, precision

Index = Int[Array, ""]
NONE = -1
_NEAR = 1e4  # slivers, within which a condition counts as being at its threshold


class Log(NamedTuple):
    counts: Int[Array, " triggers"]
    times: Float[Array, "room triggers"]  # of the first firings; NaN past the last
    highest: Vector  # of what is watched, on either side of any event
    lag: Time  # of the last firing
    overdrawn: Index  # the event that left a compartment negative, or NONE


class Fired(NamedTuple):
    y: Vector
    log: Log
    highest: Vector  # each component's peak, and its time
    when: Vector


def after_events(y: Vector, t: Time, fired_at: Time, jump: Vector, span: Time) -> Vector:
    """The state that is reported at an event's own time is the one after it."""
    return jnp.where(t >= fired_at - same_instant(span), y + jump, y)


def _only_derivatives(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def _drifted(field: Field, t: Time, y: Vector, rate: Vector, lag: Time) -> Vector:
    return y + lag * field(t + lag / 2, y + lag / 2 * rate)


class Firing:
    """An event's time may move with what is differentiated. So the state drifts to it by a `lag`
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
        self._differentiated = differentiated
        self.has_thresholds = not effects.dated.all()
        # A threshold is located to within this time.
        self.sliver = float(precision().eps) ** 0.7 * lax.stop_gradient(span)

    def at_start(self, field: Field, y: Vector) -> Fired:
        zero, count, none = jnp.zeros(()), len(self.effects.owner), jnp.array(NONE, jnp.int32)
        highest = jnp.full(jax.eval_shape(self._watched, zero, y).shape, -jnp.inf, float)
        times = jnp.full((self._room, count), jnp.nan, float)
        log = Log(jnp.zeros(count, jnp.int32), times, highest, zero, none)
        start = Fired(y * jnp.where(self.effects.calendar.is_sound, 1, jnp.nan), log, y, 0 * y)
        if not self.effects.dated.any():
            return start
        return self.fire(field, self.effects.calendar.just_before(zero), zero, none, start)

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

        lag = jnp.where(t - t0 > 2 * self.sliver, 0.0, at.log.lag)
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
        peaks = choose(top >= at.highest, (top, t), (at.highest, at.when))
        return Fired(y, log, *peaks)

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
        crossing = jnp.abs(value) < _NEAR * self.sliver * jnp.abs(slope)
        slope = jnp.where(crossing, slope, 1.0)
        lag = -_only_derivatives(gap(zero, y)) / slope
        lag -= _only_derivatives(gap(lag, drifted(lag))) / slope
        return jnp.where(crossing, lag, cause)
