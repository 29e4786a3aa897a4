"""Where each flow takes people from, and where it puts them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import ModelError
from jaxepi.model.base import Model, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.tracing.flow import precision


class Route(NamedTuple):
    """A flow, which has a channel for each entry of its rate."""

    source: str | None
    target: str | None
    shape: tuple[int, ...]
    pooled: tuple[tuple[int, ...], ...]  # the axes that the source lacks, and the target
    onward: int | None = None  # the axis along which people arrive in the next group

    @property
    def label(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()

    def leaving(self, amount: Array) -> Array:
        return amount.sum(self.pooled[0])

    def arriving(self, amount: Array) -> Array:
        # Nobody moves on from the last group, so nothing wraps round.
        return (amount if self.onward is None else jnp.roll(amount, 1, self.onward)).sum(
            self.pooled[1]
        )

    def at_source(self, values: Array) -> Array:
        return jnp.expand_dims(values, self.pooled[0])

    def at_target(self, values: Array) -> Array:
        values = values if self.onward is None else jnp.roll(values, -1, self.onward)
        return jnp.expand_dims(values, self.pooled[1])


def remainder(left: Array, whole: Array) -> Array:
    """What is `left` of a rate, unless that is only rounding."""
    return jnp.where(jnp.abs(left) < rounding() * whole, 0.0, left)


def rounding() -> float:
    """The share by which two ways to compute a rate may differ."""
    return 1e3 * float(precision().eps)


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


def routes_of(model: Model) -> list[Route]:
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
