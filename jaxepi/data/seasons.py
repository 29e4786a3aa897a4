"""Weeks and months that run on over New Year, where the file does not give each its own year."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise

from jaxepi.data.cells import Cell, Row
from jaxepi.errors import ModelError

CYCLES = {"quarter": 4, "month": 12, "week": 52, "day": 365}
_REMEDY = "Add a column with the calendar year of each row."


def season_start(cell: Cell) -> int | None:
    """The first year of 2018/19 or 2018-2019."""
    found = re.fullmatch(r"((?:18|19|20)\d\d) ?[-/_] ?(\d\d|\d{4})", str(cell))
    return int(found[1]) if found and (int(found[1]) + 1 - int(found[2])) % 100 == 0 else None


def years_on(
    rows: Sequence[Row], parts: Sequence[int], series: Sequence[Hashable], unit: str, given: str
) -> list[int]:
    """For each row, the New Years that its series has passed, to judge by the order of the rows.

    `parts` are the numbers of the weeks, months or days. Beside them the file has `given` a "year",
    a "season" or "nothing", and each of those is a series of its own, as is each group.
    """
    cycle, members = CYCLES[unit], defaultdict(list)
    for index, key in enumerate(series):
        members[key].append(index)
    own = {key: _passed([parts[i] for i in indices], cycle) for key, indices in members.items()}
    # A series that lies wholly after New Year does not show it, but the others do.
    starts = [
        min(parts[i] for i, n in zip(members[key], passed, strict=True) if n == 0)
        for key, passed in own.items()
        if any(passed)
    ]
    first = min(starts, default=cycle // 2 + 1 if given == "season" else 0)
    found = [0] * len(rows)
    for key, indices in members.items():
        values, passed = [parts[i] for i in indices], own[key]
        if any(passed):
            _check_unwrapped(rows[indices[passed.index(1)]], values, passed, unit, given)
        else:
            passed = [int(value < first) for value in values]
        for index, count in zip(indices, passed, strict=True):
            found[index] = count
    if given == "nothing" and not starts:
        _check_no_summer(rows[0], parts, unit)
    return found


def _passed(values: Sequence[int], cycle: int) -> list[int]:
    """All zero unless the values run one way, but for jumps between the ends of a year."""
    for way in (1, -1):
        steps = [b - a for a, b in pairwise(values[::way])]
        if all(-cycle / 2 > step or 0 <= step <= cycle / 2 for step in steps):
            return list(accumulate((int(step < 0) for step in steps), initial=0))[::way]
    return [0] * len(values)


def _check_unwrapped(
    row: Row, values: Sequence[int], passed: Sequence[int], unit: str, given: str
) -> None:
    years = [{v for v, n in zip(values, passed, strict=True) if n == k} for k in (0, 1)]
    again = years[0] == years[1] if given == "nothing" else years[0] & years[1] or max(passed) > 1
    if again:
        raise ModelError(
            f"{row.place}: the {unit}s start again, and nothing says whether that is a new year or "
            f"another series. {_REMEDY}"
        )


def _check_no_summer(row: Row, values: Sequence[int], unit: str) -> None:
    """Out of order, weeks 1 to 3 and 50 to 52 are most likely one winter."""
    cycle, ordered = CYCLES[unit], sorted(set(values))
    across = ordered[0] + cycle - ordered[-1]
    for low, high in pairwise(ordered):
        if high - low > max(cycle / 4, 3 * across) and len(ordered) > 2:
            raise ModelError(
                f"{row.place}: the {unit}s are {ordered[0]} to {low} and {high} to "
                f"{ordered[-1]}, so they may run over New Year, but the rows are not in that "
                f"order. {_REMEDY}"
            )
