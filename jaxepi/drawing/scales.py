"""Chooses a vertical scale on which every curve of a panel can be read."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

_WIDE_RATIO = 30
_SMALLEST_SHOWN = 1e-4  # as a share of the mean of the lowest curve


def choose_scale(axes: Axes, curves: Sequence[np.ndarray]) -> None:
    """Logarithmic if a curve would otherwise lie along the axis."""
    finite = [curve[np.isfinite(curve)] for curve in curves]
    sizes = [np.abs(curve).mean() for curve in finite if curve.any()]
    if not sizes or max(sizes) / _WIDE_RATIO <= min(sizes):
        return
    values, floor = np.concatenate(finite), _SMALLEST_SHOWN * min(sizes)
    # Only where log cannot serve, since symlog puts a false kink in a curve at its threshold.
    if values.min() < -floor or len(sizes) < len(curves):
        axes.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(min(sizes))))
        return
    axes.set_yscale("log")
    # A curve that starts from zero enters from below, and does not stretch the axis.
    usual = min(np.quantile(curve, 0.01) for curve in finite)
    bottom, top = max(values.min(), usual / 10, floor), values.max()
    margin = (top / bottom) ** 0.05
    axes.set_ylim(bottom / margin, top * margin)


def spans_decades(values: np.ndarray) -> bool:
    """Whether the finite values are all positive, and too far apart for a linear axis."""
    finite = values[np.isfinite(values)]
    return bool(len(finite) and 0 < finite.min() <= finite.max() / 100)
