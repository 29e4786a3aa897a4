"""The flows and events of a file, in the form that those of any model have."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.expressions.evaluate import Scope
from jaxepi.expressions.tree import Expression
from jaxepi.model.base import Scalar
from jaxepi.model.event import Event
from jaxepi.model.flows import End, Flow
from jaxepi.model.layout import Values
from jaxepi.model.spec import EndSpec, EventSpec, FlowSpec
from jaxepi.tracing.flow import precision


def evaluated(flow: FlowSpec, scope: Scope, x: Values) -> Flow:
    def end(spec: EndSpec) -> End:
        return End.pooling(spec.name, jnp.shape(x[spec.name]), spec.pooled, scope(spec.count))

    return Flow(tuple(map(end, flow.sources)), tuple(map(end, flow.targets)), scope(flow.rate))


@dataclass(frozen=True)
class _Written:
    expression: Expression
    strict: bool = False  # it is a gap, and zero does not count

    def __call__(self, model: Any, t: Scalar, x: Values) -> Array:
        value = model.scope(t, x, {})(self.expression)
        return value - float(precision().tiny) if self.strict else value


@dataclass(frozen=True)
class _FileEvent(Event):
    """Its groups are matched by the names of their strata."""

    spec: EventSpec = field(kw_only=True, repr=False)

    def _moves(self, model: Any, t: Scalar, x: Values, fired: Array, subject: str) -> list[Flow]:
        scope = model.scope(t, x, {})
        moves = (evaluated(move, scope, x) for move in self.spec.moves)
        return [
            move._replace(rate=jnp.where(jnp.expand_dims(fired, lacking), move.rate, 0.0))
            for move, lacking in zip(moves, self.spec.lacking_in_moves, strict=True)
        ]

    def _fired_in(self, name: str, fired: Array) -> Array:
        return jnp.expand_dims(fired, dict(self.spec.lacking_in_settings)[name])


def file_event(spec: EventSpec) -> Event:
    return _FileEvent(
        at=[_Written(date) for date in spec.at] or None,
        every=_Written(spec.every) if spec.every else None,
        when=_Written(spec.gap, spec.strict) if spec.gap else None,
        move=[(*link.names, _Written(move.rate)) for move in spec.moves for link in move.links],
        set={name: _Written(value) for name, value in spec.settings},
        spec=spec,
    )
