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
Summand = tuple[tuple[int, ...], Hashable]  # the axes that a term is summed over, and its key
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


def _key(term: Factors) -> Hashable:
    """Return a key that is equal for products of the same factors."""
    return canonical(Apply("*", term))


class _Search:
    """The flows of one file, with their rates multiplied out."""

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
        self.volumes = dict(structure.volumes)
        self.rates = [collections.Counter(map(_key, self.terms(flow.rate))) for flow in self.flows]
        self.by_first_term = collections.defaultdict[Hashable, list[int]](list)
        self.departures: dict[str, list[int]] = {}  # out of the system, by their one source
        for j, flow in enumerate(self.flows):
            if flow.sources:
                self.by_first_term[next(iter(self.rates[j]))].append(j)
            if not flow.targets and len(flow.sources) == 1 and flow.sources[0].is_single:
                self.departures.setdefault(flow.sources[0].name, []).append(j)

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
        for open_sums in (False, True):
            left, found = self.summands(self.flows[k].rate, open_sums), []
            candidates = {(j, summed) for summed, key in left for j in self.by_first_term[key]}
            # The longest rates go first, as a short one may be a part of them.
            for j, summed in sorted(candidates, key=lambda c: (-self.rates[c[0]].total(), c)):
                needed = collections.Counter({(summed, key): n for key, n in self.rates[j].items()})
                while j not in regrouped and self.can_count(target, j, summed) and needed <= left:
                    left -= needed
                    found.append(Counter(k, j, summed))
            if not left:
                return found
        return []

    def summands(self, rate: Expression, open_sums: bool) -> collections.Counter[Summand]:
        """Count a rate's terms. With `open_sums`, a `sum(...)` gives the terms inside it."""
        found = collections.Counter[Summand]()
        for term in self.terms(rate):
            sums = list(self.applications(term, "sum")) if open_sums else []
            if len(sums) != 1:
                found[(), _key(term)] += 1
                continue
            (inside, *places), outside = sums[0][0].arguments, sums[0][1]
            found.update((_places(tuple(places)), _key(outside + t)) for t in self.terms(inside))
        return found

    def can_count(self, counter: str, j: int, summed: tuple[int, ...]) -> bool:
        """Whether a counter has the groups and units of a flow's rate, summed over these axes."""
        source = self.flows[j].sources[0]
        rank = len(self.axes.get(source.name, ())) + len(source.pooled) - len(summed)
        same_units = self.volumes.get(counter) == self.volumes.get(source.name)
        return same_units and rank == len(self.axes.get(counter, ()))

    def moves(self, k: int) -> Iterator[GroupMove]:
        """Yield the terms of an arrival that bring people from other groups.

        Such a term applies `previous` or `@` to a compartment whose departures use the same matrix,
        or the parameters inside that `previous`. Any other may be a birth or an infection.
        """
        over = self.axes.get(self.flows[k].targets[0].name)
        alike = [n for n in self.compartments if n in self.departures and self.axes.get(n) == over]

        def values_in(*parts: Expression) -> set[str]:
            used = dependencies(self.defined, Apply("+", parts))
            return used - {*self.defined, *self.compartments}

        for term in self.terms(self.flows[k].rate):
            for carried, outside in self.applications(term, "previous", "@"):
                *matrix, operand, place = carried.arguments
                for inside in self.terms(operand):
                    used = values_in(*(matrix or inside))
                    for source in (name for name in alike if Name(name) in inside):
                        leaving = tuple(self.departures[source])
                        if not used or used & values_in(*(self.flows[j].rate for j in leaving)):
                            factors = Apply("*", (Number(1.0), *outside)), Apply("*", inside)
                            axis = _places((place,))[0]
                            yield GroupMove(k, source, leaving, axis, *factors, *matrix)
                            break
