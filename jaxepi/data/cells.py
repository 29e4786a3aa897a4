"""From a text file or a workbook to rows of cells, each row with its place in the file."""

import csv
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jaxepi.data.files import ZIP, read_bytes, unknown_format
from jaxepi.data.options import option
from jaxepi.errors import ModelError
from jaxepi.text.decoding import decode
from jaxepi.text.spelling import INVISIBLE
from jaxepi.text.suggest import excerpt

# A workbook's numbers and dates stay typed, since only text can be ambiguous.
Cell = str | float | datetime

UNDECODED = "\ufffd"
_DELIMITERS = "\t;,| "
_SAMPLED_ROWS = 200
# Not a spreadsheet's error, such as #DIV/0! or ####, nor a label such as #1.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#*$|[0-9]+$)")
_ONE_COLUMN = re.compile(r"([^\d\n,;\t][^,;\t\n]*\n)+([-+]?\d+([,.]\d+)*([eE][-+]?\d+)? *(\n|$))+")
_PLAIN = {ord(c): "" for c in INVISIBLE} | {ord(c): "-" for c in "\u2010\u2011\u2013\u2014\u2212"}


class Row(NamedTuple):
    source: str  # such as "cases.csv, line"
    number: int
    cells: list[Cell]

    @property
    def place(self) -> str:
        return f"{self.source} {self.number}"

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


class Sheet:
    """The rows that hold something. They are made as they are asked for, as a file may be long."""

    def __init__(
        self, stored: Callable[[], Iterator[Row]], delimiter: str = "", lines: Sequence[str] = ()
    ) -> None:
        self._stored, self.delimiter, self.lines = stored, delimiter, lines
        self.head = list(islice(self, _SAMPLED_ROWS))

    def with_row(self, new: Row) -> "Sheet":
        """A copy in which `new` replaces the row with its number."""

        def stored() -> Iterator[Row]:
            return (new if row.number == new.number else row for row in self._stored())

        return Sheet(stored, self.delimiter, self.lines)

    def __iter__(self) -> Iterator[Row]:
        return self.rows()

    def rows(self, after: int = 0, wanted: Callable[[Row], bool] | None = None) -> Iterator[Row]:
        """`wanted` sees each row before its cells are cleaned."""
        for row in self._stored():
            if row.number > after and (wanted is None or wanted(row)):
                if self.delimiter:
                    row.cells[:] = map(clean, row.cells)  # type: ignore[arg-type]
                if row.cells.count("") < len(row.cells):
                    yield row


def read_sheets(
    path: Path, label: str, encoding: str | None, *, one_column: bool = False
) -> dict[str, Sheet]:
    """A text file is one sheet with an empty name. If it may have `one_column`, a name over lines
    such as 0,25 is taken for that."""
    data = read_bytes(path, label)
    if data.startswith(ZIP):
        return _workbook(data, label)
    return {"": _delimited(_text(data, label, encoding), label, one_column)}


def choose_sheets(sheets: Mapping[str, Sheet], name: str | None, label: str) -> dict[str, Sheet]:
    if name is None:
        return dict(sheets)
    if "" in sheets:
        raise ModelError(f"{label} is a text file, which has no sheets.")
    if name not in sheets:
        listing = excerpt(", ".join(sheets), 300)
        raise ModelError(f"{label} has no sheet '{excerpt(name)}'. It has {listing}.")
    return {name: sheets[name]}


def is_comment(row: Row) -> bool:
    return isinstance(first := row.at(0), str) and first[:1] == "#" and bool(_COMMENT.match(first))


@functools.lru_cache(maxsize=2**16)
def clean(text: str) -> str:
    if not text.isascii():
        # NFKC alone would turn a footnote mark, as in 12¹, into a digit.
        parts = re.split("([¹²³⁰⁴-⁹])", text.translate(_PLAIN))
        parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
        text = "".join(parts)
    return " ".join(text.split())


