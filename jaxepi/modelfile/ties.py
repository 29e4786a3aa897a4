"""Finds the flows that a file writes apart, though they are one event.

A counter is written as an arrival, "-> C: sigma * E" beside "E -> I: sigma * E". Ageing and
migration are written as a departure and an arrival. The equations are the same either way, but a
stochastic run must draw each as one joint flow, or counts would disagree and totals would wander.
Both are found by multiplying an arrival's rate out, and comparing its terms with the other flows.
"""

import collections
import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import replace

from jaxepi.expressions.tree import (
    Apply,
    Expression,
    Name,
    Number,
    canonical,
    dependencies,
    names_in,
)
from jaxepi.model.spec import Counter, GroupMove, Structure

Factors = tuple[Expression, ...]
_MOST_FACTORS = 4096  # in a rate that is multiplied out


def with_ties(structure: Structure) -> Structure:
    arrivals = [
        k
        for k, flow in enumerate(structure.flows)
        if not (flow.sources or flow.apart) and len(flow.targets) == 1 and flow.targets[0].is_single
    ]
    if not arrivals:
        return structure
    search = _Search(structure)
    moves = [move for k in arrivals if structure.strata for move in search.moves(k)]
    # These are not drawn as they are written, and so cannot be counted.
    regrouped = {k for move in moves for k in (move.arrival, *move.departures)}
    counters = [c for k in arrivals if k not in regrouped for c in search.counters(k, regrouped)]
    return replace(structure, moves=tuple(moves), counters=tuple(counters))


def _places(arguments: tuple[Expression, ...]) -> tuple[int, ...]:
    return tuple(int(place.value) for place in arguments if isinstance(place, Number))


class _Search:
    def __init__(self, structure: Structure) -> None:
        self.flows, self.axes = structure.flows, dict(structure.axes)
        self.defined, self.compartments = dict(structure.definitions), structure.compartments
        self.varying, self.opened = set(self.compartments), dict[str, list[Factors]]()
        for name, definition in structure.definitions:
            self.opened[name] = self.terms(definition)
            if names_in(definition) & self.varying:
                self.varying.add(name)
        read = dependencies(self.defined, Apply("+", tuple(flow.rate for flow in self.flows)))
        self.active = {*read, *structure.infected, *(e.name for f in self.flows for e in f.sources)}

    def terms(self, rate: Expression) -> list[Factors]:
        """Multiply a rate out. A sum without compartments stays one factor."""
        found: list[Factors] = [(rate,)]
        match rate:
            case Name(name) if name in self.opened:
                return self.opened[name]
            case Apply("+", parts) if names_in(rate) & self.varying:
                found = [term for part in parts for term in self.terms(part)]
            case Apply("*", parts):
                sums = list(map(self.terms, parts))
                if math.prod(map(len, sums)) <= _MOST_FACTORS:
                    found = [sum(chosen, ()) for chosen in itertools.product(*sums)]
            case Apply("/", (above, below)):
                found = [(*term, Apply("/", (Number(1.0), below))) for term in self.terms(above)]
        return found if sum(map(len, found)) <= _MOST_FACTORS else [(rate,)]

    def applications(self, term: Factors, *functions: str) -> Iterator[tuple[Apply, Factors]]:
        """Yield each factor that applies one of these functions, with the other factors."""
        for n, factor in enumerate(term):
            if isinstance(factor, Apply) and factor.function in functions:
                yield factor, term[:n] + term[n + 1 :]

    def counters(self, k: int, regrouped: set[int]) -> list[Counter]:
        """Return the flows whose rates add up to this arrival's, or none if any term is left over.

        The target must be one that no rate reads, since equal rates may be a coincidence.
        """
        if (target := self.flows[k].targets[0].name) in self.active:
            return []

        def key(term: Factors, summed: tuple[int, ...]) -> tuple[tuple[int, ...], Hashable]:
            return summed, canonical(Apply("*", term))

        for open_sums in (False, True):
            left = collections.Counter[tuple[tuple[int, ...], Hashable]]()
            for term in self.terms(self.flows[k].rate):
                sums = list(self.applications(term, "sum")) if open_sums else []
                if len(sums) != 1:
                    left[key(term, ())] += 1
                    continue
                (inside, *places), outside = sums[0][0].arguments, sums[0][1]
                left.update(key(outside + t, _places(tuple(places))) for t in self.terms(inside))
            others = [j for j, flow in enumerate(self.flows) if flow.sources and j not in regrouped]
            rates, found = {j: self.terms(self.flows[j].rate) for j in others}, []
            for j, summed in itertools.product(
                sorted(others, key=lambda j: -len(rates[j])), sorted({s for s, _ in left})
            ):
                source = self.flows[j].sources[0]
                rank = len(self.axes.get(source.name, ())) + len(source.pooled)
                needed = collections.Counter(key(term, summed) for term in rates[j])
                while needed <= left and rank - len(summed) == len(self.axes.get(target, ())):
                    left -= needed
                    found.append(Counter(k, j, summed))
            if not left:
                return found
        return []

    def moves(self, k: int) -> Iterator[GroupMove]:
        """Yield the terms of an arrival that bring people from other groups.

        Such a term applies `previous` or `@` to a compartment whose departures use the same matrix,
        or the parameters inside that `previous`. Any other may be a birth or an infection.
        """
        over = self.axes.get(self.flows[k].targets[0].name)
        departures: dict[str, list[int]] = {}
        for j, flow in enumerate(self.flows):
            if not flow.targets and len(flow.sources) == 1 and flow.sources[0].is_single:
                departures.setdefault(flow.sources[0].name, []).append(j)
        alike = [n for n in self.compartments if n in departures and self.axes.get(n) == over]

        def values_in(*parts: Expression) -> set[str]:
            used = dependencies(self.defined, Apply("+", parts))
            return used - {*self.defined, *self.compartments}

        for term in self.terms(self.flows[k].rate):
            for carried, outside in self.applications(term, "previous", "@"):
                *matrix, operand, place = carried.arguments
                for inside in self.terms(operand):
                    used = values_in(*(matrix or inside))
                    for source in (name for name in alike if Name(name) in inside):
                        leaving = tuple(departures[source])
                        if not used or used & values_in(*(self.flows[j].rate for j in leaving)):
                            factors = Apply("*", (Number(1.0), *outside)), Apply("*", inside)
                            axis = _places((place,))[0]
                            yield GroupMove(k, source, leaving, axis, *factors, *matrix)
                            break
