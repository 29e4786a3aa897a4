"""Ageing and migration, which a file writes as departures and arrivals, as flows between groups.

The reader finds the terms that may be such moves. Whether one is depends on values: the departure
must cover it. So each is taken out of its departure and its arrival here, and no mean changes.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.expressions.evaluate import Scope
from jaxepi.model.flows import End, Flow
from jaxepi.model.spec import GroupMove
from jaxepi.tracing.flow import precision


def rounding() -> float:
    """Return the share by which two ways to compute a rate may differ."""
    return 1e3 * float(precision().eps)


def _as_flow(move: GroupMove, arrival: End, scope: Scope) -> Flow:
    axis, shape = move.axis, arrival.shape
    inside, outside = (jnp.broadcast_to(scope(side), shape) for side in (move.inside, move.outside))
    if move.matrix is None:
        before = (slice(None),) * axis
        source = End(move.source, shape, index=(*before, slice(None, -1)))
        target = End(arrival.name, shape, index=(*before, slice(1, None)))
        share: Array | float = 1.0
    else:  # from each group, to each
        source = End.pooling(move.source, shape, [axis + 1])
        target = End.pooling(arrival.name, shape, [axis])
        share = jnp.expand_dims(scope(move.matrix).T, range(2, 1 + len(shape) - axis))
    return Flow((source,), (target,), source.lined_up(inside) * share * target.lined_up(outside))


def with_group_moves(flows: Sequence[Flow], moves: Sequence[GroupMove], scope: Scope) -> list[Flow]:
    """Return the flows less the moves, followed by the moves."""
    left, wholes, moving = [flow.rate for flow in flows], dict[int, Array](), []
    for move in moves:
        (source,), (target,), rate = _as_flow(move, flows[move.arrival].targets[0], scope)
        first, *others = move.departures
        for k in others:  # nothing tells one way of leaving from another
            left[first], left[k] = left[first] + left[k], jnp.zeros_like(left[k])
        wholes = {k: left[k] for k in (first, move.arrival)} | wholes
        fits, parts = rate >= 0, ((source, first), (target, move.arrival))
        for end, k in parts:
            fits &= end.lined_up(end.total(rate) <= left[k] + rounding() * wholes[k])
        rate = jnp.where(fits, rate, 0.0)
        for end, k in parts:
            left[k] -= end.total(rate)
        moving.append(Flow((source,), (target,), rate))
    for k, whole in wholes.items():
        left[k] = jnp.where(jnp.abs(left[k]) < rounding() * whole, 0.0, left[k])
    return [flow._replace(rate=rate) for flow, rate in zip(flows, left, strict=True)] + moving


def unpaired(flows: Sequence[Flow]) -> Bool[Array, " flows"]:
    """Mark the arrivals that put into other groups just as many as some departure takes."""
    departures = [flow.rate for flow in flows if flow.rate.size > 1 and not flow.targets]

    def mirrors(arrival: Array, departure: Array) -> Array:
        allowed = rounding() * departure.sum()
        same_total = jnp.abs(arrival.sum() - departure.sum()) < allowed
        return same_total & (jnp.abs(arrival - departure).sum() > allowed)

    def is_move(flow: Flow) -> Array:
        alike = [d for d in departures if not flow.sources and d.shape == flow.rate.shape]
        return jnp.array([mirrors(flow.rate, departure) for departure in alike], bool).any()

    return jnp.array(list(map(is_move, flows)))
