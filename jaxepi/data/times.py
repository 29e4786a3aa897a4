"""The time of each row: a date, or a plain number."""

import re
from collections.abc import Collection, Hashable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from jaxepi.data.cells import Cell, Row, shown, unreadable
from jaxepi.data.dates import full_year, read_dates, readings
from jaxepi.data.numbers import is_missing, looks_like_number, read_numbers
from jaxepi.data.options import option
from jaxepi.data.periods import MONTHS_IN, days_of_years, month_ends, period, week_ends
from jaxepi.data.seasons import CYCLES, season_start, years_on
from jaxepi.data.table import DataTable
from jaxepi.data.time_words import is_named, named_part, unit_named
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class Times(NamedTuple):
    values: list[Any]  # datetimes, or floats if there is no `kind`
    kind: str = ""
    step: str = "day"  # or "week", "month" or "quarter": what a row covers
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
    first, single = cells[0][0], len(indices) == 1
    if single and (part := named_part(shown(first))):
        counted = {key: _number_of(part[0], key[0], row, name) for key, row in firsts.items()}
        return _unwrapped(rows, [counted[key] for key in cells], groups, part[0])
    numeric = 2 * sum(looks_like_number(key[0]) for key in firsts) > len(firsts)
    unit = _unit(cells[0], names[-1], spelling.weeks)
    spelled = period(_with_century(first) if unit == "month" else shown(first))
    if single and not unit and len(firsts) > 1 and all(season_start(key[0]) for key in firsts):
        years = [float(season_start(key[0]) or 0) for key in cells]
        return Times(years, note="A season counts as the year in which it starts.")
    if len(indices) == 2 or (single and spelled and (unit or not numeric or _spans_years(firsts))):
        if single and not unit:
            remedy = f"For weeks give {option('weeks', 'iso or mmwr')}"
            problem = (
                f"which could be a week or a month. {remedy}; for months, name the column 'month'."
            )
            raise unreadable(rows[0].place, name, first, problem)
        known = {key: _period(key, row, name, unit or "week") for key, row in firsts.items()}
        if not unit:
            _check_weeks(rows[0], known.values(), names[-1])
        system = spelling.weeks or ("mmwr" if "mmwr" in name.casefold() else None)
        seasonal = len(indices) == 2 and season_start(first) is not None
        periods = [known[key] for key in cells]
        return _period_ends(rows, periods, groups, unit or "week", seasonal, system)
    distinct = list(firsts.values())
    if dates := _dates(distinct, indices, name, numeric, spelling.date_order):
        read = dict(zip(firsts, dates.values, strict=True))
        return dates._replace(values=[read[key] for key in cells])
    values = read_numbers(distinct, {indices[0]: name}, spelling.decimal)[indices[0]]
    numbers = dict(zip(firsts, values, strict=True))
    return _unwrapped(rows, [numbers[key] for key in cells], groups, name)


def _spans_years(keys: Collection[tuple]) -> bool:
    """Whether they run as 202052, 202101 do, which as plain numbers would leap at New Year."""
    periods = [period(text) if len(text := _written(key[0])) == 6 else None for key in keys]
    years = {each.year if each and 1 <= each.part <= 53 else None for each in periods}
    return None not in years and len(years) > 1


def _number_of(unit: str, cell: Cell, row: Row, name: str) -> float:
    """Of W50, Week 50, Nov or Day 3."""
    spelled, number = named_part(shown(cell)) or (None, 0)
    if spelled != unit:
        raise unreadable(row.place, name, cell, f"not a {unit} as the first row has it.")
    return float(number)


def _unit(key: tuple, name: str, weeks: str | None) -> str | None:
    """The part of a year that a row covers: as its cell spells it, or as its column is named."""
    text, named = shown(key[-1]), unit_named(name)
    if (spelled := period(text)) and spelled.unit:
        return spelled.unit
    if len(key) == 2 and (part := named_part(text)):
        return part[0]
    if weeks and named != "month":
        return "week"
    return None if named == "day" and len(key) == 1 else named


