"""A matrix or a column of numbers, from CSV as spreadsheets, R and pandas write it."""

import csv
from typing import NamedTuple

from jaxepi.errors import ModelError
from jaxepi.modelfile.csv_numbers import NUMBER, THOUSANDS, finite_number
from jaxepi.strata import Axes, Axis, Value, position
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt


class _Row(NamedTuple):
    where: str
    cells: list[str]


def read_csv(text: str, label: str, axes: Axes) -> Value:
    """Labels are told from numbers by counting, since a label may look like a number."""
    delimiter, rows = _rows(text, label)
    height, width = len(axes[0].labels), len(axes[1].labels) if axes[1:] else 1
    while width > 1 and len(rows) > height and len(rows[0].cells) == 1:
        del rows[0]  # a title
    used = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    rows = [_Row(row.where, [c for k, c in enumerate(row.cells) if k in used]) for row in rows]
    header = rows.pop(0) if len(rows) == height + 1 else None
    if len(rows) != height:
        raise ModelError(
            f"{label} has {len(rows)} rows, but {axes[0].name} has {height} groups. "
            "Give a row for each, and at most one row of labels."
        )
    labelled = len(rows[0].cells) == width + 1 or (
        rows[0].cells[0] in axes[0].labels and not NUMBER.fullmatch(rows[0].cells[0])
    )
    for row in rows:
        if len(row.cells) != width + labelled:
            raise ModelError(
                f"{row.where}: expected {width} numbers{' after a label' * labelled}, "
                f"but the row has {len(row.cells)} cells."
            )
    if labelled:
        order = _order([(row.where, row.cells[0]) for row in rows], axes[0])
        rows = [_Row(rows[k].where, rows[k].cells[1:]) for k in order]
    _check_decimal_marks(rows, delimiter)
    numbers = [[_number(cell, row.where) for cell in row.cells] for row in rows]
    if len(axes) == 1:
        if header and NUMBER.fullmatch(header.cells[-1]):
            raise ModelError(f"{label} has {height + 1} numbers for {height} groups.")
        return tuple(row[0] for row in numbers)
    columns = list(range(width))
    if header:
        if len(header.cells) not in (width, width + labelled):
            raise ModelError(f"{header.where}: expected a label for each of {width} columns.")
        columns = _order([(header.where, cell) for cell in header.cells[-width:]], axes[1])
    if axes[0] == axes[1] and bool(header) != labelled:
        given = order if labelled else columns
        if given != sorted(given):
            raise ModelError(
                f"{label} labels only one side, in another order than [strata], so the order of "
                "the other side is unclear. Label both rows and columns."
            )
    return tuple(tuple(row[k] for k in columns) for row in numbers)


def _rows(text: str, label: str) -> tuple[str, list[_Row]]:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t;,") and not line.lstrip().startswith(("#", "sep="))
    ]
    delimiter = next((d for d in ";\t" if any(d in line.strip() for _, line in lines)), ",")
    rows = []
    for number, line in lines:
        where = f"{label}, line {number}"
        try:
            written = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ModelError(f"{where}: {error}.") from None
        cells = [normalize(cell).strip() for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(where, cells))
    return delimiter, rows


def _order(labels: list[tuple[str, str]], axis: Axis) -> list[int]:
    """Where each group of the axis is in the file."""
    found: dict[int, int] = {}
    for k, (where, label) in enumerate(labels):
        try:
            group = position(label, axis)
        except ModelError as error:
            raise ModelError(f"{where}: {error}") from None
        if found.setdefault(group, k) != k:
            raise ModelError(f"{where}: the label '{label}' is given twice.")
    return [found[group] for group in range(len(labels))]


def _check_decimal_marks(rows: list[_Row], delimiter: str) -> None:
    """The mark that is unusual with this delimiter might separate thousands."""
    usual, unusual = ",." if delimiter == ";" else ".,"
    cells = [(row.where, cell) for row in rows for cell in row.cells]
    odd = [(where, cell) for where, cell in cells if unusual in cell and NUMBER.fullmatch(cell)]
    mixed = any(usual in cell for _, cell in cells)
    if odd and (mixed or all(THOUSANDS.fullmatch(cell) for _, cell in odd)):
        where, cell = odd[0]
        raise ModelError(
            f"{where}: the '{unusual}' in {cell} could mark decimals or thousands. "
            f"Write decimals with '{usual}', and thousands with no mark."
        )


def _number(cell: str, where: str) -> float:
    if (value := finite_number(cell)) is None:
        raise ModelError(f"{where}: '{excerpt(cell)}' is not a number.")
    return value
