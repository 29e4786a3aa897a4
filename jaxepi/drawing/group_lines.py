"""Panels for arrays, and the colours that tell their groups apart."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxepi.display.totals import View
from jaxepi.drawing.style import BASELINE, MAX_PANELS, Style, literal, panels
from jaxepi.strata import MOST_GROUPS, element_names, shape_of

_IN_LEGEND = 5  # evenly spaced groups that stand for a whole stratum
_MOST_ACROSS = 4


def view_panels(rows: Sequence[Sequence[View]]) -> tuple[Figure, list[tuple[View, Axes]]]:
    """A panel for each view of each series, or for only its first if there would be too many."""
    if sum(map(len, rows)) > MAX_PANELS:
        rows = [row[:1] for row in rows]
    shown, widths = [view for row in rows for view in row], set(map(len, rows))
    across = min(widths) if len(widths) == 1 and 1 < min(widths) <= _MOST_ACROSS else None
    figure, grid = panels([view.title for view in shown], "time", across)
    return figure, list(zip(shown, grid, strict=False))


def colour_groups(lines: Sequence[Line2D], view: View) -> dict[str, Style]:
    """Colour tells groups apart, which leaves the dashes to tell runs apart. Gives the legend."""
    if not view.over:
        return {}
    labels = [name[1:-1] for name in element_names("", shape_of(view.over), view.over)]
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(labels)))
    crowded = bool(view.pooled) or len(labels) > MOST_GROUPS
    thinning = 0.4 if len(labels) > MOST_GROUPS else 0.7 if crowded else 1.0
    for k, line in enumerate(lines):
        line.set_linewidth(thinning * line.get_linewidth())
        # The uncontrolled run stays faint. Faint colours add up, so in a crowd it stays grey.
        baseline = line.get_color() == BASELINE["color"]
        line.set_alpha(0.3 if baseline else None)
        if not (baseline and crowded):
            line.set_color(tuple(colours[k % len(labels), :3]))
    named = np.arange(len(labels))
    if crowded:
        named = np.linspace(0, len(labels) - 1, min(len(labels), _IN_LEGEND)).round().astype(int)
        labels = [f"{view.over[0].name}: {label}" for label in labels]
    return {literal(labels[k]): {"color": tuple(colours[k])} for k in named}
