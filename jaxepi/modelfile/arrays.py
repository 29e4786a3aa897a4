"""Reads a value that may be an array: a list, a table by label, or a CSV file."""

from dataclasses import replace
from typing import NamedTuple

from jaxepi.modelfile.data_files import ARRAY_OPTIONS, array_from_file
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.scope import Scope
from jaxepi.modelfile.strata import ARRAY_KEYS, checked, read_over
from jaxepi.strata import Axes, Value, describe, filled, position
from jaxepi.text.suggest import excerpt, suggest

_OVER = '{ over = "age", value = ... }'


class Array(NamedTuple):
    axes: Axes = ()
    value: Value | None = None  # `None` if only the axes are known


def unwrap(entry: Entry, scope: Scope) -> tuple[Axes | None, Entry]:
    """The axes that `over` gives, if any, and the entry of the value or the CSV file."""
    if not (scope.strata and isinstance(entry.value, dict) and entry.value.keys() & ARRAY_KEYS):
        return None, entry
    keys = entry.table(keys=(*ARRAY_KEYS, *(ARRAY_OPTIONS if "csv" in entry.value else ())))
    if ("value" in keys) == ("csv" in keys):
        raise entry.error(f"give '{entry.key}' either a 'value' or a 'csv'.")
    axes = read_over(keys["over"], scope.strata) if "over" in keys else None
    if "csv" in keys:
        return axes, entry
    return axes, replace(keys["value"], key=entry.key)


def read_array(entry: Entry, scope: Scope, old: Array | None = None, hint: str = "") -> Array:
    """`old` is what this overrides. It lends its axes, and the groups that a table leaves out."""
    if not scope.strata:
        needs = " An array needs a [strata] table."
        if isinstance(entry.value, list):
            raise entry.error(
                f"'{entry.key}' must be a number or an expression, not a list.{needs}"
            )
        return Array((), entry.number(scope.names, hint))
    axes, entry = unwrap(entry, scope)
    old = old or Array()
    if axes is None:
        axes = old.axes or checked(entry, _evident_axes(entry, scope.strata), scope.strata)
    if isinstance(entry.value, dict) and "csv" in entry.value:
        return Array(axes, array_from_file(entry, axes, scope.data_files))
    return Array(axes, _nested(entry, axes, old.value if old.axes == axes else None, scope, hint))


def read_fitting(entry: Entry, scope: Scope, old: Array) -> Value:
    """A value that must have the axes of `old`."""
    axes, value = read_array(entry, scope, old)
    if axes != old.axes:
        raise entry.error(f"'{entry.key}' must be {describe(old.axes)}, not {describe(axes)}.")
    assert value is not None
    return value


def _evident_axes(entry: Entry, strata: Axes) -> Axes:
    """Never from lengths, or adding a group could change what a file means."""
    value = entry.value
    if not isinstance(value, list | dict):
        return ()
    if not value:
        raise entry.error(f"'{entry.key}' is empty.")
    if isinstance(value, list) or "csv" in value:
        if len(strata) > 1:
            raise entry.error(f"there are several strata, so give the axes, as in {_OVER}.")
        if isinstance(value, dict):
            return strata if "column" in value else strata * 2
        axes, parts = strata, value
    else:
        label = next(iter(value))
        axes, parts = tuple(a for a in strata if label in a.labels), list(value.values())
        if not axes:
            hint = suggest(label, [*ARRAY_KEYS, *(x for axis in strata for x in axis.labels)])
            raise entry.error(f"'{excerpt(label)}' is not a group in [strata].{hint}")
    return axes + max((_evident_axes(part, strata) for part in parts), key=len)


def _nested(entry: Entry, axes: Axes, old: Value | None, scope: Scope, hint: str) -> Value:
    if not axes or not isinstance(entry.value, list | dict):
        return filled(entry.number(scope.names, hint), axes)
    axis, size = axes[0], len(axes[0].labels)
    if isinstance(entry.value, list):
        if len(entry.value) != size:
            raise entry.error(
                f"'{entry.key}' has {len(entry.value)} entries, but {axis.name} has {size} groups."
            )
        if len(axes) > 1 and not all(isinstance(e.value, list | dict) for e in entry.value):
            raise entry.error(f"'{entry.key}' is {describe(axes)}, so it needs a list of rows.")
        given = dict(enumerate(entry.value))
    else:
        with entry.blamed():
            given = {position(label, axis): part for label, part in entry.value.items()}
    parts = list(old) if isinstance(old, tuple) else [None] * size
    for k, label in enumerate(axis.labels):
        if k in given:
            parts[k] = _nested(given[k], axes[1:], parts[k], scope, hint)
        elif parts[k] is None:
            raise entry.error(f"'{entry.key}' has no value for the group '{label}'.")
    return tuple(parts)
