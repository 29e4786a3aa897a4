"""TOML values that remember where they were written, and check their own type."""

import math
import numbers
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.parser import ExpressionError, parse
from jaxepi.expressions.tree import Expression, Number, names_in
from jaxepi.modelfile.locations import KeyPath, Layout, Place
from jaxepi.strata import Axes
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

_KINDS = {bool: "true or false", str: "text", list: "a list", dict: "a table"}
# What a line that TOML refuses looks like, and the likely fix.
_SYNTAX_HINTS = {
    r"^\s*```": "Remove the Markdown fence (```) around the model.",
    r"^[^\"']*->": 'Flows go in quotes in a list: flows = ["S -> I: rate", "I -> R: rate"].',
    r"\\": "Inside double quotes a backslash is an escape: use / in paths, and no LaTeX.",
    r"=\s*-?\d+,\d[\d,.]*\s*$": "Write numbers as 0.5 and 1000, not 0,5 and 1,000.",
    r"[=\[,]\s*-?\.\d|\d\.\s*($|[],])": "A decimal point needs a digit on each side, as in 0.5.",
    r"^[^=]*=\s*(?![-+.\d_eE]+\s*$)[^\s\"'\[{]": 'Text and expressions go in quotes, as in "1/14".',
    r"^\s*[^\s=\"'\[{][^=]*$": "Write 'key = value', or start a comment with #.",
}


@dataclass(frozen=True)
class Entry:
    """A scalar, or a list or dict of entries. `key` is what messages call it."""

    key: str
    value: object
    place: Place

    def error(self, message: str, token: str = "") -> ModelError:
        return self.place.error(message, token)

    @contextmanager
    def blamed(self, context: str = "") -> Iterator[None]:
        """Gives this entry's place to errors from code that knows nothing of files."""
        try:
            yield
        except ModelError as error:
            token = error.token if isinstance(error, ExpressionError) else ""
            raise self.error(f"{context}{error}", token) from None

    def mismatch(self, expected: str) -> ModelError:
        is_number = type(self.value) in (int, float)
        found = "a number" if is_number else _KINDS.get(type(self.value), type(self.value).__name__)
        return self.error(f"'{excerpt(self.key)}' must be {expected}, not {found}.")

    def text(self, expected: str = "text in quotes") -> str:
        if not isinstance(self.value, str):
            raise self.mismatch(expected)
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.mismatch("true or false")
        return self.value

    def items(self, expected: str) -> list["Entry"]:
        if not isinstance(self.value, list):
            raise self.mismatch(expected)
        return self.value

    def table(
        self, expected: str = "a table", keys: Collection[str] | None = None
    ) -> dict[str, "Entry"]:
        if not isinstance(self.value, dict):
            raise self.mismatch(expected)
        for key, entry in self.value.items():
            if keys is not None and key not in keys:
                hint = suggest(key, keys) or f" The keys here are {', '.join(keys)}."
                raise entry.error(f"unknown key '{excerpt(key)}'.{hint}")
        return self.value

    def member(self, name: str, options: Collection[str], noun: str) -> str:
        """`name`, written in this entry, if it is one of `options`."""
        name = normalize(name).strip()
        if name not in options:
            choices = f" Choose from {excerpt(', '.join(options), 200)}." if options else ""
            raise self.error(f"'{excerpt(name)}' is not {noun}.{suggest(name, options) or choices}")
        return name

    def members(self, options: Collection[str], noun: str) -> tuple[str, ...]:
        names: dict[str, None] = {}
        expected = "a list of names in quotes"
        for item in self.items(expected):
            name = item.member(item.text(expected), options, noun)
            if name in names:
                raise item.error(f"'{name}' is listed twice.")
            names[name] = None
        return tuple(names)

    def expression(self, names: Collection[str], strata: Axes = ()) -> Expression:
        if isinstance(self.value, str):
            with self.blamed():
                return parse(self.value, names, strata)
        if isinstance(self.value, bool) or not isinstance(self.value, numbers.Real):
            raise self.mismatch("a number or an expression in quotes")
        try:
            number = float(self.value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise self.error(f"'{excerpt(self.key)}' must be a finite number, not {number}.")
        return Number(number)

    def number(self, names: Collection[str], hint: str = "") -> float:
        """A number or constant expression. The model's `names` are known, but refused."""
        expression = self.expression(names)
        with self.blamed():
            value = constant_value(expression, {})
        if value is None:
            used = min(names_in(expression), default="t")
            raise self.error(
                f"'{excerpt(self.key)}' must be a number or a constant expression, "
                f"but it uses '{used}'.{hint}"
            )
        return value

    def numbers(self, names: Collection[str], labels: tuple[str, ...]) -> tuple[float, ...]:
        expected = f"a list of {len(labels)} numbers, [{', '.join(labels)}]"
        items = self.items(expected)
        if len(items) != len(labels):
            raise self.error(f"'{self.key}' must be {expected}, but has {len(items)}.")
        return tuple(item.number(names) for item in items)


def entry_of(key: str, value: object, place: Place) -> Entry:
    """A value from Python, which may be an array, as if it were written at `place`."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        value = [entry_of(key, item, place) for item in value]
    elif isinstance(value, dict):
        value = {normalize(str(k)).strip(): entry_of(key, v, place) for k, v in value.items()}
    return Entry(key, value, place)


def read_entries(layout: Layout) -> Entry:
    """The whole file as one table, with its keys normalised."""
    try:
        data = tomllib.loads(layout.toml)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), layout) from None
    except ValueError:
        raise ModelError(f"{layout.label}: a number has too many digits.") from None
    return _located(layout.label, data, (), Place(layout.label), layout)


def _located(key: str, value: object, path: KeyPath, outer: Place, layout: Layout) -> Entry:
    place = layout.places.get(path, outer)
    if isinstance(value, list):
        value = [_located(key, item, (*path, i), place, layout) for i, item in enumerate(value)]
    elif isinstance(value, dict):
        table: dict[str, Entry] = {}
        for written, item in value.items():
            entry = _located(normalize(written).strip(), item, (*path, written), place, layout)
            if entry.key in table:
                raise entry.error(
                    f"'{excerpt(entry.key)}' is given twice: line {table[entry.key].place.first} "
                    "has the same name, typeset differently."
                )
            table[entry.key] = entry
        value = table
    return Entry(key, value, place)


def _syntax_error(message: str, layout: Layout) -> ModelError:
    cause, _, position = message.rpartition(" (at ")
    lines = layout.toml.rstrip().split("\n")
    found = re.match(r"line (\d+)", position)
    line = min(int(found[1]), len(lines)) if found else len(lines)
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return layout.place(line).error("this key or table is given twice.")
    if cause.startswith("Unclosed array"):
        hint = "Is a comma or ']' missing, here or on the line before?"
    else:
        shown = lines[line - 1][:200]
        hint = next((fix for form, fix in _SYNTAX_HINTS.items() if re.search(form, shown)), "")
    cause = excerpt(cause[:1].lower() + cause[1:], 100)
    return layout.place(line).error(f"not valid TOML ({cause}). {hint}".strip())
