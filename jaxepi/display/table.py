"""Tables, for a terminal or as CSV."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

Cell = str | bool | int | float | None

_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Table:
    """`None`, and a number that is not finite, are missing values."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    formats: Mapping[str, str] = field(default_factory=dict)  # by column; CSV keeps every digit

    def text(self) -> str:
        """Aligned columns: words to the left, numbers to the right."""
        columns = []
        for index, title in enumerate(self.header):
            values = [row[index] for row in self.rows]
            cells = [title, *(cell_text(value, self.formats.get(title, ".6g")) for value in values)]
            width = max(map(_width, cells))
            words = any(isinstance(value, str | bool) for value in values)
            padded = ((cell, " " * (width - _width(cell))) for cell in cells)
            columns.append([cell + gap if words else gap + cell for cell, gap in padded])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    def csv(self) -> bytes:
        return _marked(_csv_lines([self.header, *self.rows]).encode())


def numbers_csv(
    header: Sequence[str], blocks: Iterable[tuple[Sequence[Cell], "np.ndarray"]]
) -> bytes:
    """As `Table.csv`, for millions of numbers. A block's cells begin each of its array's rows."""
    stream = io.BytesIO()
    stream.write(_csv_lines([header]).encode())
    for cells, numbers in blocks:
        start = _csv_lines([[*cells, None]]).removesuffix("\r\n") if cells else ""
        for row in numbers:
            text = ",".join(map(repr, row.tolist()))
            text = re.sub("nan|-?inf", "", text) if "n" in text else text
            stream.write(f"{start}{text}\r\n".encode())
    return _marked(stream.getvalue())


def _csv_lines(rows: Iterable[Sequence[Cell]]) -> str:
    stream = io.StringIO()
    csv.writer(stream).writerows(map(_stored, row) for row in rows)
    return stream.getvalue()


def _marked(text: bytes) -> bytes:
    # Spreadsheets misread UTF-8 without a byte-order mark; plain ASCII is safer without one.
    return text if text.isascii() else codecs.BOM_UTF8 + text


def _is_missing(value: Cell) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def cell_text(value: Cell, number_format: str) -> str:
    if _is_missing(value):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, number_format) if isinstance(value, float) else str(value)


def _stored(value: Cell) -> Cell:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"  # or a spreadsheet would run it
    return None if _is_missing(value) else value


def _width(text: str) -> int:
    visible = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


class Exhibit(NamedTuple):
    """A table, with what a reader needs in order to understand it."""

    title: str
    table: Table
    note: str
    parts: Mapping[str, Table] = {}  # by title: what to show in place of a table that is too wide

    @property
    def shown(self) -> Mapping[str, Table]:
        return self.parts or {self.title: self.table}
