"""Finds the groups that are totals of other groups, by their values.

An exact match counts by how unlikely it is to be chance: each sum of two or more parts gives as
many bits as the total has. A name such as "all" only supports that, since totals go by any name.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxepi.data.labels import names_total
from jaxepi.data.subtotals import CONVINCING, EXACT, find_subtotals, mostly_within

Group = tuple[str, ...]  # its label in each column

_CLOSE, _CLOSE_ABOVE = 0.02, 0.1  # a total may also count those of unknown age or place
_NEAR, _ROUGH = 0.05, 0.25  # its parts may also be reported on other days, or be revised apart
_MOST_COLUMNS = 6


class Totals(NamedTuple):
    certain: list[int]
    doubtful: list[int]  # they look like totals, but the values do not prove it
    unproven: list[int]  # the values are too few or too alike to tell; the largest first
    rough: list[int]  # they are of about the size of the sum of the rest, as a large group may be


class _Match(NamedTuple):
    group: int
    bits: float
    exact: bool
    close: bool
    largest: bool  # no part is ever above it
    total: np.ndarray
    gap: np.ndarray  # the total less the sum of its parts


def find_totals(values: np.ndarray, groups: Sequence[Group]) -> Totals:
    """`values` is by group, time and column; NaN where a group has no value."""
    left, doubtful, rough = _without_margins(values, groups, list(range(len(groups))))
    exact, *others = find_subtotals(values[left].reshape(len(left), -1))
    near, unproven = ([left[k] for k in each] for each in others)
    if exact:  # with those gone, a grand total may show
        left, doubtful, rough = _without_margins(
            values, groups, [g for k, g in enumerate(left) if k not in exact]
        )
    certain = sorted(set(range(len(groups))) - set(left))
    return Totals(
        certain,
        sorted({*doubtful, *near} & set(left)),
        [group for group in unproven if group in left],
        sorted(set(rough) & set(left)),
    )


def _without_margins(
    values: np.ndarray, groups: Sequence[Group], left: list[int]
) -> tuple[list[int], list[int], list[int]]:
    """Drop from `left` each sum of all the groups that share some labels.

    Returns the groups that remain, the doubtful ones, and those that are roughly such a sum.
    """
    columns, doubtful, rough = range(min(len(groups[0]), _MOST_COLUMNS)), list[int](), list[int]()
    sizes = np.nansum(np.abs(values), 1)
    # Subtotals first: those within groups that share most of their labels.
    for shared in (c for size in reversed(columns) for c in combinations(columns, size)):
        column = 0
        while column < values.shape[2]:
            sets = defaultdict(list)
            for group in left:
                sets[tuple(groups[group][k] for k in shared)].append(group)
            found = _by_label(values[..., column], sizes[:, column], groups, shared, sets)
            if certain := set(found.certain):  # the rest are judged again without them
                left = [group for group in left if group not in certain]
            else:
                doubtful, rough, column = doubtful + found.doubtful, rough + found.rough, column + 1
    return left, doubtful, rough


def _by_label(
    values: np.ndarray,
    sizes: np.ndarray,
    groups: Sequence[Group],
    shared: Sequence[int],
    sets: dict,
) -> Totals:
    """A label is a total if it is the sum of the rest in every set that has it."""

    def label(group: int) -> Group:
        return tuple(x for k, x in enumerate(groups[group]) if k not in shared)

    sets = {key: members for key, members in sets.items() if len(members) > 1}
    candidates = {label(g) for members in sets.values() for g in _largest(members, sizes)}
    matches = defaultdict(list)
    for members in sets.values():
        for group in (group for group in members if label(group) in candidates):
            matches[label(group)].append(_match(values, group, members))
    totals = Totals([], [], [], [])
    for name, found in matches.items():
        bits, named = sum(match.bits for match in found), any(map(names_total, name))
        convincing = bits >= CONVINCING + math.log2(len(candidates))
        members = [match.group for match in found]
        total = np.concatenate([match.total for match in found])
        gap = np.concatenate([match.gap for match in found])
        misfit, size = np.abs(gap).sum(), np.abs(total).sum()
        near = misfit <= _NEAR * size or mostly_within(gap, total, _CLOSE)
        if all(match.close if named else match.exact for match in found) and (named or convincing):
            totals.certain.extend(members)
        elif (named and all(m.largest for m in found)) or (near and bits >= 4 * CONVINCING):
            totals.doubtful.extend(members)
        elif convincing and misfit <= _ROUGH * size:
            totals.rough.extend(members)
    return totals


def _largest(members: Sequence[int], sizes: np.ndarray) -> list[int]:
    """Two, as a total is no larger than a part that is the only one with any cases."""
    return sorted(members, key=lambda group: -sizes[group])[:2]


def _match(values: np.ndarray, group: int, members: Sequence[int]) -> _Match:
    total, parts = values[group], values[[member for member in members if member != group]]
    complete = np.isfinite(total) & np.isfinite(parts).all(0)
    used = complete if total[complete].any() else np.isfinite(total)
    total, parts = total[used], np.nan_to_num(parts[:, used])
    gap, size = total - parts.sum(0), np.abs(total).sum()
    misfit = np.abs(gap).sum()
    bits = np.log2(1 + np.abs(total))[(parts != 0).sum(0) > 1].sum()
    close = misfit <= (_CLOSE_ABOVE if (gap >= 0).all() else _CLOSE) * size
    largest = np.abs(parts).sum(1).max() <= size
    exact = misfit <= EXACT * size
    return _Match(group, float(bits), bool(exact), bool(close), bool(largest), total, gap)
