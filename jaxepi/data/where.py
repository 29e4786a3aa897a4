"""Chooses rows by the values in some of their columns."""

from collections.abc import Iterable, Mapping, Sequence

from jaxepi.data.cells import UNDECODED, Cell, Row, clean, unknown_encoding
from jaxepi.data.labels import text_of
from jaxepi.data.numbers import same_value
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt, suggest

Where = Mapping[str, object]
_MARKS = " .*†‡§¶"


def wanted_values(where: Where | None) -> dict[str, list[str]]:
    """By column: a value, or a list of which any will do. `None` is a blank."""
    if where is not None and not isinstance(where, Mapping):
        raise ModelError('`where` is a dictionary, such as {"state": "Ohio"}.')
    wanted = {name: listed("" if v is None else v) for name, v in (where or {}).items()}
    if empty := [name for name, values in wanted.items() if not values]:
        raise ModelError(f"`where` lists no value for '{excerpt(empty[0])}'.")
    return wanted


def listed(given: object) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = given if isinstance(given, Iterable) and several else [] if given is None else [given]
    return [clean(str(value)) for value in values]


class Filter:
    """Call it with a row. It judges each distinct cell once, as a file may have a million rows."""

    def __init__(self, columns: Mapping[int, tuple[str, Sequence[str]]]) -> None:
        self._columns = [
            (k, name, values, dict[Cell, bool]()) for k, (name, values) in columns.items()
        ]

    def __call__(self, row: Row) -> bool:
        for index, _, values, seen in self._columns:
            if (kept := seen.get(cell := row.at(index))) is None:
                kept = seen[cell] = any(same_value(_cleaned(cell), value) for value in values)
            if not kept:
                return False
        return True

    def check(self, place: str) -> None:
        """After the last row: every value that was asked for must have been there."""
        for number, (_, name, values, seen) in enumerate(self._columns):
            present = [_cleaned(cell) for cell in seen]
            for value in values:
                if any(same_value(cell, value) for cell in present):
                    continue
                texts = list(dict.fromkeys(map(text_of, present)))
                if not value.isascii() and (garbled := [t for t in texts if UNDECODED in t]):
                    raise unknown_encoding(place, garbled[0])
                listing = excerpt(", ".join(f"'{text}'" for text in texts), 300)
                hint = suggest(value, texts[:5000]) or f" It has {listing}."
                among = " among those chosen" * bool(number)
                raise ModelError(
                    f"{place}: no row{among} has {excerpt(name)}={excerpt(value)}.{hint}"
                )

    def near_misses(self) -> list[str]:
        """Notes on rows that were left out for no more than a footnote's mark."""
        return [
            f"Rows with {excerpt(name)} '{excerpt(cell)}' are left out, but may be meant too."
            for _, name, values, seen in self._columns
            for cell, kept in seen.items()
            if isinstance(cell, str) and not kept and (bare := clean(cell).rstrip(_MARKS))
            if any(same_value(bare, value) for value in values)
        ]


def _cleaned(cell: Cell) -> Cell:
    return clean(cell) if isinstance(cell, str) else cell
