"""Figures of global sensitivity: tornado charts, and PRCC over time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.drawing.style import (
    COLOURS,
    MAX_PANELS,
    Style,
    add_legend,
    line_styles,
    literal,
    panels,
    styled,
)
from jaxepi.ensemble.sensitivity import prcc
from jaxepi.errors import ModelError
from jaxepi.studies.members import independent, labels, series, totals

_MOST_BARS = 30
_MOST_LINES = 12
_SOBOL = {"first": ("first order", COLOURS[6], -0.2), "total": ("total", COLOURS[0], 0.2)}
_INTERVAL: Style = {"color": "black", "linewidth": 1.0}


def plot_tornado(indices: xr.Dataset, output: str = "") -> Figure:
    """Bars and intervals for `prcc` or `sobol_indices`, with a panel for each output."""
    sobol = "total" in indices
    if not (sobol or "prcc" in indices):
        raise ModelError("A tornado chart needs the result of jaxepi.prcc or jaxepi.sobol_indices.")
    others = [str(axis) for axis in indices.sizes if axis != "parameter"]
    if len(others) > 1:
        raise ModelError(f"Choose one {others[0]} for a tornado chart, with .sel({others[0]}=...).")
    titles = [f"{output} {name}".strip() for axis in others for name in labels(indices, axis)]
    count = indices.sizes["parameter"]
    with styled():
        figure, grid = panels(titles or [output], "Sobol index" if sobol else "PRCC")
        rows = grid[0].get_gridspec().nrows  # type: ignore[union-attr]
        figure.set_figheight(0.6 + rows * (0.9 + (0.3 if sobol else 0.22) * min(count, _MOST_BARS)))
        for place, axes in enumerate(grid):
            _bars(axes, indices.isel(dict.fromkeys(others, place)), sobol)
        if count > _MOST_BARS:
            figure.suptitle(f"the largest {_MOST_BARS} of {count}", fontsize=9)
        thick: Style = {"linewidth": 7, "solid_capstyle": "butt"}
        entries = {label: thick | {"color": c} for label, c, _ in _SOBOL.values() if sobol}
        add_legend(figure, entries | {f"{_level(indices)}interval": _INTERVAL})
    return figure


def _bars(axes: Axes, indices: xr.Dataset, sobol: bool) -> None:
    sizes = np.abs(indices["total" if sobol else "prcc"].values)
    order = np.argsort(-np.nan_to_num(sizes, nan=-1), kind="stable")[:_MOST_BARS]
    shown, places = indices.isel(parameter=order), np.arange(len(order))
    if sobol:
        for name, (_, colour, shift) in _SOBOL.items():
            axes.barh(places + shift, shown[name].fillna(0), 0.4, color=colour)
            axes.hlines(places + shift, shown[f"{name}_low"], shown[f"{name}_high"], **_INTERVAL)
        left, right = axes.get_xlim()
        axes.set_xlim(min(left, -0.02), max(right, 1.02))
    else:
        values = shown["prcc"].fillna(0).values
        axes.barh(places, values, color=[COLOURS[int(value > 0)] for value in values])
        axes.hlines(places, shown["low"], shown["high"], **_INTERVAL)
        axes.set_xlim(-1.05, 1.05)
    for place in places[np.isnan(sizes[order])]:
        axes.text(0.03, place, "does not vary", va="center", fontsize=8, color="#666666")
    axes.set_yticks(places, [literal(name) for name in labels(shown, "parameter")])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_ylim(len(order) - 0.4, -0.6)
    axes.grid(False, axis="y")


def plot_course_of_prcc(results: xr.Dataset, compartments: Sequence[str] | None) -> Figure:
    sample = independent(results)
    if compartments is None:  # an output may be undefined at some times
        sample = sample.drop_vars("outputs", errors="ignore")
    states = series(sample, "states", compartments)
    many = states.sizes["compartment"] > MAX_PANELS
    return _plot_over_time(prcc(sample, totals(states) if many else states))


def _plot_over_time(indices: xr.Dataset) -> Figure:
    """A panel for each compartment of `prcc(results, "states")`, and a line for each draw."""
    count = indices.sizes["parameter"]
    reach = abs(indices["prcc"]).fillna(0).max(["time", "compartment"]).values
    shown = indices.isel(parameter=np.sort(np.argsort(-reach, kind="stable")[:_MOST_LINES]))
    names, t = labels(shown, "parameter"), shown["time"].values
    styles = line_styles(names, names)
    with styled():
        figure, grid = panels(labels(shown, "compartment"), "time")
        for place, axes in enumerate(grid):
            for row, style in enumerate(styles.values()):
                one = shown.isel(parameter=row, compartment=place)
                colour = style["color"]
                axes.fill_between(t, one["low"], one["high"], color=colour, alpha=0.15, linewidth=0)
                axes.plot(t, one["prcc"], **style)
            axes.axhline(0, color="#666666", linewidth=0.6)
            axes.set_ylim(-1.05, 1.05)
        figure.supylabel(f"PRCC, with {_level(indices)}intervals", fontsize=10)
        if count > len(names):
            figure.suptitle(f"the largest {len(names)} of {count}", fontsize=9)
        add_legend(figure, {literal(name): style for name, style in styles.items()})
    return figure


def _level(indices: xr.Dataset) -> str:
    return f"{100 * indices.attrs['level']:g}% " if "level" in indices.attrs else ""
