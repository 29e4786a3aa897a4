"""Multinomial counts out of many compartments, for many runs, in one array.

Each compartment's flows take their turn at the people who are left. All compartments take a turn
together, so the sampler is compiled once however many flows there are.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, UInt32

from jaxepi.stochastic.counts import Flat, taken
from jaxepi.stochastic.variates import Key, threefry

Turns = Float[Array, " turns *groups"]


class Source(NamedTuple):
    people: Float[Array, "*groups"]  # infinite outside the model
    means: list[Turns]  # by flow

    @property
    def turns(self) -> int:
        return sum(map(len, self.means))


class Dice(NamedTuple):
    key: Key
    counter: UInt32[Array, ""]
    stream: UInt32[Array, ""]  # the first of `streams_for` these sources


def streams_for(sources: Sequence[Source]) -> int:
    return max(s.turns for s in sources) * sum(s.people.size for s in sources)


def _split(whole: Array, sizes: Iterable[int], axis: int) -> list[Array]:
    return jnp.split(whole, np.cumsum(list(sizes)), axis)[:-1]


@custom_vmap
def multinomial(dice: Dice, sources: Sequence[Source]) -> list[list[Turns]]:
    """By source and flow, counts that have these means, unless those exceed the people."""
    turns, runs = max(s.turns for s in sources), dice.counter.size

    def rows(source: Source) -> Array:
        unused = jnp.zeros((turns - source.turns, *source.people.shape))
        return jnp.concatenate([*source.means, unused]).reshape(turns, -1)

    means = jnp.concatenate([rows(s) for s in sources], 1)
    people = jnp.concatenate([s.people.ravel() for s in sources])
    leaving = jnp.concatenate([jnp.ravel(sum(mean.sum(0) for mean in s.means)) for s in sources])
    places = len(people) // runs
    key, counter, first = jax.tree.map(lambda x: jnp.tile(x.ravel(), places), dice)
    first += jnp.repeat(jnp.arange(places, dtype=jnp.uint32), runs)

    def take(left: tuple[Flat, Flat], turn: tuple[Array, Flat]) -> tuple[tuple[Flat, Flat], Flat]:
        (people, expected), (offset, mean) = left, turn
        found = taken(threefry(key, counter, first + offset)[0], people, mean, expected)
        return (people - found, expected - mean), found

    left = people, jnp.maximum(people, leaving)
    found = lax.scan(take, left, (places * jnp.arange(turns, dtype=jnp.uint32), means))[1]
    return [
        _split(part.reshape(turns, *s.people.shape), map(len, s.means), 0)
        for s, part in zip(sources, _split(found, (s.people.size for s in sources), 1), strict=True)
    ]


@multinomial.def_vmap
def _runs_last(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
    """Which is where a CPU's vector instructions work."""

    def last(x: Array, has_runs: bool) -> Array:
        return (
            jnp.moveaxis(x, 0, -1) if has_runs else jnp.broadcast_to(x[..., None], (*x.shape, size))
        )

    found = multinomial(*jax.tree.map(last, list(inputs), list(batched)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found), jax.tree.map(
        lambda _: True, found
    )
