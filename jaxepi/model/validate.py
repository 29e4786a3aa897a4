"""Checks on a model's current values, for models built or changed in Python."""

import math
from bisect import bisect_left
from collections.abc import Callable

import jax
import numpy as np

from jaxepi.errors import ModelError
from jaxepi.model.base import Model, Scalar, as_float, rates, start_of
from jaxepi.model.event import dates_of, events_of
from jaxepi.model.layout import Layout, Values
from jaxepi.strata import element_names, find_element
from jaxepi.text.suggest import excerpt, suggest
from jaxepi.tracing.flow import tracing

UNDEFINED_HINT = "look for a division by zero, or the log or root of a negative number"
_SMALL, _MOST_BLAMED = 1e-3, 3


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
        label, value = _elements(model, name, values[name], ~np.isfinite(values[name]))[0]
        raise ModelError(f"{label} of {model.name} is {value}; it must be a finite number.")
    if np.concatenate([values[name].ravel() for name in initial]).min() < 0:
        name = next(name for name in initial if values[name].min() < 0)
        label, value = _elements(model, name, values[name], values[name] < 0)[0]
        raise ModelError(f"The initial value of {label} is negative ({value}).")
    for name, event in events_of(model).items():
        every = None if event.every is None else dates_of(model, event)[1]
        if every is not None and not is_traced(every) and not float(every) > 0:
            raise ModelError(f"The event '{name}' repeats every {every}: that must be positive.")


def _elements(
    model: Model, name: str, values: np.ndarray, chosen: np.ndarray
) -> list[tuple[str, float]]:
    """The label, such as `N[old]`, and the value of each chosen element of an array."""
    labels = element_names(name, values.shape, model.axes.get(name, ()))
    return [(labels[k], values.flat[k]) for k in np.flatnonzero(chosen)]


def undefined_rates(model: Model, t: Scalar, state: Values, controls: Values) -> str | None:
    """A sentence on the rates that are not finite in this state, and on the zeros that cause it.

    Returns `None` if the rates and the running cost are all finite.
    """

    def undefined(model: Model, state: Values) -> list[str]:
        names = []
        for name, rate in rates(model, t, state, controls).items():
            if (bad := ~np.isfinite(np.asarray(rate))).any():
                groups = [label for label, _ in _elements(model, name, np.asarray(rate), bad)]
                names += [name] if bad.all() else groups
        cost = model.running_cost(t, state, controls)
        return names + ([] if np.isfinite(cost) else ["the running cost"])

    if not (names := undefined(model, state)):
        return None
    fault = f"The rate of {excerpt(', '.join(names), 200)} is not finite at t = {np.asarray(t):.6g}"
    if zeros := _zeros_to_blame(model, state, lambda *filled: not undefined(*filled)):
        return (
            f"{fault}, because {' and '.join(zeros)} {'are' if zeros[1:] else 'is'} 0: look for a "
            "division by zero or its log. If a group may be empty, divide by its size N as in "
            "I / max(N, 1e-9)."
        )
    return f"{fault}: {UNDEFINED_HINT}."


def undefined_at_start(model: Model) -> str | None:
    """`undefined_rates` at time zero, with the controls held."""
    return undefined_rates(model, as_float(0.0), model.initial_state(), model.held)


def _zeros_to_blame(
    model: Model, state: Values, is_sound: Callable[[Model, Values], bool]
) -> list[str]:
    """The first few parameters or compartments that must not be zero for the rates to be finite.

    A contact matrix spreads one group's NaN to all, so the rates cannot show where it arose.
    """
    layout = Layout.of({**model.parameters, **state}, model.axes)
    flat = np.asarray(layout.flatten({**model.parameters, **state}, np))

    def mends(places: list[int]) -> bool:
        filled = flat.copy()
        filled[places] = _SMALL
        values = layout.unflatten(as_float(filled))
        changed = model.replace({name: values[name] for name in model.parameters})
        return is_sound(changed, {name: values[name] for name in state})

    zeros, blamed = np.flatnonzero(flat == 0).tolist(), list[int]()
    if not mends(zeros):
        return []
    while len(blamed) < _MOST_BLAMED and not mends(blamed):
        # The shortest run of zeros that mends the rates ends in one that is to blame.
        last = bisect_left(range(len(zeros)), True, key=lambda k: mends(blamed + zeros[: k + 1]))
        blamed.insert(0, zeros[last])
    return [layout.labels[place] for place in blamed]


def end_time(model: Model, given: float | None, argument: str, start: float = 0.0) -> float:
    """The time to run to: the one given, or else the model's horizon."""
    end = model.horizon if given is None else given
    if end is None:
        raise ModelError(f"{model.name} has no horizon: give it one, or pass `{argument}`.")
    if not is_traced(end, start) and not (math.isfinite(end) and end > start):
        kind = f"a finite time after t0 = {start:g}" if start else "a positive, finite time"
        raise ModelError(f"`{argument}` must be {kind}, not {end}.")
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
