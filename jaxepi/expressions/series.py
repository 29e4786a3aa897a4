"""The value of a series at a time."""

from typing import Any

import numpy as np

from jaxepi.expressions.tree import Series
from jaxepi.strata import shape_of


def series_at(series: Series, t: Any, xp: Any) -> Any:
    """By one comparison of `t` with all its times, from which the solver learns where to stop."""
    times, values = np.array(series.times), np.array(series.values)
    slopes = np.zeros_like(values)
    if series.linear:
        slopes[:-1] = np.diff(values, axis=0) / np.diff(times)[:, None]
    ends = values[[0, -1]]
    if series.outside is not None:
        # The last value lasts as long as the one before it did.
        last = times[-1] + (0 if series.linear or len(times) < 2 else times[-1] - times[-2])
        ends = np.full_like(ends, series.outside)
        times, values = np.append(times, last), np.vstack([values, ends[1]])
        slopes = np.vstack([slopes, 0 * ends[1]])
    starts = np.append(times[0], times)
    values, slopes = np.vstack([ends[0], values]), np.vstack([0 * ends[0], slopes])
    begun = t >= times
    current = xp.concatenate([xp.ones(1, bool), begun]) & ~xp.concatenate(
        [begun, xp.zeros(1, bool)]
    )
    pieces = values + slopes * (t - starts)[:, None] if series.linear else values
    return xp.where(current[:, None], pieces, 0.0).sum(0).reshape(shape_of(series.axes))
