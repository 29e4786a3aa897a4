"""Dates in their common spellings. A column has one order of day, month and year."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta

from jaxepi.data.cells import Cell, Row, shown, unreadable
from jaxepi.data.options import CHOICES, option

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:t|,? |, ?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_FILLER = re.compile(
    r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th|er)\b"
    r"|\b(of|de)\b|[年月日년월일]"
)
_THROUGH = re.compile(r" (?:to|-|bis) ")
_LONGEST = 60


@functools.lru_cache(maxsize=2**16)
def readings(cell: Cell) -> dict[str, datetime]:
    """The cell's date under each order that it allows; the time zone is as written."""
    orders = CHOICES["date_order"]
    if isinstance(cell, datetime):
        return dict.fromkeys(orders, cell)
    text = (cell if isinstance(cell, str) else shown(cell)).casefold().lstrip("'")
    if len(ends := _THROUGH.split(text)) == 2 and all(map(readings, ends)):
        return readings(ends[1])  # a report closes its period
    if not 5 < len(text) <= _LONGEST:
        return {}
    clock = timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
        clock = timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
        text = text[: match.start()]
    text = unicodedata.normalize("NFKD", _FILLER.sub(" ", text))
    text = "".join(c for c in text if not unicodedata.combining(c))
    if compact := re.fullmatch(r"((?:18|19|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.findall(r"[0-9]+|[a-z]+", text)
    if len(parts) != 3 or re.search(r"[^0-9a-z ,./-]", text):
        return {}
    found = {order: day + clock for order in orders if (day := _date(parts, order))}
    # A month in words or a leading year leaves no doubt, whatever order the column has.
    if len(found) == 1 and (len(parts[0]) == 4 or not "".join(parts).isdigit()):
        return dict.fromkeys(orders, *found.values())
    return found


def month_number(word: str) -> int | None:
    """Of a month's name, or of its first three letters or more."""
    plain = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    plain = plain.rstrip(".")
    numbers = [n for n, names in enumerate(_MONTHS, 1) if f" {plain}" in f" {names}"]
    return numbers[0] if len(plain) >= 3 and len(numbers) == 1 else None


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 69 else 2000)


def _date(parts: Sequence[str], order: str) -> datetime | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if not (day.isdigit() and year.isdigit() and len(day) <= 2 and len(year) in (2, 4)):
        return None
    month = month if month.isdigit() else str(month_number(month) or 0)
    try:
        return datetime(full_year(year), int(month), int(day)) if len(month) <= 2 else None
    except ValueError:
        return None


def read_dates(rows: Sequence[Row], index: int, name: str, order: str | None) -> list[datetime]:
    read = [readings(row.at(index)) for row in rows]
    orders = [order] if order else list(CHOICES["date_order"])
    remedy = option("date_order", "dmy, mdy or ymd")
    for row, found in zip(rows, read, strict=True):
        if not found:
            problem = "not a date. Write it as 2020-02-24."
            raise unreadable(row.place, name, row.at(index), problem)
        if not set(orders) & set(found):
            cause = "that was given" if order else "of the rows above"
            problem = f"which does not fit the order {cause}, {' or '.join(orders)}."
            raise unreadable(row.place, name, row.at(index), f"{problem} Check it, and {remedy}.")
        orders = [other for other in orders if other in found]
    columns = {other: [found[other] for found in read] for other in orders}
    spans = {other: max(column) - min(column) for other, column in columns.items()}
    # Read year first, 24/02/20 and 25/02/20 would be reports a year apart.
    if "ymd" in spans and spans["ymd"] > 12 * min(spans.values()):
        del columns["ymd"]
    for row, *dates in zip(rows, *columns.values(), strict=True):
        if len(set(dates)) > 1:
            either = " or ".join(f"{d.date()} ({o})" for o, d in zip(columns, dates, strict=True))
            problem = f"which could be {either}. Say which with {remedy}."
            raise unreadable(row.place, name, row.at(index), problem)
    return next(iter(columns.values()))
