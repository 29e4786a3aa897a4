"""Draws how often flows happen in a step, and how many an event moves.

Flows that share a source compete for its individuals, in one multinomial draw.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxepi.model.flows import End, Flow, Shape, moved
from jaxepi.model.layout import Values
from jaxepi.stochastic.group_moves import rounding
from jaxepi.stochastic.multinomial import Dice, Source, multinomial, streams_for
from jaxepi.stochastic.variates import once, threefry, uniform
from jaxepi.tracing.flow import precision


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


def _by_source(ends: Sequence[End | None]) -> dict[str | int, list[int]]:
    """Group flows' places by a source's name. A flow without one is alone, under its place."""
    groups = defaultdict[str | int, list[int]](list)
    for k, end in enumerate(ends):
        groups[end.name if end else k].append(k)
    return groups


def draw_counts(dice: Dice, x: Values, flows: Sequence[Flow]) -> list[Array]:
    """Draw how often each flow happens, with its rate as the mean. No source goes negative.

    The counts are multinomial out of a flow's first source if it takes one at a time, and are
    otherwise Poisson. Then they are cut to what the other sources can still give.
    """
    ends = list(map(_competing, flows))
    groups = _by_source(ends)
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
    others = [Flow(flow.sources[bool(ends[k]) :], (), counts[k]) for k, flow in enumerate(flows)]
    return [flow.rate for flow in _cut_to(left, others)]


def _cut_to(available: Values, flows: Sequence[Flow]) -> list[Flow]:
    """Cut whole amounts to what their sources can give. Earlier flows are served first."""
    left, cut = dict(available), []
    for flow in flows:
        amount = flow.rate
        for end in flow.sources:
            amount = _within(end, amount, left[end.name])
        for end in flow.sources:
            left[end.name] -= end.total(amount)
        cut.append(flow._replace(rate=amount))
    return cut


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

    def is_whole(number: Array, size: Array) -> Array:
        """A wider margin would, in single precision, hide the fractions of a few thousand."""
        return abs(number - number.round()) <= 1e-9 + 8 * precision().eps * size

    amounts = jnp.where(is_whole(amounts, abs(amounts)), amounts.round(), amounts)
    amounts, level = once((amounts, uniform(bits)))
    running = jnp.cumsum(amounts - jnp.floor(amounts))
    whole = is_whole(running, jnp.cumsum(abs(amounts)))
    steps = once(jnp.where(whole, running.round(), jnp.floor(running + level)))
    return once(jnp.floor(amounts) + jnp.diff(steps, prepend=0.0).reshape(amounts.shape))


def draw_moves(dice: Dice, x: Values, moves_at: Callable[[Values], list[Flow]]) -> list[Flow]:
    """Return an event's moves in the state `x`, with whole amounts that keep their means.

    An amount that is proportional to its source is a share: a chance for each individual there.
    Any other is a fixed number, which is rounded. Shares are then drawn from those who are left.
    """
    moves = moves_at(x)
    # Where a source cannot give its moves even on average, they stay as they are and the run fails.
    fits = {name: left >= -rounding() * x[name] for name, left in _left(x, moves).items()}
    shares = _shares(x, moves, moves_at, fits)
    fixed = [move._replace(rate=move.rate - shares.get(k, 0.0)) for k, move in enumerate(moves)]
    whole = _rounded_by_source(dice, fixed)
    if any(move.sources and not _is_plain(move) for move in moves):
        whole = _cut_to({name: jnp.where(fits[name], x[name], jnp.inf) for name in fits}, whole)
    if not shares:
        return whole
    left = {name: jnp.maximum(people, 0.0) for name, people in _left(x, whole).items()}
    expected = _left(x, fixed)
    for k in shares:
        (end,) = moves[k].sources
        shares[k] *= end.lined_up(
            left[end.name] / jnp.where(expected[end.name] > 0, expected[end.name], 1.0)
        )
    dice = dice._replace(stream=dice.stream + np.uint32(len(moves)))
    left, shares = once((left, shares))
    drawn = once(draw_counts(dice, left, [moves[k]._replace(rate=shares[k]) for k in shares]))
    for k, count in zip(shares, drawn, strict=True):
        whole[k] = whole[k]._replace(rate=whole[k].rate + count)
    return whole


def _is_plain(move: Flow) -> bool:
    """Whether a move takes one at a time from one source."""
    return len(move.sources) == 1 and move.sources[0].is_single


def _left(x: Values, moves: Sequence[Flow]) -> Values:
    """Return what stays in each source of these moves."""
    sources = {end.name: x[end.name] for move in moves for end in move.sources}
    return moved(sources, [move._replace(targets=()) for move in moves])


def _shares(
    x: Values, moves: Sequence[Flow], moves_at: Callable[[Values], list[Flow]], fits: Values
) -> dict[int, Array]:
    """Return the amount of each plain move where it is proportional to its source, and else 0."""
    by_source, shares = defaultdict[str, list[int]](list), {}
    for k, move in enumerate(moves):
        if _is_plain(move):
            by_source[move.sources[0].name].append(k)
    for name, own in by_source.items():
        for k, growth in zip(own, _growth(x, name, own, moves_at), strict=True):
            (end,), _, amount = moves[k]
            proportional = (abs(growth - amount) <= rounding() * amount) & (growth > 0)
            shares[k] = jnp.where(proportional & end.lined_up(fits[name]), amount, 0.0)
    return shares


def _rounded_by_source(dice: Dice, moves: Sequence[Flow]) -> list[Flow]:
    """Round together the moves that share a source, so that they cannot all be rounded up."""
    uses = Counter(end.name for move in moves for end in move.sources)
    ends = [max(move.sources, key=lambda end: uses[end.name], default=None) for move in moves]
    rounded = list(moves)
    for n, own in enumerate(_by_source(ends).values()):
        sources = {k: ends[k] or End("", moves[k].rate.shape) for k in own}
        turns = [_by_turn(sources[k], moves[k].rate) for k in own]
        bits = threefry(dice.key, dice.counter, dice.stream + np.uint32(n))[0]
        # The turns of one group are made neighbours.
        whole = rounded_together(jnp.moveaxis(jnp.concatenate(turns), 0, -1), bits)
        parts = jnp.split(jnp.moveaxis(whole, -1, 0), np.cumsum([len(t) for t in turns])[:-1])
        for k, part in zip(own, parts, strict=True):
            rounded[k] = moves[k]._replace(rate=_by_channel(sources[k], part, moves[k].rate.shape))
    return rounded


def _growth(
    x: Values, name: str, places: Sequence[int], moves_at: Callable[[Values], list[Flow]]
) -> list[Array]:
    """Differentiate amounts as a compartment is scaled. A share is its own derivative."""

    def amounts(scale: Array) -> list[Array]:
        moves = moves_at(x | {name: x[name] * scale})
        return [moves[k].rate for k in places]

    return jax.jvp(amounts, (jnp.ones(()),), (jnp.ones(()),))[1]
