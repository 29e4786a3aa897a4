"""Sugiyama's layered layout. A long arrow gets a slot in each column, so it meets no box."""

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

Slot = str | tuple[int, int]  # a box, or (arrow, column) where an arrow passes
Link = tuple[Slot, Slot]

_BOX_ROOM, _LINE_ROOM = 1.35, 0.3
_SWEEPS = 12


def arrange(
    names: Sequence[str], edges: Sequence[tuple[str, str]]
) -> tuple[dict[Slot, tuple[int, float]], list[list[Slot]]]:
    """The column and height of each slot, and the slots along each edge, from left to right."""
    column: dict[Slot, int] = {name: c for name, c in _columns(names, edges).items()}
    routes: list[list[Slot]] = []
    for index, edge in enumerate(edges):
        left, right = sorted(edge, key=column.__getitem__)
        passes = [(index, c) for c in range(column[left] + 1, column[right])]
        column |= {slot: slot[1] for slot in passes}
        routes.append([left, *passes, right])
    links = [link for route in routes for link in pairwise(route)]
    layers = [[s for s in column if column[s] == c] for c in range(max(column.values()) + 1)]
    height = _heights(_untangled(layers, links), links)
    return {slot: (column[slot], height[slot]) for slot in column}, routes


def _columns(names: Sequence[str], edges: Sequence[tuple[str, str]]) -> dict[str, int]:
    # The order of the compartments decides which edge of a cycle points back.
    after: dict[str, set[str]] = {name: set() for name in names}
    forward = []
    for a, b in sorted(edges, key=lambda edge: names.index(edge[0]) > names.index(edge[1])):
        a, b = (b, a) if a in after[b] else (a, b)
        forward.append((a, b))
        for name in names:
            if name == a or a in after[name]:
                after[name] |= {b} | after[b]
    column = dict.fromkeys(names, 0)
    for a, b in sorted(forward, key=lambda edge: -len(after[edge[0]])):
        column[b] = max(column[b], column[a] + 1)
    return column


def _untangled(layers: list[list[Slot]], links: list[Link]) -> list[list[Slot]]:
    """Barycentre sweeps from several starts; the order with the fewest crossings wins."""
    best, fewest = layers, np.inf
    random = np.random.default_rng(0)
    gaps = [[link for link in links if link[0] in layer] for layer in map(set, layers)]
    before, after = _neighbours([(b, a) for a, b in links]), _neighbours(links)
    rank = {slot: float(k) for layer in layers for k, slot in enumerate(layer)}
    for sweep in range(_SWEEPS * (10 if len(links) < 100 else 1)):
        if sweep and sweep % 4 == 0:
            rank = {slot: random.random() for slot in rank}
        near, way = (after, -1) if sweep % 2 else (before, 1)
        for layer in layers[::way]:
            pull = {s: np.mean([rank[n] for n in near.get(s, [s])]) for s in layer}
            ordered = sorted(layer, key=lambda s: (pull[s], rank[s]))
            rank |= {slot: float(k) for k, slot in enumerate(ordered)}
        pairs = (pair for gap in gaps for pair in combinations(gap, 2))
        count = sum((rank[a] - rank[c]) * (rank[b] - rank[d]) < 0 for (a, b), (c, d) in pairs)
        if count < fewest:
            best, fewest = [sorted(layer, key=rank.__getitem__) for layer in layers], count
        if not fewest:
            break
    return best


def _heights(layers: list[list[Slot]], links: list[Link]) -> dict[Slot, float]:
    """Each slot as level with its neighbours as the order and spacing of its column allow."""
    near = _neighbours(links + [(b, a) for a, b in links])
    depth = {slot: 0.0 for layer in layers for slot in layer}
    for layer in layers * 5 * _SWEEPS:
        room = np.array([_BOX_ROOM if isinstance(slot, str) else _LINE_ROOM for slot in layer])
        packed = np.cumsum(room) - room / 2
        wanted = np.array([np.mean([depth[n] for n in near.get(s, [s])]) for s in layer])
        depth |= zip(layer, _isotonic(wanted - packed) + packed, strict=True)
    # The sweeps let parts that no link joins drift apart, so empty bands are closed.
    levels, level_of = np.unique(list(depth.values()), return_inverse=True)
    closed = np.cumsum(np.minimum(np.diff(levels, prepend=levels[0]), _BOX_ROOM))
    return {slot: -float(closed[k]) for slot, k in zip(depth, level_of, strict=True)}


def _isotonic(y: np.ndarray) -> np.ndarray:
    """The nearest rising sequence: at i, the maximum over j <= i of the minimum over k >= i of the
    mean from j to k. SciPy has it too, but takes longer to import than the diagram to draw."""
    sums, (j, k) = np.append(0, np.cumsum(y)), np.indices((len(y), len(y)))
    means = (sums[k + 1] - sums[j]) / np.maximum(k + 1 - j, 1)
    least = np.minimum.accumulate(means[:, ::-1], 1)[:, ::-1]
    return np.where(j <= k, least, -np.inf).max(0)


def _neighbours(links: list[Link]) -> dict[Slot, list[Slot]]:
    found: dict[Slot, list[Slot]] = {}
    for a, b in links:
        found.setdefault(a, []).append(b)
    return found
