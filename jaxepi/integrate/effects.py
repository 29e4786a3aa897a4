"""A model's events, acting on the flat state.

A trigger is an event, or one group of an event whose condition is an array.
"""

import math

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.integrate.calendar import Calendar
from jaxepi.integrate.steps import Time, Vector
from jaxepi.model.base import Model, state_layout
from jaxepi.model.event import changes, events_of, gap
from jaxepi.model.latched import as_of, compartment_count
from jaxepi.model.layout import Layout, Values

Triggers = Bool[Array, " triggers"]


def conditions(model: Model, t: Time, state: Values) -> Values:
    own, x = as_of(model, state)
    return {name: gap(own, event, t, x) for name, event in events_of(own).items()}


def trigger_layout(model: Model) -> Layout:
    shapes = jax.eval_shape(lambda: conditions(model, jnp.zeros(()), model.initial_state()))
    names = tuple(events_of(model))
    return Layout(names, tuple(shapes[name].shape for name in names))


class Effects:
    """The model's state must hold the parameters that are set: see `latched`."""

    def __init__(self, model: Model, span: Time) -> None:
        self._model, self._states = model, state_layout(model)
        self.calendar, self.triggers = Calendar(model, span), trigger_layout(model)
        sizes = [math.prod(shape) for shape in self.triggers.shapes]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.dated = np.array([event.when is None for event in events_of(model).values()])
        self.compartments = compartment_count(model)

    def gaps(self, t: Time, y: Vector) -> Float[Array, " triggers"]:
        return self.triggers.flatten(conditions(self._model, t, self._states.unflatten(y)))

    def applied(self, name: str, t: Time, y: Vector, fired: Triggers) -> Vector:
        state = self._states.unflatten(y)
        own, x = as_of(self._model, state)
        new = changes(own, name, t, x, self.triggers.unflatten(fired)[name])  # type: ignore[arg-type]
        return jnp.concatenate([*self._states.pieces(state | new), y[self._states.size :]])

    def between(self, t0: Time, t1: Time, y: Vector) -> Vector:
        """After the dated events that are due, in their order, at `t1`."""
        due = self.calendar.due(t0, t1)[0]

        def all_due(y: Vector) -> Vector:
            for k in np.flatnonzero(self.dated):
                after = self.applied(self.triggers.names[k], t1, y, due[self.owner])
                y = jnp.where(due[k], after, y)
            return y

        return lax.cond(eqxi.unvmap_any(due.any()), all_due, lambda y: y, y)
