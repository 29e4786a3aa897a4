"""Counters, such as "-> C: sigma * E" beside "E -> I: sigma * E", which go up as people move.

Drawn apart, a counter would have the right mean, but would not be the number who moved.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.expressions.evaluate import dependencies
from jaxepi.expressions.tree import Apply, Expression, Name, Number
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.literals import is_literal


class Counter(NamedTuple):
    """A term of an arrival that is written as another flow's rate is, but perhaps for numbers."""

    arrival: int  # among the flows
    counted: int  # likewise
    summed: tuple[int, ...]  # the axes of that rate which the counter lacks
    holds: Bool[Array, ""]  # whether the numbers agree too: they are inputs of the compiled code

    def of(self, amounts: list[Array]) -> Array:
        return jnp.where(self.holds, amounts[self.counted].sum(self.summed), 0.0)


def _addends(rate: Expression, defined: Mapping[str, Expression]) -> Iterator[Expression]:
    """Each definition is opened once."""
    pending, unopened = [rate], dict(defined)
    while pending:
        match pending.pop():
            case Name(name) if name in unopened:
                pending.append(unopened.pop(name))
            case Apply("+", parts):
                pending += parts
            case term:
                yield term


def _form(rate: Expression) -> tuple[str, list[Expression]]:
    """A text that ignores the order of sums and products, and the numbers that it leaves out."""
    if is_literal(rate):
        return "#", [rate]
    if not isinstance(rate, Apply):
        return str(rate.name if isinstance(rate, Name) else hash(rate)), []
    parts = list(map(_form, rate.arguments))
    if rate.function in ("+", "*"):
        parts.sort(key=lambda part: part[0])
    text = f"{rate.function}({','.join(text for text, _ in parts)})"
    return text, [number for _, numbers in parts for number in numbers]


def counters_of(model: Model, regrouped: Collection[int]) -> list[Counter]:
    """Only into a compartment that no rate reads, since equal rates may be a coincidence.

    The `regrouped` flows are not drawn as they are written, and so cannot be counted.
    """
    if not isinstance(model, FileModel):
        return []
    flows, defined = model.structure.flows, dict(model.structure.definitions)
    read = dependencies(defined, Apply("+", tuple(flow.rate for flow in flows)))
    active, scope = {*read, *model.infected, *(f.source for f in flows)}, model.scope(0.0, {}, {})

    def form(rate: Expression) -> tuple[str, list[Expression]]:
        while isinstance(rate, Name) and rate.name in defined:
            rate = defined[rate.name]
        return _form(rate)

    def matches(k: int, term: Expression) -> Iterator[Counter]:
        summed: tuple[int, ...] = ()
        if isinstance(term, Apply) and term.function == "sum":
            term, *places = term.arguments
            summed = tuple(int(place.value) for place in places if isinstance(place, Number))
        (text, numbers), free = form(term), jnp.array(True)
        for j, flow in enumerate(flows):
            if flow.source and j not in regrouped and (other := form(flow.rate))[0] == text:
                pairs = zip(numbers, other[1], strict=True)
                agree = jnp.array([scope(a) == scope(b) for a, b in pairs], bool).all()
                yield Counter(k, j, summed, free & agree)
                free &= ~agree

    def counted(k: int) -> list[Counter]:
        """Every term or none, as a term that is left over may be negative."""
        whole = list(matches(k, flows[k].rate))
        addends = _addends(flows[k].rate, defined)
        terms = [whole] if whole else [list(matches(k, term)) for term in addends]
        if not all(terms):
            return []
        complete = jnp.array([jnp.array([c.holds for c in term]).any() for term in terms]).all()
        return [c._replace(holds=c.holds & complete) for term in terms for c in term]

    found = list[Counter]()
    for k, flow in enumerate(flows):
        if flow.source is None and flow.target not in active and k not in regrouped:
            found += counted(k)
    return found
