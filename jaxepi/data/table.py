"""Finds the table among a file's sheets, titles and footnotes, and its columns by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxepi.data.cells import UNDECODED, Cell, Row, clean, shown, unknown_encoding
from jaxepi.data.dates import looks_like_date
from jaxepi.data.numbers import is_missing, looks_like_number
from jaxepi.data.options import option
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt, suggest

_SEARCHED_ROWS = 200
# Not a spreadsheet's error, such as #DIV/0! or ####, nor a label such as #1.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#*$|[0-9]+$)")
_TOTAL = re.compile(r"(grand )?(totale?s?|totaal|sum|summe|gesamt|insgesamt)\b.*", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")


@dataclass(frozen=True)
class DataTable:
    place: str  # of the header
    names: list[str]
    rows: list[Row]

    def index(self, name: str) -> int:
        found = matching(self.names, name)
        if len(found) > 1:
            raise ModelError(f"{self.place}: two columns are named '{excerpt(name)}'. Rename one.")
        if found:
            return found[0]
        garbled = [other for other in self.names if UNDECODED in other]
        if garbled and not name.isascii():
            raise unknown_encoding(self.place, garbled[0])
        listing = excerpt(", ".join(filter(None, self.names)), 500)
        hint = excerpt(suggest(name, self.names), 200) or f" The columns are {listing}."
        raise ModelError(f"{self.place}: there is no column '{excerpt(name)}'.{hint}")


def matching(names: Sequence[str], name: str) -> list[int]:
    name = clean(name)
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if _loose(other) == _loose(name)]


def _loose(name: str) -> str:
    return name.casefold().replace("_", " ")


def find_table(
    sheets: Mapping[str, list[Row]], sheet: str | None, wanted: Sequence[str], label: str
) -> DataTable:
    listing = excerpt(", ".join(sheets), 300)
    if sheet is not None:
        if "" in sheets:
            raise ModelError(f"{label} is a text file, which has no sheets.")
        if sheet not in sheets:
            raise ModelError(f"{label} has no sheet '{excerpt(sheet)}'. It has {listing}.")
        sheets = {sheet: sheets[sheet]}
    tables = [table for rows in sheets.values() if (table := _table(rows, wanted))]
    if not tables:
        raise ModelError(
            f"{label} has no table: it needs a row of names, then rows with a time and values."
        )
    fitting = [t for t in tables if all(matching(t.names, name) for name in wanted)] or tables[:1]
    if len(fitting) > 1:
        raise ModelError(
            f"{label} has tables on several sheets. Choose among {listing} with "
            f"{option('sheet', 'NAME')}."
        )
    return fitting[0]


def _table(rows: list[Row], wanted: Sequence[str]) -> DataTable | None:
    def merit(index: int) -> tuple[int, bool, bool, int]:
        names = _names(rows[index])
        asked = sum(bool(matching(names, name)) for name in wanted)
        first = min(index + 1 + (index + 1 in units), len(rows) - 1)
        here, below = (any(map(_is_value, rows[i].cells)) for i in (index, first))
        return asked, below, not here, sum(map(bool, names))

    headers = [i for i, row in enumerate(rows[:-1][:_SEARCHED_ROWS]) if _may_be_header(row)]
    units = {i + 1 for i in headers if _gives_units(rows[i + 1])}
    headers = [i for i in headers if i not in units]
    if not headers:
        return None
    best = max(headers, key=merit)
    if not any(merit(best)[:2]):
        return None
    return DataTable(rows[best].place, _names(rows[best]), rows[best + 1 :])


def _names(row: Row) -> list[str]:
    names = [cell if isinstance(cell, str) else shown(cell) for cell in row.cells]
    return [names[0].removeprefix("# "), *names[1:]]


def _is_value(cell: Cell) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _may_be_header(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    return len(filled) > 1 and not _is_value(filled[0]) and not any(map(looks_like_date, filled))


def _gives_units(row: Row) -> bool:
    return all(
        is_missing(cell) or (_UNIT.fullmatch(str(cell)) and not _is_value(cell))
        for cell in row.cells
    )


def data_rows(table: DataTable, time: int, used: Sequence[int], notes: list[str]) -> list[Row]:
    """The rows without comments, repeated headers, totals and footnotes."""
    rows = []
    for row in table.rows:
        first = next(cell for cell in row.cells if cell != "")
        if _COMMENT.match(str(row.cells[0])) or _names(row) == table.names:
            continue
        timeless = not _is_value(row.at(time))
        remark = not any(looks_like_number(row.at(index)) for index in used)
        if timeless and (remark or _TOTAL.fullmatch(str(first))):
            notes.append(f"{row.place} ('{shown(first)}') is not a report, and was left out.")
        elif any(cell != "" for cell in row.cells[len(table.names) :]):
            raise ModelError(
                f"{row.place}: there are more values than names. Name each column, and put quotes "
                "around a value that holds the separator, such as a number with a comma."
            )
        else:
            rows.append(row)
    if not rows:
        raise ModelError(f"{table.place}: no row below has a time and a value.")
    return rows
