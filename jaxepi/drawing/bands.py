"""A median and its central bands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from jaxepi.display.quantiles import at_levels
from jaxepi.drawing.style import COLOURS, Style

MEDIAN: Style = {"color": COLOURS[0], "linewidth": 1.6, "zorder": 3}
_OUTER, _INNER = (1 - share * (1 - np.array(to_rgb(COLOURS[0]))) for share in (0.18, 0.42))
LEGEND: dict[str, Style] = {"median": MEDIAN} | {
    label: {"color": colour, "linewidth": 8, "solid_capstyle": "butt"}
    for label, colour in (("central 50%", _INNER), ("central 95%", _OUTER))
}


def draw_bands(axes: Axes, t: np.ndarray, paths: np.ndarray) -> None:
    lowest, low, median, high, highest = at_levels(paths)
    axes.fill_between(t, lowest, highest, color=_OUTER, linewidth=0)
    axes.fill_between(t, low, high, color=_INNER, linewidth=0)
    axes.plot(t, median, **MEDIAN)
