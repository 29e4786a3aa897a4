"""Words for the counts that a model cannot explain, and for results that rest on a limit."""

import numpy as np

from jaxepi.fitting.objective import LEAST_SD, Objective
from jaxepi.text.suggest import excerpt

_STRAY = 1e-6  # a count is a stray if its mean is below this
_ROUNDING = 1e-6  # a negative mean this small, beside its column's largest, is the solver's error
_REMEDY = "Leave such a cell blank, or add a background to what the column observes."


def _first(objective: Objective, mean: np.ndarray, cells: np.ndarray) -> str:
    seen = objective.observations
    (row, column), *others = np.argwhere(cells)
    return (
        f"'{excerpt(str(seen.columns[column]))}' is {seen.values[row, column]:g} at time "
        f"{seen.times[row]:g}, where the model predicts {mean[row, column]:.3g}"
        + (f" (such cells: {len(others) + 1})" if others else "")
    )


def impossible_count(objective: Objective, mean: np.ndarray) -> str:
    """For means under which the true likelihood is zero, though the relaxed one is not."""
    counted = np.asarray(objective.observations.values) > 0
    cells = counted & (mean <= max(mean[counted].min(), 0))
    return f"{_first(objective, mean, cells)}. No values tried make that count possible. {_REMEDY}"


def on_means(objective: Objective, mean: np.ndarray) -> list[str]:
    if objective.likelihood == "normal":
        return []
    seen, notes = objective.observations, []
    values, present = np.asarray(seen.values), np.asarray(seen.present)
    if (stray := present & (values >= 1) & (mean < _STRAY)).any():
        notes.append(
            f"{_first(objective, mean, stray)}. So unlikely a count weighs heavily on the fit, and "
            f"so small a mean may be inexact. {_REMEDY}"
        )
    if (negative := present & (mean < -_ROUNDING * np.abs(mean).max(0))).any():
        notes.append(f"{_first(objective, mean, negative)}. A negative mean is taken as zero.")
    return notes


def on_limits(
    objective: Objective, top: np.ndarray, box: np.ndarray, undetermined: np.ndarray
) -> list[str]:
    """An undetermined value has its own warning."""
    columns = [f"'{excerpt(str(column))}'" for column in objective.observations.columns]
    names = [*objective.unknowns.layout.labels, *(f"the dispersion of {c}" for c in columns)]
    stopped = np.abs(box - top[:, None]).min(1) < 1e-6
    stopped[: objective.size] &= ~undetermined
    notes = [
        f"The search stopped at its limit for {names[i]}, so the best value may lie beyond."
        for i in np.flatnonzero(stopped)
    ]
    if objective.likelihood == "normal":
        exact = objective.value_at(top).noise <= np.asarray(objective.least_sd()) * (1 + 1e-6)
        notes += [
            f"The fit of {columns[i]} is all but exact. Its standard deviation is held at "
            f"{LEAST_SD:g} of its largest value, which sets the log-likelihood and the intervals."
            for i in np.flatnonzero(exact)
        ]
    return notes
