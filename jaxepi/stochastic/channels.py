"""A model's flows as channels, each of which moves one person at a time."""

import math
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import as_of, unlatched
from jaxepi.model.layout import Values
from jaxepi.stochastic.counters import counters_of
from jaxepi.stochastic.moves import moves_of, paired
from jaxepi.stochastic.routes import remainder, routes_of

NO_FLOW = -1
_ROUNDING = 1e-10  # a negative rate this small is zero


class Channels:
    """The model is `latched`. Its flows come first, and then the moves between groups."""

    def __init__(self, model: Model) -> None:
        self.model, self.flows = model, routes_of(unlatched(model))
        self._moves = moves_of(unlatched(model), self.flows)
        regrouped = {k for move in self._moves for k in (move.arrival, *move.departures)}
        self._counters = counters_of(unlatched(model), regrouped)
        self.routes = [*self.flows, *(move.route for move in self._moves)]
        self.size, sick = sum(math.prod(route.shape) for route in self.routes), model.infected
        entering = [route.target in sick and route.source not in sick for route in self.routes]
        caught = [e and r.source is not None for e, r in zip(entering, self.routes, strict=True)]
        self.infects = caught if any(caught) else entering  # as in a process of birth and death

    def _written(self, t: Time, x: Values, u: Values) -> tuple[list[Array], list[Array]]:
        """The rates of the flows as the model has them, and those of all the channels."""
        own, compartments = as_of(self.model, x)
        flows = zip(self.flows, own.flows(t, compartments, u), strict=True)
        rates = [jnp.broadcast_to(jnp.asarray(f[2], float), route.shape) for route, f in flows]
        drawn = list(rates)
        if self._moves:
            drawn = paired(rates, self._moves, cast(FileModel, own).scope(t, compartments, u))
        for counter in self._counters:
            k = counter.arrival
            drawn[k] = remainder(drawn[k] - counter.of(rates), rates[k])
        return rates, drawn

    def raw(self, t: Time, x: Values, u: Values) -> list[Array]:
        return self._written(t, x, u)[1]

    def rates(self, t: Time, x: Values, u: Values) -> tuple[list[Array], Int[Array, ""]]:
        """Nobody leaves an empty compartment. Also gives a flow whose rate is negative, if any."""
        (written, raw), rates, negative = self._written(t, x, u), [], jnp.array(NO_FLOW, jnp.int32)
        for k, rate in enumerate(written):
            negative = jnp.where((rate < -_ROUNDING).any(), k, negative)
        for route, rate in zip(self.routes, raw, strict=True):
            empty = route.source is not None and route.at_source(x[route.source]) <= 0
            rates.append(jnp.where((rate < 0) | empty, 0.0, rate))
        return rates, negative

    def leaving(self, amounts: Sequence[Array]) -> Values:
        """By compartment, of those that any flow leaves."""
        found: Values = {}
        for route, amount in zip(self.routes, amounts, strict=True):
            if route.source is not None:
                found[route.source] = found.get(route.source, 0.0) + route.leaving(amount)
        return found

    def moved(self, x: Values, amounts: Sequence[Array]) -> Values:
        x = x | {name: x[name] - amount for name, amount in self.leaving(amounts).items()}
        amounts = list(amounts)
        for counter in self._counters:
            amounts[counter.arrival] += counter.of(amounts)
        for route, amount in zip(self.routes, amounts, strict=True):
            if route.target is not None:
                x[route.target] = x[route.target] + route.arriving(amount)
        return x

    @staticmethod
    def per_head(amounts: Values, x: Values) -> Array:
        """The largest. Where less than a person is left, it would mean nothing."""
        shares = [(abs(a) / jnp.maximum(x[name], 1.0)).max() for name, a in amounts.items()]
        return jnp.array(shares).max(initial=0.0)

    def infections(self, amounts: Sequence[Array]) -> Array:
        counted = (a.sum() for a, infects in zip(amounts, self.infects, strict=True) if infects)
        return sum(counted, jnp.zeros(()))

    def infected(self, x: Values) -> Array:
        return sum((x[name].sum() for name in self.model.infected), jnp.zeros(()))
