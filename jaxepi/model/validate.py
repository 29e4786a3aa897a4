"""Checks on a model's current values, for models built or changed in Python."""

import math

import jax
import numpy as np

from jaxepi.errors import ModelError
from jaxepi.model.base import Model, start_of
from jaxepi.model.event import dates_of, events_of
from jaxepi.strata import find_element
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import tracing


def is_traced(*trees: object) -> bool:
    """Whether we are under `jit`, `vmap` or `grad`, where values cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_kind(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a jaxepi.Model, not {type(model).__name__}; `jaxepi.load` reads a file."
        )


def check_model(model: Model) -> None:
    check_kind(model)
    for name in model.infected:
        if name not in model.compartments:
            raise ModelError(
                f"`infected` names {name!r}, which is not a compartment of {model.name}."
                + suggest(name, model.compartments)
            )
    for name, control in model.controls.items():
        lower, upper = control.bounds
        if not (
            np.less_equal(lower, upper) & np.less(lower, np.inf) & np.less(-np.inf, upper)
        ).all():
            raise ModelError(
                f"The bounds of {name} must hold a finite value, lower first: {control.bounds}."
            )
    if tracing() and is_traced(model):
        return
    initial = start_of(model)
    if is_traced(initial):
        return
    named = {**model.parameters, **model.held, **initial}
    values = {name: np.asarray(leaf) for name, leaf in named.items()}
    if not np.isfinite(np.concatenate([value.ravel() for value in values.values()])).all():
        name = next(name for name, value in values.items() if not np.isfinite(value).all())
        raise ModelError(f"{name} of {model.name} is {values[name]}; it must be a finite number.")
    if np.concatenate([values[name].ravel() for name in initial]).min() < 0:
        name = next(name for name in initial if values[name].min() < 0)
        raise ModelError(f"The initial value of {name} is negative ({values[name]}).")
    for name, event in events_of(model).items():
        every = None if event.every is None else dates_of(model, event)[1]
        if every is not None and not is_traced(every) and not float(every) > 0:
            raise ModelError(f"The event '{name}' repeats every {every}: that must be positive.")


def end_time(model: Model, given: float | None, argument: str) -> float:
    """The time to run to: the one given, or else the model's horizon."""
    end = model.horizon if given is None else given
    if end is None:
        raise ModelError(f"{model.name} has no horizon: give it one, or pass `{argument}`.")
    if not is_traced(end) and not (math.isfinite(end) and end > 0):
        raise ModelError(f"`{argument}` must be a positive, finite time, not {end}.")
    return end


def check_count(argument: str, value: object, most: int, least: int = 1) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ModelError(
            f"`{argument}` must be a whole number from {least} to {most:,}, not {value}."
        )


def value_of(model: Model, name: str) -> jax.Array:
    """A parameter, initial value or held control, or one group of it."""
    name, index = find_element(name, model.axes)
    values = {**model.parameters, **model.initial_state(), **model.held}
    if name not in values:
        raise ModelError(
            f"{name!r} is not a parameter, compartment or control of {model.name}."
            + suggest(name, values)
        )
    return values[name][(..., *index)] if index else values[name]