def unreadable(place: str, column: str, cell: Cell, problem: str) -> ModelError:
    """The error for a bad cell, which blames the encoding if that is the cause."""
    if isinstance(cell, str) and UNDECODED in cell:
        return unknown_encoding(place, cell)
    return ModelError(f"{place}: {excerpt(column)} is '{shown(cell)}', {problem}")


def unknown_encoding(place: str, text: str) -> ModelError:
    return ModelError(
        f"{place}: '{excerpt(text)}' is not UTF-8, and a legacy code page cannot be guessed "
        f"safely. Name it, as in {option('encoding', 'cp1252')}."
    )


def shown(cell: Cell) -> str:
    return excerpt(f"{cell:.15g}" if isinstance(cell, float) else str(cell))


def _text(data: bytes, label: str, encoding: str | None) -> str:
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise ModelError(f"'{excerpt(encoding)}' is not a known text encoding.") from None
        except UnicodeError:
            raise ModelError(
                f"{label} is not in {encoding}. Give another {option('encoding', 'NAME')}."
            ) from None
    elif b"\0" not in data:
        # Digits and delimiters are the same in all code pages, so the rest may never matter.
        data = data.decode(errors="replace").encode()
    try:
        return decode(data, label)
    except ModelError:
        raise unknown_format(label, " It has NUL bytes, or is damaged UTF-16.") from None


def _delimited(text: str, label: str, one_column: bool) -> Sheet:
    if "#" in text:  # a stray quote in a comment would swallow the rows after it
        text = re.sub(r'(?m)^[^\S\n]*#.*"', lambda line: line[0].replace('"', ""), text)
    lines = text.split("\n")
    sample = [line for line in lines[: 5 * _SAMPLED_ROWS] if line.strip()[:1] not in ("", "#")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    elif one_column and _ONE_COLUMN.fullmatch("\n".join(sample)):
        delimiter = "\t"
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _regularity(sample or lines, mark))

    def stored() -> Iterator[Row]:
        ended = (f"{line}\n" for line in lines)
        reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
        source, start = f"{label}, line", 1
        try:
            for cells in reader:
                if reader.line_num == len(lines) > start + 1:
                    raise ModelError(f"{source} {start}: a quotation mark is never closed.")
                yield Row(source, start, cells)  # type: ignore[arg-type]
                start = reader.line_num + 1
        except csv.Error as error:
            raise ModelError(f"{source} {start}: {error}.") from None

    return Sheet(stored, delimiter, lines)


def _regularity(lines: list[str], delimiter: str) -> float:
    """How many rows this delimiter splits into the same number of cells."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        widths = Counter(len(row) for row in islice(reader, _SAMPLED_ROWS) if len(row) > 1)
    except csv.Error:
        return 0
    # Spaces and commas also occur inside dates, numbers and titles.
    return max(widths.values(), default=0) * {" ": 0.1, ",": 0.6}.get(delimiter, 1)


def _workbook(data: bytes, label: str) -> dict[str, Sheet]:
    from jaxepi.data.workbook import stored_cells  # openpyxl is slow to import

    try:
        sheets = stored_cells(data)
    except Exception:  # a damaged archive can fail in any of its parsers
        raise unknown_format(label) from None
    return {
        title: Sheet(_sheet_rows(stored, f"{label}, sheet '{excerpt(title)}'").__iter__)
        for title, stored in sheets.items()
    }


def _sheet_rows(stored: Mapping[int, Mapping[int, object]], place: str) -> list[Row]:
    """Each run of empty columns shrinks to one."""
    typed = {n: {column: _typed(v) for column, v in row.items()} for n, row in stored.items()}
    used = {column for row in typed.values() for column, cell in row.items() if cell != ""}
    columns = sorted(used | {column - 1 for column in used if column > 1})
    rows = []
    for number, row in sorted(typed.items()):
        if any(cell != "" for cell in row.values()):
            last = max(row.keys() & used)
            # What stands beyond an empty column is an aside, not a value that lacks a name.
            kept = columns[: columns.index(last) + 1] if last + 1 in used else columns
            rows.append(Row(f"{place}, row", number, [row.get(column, "") for column in kept]))
    return rows


def _typed(value: object) -> Cell:
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else clean(str(value))
