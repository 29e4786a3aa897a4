"""Which columns hold the time."""

import re
from collections.abc import Collection
from itertools import chain, islice

from jaxepi.data.cells import Cell, Row
from jaxepi.data.dates import month_number, readings
from jaxepi.data.labels import matching
from jaxepi.data.numbers import is_missing
from jaxepi.data.options import option
from jaxepi.data.periods import looks_like_date, period
from jaxepi.data.seasons import CYCLES, season_start
from jaxepi.data.table import DataTable
from jaxepi.data.time_words import WORDS, is_named
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_SAMPLED_ROWS = 20


def _is_numbered(text: str) -> bool:
    return bool(re.search(r"\d", text) or month_number(text))


def _is_quarter(cell: Cell) -> bool:
    return (found := period(str(cell))) is not None and found.unit == "quarter"


def _varies(table: DataTable, index: int) -> bool:
    cells = (cell for row in table.rows if not is_missing(cell := row.at(index)))
    first = next(cells, None)
    return any(cell != first for cell in cells)


def _wide_time(table: DataTable) -> list[int]:
    """Headers such as Jan or W1 take their year from the row, if it has one."""
    *others, time, _ = table.names
    years = [
        k for k, name in enumerate(others) if is_named("year", name) or is_named("season", name)
    ]
    if years and time in CYCLES and table.rows and not period(str(table.rows[0].at(len(others)))):
        return [years[0], len(others)]
    return [len(others)]


def find_time(table: DataTable, time: str | None, observed: Collection[int]) -> list[int]:
    """One column, or a year and a part of it, or year, month and day."""
    if table.wide:
        return _wide_time(table)
    if time is not None:
        names = [time] if matching(table.names, time) else time.split(",")
        if len(names) > 3:
            raise ModelError("the time is one column, or YEAR,WEEK, or YEAR,MONTH,DAY.")
        return [table.index(name) for name in names]
    free = [index for index in range(len(table.names)) if index not in observed]
    reports = (row for row in table.rows if any(_is_numbered(str(cell)) for cell in row.cells))
    sample = list(islice(reports, _SAMPLED_ROWS)) or [Row("", 0, [])]

    def mostly(index: int, dated: bool) -> bool:
        cells = [row.at(index) for row in sample if not is_missing(row.at(index))]
        fits = [looks_like_date(c) if dated else _is_numbered(str(c)) for c in cells]
        return 2 * sum(fits) >= len(cells) > 0

    named = {
        kind: [i for i in free if is_named(kind, table.names[i]) and mostly(i, False)]
        for kind in WORDS
        if kind != "quarter"  # it may be a town's
    }
    seasons = [i for i in named.pop("season") + named["year"] if season_start(sample[0].at(i))]
    within = named["week"] or named["month"]
    if seasons and len(within) == 1 and not any(readings(sample[0].at(i)) for i in free):
        return [seasons[0], *within]
    found = [index for index in free if mostly(index, True)]
    # One date in every row is when the file was made, if anything else tells the time.
    if any(_varies(table, i) for i in chain(found, *named.values())):
        stamps = {i for i in found if not _varies(table, i)}
        found = [i for i in found if i not in stamps]
        named = {kind: [i for i in own if i not in stamps] for kind, own in named.items()}
    if len(found) > 1:
        # Beside a column of dates, a column of weeks only repeats it; and so with quarters.
        found = [i for i in found if any(readings(row.at(i)) for row in sample)] or found
        found = [i for i in found if not _is_quarter(sample[0].at(i))] or found
    if not found:
        for kinds in (("year", "month", "day"), ("year", "week"), ("year", "month")):
            parts = [index for kind in kinds for index in named[kind]]
            if all(len(named[kind]) == 1 for kind in kinds) and len(set(parts)) == len(kinds):
                return parts
        found = sorted({index for indices in named.values() for index in indices})
    if len(found) == 1:
        return found
    listing = excerpt(", ".join(filter(None, (table.names[i] for i in found or free))), 300)
    raise ModelError(
        f"{table.place}: it is not clear which column holds the time. Choose among "
        f"{listing or 'the columns'} with {option('time', 'COLUMN')}."
    )
