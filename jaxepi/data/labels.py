"""Matches the names of columns and groups, however a file spells them."""

import math
import re
from collections.abc import Sequence
from datetime import datetime

from jaxepi.data.cells import Cell, clean, shown
from jaxepi.data.dates import month_number
from jaxepi.text.spelling import normalize

_TOTAL = re.compile(
    r"(grand |sub ?)?(total[ei]?s?|totaal|tot|sum|summe|gesamt|insgesamt|overall|all|alle|tous"
    r"|toutes|ensemble|tod[oa]s|tutt[ie]|amb[oa]s|beide|entrambi|zusammen"
    r"|both|combined|world|global|national|nationwide|bundesweit)\b.*|.*\btotal\W*|0+\+",
    re.IGNORECASE,
)
_UNITS = re.compile(r"\b(aged?|years?( old)?|yrs?|y)\b|^[axy](?=[\d._])|(?<=-)a(?=\d)|(?<=\d)y\b")
_N = r"(\d+)"
# Ages in whole years: each form, and the first year in it and the first beyond it.
_SPANS = {
    rf"\[{_N},{_N}\)|\.{_N}\.{_N}\.": lambda a, b: (a, b),
    rf"\({_N},{_N}\]": lambda a, b: (a + 1, b + 1),
    rf"\[{_N},{_N}\]|{_N}(?:-|to|_|\.){_N}": lambda a, b: (a, b + 1),
    rf"\[{_N},\+?(?:inf|∞)[\])]|(?:>=|_ge){_N}": lambda a: (a, math.inf),
    rf"{_N}(?:\+|plus|andover|orover|andolder|\.)": lambda a: (a, math.inf),
    rf"(?:<|under|_lt){_N}": lambda b: (0, b),
}


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else shown(cell)


def names_total(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.replace("_", " ")))


def matching(names: Sequence[str], name: str) -> list[int]:
    """Exactly; or else in any letter case, and with a space for `_`."""
    name = clean(name)
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if _loose(other) == _loose(name)]


def _loose(name: str) -> str:
    return normalize(name).casefold().replace("_", " ")


class Labels:
    """A stratum's labels. `[0,5)`, `0-4`, `00 to 04 years` and `<5` name the same group."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels, self._places = labels, dict[object, int | None]()
        for reading in (_loose, _span):
            for place, label in enumerate(labels):
                key = reading(label)
                self._places[key] = None if key in self._places else place  # None if two fit
        self._places[None] = None
        self._exact = {label: place for place, label in enumerate(labels)}

    def place(self, cell: Cell) -> int | None:
        if isinstance(cell, datetime):  # what a spreadsheet makes of 5-9
            low, high = sorted([cell.month, cell.day])
            options = [(low, high + 1), (cell.month, cell.year % 100 + 1)]
            return next((k for span in options if (k := self._places.get(span)) is not None), None)
        text = text_of(cell)
        if (place := self._exact.get(normalize(text))) is None:
            place = self._places.get(_loose(text))
        return self._places.get(_span(text)) if place is None else place


def first_years(labels: Sequence[str]) -> list[float]:
    """The age at which each group starts; NaN for a label that is no span of ages."""
    return [(_span(label) or (math.nan,))[0] for label in labels]


def _span(label: str) -> tuple[float, float] | None:
    text = "".join(_UNITS.sub("", normalize(label).casefold()).split())
    # A spreadsheet saves 5-9 as 05-Sep or 09-May, and 10-14 as Oct-14.
    if found := re.fullmatch(r"(\d\d?)-([a-z]{3})|([a-z]{3})-(\d\d?)", text):
        month = month_number(found[2] or found[3])
        low, high = sorted([int(found[1] or found[4]), month or 0])
        return (low, high + 1) if month else None
    for form, ends in _SPANS.items():
        if found := re.fullmatch(form, text):
            return ends(*(int(n) for n in found.groups() if n))  # type: ignore[operator]
    return None
