"""What can be said of a model from its file alone, without importing JAX."""

import functools
import textwrap
from collections.abc import Iterable, Mapping

from jaxepi.expressions.tree import Apply, Series, walk
from jaxepi.model.spec import Spec, Strategy, Structure
from jaxepi.strata import MOST_GROUPS, Value, element_names, flat, shape_of


def strategies_of(structure: Structure) -> dict[str, Strategy]:
    controls = tuple(name for name, _ in structure.controls)
    return dict(structure.strategies) or ({"all": Strategy(controls)} if chooses(structure) else {})


def chooses(structure: Structure) -> bool:
    """Whether there is anything to optimise."""
    return bool(structure.controls or structure.decisions)


@functools.lru_cache(maxsize=256)
def repeats(structure: Structure) -> bool:
    """Whether it has events, or a `mod` or `floor`."""
    nodes = (node for expression in structure.expressions for node in walk(expression))
    stairs = (isinstance(node, Apply) and node.function in ("mod", "floor") for node in nodes)
    return bool(structure.events) or any(stairs)


def has_cost(structure: Structure) -> bool:
    return structure.running is not None or structure.terminal is not None


def labels_of(structure: Structure, names: Iterable[str]) -> list[str]:
    """The names, with one for each group in place of an array's."""
    known = dict(structure.axes)
    axes = {name: known.get(name, ()) for name in names}
    return [x for name, over in axes.items() for x in element_names(name, shape_of(over), over)]


def size_of(structure: Structure, names: Iterable[str]) -> int:
    return len(labels_of(structure, names))


def numbers_of(spec: Spec) -> dict[str, float]:
    """Each value that is given as numbers, group by group."""
    values = {**spec.initial, **spec.parameters, **spec.held}
    numbers = [x for value in values.values() for x in flat(value)]
    return dict(zip(labels_of(spec.structure, values), numbers, strict=True))


def assumed_names(spec: Spec) -> list[str]:
    """The values that the file marks as assumed, in a steady order."""
    structure = spec.structure
    usual = [*structure.compartments, *spec.parameters, *spec.held, "horizon"]
    ordered = dict.fromkeys([*usual, *sorted(structure.assumed)])
    return [name for name in ordered if name in structure.assumed]


def heading(spec: Spec, overrides: Mapping[str, str]) -> str:
    """The model's title, the values that were changed, and those that are only assumed."""
    structure = spec.structure
    lines = [f"{structure.name}: {structure.title}" if structure.title else structure.name]
    values = {"horizon": structure.horizon, **spec.initial, **spec.parameters, **spec.held}
    values |= numbers_of(spec)
    for label, names in (("Set", list(overrides)), ("Assumed values", assumed_names(spec))):
        if names:
            listed = assignments({name: values.get(name) for name in names})
            lines.append(textwrap.fill(f"{label}: {listed}", 100, subsequent_indent="  "))
    return "\n".join(lines)


def assignments(values: Mapping[str, Value | None]) -> str:
    return ", ".join(name if v is None else f"{name}={_shown(v)}" for name, v in values.items())


def extent(value: Value) -> str:
    """An array that is too large to list."""
    numbers = flat(value)
    low, high = min(numbers), max(numbers)
    return f"{len(numbers):,} values" + (
        f" of {low:g}" if low == high else f" from {low:g} to {high:g}"
    )


def _shown(value: Value) -> str:
    if len(flat(value)) > MOST_GROUPS and len(set(flat(value))) > 1:
        return f"[{extent(value)}]"
    if isinstance(value, tuple) and len(set(flat(value))) > 1:
        return f"[{', '.join(map(_shown, value))}]"
    return f"{flat(value)[0]:g}"


def day_zero_of(structure: Structure) -> str | None:
    """The date of time zero, if the model follows a dated series."""
    series = (value for _, value in structure.definitions if isinstance(value, Series))
    return next((each.day_zero for each in series if each.day_zero), None)
