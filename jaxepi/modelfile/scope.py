"""The names of a model, what each depends on, and the expressions that have been read."""

from collections.abc import Mapping
from enum import Flag, auto
from graphlib import CycleError, TopologicalSorter

from jaxepi.expressions.constants import constant_value, switch_times
from jaxepi.expressions.parser import parse
from jaxepi.expressions.shapes import Shaped, shaped, spread
from jaxepi.expressions.tree import Expression, Name, Number, Series, Time, names_in
from jaxepi.limits import MAX_DEFINITION_DEPTH
from jaxepi.modelfile.data_files import series_from_file
from jaxepi.modelfile.document import Document
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.strata import read_strata
from jaxepi.strata import Axes
from jaxepi.text.suggest import excerpt


class Varies(Flag):
    """What an expression depends on besides parameters."""

    NEVER = 0
    TIME = auto()
    NONLINEARLY = auto()  # not of the form a + b * t, even between the switches of mod and floor
    STATE = auto()
    CONTROL = auto()


_DECLARING_TABLES = {
    "initial": ("compartment", Varies.STATE),
    "parameters": ("parameter", Varies.NEVER),
    "controls": ("control", Varies.CONTROL),
    "definitions": ("definition", Varies.NEVER),  # until its expression is read
}


def _set_by_events(document: Document) -> dict[str, str]:
    events = (event.value for event in document.tables["events"].values())
    tables = (keys["set"].value for keys in events if isinstance(keys, dict) and "set" in keys)
    names = (name for table in tables if isinstance(table, dict) for name in table)
    return {name: name for name in names if name in document.tables["parameters"]}


