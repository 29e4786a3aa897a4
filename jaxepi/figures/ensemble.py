"""Figures of an ensemble's members: their spread in time, and an output against each draw."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from jaxepi.display.totals import View, pooled_views
from jaxepi.drawing.bands import LEGEND, MEDIAN, draw_bands
from jaxepi.drawing.group_lines import colour_groups, view_panels
from jaxepi.drawing.scales import spans_decades
from jaxepi.drawing.style import COLOURS, MAX_PANELS, Style, add_legend, literal, panels, styled
from jaxepi.errors import ModelError, SolveError
from jaxepi.figures.sensitivity import plot_course_of_prcc, plot_tornado
from jaxepi.model.overview import strategies_of
from jaxepi.strata import Axes
from jaxepi.studies import members
from jaxepi.studies.ensemble import Ensemble
from jaxepi.text.suggest import excerpt, suggest

_MOST_POINTS = 2000
_EXAMPLES = 12
_DOT: Style = {"s": 6, "color": COLOURS[0], "alpha": 0.55, "linewidths": 0, "rasterized": True}
_MEMBER: Style = {"color": "#444444", "linewidth": 0.5, "alpha": 0.6}


def figures(found: Ensemble) -> dict[str, Figure]:
    """By file stem."""
    sample, structure = members.independent(found.data), found.spec.structure
    shown, strata, drawn = found.headlines, dict(structure.axes), {}
    if found.sobol is not None:
        drawn["sobol"] = plot_tornado(found.sobol.sel(output=shown))
    if sample["status"].values.all():
        return drawn
    if "states" in sample:
        drawn["states"] = plot_fan(sample, members.series(sample, "states"), strata=strata)
    if found.strategy is not None and "controls" in sample:
        free = strategies_of(structure)[found.strategy].optimize
        controls = members.series(sample, "controls", free or None)
        drawn["controls"] = plot_fan(sample, controls, examples=True, strata=strata)
    if found.prcc is not None:
        drawn["prcc"] = plot_tornado(found.prcc.sel(output=shown))
        if "states" in sample:
            drawn["prcc-time"] = plot_course_of_prcc(sample, structure.infected or None)
    name = shown[0] if found.strategy is None else "optimal_cost"
    output = found.outputs.sel(output=name, drop=True)[: sample.sizes["member"]]
    drawn["scatter"] = plot_scatter(sample, output.rename(name))
    return drawn


def plot_fan(
    results: xr.Dataset,
    values: xr.DataArray,
    examples: bool = False,
    strata: Mapping[str, Axes] | None = None,
) -> Figure:
    """The median and central bands of `members.series`, and a few single members if asked.

    With too many groups for a panel each, the bands are of each array's total, and beside them
    are the medians by stratum.
    """
    kept, t = _shown(results, values), values["time"].values
    names = members.labels(values, str(values.dims[2]))
    series: dict[str, tuple[np.ndarray, Axes]]
    if len(names) <= MAX_PANELS:
        series = {name: (kept.values[..., k], ()) for k, name in enumerate(names)}
    else:
        series = members.arrays(kept, strata or {})
    mean = values.dims[2] == "control"
    rows = [
        pooled_views(n, over, mean) if over else [View(n, n)] for n, (_, over) in series.items()
    ]
    with styled():
        figure, grid = view_panels(rows)
        groups: dict[str, Style] = {}
        for view, axes in grid:
            paths = view.of(series[view.name][0])
            if view.over:
                axes.set_title(f"{axes.get_title()}: medians")
                groups |= colour_groups(axes.plot(t, np.median(paths, 0), **MEDIAN), view)
                continue
            draw_bands(axes, t, paths)
            if examples:
                axes.plot(t, paths[:_EXAMPLES].T, **_MEMBER)
        add_legend(figure, LEGEND | ({"single members": _MEMBER} if examples else {}) | groups)
        _caption(figure, results, len(kept))
    return figure


def plot_scatter(
    results: xr.Dataset,
    output: str | xr.DataArray = "R0",
    parameters: Sequence[str] | None = None,
    partial: bool = False,
) -> Figure:
    """An output against each draw; `partial` shows the rank residuals that PRCC correlates."""
    if isinstance(output, str):
        known = [str(name) for name in results.data_vars]
        if output not in known:
            raise ModelError(f"There is no output '{excerpt(output)}'.{suggest(output, known)}")
        output = results[output]
    if output.dims != ("member",):
        raise ModelError(
            "A scatter plot needs one number for each member, such as "
            'results["peak"].sel(compartment="I").'
        )
    every = members.labels(results, "parameter")
    names = members.labels(members.select(results["draws"], "parameter", parameters), "parameter")
    y = _shown(results, output).values[:_MOST_POINTS]
    x = members.successful(results, results["draws"]).values[:_MOST_POINTS]
    if partial:
        x, y = (stats.rankdata(v, axis=0) - (len(y) + 1) / 2 for v in (x, y))
    label = literal(" ".join(map(str, [output.name or "output", *_scalar_labels(output)])))
    with styled():
        figure, grid = panels(names, "residual of its rank" if partial else "drawn value")
        for name, axes in zip(names, grid, strict=False):
            column = every.index(name)
            pair = np.column_stack([x[:, column], y])
            if partial:
                others = np.delete(x, column, axis=1)
                pair = pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]
            axes.scatter(pair[:, 0], pair[:, 1], **_DOT)
            # Uniform draws from near zero span decades too, but do not crowd at one end.
            crowded = spans_decades(pair[:, 0]) and np.median(pair[:, 0]) < pair[:, 0].max() / 5
            axes.set_xscale("log" if crowded else "linear")
            axes.set_yscale("log" if spans_decades(pair[:, 1]) else "linear")
            if not crowded:
                axes.locator_params(axis="x", nbins=5)
        figure.supylabel(f"residual of the rank of {label}" if partial else label, fontsize=10)
        _caption(figure, results, len(y))
    return figure


def _scalar_labels(output: xr.DataArray) -> list[object]:
    return [coordinate.item() for coordinate in output.coords.values() if coordinate.ndim == 0]


def _shown(results: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    kept = members.successful(results, values)
    if not len(kept):
        raise SolveError("Every member failed, so there is nothing to draw.")
    return kept


def _caption(figure: Figure, results: xr.Dataset, shown: int) -> None:
    total, failed = results.sizes["member"], np.count_nonzero(results["status"].values)
    text = f"{total:,} members" if shown == total else f"{shown:,} of {total:,} members"
    parts = [text, f"{failed:,} failed" if failed else "", figure.get_suptitle()]
    figure.suptitle("; ".join(filter(None, parts)), fontsize=9)
