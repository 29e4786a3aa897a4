"""The bifurcation diagram: total infection at each equilibrium, against a parameter."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.drawing.scales import spans_decades
from jaxepi.drawing.style import COLOURS, CURRENT, ONE, Style, add_legend, literal, panels, styled

if TYPE_CHECKING:
    from jaxepi.analysis.bifurcation import Bifurcation

_LINES: dict[str, Style] = {
    "stable": {"color": COLOURS[0], "linewidth": 1.8, "linestyle": "-"},
    "unstable": {"color": COLOURS[0], "linewidth": 1.4, "linestyle": (0, (4, 2.5))},
}
_MARKS: dict[str, Style] = {
    "fold": {"marker": "o", "color": "black", "linestyle": "", "markersize": 5},
    "Hopf point": {"marker": "D", "color": COLOURS[3], "linestyle": "", "markersize": 5},
}


def plot_bifurcation(result: "Bifurcation") -> Figure:
    title = f"{result.direction} bifurcation" if result.direction else "equilibria"
    entries: dict[str, Style] = {}
    with styled():
        figure, (axes,) = panels([title], literal(result.parameter))
        figure.set_size_inches(5.8, 4.0)
        axes.set_ylabel(f"infected: {literal(' + '.join(result.infected))}")
        visible = [np.zeros(1)]
        for branch in (result.disease_free, *result.branches):
            x = np.asarray(branch.values)
            y = _total(branch.states, result.infected, 1) + np.zeros_like(x)
            # Rounding decides stability at the threshold itself, where the line should change.
            flags = np.array(branch.stable)
            flags[:-1] = np.where(x[:-1] == result.threshold, flags[1:], flags[:-1])
            for stable, piece in _pieces(flags):
                label = "stable" if stable else "unstable"
                axes.plot(x[piece], y[piece], **entries.setdefault(label, _LINES[label]))
            visible.append(_within(x, y, result.span))
        for label, points in (("fold", result.folds), ("Hopf point", result.hopf)):
            for point in points:
                level = _total(point.state, result.infected, 0)
                axes.plot(point.value, level, **entries.setdefault(label, _MARKS[label]))
        if result.threshold is not None:
            axes.axvline(result.threshold, **entries.setdefault("R0 = 1", ONE))
        if result.span[0] <= result.value <= result.span[1]:
            axes.axvline(result.value, **entries.setdefault("current value", CURRENT))
        axes.set_xscale("log" if spans_decades(np.array(result.span)) else "linear")
        axes.set_xlim(result.span)
        _scale_levels(axes, result, float(np.nanmax(np.concatenate(visible))) or 1.0)
        add_legend(figure, entries)
    return figure


def _total(state: Mapping[str, Array], infected: Sequence[str], batch: int) -> np.ndarray:
    parts = [np.asarray(state[name]) for name in infected if name in state]
    return np.sum([part.sum(tuple(range(batch, part.ndim))) for part in parts], axis=0)


def _pieces(stable: np.ndarray) -> Iterator[tuple[bool, slice]]:
    """Runs of equal stability. Each takes a point of the next, so that the line has no gaps."""
    changes = np.flatnonzero(stable[1:] != stable[:-1]) + 1
    for start, stop in pairwise([0, *changes, len(stable)] if len(stable) else []):
        yield bool(stable[start]), slice(start, stop + 1)


def _within(x: np.ndarray, y: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """The levels inside the span, and those at which the branch leaves it."""
    found = [y[(span[0] <= x) & (x <= span[1])]]
    for end in span:
        k = np.flatnonzero((x[:-1] < end) != (x[1:] < end))
        found.append(y[k] + (y[k + 1] - y[k]) * (end - x[k]) / (x[k + 1] - x[k]))
    return np.concatenate(found)


def _scale_levels(axes: Axes, result: "Bifurcation", top: float) -> None:
    """Logarithmic if a special point, or a long stretch of a branch, would lie along zero."""
    levels = [float(_total(p.state, result.infected, 0)) for p in result.folds + result.hopf]
    if result.threshold and axes.get_xscale() == "log":
        for branch in result.branches:
            x, y = np.asarray(branch.values), _total(branch.states, result.infected, 1)
            far = (np.abs(x / result.threshold - 1) > 0.5) & (x >= result.span[0])
            levels += y[far & (x <= result.span[1])].tolist()
    least = min((level for level in levels if level > 0), default=top)
    if least < top / 100:
        # Linear near zero, where the disease-free branch lies.
        linear = 10.0 ** np.floor(np.log10(least))
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(-0.2 * linear, 2 * top)
    else:
        axes.set_ylim(-0.04 * top, 1.06 * top)
