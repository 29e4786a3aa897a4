"""The figure of a fit."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from jaxepi.drawing.style import COLOURS, Style, add_legend, panels, styled

if TYPE_CHECKING:
    import pandas as pd

_CURVE: Style = {"color": COLOURS[0], "linewidth": 1.5}
_POINTS: Style = {"color": "black", "linestyle": "", "marker": "o"}
_HELD_OUT: Style = _POINTS | {"color": COLOURS[1], "markerfacecolor": "none"}
_END: Style = {"color": "#666666", "linewidth": 0.8, "linestyle": (0, (4, 2))}
_INNER, _OUTER = "#94C4DF", "#DEEDF5"


def plot_fit(
    predictions: Mapping[str, "pd.DataFrame"],
    level: float,
    day_zero: str | None = None,
    fitted_until: float = math.inf,
) -> Figure:
    """A panel for each column: the data, the fitted curve, its band, and the band of new data."""
    with styled():
        x_label = f"days since {day_zero}" if day_zero else "time"
        figure, grid = panels([str(column) for column in predictions], x_label)
        more: dict[str, Style] = {}
        for axes, table in zip(grid, predictions.values(), strict=False):
            t = table.index
            for prefix, colour in (("predictive_", _OUTER), ("", _INNER)):
                low, high = table[f"{prefix}low"], table[f"{prefix}high"]
                axes.fill_between(t, low, high, color=colour, linewidth=0)
            axes.plot(t, table["fitted"], **_CURVE)
            size, later = 3.5 if len(t) <= 40 else 1.8, t > fitted_until
            axes.plot(table["observed"][~later], **_POINTS, markersize=size)
            if later.any():
                axes.axvline(fitted_until, **_END)
                more["end of the fit"] = _END
            if table["observed"][later].notna().any():
                axes.plot(table["observed"][later], **_HELD_OUT, markersize=size + 1)
                more["held out"] = _HELD_OUT | {"markersize": 4.5}
        share, band = f"{100 * level:g}%", {"linewidth": 7, "solid_capstyle": "butt"}
        entries: dict[str, Style] = {
            "data": {**_POINTS, "markersize": 3.5},
            "fit": _CURVE,
            f"{share}, curve": {"color": _INNER, **band},
            f"{share}, new data": {"color": _OUTER, **band},
        }
        add_legend(figure, entries | more)
    return figure
