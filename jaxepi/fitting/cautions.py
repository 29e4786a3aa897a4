"""Words for the counts that a model cannot explain, and for results that rest on a limit."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxepi.data.options import option
from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Series
from jaxepi.fitting.intervals import End
from jaxepi.fitting.maximise import SAME_TOP
from jaxepi.fitting.objective import LEAST_SD, Objective
from jaxepi.fitting.observations import Observations, quoted
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.base import Model, as_float, with_fields
from jaxepi.model.file_model import FileModel
from jaxepi.model.overview import day_zero_of
from jaxepi.text.suggest import excerpt

_STRAY = 1e-6  # a count is a stray if its mean is below this
_ROUNDING = 1e-6  # a negative mean this small, beside its column's largest, is the solver's error
_REMEDY = "Leave such a cell blank, or add a background to what the column observes."
_LONGER = 3  # times the data's span
_MUCH_WIDER = 1.5  # a profile's side of an interval, over the Hessian's
_PRESSED = 5.0  # the log of how many times nearer an edge the best fit is than the median
_TOTAL = (
    "{} is a running total. The errors of a cumulative count are not independent, so the intervals "
    "are far too narrow. Turn it into counts with {}, and observe incidence(RATE)."
)
_TOTAL_AS_COUNTS = (
    "{} hardly ever falls, but is fitted as new counts. If it is a running total, give {}."
)
_COUNTS_AS_TOTAL = "{} holds new counts, but observes a running total. Observe incidence(RATE)."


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
    shown = excerpt(", ".join(names[i] for i in np.flatnonzero(stopped)), 300)
    words = f"The search stopped at its limit for {shown}, so the best value may lie beyond."
    notes = [words] if shown else []
    if objective.likelihood == "normal":
        exact = objective.value_at(top).noise <= np.asarray(objective.least_sd()) * (1 + 1e-6)
        notes += [
            f"The fit of {columns[i]} is all but exact. Its standard deviation is held at "
            f"{LEAST_SD:g} of its largest value, which sets the log-likelihood and the intervals."
            for i in np.flatnonzero(exact)
        ]
    return notes


def on_prior_edges(unknowns: Unknowns, top: np.ndarray, median: np.ndarray) -> list[str]:
    """Names the values whose best fit is pressed against a limit that only a prior sets."""
    edges = np.where(top < median, unknowns.low, unknowns.high)
    pressed = (np.abs(top - median) > _PRESSED) & np.isfinite(edges) & (edges != 0)
    labels = unknowns.layout.labels
    shown = ", ".join(f"{labels[i]} = {edges[i]:g}" for i in np.flatnonzero(pressed))
    words = (
        f"The data fit best at the edge of a prior, where {excerpt(shown, 300)}. So the prior, and "
        "not the data, sets that side of the posterior."
    )
    return [words] if shown else []


def on_profiles(
    labels: np.ndarray, ends: Sequence[End], half: np.ndarray, undetermined: np.ndarray, gain: float
) -> list[str]:
    """`half` has the Hessian's half-widths. An undetermined value has its own warning."""
    notes = []
    if unbounded := [
        f"{labels[end.unknown]} from {'above' if end.side > 0 else 'below'}"
        for end in ends
        if np.isinf(end.distance)
    ]:
        notes.append(
            f"The data do not bound {excerpt(', '.join(unbounded), 300)}. On such a side the "
            "interval is open: it runs to the edge of the value's range."
        )
    wide = {end.unknown for end in ends if end.distance > _MUCH_WIDER * half[end.unknown]}
    if wider := [index for index in sorted(wide) if not undetermined[index]]:
        notes.append(
            f"The log-likelihood is far from quadratic in {excerpt(', '.join(labels[wider]), 300)}"
            ". The intervals of the estimates allow for that, but the draws, the bands and the "
            "intervals of derived values may be far off. Fix a value, or make a Bayesian fit."
        )
    if gain > SAME_TOP:
        notes.append(
            f"A profile met a log-likelihood {gain:.2g} higher than this fit's, so a better fit "
            "exists. Try more starts, or another first guess."
        )
    return notes


