"""Values that a model file takes from a data file: an array, or a series in time."""

import hashlib
from datetime import date
from pathlib import Path
from typing import Any

from jaxepi.data.arrays import read_array
from jaxepi.data.cells import choose_sheets, read_sheets
from jaxepi.data.labels import Labels
from jaxepi.data.where import wanted_values
from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Series
from jaxepi.limits import MAX_FILE_BYTES, MAX_SERIES_TIMES
from jaxepi.modelfile.entries import Entry
from jaxepi.strata import Axes, Value
from jaxepi.text.decoding import decode
from jaxepi.text.suggest import excerpt

ARRAY_OPTIONS = ("column", "where", "sheet", "encoding", "decimal")
# Those of `read_data`.
_READING = (
    *("time", "day_zero", "date_order", "decimal", "encoding", "sheet", "negative", "repeated"),
    *("weeks", "where", "since", "until", "missing", "group", "absent"),
)
_SERIES_KEYS = ("csv", "column", "interpolation", "outside", "difference", *_READING)


def array_from_file(entry: Entry, axes: Axes, record: dict[str, str]) -> Value:
    """`record` gains the file's text."""
    keys = entry.table()
    path, given = (
        _path(keys["csv"]),
        {k: keys[k].text() for k in ARRAY_OPTIONS if k in keys and k != "where"},
    )
    where = wanted_values(_plain(keys["where"].table()) if "where" in keys else None)
    with keys["csv"].blamed():
        if not axes:
            raise ModelError("a CSV file holds an array: give its strata with 'over'.")
        label = excerpt(str(path), 300)
        sheets = read_sheets(path, label, given.get("encoding"), one_column=len(axes) == 1)
        filled = [s for s in choose_sheets(sheets, given.get("sheet"), label).values() if s.head]
        if not filled:
            raise ModelError(f"{label} is empty.")
        if len(filled) > 1:
            listing = excerpt(", ".join(sheets))
            raise ModelError(f'{label} has the sheets {listing}. Choose one with sheet = "NAME".')
        value = read_array(
            filled[0], label, axes, entry.key, given.get("column"), where, given.get("decimal")
        )
    record[str(path)] = _recorded(path)
    return value


def series_from_file(entry: Entry, strata: Axes, record: dict[str, str]) -> Series:
    from jaxepi.data.read import read_data  # pandas is slow to import

    keys = entry.table('an expression, or { csv = "FILE", column = "NAME" }', _SERIES_KEYS)
    if "csv" not in keys or "column" not in keys:
        raise entry.error(
            f"a series needs a file and a column: {entry.key} = {{ csv = ..., column = ... }}."
        )
    path, column = _path(keys["csv"]), keys["column"].text()
    options = {key: _plain(keys[key]) for key in _READING if key in keys}
    running = "difference" in keys and keys["difference"].flag()
    how = keys.get("interpolation")
    linear = (
        not how or how.member(how.text(), ("linear", "constant"), "an interpolation") == "linear"
    )
    outside = keys["outside"].number(()) if "outside" in keys else None
    with entry.blamed():
        defaults = {"difference": [column]} if running else {"negative": "keep"}
        table = read_data(path, [column], **defaults | options)
        axes, order = _groups(list(table), column, strata) if "group" in keys else ((), [column])
        table = table[order].dropna(how="all")
        if (
            lacking := [name for name in table if table[name].isna().all()]
            or [column] * table.empty
        ):
            raise ModelError(f"'{excerpt(lacking[0])}' has no values.")
        if len(table) > MAX_SERIES_TIMES:
            raise ModelError(
                f"a series may have {MAX_SERIES_TIMES:,} times: give 'since' and 'until'."
            )
        table = (table.interpolate("index") if linear else table.ffill()).bfill()
        times = tuple(table.index.tolist())
        if outside is None and times[0] > (times[1] - times[0] if times[1:] else 0):
            raise ModelError(
                f"'{excerpt(column)}' starts at t = {times[0]:g}. Give its value before then and "
                "after its end, as with outside = 0, or move time zero with 'day_zero'."
            )
    record[str(path)] = _recorded(path)
    values = tuple(map(tuple, table.to_numpy().tolist()))
    return Series(column, times, values, linear, outside, axes, table.attrs.get("day_zero"))


def _groups(columns: list[str], column: str, strata: Axes) -> tuple[Axes, list[str]]:
    """The stratum whose groups the file has, and their columns in its order."""
    given = [name[len(column) + 1 : -1] for name in columns]
    for axis in strata:
        labels = Labels(axis.labels)
        places = {labels.place(label): name for label, name in zip(given, columns, strict=True)}
        if all(place in places for place in range(len(axis.labels))):
            return (axis,), [places[place] for place in range(len(axis.labels))]
    raise ModelError(f"the groups {excerpt(', '.join(given), 200)} do not cover any stratum.")


def _path(entry: Entry) -> Path:
    return Path(entry.place.label).parent / entry.text("a path in quotes")


def _plain(value: Any) -> Any:
    if isinstance(value, Entry):
        return _plain(value.value)
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_plain(part) for part in value]
    return value if isinstance(value, date) else str(value)


def _recorded(path: Path) -> str:
    """Its text; or its digest, if it is large or is no plain text."""
    with path.open("rb") as stream:
        data = stream.read(MAX_FILE_BYTES + 1)
        try:
            if len(data) <= MAX_FILE_BYTES:
                return decode(data, str(path))
        except ModelError:
            pass
        stream.seek(0)
        return f"# SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()}\n"
