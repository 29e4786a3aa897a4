"""Ageing and migration, which a file writes as departures and arrivals, as moves of one person.

Drawn apart, the two would have the right means, but a total would wander, and a case that
travelled would vanish while another turned up.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.expressions.evaluate import Scope, dependencies
from jaxepi.expressions.tree import Apply, Expression, Name, Number
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.stochastic.routes import Route, remainder, rounding

Factors = tuple[Expression, ...]
_MOST_TERMS, _DEEPEST = 64, 4  # in a rate; definitions within definitions


class Move(NamedTuple):
    """The term `outside * previous(inside)` or `outside * (matrix @ inside)` of an arrival."""

    route: Route
    arrival: int  # among the flows
    departures: list[int]  # likewise
    outside: Factors
    inside: Factors
    matrix: Expression | None

    def rate(self, scope: Scope) -> Array:
        route = self.route
        outside, inside = (
            jnp.asarray(math.prod(map(scope, side))) for side in (self.outside, self.inside)
        )
        if self.matrix is None:
            assert route.onward is not None
            last = jnp.indices(route.shape)[route.onward] == route.shape[route.onward] - 1
            ahead = route.at_target(jnp.broadcast_to(outside, route.shape))
            return jnp.where(last, 0.0, inside * ahead)
        (to,), _ = route.pooled
        groups = route.shape[:to] + route.shape[to + 1 :]
        matrix = jnp.expand_dims(scope(self.matrix).T, range(2, 1 + len(route.shape) - to))
        return route.at_source(inside) * matrix * route.at_target(jnp.broadcast_to(outside, groups))


def _terms(
    rate: Expression, defined: Mapping[str, Expression], people: Collection[str], depth: int = 0
) -> list[Factors]:
    """Multiplied out, as far as compartments take part."""

    def within(part: Expression, deeper: int = 0) -> list[Factors]:
        return _terms(part, defined, people, depth + deeper)

    found: Iterator[Factors] = iter([(rate,)])
    match rate if dependencies(defined, rate) & set(people) else None:
        case Name(name) if name in defined and depth < _DEEPEST:
            return within(defined[name], 1)
        case Apply("+", parts):
            found = itertools.chain(*map(within, parts))
        case Apply("*", parts):
            found = (sum(each, ()) for each in itertools.product(*map(within, parts)))
        case Apply("/", (above, below)):
            found = ((*each, Apply("/", (Number(1.0), below))) for each in within(above))
    return list(itertools.islice(found, _MOST_TERMS))


def moves_of(model: Model, flows: Sequence[Route]) -> list[Move]:
    """An arrival is a move if it is from a compartment whose departures use its matrix, or the
    parameters inside its `previous`. Otherwise it may be a birth or an infection."""
    if not (isinstance(model, FileModel) and model.axes):
        return []
    written, defined = model.structure.flows, dict(model.structure.definitions)
    named = {*model.parameters, *model.held}

    def values_in(*parts: Expression) -> set[str]:
        return dependencies(defined, Apply("+", parts)) & named

    departures = {
        name: leaving
        for name in model.compartments
        if (leaving := [k for k, flow in enumerate(flows) if flow[:2] == (name, None)])
    }

    def moves(k: int, carried: Apply, outside: Factors) -> Iterator[Move]:
        *left, operand, place = carried.arguments
        assert isinstance(place, Number)
        matrix, axis, into = left[0] if left else None, int(place.value), flows[k]
        route = into._replace(onward=axis)
        if matrix:  # from each group, to each
            wider = into.shape[: axis + 1] + into.shape[axis:]
            route = into._replace(shape=wider, pooled=((axis + 1,), (axis,)))
        alike = [n for n in departures if model.axes.get(n) == model.axes[str(into.target)]]
        for inside in _terms(operand, defined, model.compartments):
            used = values_in(*(left or inside))
            for source in (name for name in alike if Name(name) in inside):
                leaving = departures[source]
                if not used or used & values_in(*(written[j].rate for j in leaving)):
                    yield Move(route._replace(source=source), k, leaving, outside, inside, matrix)
                    break

    found = list[Move]()
    for k, flow in enumerate(written):
        for term in _terms(flow.rate, defined, model.compartments) if flow.source is None else ():
            for n, factor in enumerate(term):
                if isinstance(factor, Apply) and factor.function in ("previous", "@"):
                    found += moves(k, factor, term[:n] + term[n + 1 :])
    return found


def paired(rates: Sequence[Array], moves: Sequence[Move], scope: Scope) -> list[Array]:
    """The flows' rates without the moves, and then the moves'. No mean changes."""
    left, wholes, moving = list(rates), dict[int, Array](), []
    for move in moves:
        route, rate = move.route, move.rate(scope)
        first, *others = move.departures
        for k in others:  # nothing tells one way of leaving from another
            left[first], left[k] = left[first] + left[k], jnp.zeros_like(left[k])
        wholes = {k: left[k] for k in (first, move.arrival)} | wholes
        leaves, arrives = (left[k] + rounding() * wholes[k] for k in (first, move.arrival))
        fits = route.at_source(route.leaving(rate) <= leaves) & (rate >= 0)
        fits &= route.at_target(route.arriving(rate) <= arrives)
        moving.append(rate := jnp.where(fits, rate, 0.0))
        left[first] -= route.leaving(rate)
        left[move.arrival] -= route.arriving(rate)
    for k, whole in wholes.items():
        left[k] = remainder(left[k], whole)
    return left + moving


def unpaired(routes: Sequence[Route], rates: Sequence[Array]) -> Bool[Array, " routes"]:
    """The arrivals that put into other groups just as many as some departure takes."""
    arrays = [pair for pair in zip(routes, rates, strict=True) if pair[1].size > 1]
    departures = [rate for route, rate in arrays if route.target is None]

    def mirrors(arrival: Array, departure: Array) -> Array:
        allowed = rounding() * departure.sum()
        same_total = jnp.abs(arrival.sum() - departure.sum()) < allowed
        return same_total & (jnp.abs(arrival - departure).sum() > allowed)

    def is_move(route: Route, rate: Array) -> Array:
        alike = [d for d in departures if route.source is None and d.shape == rate.shape]
        return jnp.array([mirrors(rate, departure) for departure in alike], bool).any()

    return jnp.array(list(map(is_move, routes, rates)))
