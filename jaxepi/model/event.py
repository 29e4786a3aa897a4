"""Events: instants at which people are moved, or values are set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import ModelError
from jaxepi.model.base import Model, Scalar
from jaxepi.model.flows import Flow, Side, declared, moved
from jaxepi.model.layout import Values
from jaxepi.text.suggest import suggest

Quantity = float | str | Callable[..., Any]


@dataclass(frozen=True)
class Event:
    """An event of a subclass, which lists them by name in its class attribute `events`.

    Each quantity is a number, the name of a parameter, or a function `(model, t, x)`. Amounts and
    new values are all computed from the state just before the event.

    Attributes:
        at: a date, or a list of them.
        every: the time after which the dates repeat.
        when: in place of dates, a function such as `x["I"] - model.threshold`. The event fires
            each time that it rises to zero. If it is an array, each group fires by itself.
        move: a `(source, target, amount)` for each move, with sides as in `Model.flows`.
        set: new values of parameters and compartments.
    """

    at: Quantity | Sequence[Quantity] | None = None
    every: Quantity | None = None
    when: Callable[..., Any] | None = None
    move: Sequence[tuple[Side, Side, Quantity]] = ()
    set: Mapping[str, Quantity] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if (self.when is None) == (self.at is None and self.every is None):
            raise ModelError("An event has either dates (`at`, `every`) or a condition (`when`).")
        if self.when is not None and not callable(self.when):
            raise ModelError("`when` is a function (model, t, x) that rises through zero.")
        if not all(isinstance(move, tuple | list) and len(move) == 3 for move in self.move):
            raise ModelError("`move` is a list of (source, target, amount).")

    def _moves(self, model: Model, t: Scalar, x: Values, fired: Array, subject: str) -> list[Flow]:
        found = []
        for source, target, given in self.move:
            amount = jnp.where(fired, quantity(given, model, t, x), 0.0)
            found.append(declared((source, target, amount), x, model.parameters, subject))
        return found

    def _fired_in(self, name: str, fired: Array) -> Array:
        """The groups that fired, in a shape that broadcasts to the value that is set."""
        return fired


def events_of(model: Model) -> Mapping[str, Event]:
    """`Model` has no such attribute, since a subclass may have a parameter of that name."""
    found = getattr(model, "events", None)
    listed = found.values() if isinstance(found, Mapping) else found
    listed = listed if isinstance(found, Mapping | list | tuple) else [found]
    if not any(isinstance(event, Event) for event in listed):  # type: ignore[union-attr]
        return {}
    if not isinstance(found, Mapping) or not all(isinstance(e, Event) for e in found.values()):
        raise ModelError(f"{model.name}.events must be a dictionary of jaxepi.Event, by name.")
    return found


def thresholds_of(model: Model) -> list[str]:
    return [name for name, event in events_of(model).items() if event.when is not None]


def quantity(given: Quantity, model: Model, t: Scalar, x: Values) -> Array:
    if not isinstance(given, str):
        return jnp.asarray(given(model, t, x) if callable(given) else given, float)
    if given not in (known := {**model.parameters, **x}):
        raise ModelError(
            f"An event of {model.name} names {given!r}, which is not a parameter."
            + suggest(given, known)
        )
    return known[given]


def dates_of(model: Model, event: Event) -> tuple[list[Array], Array | None]:
    """Its first dates, and the time after which they repeat."""
    if event.when is not None:
        return [], None
    at: Any = 0.0 if event.at is None else event.at
    listed = at if isinstance(at, list | tuple | range) or np.ndim(at) else [at]
    start = jnp.zeros(()), model.initial_state()
    dates = [quantity(date, model, *start) for date in listed]
    every = None if event.every is None else quantity(event.every, model, *start)
    if any(np.ndim(time) for time in (*dates, 0 if every is None else every)):
        raise ModelError(
            f"A date of an event of {model.name} must be one number. For a date in each group, "
            "give `when` as t minus the dates."
        )
    return dates, every


def gap(model: Model, event: Event, t: Scalar, x: Values) -> Array:
    """Its condition holds where this is not negative. For a dated event it never does."""
    if event.when is None:
        return -jnp.ones(())
    found = jnp.asarray(event.when(model, t, x))
    if found.dtype == bool:
        raise ModelError(
            f"`when` of an event of {model.name} must give a number, so that the crossing can be "
            "located: write a - b for a >= b."
        )
    return found.astype(float)


def moves_of(model: Model, name: str, t: Scalar, x: Values, fired: Array) -> list[Flow]:
    """Return an event's moves. Their amounts are zero in the groups that did not fire."""
    return events_of(model)[name]._moves(model, t, x, fired, f"A move of the event '{name}'")


def changes(model: Model, name: str, t: Scalar, x: Values, fired: Array) -> Values:
    """Return the compartments after an event, and the parameters that it sets."""
    after = moved(x, moves_of(model, name, t, x, fired))
    return after | settings(model, name, t, x, fired, after)


def settings(model: Model, name: str, t: Scalar, x: Values, fired: Array, after: Values) -> Values:
    """Return what an event sets. Groups that did not fire keep their values `after` its moves."""
    event, old, new = events_of(model)[name], {**model.parameters, **after}, {}
    for target, given in event.set.items():
        if target not in old:
            raise ModelError(
                f"The event '{name}' changes {target!r}, which {model.name} does not have."
                + suggest(target, old)
            )
        where = event._fired_in(target, fired)
        new[target] = jnp.where(where, quantity(given, model, t, x), old[target])
        if new[target].shape != jnp.shape(old[target]):
            raise ModelError(
                f"The event '{name}' gives {target} the shape {new[target].shape}, not its own, "
                f"{jnp.shape(old[target])}."
            )
    return new


def evaluate_events(model: Model, t: Scalar, x: Values) -> list[Any]:
    """Everything that the model's events compute."""
    found = []
    for name, event in events_of(model).items():
        condition = gap(model, event, t, x)
        new = changes(model, name, t, x, condition >= 0)
        found.append((dates_of(model, event), condition, new))
    return found
