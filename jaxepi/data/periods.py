"""Weeks, months and quarters, each as the date of its last day: a report closes its period."""

import calendar
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

from jaxepi.data.cells import Cell, Row
from jaxepi.data.dates import month_number, readings
from jaxepi.data.options import option
from jaxepi.errors import ModelError

_YEAR = r"(?P<year>(?:18|19|20)\d\d)"
# S01 is a French or Spanish week, but S1 may be half a year.
_PART = r"(?:(?P<unit>k?w|wk|week|s(?=\d\d\b)|m|q) ?)?(?P<part>\d\d?)"
_NAMED = r"(?P<name>[^\W\d_]{3,})\.?"
_YEAR_AND_PART = re.compile(r"\d{4}-\d\d|\d\d?/(?:18|19|20)\d\d")
_UNITS = {"m": "month", "q": "quarter"}
MONTHS_IN = {"month": 1, "quarter": 3}
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        f"{_YEAR}[-/ ]*{_PART}",
        f"{_PART}[-/ ]+{_YEAR}",
        f"{_YEAR}[-/ ]*{_NAMED}",
        f"{_NAMED}[-/, ]*{_YEAR}",
    )
]


class Period(NamedTuple):
    year: int
    part: int
    unit: str  # "week", "month" or "quarter", if its spelling says


def period(text: str) -> Period | None:
    """Of 2020-W09, 2020M02, 2020-Q1, Feb 2020, 2020-09, 202009 or 9/2020."""
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    if name := match.groupdict().get("name"):
        month = month_number(name)
        return None if month is None else Period(int(match["year"]), month, "month")
    unit = _UNITS.get(match["unit"].lower(), "week") if match["unit"] else ""
    return Period(int(match["year"]), int(match["part"]), unit)


def looks_like_date(cell: Cell) -> bool:
    """Or like a week, a month or a quarter with its year."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime)
    found = period(cell)
    return bool((found and found.unit) or _YEAR_AND_PART.fullmatch(cell) or readings(cell))


def month_ends(rows: Sequence[Row], parts: Sequence[tuple[int, int]], unit: str) -> list[datetime]:
    """Of months, or of the last months of quarters."""
    months = [(year, part * MONTHS_IN[unit]) for year, part in parts]
    for row, (_, month) in zip(rows, months, strict=True):
        if not 1 <= month <= 12:
            raise ModelError(f"{row.place}: there is no {unit} {month // MONTHS_IN[unit]}.")
    return [datetime(year, month, calendar.monthrange(year, month)[1]) for year, month in months]


def days_of_years(rows: Sequence[Row], days: Sequence[tuple[int, int]]) -> list[datetime]:
    for row, (year, day) in zip(rows, days, strict=True):
        if not 1 <= day <= 365 + calendar.isleap(year):
            raise ModelError(f"{row.place}: {year} has no day {day}.")
    return [datetime(year, 1, 1) + timedelta(days=day - 1) for year, day in days]


def week_ends(
    rows: Sequence[Row], weeks: Sequence[tuple[int, int]], system: str | None
) -> list[datetime]:
    remedy = f"Say how weeks are numbered with {option('weeks', 'iso or mmwr')}."
    present, used = set(weeks), system or "iso"
    for row, (year, week) in zip(rows, weeks, strict=True):
        count = _weeks_in(year, used)
        if not 1 <= week <= count:
            hint = f" {remedy}" if week == 53 else ""
            raise ModelError(f"{row.place}: {year} has no {used.upper()} week {week}.{hint}")
        skips = week == 52 < count and (year + 1, 1) in present and (year, 53) not in present
        if skips and system is None and _weeks_in(year, "mmwr") == 52:
            raise ModelError(
                f"{row.place}: {year} ends at week 52, so either ISO week 53 is missing or these "
                f"are MMWR weeks. {remedy}"
            )
    return [_first_day(year, used) + timedelta(days=7 * week - 1) for year, week in weeks]


def _first_day(year: int, system: str) -> datetime:
    """Week 1 holds 4 January. ISO weeks start on Monday, and MMWR weeks on Sunday."""
    since_start = (date(year, 1, 4).weekday() + (system == "mmwr")) % 7
    return datetime(year, 1, 4) - timedelta(days=since_start)


def _weeks_in(year: int, system: str) -> int:
    return (_first_day(year + 1, system) - _first_day(year, system)).days // 7
