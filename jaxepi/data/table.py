"""Finds the table among a file's sheets, titles and footnotes, and its columns by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from jaxepi.data.cells import UNDECODED, Cell, Row, Sheet, is_comment, shown, unknown_encoding
from jaxepi.data.dates import month_number
from jaxepi.data.labels import matching, names_total
from jaxepi.data.numbers import is_missing, looks_like_number
from jaxepi.data.options import option
from jaxepi.data.periods import looks_like_date
from jaxepi.data.seasons import season_start
from jaxepi.data.where import Filter
from jaxepi.data.wide import VALUE, lengthened, time_name, wide_header
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt, suggest

_UNIT = re.compile(r"\(.*\)|\[.*\]|#[a-z][\w +]*")  # or a tag, as humanitarian agencies add


@dataclass(frozen=True)
class DataTable:
    place: str  # of the header
    names: list[str]
    rows: list[Row]
    wide: bool = False  # then its last two columns are the time and the value
    notes: Sequence[str] = ()

    def index(self, name: str) -> int:
        found = matching(self.names, name)
        if len(found) > 1:
            raise ModelError(f"{self.place}: two columns are named '{excerpt(name)}'. Rename one.")
        if found:
            return found[0]
        garbled = [other for other in self.names if UNDECODED in other]
        if garbled and not name.isascii():
            raise unknown_encoding(self.place, garbled[0])
        if self.wide:
            raise ModelError(
                f"{self.place}: there is no column '{excerpt(name)}'. The file has a column "
                f"for each time, so its numbers are called '{VALUE}', and its rows are chosen by "
                f"{excerpt(', '.join(self.names[:-2]), 300)}."
            )
        listing = excerpt(", ".join(filter(None, self.names)), 500)
        hint = excerpt(suggest(name, self.names), 200) or f" The columns are {listing}."
        raise ModelError(f"{self.place}: there is no column '{excerpt(name)}'.{hint}")


def find_table(
    sheets: Mapping[str, Sheet],
    wanted: Sequence[str],
    where: Mapping[str, list[str]],
    label: str,
    timed: bool,
) -> DataTable:
    """With only the rows that `where` keeps. `timed` is whether a column of times is named."""
    wanted = [*wanted, *where]
    found = [(s, top) for s in sheets.values() if (top := _header(s.head, wanted, timed))]
    if not found:
        raise ModelError(
            f"{label} has no table: it needs a row of names, then rows with a time and values."
        )
    fitting = [
        (sheet, (row, times))
        for sheet, (row, times) in found
        if all(matching(_long_names(row, times), name) for name in wanted)
    ]
    if len(fitting) > 1:
        raise ModelError(
            f"{label} has tables on several sheets. Choose among {excerpt(', '.join(sheets), 300)} "
            f"with {option('sheet', 'NAME')}."
        )
    sheet, (header, times) = (fitting or found)[0]
    table = DataTable(header.place, _long_names(header, times), [], bool(times))
    stored = sorted(set(range(len(header.cells))) - set(times))  # where each name's cells are
    if any(table.index(name) >= len(stored) for name in where):
        raise ModelError(
            f"{label} is wide: choose its times with {option('since', 'and --until')}."
        )
    kept = Filter({stored[table.index(name)]: (name, values) for name, values in where.items()})
    rows = list(sheet.rows(header.number, kept if where else None))
    kept.check(label)
    rows = lengthened(header, times, rows) if times else rows
    return replace(table, rows=rows, notes=kept.near_misses())


def _long_names(header: Row, times: Sequence[int]) -> list[str]:
    if not times:
        return _names(header)
    timed = set(times)
    others = [name for k, name in enumerate(_names(header)) if k not in timed]
    return [*others, time_name(header, times), VALUE]


def _header(rows: list[Row], wanted: Sequence[str], timed: bool) -> tuple[Row, list[int]] | None:
    """The row of names; and in a wide table, the columns of its times."""

    def merit(index: int) -> tuple[int, bool, bool, int]:
        names = _names(rows[index])
        asked = sum(bool(matching(names, name)) for name in wanted)
        first = min(index + 1 + (index + 1 in units), len(rows) - 1)
        here, below = (any(map(_is_value, rows[i].cells)) for i in (index, first))
        return asked, below, not here, sum(map(bool, names))

    wide = wide_header(rows, wanted, timed)
    if wide and not any(
        matching(_names(wide[0]), name) == [k] for name in wanted for k in wide[1][:50]
    ):
        return wide
    headers = [i for i, row in enumerate(rows[:-1]) if _may_be_header(row)]
    if not headers and all(len(row.cells) == 1 for row in rows):  # a line list of dates alone
        headers = [i for i, row in enumerate(rows[:-1]) if not _is_value(row.at(0))]
    units = {i + 1 for i in headers if gives_units(rows[i + 1])}
    headers = [i for i in headers if i not in units]
    if not headers or not any(merit(best := max(headers, key=merit))[:2]):
        return None
    return rows[best], []


def _names(row: Row) -> list[str]:
    names = [cell if isinstance(cell, str) else shown(cell) for cell in row.cells]
    return [names[0].removeprefix("# "), *names[1:]]


def _is_value(cell: Cell) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _may_be_header(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell != ""]
    return len(filled) > 1 and not _is_value(filled[0]) and not any(map(looks_like_date, filled))


def gives_units(row: Row) -> bool:
    return all(
        is_missing(cell) or (_UNIT.fullmatch(str(cell)) and not _is_value(cell))
        for cell in row.cells
    )


def data_rows(table: DataTable, time: int, used: Sequence[int], notes: list[str]) -> list[Row]:
    """The rows without comments, repeated headers, totals and footnotes."""
    rows, skipped, width = [], [], len(table.names)
    timed = {cell: _is_value(cell) for cell in {row.at(time) for row in table.rows}}
    for row in table.rows:
        timeless = not timed[row.at(time)]
        if is_comment(row) or (timeless and _names(row) == table.names):
            continue
        if timeless and _is_remark(row, time, used):
            skipped.append(row)
        elif len(row.cells) > width and any(cell != "" for cell in row.cells[width:]):
            raise ModelError(
                f"{row.place}: there are more values than names. Name each column, and put quotes "
                "around a value that holds the separator, such as a number with a comma."
            )
        else:
            rows.append(row)
    if not rows:
        raise ModelError(f"{table.place}: no row below has a time and a value.")
    if skipped:
        notes.append(
            f"Rows that have no time and were left out: {len(skipped):,}, the first at "
            f"{skipped[0].place} ('{shown(_first_cell(skipped[0]))}')."
        )
    return rows


def _first_cell(row: Row) -> Cell:
    return next(cell for cell in row.cells if cell != "")


def _is_remark(row: Row, time: int, used: Sequence[int]) -> bool:
    if month_number(str(row.at(time))) or season_start(row.at(time)):
        return False
    total = names_total(_first_cell(row)) or names_total(row.at(time))
    return total or not any(looks_like_number(row.at(index)) for index in used)
