"""Figures for choosing between policies."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxepi.decision.economics import by_population
from jaxepi.display.totals import pooled_views
from jaxepi.drawing.scales import spans_decades
from jaxepi.drawing.states import views_of
from jaxepi.drawing.style import (
    BASELINE,
    COLOURS,
    Style,
    add_legend,
    line_styles,
    literal,
    panels,
    styled,
)
from jaxepi.strata import MOST_GROUPS, shape_of

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.decision.robust import RobustOptimum

_FRONTIER: Style = {"color": "#555555", "linewidth": 1.0}
_VERDICTS: dict[str, Style] = {
    "efficient": {"marker": "o"},
    "equivalent": {"marker": "s", "markerfacecolor": "none"},
    "extendedly dominated": {"marker": "D", "markerfacecolor": "none"},
    "dominated": {"marker": "o", "markerfacecolor": "none"},
    "not converged": {"marker": "x"},
}
_OWN: Style = {"marker": "o", "markersize": 9, "markerfacecolor": "none", "linestyle": ""}
_BROKEN: Style = {"marker": "x", "markersize": 4, "linestyle": ""}


def plot_plane(comparison: "pd.DataFrame", *, order: Sequence[str] | None = None) -> Figure:
    """The cost-effectiveness plane, with the frontier through the efficient options.

    Separate populations, such as people and mosquitoes, get a panel each.
    """
    if order is None:
        order = list(comparison.index[(comparison[["averted", "control_cost"]] != 0).any(axis=1)])
    styles = line_styles(comparison.index, order)
    rows: Any = comparison.to_dict("index")
    separate = {f"population of {name}": own for name, own in by_population(rows).items()}
    planes = separate or {"cost-effectiveness": rows}
    entries: dict[str, Style] = {"frontier": _FRONTIER}
    markers: dict[str, Style] = {}
    with styled():
        figure, grid = panels(list(planes), "infections averted")
        for plane, axes in zip(planes.values(), grid, strict=False):
            efficient = (row for row in plane.values() if row["verdict"] == "efficient")
            frontier = sorted((row["averted"], row["control_cost"]) for row in efficient)
            axes.plot(*np.reshape(frontier, (-1, 2)).T, **_FRONTIER)
            # Named in the legend, since the points of good strategies tend to lie close together.
            for name, row in plane.items():
                verdict, colour = row["verdict"], styles[name]["color"]
                style = {"color": colour, "linestyle": "", **_VERDICTS[verdict]}
                axes.plot(row["averted"], row["control_cost"], **style)
                if separate:  # the verdicts differ between the panels
                    entries[literal(name)] = {"color": colour, "linewidth": 5}
                    markers[verdict] = style | {"color": _FRONTIER["color"]}
                else:
                    ratio = f"ICER {row['icer']:.3g}" if np.isfinite(row["icer"]) else verdict
                    entries[f"{literal(name)} ({ratio})"] = style
            axes.set_ylabel("control cost")
            axes.margins(0.05)
        add_legend(figure, entries | markers)
    return figure


def plot_trade_off(
    curves: Mapping[str, "pd.DataFrame"], *, order: Sequence[str] | None = None
) -> Figure:
    """Burden against effort. Points that did not converge leave a gap."""
    styles = line_styles(curves, list(curves) if order is None else order)
    with styled():
        figure, (axes,) = panels(["trade-off"], "effort (control cost)")
        axes.set_ylabel("burden (the rest of the cost)")
        entries: dict[str, Any] = {}
        for name, curve in curves.items():
            style: Any = styles[name] | {"marker": "o", "markersize": 3}
            entries[literal(name)] = style
            axes.plot(curve["effort"], curve["burden"], **style)
            own = curve[np.isclose(curve.index, 1.0)]
            axes.plot(own["effort"], own["burden"], color=style["color"], **_OWN)
        if any(np.isclose(curve.index, 1.0).any() for curve in curves.values()):
            entries["the model's own weights"] = _OWN | {"color": "#555555"}
        for column, set_scale in (("effort", axes.set_xscale), ("burden", axes.set_yscale)):
            if spans_decades(np.concatenate([curve[column] for curve in curves.values()])):
                set_scale("log")
        axes.margins(0.05)
        add_legend(figure, entries)
    return figure


def plot_robust(result: "RobustOptimum", title: str = "") -> Figure:
    """The robust and nominal controls, and the spread of their costs over fresh members."""
    policies = {"robust": result.optimum, "nominal": result.nominal}
    styles = line_styles([*policies, "perfect"], list(policies))
    curves = {label: best.curve for label, best in policies.items()}
    # Colour tells the policies apart, so a control with many groups is shown by its mean.
    shown = [row[0] for row in views_of([result.optimum], "controls")]
    shown = [
        pooled_views(v.name, v.over, mean=True)[0]
        if math.prod(shape_of(v.over)) > MOST_GROUPS
        else v
        for v in shown
    ]
    with styled():
        figure, (costs, *grid) = panels(["fresh members", *(view.title for view in shown)], "time")
        for view, axes in zip(shown, grid, strict=False):
            for label, curve in curves.items():
                values = view.of(curve.values[view.name]).reshape(len(curve.t), -1)
                axes.plot(curve.t, values, **styles[label])
        _cost_spread(costs, result, styles)
        entries = {
            label + ("" if best.converged else " (not converged)"): styles[label]
            for label, best in policies.items()
        }
        entries["perfect information"] = BASELINE
        if result.fresh["violates"].any():
            entries["breaks a constraint"] = _BROKEN | {"color": COLOURS[2]}
        add_legend(figure, entries)
        if title:
            figure.suptitle(literal(title))
    return figure


def _cost_spread(axes: Axes, result: "RobustOptimum", styles: Mapping[str, Style]) -> None:
    for label, style in styles.items():
        members = result.fresh.sel(policy=label)
        cost, broken = members["cost"].values, members["violates"].values.astype(bool)
        ranked = np.argsort(cost)[: np.isfinite(cost).sum()]
        rank = (np.arange(len(ranked)) + 0.5) / max(len(ranked), 1)
        axes.plot(rank, cost[ranked], **style)
        marked = broken[ranked]
        axes.plot(rank[marked], cost[ranked][marked], color=style["color"], **_BROKEN)
    if spans_decades(result.fresh["cost"].values):
        axes.set_yscale("log")
    axes.set(xlabel="members, from the cheapest", ylabel="cost", xlim=(0, 1))
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
