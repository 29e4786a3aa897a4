"""Reads surveillance data as agencies publish them, and never guesses what is ambiguous."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.data.cells import UNDECODED, choose_sheets, read_sheets, unknown_encoding
from jaxepi.data.counts import differences, every_time, without_negatives
from jaxepi.data.groups import Grouping, find_groups, last_of, refuse_repeats, summed
from jaxepi.data.labels import matching, text_of
from jaxepi.data.numbers import looks_like_number, read_numbers
from jaxepi.data.options import check_choices
from jaxepi.data.table import DataTable, data_rows, find_table
from jaxepi.data.time_column import find_time
from jaxepi.data.times import Spelling, read_times
from jaxepi.data.where import Where, listed, wanted_values
from jaxepi.data.window import Clock, Moment, set_clock
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_CHANGE = re.compile(r"(?<![a-z])(change|diff|delta|variaz|variat|variaci)", re.IGNORECASE)
_MOST_NOTED = 2  # columns with missing values


def read_data(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    time: str | None = None,
    day_zero: Moment = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    negative: str = "error",
    repeated: str = "error",
    weeks: str | None = None,
    where: Where | None = None,
    since: Moment = None,
    until: Moment = None,
    missing: Iterable[str] = (),
    difference: Iterable[str] = (),
    count: str | None = None,
    group: str | Iterable[str] = (),
    absent: str = "missing",
) -> pd.DataFrame:
    """Columns of a CSV, TSV or xlsx file as floats, indexed by model time and sorted.

    `attrs["day_zero"]` is the date of time zero, and `attrs["notes"]` says how the file was read.
    What is ambiguous raises a `ModelError` that names the row and the option that settles it.

    Args:
        path: the file, which may be compressed.
        columns: by default, all that hold numbers. A wide file has one, `value`.
        time: the column of times or dates, or `"YEAR,WEEK"`.
        day_zero: the date of time zero, by default the first kept. For numeric times such as years,
            the number that is time zero.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        decimal: `"point"` or `"comma"`.
        encoding: a legacy code page.
        sheet: of a workbook.
        negative: for a negative count, `"error"`, `"missing"`, `"zero"` or `"keep"`.
        repeated: for rows that share a time, `"error"`, `"sum"` or `"last"`.
        weeks: `"iso"` or `"mmwr"`.
        where: keeps the rows with this value in each column, or with any of a list.
        since: the first time or date kept.
        until: the last.
        missing: more markers of a missing value.
        difference: the columns that are running totals, to turn into counts.
        count: for a line list, the name of a new column that counts its rows at each time.
        group: the column, or columns, whose groups get a column each, as `cases[0-19]`.
        absent: whether a group with no row at some time is `"missing"` or `"zero"` there.
    """
    choices = {"date_order": date_order, "decimal": decimal, "negative": negative, "weeks": weeks}
    check_choices(**choices, repeated=repeated, absent=absent)
    for keyword, text in (("time", time), ("count", count)):
        if not isinstance(text, str | None):
            raise ModelError(f"`{keyword}` takes a column's name, not {excerpt(repr(text))}.")
    label, kept, notes = excerpt(os.fspath(path), 300), wanted_values(where), list[str]()
    asked = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
    asked = [name for name in asked if not (count and matching([count], name))]
    sheets = choose_sheets(read_sheets(Path(path), label, encoding), sheet, label)
    table = find_table(sheets, asked, kept, label, timed=time is not None)
    notes += table.notes
    chosen = {name: table.index(name) for name in asked}
    apart = [table.index(name) for name in listed(group)]
    timing = find_time(table, time, [*chosen.values(), *apart])
    every = columns is None and not count
    if every:
        chosen = _numeric_columns(table, [*timing, *apart, *map(table.index, kept)], notes)
    rows = data_rows(table, timing[0], list(chosen.values()), notes)

    named = (
        [",".join(text_of(row.at(k)) for k in apart) for row in rows] if apart else [""] * len(rows)
    )
    fixed = chosen.values() if not every or len(chosen) == 1 else ()
    grouping = find_groups(
        table, rows, [*timing, *apart], range(len(table.names)) if count else fixed
    )
    chosen = {name: k for name, k in chosen.items() if not (every and name in grouping.keys)}
    series = list(zip(named, grouping.groups.tolist(), strict=True))
    times = read_times(table, rows, timing, series, Spelling(date_order, weeks, decimal))
    source = " and ".join(f"'{excerpt(table.names[index])}'" for index in timing)
    clock = set_clock(times, source, day_zero, since, until, whole_days=bool(count))
    totals = [_among(list(chosen), name, table) for name in listed(difference)]
    used = np.flatnonzero(_in_window(clock, with_previous=bool(totals)))
    rows, t, grouping = [rows[k] for k in used], clock.t[used], grouping.of(used)

    # Repeats come before any cell is judged: most faults lie in rows that were not meant.
    members = pd.Series(range(len(rows))).groupby(np.array(named, object)[used], sort=False).indices
    if repeated == "error" and not count:
        for own in members.values():
            refuse_repeats(t[own], [rows[k] for k in own], grouping.of(own))
    spelt = {index: table.names[index] for index in chosen.values()}
    numbers = read_numbers(rows, spelt, decimal, listed(missing))
    long = pd.DataFrame({name: numbers[index] for name, index in chosen.items()}, t, dtype=float)
    for name, index in chosen.items():
        if not (every and _CHANGE.search(name)):
            long[name] = without_negatives(
                long[name].to_numpy(), rows, index, name, negative, notes
            )

    if count:
        long.insert(0, count, 1.0)
        grid = every_time(times, clock.t)
        parts = {key: _counted(long.iloc[own], grid) for key, own in members.items()}
        notes.append(f"'{excerpt(count)}' counts the rows at each time: {len(rows):,} in all.")
    else:
        by_name = {table.names[table.index(name)] for name in kept} >= set(grouping.keys)
        parts = {
            key: _one_row_a_time(long.iloc[own], grouping.of(own), repeated, absent, by_name, notes)
            for key, own in members.items()
        }
    frame = _side_by_side(parts, bool(apart), absent, totals, clock, negative, notes)
    frame = frame[(frame.index >= clock.first) & (frame.index <= clock.last)]
    frame.attrs = {
        "day_zero": clock.zero.isoformat() if isinstance(clock.zero, date) else None,
        "notes": [clock.note, *_summarised(notes), *_gaps(frame)],
        "counts": [*totals, *([count] if count else [])],
    }
    return frame


def _among(names: list[str], name: str, table: DataTable) -> str:
    if not (found := matching(names, name)):
        table.index(name)
        raise ModelError(
            f"'{excerpt(name)}' is to be differenced, but is not among the columns read."
        )
    return names[found[0]]


def _in_window(clock: Clock, with_previous: bool) -> np.ndarray:
    """A difference needs the report before the first."""
    earlier = clock.t[clock.t < clock.first]
    first = earlier.max() if with_previous and len(earlier) else clock.first
    return (clock.t >= first) & (clock.t <= clock.last)


def _counted(cases: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    sums = cases.groupby(level=0).sum().mask(cases.isna().groupby(level=0).any())
    return sums.reindex(times, fill_value=0.0)


def _one_row_a_time(
    frame: pd.DataFrame,
    grouping: Grouping,
    repeated: str,
    absent: str,
    chosen: bool,
    notes: list[str],
) -> pd.DataFrame:
    if frame.index.is_unique:
        return frame
    if repeated == "last":
        return last_of(frame, grouping, notes)
    return summed(frame, grouping, absent, chosen, notes)


def _side_by_side(
    parts: Mapping[str, pd.DataFrame],
    grouped: bool,
    absent: str,
    totals: Sequence[str],
    clock: Clock,
    negative: str,
    notes: list[str],
) -> pd.DataFrame:
    """A column for each name and group, with the running totals differenced."""
    t = np.unique(np.concatenate([part.index for part in parts.values()]))
    fill = 0.0 if absent == "zero" else np.nan
    aligned = {key: part.reindex(t, fill_value=fill) for key, part in parts.items()}
    blocks = []
    for name in next(iter(parts.values())):
        named = {
            f"{name}[{key}]" if grouped else name: part[name].to_numpy()
            for key, part in aligned.items()
        }
        block = pd.DataFrame(named, range(len(t)))
        if name in totals:
            block = differences(block.set_axis(list(map(clock.when, t))), name, negative, notes)
        blocks.append(block.set_axis(pd.Index(t, dtype=float, name="t")))
    return pd.concat(blocks, axis=1)


def _summarised(notes: Sequence[str]) -> list[str]:
    """Groups that are kept apart each have notes; of one kind, the first stands for the rest."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"\b[\d,]+\b|: '.*", "", note), []).append(note)
    return [first + " Other groups are alike." * bool(rest) for first, *rest in kinds.values()]


def _numeric_columns(table: DataTable, taken: Sequence[int], notes: list[str]) -> dict[str, int]:
    chosen, others = {}, []
    for index, name in enumerate(table.names):
        if index in taken or not name or (table.wide and index < len(table.names) - 1):
            continue
        if not any(looks_like_number(row.at(index)) for row in table.rows):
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


def _gaps(frame: pd.DataFrame) -> list[str]:
    notes = [
        f"'{excerpt(str(name))}' is missing in {count} of {len(frame)} rows."
        for name, count in frame.isna().sum().items()
        if count
    ]
    if len(notes) > _MOST_NOTED:
        cells = frame.isna().sum().sum()
        notes = [f"{cells:,} of {frame.size:,} values are missing, in {len(notes):,} columns."]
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
