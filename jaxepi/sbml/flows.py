"""Reactions and rate rules as flows.

Each is first a set of losses and gains. A loss and a gain at the same rate are one flow, whether
they are of one reaction or not.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Expression, Number
from jaxepi.sbml.algebra import canonical, negated, product, quotient, signed_terms
from jaxepi.sbml.quantities import Quantities


class Flow(NamedTuple):
    source: str
    target: str
    rate: Expression
    origin: Any  # the reaction, if it is of one


def _net_numbers(known: Quantities, reaction: Any) -> Iterator[tuple[str, Expression]]:
    """By species, how many the reaction makes."""
    net: dict[str, float] = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in side:
            if (name := known.name(reference.getSpecies())) not in known.species:
                raise ModelError(f"the reaction '{reaction.getId()}' names no species '{name}'.")
            if name not in known.states or known.elements[name].getBoundaryCondition():
                continue
            if reference.isSetStoichiometryMath():
                number = known.read.number(reference.getStoichiometryMath().getMath())
                yield name, number if sign > 0 else negated(number)
            else:
                count = reference.getStoichiometry()
                net[name] = net.get(name, 0.0) + sign * (1.0 if math.isnan(count) else count)
    yield from ((name, Number(count)) for name, count in net.items() if count)


def _halves(known: Quantities) -> Iterator[Flow]:
    def half(name: str, negative: bool, rate: Expression, origin: Any) -> Flow:
        return Flow(name, "", rate, origin) if negative else Flow("", name, rate, origin)

    for reaction in known.model.getListOfReactions():
        # Each term of a law is a flow. Those of a reversible reaction go both ways.
        for backwards, size in signed_terms(known.law(reaction)):
            for name, number in _net_numbers(known, reaction):
                owners = (known.elements[name], known.model)
                factors = [
                    known.symbol(o.getConversionFactor())
                    for o in owners
                    if o.isSetConversionFactor()
                ]
                for negative, count in signed_terms(number):
                    rate = quotient(product([count, *factors[:1], size]), known.size(name))
                    yield half(name, negative != backwards, rate, reaction)
    for name, change in known.rate_rules().items():
        yield from (half(name, *term, None) for term in signed_terms(change))


def flows_of(known: Quantities) -> list[Flow]:
    flows = list(_halves(known))
    keys, left = [canonical(flow.rate) for flow in flows], {flow.source for flow in flows}
    by_rate: dict[str, list[int]] = {}
    for k, key in enumerate(keys):
        by_rate.setdefault(key, []).append(k)
    taken = set()

    def join(k: int, related: Any) -> None:
        loss = flows[k]
        gains = [
            j
            for j in by_rate[keys[k]]
            if not flows[j].source
            and j not in taken
            and flows[j].target != loss.source
            and related(flows[j])
        ]
        if loss.source and not loss.target and gains:
            # Of several gains, one that nobody ever leaves is only a count.
            taken.add(j := min(gains, key=lambda j: flows[j].target not in left))
            flows[k] = loss._replace(target=flows[j].target)

    def origin(flow: Flow) -> str | None:
        return None if flow.origin is None else flow.origin.getId()

    for k, own in enumerate(map(origin, flows)):
        join(k, lambda gain, own=own: own and origin(gain) == own)
    for k, loss in enumerate(flows):
        if known.changes(loss.rate):  # constant rates may be the same by chance
            join(k, lambda gain: True)
    return [flow for k, flow in enumerate(flows) if k not in taken]
