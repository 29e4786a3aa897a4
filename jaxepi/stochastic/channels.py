"""A model's flows as channels, each of which moves one person at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi.errors import ModelError
from jaxepi.integrate.steps import Time
from jaxepi.model.base import Model, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import as_of, unlatched
from jaxepi.model.layout import Values

NO_FLOW = -1
_ROUNDING = 1e-10  # a negative rate this small is zero


class Route(NamedTuple):
    """A flow, which has a channel for each entry of its rate."""

    source: str | None
    target: str | None
    shape: tuple[int, ...]
    pooled: tuple[tuple[int, ...], ...]  # the axes that the source lacks, and the target

    @property
    def label(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()


def check_flows(model: Model) -> None:
    if isinstance(model, FileModel):
        by_flows = bool(model.structure.flows)
    else:
        by_flows = type(model).vector_field is Model.vector_field
    if not by_flows:
        raise ModelError(
            f"{model.name} gives only equations, which do not say who moves where. A stochastic "
            'run needs flows, such as "S -> I: beta * S * I / N".'
        )


def _routes(model: Model) -> list[Route]:
    check_flows(model)
    ends: list[tuple] = []

    def rates() -> list:
        flows = model.flows(jnp.zeros(()), model.initial_state(), model.held)
        ends.extend(flow[:2] for flow in flows)
        return [jnp.asarray(flow[2]) for flow in flows]

    layout, found = state_layout(model), jax.eval_shape(rates)
    shapes = dict(zip(layout.names, layout.shapes, strict=True))
    if isinstance(model, FileModel):
        flows = zip(model.structure.flows, found, strict=True)
        return [Route(f.source, f.target, rate.shape, f.pooled) for f, rate in flows]
    routes = []
    for pair, rate in zip(ends, found, strict=True):
        shape = np.broadcast_shapes(rate.shape, *(shapes.get(end, ()) for end in pair))
        if any(end is not None and shapes.get(end) != shape for end in pair):
            raise ModelError(f"The ends of the flow {pair} must be compartments of one shape.")
        routes.append(Route(*pair, shape, ((), ())))  # type: ignore[call-arg,arg-type]
    return routes


class Channels:
    """The model is `latched`."""

    def __init__(self, model: Model) -> None:
        self.model, self.routes = model, _routes(unlatched(model))
        self.size, sick = sum(math.prod(route.shape) for route in self.routes), model.infected
        entering = [route.target in sick and route.source not in sick for route in self.routes]
        caught = [e and r.source is not None for e, r in zip(entering, self.routes, strict=True)]
        self.infects = caught if any(caught) else entering  # as in a process of birth and death

    def at_source(self, route: Route, values: Values) -> Array:
        assert route.source is not None
        return jnp.expand_dims(values[route.source], route.pooled[0])

    def raw(self, t: Time, x: Values, u: Values) -> list[Array]:
        own, compartments = as_of(self.model, x)
        flows = zip(self.routes, own.flows(t, compartments, u), strict=True)
        return [jnp.broadcast_to(jnp.asarray(f[2], float), route.shape) for route, f in flows]

    def rates(self, t: Time, x: Values, u: Values) -> tuple[list[Array], Int[Array, ""]]:
        """Nobody leaves an empty compartment. Also gives a flow whose rate is negative, if any."""
        rates, negative = [], jnp.array(NO_FLOW, jnp.int32)
        for k, (route, rate) in enumerate(zip(self.routes, self.raw(t, x, u), strict=True)):
            negative = jnp.where((rate < -_ROUNDING).any(), k, negative)
            off = rate < 0 if route.source is None else (rate < 0) | (self.at_source(route, x) <= 0)
            rates.append(jnp.where(off, 0.0, rate))
        return rates, negative

    def leaving(self, amounts: Sequence[Array]) -> Values:
        """By compartment, of those that any flow leaves."""
        found: Values = {}
        for route, amount in zip(self.routes, amounts, strict=True):
            if route.source is not None:
                found[route.source] = found.get(route.source, 0.0) + amount.sum(route.pooled[0])
        return found

    def moved(self, x: Values, amounts: Sequence[Array]) -> Values:
        x = x | {name: x[name] - amount for name, amount in self.leaving(amounts).items()}
        for route, amount in zip(self.routes, amounts, strict=True):
            if route.target is not None:
                x[route.target] = x[route.target] + amount.sum(route.pooled[1])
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
