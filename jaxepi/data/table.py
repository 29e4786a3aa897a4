"""Finds the table among a file's sheets, titles and footnotes, and its columns by name."""

import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from jaxepi.data.cells import UNDECODED, Cell, Row, Sheet, is_comment, shown, unknown_encoding
from jaxepi.data.dates import month_number
from jaxepi.data.labels import matching, names_total
from jaxepi.data.numbers import is_missing, looks_like_number, whole_number
from jaxepi.data.options import option
from jaxepi.data.periods import looks_like_date
from jaxepi.data.seasons import season_start
from jaxepi.data.time_words import WORDS, is_named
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
    aligned = map(with_names_aligned, sheets.values())
    found = [(s, top) for s in aligned if (top := _header(s.head, wanted, timed))]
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


def with_names_aligned(sheet: Sheet) -> Sheet:
    """Add the empty name that R's `write.table` leaves out above its column of row names.

    Rows are also longer than their header if a name is missing, or if the separator splits a
    value. So the first cells must look like row names, or the sheet is left as it is.
    """
    rows = [row for row in sheet.head if not is_comment(row)]
    filled = [row for row in rows if any(map(_is_value, row.cells[1:]))]
    if not (sheet.delimiter and filled):
        return sheet
    width = statistics.mode(len(row.cells) for row in filled)
    body = [row for row in filled if len(row.cells) == width]
    above = [row for row in rows if row.number < body[0].number]
    if not above or len((header := above[-1]).cells) >= width:
        return sheet
    spare = max(map(_filled_width, body)) - _filled_width(header)
    # With none to spare, either the last column is empty or the rows end in a separator.
    numbered = [row.at(0) for row in body] == [str(k + 1) for k in range(len(body))]
    quoted = _quoted_as_by_r(body, sheet)
    if (spare == 0 and numbered and quoted) or (
        spare == 1 and _start_with_row_names(body, header, sheet)
    ):
        return sheet.with_row(header._replace(cells=["", *header.cells]))
    # A separator at the end of the header must not pass for the name that is missing.
    return sheet.with_row(header._replace(cells=header.cells[: _filled_width(header)]))


def _quoted_as_by_r(rows: Sequence[Row], sheet: Sheet) -> bool:
    """By default R quotes row names, and no numbers."""
    lines = [(sheet.lines[row.number - 1].strip(), _filled_width(row)) for row in rows]
    return all(line[0] == '"' and line.count('"') < 2 * width for line, width in lines)


def _filled_width(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells, 1) if cell != "")


def _start_with_row_names(rows: Sequence[Row], header: Row, sheet: Sheet) -> bool:
    first, second = ([row.at(k) for row in rows] for k in (0, 1))
    if len(set(first)) < len(rows):
        return False
    if any(map(looks_like_date, first)) and any(is_named(k, _names(header)[0]) for k in WORDS):
        return False
    if _quoted_as_by_r(rows, sheet):
        return True
    if None in map(whole_number, first):
        return False
    # Without quotes, the row numbers must be followed by what is plainly no count.
    if all(looks_like_date(cell) or not looks_like_number(cell) for cell in second):
        return not all(map(is_missing, second))
    try:
        steps = [float(str(b)) - float(str(a)) for a, b in pairwise(second)]
    except ValueError:
        return False
    return len(steps) > 1 and min(steps) > 0.9 * max(steps) > 0 and sheet.delimiter != ","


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
                "around a value that holds the separator, such as a number with a comma. From R, "
                "write the table with row.names = FALSE."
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