class Scope:
    def __init__(self, document: Document) -> None:
        self.names: dict[str, str] = {}  # each name's kind
        self.definitions: dict[str, Expression] = {}  # each after those that it uses
        self.used: set[str] = set()
        self.strata = read_strata(document.tables["strata"])
        self.axes: dict[str, Axes] = {}  # filled in as each name's value is read
        self.derived: set[str] = set()  # compartments whose initial value is an expression
        self.data_files: dict[str, str] = {}  # the text of each, by path
        self.decides = bool(document.tables["decisions"])
        self._latches = _set_by_events(document)  # by name, a set parameter that it depends on
        self._entries: dict[str, Entry] = {}
        self._varies: dict[str, Varies] = {}
        self._expressions: list[tuple[Entry, Expression]] = []
        for table, (kind, varies) in _DECLARING_TABLES.items():
            for name, entry in document.tables[table].items():
                self._declare(name, kind, entry)
                self._varies[name] = varies
        for name, entry in document.tables["strata"].items():
            if name in self.names:
                raise entry.error(f"'{name}' is both a stratum and a {self.names[name]}.")
        self._read_definitions(document.tables["definitions"])

    def _declare(self, name: str, kind: str, entry: Entry) -> None:
        if not name.isidentifier():
            raise entry.error(
                f"'{excerpt(name)}' cannot be a name: use letters, digits and '_', "
                "and do not start with a digit."
            )
        if name in self.names:
            first = self._entries[name].place
            raise entry.error(
                f"'{name}' is both a {kind} and a {self.names[name]} "
                f"({first.label}, line {first.first}). Rename one."
            )
        self.names[name], self._entries[name] = kind, entry

    def _read_definitions(self, entries: dict[str, Entry]) -> None:
        trees = {
            name: series_from_file(entry, self.strata, self.data_files)
            if isinstance(entry.value, dict)
            else entry.expression(self.names, self.strata)
            for name, entry in entries.items()
        }
        zeros = {
            t.day_zero: name for name, t in trees.items() if isinstance(t, Series) and t.day_zero
        }
        if len(zeros) > 1:
            listed = " and ".join(f"{zero} in '{name}'" for zero, name in zeros.items())
            raise entries[list(zeros.values())[1]].error(
                f"time zero is {listed}. Give every series the same 'day_zero'."
            )
        # Sorted, so that the order, and with it the compiled code, is the same in every run.
        needs = {name: sorted(n for n in names_in(trees[name]) if n in trees) for name in trees}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise entries[cycle[0]].error(
                f"definitions depend on each other in a cycle: {excerpt(' -> '.join(cycle), 200)}."
            ) from None
        depth: dict[str, int] = {}
        for name in order:
            depth[name] = 1 + max((depth[need] for need in needs[name]), default=0)
            if depth[name] > MAX_DEFINITION_DEPTH:
                raise entries[name].error(
                    f"definitions build on each other more than {MAX_DEFINITION_DEPTH} deep."
                )
            self.definitions[name] = trees[name]
            self._varies[name] = self.varies(trees[name], entries[name])
            self.used |= names_in(trees[name])
            if latch := self.latch_in(trees[name]):
                self._latches[name] = latch

    def latch_in(self, expression: Expression) -> str:
        """A parameter that it depends on and that an event sets, if there is one."""
        names = names_in(expression) if self._latches else ()
        return min((self._latches[name] for name in names if name in self._latches), default="")

    def of_kind(self, *kinds: str) -> dict[str, str]:
        return {name: kind for name, kind in self.names.items() if kind in kinds}

    def shape_definitions(self, *, varying: bool) -> None:
        """In two rounds, since a compartment may take its axes from a constant definition."""
        for name, expression in self.definitions.items():
            if bool(self._varies[name]) == varying:
                found = self.shaped(expression, self._entries[name])
                self.definitions[name], self.axes[name] = found

    def shaped(self, expression: Expression, entry: Entry) -> Shaped:
        with entry.blamed():
            return shaped(expression, self.axes, self.strata)

    def read(self, entry: Entry, subject: str, axes: Axes = ()) -> Expression:
        """The checked expression of `entry`, over exactly these axes."""
        found = self.read_shaped(entry)
        with entry.blamed():
            return spread(found, axes, subject)

    def read_shaped(self, entry: Entry, text: str | None = None) -> Shaped:
        """The checked expression of `entry`, or of `text`, which is a part of it."""
        if text is None:
            expression = entry.expression(self.names, self.strata)
        else:
            with entry.blamed():
                expression = parse(text, self.names, self.strata)
        self.varies(expression, entry)
        self.used |= names_in(expression)
        found = self.shaped(expression, entry)
        self._expressions.append((entry, found.expression))
        return found

    def culprit(self, expression: Expression, varies: Varies) -> str:
        """A compartment, control or `t` through which `expression` varies in this way."""
        while name := min(
            (n for n in names_in(expression) if self._varies[n] & varies), default=""
        ):
            if name not in self.definitions:
                return f"the {self.names[name]} '{name}'"
            expression = self.definitions[name]
        return "the time 't'"

    def varies(self, expression: Expression, entry: Entry) -> Varies:
        """Also refuses a switch whose time is not known before the model is run."""
        if isinstance(expression, Number):
            return Varies.NEVER
        if isinstance(expression, Time):
            return Varies.TIME
        if isinstance(expression, Series):
            return Varies.TIME | Varies.NONLINEARLY
        if isinstance(expression, Name):
            return self._varies[expression.name]
        function = expression.function
        parts = [self.varies(argument, entry) for argument in expression.arguments]
        if function in ("step", "piecewise", "interpolate", "floor", "mod"):
            self._check_switch(function, list(zip(expression.arguments, parts, strict=True)), entry)
        varying = [part for part in parts if part]
        whole = Varies.NEVER
        for part in varying:
            whole |= part
        linear = (
            function in ("+", "neg", "floor", "mod")
            or (function == "*" and len(varying) == 1)
            or (function == "/" and not parts[1])
        )
        return whole if linear or not whole else whole | Varies.NONLINEARLY

    def _check_switch(
        self, function: str, arguments: list[tuple[Expression, Varies]], entry: Entry
    ) -> None:
        clock, varies = arguments[0]
        if moving := varies & (Varies.STATE | Varies.CONTROL):
            raise entry.error(
                f"{function} can switch only on time, but its first argument depends on "
                f"{self.culprit(clock, moving)}. Use a smooth switch, such as "
                "(1 + tanh((x - threshold) / width)) / 2, or an event with 'when'.",
                function,
            )
        if varies & Varies.NONLINEARLY:
            raise entry.error(
                f"the first argument of {function} must be linear in t, such as t - 30 or t / 7.",
                function,
            )
        times = arguments[1:] if function == "mod" else switch_times(function, arguments)
        for time, varies in times:
            if varies:
                raise entry.error(
                    f"the times in {function} may use only parameters, but one depends on "
                    f"{self.culprit(time, varies)}.",
                    function,
                )

    def constants(self, parameters: Mapping[str, float], context: str = "") -> dict[str, float]:
        """The parameters and constant definitions, once every expression is sound with them."""
        values = dict(parameters)
        for name, expression in self.definitions.items():
            with self._entries[name].blamed(context):
                value = constant_value(expression, values)
            if value is not None:
                values[name] = value
        for entry, expression in self._expressions:
            with entry.blamed(context):
                constant_value(expression, values)
        return values
