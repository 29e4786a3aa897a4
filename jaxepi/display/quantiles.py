"""The quantiles that tables and fan charts show."""

import numpy as np

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
PERCENTS = [f"{100 * level:g}%" for level in LEVELS]


def at_levels(values: np.ndarray) -> np.ndarray:
    """In place of the first axis; NaN if that is empty."""
    if not len(values):
        return np.full((len(LEVELS), *values.shape[1:]), np.nan)
    with np.errstate(invalid="ignore"):  # between two infinite values there is NaN
        return np.quantile(values, LEVELS, axis=0)
