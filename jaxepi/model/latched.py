"""Parameters that events set, carried as compartments that never change by themselves."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxepi.model.base import Model, Scalar, assembled, rates, state_layout
from jaxepi.model.constraint import Constraint, Side, is_fixed
from jaxepi.model.event import events_of
from jaxepi.model.flows import Flow
from jaxepi.model.layout import Values


def latches_of(model: Model) -> tuple[str, ...]:
    """The parameters that its events set."""
    names = [name for event in events_of(model).values() for name in event.set]
    return tuple(name for name in model.parameters if name in names) if names else ()


def latched(model: Model) -> Model:
    """A model whose state holds all that varies along a run. Most are so already."""
    if isinstance(model, Latched) or not latches_of(model):
        return model
    fields: dict[str, Any] = {"initial": {}, "held": model.held, "inner": model}
    return assembled(Latched, fields)


def unlatched(model: Model) -> Model:
    return model.inner if isinstance(model, Latched) else model


def compartment_count(model: Model) -> int:
    """The leading places of the flat state. The parameters that follow have units of their own."""
    return state_layout(unlatched(model)).size


def as_of(model: Model, state: Values) -> tuple[Model, Values]:
    """The user's own model, with its parameters as they now are, and its own compartments."""
    if not isinstance(model, Latched):
        return model, state
    own, latches = model.inner, latches_of(model.inner)
    for name in latches:
        own = own._with_parameter(name, state[name])
    return own, {name: value for name, value in state.items() if name not in latches}


@dataclasses.dataclass(frozen=True)
class _Current:
    """A side of a constraint, which may use a parameter that is set."""

    side: Side
    fixed: bool

    def __call__(self, model: Model, t: Scalar, state: Values, u: Values) -> Any:
        own, x = as_of(model, state)
        if isinstance(self.side, str):
            return {**own.parameters, **own.initial_state(), **own.held}[self.side]
        return self.side(own, t, x, u)  # type: ignore[operator]


def _forwarded(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name, None))


class Latched(Model):
    inner: Model

    name, title, infected, controls = map(_forwarded, ("name", "title", "infected", "controls"))
    horizon, strategies, axes = map(_forwarded, ("horizon", "strategies", "axes"))
    parameters, events, maximize = map(_forwarded, ("parameters", "events", "maximize"))

    @property
    def compartments(self) -> tuple[str, ...]:
        return (*self.inner.compartments, *latches_of(self.inner))

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        def side(given: Side) -> Side:
            varies = callable(given) or given in latches_of(self.inner)
            return _Current(given, is_fixed(given)) if varies else given

        return {
            name: dataclasses.replace(rule, left=side(rule.left), right=side(rule.right))
            for name, rule in self.inner.constraints.items()
        }

    def initial_state(self) -> Values:
        parameters = self.inner.parameters
        return {**self.inner.initial_state(), **{n: parameters[n] for n in latches_of(self.inner)}}

    def _flows(self, t: Scalar, x: Values, u: Values) -> list[Flow]:
        own, x = as_of(self, x)
        return own._flows(t, x, u)

    def vector_field(self, t: Scalar, x: Values, u: Values) -> Values:
        own, compartments = as_of(self, x)
        return {name: jnp.zeros_like(v) for name, v in x.items()} | rates(own, t, compartments, u)

    def new_infections(self, t: Scalar, x: Values, u: Values) -> Values:
        own, x = as_of(self, x)
        return own.new_infections(t, x, u)

    def running_cost(self, t: Scalar, x: Values, u: Values) -> Scalar:
        own, x = as_of(self, x)
        return own.running_cost(t, x, u)

    def terminal_cost(self, t: Scalar, x: Values) -> Scalar:
        own, x = as_of(self, x)
        return own.terminal_cost(t, x)

    def jumps(self) -> Sequence[Scalar]:
        return self.inner.jumps()

    def _outputs(self, t: Scalar, x: Values, u: Values) -> Values:
        own, x = as_of(self, x)
        return own._outputs(t, x, u)

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        inner = self.inner
        shapes = {name: inner.parameters[name].shape for name in latches_of(inner)}
        return inner._state_shapes() | shapes
