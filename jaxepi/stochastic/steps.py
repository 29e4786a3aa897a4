"""Steps in which many people move at once, for large populations.

Those in a compartment leave it by its flows multinomially, so none goes negative and totals are
kept. Arrivals from outside are Poisson. The expected numbers are those of the midpoint rule
(Anderson, Ganguly and Kurtz 2011), so a large population follows the ODE to the second order.

Rates may leap, as in a short campaign or after an event. A run of such a model then shortens its
own steps, much as Cao, Gillespie and Petzold (2006) do. It also slows down as it nears an event's
threshold, which it would otherwise overshoot by much of a step's change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Number, Time, inside
from jaxepi.model.layout import Values
from jaxepi.stochastic.channels import NO_FLOW, Channels
from jaxepi.stochastic.draws import draw_counts
from jaxepi.stochastic.multinomial import Dice
from jaxepi.stochastic.variates import once
from jaxepi.stochastic.walker import Around, Leg, Rules, Walker
from jaxepi.tracing.flow import choose

Rates = Sequence[Array]  # by route
MOST_STEPS = 1_000_000  # that are planned for one run, which may shorten them to twice as many
_LEAST_LEAP = 0.01  # a step times the fastest rate, below which there is nothing to gain
_FINEST = 1 / 16  # of a step, near a threshold


class Stride(NamedTuple):
    step: Time  # the longest
    rate: Number  # the fastest that it is meant for

    @property
    def leap(self) -> Number:
        """Twice what was planned, so that a run's mere noise shortens no step."""
        return jnp.maximum(2 * self.step * self.rate, _LEAST_LEAP)


def _midpoint(channels: Channels, t: Time, x: Values, h: Time, controls: Around) -> tuple:
    """The rates at a step's start and halfway through it, and any flow that starts negative."""
    first, middle = inside(t, h, 0.0), inside(t, h, 0.5)
    rates, negative = channels.rates(first, x, controls(first))
    halfway = channels.moved(x, [rate * (h / 2) for rate in rates])
    halfway |= {name: jnp.maximum(halfway[name], 0.0) for name in channels.leaving(rates)}
    halfway, negative = once((halfway, negative))
    return rates, channels.rates(middle, halfway, controls(middle))[0], negative


def _fastest(channels: Channels, x: Values, h: Time, rates: Rates, later: Rates) -> Number:
    """Of the rates per head at which compartments empty, and at which they gather speed."""
    gains = [(after - before) / (h / 2) for before, after in zip(rates, later, strict=True)]
    bends = channels.moved(jax.tree.map(jnp.zeros_like, x), gains)
    emptying = channels.per_head(channels.leaving(rates), x)
    return jnp.maximum(emptying, jnp.sqrt(channels.per_head(bends, x)))


def _approach(rules: Rules, t: Time, x: Values, h: Time, rates: Rates) -> Time:
    """The time in which the expected flows close half the gap to the nearest threshold."""
    gaps = rules.gaps(t, x)
    closed = rules.gaps(t + h, rules.channels.moved(x, [rate * h for rate in rates])) - gaps
    return jnp.where((gaps < 0) & (closed > 0), -gaps / closed, jnp.inf).min() * h / 2


def in_steps(rules: Rules, leg: Leg, at: Walker, stride: Stride, may_leap: bool) -> Walker:
    """In even steps, unless rates leap."""
    channels, (start, stop, controls, fitted) = rules.channels, leg
    even = (stop - start) / jnp.maximum(jnp.ceil((stop - start) / stride.step * (1 - 1e-9)), 1)

    def suited(at: Walker, t: Time) -> tuple[Time, Time]:
        h, end = fitted(t, at.x, even)
        if not may_leap:  # then all runs keep one clock, which is quicker
            return h, end
        rates, later, _ = _midpoint(channels, t, at.x, h, controls)
        longest = stride.leap / _fastest(channels, at.x, h, rates, later)
        if rules.has_thresholds:
            approach = jnp.maximum(_approach(rules, t, at.x, h, rates), _FINEST * stride.step)
            longest = jnp.minimum(longest, approach)
        return once(choose(at.sound & (longest < h), (longest, t + longest), (h, end)))

    def drawn(at: Walker, t: Time, counter: Array) -> tuple:
        h, end = suited(at, t)
        _, rates, negative = _midpoint(channels, t, at.x, h, controls)
        means = once([rate * h for rate in rates])
        finite = sum(mean.sum() for mean in means) < jnp.inf
        dice = Dice(rules.key, counter, jnp.zeros((), jnp.uint32))
        return end, draw_counts(dice, at.x, channels.flows(means)), negative, finite

    def advance(carry: tuple) -> tuple:
        at, t, counter = carry
        (end, counts, negative, finite), live = drawn(at, t, counter), t < stop
        counts = once(counts)
        at = at.failed(live & (negative != NO_FLOW), Code.NEGATIVE_RATE, negative)
        at = at.failed(live & ~finite, Code.NOT_FINITE)
        at = at.failed(live & (counter >= 2 * MOST_STEPS), Code.TOO_MANY_STEPS)
        counts, reached = choose(live & at.sound, (counts, end), ([0 * c for c in counts], at.t))
        return rules.advanced(at, reached, counts, controls, True), end, counter + live

    carry = at, start, at.counter
    at, _, counter = lax.while_loop(lambda c: eqxi.unvmap_any(c[1] < stop), advance, carry)
    return at._replace(counter=counter)
