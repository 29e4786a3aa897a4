"""When an SBML trigger becomes true: on dates, which controls can cross, or on a condition."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Name, Time, walk
from jaxepi.sbml.algebra import ONE, ZERO, call, difference, negated, parts, total
from jaxepi.sbml.document import unsupported
from jaxepi.sbml.mathml import as_condition, either, joined, opposite
from jaxepi.sbml.quantities import Quantities

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_MOST_CASES = 1000


class Dates(NamedTuple):
    at: tuple[Expression, ...]
    provided: tuple[Expression, ...]  # what must also hold then
    every: Expression | None = None
    just_after: bool = False


class Crossing(NamedTuple):
    when: Expression
    provided: tuple[Expression, ...] = ()


class _Timed(NamedTuple):
    """The time, or its remainder by a period, compared with what never changes."""

    sign: str
    date: Expression
    period: Expression | None


def _timed(known: Quantities, condition: Expression) -> _Timed | None:
    if not (isinstance(condition, Apply) and (sign := condition.function) in COMPARISONS):
        return None
    left, right = condition.arguments
    for clock, own, date in ((left, sign, right), (right, _MIRRORED[sign], left)):
        match clock:
            case Time() if not known.changes(date):
                return _Timed(own, date, None)
            case Apply("mod", (Time(), period)) if not known.changes(total([date, period])):
                return _Timed(own, date, period)
    return None


def _is_instant(known: Quantities, condition: Expression) -> bool:
    is_equality = isinstance(condition, Apply) and condition.function == "=="
    return is_equality and bool(Time() in parts(condition, "==") or _timed(known, condition))


def _cases(known: Quantities, condition: Expression) -> list[list[Expression]]:
    """Alternatives, each a list of what must hold. Only those with instants are told apart."""
    whole = as_condition(condition)
    if whole.function in COMPARISONS or not any(_is_instant(known, n) for n in walk(whole)):
        return [[whole]]
    inner = [_cases(known, part) for part in whole.arguments]
    combined = (list(itertools.chain(*each)) for each in itertools.product(*inner))
    found = itertools.chain(*inner) if whole.function == "or" else combined
    if len(cases := list(itertools.islice(found, _MOST_CASES + 1))) > _MOST_CASES:
        raise unsupported(f"a trigger with more than {_MOST_CASES:,} alternatives")
    return cases


def _slides(known: Quantities, expression: Expression) -> bool:
    """Whether it moves with the time, and not only in jumps."""
    match expression:
        case Name(name):
            return known.is_assigned(name) and _slides(known, known.rule(name))
        case Apply(function, arguments) if function != "floor":
            return any(_slides(known, part) for part in arguments[function == "if" :])
    return isinstance(expression, Time)


def _gap(known: Quantities, condition: Expression) -> Expression:
    """Positive where the condition holds, and continuous if it can be."""
    whole = as_condition(condition)
    if whole.function in ("and", "or"):
        gaps = (_gap(known, part) for part in whole.arguments)
        return call("min" if whole.function == "and" else "max", *gaps)
    left, right = whole.arguments
    if whole.function in ("==", "!=") and _slides(known, whole):
        raise unsupported("a trigger that turns on an equality in time, unless that names a date")
    if whole.function in ("==", "!=") or not known.drifts(whole):
        return either(whole, ONE, negated(ONE))
    return difference(left, right) if whole.function[0] == ">" else difference(right, left)


def _onset(known: Quantities, trigger: Apply) -> Dates | Crossing:
    """Of a trigger that holds for a while."""
    conditions = list(parts(trigger, "and"))
    timed = [t if (t := _timed(known, c)) and t.period is None else None for c in conditions]
    starts = [each for each in timed if each and each.sign[0] == ">"]
    others = [(c, ends) for c, ends in zip(conditions, timed, strict=True) if ends not in starts]
    if len(starts) == 1 and all(
        ends.sign[0] == "<" if ends else not known.changes(c) for c, ends in others
    ):
        return Dates((starts[0].date,), tuple(c for c, _ in others), None, starts[0].sign == ">")
    if trigger.function in ("<", "<=", ">", ">="):
        return Crossing(trigger)
    return Crossing(call(">", _gap(known, trigger), ZERO))


def firings(known: Quantities, trigger: Apply) -> Iterator[Dates | Crossing]:
    """The dates and the conditions on which it becomes true, but for any turn at time zero."""
    lasting: list[Expression] = []
    instants: dict[tuple, list[Expression]] = {}
    moving: list[Crossing] = []
    for case in _cases(known, trigger):
        if (instant := next((c for c in case if _is_instant(known, c)), None)) is None:
            lasting.append(joined("and", case))
            continue
        provided = tuple(c for c in case if c is not instant)
        if (timed := _timed(known, instant)) is None:  # a date that events or rules move
            sides = sorted(parts(instant, "=="), key=lambda side: side != Time())
            moving.append(Crossing(call(">=", *sides), provided))
            continue
        _, date, period = timed
        first = known.evaluated(date)
        if period is not None and first == 0:
            date = period
        elif first <= 0 or (period is not None and first >= known.evaluated(period)):
            continue
        instants.setdefault((provided, period), []).append(date)
    already = tuple(map(opposite, lasting))  # a trigger that holds cannot become true
    for (provided, period), dates in instants.items():
        yield Dates(tuple(dict.fromkeys(dates)), provided + already, period)
    yield from (Crossing(when, provided + already) for when, provided in moving)
    if lasting and known.changes(rest := as_condition(joined("or", lasting))):
        onset = _onset(known, rest)
        first = known.evaluated(onset.at[0]) if isinstance(onset, Dates) else 1.0
        if first > 0 or (first == 0 and onset.just_after):  # type: ignore[union-attr]
            yield onset
