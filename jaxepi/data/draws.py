"""A table of draws: a column for each name, and a row for each member."""

from collections.abc import Sequence
from pathlib import Path

from jaxepi.data.cells import Row, is_comment, read_sheets
from jaxepi.data.labels import matching, names_total, text_of
from jaxepi.data.numbers import complete_numbers, looks_like_number, whole_number
from jaxepi.data.table import gives_units, with_names_aligned
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt, suggest

_SUMMARIES = ("mean", "median", "average", "sd", "std", "min", "max")


def read_draws(path: str, known: Sequence[str]) -> tuple[dict[str, list[float]], list[str]]:
    """The columns that have a `known` name, and notes on what was left out."""
    label = excerpt(path, 300)
    stored = read_sheets(Path(path), label, None, one_column=True)
    sheets = [with_names_aligned(sheet) for sheet in stored.values()]
    found = [(s, row) for s in sheets for row in [_header(s.head, known)] if row]
    if len(found) > 1:
        raise ModelError(f"{label} has draws on several sheets. Save one as a file of its own.")
    if not found:
        raise _no_names(label, [row for sheet in sheets for row in sheet.head], known)
    ((sheet, header),) = found
    rows = [r for r in sheet.rows(header.number) if not is_comment(r) and r.cells != header.cells]
    rows = (
        rows[1:]
        if rows and gives_units(rows[0]) and "NA" not in rows[0].cells and len(header.cells) > 1
        else rows
    )
    names = list(map(text_of, header.cells))
    # Draws have no column of times, so even unquoted numbers from 1 up are R's row names.
    numbered = all(
        len(r.cells) > len(names) and whole_number(r.at(0)) == k for k, r in enumerate(rows, 1)
    )
    names = [""] * (numbered and sheet.delimiter != ",") + names
    columns = _columns(names, known, header.place)
    notes, spare = [], [name for k, name in enumerate(names) if name and k not in columns]
    if spare:
        hints = "".join(
            dict.fromkeys(suggest(name, set(known) - {*columns.values()}) for name in spare[:20])
        )
        notes.append(
            f"columns of {label} that name no parameter, compartment or control are left out: "
            f"{excerpt(', '.join(spare), 300)}.{hints}"
        )
    while rows and _is_footer(rows[-1], list(columns)):
        notes.append(f"{rows.pop().place} is no draw, and is left out.")
    for row in rows:
        if any(
            cell != "" for k, cell in enumerate(row.cells) if k and not "".join(names[k : k + 1])
        ):
            raise ModelError(
                f"{row.place}: there are more values than names. With decimal commas, separate the "
                "columns by semicolons."
            )
    if not rows:
        raise ModelError(f"{label} has no draws: give a row of names, then a row for each member.")
    remedy = "Save the table with decimal points, and no mark between thousands."
    numbers = complete_numbers(rows, columns, None, None if sheet.delimiter == ";" else ".", remedy)
    return {name: numbers[index] for index, name in columns.items()}, notes[:3]


def _header(head: Sequence[Row], known: Sequence[str]) -> Row | None:
    def named(row: Row) -> int:
        return sum(
            bool(matching(known, c))
            for c in row.cells
            if isinstance(c, str) and not looks_like_number(c)
        )

    best = max((row for row in head if not is_comment(row)), key=named, default=None)
    return best if best and named(best) else None


def _columns(names: Sequence[str], known: Sequence[str], place: str) -> dict[int, str]:
    """A name in another letter case counts only if no column has it exactly."""
    columns: dict[int, str] = {}
    for index, name in enumerate(names):
        found = [known[k] for k in matching(known, name)] if name else []
        if len(found) == 1 and (found[0] == name or found[0] not in names):
            if found[0] in columns.values():
                raise ModelError(f"{place}: two columns are named {found[0]}.")
            columns[index] = found[0]
    return columns


def _is_footer(row: Row, columns: Sequence[int]) -> bool:
    first = text_of(next(cell for cell in row.cells if cell != ""))
    remark = (" " in first or first == "```") and not any(
        looks_like_number(row.at(k)) for k in columns
    )
    return remark or names_total(first) or first.casefold() in _SUMMARIES


def _no_names(label: str, rows: Sequence[Row], known: Sequence[str]) -> ModelError:
    cells = [text_of(cell) for row in rows[:3] if not is_comment(row) for cell in row.cells]
    hint = next(filter(None, (suggest(cell, known) for cell in cells[:50])), "")
    return ModelError(
        f"{label} has no draws: it needs a row that names parameters, compartments or controls, "
        f"then a row for each member.{hint}"
    )
