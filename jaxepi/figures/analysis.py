"""Figures of R0, its elasticities and its course in time, and of a wavelet spectrum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxepi.drawing.scales import spans_decades
from jaxepi.drawing.states import plot_states
from jaxepi.drawing.style import (
    COLOURS,
    CURRENT,
    ONE,
    NotebookFigure,
    Style,
    add_legend,
    literal,
    panels,
    styled,
)
from jaxepi.errors import ModelError, SolveError
from jaxepi.figures.bifurcation import plot_bifurcation
from jaxepi.figures.flows import plot_flows
from jaxepi.model.file_model import from_spec
from jaxepi.studies.analysis import Analysis, affecting
from jaxepi.studies.flows import flow_graph
from jaxepi.studies.sweeps import Sweep
from jaxepi.studies.wavelet import Spectrum

_MOST_BARS = 40


def figures(found: Analysis) -> dict[str, Figure]:
    """By file stem."""
    drawn = {"flows": plot_flows(flow_graph(from_spec(found.spec)), found.spec.structure.name)}
    if found.elasticities:
        drawn["elasticities"] = plot_elasticities(found.elasticities)
    if found.effective:
        drawn["effective"] = plot_effective(*found.effective)
    if found.bifurcation:
        drawn["bifurcation"] = plot_bifurcation(found.bifurcation)
    if found.sweep and np.isfinite(found.sweep.R0).any():
        drawn["sweep"] = plot_sweep(found.sweep)
    if found.family:
        drawn["trajectories"] = plot_states(found.family)
    if found.spectrum:
        drawn["wavelet"] = plot_wavelet(found.spectrum)
    return drawn


def plot_elasticities(values: Mapping[str, ArrayLike], output: str = "R0") -> Figure:
    """A bar for each parameter, or each element of one, that has an effect; the largest on top."""
    if not values or any(isinstance(value, Mapping) for value in values.values()):
        raise ModelError("Give the elasticities of one output: a number for each parameter.")
    bars = [
        (f"{name}[{','.join(map(str, index))}]" if index else name, float(size))
        for name, value in values.items()
        for index, size in np.ndenumerate(np.asarray(value))
    ]
    bars = list(affecting(dict(bars)).items())
    shown = sorted(bars, key=lambda bar: -round(abs(np.nan_to_num(bar[1])), 9))[:_MOST_BARS]
    sizes = np.nan_to_num([size for _, size in shown])
    with styled():
        figure = NotebookFigure(figsize=(5.2, 1.0 + 0.22 * len(shown)), layout="constrained")
        axes = figure.add_subplot(xlabel=f"elasticity of {literal(output)}")
        drawn = axes.barh(range(len(shown)), sizes, color=[COLOURS[int(s > 0)] for s in sizes])
        labels = [f"{round(s, 12) + 0:.3g}" if np.isfinite(s) else "undefined" for _, s in shown]
        axes.bar_label(drawn, labels, padding=3, fontsize=8)
        axes.set_yticks(range(len(shown)), [literal(name) for name, _ in shown])
        axes.axvline(0, color="black", linewidth=0.8)
        reach = 1.3 * np.abs(sizes).max() or 1.0
        axes.set(xlim=(-reach, reach), ylim=(len(shown) - 0.4, -0.6))
        axes.grid(False, axis="y")
        if len(shown) < len(bars):
            axes.set_title(f"the largest {len(shown)} of {len(bars)}")
    return figure


def plot_sweep(sweep: Sweep) -> Figure:
    """A curve over one name, or a map over two. Where R0 is undefined, nothing is drawn."""
    r0, (name, *other) = sweep.R0, sweep.values
    if not np.isfinite(r0).any():
        raise SolveError("R0 is undefined at every one of these values.")
    x, entries = sweep.values[name], {}
    inside = all(v[0] <= sweep.current[n] <= v[-1] for n, v in sweep.values.items())
    with styled():
        figure, (axes,) = panels(["R0"], literal(name))
        axes.set_xscale("log" if spans_decades(x) else "linear")
        if other:
            y = sweep.values[other[0]]
            figure.set_figheight(4.4)
            axes.set(ylabel=literal(other[0]), yscale="log" if spans_decades(y) else "linear")
            norm = LogNorm() if spans_decades(r0) else Normalize()
            mesh = axes.pcolormesh(x, y, r0.T, norm=norm, shading="gouraud", rasterized=True)
            bar = figure.colorbar(mesh)
            if np.nanmin(r0) < 1 < np.nanmax(r0):
                axes.contour(x, y, r0.T, [1], colors="white", linewidths=3.5)
                axes.contour(x, y, r0.T, [1], colors=COLOURS[1], linewidths=1.8)
                solid: Any = ONE | {"linestyle": "-", "linewidth": 1.8}
                entries["R0 = 1"] = solid
                bar.ax.axhline(1, **solid)
            else:
                axes.set_title(f"R0: nowhere {'below' if np.nanmin(r0) >= 1 else 'above'} 1")
            if inside:
                dot: Style = {"marker": "o", "color": "black", "markerfacecolor": "white"}
                entries["current values"] = dot | {"linestyle": ""}
                axes.plot(*sweep.current.values(), clip_on=False, **dot)
            axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        else:
            axes.plot(x, r0, color=COLOURS[0])
            axes.set_yscale("log" if spans_decades(np.append(r0, 1)) else "linear")
            axes.axhline(1, **ONE)
            entries["R0 = 1"] = ONE
            if inside:
                axes.axvline(sweep.current[name], **CURRENT)
                entries["current value"] = CURRENT
        add_legend(figure, entries)
    return figure


def plot_effective(t: ArrayLike, values: ArrayLike) -> Figure:
    with styled():
        figure, (axes,) = panels(["effective reproduction number"], "time")
        axes.plot(t, values, color=COLOURS[0])
        axes.set_yscale("log" if spans_decades(np.append(values, 1)) else "linear")
        axes.axhline(1, **ONE)
        add_legend(figure, {"R = 1": ONE})
    return figure


def plot_wavelet(spectrum: Spectrum) -> Figure:
    """The series, its power by time and period, and the mean power at each period."""
    t, periods, name = spectrum.t, spectrum.periods, literal(spectrum.name)
    with styled():
        figure = NotebookFigure(figsize=(7.2, 4.8), layout="constrained")
        grid = figure.add_gridspec(2, 2, height_ratios=(1, 3), width_ratios=(4, 1))
        axes = figure.add_subplot(grid[1, 0], xlabel="time", ylabel="period", yscale="log")
        above = figure.add_subplot(grid[0, 0], sharex=axes, title=f"wavelet spectrum of {name}")
        beside = figure.add_subplot(grid[1, 1], sharey=axes, title="mean power")
        above.plot(t, spectrum.series, color=COLOURS[0], linewidth=1.0)
        above.set_ylabel(name)
        above.tick_params(labelbottom=False)
        beside.plot(spectrum.mean_power, periods, color=COLOURS[0])
        beside.tick_params(labelleft=False)
        top = spectrum.power.max()
        power, norm = np.maximum(spectrum.power, 1e-5 * top), LogNorm(1e-5 * top, top)
        mesh = axes.pcolormesh(t, periods, power, norm=norm, rasterized=True)
        figure.colorbar(mesh, ax=beside, label="power / variance", fraction=0.2)
        edge = np.maximum(spectrum.cone, periods[0])
        veil: Style = {"facecolor": "#FFFFFF80", "edgecolor": "#555555", "hatch": "xx"}
        axes.fill_between(t, edge, periods[-1], linewidth=0.8, **veil)
        axes.set(xlim=(t[0], t[-1]), ylim=(periods[0], periods[-1]))
        note = "Hatched: the cone of influence, where the ends of the series distort the power."
        figure.supxlabel(note, fontsize=9)
    return figure