def on_rivals(
    objective: Objective, rivals: Sequence[tuple[np.ndarray, float]], ends: np.ndarray
) -> list[str]:
    """`rivals` are tops that the intervals should enclose, each with how much lower it is."""
    margin = (ends[1] - ends[0]) / 10
    for point, loss in sorted(rivals, key=lambda rival: rival[1]):
        free = point[: objective.size]
        if (outside := (free < ends[0] - margin) | (free > ends[1] + margin)).any():
            values = objective.unknowns.flat_values(as_float(free))
            labels = objective.unknowns.layout.labels
            shown = ", ".join(f"{labels[i]} = {values[i]:.4g}" for i in np.flatnonzero(outside))
            return [
                f"The likelihood has another peak outside the intervals, with {excerpt(shown, 200)}"
                f". Its log-likelihood is only {max(loss, 0):.2g} lower, so they are too narrow."
            ]
    return []


def on_running_totals(objective: Objective, best: np.ndarray, counts: Collection[str]) -> list[str]:
    """Whether a quantity accumulates shows in a longer run, however it is written.

    `counts` are the columns that the reader made into counts.
    """
    seen, suspects = objective.observations, defaultdict[str, list[str]](list)
    longer = with_fields(seen, {"times": seen.times * _LONGER})
    curves = objective.seeing(longer).curves(best)
    for i, (column, kind) in enumerate(zip(seen.columns, seen.kinds, strict=True)):
        values, curve = np.asarray(seen.values)[np.asarray(seen.present)[:, i], i], curves[:, i]
        steps = np.diff(values)
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        keeps = not (curve < 0.9 * np.maximum.accumulate(curve)).any() and not curve[-1] <= curve[0]
        accumulates = kind == "cumulative" or (kind == "prevalence" and keeps)
        if accumulates and column.partition("[")[0] in counts:
            suspects[_COUNTS_AS_TOTAL].append(column)
        elif kind == "cumulative" or (accumulates and rises >= max(3, 6 * falls)):
            suspects[_TOTAL].append(column)
        elif (
            kind == "incidence"
            and rises >= max(10, 30 * falls)
            and column.partition("[")[0] not in counts
        ):
            suspects[_TOTAL_AS_COUNTS].append(column)
    return [
        words.format(quoted(columns), option("difference", excerpt(columns[0].partition("[")[0])))
        for words, columns in suspects.items()
    ]


def on_times(seen: Observations, times: np.ndarray) -> list[str]:
    """Signs that time zero is misplaced, or that rows are missing. `times` are the data's own."""
    if len(times) < 2:
        return []
    notes, steps = [], np.diff(times, prepend=0.0)
    if times[0] > 10 * (times[-1] - times[0]):
        notes.append(
            f"The model starts at t = 0, but the data run from t = {times[0]:g} to {times[-1]:g}. "
            "Times count from the start, in the unit of the model's rates: move it with "
            f"{option('day_zero', 'DATE')}."
        )
    usual = np.quantile(steps[1:], 0.5, method="lower")
    long = np.asarray(seen.present)[: len(times)] & (steps > 1.5 * usual)[:, None]
    rows_of = defaultdict[str, set[int]](set)
    for row, i in np.argwhere(long & (np.array(seen.kinds) == "incidence")):
        rows_of[seen.columns[i].partition("[")[0]].add(row)
    for column, rows in rows_of.items():
        end, step = times[min(rows)], steps[min(rows)]
        notes.append(
            f"'{excerpt(column)}' at t = {end:g} is taken to count all since t = {end - step:g}, "
            f"a span of {step:g}, though the usual step is {usual:g} (such rows: {len(rows)}). "
            "If reports are missing, give them rows with blank cells."
        )
    return notes


def on_series(model: Model, data: pd.DataFrame, end: float) -> list[str]:
    """Of the data files that the model's rates follow."""
    if not isinstance(model, FileModel):
        return []
    own, given = day_zero_of(model.structure), data.attrs.get("day_zero")
    if own and given and own != given:
        raise ModelError(
            f"Time zero is {own} in the model's series, but {given} in the data. Give both the "
            f"same: {option('day_zero', own)}, or day_zero in the model file."
        )
    return [
        f"The series of {name} ends at t = {value.times[-1]:g}, and keeps its last value "
        "after that."
        for name, value in model.structure.definitions
        if isinstance(value, Series) and value.outside is None and value.times[-1] < end
    ]
