"""Draws how often flows happen in a step, and how many an event moves.

Flows that share a source compete for its individuals, in one multinomial draw.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxepi.model.flows import End, Flow, Shape
from jaxepi.model.layout import Values
from jaxepi.stochastic.channels import is_whole
from jaxepi.stochastic.group_moves import rounding
from jaxepi.stochastic.multinomial import Dice, Source, multinomial, streams_for
from jaxepi.stochastic.variates import once, threefry, uniform


def _by_turn(end: End, values: Array) -> Array:
    """Arrange a flow's channels as turns by groups. Channels that meet one group take turns."""
    pooled = end.pooled_axes(values.shape)
    turned = jnp.moveaxis(values, pooled, range(len(pooled)))
    return jax.vmap(end.in_place)(turned.reshape(-1, *turned.shape[len(pooled) :]))


def _by_channel(end: End, turns: Array, shape: Shape) -> Array:
    """Undo `_by_turn`."""
    pooled = end.pooled_axes(shape)
    rest = [size for axis, size in enumerate(shape) if axis not in pooled]
    turned = jax.vmap(end.lined_up)(turns).reshape((*(shape[axis] for axis in pooled), *rest))
    return jnp.moveaxis(turned, range(len(pooled)), pooled)


def _competing(flow: Flow) -> End | None:
    """Return the source whose individuals each have a chance to take this flow, if it has one."""
    return flow.sources[0] if flow.sources and flow.sources[0].is_single else None


