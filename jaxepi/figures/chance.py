"""The figures of stochastic runs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxepi.display.totals import total_name
from jaxepi.drawing.bands import LEGEND, draw_bands
from jaxepi.drawing.style import COLOURS, Style, add_legend, panels, styled
from jaxepi.model.layout import Layout
from jaxepi.studies.chance import Runs, in_words

_DETERMINISTIC: Style = {"color": "#222222", "linewidth": 1.1, "linestyle": "--", "zorder": 4}
_BINS = 40


def figures(runs: Runs) -> dict[str, Figure]:
    """By file stem."""
    drawn = {"fan": plot_runs(runs)} if len(runs.sample) else {}
    sizes = {in_words(name): x for name, x in runs.sizes().items() if len(x)}
    return drawn | ({"outcomes": plot_distributions(sizes)} if sizes else {})


def plot_runs(runs: Runs) -> Figure:
    """Each compartment's bands, or those of its total over groups, and the deterministic curve."""
    layout: Layout = runs.layout
    sample: Any = runs.sample
    titles = [
        total_name(name) if shape else name
        for name, shape in zip(layout.names, layout.shapes, strict=True)
    ]
    with styled():
        figure, grid = panels(
            titles + ["share of runs without infection"] * (runs.extinct is not None), "time"
        )
        for (name, paths), axes in zip(layout.unflatten(sample).items(), grid, strict=False):
            draw_bands(axes, runs.t, np.reshape(paths, (*paths.shape[:2], -1)).sum(2))
            curve = np.reshape(runs.deterministic.states[name], (len(runs.t), -1)).sum(1)
            axes.plot(runs.t, curve, **_DETERMINISTIC)
        if runs.extinct is not None and len(grid) > len(titles):
            grid[-1].plot(runs.t, runs.extinct, color=COLOURS[1])
            grid[-1].set_ylim(-0.02, 1.02)
        add_legend(figure, LEGEND | {"deterministic": _DETERMINISTIC})
    return figure


def plot_distributions(sizes: dict[str, np.ndarray]) -> Figure:
    with styled():
        figure, grid = panels(list(sizes), "")
        for values, axes in zip(sizes.values(), grid, strict=True):
            edges = np.histogram_bin_edges(values, _BINS)
            if (values == values.round()).all():  # so that each bin holds as many whole numbers
                width = np.ceil((np.ptp(values) + 1) / _BINS)
                edges = np.arange(values.min() - 0.5, values.max() + width, width)
            axes.stairs(
                np.histogram(values, edges)[0] / len(values), edges, fill=True, color=COLOURS[0]
            )
            axes.locator_params("x", nbins=5)  # long numbers would run together
            axes.set_ylabel("share of runs")
    return figure
