"""Pairs the columns of grouped data, such as `cases[0-19]`, with the entries of an array."""

from collections.abc import Iterable

import numpy as np

from jaxepi.data.labels import Labels
from jaxepi.errors import ModelError
from jaxepi.strata import Axes, describe, element_names, shape_of, split_labels
from jaxepi.text.suggest import excerpt, suggest


def columns_of(name: str, axes: Axes, given: Iterable[object]) -> tuple[dict[str, int], list[str]]:
    """Each column that `name` stands for, with its place in the flat array; and notes."""
    names, subject = list(map(str, given)), f"'{excerpt(name)}' observes {describe(axes)}"
    if name in names:
        if np.prod(shape_of(axes)) > 1:
            raise ModelError(
                f"{subject}, but the data have one column. Add up groups with sum(...), or name "
                "the column that gives each row's group with --group COLUMN (group= in Python)."
            )
        return {name: 0}, []
    grouped = [each for each in names if each.startswith(f"{name}[") and each.endswith("]")]
    if not grouped:
        raise ModelError(f"The data have no column {name!r}.{suggest(name, names)}")
    labels, found, spare = [Labels(axis.labels) for axis in axes], dict[int, str](), []
    for column in grouped:
        index = _index(labels, split_labels(column[len(name) + 1 : -1]))
        if index is None:
            spare.append(column)
        elif (
            found.setdefault(place := int(np.ravel_multi_index(index, shape_of(axes))), column)
            != column
        ):
            raise ModelError(
                f"'{excerpt(column)}' and '{excerpt(found[place])}' are the same group."
            )
    every = element_names(name, shape_of(axes), axes)
    if not found:
        raise ModelError(
            f"{subject}, with groups such as {excerpt(every[0])}, but the data have "
            f"{excerpt(', '.join(grouped), 200)}. Use the same strata and labels in both."
        )
    lacking = [label for place, label in enumerate(every) if place not in found]
    remarks = {"are no groups of the model, and are left out": spare, "have no data": lacking}
    notes = [f"These {words}: {excerpt(', '.join(x), 300)}." for words, x in remarks.items() if x]
    return {found[place]: place for place in sorted(found)}, notes


def _index(labels: list[Labels], given: list[str]) -> tuple[int, ...] | None:
    """The labels may come in any order, as no two strata share one."""
    if len(given) != len(labels):
        return None
    index = []
    for k, own in enumerate(labels):
        places = (own.place(label) for label in [given[k], *given])
        if (place := next((place for place in places if place is not None), None)) is None:
            return None
        index.append(place)
    return tuple(index)