def draw_counts(dice: Dice, x: Values, flows: Sequence[Flow]) -> list[Array]:
    """Draw how often each flow happens, with its rate as the mean. No source goes negative.

    The counts are multinomial out of a flow's first source if it takes one at a time, and are
    otherwise Poisson. Then they are cut to what the other sources can still give.
    """
    ends, groups = list(map(_competing, flows)), defaultdict[str | int, list[int]](list)
    for k, end in enumerate(ends):
        groups[end.name if end else k].append(k)
    drawn_from = [end or End("", flow.rate.shape) for end, flow in zip(ends, flows, strict=True)]
    sources = {
        name: Source(
            x[name] if isinstance(name, str) else jnp.full(flows[name].rate.shape, jnp.inf, float),
            [_by_turn(drawn_from[k], flows[k].rate) for k in own],
        )
        for name, own in groups.items()
    }
    # Sources that go together all take as many turns as the busiest: up to 8, up to 128, and so on.
    alike = defaultdict(list)
    for name, source in sources.items():
        alike[(source.turns - 1).bit_length() // 4].append(name)
    turns = dict[int, Array]()
    for names in alike.values():
        together = [sources[name] for name in names]
        for name, counts in zip(names, multinomial(dice, together), strict=True):
            turns |= zip(groups[name], counts, strict=True)
        dice = dice._replace(stream=dice.stream + np.uint32(streams_for(together)))
    counts = [_by_channel(drawn_from[k], turns[k], f.rate.shape) for k, f in enumerate(flows)]

    left = dict(x)
    for end, count in zip(ends, counts, strict=True):
        if end:
            left[end.name] -= end.total(count)
    for k, flow in enumerate(flows):
        for end in flow.sources[bool(ends[k]) :]:
            counts[k] = _within(end, counts[k], left[end.name])
            left[end.name] -= end.total(counts[k])
    return counts


def _within(end: End, counts: Array, available: Array) -> Array:
    """Scale counts down, evenly over the channels, until a source can give them all."""
    turns = _by_turn(end, counts)
    wanted = turns.sum(0)
    allowed = jnp.minimum(wanted, jnp.floor(available / jnp.maximum(end.count, 1)))
    allowed = jnp.where(end.count > 0, allowed, wanted)
    running = once(jnp.round(jnp.cumsum(turns, 0) * (allowed / jnp.maximum(wanted, 1))))
    return once(_by_channel(end, jnp.diff(running, axis=0, prepend=0.0), counts.shape))


def rounded_together(amounts: Array, bits: UInt32[Array, ""]) -> Array:
    """Round each amount up or down at random, keeping its mean.

    This is systematic sampling, so the total of any run of neighbours is also within one of its
    mean, and is kept if it is whole.
    """
    amounts, level = once((jnp.where(is_whole(amounts), amounts.round(), amounts), uniform(bits)))
    running = jnp.cumsum(amounts - jnp.floor(amounts))
    steps = once(jnp.where(is_whole(running), running.round(), jnp.floor(running + level)))
    return once(jnp.floor(amounts) + jnp.diff(steps, prepend=0.0).reshape(amounts.shape))


def draw_moves(dice: Dice, x: Values, moves_at: Callable[[Values], list[Flow]]) -> list[Flow]:
    """Return an event's moves in the state `x`, with whole amounts that keep their means.

    An amount that is proportional to its source is a chance for each individual there. Any other
    is a fixed number, which is rounded.
    """
    moves, groups = moves_at(x), defaultdict[str | int, list[int]](list)
    for k, move in enumerate(moves):
        groups[move.sources[0].name if move.sources else k].append(k)
    amounts, shares, left = dict[int, Array](), dict[int, Array](), dict(x)
    for n, (name, own) in enumerate(groups.items()):
        ends = {k: (moves[k].sources or [End("", moves[k].rate.shape)])[0] for k in own}
        fixed = {k: moves[k].rate for k in own}
        if isinstance(name, str):
            expected = sum(ends[k].total(fixed[k]) for k in own)
            fits = expected <= x[name] * (1 + rounding())
            for k, grows in zip(own, _growth(x, name, own, moves_at), strict=True):
                if len(moves[k].sources) == 1 and ends[k].is_single:
                    proportional = (abs(grows - fixed[k]) <= rounding() * fixed[k]) & (grows > 0)
                    shares[k] = jnp.where(proportional & ends[k].lined_up(fits), fixed[k], 0.0)
                    fixed[k] -= shares[k]
        # The moves out of one group are neighbours, so that they cannot all be rounded up.
        turns = [_by_turn(ends[k], fixed[k]) for k in own]
        bits = threefry(dice.key, dice.counter, dice.stream + np.uint32(n))[0]
        whole = rounded_together(jnp.moveaxis(jnp.concatenate(turns), 0, -1), bits)
        parts = jnp.split(jnp.moveaxis(whole, -1, 0), np.cumsum([len(t) for t in turns])[:-1])
        for k, part in zip(own, parts, strict=True):
            amounts[k] = _by_channel(ends[k], part, fixed[k].shape)
        if isinstance(name, str):
            left[name] = jnp.maximum(x[name] - sum(ends[k].total(amounts[k]) for k in own), 0.0)
            usual = x[name] - sum(ends[k].total(fixed[k]) for k in own)
            scale = left[name] / jnp.where(usual > 0, usual, 1.0)
            shares |= {k: shares[k] * ends[k].lined_up(scale) for k in own if k in shares}
    if shares:
        dice = dice._replace(stream=dice.stream + np.uint32(len(groups)))
        left, shares = once((left, shares))
        drawn = once(draw_counts(dice, left, [moves[k]._replace(rate=shares[k]) for k in shares]))
        amounts |= {k: amounts[k] + count for k, count in zip(shares, drawn, strict=True)}
    return [move._replace(rate=amounts[k]) for k, move in enumerate(moves)]


def _growth(
    x: Values, name: str, places: Sequence[int], moves_at: Callable[[Values], list[Flow]]
) -> list[Array]:
    """Differentiate amounts as a compartment is scaled. A share is its own derivative."""

    def amounts(scale: Array) -> list[Array]:
        moves = moves_at(x | {name: x[name] * scale})
        return [moves[k].rate for k in places]

    return jax.jvp(amounts, (jnp.ones(()),), (jnp.ones(()),))[1]
