"""What each of an SBML model's species, parameters and compartments becomes.

A species is a concentration. One that changes continuously is a compartment, one that a rule
assigns is a definition, and any other boundary species is a parameter.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.tree import Expression, Name, Number, Time, names_in, uses_time
from jaxepi.sbml.algebra import ZERO, product, quotient, substituted
from jaxepi.sbml.document import libsbml, unsupported
from jaxepi.sbml.mathml import Reader, bounded

_ROUNDING = 1e-15  # of the largest initial value


def with_mathematics(assignments: Iterable[Any]) -> list[Any]:
    """By the specification, a rule or an assignment without any has no effect."""
    return [each for each in assignments if each.isSetMath()]


class Quantities:
    """Its dictionaries are by the names that are written, which are the ids but for `t`."""

    def __init__(self, model: Any) -> None:
        self.model, self.read = model, Reader(model, self.symbol)
        lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
        self._taken = {
            "t",
            *(each.getId() for listed in (*lists, model.getListOfReactions()) for each in listed),
        }
        self._time = self.unused("t")
        self.elements = {self.name(each.getId()): each for listed in lists for each in listed}
        self.species = [self.name(each.getId()) for each in lists[0]]
        rules = with_mathematics(model.getListOfRules())
        self._assigned = {self.name(r.getVariable()): r for r in rules if r.isAssignment()}
        self._rated = {self.name(r.getVariable()): r for r in rules if r.isRate()}
        starts = with_mathematics(model.getListOfInitialAssignments())
        self._started = {self.name(a.getSymbol()): a for a in starts}
        assignments = (
            a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()
        )
        self.set_by_events = {self.name(a.getVariable()) for a in with_mathematics(assignments)}
        given = {*self._assigned, *self._rated, *self._started, *self.set_by_events}
        for name in sorted(given - set(self.elements)):
            if (reference := model.getSpeciesReference(name)) is None:
                raise ModelError(f"it gives a value to '{name}', but nothing has that name.")
            if name in self._rated or name in self.set_by_events:
                raise _variable_stoichiometry(reference)
        self.states = [name for name in self.elements if self._is_state(name)]
        self.rule, self.start = functools.cache(self._rule), functools.cache(self._start)
        self.varies, self._first = functools.cache(self._varies), functools.cache(self._at_first)
        self.inputs = functools.cache(self._inputs)
        self.local: dict[str, float] = {}  # parameters of kinetic laws, and those that events need
        self._laws: dict[str, Expression] = {}

    def name(self, identifier: str) -> str:
        return self._time if identifier == "t" else identifier

    def unused(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _is_state(self, name: str) -> bool:
        if name in self._rated or name not in self.species or name in self._assigned:
            return name in self._rated
        return not (self.elements[name].getBoundaryCondition() or self.elements[name].getConstant())

    def _is_size(self, name: str) -> bool:
        return self.elements[name].getElementName() == "compartment"

    def _is_plain(self, name: str) -> bool:
        return not any(
            name in group
            for group in (self._assigned, self._rated, self._started, self.set_by_events)
        )

    def size(self, name: str) -> Expression:
        """Of the compartment that a species is in."""
        where = self.name(self.elements[name].getCompartment())
        if where not in self.elements:
            raise ModelError(f"the species '{name}' is in no compartment.")
        return self.symbol(where)

    def _in_amounts(self, name: str) -> bool:
        return name in self.species and self.elements[name].getHasOnlySubstanceUnits()

    def symbol(self, identifier: str) -> Expression:
        """What an id means in SBML's mathematics."""
        if (name := self.name(identifier)) not in self.elements:
            if (reaction := self.model.getReaction(identifier)) is not None:
                return self.law(reaction)
            if (reference := self.model.getSpeciesReference(identifier)) is not None:
                return self.stoichiometry(reference)
            raise ModelError(f"nothing is named '{identifier}'.")
        if self._is_size(name) and self._is_plain(name):
            return Number(self.elements[name].getSize() if self.elements[name].isSetSize() else 1.0)
        if (
            name in self._started
            and not self.varies(name)
            and isinstance(same := self.start(name), Name)
            and name not in self.species
        ):
            return same  # such as COPASI's ModelValue_1
        if self._in_amounts(name) and name in self._assigned and isinstance(self.size(name), Name):
            # Not through the size, whose own rule may read this amount.
            return bounded(self.read.number(self._assigned[name].getMath()))
        return product([Name(name), self.size(name)]) if self._in_amounts(name) else Name(name)

    def stoichiometry(self, reference: Any) -> Expression:
        """Return how many of a species a reaction uses or makes. It may depend on parameters."""
        name = self.name(reference.getId())
        if reference.isSetStoichiometryMath():
            count = self.read.number(reference.getStoichiometryMath().getMath())
        elif name in self._assigned:
            count = self.rule(name)
        elif name in self._started:
            count = self.start(name)
        else:
            count = Number(1.0 if math.isnan(given := reference.getStoichiometry()) else given)
        if self.changes(count):
            raise _variable_stoichiometry(reference)
        return count

    def value_for(self, name: str, node: Any) -> Expression:
        """Mathematics that gives a quantity a value or a rate, in that quantity's own terms."""
        value = self.read.number(node)
        return quotient(value, self.size(name)) if self._in_amounts(name) else value

    def law(self, reaction: Any) -> Expression:
        """Its local parameters become the model's, under their own ids if those are free."""
        if (key := reaction.getId()) not in self._laws:
            if (law := reaction.getKineticLaw()) is None:
                raise ModelError(f"the reaction '{key}' has no kinetic law.")
            local = {}
            for each in map(law.getParameter, range(law.getNumParameters())):
                own = each.getId()
                name = self.unused(f"{own}_{key}" if own in self._taken else own)
                local[own], self.local[name] = (
                    Name(name),
                    _checked(name, each.isSetValue(), each.getValue()),
                )
            self._laws[key] = bounded(self.read.number(law.getMath(), local))
        return self._laws[key]

    def rate_rules(self) -> dict[str, Expression]:
        return {name: self.value_for(name, rule.getMath()) for name, rule in self._rated.items()}

    def _rule(self, name: str) -> Expression:
        return self.value_for(name, self._assigned[name].getMath())

    def _varies(self, name: str) -> bool:
        if name in self._assigned:
            return self.changes(self.rule(name))
        return name in self.states or name in self.set_by_events

    def changes(self, expression: Expression) -> bool:
        return uses_time(expression) or any(map(self.varies, names_in(expression)))

    def is_assigned(self, name: str) -> bool:
        return name in self._assigned

    def written_out(self, expression: Expression, values: Mapping[str, Expression]) -> Expression:
        """Put `values` in the place of their names, also in the rules that an expression reads."""

        def leaf(node: Expression) -> Expression:
            if not isinstance(node, Name) or self.inputs(node).isdisjoint(values):
                return node
            return values.get(node.name) or self.written_out(self.rule(node.name), values)

        return bounded(substituted(expression, leaf))

    def _inputs(self, expression: Expression) -> set[str]:
        """Return the names that an expression reads, also through rules. The time is `t`."""
        names = names_in(expression)
        ruled = (self.inputs(self.rule(name)) for name in names if name in self._assigned)
        return set(names).union(["t"] * uses_time(expression), *ruled)

    def drifts(self, expression: Expression) -> bool:
        """Whether it changes between events."""
        return not self.inputs(expression).isdisjoint(["t", *self.states])

    def at_start(self, expression: Expression) -> Expression:
        """In terms of what never changes."""

        def leaf(node: Expression) -> Expression:
            if isinstance(node, Name) and self.varies(node.name):
                return self.start(node.name)
            return ZERO if isinstance(node, Time) else node

        return bounded(substituted(expression, leaf))

    def _start(self, name: str) -> Expression:
        if name in self.local:
            return Number(self.local[name])
        if name in self._assigned:
            return self.at_start(self.rule(name))
        if name in self._started:
            return self.at_start(self.value_for(name, self._started[name].getMath()))
        element = self.elements[name]
        if self._is_size(name):
            return Number(element.getSize() if element.isSetSize() else 1.0)
        if name not in self.species:
            return Number(_checked(name, element.isSetValue(), element.getValue()))
        if element.isSetInitialAmount():
            return quotient(Number(element.getInitialAmount()), self.at_start(self.size(name)))
        return Number(
            _checked(name, element.isSetInitialConcentration(), element.getInitialConcentration())
        )

    def initial(self) -> dict[str, Expression]:
        """A state that was saved from a run may be below zero by its rounding."""
        starts = {name: self.start(name) for name in self.states}
        numbers = {name: x.value for name, x in starts.items() if isinstance(x, Number)}
        least = -_ROUNDING * max(numbers.values(), default=0.0)
        return starts | {name: ZERO for name, x in numbers.items() if least < x < 0}

    def evaluated(self, expression: Expression) -> float:
        """At the start."""
        value = constant_value(expression, {n: self._first(n) for n in names_in(expression)})
        assert value is not None
        return float(value)

    def _at_first(self, name: str) -> float:
        return self.evaluated(self.start(name))

    def constants(self, used: set[str]) -> tuple[dict[str, float], dict[str, Expression]]:
        """The parameters and the definitions. Those that only SBML needed are left out."""
        parameters, definitions = {}, {}
        for name, element in self.elements.items():
            if name in self.states or (self._is_size(name) and self._is_plain(name)):
                continue
            if name in self._assigned:
                definitions[name] = self.rule(name)
            elif name in self._started and name not in self.set_by_events:
                if name in self.species or self.symbol(element.getId()) == Name(name):
                    definitions[name] = self.start(name)
            elif (
                name in used
                or name in self.species
                or name in self._started
                or self._is_size(name)
                or element.isSetValue()
            ):
                parameters[name] = self._first(name)
        numbers = {
            name: v.value
            for name, v in definitions.items()
            if isinstance(v, Number) and math.isfinite(v.value)
        }
        definitions = {name: value for name, value in definitions.items() if name not in numbers}
        return parameters | numbers | self.local, definitions


def _variable_stoichiometry(reference: Any) -> ModelError:
    reaction = reference.getAncestorOfType(libsbml.SBML_REACTION).getId()
    return unsupported(
        f"variable stoichiometry, such as that of '{reference.getSpecies()}' "
        f"in the reaction '{reaction}'"
    )


def _checked(name: str, is_set: bool, value: float) -> float:
    if not is_set or math.isnan(value):
        raise ModelError(f"'{name}' has no value.")
    return value
