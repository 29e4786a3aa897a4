"""Reads surveillance data as agencies publish them, and never guesses what is ambiguous."""

import os
import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.data.cells import UNDECODED, Row, read_sheets, unknown_encoding, unreadable
from jaxepi.data.numbers import is_missing, looks_like_number, read_numbers
from jaxepi.data.options import check_choices, option
from jaxepi.data.table import DataTable, data_rows, find_table
from jaxepi.data.time_column import find_time, read_calendar
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_CHANGE = re.compile(r"(?<![a-z])(change|diff|delta|variaz|variat|variaci)", re.IGNORECASE)
_DAY = timedelta(days=1)


def read_data(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    time: str | None = None,
    day_zero: str | date | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    negative: str = "error",
    repeated: str = "error",
    weeks: str | None = None,
) -> pd.DataFrame:
    """Columns of a CSV, TSV or xlsx file as floats, indexed by model time and sorted.

    Without `columns`, every column that holds numbers is read. Numeric times are used as they
    are; dates become days since `day_zero`, by default the first. `attrs["day_zero"]` is that
    date, and `attrs["notes"]` says how the file was read. What is ambiguous raises a
    `ModelError` that names the row and the option that settles it.
    """
    check_choices(
        date_order=date_order, decimal=decimal, negative=negative, repeated=repeated, weeks=weeks
    )
    zero, label = _day_zero(day_zero), excerpt(os.fspath(path), 300)
    asked = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
    table = find_table(read_sheets(Path(path), label, encoding), sheet, asked, label)
    chosen = {name: table.index(name) for name in asked}
    clock = find_time(table, time, chosen.values())
    notes: list[str] = []
    if columns is None:
        chosen = _numeric_columns(table, clock, notes)
    rows = data_rows(table, clock[0], list(chosen.values()), notes)
    calendar = read_calendar(table, rows, clock, date_order, weeks)
    numeric = [*chosen.values(), *(() if calendar else clock)]
    numbers = read_numbers(rows, {index: table.names[index] for index in numeric}, decimal)

    source = " and ".join(f"'{excerpt(table.names[index])}'" for index in clock)
    if calendar:
        dates, kind = calendar
        reason = "as given" if zero else "the first date"
        zero = zero or min(dates).date()
        times = _days(dates, zero, notes)
        notes.insert(0, f"Time is in days, from {source} ({kind}). Day zero is {zero}, {reason}.")
    else:
        times = numbers[clock[0]]
        notes.insert(0, f"Time is {source}, as it stands: {min(times):g} to {max(times):g}.")
    series = {
        name: _counts(numbers[index], rows, index, name, negative, notes)
        if columns is not None or not _CHANGE.search(name)
        else numbers[index]
        for name, index in chosen.items()
    }
    frame = pd.DataFrame(series, index=pd.Index(times, dtype=float, name="t"), dtype=float)
    frame = _one_row_a_time(frame, rows, repeated, notes).sort_index()
    frame.attrs = {"day_zero": zero and zero.isoformat(), "notes": [*notes, *_gaps(frame)]}
    return frame


def _day_zero(given: str | date | None) -> date | None:
    if isinstance(given, date):
        return date(given.year, given.month, given.day)
    try:
        return None if given is None else date.fromisoformat(given.strip())
    except ValueError:
        raise ModelError(
            f"day zero must be a date written as 2020-02-24, not '{excerpt(str(given))}'."
        ) from None


def _numeric_columns(table: DataTable, clock: Sequence[int], notes: list[str]) -> dict[str, int]:
    chosen, others = {}, []
    for index, name in enumerate(table.names):
        if index in clock or not name:
            continue
        cells = [row.at(index) for row in table.rows if not is_missing(row.at(index))]
        if not any(map(looks_like_number, cells)):
            others.append(name)
        elif UNDECODED in name:
            raise unknown_encoding(table.place, name)
        else:
            chosen[name] = table.index(name)
    if not chosen:
        raise ModelError(f"{table.place}: no column holds numbers, apart from the time.")
    if others:
        notes.append(f"Columns without numbers were left out: {excerpt(', '.join(others), 300)}.")
    return chosen


def _days(dates: Sequence[datetime], zero: date, notes: list[str]) -> list[float]:
    # One day reported twice is a repeat; only many such days make the hour meaningful.
    if len(set(dates)) >= 1.5 * len({moment.date() for moment in dates}) > 1.5:
        notes.append("There are several reports a day, so clock times count as fractions of a day.")
        return [(moment - datetime(zero.year, zero.month, zero.day)) / _DAY for moment in dates]
    if any(moment.hour or moment.minute for moment in dates):
        notes.append("Clock times were ignored: each report counts for its date.")
    return [(moment.date() - zero) / _DAY for moment in dates]


def _counts(
    values: list[float], rows: Sequence[Row], index: int, name: str, negative: str, notes: list[str]
) -> list[float]:
    below = [row for row, value in zip(rows, values, strict=True) if value < 0]
    if not below:
        return values
    if negative == "error":
        remedy = option("negative", "missing, zero or keep")
        problem = f"a negative count. Say what to do with such values: {remedy}."
        raise unreadable(below[0].place, name, below[0].at(index), problem)
    done = "kept" if negative == "keep" else f"taken as {negative}"
    notes.append(f"Negative values of '{excerpt(name)}' {done}: {len(below)}.")
    substitute = {"missing": np.nan, "zero": 0.0}
    return [substitute.get(negative, value) if value < 0 else value for value in values]


def _one_row_a_time(
    frame: pd.DataFrame, rows: Sequence[Row], repeated: str, notes: list[str]
) -> pd.DataFrame:
    again = frame.index.duplicated()
    if not again.any():
        return frame
    if repeated == "error":
        second = int(again.argmax())
        first = int((frame.index == frame.index[second]).argmax())
        raise ModelError(
            f"{rows[second].place} repeats the time of {rows[first].place.rpartition(', ')[2]}. "
            "Add up such rows, as for regions, or keep the last, as for corrections, with "
            f"{option('repeated', 'sum or last')}."
        )
    if repeated == "last":
        notes.append(f"Rows replaced by a later one for the same time: {again.sum()}.")
        return frame[~frame.index.duplicated(keep="last")]
    notes.append(f"Rows added to an earlier one for the same time: {again.sum()}.")
    # A sum with a part missing would pass for a fall in cases.
    return frame.groupby(level=0).sum().mask(frame.isna().groupby(level=0).any())


def _gaps(frame: pd.DataFrame) -> list[str]:
    notes = [
        f"'{excerpt(str(name))}' is missing in {count} of {len(frame)} rows."
        for name, count in frame.isna().sum().items()
        if count
    ]
    t = frame.index.to_numpy()
    steps = np.diff(t)
    if len(steps) > 1:
        usual = np.quantile(steps, 0.5, method="lower")
        if len(wide := np.flatnonzero(steps > 1.5 * usual)):
            notes.append(
                f"Gaps longer than the usual step of {usual:g}: {len(wide)}, the first from "
                f"t = {t[wide[0]]:g} to {t[wide[0] + 1]:g}."
            )
    return notes
