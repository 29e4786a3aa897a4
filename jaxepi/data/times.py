"""The time of each row: a date, or a plain number."""

import re
from collections.abc import Hashable, Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from jaxepi.data.cells import Cell, Row, shown, unreadable
from jaxepi.data.dates import full_year, month_number, read_dates, readings
from jaxepi.data.numbers import is_missing, looks_like_number, read_numbers
from jaxepi.data.options import option
from jaxepi.data.periods import month_ends, period, week_ends
from jaxepi.data.seasons import CYCLES, season_start, years_on
from jaxepi.data.table import DataTable
from jaxepi.data.time_column import is_named
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class Times(NamedTuple):
    values: list[Any]  # datetimes, or floats if there is no `kind`
    kind: str = ""
    step: str = "day"  # or "week" or "month": what a row covers
    note: str = ""


class Spelling(NamedTuple):
    date_order: str | None
    weeks: str | None
    decimal: str | None


def read_times(
    table: DataTable,
    rows: Sequence[Row],
    indices: Sequence[int],
    groups: Sequence[Hashable],
    spelling: Spelling,
) -> Times:
    """`groups` has each row's, since every group's series may pass New Year."""
    names = [table.names[index] for index in indices]
    name, cells = ", ".join(names), [tuple(map(row.at, indices)) for row in rows]
    # Each spelling is read once, from the first row that has it.
    firsts = dict(zip(reversed(cells), reversed(rows), strict=True))
    firsts = {key: firsts[key] for key in dict.fromkeys(cells)}
    for key, row in firsts.items():
        if any(map(is_missing, key)):
            raise ModelError(f"{row.place}: the row has values but no {excerpt(name)}.")
    if len(indices) == 1 and (counted := _counted(firsts)):
        return _unwrapped(rows, [counted[1][key] for key in cells], groups, counted[0])
    first, monthly = cells[0][0], is_named("month", names[-1])
    numeric = 2 * sum(looks_like_number(key[0]) for key in firsts) > len(firsts)
    spelled = period(_with_century(first) if monthly else shown(first))
    weekly = bool(spelling.weeks) or is_named("week", names[-1])
    if spelled and spelled.unit:
        monthly, weekly = spelled.unit == "month", spelled.unit == "week"
    if len(indices) == 2 or (len(indices) == 1 and spelled and (weekly or monthly or not numeric)):
        if not (weekly or monthly or len(indices) == 2):
            remedy = f"For weeks give {option('weeks', 'iso or mmwr')}"
            problem = (
                f"which could be a week or a month. {remedy}; for months, name the column 'month'."
            )
            raise unreadable(rows[0].place, name, first, problem)
        known = {key: _period(key, row, name, monthly) for key, row in firsts.items()}
        system = spelling.weeks or ("mmwr" if "mmwr" in name.casefold() else None)
        seasonal = len(indices) == 2 and season_start(first) is not None
        return _period_ends(rows, [known[key] for key in cells], groups, monthly, seasonal, system)
    distinct = list(firsts.values())
    if monthly and len(indices) == 1 and month_number(shown(first)):
        values = [float(_period(("2000", *key), row, name, True)[1]) for key, row in firsts.items()]
    elif dates := _dates(distinct, indices, name, numeric, spelling.date_order):
        read = dict(zip(firsts, dates.values, strict=True))
        return dates._replace(values=[read[key] for key in cells])
    else:
        values = read_numbers(distinct, {indices[0]: name}, spelling.decimal)[indices[0]]
    numbers = dict(zip(firsts, values, strict=True))
    return _unwrapped(rows, [numbers[key] for key in cells], groups, name)


def _counted(firsts: Iterable[tuple]) -> tuple[str, dict[tuple, float]] | None:
    """The word and the numbers of W50, Week 50 or Day 3."""
    words, numbers = set(), {}
    for key in firsts:
        if not (match := re.fullmatch(r"([^\W\d_]+)[ ._]*(\d+)", shown(key[0]))):
            return None
        words.add("week" if match[1] in "wW" else match[1].casefold())
        numbers[key] = float(match[2])
    word = words.pop()
    return (word, numbers) if not words and any(is_named(u, word) for u in CYCLES) else None


