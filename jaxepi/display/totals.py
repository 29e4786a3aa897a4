"""What a reader is shown of an array with too many groups: its total, and totals by stratum."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.display.table import Cell, Table
from jaxepi.strata import MOST_GROUPS, Axes, Axis, NamedAxes, element_names, shape_of

MOST_LINES = 100  # in a panel
_LARGEST = 5  # the groups listed of a stratum with more


class View(NamedTuple):
    """One panel of a named series."""

    name: str
    title: str
    over: Axes = ()  # its lines
    pooled: tuple[int, ...] = ()  # the axes that are summed or averaged, counted from the end
    mean: bool = False

    def of(self, values: ArrayLike) -> np.ndarray:
        pool = np.mean if self.mean else np.sum
        return pool(np.asarray(values), self.pooled) if self.pooled else np.asarray(values)


def strata_of(shape: Sequence[int], axes: Axes) -> Axes:
    """The axes, or positions if there are no labels that fit."""
    if shape_of(axes) == tuple(shape):
        return axes
    return tuple(Axis(f"axis {k}", tuple(map(str, range(n)))) for k, n in enumerate(shape))


def pooled_views(name: str, strata: Axes, mean: bool = False) -> list[View]:
    """The total, then the totals by each stratum that has few enough groups to draw."""
    every, size = tuple(range(-len(strata), 0)), math.prod(shape_of(strata))
    found = [View(name, f"{name}, {'mean' if mean else 'total'} of {size:,}", (), every, mean)]
    for place, axis in zip(every, strata, strict=True):
        if 1 < len(axis.labels) <= MOST_LINES:
            others = tuple(k for k in every if k != place)
            title = f"{name}{', mean' * (mean and bool(others))} by {axis.name}"
            found.append(View(name, title, (axis,), others, mean))
    return found


def views(name: str, shape: Sequence[int], axes: Axes, mean: bool = False) -> list[View]:
    """A panel with a line for each group if there are few enough, and otherwise `pooled_views`."""
    size, strata = math.prod(shape), strata_of(shape, axes)
    if size > (MOST_LINES if len(shape) == 1 else MOST_GROUPS):
        return pooled_views(name, strata, mean)
    return [View(name, name, strata if size > MOST_GROUPS else axes)]


def total_name(name: str) -> str:
    return f"{name} (total)"


def brief_columns(series: Mapping[str, ArrayLike], axes: NamedAxes) -> tuple[dict, str]:
    """A column for each group, or for each total of a large array; and a note that explains them.

    Time comes first in each series. The totals by stratum follow all the rest.
    """
    columns: dict[str, np.ndarray] = {}
    by_stratum: dict[str, np.ndarray] = {}
    large, cut = [], {}
    for name, values in series.items():
        array = np.asarray(values)
        strata = strata_of(array.shape[1:], dict(axes).get(name, ()))
        groups = array.reshape(len(array), -1)
        if groups.shape[1] <= MOST_GROUPS:
            columns |= zip(element_names(name, array.shape[1:], strata), groups.T, strict=True)
            continue
        large.append(name)
        columns[total_name(name)] = groups.sum(1)
        for place, axis in enumerate(strata):
            sums = array.sum(tuple(1 + k for k in range(len(strata)) if k != place))
            shown = np.arange(len(axis.labels))
            if len(shown) > MOST_GROUPS:
                cut[axis.name, len(shown)] = f"Of the {len(shown):,} groups of {axis.name}"
                shown = np.argsort(-np.nan_to_num(sums).max(0), kind="stable")[:_LARGEST]
            for k in shown:
                index = ["*"] * place + [axis.labels[k]] + ["*"] * (len(strata) - place - 1)
                by_stratum[f"{name}[{','.join(index)}]"] = sums[:, k]
    notes = [f"Totals are shown for {', '.join(large)}; * stands for all groups of a stratum."]
    notes += [f"{groups}, only the {_LARGEST} largest are listed." for groups in cut.values()]
    return columns | by_stratum, " ".join(notes) if large else ""


def course(t: ArrayLike, series: Mapping[str, ArrayLike], axes: NamedAxes) -> tuple[Table, str]:
    """Where each of `brief_columns` starts, peaks and ends; and their note.

    Of a batch, whose members come before time, it is the median at each place in time.
    """
    if members := tuple(range(np.ndim(t) - 1)):
        medians = {name: np.median(np.asarray(x), members) for name, x in series.items()}
        table, note = course(np.median(np.asarray(t), members), medians, axes)
        return table, f"The table is of the members' median at each time. {note}".strip()
    times, (columns, note) = np.asarray(t).tolist(), brief_columns(series, axes)
    rows: list[list[Cell]] = []
    for name, x in columns.items():
        peak = int(np.where(np.isfinite(x), x, -np.inf).argmax())
        rows.append([name, float(x[0]), float(x[peak]), times[peak], float(x[-1])])
    header = ("compartment", "initial", "peak", "peak time", f"at t = {times[-1]:g}")
    return Table(header, rows), note
