"""Reads [claims]: the formulas and table values that a manuscript prints about its model.

A file's own claims must be sound. An inherited one that no longer fits the model is set aside.
"""

import re
from collections.abc import Callable, Collection
from decimal import Decimal
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.tree import Expression, names_in
from jaxepi.model.spec import Claim, Claims
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.scope import Scope
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt

T = TypeVar("T")

_SUBJECTS = {
    "adjoints": (("compartment",), "a compartment"),
    "controls": (("control",), "a control"),
    "endemic": (("compartment", "definition"), "a compartment or definition"),
    "elasticities": (("parameter", "control"), "a parameter or control"),
}
_KEYS = ("costates", "definitions", "R0", *_SUBJECTS)
_ALONG_A_PATH = ("adjoints", "controls")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")


def read_claims(document: Document, scope: Scope) -> Claims:
    return _Reader(document, scope).claims()


class _Reader:
    def __init__(self, document: Document, scope: Scope) -> None:
        self.scope = scope
        self.label = document.files[0].label
        self.entries = Entry("claims", document.tables["claims"], document.place).table(keys=_KEYS)
        self.names = {*scope.names, "R0"}
        self.taken: set[str] = set()  # inherited claims' names that the model now has
        self.of_costates: set[str] = set()  # costates, and the definitions that use them
        self.skipped: list[str] = []

    def claims(self) -> Claims:
        listed = self.entries.get("costates")
        costates = self.attempt("costates", listed, self.costates) if listed else None
        definitions = self.definitions()
        found = [("R0", "R0", self.entries["R0"])] if "R0" in self.entries else []
        found += [(kind, *item) for kind in _SUBJECTS for item in self.table(kind).items()]
        rows = [
            self.attempt(name if kind == "R0" else f"{kind}.{name}", e, partial(self.claim, kind))
            for kind, name, e in found
        ]
        return Claims(
            costates or (),
            tuple(definitions.items()),
            tuple(filter(None, rows)),
            tuple(self.skipped),
        )

    def table(self, key: str) -> dict[str, Entry]:
        return self.entries[key].table() if key in self.entries else {}

    def inherited(self, entry: Entry) -> bool:
        return entry.place.label != self.label

    def attempt(self, title: str, entry: Entry, read: Callable[[Entry], T]) -> T | None:
        try:
            return read(entry)
        except ModelError as error:
            if not self.inherited(entry):
                raise
            self.skipped.append(f"{title} ({str(error).splitlines()[0]})")
            return None

    def declare(self, name: str, entry: Entry) -> str:
        if not name.isidentifier():
            raise entry.error(f"'{excerpt(name)}' cannot be a name: use letters, digits and '_'.")
        if name in self.scope.names:
            self.taken.add(name)
            raise entry.error(f"'{name}' is already a {self.scope.names[name]}. Rename one.")
        if name in self.names or name == "t":
            raise entry.error(f"'{name}' already has a meaning in claims. Choose another name.")
        self.names.add(name)
        return name

    def costates(self, entry: Entry) -> tuple[str, ...]:
        expected = "a list of names in quotes"
        items, compartments = entry.items(expected), self.scope.of_kind("compartment")
        missing = len(compartments) - len(items)
        # New compartments come last, so an inherited list still names the first ones.
        if missing < 0 or (missing and not self.inherited(entry)):
            raise entry.error(
                f"'costates' needs a name for each of {excerpt(', '.join(compartments), 200)}, "
                f"in that order, but has {len(items)}."
            )

        def read(item: Entry) -> str:
            return self.declare(normalize(item.text(expected)).strip(), item)

        names = tuple(self.attempt("costates", item, read) or "" for item in items)
        self.of_costates |= set(names)
        return names

    def expression(self, entry: Entry) -> Expression:
        tree = entry.expression(self.names)
        with entry.blamed():
            constant_value(tree, {})
        if self.inherited(entry) and (clash := names_in(tree) & self.taken):
            raise entry.error(f"'{min(clash)}' now means something else.")
        self.scope.used |= names_in(tree)
        return tree

    def definitions(self) -> dict[str, Expression]:
        entries = {
            name: entry
            for name, entry in self.table("definitions").items()
            if self.attempt(f"definitions.{name}", entry, partial(self.declare, name))
        }
        # Losing one definition may lose those that use it, so read until none is lost.
        while True:
            read = {
                name: self.attempt(f"definitions.{name}", e, lambda e: self.expression(_formula(e)))
                for name, e in entries.items()
            }
            trees = {name: tree for name, tree in read.items() if tree is not None}
            needs = {name: sorted(names_in(tree) & trees.keys()) for name, tree in trees.items()}
            lost = entries.keys() - trees.keys()
            if not lost:
                try:
                    order = list(TopologicalSorter(needs).static_order())
                    break
                except CycleError as error:
                    cycle = error.args[1][::-1]
                lost = set(cycle)
                for name in cycle[1:]:
                    self.attempt(f"definitions.{name}", entries[name], partial(_refuse, cycle))
            self.names -= lost
            entries = {name: entry for name, entry in entries.items() if name not in lost}
        for name in order:
            if names_in(trees[name]) & self.of_costates:
                self.of_costates.add(name)
        return {name: trees[name] for name in order}

    def claim(self, kind: str, entry: Entry) -> Claim:
        if kind in _SUBJECTS:
            kinds, noun = _SUBJECTS[kind]
            entry.member(entry.key, self.scope.of_kind(*kinds), noun)
        if kind in _ALONG_A_PATH and "costates" not in self.entries:
            raise entry.error(
                f"[claims.{kind}] needs the names of the costates, in compartment order: "
                'put costates = ["l1", "l2", ...] in [claims].'
            )
        formula = _formula(entry)
        tree = self.expression(formula)
        if kind not in _ALONG_A_PATH and (used := names_in(tree) & self.of_costates):
            raise formula.error(f"'{min(used)}' involves a costate, which has no value here.")
        text = _as_written(formula)
        digits = text.replace(" ", "")
        # A costate's rate or a control has no value without a state, so there 0 is a formula.
        plain = kind not in _ALONG_A_PATH and _PLAIN.fullmatch(digits)
        unit = float(f"1e{Decimal(digits).as_tuple().exponent}") if plain else None
        keys = entry.table() if isinstance(entry.value, dict) else {}
        source, note = (_remark(keys, key) for key in ("source", "note"))
        return Claim(kind, entry.key, tree, text, unit, source, note, self.inherited(entry))


def _refuse(cycle: Collection[str], entry: Entry) -> None:
    raise entry.error(
        f"definitions depend on each other in a cycle: {excerpt(' -> '.join(cycle), 200)}."
    )


def _formula(entry: Entry) -> Entry:
    if not isinstance(entry.value, dict):
        return entry
    keys = entry.table(keys=("formula", "source", "note"))
    if "formula" not in keys:
        raise entry.error(f"the claim '{excerpt(entry.key)}' needs a 'formula'.")
    return keys["formula"]


def _remark(keys: dict[str, Entry], key: str) -> str:
    text = " ".join(keys[key].text().split()) if key in keys else ""
    return "".join(filter(str.isprintable, text))


def _as_written(entry: Entry) -> str:
    """TOML drops a bare number's trailing zeros, which give its precision; its line has them."""
    if isinstance(entry.value, str):
        return " ".join(normalize(entry.value).split())
    line = normalize(entry.place.lines[entry.place.first - 1])
    pattern = rf"(?<!\w){re.escape(entry.key)}[\"']?\s*=\s*({_PLAIN.pattern})"
    written = (found for found in re.findall(pattern, line) if float(found) == entry.value)
    return next(written, repr(entry.value))
