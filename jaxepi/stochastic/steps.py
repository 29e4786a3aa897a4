"""Steps in which many people move at once, for large populations.

Those in a compartment leave it by its flows multinomially, so none goes negative and totals are
kept. Arrivals from outside are Poisson. The expected numbers are those of the midpoint rule
(Anderson, Ganguly and Kurtz 2011), so a large population follows the ODE to the second order.
"""

import math
from collections.abc import Sequence

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.schedule import Schedule
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Time, inside
from jaxepi.model.layout import Values
from jaxepi.stochastic.channels import NO_FLOW, Channels
from jaxepi.stochastic.variates import binomial, poisson, threefry
from jaxepi.stochastic.walker import Around, Rules, Walker
from jaxepi.tracing.flow import choose


def _bits(rules: Rules, counter: Array) -> list[Array]:
    """For each channel. Flows share a call of the generator two by two."""
    bits, first, routes = [], 0, rules.channels.routes
    for pair in (routes[k : k + 2] for k in range(0, len(routes), 2)):
        size = max(math.prod(route.shape) for route in pair)
        words = threefry(rules.key, counter, first + np.arange(size) if size > 1 else first)
        for route, word in zip(pair, words, strict=False):
            bits.append(word.reshape(-1)[: math.prod(route.shape)].reshape(route.shape))
        first += size
    return bits


def _take(left: tuple[Array, Array], channel: tuple[Array, Array]) -> tuple[tuple, Array]:
    """Of the people who are left, and their expected number, those that one channel takes."""
    (people, expected), (bits, mean) = left, channel
    count = binomial(bits, people, jnp.where(mean > 0, mean / jnp.maximum(expected, mean), 0.0))
    return (people - count, expected - mean), count


def _counts(
    channels: Channels, x: Values, means: Sequence[Array], bits: Sequence[Array]
) -> list[Array]:
    left = {
        name: (x[name], jnp.maximum(x[name], out)) for name, out in channels.leaving(means).items()
    }
    counts = []
    for route, channel in zip(channels.routes, zip(bits, means, strict=True), strict=True):
        if route.source is None:
            count = poisson(*channel)
        elif not (pooled := route.pooled[0]):
            left[route.source], count = _take(left[route.source], channel)
        else:  # one compartment feeds several groups, in turn
            front, shape = range(len(pooled)), x[route.source].shape
            turned = [jnp.moveaxis(part, pooled, front) for part in channel]
            rows = tuple(part.reshape(-1, *shape) for part in turned)
            left[route.source], count = lax.scan(_take, left[route.source], rows)  # type: ignore[arg-type]
            count = jnp.moveaxis(count.reshape(turned[0].shape), front, pooled)
        counts.append(count)
    return counts


def in_steps(
    rules: Rules,
    schedule: Schedule,
    at: Walker,
    start: Time,
    stop: Time,
    controls: Around,
    step: Time,
) -> Walker:
    """From `start` to `stop`, between which no rate jumps, in even steps of at most `step`."""
    channels = rules.channels
    even = (stop - start) / jnp.maximum(jnp.ceil((stop - start) / step * (1 - 1e-9)), 1)

    def drawn(at: Walker, t: Time, counter: Array) -> tuple:
        h, end = schedule.fitted(t, even, stop)
        first, middle = inside(t, h, 0.0), inside(t, h, 0.5)
        rates, negative = channels.rates(first, at.x, controls(first))
        halfway = channels.moved(at.x, [rate * (h / 2) for rate in rates])
        halfway |= {name: jnp.maximum(halfway[name], 0.0) for name in channels.leaving(rates)}
        means = [rate * h for rate in channels.rates(middle, halfway, controls(middle))[0]]
        finite = sum(mean.sum() for mean in means) < jnp.inf
        return end, _counts(channels, at.x, means, _bits(rules, counter)), negative, finite

    def advance(carry: tuple) -> tuple:
        at, t, counter = carry
        (end, counts, negative, finite), live = drawn(at, t, counter), t < stop
        counts = lax.optimization_barrier(counts)
        at = at.failed(live & (negative != NO_FLOW), Code.NEGATIVE_RATE, negative)
        at = at.failed(live & ~finite, Code.NOT_FINITE)
        counts, reached = choose(live & at.sound, (counts, end), ([0 * c for c in counts], at.t))
        return rules.advanced(at, reached, counts, controls, True), end, counter + live

    carry = at, start, at.counter
    at, _, counter = lax.while_loop(lambda c: eqxi.unvmap_any(c[1] < stop), advance, carry)
    return at._replace(counter=counter)
