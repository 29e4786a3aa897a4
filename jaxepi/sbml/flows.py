"""Reactions and rate rules as flows.

A reaction is one joint flow, or two if it also runs backwards. Many models are instead encoded term
by term, with a loss in one reaction or rule and the gain in another. Those are joined as well, so
that R0 and the diagram can tell who goes where. Separate reactions are joined by "~>", which keeps
them apart in a stochastic run.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Expression, Number, canonical, names_in
from jaxepi.sbml.algebra import ONE, product, quotient, signed_terms, text, total
from jaxepi.sbml.quantities import Quantities

Side = dict[str, Expression]  # the count of each species


class Flow(NamedTuple):
    sources: Side
    targets: Side
    rate: Expression
    origin: Any  # the reaction, if it is of one
    apart: bool = False

    def __str__(self) -> str:
        sources, targets = (
            " + ".join(name if n == ONE else f"{text(n, 2)} {name}" for name, n in side.items())
            for side in self[:2]
        )
        return f"{sources} {'~>' if self.apart else '->'} {targets}: {text(self.rate)}".strip()

    @property
    def expressions(self) -> list[Expression]:
        return [self.rate, *self.sources.values(), *self.targets.values()]


def _sides(known: Quantities, reaction: Any) -> tuple[Side, Side]:
    """Return how many of each species the reaction uses up, and how many it makes."""
    counts: dict[str, list[Expression]] = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            if (name := known.name(reference.getSpecies())) not in known.species:
                raise ModelError(f"the reaction '{reaction.getId()}' names no species '{name}'.")
            if name in known.states and not known.elements[name].getBoundaryCondition():
                count = product([Number(float(sign)), known.stoichiometry(reference)])
                counts.setdefault(name, []).append(count)
    used: Side = {}
    made: Side = {}
    for name, terms in counts.items():
        owners = (o for o in (known.elements[name], known.model) if o.isSetConversionFactor())
        factors = [known.symbol(owner.getConversionFactor()) for owner in owners][:1]
        net = product([total(terms), *factors])
        value = known.evaluated(net)
        count = (
            Number(abs(value))
            if not names_in(net)
            else product([Number(-1.0)] * (value < 0) + [net])
        )
        if value or names_in(net):
            (used if value < 0 else made)[name] = count
    return used, made


def _directions(
    known: Quantities, reaction: Any, used: Side, made: Side
) -> list[tuple[bool, Expression]]:
    """Split a kinetic law into terms, and mark those that run the reaction backwards.

    An irreversible law such as k X^2 - k X is one rate. But many files fail to mark a reaction as
    reversible, and that shows in a negative term that reads only its products.
    """
    terms = signed_terms(law := known.law(reaction))
    backward = [names_in(size) for negative, size in terms if negative]
    undoes = all(used and read & set(made) and not read & set(used) for read in backward)
    whole = not (reaction.getReversible() or undoes or len(backward) == len(terms))
    return [(False, law)] if whole else terms


def _reactions(known: Quantities) -> Iterator[Flow]:
    for reaction in known.model.getListOfReactions():
        sides = _sides(known, reaction)
        for backwards, size in _directions(known, reaction, *sides) if any(sides) else ():
            yield Flow(*(sides[::-1] if backwards else sides), size, reaction)


def _in_concentrations(known: Quantities, flow: Flow, left: set[str]) -> Flow:
    """Give a reaction's rate in the units of the first species that it changes."""
    # A product that nobody ever leaves may be only a count, so the others come first.
    targets = dict(sorted(flow.targets.items(), key=lambda item: item[0] not in left))
    first = known.size(next(iter(flow.sources | targets)))

    def scaled(side: Side) -> Side:
        return {
            name: count
            if known.size(name) == first
            else quotient(product([count, first]), known.size(name))
            for name, count in side.items()
        }

    return Flow(scaled(flow.sources), scaled(targets), quotient(flow.rate, first), flow.origin)


def flows_of(known: Quantities) -> list[Flow]:
    flows = list(_reactions(known))
    ruled = [
        Flow({name: ONE}, {}, size, None) if negative else Flow({}, {name: ONE}, size, None)
        for name, change in known.rate_rules().items()
        for negative, size in signed_terms(change)
    ]
    left = {name for flow in flows + ruled for name in flow.sources}
    flows = [_in_concentrations(known, flow, left) for flow in flows] + ruled
    gains: dict[Hashable, list[int]] = {}
    for k, flow in enumerate(flows):
        if not flow.sources and known.changes(flow.rate):  # constants may be the same by chance
            gains.setdefault(canonical(flow.rate), []).append(k)
            # Or it might be taken for a counter of some other reaction.
            flows[k] = flow._replace(apart=flow.origin is not None and not left & {*flow.targets})
    taken = set()
    for k, loss in enumerate(flows):
        same = gains.get(canonical(loss.rate), []) if not loss.targets else []
        same = [j for j in same if j not in taken and not {*flows[j].targets} & {*loss.sources}]
        if same:
            taken.add(j := min(same, key=lambda j: not left & {*flows[j].targets}))
            apart = loss.origin is not None or flows[j].origin is not None
            flows[k] = loss._replace(targets=flows[j].targets, apart=apart)
    return [flow for k, flow in enumerate(flows) if k not in taken]


def volumes_of(known: Quantities) -> dict[str, Expression]:
    """Return the size of each changing species' compartment, where that is constant and not one."""
    sizes = {name: known.size(name) for name in known.states if name in known.species}
    return {name: size for name, size in sizes.items() if size != ONE and not known.changes(size)}
