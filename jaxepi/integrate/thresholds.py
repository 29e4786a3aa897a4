"""Locating the instants at which conditions become true.

A step that passes one is taken again, cut short to where its dense output puts the crossing, until
that lies in its last sliver. Triggers then fire one to a step, a sliver apart, so that each has its
own derivative and one may set off the next.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxepi.integrate.effects import Triggers
from jaxepi.integrate.firing import NONE, Firing, Index
from jaxepi.integrate.stepper import Flag
from jaxepi.integrate.steps import Step, Time, Vector, within_step
from jaxepi.tracing.flow import is_double

_SAMPLES = 16  # in each step. A condition that holds only between two of them is missed.
_BISECTIONS = 32
_LONGEST_BURST = 50  # firings at one instant, beyond two for each trigger


class Alarms(NamedTuple):
    armed: Triggers  # their conditions are false
    waiting: Triggers  # their conditions have become true, and they have yet to fire
    cut: Time  # the longest that the next step may be
    last: Time  # of the latest firing
    burst: Int[Array, ""]  # how many have followed each other at once

    @classmethod
    def at_start(cls, firing: Firing, before: Vector, after: Vector) -> "Alarms":
        """Before and after the events that are dated zero."""
        zero = jnp.zeros(())
        armed = ~(firing.effects.gaps(zero, before) >= 0)
        blank = cls(armed, jnp.zeros_like(armed), zero, zero, jnp.zeros((), jnp.int32))
        return blank.settled(firing, zero, after, jnp.array(NONE))

    def searched(
        self, firing: Firing, t: Time, h: Time, y: Vector, step: Step
    ) -> tuple[Flag, "Alarms"]:
        """Whether the step has overshot a crossing. If so the alarms cut the next try short;
        otherwise they are those at its end."""
        t, h, y, step = lax.stop_gradient((t, h, y, step))
        change = step._replace(y=step.y - y)  # so that what is constant has no rounding

        def holds(s: Time) -> Triggers:
            return firing.effects.gaps(t + s * h, y + within_step(0 * y, change, s)) >= 0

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
        overshot = (1 - share) * h > firing.sliver
        return overshot, self._replace(
            armed=jnp.where(overshot, self.armed, ~true[-1]),
            waiting=self.waiting | (rises.any(0) & ~overshot),
            cut=share * h + firing.sliver / 2,
        )

    @property
    def next(self) -> Index:
        return jnp.where(self.waiting.any(), self.waiting.argmax(), NONE).astype(jnp.int32)

    def settled(self, firing: Firing, t: Time, y: Vector, fired: Index) -> "Alarms":
        """After the events at `t`, which may have made other conditions true."""
        t, y = lax.stop_gradient((t, y))
        true = firing.effects.gaps(t, y) >= 0
        waiting = (self.waiting & (jnp.arange(len(true)) != fired)) | (true & self.armed)
        at_once = t - self.last < (1e3 if is_double() else 8) * firing.sliver
        return Alarms(
            ~true,
            waiting,
            jnp.where(waiting.any(), firing.sliver, jnp.inf),
            jnp.where(fired == NONE, self.last, t),
            jnp.where(fired == NONE, self.burst, (self.burst + 1) * at_once),
        )

    @property
    def endless(self) -> Flag:
        return self.burst > _LONGEST_BURST + 2 * len(self.armed)
