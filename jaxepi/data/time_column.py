"""Which columns hold the time, and the dates in them."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta

from jaxepi.data.cells import Row, shown, unreadable
from jaxepi.data.dates import looks_like_date, read_dates, readings
from jaxepi.data.numbers import is_missing, looks_like_number
from jaxepi.data.options import option
from jaxepi.data.periods import month_ends, period, week_ends
from jaxepi.data.table import DataTable, matching
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_WORDS = {
    "date": "date|datum|data|fecha",
    "year": "year|yr|jahr|anno|año|ano|année|annee|jaar",
    "month": "month|monat|mese|mes|mês|mois|maand",
    "week": "week|wk|woche|kw|settimana|semana|semaine",
    "day": "day|tag|giorno|día|dia|jour|dag",
    "time": "t|time|zeit|tempo|tiempo|temps",
}
_PREFIX = "(?:epi|iso|mmwr|melde|kalender|year)?"
_SAMPLED_ROWS = 20
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def _is(kind: str, name: str) -> bool:
    word = rf"(?<![^\W_]){_PREFIX}({_WORDS[kind]})s?(?![^\W_])"
    return bool(re.search(word, name.casefold()))


def find_time(table: DataTable, time: str | None, observed: Collection[int]) -> list[int]:
    """One column, or year and week, or year and month, or year, month and day."""
    if time is not None:
        names = [time] if matching(table.names, time) else time.split(",")
        if len(names) > 3:
            raise ModelError("the time is one column, or YEAR,WEEK, or YEAR,MONTH,DAY.")
        return [table.index(name) for name in names]
    free = [index for index in range(len(table.names)) if index not in observed]
    sample = table.rows[:_SAMPLED_ROWS]

    def mostly(index: int, dated: bool) -> bool:
        cells = [row.at(index) for row in sample if not is_missing(row.at(index))]
        fits = [looks_like_date(c) if dated else bool(re.search(r"\d", str(c))) for c in cells]
        return 2 * sum(fits) >= len(cells) > 0

    named = {
        kind: [i for i in free if _is(kind, table.names[i]) and mostly(i, False)] for kind in _WORDS
    }
    found = [index for index in free if mostly(index, True)]
    if len(found) > 1:
        # Beside a column of dates, a column of weeks only repeats it.
        found = [i for i in found if any(readings(row.at(i)) for row in sample)] or found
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


def read_calendar(
    table: DataTable,
    rows: Sequence[Row],
    indices: Sequence[int],
    date_order: str | None,
    weeks: str | None,
) -> tuple[list[datetime], str] | None:
    """Each row's date and how it was read, or `None` if the times are plain numbers."""
    name = ", ".join(table.names[index] for index in indices)
    for row in rows:
        if any(is_missing(row.at(index)) for index in indices):
            raise ModelError(f"{row.place}: the row has values but no {excerpt(name)}.")
    texts = ["-".join(shown(row.at(index)) for index in indices) for row in rows]
    if len(indices) == 3:
        joined = [Row(row.place, [text]) for row, text in zip(rows, texts, strict=True)]
        return read_dates(joined, 0, name, "ymd"), "dates"
    cells, last = [row.at(indices[0]) for row in rows], table.names[indices[-1]]
    numeric = 2 * sum(map(looks_like_number, cells)) > len(cells)
    monthly = _is("month", last)
    weekly = bool(weeks) or _is("week", last) or "w" in texts[0].casefold()
    if len(indices) == 2 or (period(texts[0]) and (weekly or monthly or not numeric)):
        periods = []
        for row, text in zip(rows, texts, strict=True):
            if not (found := period(text)):
                raise unreadable(row.place, name, text, "not a year with a week or month.")
            periods.append(found)
        if monthly:
            return month_ends(rows, periods), "months, each at its last day"
        if not (weekly or len(indices) == 2):
            problem = (
                f"which could be a week or a month. For weeks give {option('weeks', 'iso or mmwr')}"
                "; for months, name the column 'month'."
            )
            raise unreadable(rows[0].place, name, texts[0], problem)
        kind = (
            "MMWR weeks, each at its Saturday"
            if weeks == "mmwr"
            else "ISO weeks, each at its Sunday"
        )
        return week_ends(rows, periods, weeks), kind
    if not numeric or all(map(readings, cells)):
        return read_dates(rows, indices[0], name, date_order), "dates"
    if _is("date", name) and all(re.fullmatch(r"[2-6][0-9]{4}(\.[0-9]+)?", t) for t in texts):
        serials = [_SPREADSHEET_EPOCH + timedelta(days=float(text)) for text in texts]
        return serials, "a spreadsheet's day numbers"
    if all(re.fullmatch(r"[0-9]{10}|[0-9]{13}", text) for text in texts):
        stamps = [datetime(1970, 1, 1) + timedelta(seconds=int(text[:10])) for text in texts]
        return stamps, "Unix times, in UTC"
    if readings(cells[0]):  # compact dates, one of which is wrong
        return read_dates(rows, indices[0], name, date_order), "dates"
    return None
