"""An approximate inverse of I - K, for a large model's Jacobian K, known only by products.

K is scaled by the step, and acts on shares of each compartment. The approximation is a product of
factors, each read off a few products with probes:

- A block for each group, over its compartments. A probe moves one compartment in all groups at
  once, so coupling between groups is lumped into the block. It is exact for transitions within a
  group, and for changes that are the same share in every group.
- For each axis, the movement along it: tridiagonal if that is between neighbours, as in ageing or
  a chain of patches, and otherwise an exchange with a common pool, as in migration between all
  regions. Its rows add up to zero, or nearly, since the blocks have the sums.

Coupling between compartments of different shapes, such as hosts and a reservoir, is left to GMRES.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.integrate.gmres import Operator
from jaxepi.integrate.linear import eliminate, get, put
from jaxepi.integrate.steps import Vector, finite, first_probe
from jaxepi.model.layout import Layout

# Places in the flat state, of compartments that have the same groups.
Family = Int[np.ndarray, "compartments *groups"]
Indices = Int[Array, " n"]

_LARGEST_BLOCK = 128
_LARGEST_MERGED_BLOCK = 24
_SHORTEST_LINE = 6
_LEAST_PIVOT = 0.1  # only growth gives one below one
_MOST_GROWTH = 0.5
_WORTH_A_FACTOR = 10.0  # the size of what the blocks miss
# A probe moves every fourth group of a line, which tells a group's own entry, its neighbours'
# and the rest apart. In a chain the rest is at most this share; under even mixing it is half.
_COLOURS, _MOST_DISTANT = 4, 0.3


def _families(layout: Layout) -> list[Family]:
    by_shape = defaultdict(list)
    for places in layout.unflatten(np.arange(layout.size, dtype=np.int32)).values():  # type: ignore[arg-type]
        if places.size:
            by_shape[places.shape].append(places)
    families = []
    for members in by_shape.values():
        for family in np.array_split(np.stack(members), math.ceil(len(members) / _LARGEST_BLOCK)):
            # A short axis joins the block: in a state that is one array, it is the compartments.
            while family.ndim > 2 and len(family) * min(family.shape[1:]) <= _LARGEST_MERGED_BLOCK:
                family = np.moveaxis(family, 1 + int(np.argmin(family.shape[1:])), 1)
                family = family.reshape(-1, *family.shape[2:])
            families.append(family)
    return families


def _taken(v: Array, places: np.ndarray) -> Array:
    """`v[..., places]`, as a slice if it can be, which is several times quicker."""
    if (np.diff(places.ravel()) == 1).all():
        return v[..., places.min() : places.max() + 1].reshape(*v.shape[:-1], *places.shape)
    return v[..., places]


class _Blocks(NamedTuple):
    places: list[Int[np.ndarray, "c groups"]]
    inverses: list[Float[Array, "c c groups"]]

    @classmethod
    def of(cls, families: list[Family], sums: Float[Array, "compartments n"]) -> "_Blocks":
        def inverted(block: Float[Array, "c c"]) -> Float[Array, "c c"]:
            inverse, least = eliminate(block)
            damping = jnp.diag(1 / jnp.maximum(jnp.diag(block), 1.0))
            return jnp.where(least > _LEAST_PIVOT, inverse, damping)

        places, inverses = [family.reshape(len(family), -1) for family in families], []
        for rows in places:
            blocks = jnp.eye(len(rows)) - _taken(sums[: len(rows)], rows).T
            inverses.append(jnp.moveaxis(jax.vmap(inverted)(blocks), 0, -1))
            sums = sums[len(rows) :]
        return cls(places, inverses)

    def solve(self, v: Vector, transposed: bool = False) -> Vector:
        parts = []
        for inverse, rows in zip(self.inverses, self.places, strict=True):
            columns, given = inverse if transposed else inverse.swapaxes(0, 1), _taken(v, rows)
            if len(rows) > _LARGEST_MERGED_BLOCK:
                parts.append((columns * given[:, None]).sum(0))
            else:  # XLA is slow to sum over a short leading axis
                terms = [columns[k] * given[k] for k in range(len(rows))]
                parts.append(sum(terms[1:], terms[0]))
        return self._flat(parts)

    def diagonal(self) -> Vector:
        return self._flat([jnp.diagonal(inverse).T for inverse in self.inverses])

    def _flat(self, parts: list[Array]) -> Vector:
        back = np.argsort(np.concatenate([rows.ravel() for rows in self.places]))
        return _taken(jnp.concatenate([part.ravel() for part in parts]), back)


class _Axis(NamedTuple):
    """The state as lines along an axis. An entry that lacks the axis is a line of its own."""

    order: Indices  # of the flat state, line by line
    back: Indices
    line: Indices  # of each entry of the flat state
    first: Bool[Array, " n"]  # in its line
    last: Bool[Array, " n"]
    moved: Bool[Array, "probes n"]  # by each probe


def _axes(families: list[Family], size: int) -> _Axis:
    """Stacked: each family's first long axis, its second, and so on."""
    long = [[a for a in range(1, f.ndim) if f.shape[a] >= _SHORTEST_LINE] for f in families]
    order, line, position, length = np.zeros((4, max(map(len, long)), size), np.int32)
    for k in range(len(order)):
        turned = [
            np.moveaxis(family, axes[k], -1) if k < len(axes) else family[..., None]
            for family, axes in zip(families, long, strict=True)
        ]
        order[k] = np.concatenate([places.ravel() for places in turned])
        for places in turned:
            line[k, places] = places[..., :1]
            position[k, places], length[k, places] = np.arange(places.shape[-1]), places.shape[-1]
    back = np.argsort(order).astype(np.int32)
    # A second round of probes moves runs of groups, to find partners that had the same colour.
    colours = np.arange(_COLOURS)[:, None]
    rounds = [position[:, None] // run % _COLOURS == colours for run in (1, _COLOURS)]
    moved = np.concatenate(rounds, 1) & (length[:, None] > 1)
    return _Axis(
        *map(jnp.asarray, (order, back, line, position == 0, position == length - 1, moved))
    )


def _movement(product: Operator, owner: np.ndarray, axis: _Axis) -> Float[Array, "3 n"]:
    """Each entry's coupling to the group before it, to the one after it, and to the pool."""
    count, probes = int(owner.max()) + 1, len(axis.moved)

    def probe(k: Array, images: Array) -> Array:
        own, which = owner == k // probes, k % probes
        image = finite(product(jnp.where(own & get(axis.moved, which), 1.0, 0.0)))
        return put(images, which, jnp.where(own, image, get(images, which)))

    images = lax.fori_loop(0, count * probes, probe, jnp.zeros(axis.moved.shape))

    def seen_by(mask: Array) -> Vector:
        return sum(jnp.where(row, image, 0.0) for row, image in zip(mask, images, strict=False))  # type: ignore[return-value]

    before, distant, after = (seen_by(jnp.roll(axis.moved[:_COLOURS], -k, 0)) for k in (1, 2, 3))
    others = jnp.where(axis.moved, 0.0, images)[_COLOURS:].sum(0)
    pool = jnp.maximum(before + distant + after, others) * _COLOURS / (_COLOURS - 1)
    before, after = before * ~axis.first, after * ~axis.last
    evidence = _MOST_DISTANT * (before + after) - jnp.abs(distant)
    chain = (jnp.zeros(count).at[owner].add(evidence) > 0)[owner]
    return jnp.maximum(jnp.stack([before * chain, after * chain, pool * ~chain]), 0.0)


class _Transport(NamedTuple):
    """Movement along an axis."""

    before: Vector
    after: Vector
    along: Vector  # the rate of leaving for either
    pool: Vector
    to_pool: Vector
    weight: Vector  # of each entry in its line's pool, such that nobody is lost

    @classmethod
    def of(
        cls, rates: Float[Array, "3 n"], gain: Vector, size: Vector, axis: _Axis
    ) -> "_Transport":
        """`gain` is by how much arrivals exceed departures."""
        before, after, pool = rates
        along, to_pool = jnp.maximum(before + after - gain, 0.0), jnp.maximum(pool - gain, pool / 4)
        total = _line_sums(pool * size / (1 + to_pool), axis)
        weight = to_pool * size / jnp.where(total > 0, total, 1.0)
        return cls(before, after, along, pool, to_pool, weight)

    def solve(self, v: Vector, axis: _Axis, transposed: bool) -> Vector:
        def along_chains(v: Vector) -> Vector:
            before, after, along, v = jnp.stack([*self[:3], v])[:, axis.order]
            if transposed:
                before, after = jnp.roll(after, 1), jnp.roll(before, -1)
            return lax.linalg.tridiagonal_solve(-before, 1 + along, -after, v[:, None])[
                axis.back, 0
            ]

        def through_pools(v: Vector) -> Vector:  # by Sherman and Morrison's formula
            taken, given = (self.weight, self.pool) if transposed else (self.pool, self.weight)
            return (v + taken * _line_sums(given * v / (1 + self.to_pool), axis)) / (
                1 + self.to_pool
            )

        v = lax.cond(eqxi.unvmap_any(self.along.max() > 1), along_chains, lambda v: v, v)
        return lax.cond(eqxi.unvmap_any(self.pool.max() > 1), through_pools, lambda v: v, v)


def _line_sums(v: Vector, axis: _Axis) -> Vector:
    return jnp.zeros_like(v).at[axis.line].add(v)[axis.line]


class Preconditioner(NamedTuple):
    sound: Bool[Array, " n"]  # the rows of K that are finite; the others count as zero
    blocks: _Blocks
    axes: _Axis
    transport: _Transport | None  # stacked, as the axes are
    moves: Bool[Array, ""]  # whether transport matters

    @classmethod
    def of(cls, layout: Layout, size: Vector, product: Operator) -> "Preconditioner":
        families, n = _families(layout), layout.size
        compartments = [places for family in families for places in family]
        owner, count, rough = np.zeros(n, np.int32), len(compartments), first_probe(n)
        for k, places in enumerate(compartments):
            owner[places] = k
        images = lax.map(
            lambda k: product(jnp.where(k < count, owner == k, rough)), jnp.arange(count + 1)
        )
        sound, images = jnp.isfinite(images[-1]), finite(images)
        # No step follows faster growth than this. More is the arrival of people from other groups.
        own = owner == jnp.arange(count)[:, None]
        gains = jnp.where(own, jnp.maximum(images[:-1] - _MOST_GROWTH, 0.0), 0.0)
        blocks, axes = _Blocks.of(families, images[:-1] - gains), _axes(families, n)
        if not len(axes.order):
            return cls(sound, blocks, axes, None, jnp.array(False))

        def probed() -> _Transport:
            # What leaves a compartment quickly has little time to move.
            staying, gain = jnp.clip(blocks.diagonal(), 1e-12, 2.0), gains.sum(0)

            def along(axis: _Axis) -> _Transport:
                rates = _movement(product, owner, axis)
                return _Transport.of(rates * staying, gain * staying, size / staying, axis)

            return lax.map(along, axes)

        missed = jnp.abs(blocks.solve(rough - images[-1])).max()
        moves = eqxi.unvmap_any(missed > _WORTH_A_FACTOR)
        still = _Transport(*[jnp.zeros(axes.order.shape)] * len(_Transport._fields))
        return cls(sound, blocks, axes, lax.cond(moves, probed, lambda: still), moves)

    def solve(self, v: Vector) -> Vector:
        return self._moved(self.blocks.solve(v), False)

    def transposed(self, v: Vector) -> Vector:
        return self.blocks.solve(self._moved(v, True), True)

    def _moved(self, v: Vector, transposed: bool) -> Vector:
        def along(v: Vector, each: tuple[_Transport, _Axis]) -> tuple[Vector, None]:
            return each[0].solve(v, each[1], transposed), None

        def along_all(v: Vector) -> Vector:
            return lax.scan(along, v, (self.transport, self.axes), reverse=transposed)[0]  # type: ignore[arg-type]

        return v if self.transport is None else lax.cond(self.moves, along_all, lambda v: v, v)