def _check_weeks(row: Row, periods: Collection[tuple[int, int]], name: str) -> None:
    """Parts with no name are weeks, unless the years are over too soon, as with fortnights."""
    years, parts = zip(*periods, strict=True)
    if len(set(years)) > 1 and max(parts) <= (CYCLES["week"] + 2) / 2:
        raise ModelError(
            f"{row.place}: no year runs past {excerpt(name)} {max(parts)}, so these may not be "
            f"weeks. If they are, give {option('weeks', 'iso or mmwr')}. Months and quarters need "
            "a column of that name, and other parts of a year a column of times."
        )


def _written(cell: Cell) -> str:
    """pandas writes 2020 as 2020.0 in a column that has a blank."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", shown(cell))


def _with_century(cell: Cell) -> str:
    """A spreadsheet writes a month as Nov-19."""
    match = re.fullmatch(r"([^\W\d_]+\.?)[-/ ]'?(\d\d)", shown(cell))
    return f"{match[1]} {full_year(match[2])}" if match else _written(cell)


def _period(key: tuple, row: Row, name: str, unit: str) -> tuple[int, int]:
    parts = [_with_century(cell) if unit == "month" else _written(cell) for cell in key]
    if len(parts) == 2:
        spelled, number = named_part(parts[1]) or (None, 0)
        parts = [
            str(season_start(parts[0]) or parts[0]),
            str(number) if spelled == unit else parts[1],
        ]
    text = "-".join(parts)
    if unit == "day" and (day := re.fullmatch(r"((?:18|19|20)\d\d)-(\d{1,3})", text)):
        return int(day[1]), int(day[2])
    if not (found := period(text)) or found.unit not in ("", unit):
        raise unreadable(row.place, name, "-".join(map(shown, key)), f"not a year with a {unit}.")
    return found.year, found.part


def _period_ends(
    rows: Sequence[Row],
    periods: list[tuple[int, int]],
    groups: Sequence[Hashable],
    unit: str,
    seasonal: bool,
    system: str | None,
) -> Times:
    years, parts = zip(*periods, strict=True)
    series = list(zip(groups, years, strict=True))
    passed = years_on(rows, parts, series, unit, "season" if seasonal else "year")
    periods = [(year + more, part) for (year, part), more in zip(periods, passed, strict=True)]
    note = f"The {unit}s run over New Year, so the year is taken as that in which a season starts."
    note *= any(passed) and not seasonal
    if unit in MONTHS_IN:
        return Times(month_ends(rows, periods, unit), f"{unit}s, each at its last day", unit, note)
    if unit == "day":
        return Times(days_of_years(rows, periods), "days of the year", unit, note)
    kind = (
        "MMWR weeks, each at its Saturday" if system == "mmwr" else "ISO weeks, each at its Sunday"
    )
    return Times(week_ends(rows, periods, system), kind, unit, note)


def _dates(
    rows: Sequence[Row], indices: Sequence[int], name: str, numeric: bool, order: str | None
) -> Times | None:
    texts = ["-".join(_written(row.at(index)) for index in indices) for row in rows]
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
        if (
            is_named(unit, name)
            and whole
            and least >= 1
            and most <= cycle + (unit not in MONTHS_IN)
        ):
            passed = years_on(rows, list(map(int, values)), groups, unit, "nothing")
            # Only a year that shows its 53rd week, or its 366th day, is known to have one.
            long = {n for value, n in zip(values, passed, strict=True) if value > cycle}
            start = [n * cycle + sum(k < n for k in long) for n in range(max(passed) + 1)]
            note = f"The {unit}s run over New Year, so {unit} 1 counts as {sum(start[1:2]) + 1}."
            values = [value + start[n] for value, n in zip(values, passed, strict=True)]
            return Times(values, note=note * any(passed))
    return Times(values)
