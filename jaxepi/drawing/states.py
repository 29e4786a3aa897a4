"""The figure of states.

It takes results by label. `order` lists the labels that get a colour, so that one strategy looks
the same in every figure; by default that is every label but "uncontrolled", which is grey.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from jaxepi.display.totals import View, views
from jaxepi.drawing.group_lines import colour_groups, view_panels
from jaxepi.drawing.scales import choose_scale
from jaxepi.drawing.style import Style, add_legend, line_styles, literal, styled
from jaxepi.errors import ModelError
from jaxepi.strata import NamedAxes

_LIMIT: Style = {"color": "#B2182B", "linewidth": 0.8, "zorder": 1.8}


class Series(Protocol):
    """What is drawn of a `Trajectory` or an `Optimum`."""

    @property
    def t(self) -> Any: ...
    @property
    def states(self) -> Mapping[str, Any]: ...
    @property
    def axes(self) -> NamedAxes: ...
    @property
    def status(self) -> object: ...


def plot_states(
    runs: Mapping[str, Series],
    *,
    order: Sequence[str] | None = None,
    unconverged: Collection[str] = (),
    limits: Collection[tuple[str, float]] = (),
) -> Figure:
    """Panels for each compartment, with a line at each of its `limits`.

    `unconverged` names runs whose controls are not optimal.
    """
    styles = styles_of(runs, order)
    groups: dict[str, Style] = {}
    limited = False
    with styled():
        shown = [*views_of(runs.values(), "states"), *views_of(runs.values(), "parameters")]
        figure, grid = view_panels(shown)
        for view, axes in grid:
            curves = []
            for label, run in runs.items():
                if view.name in (series := {**run.states, **getattr(run, "parameters", {})}):
                    curves.append(view.of(series[view.name]))
                    lines = axes.plot(*as_lines(run.t, curves[-1]), **styles[label])
                    groups |= colour_groups(lines, view)
            # A limit on an array holds in each group, and says nothing of a total.
            levels = [level for name, level in limits if name == view.name and not view.pooled]
            limited |= bool(levels)
            for level in levels:
                axes.axhline(level, **_LIMIT)
            choose_scale(axes, curves + [np.array([level]) for level in levels if level])
        notes = dict.fromkeys(unconverged, "not converged")
        notes |= {label: "failed" for label, run in runs.items() if not run.status}
        add_legend(
            figure,
            legend_entries(styles, notes) | groups | ({"constraint": _LIMIT} if limited else {}),
        )
    return figure


def styles_of(labels: Collection[str], order: Sequence[str] | None) -> dict[str, Style]:
    if not labels:
        raise ModelError("There are no results to plot.")
    if order is None:
        order = [label for label in labels if label != "uncontrolled"]
    return line_styles(labels, order)


def views_of(results: Iterable[Series], kind: str) -> list[list[View]]:
    """Of each of the "states", "controls" or "parameters" that events set. Only states add up."""
    found = {}
    for result in results:
        for name, values in getattr(result, kind, {}).items():
            shape, axes = np.shape(values)[result.t.ndim :], dict(result.axes).get(name, ())
            found[name] = views(name, shape, axes, mean=kind != "states")
    return list(found.values())


def as_lines(t: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Times and values, with a column for each member of a batch and each element of an array."""
    times = np.asarray(t).reshape(-1, np.shape(t)[-1])
    series = np.asarray(values).reshape(*times.shape, -1)
    x, y = np.broadcast_arrays(times.T[..., None], series.swapaxes(0, 1))
    return x.reshape(len(x), -1), y.reshape(len(y), -1)


def legend_entries(styles: Mapping[str, Style], notes: Mapping[str, str]) -> dict[str, Style]:
    return {
        f"{literal(label)} ({notes[label]})".strip() if label in notes else literal(label): style
        for label, style in styles.items()
    }
