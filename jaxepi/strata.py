"""Labelled axes, and values over them as nested tuples, which need no NumPy and can be hashed."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt, suggest


class Axis(NamedTuple):
    name: str
    labels: tuple[str, ...]


Axes = tuple[Axis, ...]
NamedAxes = tuple[tuple[str, Axes], ...]
Value = float | tuple[Any, ...]

INTERVAL = r"[\[(][^\[\](),=]+,[^\[\](),=]+[\])]"  # a label such as [0,5) or (5,10]
INDEX = rf"\[(?:\s*{INTERVAL}(?=\s*[,\]])|[^\[\]])*\]"  # labels in brackets
MOST_GROUPS = 24  # of an array, that are listed one by one


def split_labels(text: str) -> list[str]:
    """At each comma that is not inside a label such as `[0,5)`."""
    return [label.strip() for label in re.findall(rf"(\s*{INTERVAL}\s*|[^,]*),", f"{text},")]


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(len(axis.labels) for axis in axes)


def is_matrix(axes: Axes) -> bool:
    return len(axes) == 2 and axes[0] == axes[1]


def describe(axes: Axes) -> str:
    if is_matrix(axes):
        return f"a matrix over {axes[0].name}"
    return f"an array over {' and '.join(axis.name for axis in axes)}" if axes else "one number"


def filled(value: Value, axes: Axes) -> Value:
    """A number in every group. An array stays as it is."""
    if not isinstance(value, tuple):
        for size in reversed(shape_of(axes)):
            value = (value,) * size
    return value


def flat(value: Value) -> list[float]:
    return [x for part in value for x in flat(part)] if isinstance(value, tuple) else [value]


def with_element(value: Any, index: Sequence[int], new: Value) -> Value:
    if not index:
        return new
    i = index[0]
    return (*value[:i], with_element(value[i], index[1:], new), *value[i + 1 :])


def element_names(name: str, shape: Sequence[int], axes: Axes = ()) -> list[str]:
    """`S`, or `S[0-19]`, `S[20-39]` and so on; by position if there are no labels that fit."""
    labelled = shape_of(axes) == tuple(shape)
    labels = [axis.labels for axis in axes] if labelled else [map(str, range(n)) for n in shape]
    groups: Iterable[tuple[str, ...]] = product(*labels)
    return [f"{name}[{','.join(group)}]" if group else name for group in groups]


def find_element(written: str, axes: Mapping[str, Axes]) -> tuple[str, tuple[int, ...]]:
    """The array and the index that `beta[40+]` names. Any other name has an empty index."""
    name, bracket, rest = written.partition("[")
    name = name.strip()
    if not (bracket and rest.endswith("]") and axes.get(name)):
        return written, ()
    labels = split_labels(rest[:-1])
    if len(labels) != len(axes[name]):
        example = ",".join(axis.labels[0] for axis in axes[name])
        raise ModelError(
            f"'{name}' is {describe(axes[name])}: name one entry, as in {name}[{example}]."
        )
    return name, tuple(map(position, labels, axes[name]))


def position(label: str, axis: Axis) -> int:
    if label not in axis.labels:
        hint = suggest(label, axis.labels) or f" It has {excerpt(', '.join(axis.labels), 200)}."
        raise ModelError(f"'{excerpt(label)}' is not a group of {axis.name}.{hint}")
    return axis.labels.index(label)
