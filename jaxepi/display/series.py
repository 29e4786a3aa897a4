"""Named series in time, as columns. A series may be an array, such as one over age groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxepi.display.table import Table, numbers_csv
from jaxepi.strata import NamedAxes, element_names

Series = Mapping[str, ArrayLike]


def columns(series: Series, axes: NamedAxes = ()) -> dict[str, np.ndarray]:
    """A column for each element: `S`, or `S[0-19]`, `S[20-39]` and so on."""
    found: dict[str, np.ndarray] = {}
    for name, values in series.items():
        array = np.asarray(values)
        labels = element_names(name, array.shape[1:], dict(axes).get(name, ()))
        found |= zip(labels, array.reshape(len(array), len(labels)).T, strict=True)
    return found


def elements(values: Mapping[str, Any], axes: NamedAxes = ()) -> dict[str, float]:
    """A number for each element, named like the columns."""
    rows = {name: np.asarray(value)[None] for name, value in values.items()}
    return {label: float(column[0]) for label, column in columns(rows, axes).items()}


def at_knots(controls: Series, interpolation: str, axis: int = 0) -> dict[str, np.ndarray]:
    """Controls with a value at every time of their mesh: a constant one repeats its last."""
    arrays = {name: np.asarray(values) for name, values in controls.items()}
    if interpolation == "linear":
        return arrays
    return {name: np.concatenate([u, np.take(u, [-1], axis)], axis) for name, u in arrays.items()}


def series_table(t: ArrayLike, series: Series, axes: NamedAxes = ()) -> Table:
    named = columns(series, axes)
    return Table(["t", *named], np.column_stack([np.asarray(t), *named.values()]).tolist())


def series_csv(t: ArrayLike, series: Series, axes: NamedAxes = ()) -> bytes:
    """`series_table(...).csv()`, without a Python number for every entry at once."""
    arrays = [np.asarray(values).reshape(np.size(t), -1) for values in (t, *series.values())]
    rows = (np.concatenate(row)[None] for row in zip(*arrays, strict=True))
    return numbers_csv(["t", *columns(series, axes)], (((), row) for row in rows))
