"""Reads [strata], and the `over` that names some of them."""

import math
import re
from collections.abc import Mapping

from jaxepi.limits import MAX_ARRAY_ENTRIES
from jaxepi.modelfile.entries import Entry
from jaxepi.strata import INTERVAL, Axes, Axis, is_matrix, shape_of
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt

ARRAY_KEYS = ("over", "value", "csv")
_DIMENSIONS = ("time", "member")  # of results


def read_strata(entries: Mapping[str, Entry]) -> Axes:
    owners: dict[str, str] = {}
    strata: Axes = ()
    expected = 'a list of labels in quotes, such as ["0-19", "20+"]'
    for name, entry in entries.items():
        if not name.isidentifier() or name in _DIMENSIONS:
            raise entry.error(f"'{excerpt(name)}' cannot be the name of a stratum.")
        labels = []
        for item in entry.items(expected):
            label = normalize(item.text(expected)).strip()
            if (
                not label
                or not label.isprintable()
                or (set(label) & set("[],=") and not re.fullmatch(INTERVAL, label))
                or (label in ARRAY_KEYS)
            ):
                raise item.error(
                    f"'{excerpt(label)}' cannot be a label: it must be printable, have none of "
                    "[ ] , = unless it is an interval such as [0,5), and "
                    "not be 'over', 'value' or 'csv'."
                )
            if label in owners:
                raise item.error(f"the label '{label}' is already a group of {owners[label]}.")
            owners[label] = name
            labels.append(label)
        if not labels:
            raise entry.error(f"'{name}' needs at least one group.")
        strata += (Axis(name, tuple(labels)),)
        check_size(entry, strata)
    return strata


def read_over(entry: Entry, strata: Axes) -> Axes:
    known = {axis.name: axis for axis in strata}
    expected = "the name of a stratum, or a list of them"
    items = entry.value if isinstance(entry.value, list) else [entry]
    return checked(
        entry,
        tuple(known[i.member(i.text(expected), known, "in [strata]")] for i in items),
        strata,
    )


def checked(entry: Entry, axes: Axes, strata: Axes) -> Axes:
    if not is_matrix(axes) and axes != tuple(axis for axis in strata if axis in axes):
        raise entry.error(
            f"an array's axes come in the order of [strata] ({', '.join(a.name for a in strata)}), "
            "each once; a matrix has one axis twice, and no other."
        )
    check_size(entry, axes)
    return axes


def check_size(entry: Entry, axes: Axes) -> None:
    if math.prod(shape_of(axes)) > MAX_ARRAY_ENTRIES:
        raise entry.error(f"an array may have at most {MAX_ARRAY_ENTRIES:,} entries.")
