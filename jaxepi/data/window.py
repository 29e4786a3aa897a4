"""The model's clock: where its time zero lies in a file, and the span that is kept."""

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxepi.data.times import Times
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

Moment = str | date | float | None
_DAY = timedelta(days=1)


def moment(given: Moment, name: str) -> date | float | None:
    if given is None or isinstance(given, date):
        return given and date(given.year, given.month, given.day)
    text = str(given).strip()
    try:
        if not isinstance(given, Real) and (
            len(text) >= 8 and text[:4].isdigit() and "." not in text
        ):
            return date.fromisoformat(text)
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ModelError(
        f"{name} must be a date written as 2020-02-24, or a number, not '{excerpt(text)}'."
    )


class Clock(NamedTuple):
    """`t` is each row's time in the model, and `first` and `last` those of the span to keep."""

    t: np.ndarray
    zero: date | float | None
    first: float
    last: float
    note: str

    def when(self, t: float) -> str:
        """In the file's own terms."""
        if isinstance(self.zero, date):
            return str(self.zero + math.floor(t) * _DAY)
        return f"{t + (self.zero or 0):g}"


def set_clock(
    times: Times, source: str, day_zero: Moment, since: Moment, until: Moment, whole_days: bool
) -> Clock:
    """`source` names the columns. With `whole_days`, clock times never count."""
    zero, ends = moment(day_zero, "day zero"), (moment(since, "since"), moment(until, "until"))
    if times.kind:
        clock = _dated(times, source, zero, ends, whole_days)
    else:
        clock = _numbered(np.array(times.values), source, zero, ends)
    if not ((clock.t >= clock.first) & (clock.t <= clock.last)).any():
        span = f"{clock.when(clock.t.min())} to {clock.when(clock.t.max())}"
        raise ModelError(f"no row lies between since and until: the times run from {span}.")
    return clock._replace(note=f"{clock.note} {times.note}".strip())


def _numbered(
    values: np.ndarray, source: str, zero: date | float | None, ends: Sequence[date | float | None]
) -> Clock:
    origin = zero if isinstance(zero, float) else 0.0

    def at(end: date | float | None, otherwise: float) -> float:
        if not isinstance(end, date):
            return otherwise if end is None else end - origin
        if not isinstance(zero, date):
            raise ModelError(f"{source} holds numbers, so since and until must be numbers too.")
        return (end - zero) / _DAY

    t, first, last = values - origin, at(ends[0], -math.inf), at(ends[1], math.inf)
    kept = t[(t >= first) & (t <= last)]
    span = f"{kept.min():g} to {kept.max():g}" if len(kept) else ""
    how = f"less {origin:g}" if origin else "as it stands"
    return Clock(t, zero, first, last, f"Time is {source}, {how}: {span}.")


def _dated(
    times: Times,
    source: str,
    zero: date | float | None,
    ends: Sequence[date | float | None],
    whole_days: bool,
) -> Clock:
    if isinstance(zero, float):
        raise ModelError(
            f"{source} holds dates, so day zero must be one too, written as 2020-02-24."
        )
    moments: set[datetime] = set(times.values)
    days = sorted({each.date() for each in moments})
    reason = "as given" if zero else "the first date"
    start = zero or next(
        (d for d in days if not isinstance(ends[0], date) or d >= ends[0]), days[0]
    )
    note = f"Time is in days, from {source} ({times.kind}). Day zero is {start}, {reason}."
    # One day reported twice is a repeat; only many such days make the hour meaningful.
    if hourly := not whole_days and len(moments) >= 1.5 * len(days) > 1.5:
        note += " There are several reports a day, so clock times count as fractions of a day."
    elif any(each.hour or each.minute for each in moments):
        note += " Clock times were ignored: each report counts for its date."
    midnight = datetime(start.year, start.month, start.day)
    t = {m: (m - midnight if hourly else m.date() - start) / _DAY for m in moments}

    def at(end: date | float | None, otherwise: float, within: float) -> float:
        if isinstance(end, date):
            return (end - start) / _DAY + within
        if end is not None and not min(t.values()) - 400 < end < max(t.values()) + 400:
            raise ModelError(
                f"{source} holds dates: write since and until as 2020-02-24, not {end:g}."
            )
        return otherwise if end is None else end

    first, last = at(ends[0], -math.inf, 0.0), at(ends[1], math.inf, 1 - 1e-9)
    return Clock(np.array([t[each] for each in times.values]), start, first, last, note)
