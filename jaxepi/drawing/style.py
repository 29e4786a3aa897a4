"""The look that all figures share. Nothing here touches pyplot or leaves a setting changed."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from jaxepi.drawing.formats import FIGURE_FORMATS
from jaxepi.text.suggest import excerpt

Style = dict[str, Any]

MAX_PANELS = 48
_DPI, _SCREEN_DPI = 300, 110
_SHORT_TITLE = 16  # characters that stay clear of the power of ten above an axis
# Okabe and Ito's palette, without its faint yellow. Black goes to the dots, which show least.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#CC79A7", "#009E73", "#E69F00", "#56B4E9")
BASELINE: Style = {"color": "#9A9A9A", "linewidth": 2.4, "linestyle": "-", "zorder": 1.9}
CURRENT: Style = {"color": "#9A9A9A", "linewidth": 1.2, "zorder": 1.8}
ONE: Style = {"color": COLOURS[1], "linewidth": 1.4, "linestyle": (0, (1, 1.5))}
_DOTS = (0, (1, 2))
_DASHES = ("-", (0, (4, 2.5)), _DOTS, (0, (5, 2, 1, 2)), (0, (2, 3.5)))
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.6,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.fonttype": "path",
    "svg.hashsalt": "jaxepi",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
# With fixed ids and no date in it, the same figure gives the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},  # twice as quick as the default, 6
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return _saved(self, "png", _SCREEN_DPI)


class _PlainTicks(ScalarFormatter):
    """Only the common power of ten is set as mathematics, which is slow to parse."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def styled() -> AbstractContextManager[None]:
    """Build a figure inside this."""
    return matplotlib.rc_context(_SETTINGS)


def line_styles(labels: Iterable[str], order: Sequence[str]) -> dict[str, Style]:
    """A label's place in `order` decides its line; one that is not there is a grey baseline."""

    def style(place: int) -> Style:
        colour, dashes = COLOURS[place % len(COLOURS)], _DASHES[place % len(_DASHES)]
        return {"color": colour, "linestyle": dashes, "linewidth": 2.0 if dashes == _DOTS else 1.5}

    return {label: style(order.index(label)) if label in order else BASELINE for label in labels}


def literal(text: str) -> str:
    """A user's text as a label: short, on one line, and never read as mathematics."""
    return excerpt(text, 40).replace("$", r"\$")


def panels(
    titles: Sequence[str], x_label: str, across: int | None = None
) -> tuple[Figure, list[Axes]]:
    """A grid with a panel for each title, up to `MAX_PANELS`."""
    count = min(len(titles), MAX_PANELS)
    across = across or (2 if count == 4 else max(1, min(count, 3 if count <= 12 else 4)))
    down = max(1, math.ceil(count / across))
    width, height = {1: (5.2, 3.0), 2: (3.7, 2.6)}.get(across, (2.9, 2.15))
    figure = NotebookFigure(figsize=(width * across, height * down + 0.5), layout="constrained")
    grid = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for index, axes in enumerate(grid):
        # Without a height, Matplotlib measures the ticks again whenever it places a title.
        short = len(titles[index]) <= _SHORT_TITLE
        axes.set_title(literal(titles[index]), y=1.0 if short else None)
        axes.xaxis.set_major_formatter(_PlainTicks())
        axes.yaxis.set_major_formatter(_PlainTicks())
        if index + across >= count:
            axes.set_xlabel(x_label)
    if count < len(titles):
        figure.suptitle(f"the first {count} of {len(titles)}")
    return figure, grid


def add_legend(figure: Figure, entries: Mapping[str, Style]) -> None:
    """One legend below the panels. Labels have been through `literal`; empty ones are left out."""
    labels = [label for label in entries if label]
    if not labels:
        return
    inches, room = [0.75 + 0.07 * len(label) for label in labels], figure.get_figwidth()
    across = len(labels) if sum(inches) <= room else max(1, int(room / max(inches)))
    figure.set_figheight(figure.get_figheight() + 0.2 * ((len(labels) - 1) // across))
    legend = figure.legend(
        [Line2D([], [], **entries[label]) for label in labels],
        ["label"] * len(labels),
        loc="outside lower center",
        ncols=across,
        frameon=False,
        handlelength=3.2,
    )
    # Set afterwards, because Matplotlib drops a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def image(figure: Figure, suffix: str, dpi: int = _DPI) -> bytes:
    """For a finished figure, whose layout is fixed from then on."""
    _fix_layout(figure, dpi)
    return _saved(figure, suffix, dpi)


def rendered(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    """The files of figures that are given by stem."""
    return {name: data for item in figures.items() for name, data in render(*item).items()}


def render(stem: str, figure: Figure) -> dict[str, bytes]:
    """The figure in each format, by file name. The PNG is compressed while the rest is drawn."""
    _fix_layout(figure, _DPI)
    canvas, stream = cast(FigureCanvasAgg, figure.canvas), io.BytesIO()
    with ThreadPoolExecutor(1) as spare_core:
        with _drawing():
            canvas.draw()
        pixels = np.array(canvas.buffer_rgba())
        png = spare_core.submit(imsave, stream, pixels, format="png", dpi=_DPI, **_SAVING["png"])
        others = {kind: _saved(figure, kind, _DPI) for kind in FIGURE_FORMATS if kind != "png"}
        png.result()
    return {f"{stem}.{kind}": others.get(kind, stream.getvalue()) for kind in FIGURE_FORMATS}


def _fix_layout(figure: Figure, dpi: int) -> None:
    """Left to itself, `savefig` lays a figure out and draws it twice for each file."""
    FigureCanvasAgg(figure)  # which keeps its measurements of text for the PNG
    figure.set_dpi(dpi)
    if (engine := figure.get_layout_engine()) is None:
        return
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if not axis.get_label_text():  # placing even an empty label measures every tick
                axis.set_label_coords(0.5, 0.5)
    with _drawing():
        engine.execute(figure)
        figure.set_layout_engine(None)


def _saved(figure: Figure, suffix: str, dpi: int) -> bytes:
    stream = io.BytesIO()
    with _drawing():
        figure.savefig(stream, format=suffix, dpi=dpi, **_SAVING.get(suffix, {}))
    return stream.getvalue()


@contextmanager
def _drawing() -> Iterator[None]:
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield
