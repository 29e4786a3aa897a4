"""Rows that share a time: which columns tell them apart, and how they become one row."""

import shlex
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.data.cells import Row
from jaxepi.data.labels import text_of
from jaxepi.data.numbers import is_missing, looks_like_number
from jaxepi.data.options import option
from jaxepi.data.periods import looks_like_date
from jaxepi.data.table import DataTable
from jaxepi.data.time_words import is_named
from jaxepi.data.totals import find_totals
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_MOST_CELLS = 100_000_000  # groups by times by columns


class Grouping(NamedTuple):
    """`labels` has a row for each row of the file. `keys` are the fewest of its columns that tell
    rows apart. The rest follow from those, as a region's code or its country does."""

    labels: pd.DataFrame
    keys: list[str]
    others: list[str]  # that differ between rows of one time, but name no group

    @property
    def groups(self) -> np.ndarray:
        return _numbered(self.labels[self.keys])

    def of(self, rows: np.ndarray) -> "Grouping":
        return self._replace(labels=self.labels.iloc[rows])


def _numbered(columns: pd.DataFrame) -> np.ndarray:
    if not len(columns.columns):
        return np.zeros(len(columns), int)
    return columns.groupby(list(columns), sort=False).ngroup().to_numpy()


def find_groups(
    table: DataTable, rows: Sequence[Row], clock: Sequence[int], values: Collection[int]
) -> Grouping:
    """`clock` are the columns that make a row's time, and `values` those that cannot be labels."""

    def column(index: int) -> list[str]:
        return [text_of(row.at(index)) for row in rows]

    time = _numbered(pd.DataFrame({index: column(index) for index in clock}))
    times, crowd = time.max() + 1, np.bincount(time).max()
    free = [k for k in range(len(table.names)) if k not in {*clock, *values}] if crowd > 1 else []
    frame = pd.DataFrame(
        {table.names[k] or f"column {k + 1}": column(k) for k in free}, range(len(rows))
    )

    def told_apart(names: Sequence[str]) -> int:
        return int(_numbered(frame[list(names)].assign(**{"\0": time})).max()) + 1

    words, codes, others = [], [], []
    for name in (name for name in frame if told_apart([name]) > times):
        distinct = [cell for cell in frame[name].unique() if not is_missing(cell)]
        recurs = len(distinct) < len(rows) or times == 1
        if all(map(looks_like_number, distinct)):
            codes += [name] if recurs and len(distinct) <= crowd else []
        elif all(map(looks_like_date, distinct)) or not recurs:
            others.append(name)
        else:
            words.append(name)
    # Of a name and its code, the name is the one to show.
    words.sort(key=lambda name: (-frame[name].nunique(), -max(map(len, frame[name].unique()))))
    keys = [*words, *sorted(codes, key=lambda name: -frame[name].nunique())]
    most = told_apart(keys)
    for name in keys[::-1]:
        if told_apart(fewer := [key for key in keys if key != name]) == most:
            keys = fewer
    count = _numbered(frame[keys]).max()
    following = [n for n in words if n not in keys and _numbered(frame[[*keys, n]]).max() == count]
    return Grouping(frame[[*keys, *following]], keys, others)


def refuse_repeats(t: np.ndarray, rows: Sequence[Row], grouping: Grouping) -> None:
    again = pd.Index(t).duplicated()
    if not again.any():
        return
    second = int(again.argmax())
    first = rows[int((t == t[second]).argmax())]
    where = f"{rows[second].place} repeats the time of {first.place.rpartition(', ')[2]}."
    if np.ptp(t) == 0:
        where += (
            f" So does every row: if another column is the time, give {option('time', 'COLUMN')}."
        )
    labels, keys = grouping.labels, grouping.keys or grouping.others
    if not keys:
        raise ModelError(
            f"{where} No column tells such rows apart. Add them up, or keep the last, as for "
            f"corrections, with {option('repeated', 'sum or last')}; or if each row is one case, "
            f"count them with {option('count', 'NAME')}."
        )
    if not grouping.keys:
        raise ModelError(
            f"{where} Such rows differ in {excerpt(', '.join(keys), 200)}. Choose some with "
            f"{option('where', 'COLUMN=VALUE')}, count them with --count NAME, or give "
            "--repeated sum or last."
        )
    listed = " and ".join(f"{excerpt(key)} ({_some(labels[key].unique())})" for key in keys)
    quarterly = any(is_named("quarter", key) for key in keys)
    also = [name for name in labels if name not in keys]
    choice = " --where ".join(shlex.quote(excerpt(f"{k}={labels[k].iloc[0]}", 80)) for k in keys)
    raise ModelError(
        f"{where} The rows are told apart by {listed}"
        + f", and differ in {excerpt(', '.join(also), 200)} too" * bool(also)
        + f". Choose one series, as with {option('where', choice)}. Or keep the groups apart with "
        f"--group {shlex.quote(excerpt(keys[0]))}, or add them up with --repeated sum."
        + " For the quarters of a year, give both columns, as --time YEAR,QUARTER."
        * quarterly
    )


def _some(labels: Sequence[str]) -> str:
    more = len(labels) - 4
    return ", ".join(f"'{excerpt(x, 30)}'" for x in labels[:4]) + f" and {more:,} more" * (more > 0)


def last_of(frame: pd.DataFrame, grouping: Grouping, notes: list[str]) -> pd.DataFrame:
    note = f"Rows replaced by a later one for the same time: {frame.index.duplicated().sum():,}."
    if grouping.keys:
        note += (
            f" They differ in {excerpt(', '.join(grouping.keys), 200)}: see that they are "
            "corrections."
        )
    notes.append(note)
    return frame[~frame.index.duplicated(keep="last")]


def summed(
    frame: pd.DataFrame, grouping: Grouping, absent: str, chosen: bool, notes: list[str]
) -> pd.DataFrame:
    """Over the groups, without those that are totals of others, unless each was `chosen`."""
    crowds = frame.groupby(level=0).size()
    if not grouping.keys and crowds.nunique() == 1:  # a total may then be known by its place
        places = (frame.groupby(level=0).cumcount() + 1).map("row {} of each time".format)
        grouping, chosen = (
            Grouping(pd.DataFrame({"order": places.to_numpy()}), ["order"], []),
            False,
        )
    group, (time, t) = grouping.groups, pd.factorize(frame.index, sort=True)
    shape = (group.max() + 1, len(t), len(frame.columns))
    if np.prod(shape) > _MOST_CELLS:
        raise ModelError(f"{shape[0]:,} groups are too many to add up: choose some with --where.")
    values, present = np.zeros(shape), np.zeros(shape[:2], bool)
    np.add.at(values, (group, time), frame.to_numpy())
    present[group, time] = True
    labels = grouping.labels.iloc[np.unique(group, return_index=True)[1]]
    if len(values) > 1:
        known = np.where(present[..., None], values, np.nan)
        parts = _without_totals(known, labels, grouping.keys, chosen, notes)
        values, present = values[parts], present[parts]
    notes.append(
        "The rows of each time were added up"
        + f", over {len(values):,} groups" * (len(values) > 1)
        + "."
    )
    if len(values) > 1 and (again := len(group) - len(set(zip(group, time, strict=True)))):
        notes.append(f"Rows that repeat both a group and a time, and were added too: {again:,}.")
    # A sum with a part missing would pass for a fall in cases.
    sums, incomplete = values.sum(0), ~present.all(0)
    if absent == "missing" and incomplete.any():
        sums[incomplete] = np.nan
        notes.append(
            f"At {incomplete.sum():,} of {len(t):,} times a group has no row, so the sum is "
            f"missing. If the file has no rows for counts of zero, give {option('absent', 'zero')}."
        )
    return pd.DataFrame(sums, t, frame.columns)


def _without_totals(
    values: np.ndarray, labels: pd.DataFrame, keys: list[str], chosen: bool, notes: list[str]
) -> np.ndarray:
    certain, doubtful, unproven, rough = find_totals(
        values, list(labels.itertuples(index=False, name=None))
    )

    def named(groups: list[int]) -> str:
        return _some([", ".join(row) for row in labels[keys].iloc[groups].to_numpy()])

    if chosen:
        if certain or doubtful:
            notes.append(
                f"{named(certain + doubtful)} may be a total of other groups, but was asked for."
            )
        return np.arange(len(values))
    if doubtful:
        raise ModelError(
            f"{named(doubtful)} in {excerpt(', '.join(keys), 200)} looks like a total of "
            "other rows, but is not their sum, so adding up could count cases twice. Choose "
            "it alone, or name each group to add, with "
            f"{option('where', f'{excerpt(keys[0])}=VALUE')}."
        )
    if certain:
        notes.append(f"Left out of the sum, as totals of other rows: {named(certain)}.")
    if rough:
        warnings.warn(
            f"{named(rough)} is about as large as the other groups together, and was added to "
            "them. If it is their total, its cases count twice. To be sure, name each group to "
            f"add with {option('where', f'{excerpt(keys[0])}=VALUE')}.",
            stacklevel=2,
        )
    if unproven:
        notes.append(
            "With values so few or so alike, a total of just some groups can be missed. See that "
            f"none of these is one, or its cases count twice: {named(unproven)}."
        )
    return np.setdiff1d(np.arange(len(values)), certain)
