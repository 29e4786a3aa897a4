"""Reads the numbers of a model: parameters, initial values and settings."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import constant_value
from jaxepi.expressions.shapes import spread
from jaxepi.expressions.tree import Expression, names_in
from jaxepi.modelfile.arrays import Array, read_array, read_fitting, unwrap
from jaxepi.modelfile.entries import Entry, entry_of
from jaxepi.modelfile.scope import Scope
from jaxepi.strata import Axes, Value, describe, find_element, flat, is_matrix

SETTABLE = ("parameter", "compartment", "control")


def read_parameter(entry: Entry, scope: Scope, overridden: Sequence[Entry]) -> Value:
    old = None
    for earlier in overridden:
        with suppress(ModelError):  # it may have been written for other strata
            old = read_array(earlier, scope, old)
    scope.axes[entry.key], value = read_array(entry, scope, old, " Move it to [definitions].")
    assert value is not None
    return value


def read_initial(entry: Entry, scope: Scope, overridden: Sequence[Entry]) -> Value | Expression:
    """Numbers, or the expression of parameters that the value is derived from."""
    old = Array()
    for earlier in overridden:
        with suppress(ModelError):
            axes, value = _initial(earlier, scope, old)
            old = Array(axes, value if isinstance(value, float | tuple) else None)
    axes, value = _initial(entry, scope, old)
    if is_matrix(axes):
        raise entry.error(f"a compartment has each stratum once, but this is {describe(axes)}.")
    scope.axes[entry.key] = axes
    if not isinstance(value, float | tuple):
        scope.used |= names_in(value)
        scope.derived.add(entry.key)
    return value


def _initial(entry: Entry, scope: Scope, old: Array) -> tuple[Axes, Value | Expression]:
    over, inner = unwrap(entry, scope)
    if isinstance(inner.value, str):
        expression = inner.expression(scope.names, scope.strata)
        if varies := scope.varies(expression, entry):
            raise entry.error(
                f"the initial value of '{entry.key}' may use only parameters, but it depends on "
                f"{scope.culprit(expression, varies)}."
            )
        if names_in(expression):
            found = scope.shaped(expression, entry)
            axes = (old.axes or found.axes) if over is None else over
            with entry.blamed():
                return axes, spread(found, axes, f"the initial value of '{entry.key}'")
    hint = " To derive an array from parameters, write one expression for all of it."
    axes, value = read_array(entry, scope, old, hint)
    assert value is not None
    return axes, _not_negative(entry, value)


def check_initial(
    entry: Entry, expression: Expression, constants: Mapping[str, float], context: str = ""
) -> None:
    with entry.blamed(context):
        value = constant_value(expression, constants)
    if value is not None:  # what depends on arrays is checked when the model is run
        _not_negative(entry, value, context)


def _not_negative(entry: Entry, value: Value, context: str = "") -> Value:
    if (least := min(flat(value))) < 0:
        raise entry.error(f"{context}the initial value of '{entry.key}' is negative: {least:g}.")
    return value


def read_horizon(entry: Entry, scope: Scope) -> float:
    horizon = entry.number(scope.names)
    if horizon <= 0:
        raise entry.error(f"the horizon must be positive, not {horizon:g}.")
    return horizon


def read_setting(entry: Entry, scope: Scope, settable: Collection[str]) -> Value:
    """A new value for the parameter, compartment or control, or the one group, that is the key."""
    name, axes = read_target(entry, scope, settable)
    if scope.strata and isinstance(entry.value, str) and entry.value.lstrip()[:1] in ("[", "{"):
        entry = _as_toml(entry)
    value = read_fitting(entry, scope, Array(axes))
    return _not_negative(entry, value) if scope.names[name] == "compartment" else value


def _as_toml(entry: Entry) -> Entry:
    """An array from the command line, written as in a file."""
    try:
        return entry_of(entry.key, tomllib.loads(f"x = {entry.value}")["x"], entry.place)
    except (ValueError, RecursionError):
        raise entry.error("write an array as in a model file, such as [0.1, 0.2].") from None


def read_target(entry: Entry, scope: Scope, settable: Collection[str]) -> tuple[str, Axes]:
    """The name that the key refers to, and the axes of what it selects."""
    with entry.blamed():
        name, index = find_element(entry.key, scope.axes)
    _check_settable(replace(entry, key=name), scope, settable)
    if index and name in scope.derived:
        raise entry.error(
            f"the initial value of '{name}' is an expression, so one group cannot be changed "
            "alone. Change all of it, or the parameters that it uses."
        )
    return name, () if index else scope.axes.get(name, ())


def _check_settable(entry: Entry, scope: Scope, settable: Collection[str]) -> None:
    if entry.key in scope.definitions:
        raise entry.error(
            f"'{entry.key}' is a definition, computed from other values. Change those instead."
        )
    entry.member(entry.key, settable, "a parameter, compartment or control")
