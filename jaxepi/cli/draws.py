"""Reads a table of draws as spreadsheets save it: a column for each name, a row for each member."""

import csv
import re
from array import array
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxepi.errors import ModelError
from jaxepi.modelfile.csv_numbers import THOUSANDS, finite_number
from jaxepi.text.decoding import decode
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

_PREAMBLE = re.compile(r'[\s,;]*$|\s*"?(#|sep=)')


def read_draws(path: str, known: Collection[str]) -> dict[str, "array[float]"]:
    label = excerpt(path, 300)
    lines = _text(path, label).split("\n")
    first = next((i for i, line in enumerate(lines) if not _PREAMBLE.match(line)), 0)
    # With one column, a comma can only be a decimal comma.
    delimiter = next((mark for mark in "\t;," if mark in lines[first]), "\t")
    rows = _rows(lines, first, delimiter, label)
    where, header = next(rows, (label, []))
    _check_header(header, known, where)
    columns = {name: array("d") for name in header if name}
    marks: dict[str, str] = {}  # where each decimal mark is first used
    certain = False  # that the mark is not for thousands
    named = [index for index, name in enumerate(header) if name]
    for where, cells in rows:
        # Only the first column may lack a name: pandas and R put the row's label there.
        if any(cell for index, cell in enumerate(cells) if index and index not in named):
            raise ModelError(
                f"{where}: there are more values than names. With decimal commas, separate the "
                "columns by semicolons."
            )
        for index in named:
            cell = cells[index] if index < len(cells) else ""
            columns[header[index]].append(_number(cell, header[index], where))
            if mark := "," if "," in cell else "." if "." in cell else "":
                if mark not in marks:
                    marks[mark] = f"{where}: '{excerpt(cell)}'"
                certain = certain or not THOUSANDS.fullmatch(cell)
    places = list(marks.values())
    if len(places) == 2:
        raise ModelError(f"{places[1]}: the table mixes decimal points and commas.")
    if marks and not certain and ("," in marks or delimiter == ";"):
        raise ModelError(
            f"{places[0]} could be a decimal or thousands. Save the table with commas "
            "between columns, decimal points and no thousands separators."
        )
    if not any(columns.values()):
        raise ModelError(f"{label} has no draws: give a row of names, then a row for each member.")
    return columns


def _text(path: str, label: str) -> str:
    try:
        if not Path(path).is_file():
            raise ModelError(f"--draws: there is no file '{label}'.")
        return decode(Path(path).read_bytes(), label)
    except OSError as error:
        raise ModelError(f"cannot read '{label}': {error.strerror}.") from None
    except ModelError as error:
        raise ModelError(str(error).replace("a TOML model file", "CSV")) from None


def _rows(
    lines: list[str], first: int, delimiter: str, label: str
) -> Iterator[tuple[str, list[str]]]:
    """The rows that hold something, each with its place in the file."""
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [normalize(cell).strip() for cell in row]
            if any(cells):  # a # here is no comment, but an error such as #DIV/0!
                yield f"{label}, line {first + reader.line_num}", cells
    except csv.Error as error:
        raise ModelError(f"{label}, line {first + reader.line_num}: {error}.") from None


def _check_header(header: list[str], known: Collection[str], where: str) -> None:
    for name in filter(None, header):
        if name not in known:
            raise ModelError(
                f"{where}: '{excerpt(name)}' is not a parameter, compartment or control."
                + (suggest(name, known) or " The first row must hold only such names.")
            )
        if header.count(name) > 1:
            raise ModelError(f"{where}: two columns are named {name}.")


def _number(cell: str, name: str, where: str) -> float:
    if (value := finite_number(cell)) is None:
        found = f"'{excerpt(cell)}', not a plain, finite number" if cell else "missing"
        raise ModelError(f"{where}: {name} is {found}.")
    return value