def _with_century(cell: Cell) -> str:
    """A spreadsheet writes a month as Nov-19."""
    match = re.fullmatch(r"([^\W\d_]+\.?)[-/ ]'?(\d\d)", shown(cell))
    return f"{match[1]} {full_year(match[2])}" if match else shown(cell)


def _period(key: tuple, row: Row, name: str, monthly: bool) -> tuple[int, int]:
    parts = [_with_century(cell) if monthly else shown(cell) for cell in key]
    if len(parts) == 2:
        part = month_number(parts[1]) if monthly else None
        parts = [str(season_start(parts[0]) or parts[0]), str(part or parts[1])]
    found = period("-".join(parts))
    if not found or found.unit == ("week" if monthly else "month"):
        raise unreadable(
            row.place, name, "-".join(map(shown, key)), "not a year with a week or month."
        )
    return found.year, found.part


def _period_ends(
    rows: Sequence[Row],
    periods: list[tuple[int, int]],
    groups: Sequence[Hashable],
    monthly: bool,
    seasonal: bool,
    system: str | None,
) -> Times:
    unit, (years, parts) = "month" if monthly else "week", zip(*periods, strict=True)
    series = list(zip(groups, years, strict=True))
    passed = years_on(rows, parts, series, unit, "season" if seasonal else "year")
    periods = [(year + more, part) for (year, part), more in zip(periods, passed, strict=True)]
    note = f"The {unit}s run over New Year, so the year is taken as that in which a season starts."
    note *= any(passed) and not seasonal
    if monthly:
        return Times(month_ends(rows, periods), "months, each at its last day", unit, note)
    kind = (
        "MMWR weeks, each at its Saturday" if system == "mmwr" else "ISO weeks, each at its Sunday"
    )
    return Times(week_ends(rows, periods, system), kind, unit, note)


def _dates(
    rows: Sequence[Row], indices: Sequence[int], name: str, numeric: bool, order: str | None
) -> Times | None:
    texts = ["-".join(shown(row.at(index)) for index in indices) for row in rows]
    if len(indices) == 3:
        joined = [row._replace(cells=[text]) for row, text in zip(rows, texts, strict=True)]
        return Times(read_dates(joined, 0, name, "ymd"), "dates")
    if is_named("date", name) and all(re.fullmatch(r"[2-6][0-9]{4}(\.[0-9]+)?", t) for t in texts):
        serials = [_SPREADSHEET_EPOCH + timedelta(days=float(text)) for text in texts]
        return Times(serials, "a spreadsheet's day numbers")
    if all(re.fullmatch(r"[0-9]{10}|[0-9]{13}", text) for text in texts):
        stamps = [datetime(1970, 1, 1) + timedelta(seconds=int(text[:10])) for text in texts]
        return Times(stamps, "Unix times, in UTC")
    if not numeric or readings(rows[0].at(indices[0])):
        return Times(read_dates(rows, indices[0], name, order), "dates")
    return None


def _unwrapped(
    rows: Sequence[Row], values: list[float], groups: Sequence[Hashable], name: str
) -> Times:
    """Weeks 51, 52, 1, 2 become 51, 52, 53, 54."""
    whole, (least, most) = all(v.is_integer() for v in set(values)), (min(values), max(values))
    for unit, cycle in CYCLES.items():
        if is_named(unit, name) and whole and least >= 1 and most <= cycle + (unit != "month"):
            passed = years_on(rows, list(map(int, values)), groups, unit, "nothing")
            # Only a year that shows its 53rd week, or its 366th day, is known to have one.
            long = {n for value, n in zip(values, passed, strict=True) if value > cycle}
            start = [n * cycle + sum(k < n for k in long) for n in range(max(passed) + 1)]
            note = f"The {unit}s run over New Year, so {unit} 1 counts as {sum(start[1:2]) + 1}."
            values = [value + start[n] for value, n in zip(values, passed, strict=True)]
            return Times(values, note=note * any(passed))
    return Times(values)
