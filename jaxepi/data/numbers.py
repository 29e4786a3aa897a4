"""Numbers with either decimal mark and any grouping, and the ways to write a missing one."""

import functools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from jaxepi.data.cells import Cell, Row, shown, unreadable
from jaxepi.data.options import option
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_MISSING = re.compile(
    r"|#?n[./]?[ad]\.?|nan|<na>|null|none|missing|unknown|not (available|reported)|k\. ?a\.|\\n"
    r"|[-.:?]+",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"-?(0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,}))(e[-+]?[0-9]+)?")  # for speed
_REMEDY = f"Say which mark is the decimal one with {option('decimal', 'point or comma')}."
_MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?![eE])"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if other == "," else ""
    digits = rf"(?:{grouped}{lakhs}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@functools.lru_cache(maxsize=2**16)
def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def looks_like_number(cell: Cell) -> bool:
    return bool(_readings(cell))


@functools.lru_cache(maxsize=2**16)
def _readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it allows."""
    if not isinstance(cell, str):
        return dict.fromkeys(_NUMBERS, cell) if isinstance(cell, float) else {}
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    # Spreadsheets mark text as '12 or ="12", and accounts write -12 as (12).
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", cell)
    text = f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text
    return {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def whole_number(cell: Cell) -> int | None:
    value = _readings(cell).get(".")
    return int(value) if value is not None and value.is_integer() else None


def same_value(cell: Cell, text: str) -> bool:
    """In any letter case; or as numbers, so that 39 is 039 and 39.0."""
    if isinstance(cell, datetime):
        return text in (cell.date().isoformat(), cell.isoformat())
    if isinstance(cell, str) and _folded(cell) == _folded(text):
        return True
    value = _readings(text).get(".")
    return value is not None and value == _readings(cell).get(".")


def _folded(text: str) -> str:
    return text.casefold().replace("’", "'")


def shown_mark(rows: Sequence[Row]) -> str | None:
    """The decimal mark, if these rows' numbers all agree on one."""
    marks = {next(iter(r)) for row in rows for cell in row.cells if len(r := _readings(cell)) == 1}
    return marks.pop() if len(marks) == 1 else None


def read_numbers(
    rows: Sequence[Row],
    columns: Mapping[int, str],
    decimal: str | None,
    missing: Collection[str] = (),
    usual: str | None = None,
    remedy: str = _REMEDY,
) -> dict[int, list[float]]:
    """Columns share one decimal mark, so a cell such as 0.5 settles a cell such as 1.234.

    If no cell does, the mark is the `usual` one, unless the other is there too. `missing` are more
    markers of a missing value, and `remedy` says how to settle the mark.
    """
    distinct = {index: {row.at(index): row for row in reversed(rows)} for index in columns}
    cells = [
        (row, index, cell, _readings(cell))
        for index, column in distinct.items()
        for cell, row in sorted(column.items(), key=lambda item: item[1].number)
        if not (is_missing(cell) or any(same_value(cell, marker) for marker in missing))
    ]
    mark, reason = {"point": ".", "comma": ","}.get(decimal or "", decimal), "as was given"
    for row, _, cell, readings in cells:
        if mark is None and len(readings) == 1:
            (mark,), reason = readings, f"as in '{shown(cell)}' ({row.place})"
    if mark is None and usual and all(set(str(c[2])) & set(".,") <= {usual} for c in cells):
        mark = usual

    def number(row: Row, index: int, cell: Cell, readings: dict[str, float]) -> float:
        values = {readings[m] for m in readings if mark in (None, m)}
        if len(values) == 1 and math.isfinite(value := min(values)):
            return value
        if len(values) == 2:
            problem = f"which could be {min(values):g} or {max(values):g}. {remedy}"
        elif mark and readings and not values:
            problem = f"but the decimal mark is a {_MARK_NAMES[mark]}, {reason}. {remedy}"
        elif str(cell).startswith("="):
            problem = "a formula with no saved value. Open and save the file in a spreadsheet."
        else:
            marker = f" If it marks a missing one, give {option('missing', shown(cell))}."
            problem = "not a finite number." + marker * (remedy == _REMEDY)
        raise unreadable(row.place, columns[index], cell, problem)

    known = {(entry[1], entry[2]): number(*entry) for entry in cells}
    return {k: [known.get((k, row.at(k)), math.nan) for row in rows] for k in columns}


def complete_numbers(
    rows: Sequence[Row],
    columns: Mapping[int, str],
    decimal: str | None,
    usual: str | None,
    remedy: str,
) -> dict[int, list[float]]:
    """Where no value may be missing."""
    found = read_numbers(rows, columns, decimal, usual=usual, remedy=remedy)
    for index, values in found.items():
        for row, value in zip(rows, values, strict=True):
            if math.isnan(value):
                given = f"'{shown(row.at(index))}', not a number" if row.at(index) else "missing"
                raise ModelError(f"{row.place}: {excerpt(columns[index])} is {given}.")
    return found
