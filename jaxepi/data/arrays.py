"""A column or a matrix of numbers by group, from a table as spreadsheets, R and pandas save it.

Groups are found by their labels wherever those stand. A side without labels is taken in order.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

from jaxepi.data.cells import Cell, Row, Sheet, is_comment
from jaxepi.data.labels import Labels, first_years, matching, names_total, text_of
from jaxepi.data.numbers import (
    complete_numbers,
    is_missing,
    looks_like_number,
    shown_mark,
    whole_number,
)
from jaxepi.data.options import check_choices
from jaxepi.data.table import gives_units
from jaxepi.data.where import Filter
from jaxepi.errors import ModelError
from jaxepi.strata import Axes, Axis, Value, position, shape_of
from jaxepi.text.suggest import excerpt, suggest

_AUTOMATIC = re.compile(r"(?:V|X|Var|col(?:umn)? ?|\[,)(\d+)\]?", re.IGNORECASE)  # such as R's V1


def read_array(
    sheet: Sheet,
    label: str,
    axes: Axes,
    name: str,
    column: str | None,
    where: dict[str, list[str]],
    decimal: str | None,
) -> Value:
    """`name` is that of the value in the model, which may also name its column."""
    check_choices(decimal=decimal)
    rows = _tidy(sheet, label, where)
    grid = _Grid(rows, label, decimal, sheet.delimiter)
    if (long := grid.label_columns(axes)) is not None:
        return grid.by_rows(axes, long, column, name)
    if len(axes) == 1:
        turned = grid.transposed()
        if (long := turned.label_columns(axes)) is not None:
            return turned.by_rows(axes, long, column, name)
        return grid.in_order(axes[0], column, name)
    if len(axes) > 2 or column is not None:
        raise ModelError(
            f"{label} needs a column with the labels of each of "
            f"{', '.join(axis.name for axis in axes)}, and a row for every combination."
        )
    return grid.matrix(*axes)


def _tidy(sheet: Sheet, label: str, where: dict[str, list[str]]) -> list[Row]:
    """Without comments and empty columns."""
    if where:
        names = [(row, list(map(text_of, row.cells))) for row in sheet.head]
        fitting = [pair for pair in names if all(matching(pair[1], name) for name in where)]
        if not fitting:
            raise ModelError(f"{label} has no row of names with {excerpt(', '.join(where))}.")
        header, titles = fitting[0]
        kept = Filter({matching(titles, name)[0]: (name, v) for name, v in where.items()})
        rows = [header, *sheet.rows(header.number, kept)]
        kept.check(label)
    else:
        rows = [row for row in sheet if not is_comment(row)]
    used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell != ""})
    return [row._replace(cells=_trimmed([row.at(k) for k in used])) for row in rows]


def _trimmed(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _counts_up(cells: Sequence[Cell], starts: Sequence[int] = (0, 1)) -> bool:
    """As the row numbers of R and pandas do."""
    named = [_AUTOMATIC.fullmatch(re.sub(r"^\[(\d+),\]$", r"V\1", text_of(cell))) for cell in cells]
    if all(named):
        cells, starts = [found[1] for found in named if found], (0, 1)
    numbers = list(map(whole_number, cells))
    return any(numbers == list(range(start, start + len(cells))) for start in starts)


def _has_numbers(row: Row) -> bool:
    return any(map(looks_like_number, row.cells))


def _is_total(row: Row) -> bool:
    return any(map(names_total, row.cells))


@dataclass(frozen=True)
class _Grid:
    rows: list[Row]
    label: str
    decimal: str | None
    delimiter: str

    @property
    def usual(self) -> str:
        """The decimal mark that goes with the separator."""
        return "," if self.delimiter == ";" else "."

    @property
    def width(self) -> int:
        return max((len(row.cells) for row in self.rows), default=0)

    def transposed(self) -> "_Grid":
        rows = [row for row in self.rows if len(row.cells) > 1]
        turned = [
            rows[-1]._replace(cells=[row.at(k) for row in rows]) for k in range(self.width) if rows
        ]
        return replace(self, rows=turned)

    def label_columns(self, axes: Axes) -> list[int] | None:
        """For each axis, the first other column that has all of its labels."""
        found: list[int] = []
        for axis in axes:
            labels = Labels(axis.labels)
            places = (
                {labels.place(c) for c in {r.at(k) for r in self.rows}} - {None}
                for k in range(self.width)
            )
            full = [
                k
                for k, seen in enumerate(places)
                if len(seen) == len(axis.labels) and k not in found
            ]
            if not full:
                return None
            found.append(full[0])
        if (
            len(self.rows) < math.prod(shape_of(axes))
            and len(axes) > 1
            and len(self.rows) <= 2 * len(axes[0].labels)
        ):
            return None
        return found if self.width > len(found) else None

    def by_rows(self, axes: Axes, columns: list[int], column: str | None, name: str) -> Value:
        """A row for each group, or for each combination of groups."""
        found, header = self._labelled(axes, columns)
        rows = list(found.values())
        index = self._value_column(header, rows, columns, column, name)
        self._check_spare(axes, columns, found, [index])
        numbers = dict(zip(found, self._numbers(rows, [index]), strict=True))

        def nested(place: tuple[int, ...]) -> Value:
            if len(place) == len(axes):
                return numbers[place][0]
            return tuple(nested((*place, k)) for k in range(len(axes[len(place)].labels)))

        return nested(())

    def _labelled(self, axes: Axes, columns: Sequence[int]) -> tuple[dict[tuple, Row], Row | None]:
        """The row of each group, and the row above them."""
        labels, found = [Labels(axis.labels) for axis in axes], dict[tuple, Row]()
        for row in self.rows:
            place = tuple(own.place(row.at(k)) for own, k in zip(labels, columns, strict=True))
            if None not in place and found.setdefault(place, row) is not row:
                given = ", ".join(text_of(row.at(k)) for k in columns)
                raise ModelError(
                    f"{row.place}: the label '{excerpt(given)}' is given twice. If the file has "
                    'several tables in one, choose with where = { COLUMN = "VALUE" }.'
                )
        for place in product(*map(range, shape_of(axes))):
            if place not in found:
                lacking = ", ".join(axis.labels[k] for axis, k in zip(axes, place, strict=True))
                raise ModelError(f"{self.label} has no row for {lacking}.")
        return found, self._above(self.rows.index(next(iter(found.values()))))

    def _above(self, index: int) -> Row | None:
        return next((row for row in self.rows[:index][::-1] if not gives_units(row)), None)

    def _check_spare(
        self, axes: Axes, columns: Sequence[int], found: dict[tuple, Row], values: Sequence[int]
    ) -> None:
        """Another row of numbers must be a total, or a group would be lost unseen."""
        kept = {id(row) for row in found.values()}
        first = next(k for k, row in enumerate(self.rows) if id(row) in kept)
        for k, row in enumerate(self.rows):
            heading = k < first and (
                k < first - 1
                or row.at(columns[0]) == ""
                or not _has_numbers(row)
                or self._is_heading(row, values)
            )
            if (
                id(row) in kept
                or heading
                or _is_total(row)
                or not looks_like_number(row.at(values[0]))
            ):
                continue
            *parts, (total,) = self._numbers([*found.values(), row], values[:1])
            if not math.isclose(total, sum(part[0] for part in parts), rel_tol=1e-3):
                for axis, index in zip(axes, columns, strict=True):
                    if Labels(axis.labels).place(row.at(index)) is None:
                        _refuse(row, row.at(index), axis)

    @staticmethod
    def _is_heading(row: Row, values: Sequence[int]) -> bool:
        """A column may be headed by a year or by its number."""
        number = whole_number(row.at(values[0]))
        return number is not None and (1800 <= number <= 2200 or len(values) > 1)

    def _value_column(
        self,
        header: Row | None,
        rows: Sequence[Row],
        taken: Sequence[int],
        column: str | None,
        name: str,
    ) -> int:
        width = max(len(row.cells) for row in rows)
        names = list(map(text_of, header.cells)) if header else []
        names = [""] * (len(names) == width - 1) + names  # R names no column of row names
        if column is not None:
            if len(found := matching(names, column)) != 1:
                hint = (
                    suggest(column, names)
                    or f" It has {excerpt(', '.join(filter(None, names)), 300)}."
                )
                raise ModelError(f"{self.label} has no single column '{excerpt(column)}'.{hint}")
            return found[0]
        free = [k for k in range(width) if k not in taken]
        numeric = [k for k in free if any(looks_like_number(row.at(k)) for row in rows)] or free[
            -1:
        ]
        if len(numeric) > 1 and header and _counts_up([row.at(numeric[0]) for row in rows]):
            del numeric[0]
        numeric = [k for k in matching(names, name) if k in numeric] or numeric
        if len(numeric) != 1:
            listed = [names[k] for k in numeric if k < len(names) and names[k]]
            choice = f"among {excerpt(', '.join(listed), 300)}" if listed else "a name in a header"
            choice = f'Choose {choice} with column = "NAME".'
            raise ModelError(f"{self.label} has {len(numeric)} columns of numbers. {choice}")
        return numeric[0]

    def _body(self, size: int, across: int) -> tuple[Row | None, list[Row]]:
        """The rows of numbers without titles, totals and footnotes, and the row above them."""
        counted = [k for k, row in enumerate(self.rows) if _has_numbers(row)]
        if not counted:
            raise ModelError(f"{self.label} has no numbers.")
        start, end = counted[0], counted[-1] + 1
        while end - start > size and len(self.rows[start].cells) < min(
            across, len(self.rows[end - 1].cells)
        ):
            start += 1  # a title with a number in it
        while end - start > size and _is_total(self.rows[end - 1]):
            end -= 1
        first = self.rows[start]
        cornered = len(first.cells) > across or len(first.cells) < len(self.rows[end - 1].cells)
        if end - start == size + 1 and _counts_up(
            first.cells[-across:], (0, 1) if cornered else (0,)
        ):
            start += 1
        if end - start < size <= len(self.rows) - start:
            end = start + size  # so that a row with no number in it is named
        return self._above(start), self.rows[start:end]

    def _check_height(self, rows: Sequence[Row], axis: Axis) -> None:
        if len(rows) != len(axis.labels):
            raise ModelError(
                f"{self.label} has {len(rows)} rows of numbers, but {axis.name} has "
                f"{len(axis.labels)} groups. Give a row for each."
            )

    def in_order(self, axis: Axis, column: str | None, name: str) -> Value:
        header, rows = self._body(len(axis.labels), 1)
        words = [k for k in range(self.width) if all(_is_word(row.at(k)) for row in rows)]
        if words and not _counts_up([row.at(words[0]) for row in rows]):
            self._refuse_labels(rows, words[0], axis)
        self._check_height(rows, axis)
        indexed = header is None and self._has_bare_index(rows, axis)
        index = self._value_column(header, rows, [0] if indexed else words, column, name)
        return tuple(value for (value,) in self._numbers(rows, [index]))

    def _has_bare_index(self, rows: Sequence[Row], axis: Axis) -> bool:
        """Whether rows without a header are an index and a value. The index is the row's number,
        or the first year of its age group."""
        if any(len(row.cells) != 2 for row in rows):
            return False
        index = [row.at(0) for row in rows]
        if not (_counts_up(index) or list(map(whole_number, index)) == first_years(axis.labels)):
            return False
        lines = [self.delimiter.join(map(text_of, row.cells)) for row in rows]
        longest = 3 if len(rows) > 2 and self.decimal != "comma" else 99
        decimals = rf"|\d+,\d{{1,{longest}}}" if self.decimal != "point" else ""
        if all(re.fullmatch(r"[1-9]\d*[, ]\d{3}(\.\d+)?" + decimals, line) for line in lines):
            raise ModelError(
                f"{rows[0].place}: '{lines[0]}' may be one number, or an index and a value. Add a "
                "first line with a name for each column."
            )
        return True

    def _refuse_labels(self, rows: Sequence[Row], index: int, axis: Axis) -> None:
        labels, seen = Labels(axis.labels), set()
        for row in rows:
            if (place := labels.place(row.at(index))) is None:
                _refuse(row, row.at(index), axis)
            if place in seen:
                raise ModelError(
                    f"{row.place}: the label '{text_of(row.at(index))}' is given twice."
                )
            seen.add(place)

    def matrix(self, down: Axis, across: Axis) -> Value:
        size, labels = len(across.labels), Labels(across.labels)
        heads = [r for r in self.rows if len({*map(labels.place, r.cells)} - {None}) == size]
        # Labels that are numbers could be a row of values.
        head = (
            heads[0]
            if heads and len(self.rows) - self.rows.index(heads[0]) > len(down.labels)
            else None
        )
        below = replace(self, rows=self.rows[self.rows.index(head) + 1 :]) if head else self
        side = below.label_columns((down,))
        if side and below.width <= size and looks_like_number(below.rows[-1].at(side[0])):
            side = None
        if side:
            found, header = below._labelled((down,), side)
            order, rows = [place for (place,) in found], list(found.values())
        else:
            header, rows = below._body(len(down.labels), size)
            if all(_is_word(row.at(0)) for row in rows) and not _counts_up([r.at(0) for r in rows]):
                self._refuse_labels(rows, 0, down)
            self._check_height(rows, down)
            order = list(range(len(rows)))
        columns = (
            _columns(head, labels, rows, side)
            if head
            else self._unlabelled(header, rows, side, across)
        )
        if side:
            below._check_spare((down,), side, found, columns)
        given = order if side else columns
        if down == across and bool(head) != bool(side) and given != sorted(given):
            raise ModelError(
                f"{self.label} labels only one side, in another order than [strata], so the "
                "order of the other side is unclear. Label both rows and columns."
            )
        numbers = dict(zip(order, self._numbers(rows, columns), strict=True))
        return tuple(numbers[place] for place in range(len(rows)))

    def _unlabelled(
        self, header: Row | None, rows: Sequence[Row], side: list[int] | None, across: Axis
    ) -> list[int]:
        size = len(across.labels)
        names = [c for c in header.cells if not names_total(c)] if header else []
        if len(names) >= size > 1 and not _counts_up(names[-size:]) and header:
            labels = Labels(across.labels)
            _refuse(
                header,
                next((c for c in names[-size:] if labels.place(c) is None), names[-1]),
                across,
            )
        numbered = (header is not None or size > 1) and _counts_up([row.at(0) for row in rows])
        start = side[0] + 1 if side else int(numbered and len(rows[0].cells) > size)
        totalled = header is not None and names_total(header.cells[-1])
        for row in rows:
            if len(row.cells) != start + size + totalled:
                raise ModelError(
                    f"{row.place}: expected {size} numbers{' after a label' * bool(start)}, "
                    f"but the row has {len(row.cells)} cells."
                )
        return list(range(start, start + size))

    def _numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[tuple[float, ...]]:
        # Other columns, or a total, may show that 120,000 has a mark between thousands.
        mark = shown_mark(rows) or shown_mark(self.rows)
        decimal = self.decimal or (self.usual if mark == self.usual else None)
        remedy = 'Say which mark is the decimal one with decimal = "point" or "comma".'
        cells = {k: f"cell {k + 1}" for k in columns}
        found = complete_numbers(rows, cells, decimal, self.usual, remedy)
        return list(zip(*(found[k] for k in columns), strict=True))


def _columns(head: Row, labels: Labels, rows: Sequence[Row], side: list[int] | None) -> list[int]:
    """Of each group. A row of labels may have no cell above the labels of the rows."""
    places = [labels.place(cell) for cell in head.cells]
    shift = int(all(len(row.cells) == len(places) + 1 for row in rows))
    shift *= bool(side) or _counts_up([row.at(0) for row in rows])
    if not shift and (long := [row for row in rows if len(row.cells) > len(places)]):
        raise ModelError(f"{long[0].place}: there are more values than labels above them.")
    for place in set(places) - {None}:
        if places.count(place) > 1:
            raise ModelError(
                f"{head.place}: the label '{labels.labels[place or 0]}' is given twice."
            )
    return [places.index(place) + shift for place in range(len(labels.labels))]


def _is_word(cell: Cell) -> bool:
    return not (looks_like_number(cell) or is_missing(cell))


def _refuse(row: Row, cell: Cell, axis: Axis) -> None:
    try:
        position(text_of(cell), axis)
    except ModelError as error:
        raise ModelError(f"{row.place}: {error}") from None
