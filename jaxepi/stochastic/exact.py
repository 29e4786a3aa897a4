"""The continuous-time Markov chain, one person at a time (Gillespie 1977).

Rates that vary in time are thinned (Lewis and Shedler 1979): candidates come at a rate that bounds
theirs over a window, and are kept in proportion. The window is short enough for the rates to be
nearly straight in it, and a bound that fails is reported.
"""

from collections.abc import Sequence

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number, Time, inside
from jaxepi.stochastic.channels import NO_FLOW
from jaxepi.stochastic.variates import threefry, uniform
from jaxepi.stochastic.walker import Leg, Rules, Walker
from jaxepi.tracing.flow import precision

MOST_JUMPS = 20_000_000  # in one run
WINDOWS = 256  # at least, in the span, if rates vary in time
_STRAIGHT = 0.05  # the most that the total rate may bend in a window, as a share of it
_NEGLIGIBLE = 1e-9  # expected events in a window
_BISECTIONS = 40


def _total(rates: Sequence[Array]) -> Number:
    return sum((rate.sum() for rate in rates), jnp.zeros(()))


def _chosen(rates: Sequence[Array], level: Number) -> list[Array]:
    """One for the channel in which their running total passes the level, and zero for the rest."""
    counts, below = [], jnp.zeros(())
    for rate in rates:
        above = below + (jnp.cumsum(rate) if rate.ndim else rate)
        before = jnp.append(below, above[:-1]) if rate.ndim else below
        chosen = ((before <= level) & (level < above)).reshape(rate.shape) & (rate > 0)
        counts.append(chosen.astype(float))
        below = above[-1] if rate.ndim else above
    return counts


def _window(rules: Rules, leg: Leg, at: Walker) -> tuple[Time, Number, Time]:
    """Its end, a bound on the total rate up to there, and the length to try next."""
    (h, end), stop, controls = leg.fitted(at.t, at.x, at.window), leg.stop, leg.controls
    times = (inside(at.t, h, share) for share in (0.0, 0.5, 1.0))
    first, middle, last = (_total(rules.channels.rates(t, at.x, controls(t))[0]) for t in times)
    top, bend = jnp.maximum(jnp.maximum(first, middle), last), jnp.abs(first + last - 2 * middle)
    rough = (bend > _STRAIGHT * top) & (top * h > _NEGLIGIBLE) & (h > 1e3 * precision().eps * stop)
    longer = jnp.minimum(jnp.maximum(1.3 * h, at.window), rules.end / WINDOWS)
    return jnp.where(rough, at.t, end), 1.02 * top + 2 * bend, jnp.where(rough, h / 2, longer)


def _first_alarm(rules: Rules, at: Walker, t: Time) -> tuple[Time, Flag]:
    """The time at which waiting alone makes a condition true, if it does so before `t`."""

    def rings(t: Time) -> Flag:
        assert at.firings is not None
        return (rules.holding(t, at.x) & at.firings.armed).any()

    def halved(_: Array, ends: tuple[Time, Time]) -> tuple[Time, Time]:
        past = rings(middle := (ends[0] + ends[1]) / 2)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    early = rings(t)
    when = lax.cond(
        eqxi.unvmap_any(early),
        lambda: lax.fori_loop(0, _BISECTIONS, halved, (at.t, t))[1],
        lambda: t,
    )
    return jnp.where(early, when, t), early


def exactly(rules: Rules, leg: Leg, at: Walker) -> Walker:
    stop, controls = leg.stop, leg.controls

    def going(at: Walker) -> Flag:
        return (at.t < stop) & at.sound

    def attempt(
        carry: tuple[Walker, tuple[Number, Number]],
    ) -> tuple[Walker, tuple[Number, Number]]:
        (at, (wait, share)), live = carry, going(carry[0])
        if rules.timed:
            end, bound, window = _window(rules, leg, at)
            at = at._replace(window=jnp.where(live, window, at.window))
        else:
            rates, negative = rules.channels.rates(at.t, at.x, controls(at.t))
            end, bound = stop, _total(rates)
        t = at.t + wait / bound
        happens = live & (t < end)
        t = jnp.where(happens, t, jnp.where(live, end, at.t))
        if rules.has_thresholds:
            t, early = _first_alarm(rules, at, t)
            happens &= ~early
        if rules.timed:
            within = inside(at.t, t - at.t, 1.0)
            rates, negative = rules.channels.rates(within, at.x, controls(within))
            at = at.failed(happens & (_total(rates) > bound), Code.ROUGH_RATE)
        at = at.failed(live & (negative != NO_FLOW), Code.NEGATIVE_RATE, negative)
        at = at.failed(live & ~(bound < jnp.inf), Code.NOT_FINITE)
        at = at.failed(live & (at.counter >= MOST_JUMPS), Code.TOO_MANY_JUMPS)
        counts = _chosen(rates, jnp.where(happens & at.sound, share * bound, -1.0))
        at = at._replace(counter=at.counter + live)
        return rules.advanced(at, jnp.where(at.sound, t, at.t), counts, controls, False), drawn(at)

    def drawn(at: Walker) -> tuple[Number, Number]:
        """Carried into the next trip, so that XLA does not repeat it for each of its uses."""
        first, second = threefry(rules.key, at.counter, 0)
        return -jnp.log(uniform(first, jnp.float32)).astype(float), uniform(second)

    return lax.while_loop(lambda c: eqxi.unvmap_any(going(c[0])), attempt, (at, drawn(at)))[0]
