"""From what a file reports to counts: running totals, line lists and negative corrections."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxepi.data.cells import Row, unreadable
from jaxepi.data.options import option
from jaxepi.data.periods import MONTHS_IN
from jaxepi.data.times import Times
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

_REMEDY = option("negative", "missing, zero or keep")
_MOST_TIMES = 1_000_000


def without_negatives(
    values: np.ndarray, rows: Sequence[Row], index: int, name: str, negative: str, notes: list[str]
) -> np.ndarray:
    if not (below := values < 0).any():
        return values
    if negative == "error":
        row, problem = (
            rows[int(below.argmax())],
            "a negative count. Say what to do with such values",
        )
        raise unreadable(row.place, name, row.at(index), f"{problem}: {_REMEDY}.")
    notes.append(f"Negative values of '{excerpt(name)}' {_done(negative)}: {below.sum():,}.")
    return _replaced(values, negative)


def differences(totals: pd.DataFrame, name: str, negative: str, notes: list[str]) -> pd.DataFrame:
    """What each row adds to the one before. That is unknown for the first, and beside a gap.

    `totals` has a column for each group, and an index that says when, in the file's terms.
    """
    # A total that collapses for one report is a slip, and its return is no surge of cases.
    slips = (totals < totals.shift(1) / 2) & (totals.shift(-1) >= totals.shift(1))
    if slips.any(axis=None) and negative in ("missing", "zero"):
        notes.append(
            f"Totals of '{excerpt(name)}' that dip by over half, taken as missing: "
            f"{slips.sum().sum()}."
        )
        totals = totals.mask(slips)
    counts = totals.diff()
    falls = np.argwhere(counts.to_numpy() < 0)
    if len(falls) and negative == "error":
        row, column = falls[0]
        before, after = totals.iloc[row - 1 : row + 1, column]
        raise ModelError(
            f"the running total '{excerpt(str(totals.columns[column]))}' falls from "
            f"{before:.12g} to {after:.12g} at {totals.index[row]} (such corrections: "
            f"{len(falls):,}). Say what to do with the negative counts that they give: {_REMEDY}."
        )
    corrected = f" Negative counts from corrections {_done(negative)}: {len(falls):,}."
    notes.append(f"'{excerpt(name)}' was differenced." + corrected * bool(len(falls)))
    return pd.DataFrame(_replaced(counts.to_numpy(), negative), totals.index, totals.columns)


def _done(negative: str) -> str:
    return "kept" if negative == "keep" else f"taken as {negative}"


def _replaced(values: np.ndarray, negative: str) -> np.ndarray:
    substitute = {"missing": np.nan, "zero": 0.0}.get(negative)
    return values if substitute is None else np.where(values < 0, substitute, values)


def every_time(times: Times, t: np.ndarray) -> np.ndarray:
    """All that a line list could have had, from its first time to its last. `t` is its own."""
    if not (t == np.round(t)).all() or t.max() - t.min() > _MOST_TIMES:
        raise ModelError("a line list is counted by dates, weeks, months or whole numbers.")
    days = np.arange(t.min(), t.max() + 1)
    if times.step in MONTHS_IN:
        dates = pd.date_range(min(times.values), periods=len(days))
        return days[dates.is_month_end & (dates.month % MONTHS_IN[times.step] == 0)]
    return days[:: 7 if times.step == "week" else 1]
