"""The flow diagram of a model. Lengths are in inches."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from jaxepi.drawing.layers import Slot, arrange
from jaxepi.drawing.style import COLOURS, NotebookFigure, Style, add_legend, literal, styled
from jaxepi.figures.rate_labels import SIZE, Label, arrow_labels
from jaxepi.studies.flows import Arrow, FlowGraph

_HEIGHT, _GAP, _STUB = 0.5, 1.05, 0.3
_BEND = 41  # points of a line in each gap between columns
_SPOTS = (20, 17, 23, 14, 26, 11, 29, 8, 32)  # those that a label may stand at, the best first
_INK, _CONTROL = "#444444", COLOURS[0]
_HEALTHY = {"facecolor": "#F2F2F2", "edgecolor": _INK, "linewidth": 1.0}
_INFECTED = {"facecolor": "#FBDCC4", "edgecolor": COLOURS[1], "linewidth": 2.0}
_INFERRED = "No flows are given: arrows are inferred from the equations."


def plot_flows(graph: FlowGraph, title: str) -> Figure:
    """Boxes in layers, with entries from outside above them and exits below."""
    inner = {a: (a.source, a.target) for a in graph.arrows if a.source and a.target}
    places, routes = arrange(graph.compartments, list(inner.values()))
    width = max(0.62, 0.2 + 0.1 * max(len(literal(name)) for name in graph.compartments))
    labels, key = arrow_labels(graph)
    gaps = np.full(max(column for column, _ in places.values()) + 1, _GAP)
    for arrow, route in zip(inner, routes, strict=True):
        if len(route) == 2:  # a longer arrow has more room
            column = places[route[0]][0] + 1
            gaps[column] = max([gaps[column], *(label.width + 0.3 for label in labels[arrow])])
    lefts = np.cumsum(gaps + width)
    centres = {slot: np.array([lefts[c], y]) for slot, (c, y) in places.items()}
    lines: dict[Arrow, np.ndarray] = {}
    for arrow, route, line in zip(inner, routes, _lines(routes, centres, width), strict=True):
        lines[arrow] = line if route[0] == arrow.source else line[::-1]
    for arrow in graph.arrows:
        if arrow not in lines:
            top = _HEIGHT / 2 + _STUB if arrow.source is None else -_HEIGHT / 2
            stub = np.array([[0, top], [0, top - _STUB]])
            lines[arrow] = centres[str(arrow.source or arrow.target)] + stub

    points = np.array(list(centres.values()))
    margin = np.array([width / 2 + 0.7, _HEIGHT / 2 + _STUB + 0.15])
    low, high = points.min(0) - margin, points.max(0) + margin
    rows = low[1] - np.cumsum([0.0, *(label.height + 0.08 for label in key)])
    low[1], high[0] = rows[-1], max([high[0], *(low[0] + 0.3 + label.width for label in key)])
    with styled():
        size = (max(high[0] - low[0], 5.5), high[1] - low[1] + 0.9)
        figure = NotebookFigure(figsize=size, layout="constrained")
        axes = figure.add_subplot(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_axis_off()
        axes.set_title(literal(title) + (f"\n{_INFERRED}" if graph.inferred else ""))
        for name in graph.compartments:
            _draw_box(axes, graph, name, centres[name], width)
        for label, y in zip(key, rows, strict=False):
            axes.text(low[0] + 0.3, y, label.text, va="top", color=label.colour, fontsize=SIZE)
        # Points along all that a label must keep clear of.
        box = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, 5)] * 2), -1).reshape(-1, 2)
        taken = {k: _dense(line) for k, line in lines.items()}
        blocked = [centres[name] + box * [width, _HEIGHT] for name in graph.compartments]
        for arrow, line in lines.items():
            style = _style(bool(arrow.controls), arrow.moves)
            ends: Style = {"arrowstyle": "-|>", "mutation_scale": 11, "shrinkA": 0, "shrinkB": 0}
            # The head is drawn apart from the shaft, so that it stays solid on a dashed line.
            axes.plot(*line.T, **style, zorder=1)
            tip = (line[-1] - line[-2]) / np.linalg.norm(line[-1] - line[-2])
            head = Path([line[-1] - 0.1 * tip, line[-1]])
            axes.add_patch(FancyArrowPatch(path=head, color=style["color"], **ends))
        for arrow in sorted(lines, key=lambda arrow: len(lines[arrow])):  # fewest choices first
            for label in labels[arrow]:
                others = [points for other, points in taken.items() if other != arrow]
                x, y = spot = _spot(label, lines[arrow], taken[arrow], [*others, *blocked])
                blocked.append(spot + box * [label.width, label.height])
                look: Style = {"color": label.colour, "fontsize": SIZE}
                axes.text(x, y, label.text, ha="center", va="center", **look)
        add_legend(figure, _legend(graph))
    return figure


def _lines(
    routes: list[list[Slot]], centres: dict[Slot, np.ndarray], width: float
) -> list[np.ndarray]:
    """Level across each column, and bending only in the gaps between columns."""
    sides: dict[tuple[Slot, int], list[tuple[float, int]]] = {}
    for k, route in enumerate(routes):
        sides.setdefault((route[0], 1), []).append((centres[route[1]][1], k))
        sides.setdefault((route[-1], -1), []).append((centres[route[-2]][1], k))

    def port(slot: Slot, side: int, k: int) -> np.ndarray:
        order = [index for _, index in sorted(sides.get((slot, side), [(0.0, k)]))]
        step = min(0.16, _HEIGHT / (len(order) + 0.5))
        shift = [side * width / 2, step * (order.index(k) - (len(order) - 1) / 2)]
        return centres[slot] + shift

    along = np.linspace(0, 1, _BEND)
    rise = np.clip((along - 0.04) / 0.92, 0, 1)
    shape = np.column_stack([along, rise**3 * (10 - 15 * rise + 6 * rise**2)])
    gaps = ([(port(a, 1, k), port(b, -1, k)) for a, b in pairwise(r)] for k, r in enumerate(routes))
    return [np.concatenate([start + shape * (end - start) for start, end in gap]) for gap in gaps]


def _draw_box(axes: Axes, graph: FlowGraph, name: str, centre: np.ndarray, width: float) -> None:
    x, y = centre
    look: Style = _INFECTED if name in graph.infected else _HEALTHY
    corner = (x - width / 2, y - _HEIGHT / 2)
    axes.add_patch(FancyBboxPatch(corner, width, _HEIGHT, "round,pad=0,rounding_size=0.07", **look))
    axes.text(x, y, literal(name), ha="center", va="center", fontsize=11)
    if name in graph.controlled:
        controls = literal(", ".join(graph.controlled[name]))
        axes.text(x, y - _HEIGHT / 2 - 0.05, controls, ha="center", va="top", color=_CONTROL)


def _dense(line: np.ndarray) -> np.ndarray:
    return np.linspace(line[:-1], line[1:], 4, axis=1).reshape(-1, 2)


def _spot(label: Label, line: np.ndarray, own: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Beside its arrow, at the first place that is clear of other arrows, boxes and labels."""
    half = np.array([label.width, label.height]) / 2
    gaps = range(0, len(line), _BEND)
    steps = [0] if len(line) == 2 else [g + k for k in _SPOTS for g in gaps]
    spots = []
    for k in steps:
        across = (line[k + 1] - line[k])[::-1] * [-1, 1]
        across *= np.sign(across[1] or across[0]) / np.linalg.norm(across)  # above, or to the right
        offset = across * (np.abs(across) @ half + 0.04)
        spots += [line[k : k + 2].mean(0) + side * offset for side in (1, -1)]

    def clearance(points: np.ndarray) -> np.ndarray:
        return (np.abs(np.array(spots)[:, None] - points) - half).max(2).min(1)

    near = np.concatenate(others)
    near = near[(np.abs(near - line.mean(0)) < np.ptp(line, axis=0) + 2 * half + 0.5).all(1)]
    clear = np.minimum(clearance(np.vstack([near, [np.inf, 0]])), 0.13)
    return spots[np.minimum(clear, 0.13 + 4 * np.minimum(clearance(own), 0)).argmax()]


def _style(controlled: bool, moves: bool) -> Style:
    return {
        "color": _CONTROL if controlled else _INK,
        "linewidth": 2.0 if controlled else 1.0,
        "linestyle": "-" if moves else (0, (4, 2)),
        "solid_capstyle": "butt",
    }


def _legend(graph: FlowGraph) -> dict[str, Style]:
    entries: dict[str, Style] = {}
    if graph.infected:
        box = {f"marker{key}": _INFECTED[key] for key in ("facecolor", "edgecolor")}
        entries["infected"] = {"marker": "s", "markersize": 9, "linestyle": "", **box}
    if any(arrow.moves for arrow in graph.arrows):
        entries["flow"] = _style(False, True)
    if any(not arrow.moves for arrow in graph.arrows):
        entries["makes grow"] = _style(False, False)
    if any(arrow.controls for arrow in graph.arrows):
        entries["controlled"] = _style(True, not graph.inferred)
    return entries
