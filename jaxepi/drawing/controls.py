"""Figures of optimal controls and of their convergence. Results are by label, as for states."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxepi.display.totals import View
from jaxepi.drawing.group_lines import colour_groups, view_panels
from jaxepi.drawing.states import Series, as_lines, legend_entries, styles_of, views_of
from jaxepi.drawing.style import Style, add_legend, panels, styled
from jaxepi.errors import ModelError

_HELD: Style = {"linewidth": 0.8, "marker": "o", "markersize": 3.5, "markerfacecolor": "white"}
_HALO: Style = {"color": "#555555", "linewidth": 6, "alpha": 0.18, "solid_capstyle": "butt"}
_SWITCHING = "switching function of "


class Solution(Series, Protocol):
    """What is drawn of an `Optimum`."""

    @property
    def controls(self) -> Mapping[str, Any]: ...
    @property
    def curve(self) -> Any: ...
    @property
    def switching(self) -> Mapping[str, Any]: ...
    @property
    def undetermined(self) -> Mapping[str, Sequence[tuple[float, float]]]: ...
    @property
    def history(self) -> Any: ...
    @property
    def converged(self) -> Any: ...


def plot_controls(
    results: Mapping[str, Solution],
    *,
    order: Sequence[str] | None = None,
    held: Mapping[str, Collection[str]] | None = None,
) -> Figure:
    """Panels for each control and each switching function. `held` names, by label, the controls
    that were not optimised."""
    styles, notes = styles_of(results, order), _convergence_notes(results)
    held, key = held or {}, dict[str, Style]()
    rows = views_of(results.values(), "controls")
    switching = {label: best.switching for label, best in results.items()}
    linear = [
        row[0]._replace(title=f"{_SWITCHING}{row[0].name}")
        for row in rows
        if not row[0].pooled and any(row[0].name in own for own in switching.values())
    ]
    with styled():
        figure, grid = view_panels([*rows, *([view] for view in linear)])
        for place, (label, best) in enumerate(results.items()):
            curve, weak, style = best.curve, best.undetermined, styles[label]
            for view, axes in grid:
                if view in linear:
                    if view.name in switching[label]:
                        _draw_switching(axes, view, best, switching[label][view.name], style)
                elif view.name in held.get(label, ()):
                    _draw_held(axes, view, best, (place + 0.5) / len(results), style)
                elif view.name in curve.values:
                    t, values = as_lines(curve.t, view.of(curve.values[view.name]))
                    key |= colour_groups(axes.plot(t, values, **style), view)
                    for span in weak.get(view.name, ()):
                        _draw_halo(axes, curve, view.name, span, style)
                        key["hardly determined by the cost"] = _HALO
        if any(held.values()):
            key["held, not optimised"] = _HELD | {"color": "#555555"}
        add_legend(figure, legend_entries(styles, notes) | key)
    return figure


def _draw_held(axes: Axes, view: View, best: Solution, offset: float, style: Style) -> None:
    """The marks are staggered, so that controls held at the same value all show."""
    times = float(best.t[-1]) * np.concatenate([[0], (np.arange(6) + offset) / 6, [1]])
    level = np.repeat(view.of(best.controls[view.name][:1]), len(times), axis=0)
    marked: Any = style | _HELD | {"markevery": slice(1, -1)}
    axes.plot(*as_lines(times, level), **marked)


def _draw_halo(axes: Axes, curve: Any, name: str, span: tuple[float, float], style: Style) -> None:
    t = np.asarray(curve.t)
    times = np.concatenate([span[:1], t[(t > span[0]) & (t < span[1])], span[1:]])
    faint: Any = _HALO | {"color": style["color"]}
    axes.plot(times, curve.on_host(times)[name], **faint)


def _draw_switching(axes: Axes, view: View, best: Solution, slope: ArrayLike, style: Style) -> None:
    """Only its sign matters, so the panel is cut where one side would dwarf the other."""
    t = np.asarray(best.t)
    used = np.diff(t) > 0
    colour_groups(axes.plot(*as_lines((t[1:] + t[:-1])[used] / 2, slope), **style), view)
    axes.axhline(0.0, color="#555555", linewidth=0.6, zorder=1.8)
    low, high = float(np.nanmin(slope, initial=0.0)), float(np.nanmax(slope, initial=0.0))
    lesser, greater = sorted([-low, high])
    if greater > 20 * lesser > 1e-6 * greater:
        axes.set_ylim(max(1.2 * low, -5 * lesser), min(1.2 * high, 5 * lesser))


def plot_convergence(
    results: Mapping[str, Solution], *, order: Sequence[str] | None = None
) -> Figure:
    """The optimiser's cost at each iteration, and its relative distance from the last."""
    styles, notes = styles_of(results, order), _convergence_notes(results)
    with styled():
        figure, (costs, gaps) = panels(["cost", "relative distance from final cost"], "iteration")
        histories = {label: np.asarray(best.history) for label, best in results.items()}
        for label, history in histories.items():
            history = history[~np.isnan(history)]
            marker = "o" if len(history) <= 50 else ""
            style: Any = styles[label] | {"marker": marker, "markersize": 2.5}
            costs.plot(history, **style)
            with np.errstate(all="ignore"):
                gap = np.abs(history - history[-1:]) / np.abs(history[-1:])
            visible = np.flatnonzero(np.isfinite(gap) & (gap > 0))
            if len(visible):
                gaps.semilogy(visible, gap[visible], **style)
        values = np.concatenate([history[np.isfinite(history)] for history in histories.values()])
        if len(values) and 0 < values.min() < values.max() / 30:
            costs.set_yscale("log")
        for axes in (costs, gaps):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
            axes.margins(x=0.03)
        add_legend(figure, legend_entries(styles, notes))
    return figure


def _convergence_notes(results: Mapping[str, Solution]) -> dict[str, str]:
    if any(best.t.ndim > 1 for best in results.values()):
        raise ModelError("Plot one member of a batch of optima at a time.")
    return {label: "not converged" for label, best in results.items() if not best.converged}
