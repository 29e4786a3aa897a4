"""The events of a file, as those of any model."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.expressions.tree import Expression
from jaxepi.model.base import Model, Scalar, Transfer
from jaxepi.model.event import Event, Rounding
from jaxepi.model.layout import Values
from jaxepi.model.spec import EventSpec
from jaxepi.tracing.flow import precision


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

    def _transfers(
        self, model: Model, t: Scalar, x: Values, fired: Array, whole: Rounding
    ) -> list[Transfer]:
        found: list[Transfer] = []
        for move, lacking in zip(self.spec.moves, self.spec.lacking_in_moves, strict=True):
            where = jnp.expand_dims(fired, lacking)
            amount = whole(jnp.where(where, _Written(move.rate)(model, t, x), 0.0))
            loss, gain = (amount.sum(places) for places in move.pooled)
            found.append((move.source, move.target, loss, gain))
        return found

    def _fired_in(self, name: str, fired: Array) -> Array:
        return jnp.expand_dims(fired, dict(self.spec.lacking_in_settings)[name])


def file_event(spec: EventSpec) -> Event:
    return _FileEvent(
        at=[_Written(date) for date in spec.at] or None,
        every=_Written(spec.every) if spec.every else None,
        when=_Written(spec.gap, spec.strict) if spec.gap else None,
        move=[(move.source, move.target, _Written(move.rate)) for move in spec.moves],
        set={name: _Written(value) for name, value in spec.settings},
        spec=spec,
    )
