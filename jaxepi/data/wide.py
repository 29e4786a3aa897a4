"""A wide table, with a column for each time, as a long one."""

import re
from collections.abc import Sequence
from itertools import pairwise

from jaxepi.data.cells import Cell, Row, is_comment
from jaxepi.data.labels import matching
from jaxepi.data.numbers import is_missing, looks_like_number, whole_number
from jaxepi.data.periods import looks_like_date
from jaxepi.data.time_words import WORDS, is_named, named_part

VALUE = "value"


def time_in(name: Cell) -> Cell:
    """R writes the column 1/22/20 as X1.22.20."""
    return re.sub(r"^X(?=\d)", "", name) if isinstance(name, str) else name


def wide_header(
    head: Sequence[Row], wanted: Sequence[str], timed: bool
) -> tuple[Row, list[int]] | None:
    """The row of times, and their columns. It stands over numbers, and under no row of names.

    `timed` is whether the user has named a column of times.
    """
    rows = [row for row in head if not is_comment(row)]
    asked = bool(matching(wanted, VALUE))
    for number, (row, below) in enumerate(pairwise(rows)):
        times = _times(row) or _parts_of_year(row, below, asked, timed)
        if not times:
            continue
        named = any(all(above.at(k) != "" for k in times) for above in rows[:number])
        dated = any(
            looks_like_date(below.at(k)) and not looks_like_number(below.at(k)) for k in times
        )
        counted = any(looks_like_number(r.at(k)) for r in rows[number + 1 :] for k in times)
        return (row, times) if counted and not (named or dated) else None
    return None


def _times(row: Row) -> list[int]:
    names = list(map(time_in, row.cells))
    dates = [k for k, name in enumerate(names) if looks_like_date(name)]
    if len({names[k] for k in dates}) > 1:
        return dates
    numbers = {k: n for k, name in enumerate(names) if (n := whole_number(name)) is not None}
    steps = {b - a for a, b in pairwise(numbers.values())}
    years = all(1800 <= n <= 2100 for n in numbers.values())
    even = len(numbers) > 2 - years and (len(steps) == 1 or (years and min(steps) * max(steps) > 0))
    return list(numbers) if even and 0 not in steps and 0 not in numbers else []


def _parts_of_year(row: Row, below: Row, asked: bool, timed: bool) -> list[int]:
    """Jan, Feb or W1, W2. Beside a column of times they may be wards, and must be `asked` for."""
    units = {k: part[0] for k, name in enumerate(row.cells) if (part := named_part(str(name)))}
    others = [str(name) for k, name in enumerate(row.cells) if k not in units]
    timed = timed or any(map(looks_like_date, below.cells))
    timed = timed or any(is_named(kind, name) for name in others for kind in WORDS)
    alike = len(units) > 2 and len(set(units.values())) == 1
    return list(units) if alike and (not timed or (asked and not matching(others, VALUE))) else []


def time_name(header: Row, times: Sequence[int]) -> str:
    first = time_in(header.at(times[0]))
    if not looks_like_date(first):
        return part[0] if (part := named_part(str(first))) else "time"
    parts = [re.fullmatch(r"\d{4}-(\d\d)", str(header.at(k))) for k in times]
    if not all(parts):
        return "date"
    return "week" if any(int(part[1]) > 12 for part in parts if part) else "period"


def lengthened(header: Row, times: Sequence[int], rows: Sequence[Row]) -> list[Row]:
    """The other columns, then the time, then the value."""
    others = sorted(set(range(len(header.cells))) - set(times))
    clock = [time_in(header.at(k)) for k in times]
    # Most years have no such week, and leave it blank.
    leap = {k for k in times if named_part(str(header.at(k))) == ("week", 53)}
    reports = [r for r in rows if not is_comment(r) and r.cells != header.cells]
    reports = [
        r
        for r in reports
        if len(r.cells) > times[0] and not all(is_missing(r.at(k)) for k in times)
    ]
    return [
        row._replace(cells=[*labels, time, row.at(k), *row.cells[len(header.cells) :]])
        for row, labels in ((row, [row.at(k) for k in others]) for row in reports)
        for k, time in zip(times, clock, strict=True)
        if not (k in leap and is_missing(row.at(k)))
    ]
