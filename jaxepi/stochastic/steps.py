"""Steps in which many people move at once, for large populations.

Those in a compartment leave it by its flows multinomially, so none goes negative and totals are
kept. Arrivals from outside are Poisson. The expected numbers are those of the midpoint rule
(Anderson, Ganguly and Kurtz 2011), so a large population follows the ODE to the second order.
"""

from collections import defaultdict
from collections.abc import Sequence

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.schedule import Schedule
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Time, inside
from jaxepi.model.layout import Values
from jaxepi.stochastic.channels import NO_FLOW, Route
from jaxepi.stochastic.multinomial import Dice, Source, multinomial, streams_for
from jaxepi.stochastic.variates import once
from jaxepi.stochastic.walker import Around, Rules, Walker
from jaxepi.tracing.flow import choose


def _by_turn(route: Route, values: Array) -> Array:
    """A flow from one compartment to several groups takes a turn for each."""
    pooled = route.pooled[0] if route.source else ()
    turned = jnp.moveaxis(values, pooled, range(len(pooled)))
    return turned.reshape(-1, *turned.shape[len(pooled) :])


def _by_channel(route: Route, turns: Array) -> Array:
    pooled = route.pooled[0] if route.source else ()
    rest = [size for axis, size in enumerate(route.shape) if axis not in pooled]
    turned = turns.reshape((*(route.shape[axis] for axis in pooled), *rest))
    return jnp.moveaxis(turned, range(len(pooled)), pooled)


def _counts(rules: Rules, x: Values, means: Sequence[Array], counter: Array) -> list[Array]:
    routes, flows = rules.channels.routes, defaultdict[str | int, list[int]](list)
    for k, route in enumerate(routes):
        flows[route.source or k].append(k)
    sources = {}
    for name, own in flows.items():
        people = x[name] if isinstance(name, str) else jnp.full(routes[name].shape, jnp.inf, float)
        sources[name] = Source(people, [_by_turn(routes[k], means[k]) for k in own])
    # Sources that go together all take as many turns as the busiest: up to 8, up to 128, and so on.
    alike = defaultdict(list)
    for name, source in sources.items():
        alike[(source.turns - 1).bit_length() // 4].append(name)
    found, stream = dict[int, Array](), 0
    for names in alike.values():
        together = [sources[name] for name in names]
        dice = Dice(rules.key, counter, jnp.asarray(stream, jnp.uint32))
        for name, counts in zip(names, multinomial(dice, together), strict=True):
            found |= zip(flows[name], counts, strict=True)
        stream += streams_for(together)
    return [_by_channel(route, found[k]) for k, route in enumerate(routes)]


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
        halfway, negative = once((halfway, negative))
        means = once([rate * h for rate in channels.rates(middle, halfway, controls(middle))[0]])
        finite = sum(mean.sum() for mean in means) < jnp.inf
        return end, _counts(rules, at.x, means, counter), negative, finite

    def advance(carry: tuple) -> tuple:
        at, t, counter = carry
        (end, counts, negative, finite), live = drawn(at, t, counter), t < stop
        counts = once(counts)
        at = at.failed(live & (negative != NO_FLOW), Code.NEGATIVE_RATE, negative)
        at = at.failed(live & ~finite, Code.NOT_FINITE)
        counts, reached = choose(live & at.sound, (counts, end), ([0 * c for c in counts], at.t))
        return rules.advanced(at, reached, counts, controls, True), end, counter + live

    carry = at, start, at.counter
    at, _, counter = lax.while_loop(lambda c: eqxi.unvmap_any(c[1] < stop), advance, carry)
    return at._replace(counter=counter)
