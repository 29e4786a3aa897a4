"""Finds the groups that are sums of just some others, as continents are of countries.

A table has a row for each group. With more values in a row than there are groups, linear algebra
finds every such sum. With fewer it takes a search among subsets, of which only a small one is
complete.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

CONVINCING = 5.0  # bits, beyond those that choose among the sets that were tried
EXACT, _NEAR, _FAR = 1e-6, 3e-3, 0.1
_MOST_SEARCHED, _MOST_NEAR, _MOST_FITTED, _MOST_SOLVED = 32, 100, 100, 1000
_MOST_LAYERS, _NEAREST, _MOST_LISTED = 5, 8, 10


class Subtotals(NamedTuple):
    exact: set[int]
    near: list[int]
    unproven: list[int]  # a sum that may be chance, or no search could clear them; largest first


def find_subtotals(values: np.ndarray) -> Subtotals:
    complete = np.isfinite(values).all(0)
    table = values[:, complete] if complete.sum() > len(values) else np.nan_to_num(values)
    order = [int(g) for g in np.argsort(np.abs(table).sum(1), kind="stable") if table[g].any()]
    layers = set[int]()
    while len(order) > max(table.shape[1], _MOST_SEARCHED) and (layer := _layer(table, order)):
        layers, order = layers | layer, [group for group in order if group not in layer]
    if len(order) > _MOST_SOLVED:
        return Subtotals(layers, [], order[::-1])
    found = _one_by_one(table, order)
    return found._replace(exact=found.exact | layers)


def _layer(table: np.ndarray, order: list[int]) -> set[int]:
    """A few large groups that cover all the cases once more, as all the continents do."""
    largest = np.array(order[-_MOST_SEARCHED:])
    for layers in range(2, _MOST_LAYERS + 1):
        for chosen in _searched(table[largest], table[order].sum(0) / layers):
            own = set(largest[chosen].tolist())
            rest = table[[group for group in order if group not in own]] / (layers - 1)
            # Two halves that are alike, such as the sexes, are no more detailed than each other.
            finer = len(rest) > 2 * len(own) * (layers - 1)
            if finer and _proves(rest, table[largest[chosen]].sum(0), _MOST_SEARCHED, EXACT):
                return own
    return set()


def _one_by_one(table: np.ndarray, order: list[int]) -> Subtotals:
    parts, found, signed = list[int](), Subtotals(set(), [], []), (table < 0).any()
    span = np.zeros((0, table.shape[1]))  # orthonormal, of the parts so far
    for group in order:
        total, smaller = table[group], table[parts]
        rest = total - (span @ total) @ span
        rest -= (span @ rest) @ span
        distance = np.linalg.norm(rest) / np.linalg.norm(total)
        if distance <= EXACT:
            unique = len(span) == len(parts)
            if not (unique or signed):
                smaller = smaller[(smaller <= total * (1 + EXACT)).all(1)]
            hard = not unique and len(smaller) > _MOST_SEARCHED
            tried = not hard or group in order[-_MOST_FITTED:]
            subsets = [smaller[c] for c in _subsets(smaller, total, unique)] if tried else []
            if any(_proves(some, total, len(smaller), EXACT) for some in subsets):
                found.exact.add(group)
                continue
            matches = any(len(some) > 1 and _adds_up(some, total, EXACT) for some in subsets)
            if matches or (hard and len(span) == table.shape[1]):
                found.unproven.insert(0, group)
        elif distance <= _FAR and len(parts) <= _MOST_NEAR and _is_near_a_sum(smaller, total):
            found.near.append(group)
            continue
        parts.append(group)
        span = np.vstack([span, rest / np.linalg.norm(rest)]) if distance > EXACT else span
    return found


def _is_near_a_sum(parts: np.ndarray, total: np.ndarray) -> bool:
    """Whether some of the parts add up to the total almost exactly, but for a few times."""
    if len(total) <= 3 * len(parts):
        return False
    subsets = list(_subsets(parts, total, unique=True))
    if len(parts) <= _MOST_LISTED:  # those few times can mislead least squares
        subsets = [np.array(chosen) for chosen in product([False, True], repeat=len(parts))]
    return any(
        _proves(some, total, len(parts), _FAR)
        and (_adds_up(some, total, _NEAR) or mostly_within(total - some.sum(0), total, _NEAR))
        for some in (parts[chosen] for chosen in subsets)
    )


def mostly_within(gap: np.ndarray, total: np.ndarray, share: float) -> bool:
    """Whether the gap is at most this share of the total at most times, which also hold a good
    part of the cases. Small counts often agree by chance."""
    within = (np.abs(gap) <= share * np.abs(total)) & (total != 0)
    most_times = 2 * within.sum() > max(np.count_nonzero(total), 4)
    return bool(most_times and 3 * np.abs(total[within]).sum() > np.abs(total).sum())


def _subsets(parts: np.ndarray, total: np.ndarray, unique: bool) -> Iterator[np.ndarray]:
    """Those that may add up to the total. `unique` if only one sum of multiples of parts does."""
    if unique:
        yield np.linalg.lstsq(parts.T, total, rcond=None)[0] > 0.5
    elif len(parts) <= _MOST_SEARCHED:
        yield from _searched(parts, total)
    else:  # a sum of few parts is likely to be the only one without negative shares
        from scipy.optimize import nnls  # slow to import

        yield nnls(parts.T, total, maxiter=100 * len(parts))[0] > 0.5


def _searched(parts: np.ndarray, total: np.ndarray) -> Iterator[np.ndarray]:
    """The nearest of all subsets, by meeting in the middle (Horowitz and Sahni 1974)."""
    mixture = 1 + np.sqrt(np.arange(2, 2 + len(total)) * np.pi) % 1  # makes a row one number
    weights, half = parts @ mixture, len(parts) // 2
    left, right = (_all_sums(side) for side in (weights[:half], weights[half:]))
    order = np.argsort(right)
    wanted = total @ mixture - left
    borders = (right[order][1:] + right[order][:-1]) / 2
    partners = order[np.searchsorted(borders, wanted)]
    for k in np.argsort(np.abs(wanted - right[partners]))[:_NEAREST]:
        yield ((int(k) | int(partners[k]) << half) >> np.arange(len(parts)) & 1).astype(bool)


def _all_sums(weights: np.ndarray) -> np.ndarray:
    """The bits of a sum's place say which it has."""
    sums = np.zeros(1)
    for weight in weights:
        sums = np.append(sums, sums + weight)
    return sums


def _adds_up(parts: np.ndarray, total: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(total - parts.sum(0)).sum() <= tolerance * np.abs(total).sum())


def _proves(parts: np.ndarray, total: np.ndarray, choices: int, tolerance: float) -> bool:
    if not _adds_up(parts, total, tolerance):
        return False
    # Groups that are all multiples of one curve add up in many ways, which shows nothing.
    informative = ((parts != 0).sum(0) > 1) & (len(parts) > 1 and np.linalg.matrix_rank(parts) > 1)
    return bool(np.log2(1 + np.abs(total))[informative].sum() >= CONVINCING + choices)
